"""From a variable's stored numbers to its values, and back, by the CF conventions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from barm._support import checks
from barm._support.types import Array, Bools


@dataclass(frozen=True)
class Coding:
    stored: np.dtype[Any]
    meant: np.dtype[Any]
    """The same, unless signed integers stand for unsigned ones."""
    markers: tuple[Any, ...]
    limits: tuple[float, float]
    """Of the valid stored numbers."""
    scale: float = 1.0
    offset: float = 0.0
    absent: tuple[float, ...] = ()
    """Values, rather than stored numbers, that the user calls gaps."""

    @classmethod
    def of(cls, stored: Any, attributes: Mapping[str, Any], absent: Sequence[str]) -> "Coding":
        checks.require_real(stored, "The stack")
        stored = meant = np.dtype(stored)
        if str(attributes.get("_Unsigned")).lower() == "true" and stored.kind == "i":
            meant = np.dtype(stored.str.replace("i", "u"))

        def numbers(name: str, *default: float) -> Array:
            found = np.ravel(attributes.get(name, default))
            try:
                found = found.astype(float) if found.dtype.kind in "OSU" else found
            except ValueError:
                raise ValueError(f"The attribute {name} is not a number: {found[0]!r}.") from None
            signed = found.dtype.kind == "i" and meant != stored
            return np.asarray(found.astype(stored).view(meant) if signed else found)

        scale, offset = float(numbers("scale_factor", 1)[0]), float(numbers("add_offset", 0)[0])
        if not (scale and np.isfinite([scale, offset]).all()):
            raise ValueError(f"scale_factor is {scale} and add_offset {offset}: nothing unpacks.")
        ends = [*numbers("valid_range")[:2]] or [None, None]
        ends = [
            [*numbers(n), end][0] for n, end in zip(("valid_min", "valid_max"), ends, strict=True)
        ]
        whole: Any = np.finfo(meant) if meant.kind == "f" else np.iinfo(meant.str.replace("b", "u"))
        limits = [float(whole.min), 1.0 if meant.kind == "b" else float(whole.max)]
        for side, end in enumerate(ends):
            if end is not None and end.dtype.kind == "f" and meant.kind != "f":
                # By custom, a limit that is not of the stored type is in the values' units.
                limits[side ^ (scale < 0)] = round((float(end) - offset) / scale)
            elif end is not None:
                limits[side] = float(meant.type(end) if meant.kind == "f" else end)
        try:
            others = tuple(map(float, absent))
        except ValueError:
            raise ValueError(f"--na must be a number for a stack, not {absent[0]!r}.") from None
        markers = *numbers("_FillValue"), *numbers("missing_value")
        low, high = max(limits[0], float(whole.min)), min(limits[1], float(whole.max))
        return cls(stored, meant, markers, (low, high), scale, offset, others)

    def _is_marker(self, numbers: Array) -> Bools:
        found = np.zeros(numbers.shape, dtype=bool)
        for marker in self.markers:
            found |= checks.is_marker(numbers, marker)
        for value in self.absent:
            found |= checks.is_marker(numbers, value) | (
                numbers * self.scale + self.offset == value
            )
        return found

    def values(self, stored: Array) -> Array:
        """With NaN in the gaps."""
        numbers = np.asarray(stored, self.stored).view(self.meant)
        outside = (numbers < self.limits[0]) | (numbers > self.limits[1])
        gaps = self._is_marker(numbers) | (outside & np.isfinite(numbers))
        plain = self.meant.kind == "f" and (self.scale, self.offset) == (1, 0)
        return np.where(
            gaps, np.nan, numbers if plain else numbers * np.float64(self.scale) + self.offset
        )

    def numbers(self, values: Array) -> Array:
        """The nearest that can be stored and is no gap. So a fill never wraps around."""
        (low, high), whole = self.limits, self.meant.kind != "f"
        numbers = (values - self.offset) / self.scale
        high = min(high, np.nextafter(high, 0)) if whole and high > checks.EXACT else high
        numbers = np.clip(np.rint(numbers) if whole else numbers, low, high).astype(self.meant)
        inward = np.where(numbers > (low + high) / 2, -1, 1)
        for _ in range(len(self.markers) + len(self.absent)):
            at = self._is_marker(numbers)
            step = inward[at]
            numbers[at] = (
                numbers[at] + step
                if whole
                else np.nextafter(numbers[at], (step * np.inf).astype(self.meant))
            )
        return np.asarray(numbers.view(self.stored))
