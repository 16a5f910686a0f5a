"""From a variable's stored numbers to its values, and back, by the CF conventions.

The libraries' own decoding does not serve here. That of xarray ignores valid ranges and NetCDF's
default marker, that of netCDF4 cannot read Zarr or TIFF, and neither keeps a fill off the markers.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from barm._io.stacks.contents import FILL
from barm._support import checks
from barm._support.types import Array, Bools


def _extent(kind: np.dtype[Any]) -> tuple[float, float]:
    if kind.kind == "b":
        return 0.0, 1.0
    ends: Any = np.finfo(kind) if kind.kind == "f" else np.iinfo(kind)
    return float(ends.min), float(ends.max)


def _stands_apart(number: Any, numbers: Array) -> bool:
    """Whether it lies beyond all the others, as a marker does."""
    others = numbers[numbers != number]
    return bool(not len(others) or number < others.min() or number > others.max())


@dataclass(frozen=True)
class Coding:
    stored: np.dtype[Any]
    meant: np.dtype[Any]
    """The same, unless `_Unsigned` says that integers stand for those of the other kind."""
    markers: tuple[Any, ...]
    limits: tuple[float, float]
    """Of the valid stored numbers."""
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(
        cls,
        stored: Any,
        attributes: Mapping[str, Any],
        absent: Sequence[str],
        unwritten: Any = None,
        sample: Callable[[], Array] = lambda: np.zeros(0),
    ) -> "Coding":
        """`absent` is what the user calls gaps, and `unwritten` is the format's own marker.

        A `sample` of the stored numbers settles what the conventions leave open.
        """
        checks.require_real(stored, "The stack")
        stored = meant = np.dtype(stored)
        sign = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower())
        if sign and stored.kind in "iu":
            meant = np.dtype(stored.str.replace(stored.kind, sign))
        plain = cls(stored, meant, (), _extent(meant))
        scale, offset = (
            float([*plain._numbers(attributes, name), usual][0])
            for name, usual in (("scale_factor", 1), ("add_offset", 0))
        )
        if not (scale and np.isfinite([scale, offset]).all()):
            raise ValueError(f"scale_factor is {scale} and add_offset {offset}: nothing unpacks.")
        markers = *plain._numbers(attributes, FILL), *plain._numbers(attributes, "missing_value")
        found = cls(stored, meant, markers, plain.limits, scale, offset)

        @cache
        def seen() -> Array:
            numbers = np.asarray(sample(), stored).view(meant).ravel()
            return np.asarray(numbers[~found.is_marker(numbers) & (numbers == numbers)])

        more = [number for text in absent for number in found._called(text, seen)]
        if unwritten is not None and FILL not in attributes:
            # Read as unsigned, the format's marker lies in the middle of the range.
            marker = np.array(unwritten, stored).view(meant)[()]
            if meant == stored or _stands_apart(marker, seen()):
                more.append(marker)
        limits = found._valid(attributes, lambda: seen()[~np.isin(seen(), more)])
        return replace(found, markers=(*markers, *more), limits=limits)

    def _numbers(self, attributes: Mapping[str, Any], name: str) -> Array:
        found = np.ravel(attributes.get(name, ()))
        try:
            found = found.astype(float) if found.dtype.kind in "OSU" else found
        except (TypeError, ValueError):
            raise ValueError(f"The attribute {name} is not a number: {found[0]!r}.") from None
        signed = found.dtype.kind in "iu" and self.meant != self.stored
        return np.asarray(found.astype(self.stored).view(self.meant) if signed else found)

    @property
    def _is_packed(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def _packed(self, value: float) -> float:
        number = (value - self.offset) / self.scale
        return float(number if self.meant.kind == "f" else np.rint(number))

    def _called(self, text: str, seen: Callable[[], Array]) -> list[float]:
        """The stored numbers that the user means: by their value, or else as they are stored."""
        try:
            value = float(text)
        except ValueError:
            raise ValueError(f"--na must be a number for a stack, not {text!r}.") from None
        if not self._is_packed:
            return [value]
        number = self._packed(value)
        close = abs(number * self.scale + self.offset - value) <= 0.1 * abs(self.scale)
        as_stored = not (close and checks.is_marker(seen(), number).any())
        return [number] * close + ([value] if as_stored and _stands_apart(value, seen()) else [])

    def _valid(
        self, attributes: Mapping[str, Any], seen: Callable[[], Array]
    ) -> tuple[float, float]:
        """By custom, limits are stored numbers, unless they are floats of another type.

        Files break that custom both ways, so it gives way where it would reject most of the data.
        """
        both = [*self._numbers(attributes, "valid_range")[:2], None, None]
        names = "valid_min", "valid_max"
        ends = [[*self._numbers(attributes, n), both[side]][0] for side, n in enumerate(names)]
        given = [end for end in ends if end is not None]
        low, high = (
            float(self.meant.type(end) if self.meant.kind == "f" else end)
            if end is not None
            else own
            for end, own in zip(ends, (-np.inf, np.inf), strict=True)
        )
        if given and self._is_packed:
            readings = [(low, high), tuple(sorted(map(self._packed, (low, high))))]
            if given[0].dtype.kind == "f" and given[0].dtype != self.stored.newbyteorder("="):
                readings.reverse()
            kept = [np.count_nonzero((a <= seen()) & (seen() <= b)) for a, b in readings]
            low, high = readings[int(kept[1] > 2 * kept[0])]
        if self.meant.kind != "f":
            low, high = np.ceil(low), np.floor(high)
        return max(low, self.limits[0]), min(high, self.limits[1])

    def is_marker(self, numbers: Array) -> Bools:
        numbers, found = numbers.view(self.meant), np.zeros(numbers.shape, dtype=bool)
        for marker in self.markers:
            found |= checks.is_marker(numbers, marker)
        return found

    @property
    def kind(self) -> np.dtype[Any]:
        """That of the values."""
        return self.values(np.zeros(0, self.stored)).dtype

    def values(self, stored: Array) -> Array:
        """With NaN in the gaps, among which are any cells that are masked."""
        numbers = np.asarray(stored, self.stored).view(self.meant)
        outside = (numbers < self.limits[0]) | (numbers > self.limits[1])
        gaps = self.is_marker(numbers) | (outside & np.isfinite(numbers)) | np.ma.getmask(stored)
        plain = self.meant.kind == "f" and not self._is_packed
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
        for _ in range(len(self.markers)):
            at = self.is_marker(numbers)
            step = inward[at]
            numbers[at] = (
                numbers[at] + step
                if whole
                else np.nextafter(numbers[at], (step * np.inf).astype(self.meant))
            )
        return np.asarray(numbers.view(self.stored))
