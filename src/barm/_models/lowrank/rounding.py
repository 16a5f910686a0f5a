"""How finely the measurements were written down, read from the numbers themselves."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from barm._linalg.base import Operator
from barm._linalg.pattern import Pattern
from barm._models.lowrank.scales import line_scales
from barm._support.numbers import is_complex, squares
from barm._support.types import Bools, Floats

# Rounding of over this share of the values' deviation is noise like any other: stars, genotypes.
_COARSE = 0.03
_SAMPLE, _MOST_DIGITS, _MOST_BITS = 2048, 12, 24
# A value that lands near zero is given at least this share of the rounding of its lines.
_LEAST = 0.3


class Rounding(NamedTuple):
    share: float = 0.0
    """The rounding error's root mean square, over the values' deviation."""
    deviations: Floats | None = None
    """That of each value, or one for all; None if there is none, or it is coarse."""
    whole: bool = False
    """Whether the values are whole numbers, which need not have been rounded at all."""

    @property
    def coarse(self) -> bool:
        return self.share >= _COARSE

    def subset(self, keep: Bools) -> "Rounding":
        each = self.deviations
        return self if each is None or len(each) == 1 else self._replace(deviations=each[keep])

    def times(self, scale: Floats) -> "Rounding":
        each = self.deviations
        return self if each is None else self._replace(deviations=each * scale)


def rounding_of(operator: Operator, values: Floats, unit: float) -> Rounding:
    """For `values` as they were given. The deviations are those of `values / unit`."""
    sample = values[:: len(values) // _SAMPLE | 1]
    step = _step(np.abs(np.concatenate([sample.real, sample.imag])))

    def deviations(part: Floats) -> Floats:
        parts = (part.real, part.imag) if is_complex(part) else (part,)
        return np.asarray(np.sqrt(sum(squares(step(np.abs(each)) / unit) for each in parts) / 12))

    some = deviations(sample)
    share = float(np.sqrt(np.mean(some**2)) / (np.std(sample / unit) or 1.0))
    if not 0 < share < _COARSE:
        return Rounding(share)
    whole = bool(np.all(sample == np.round(sample)))
    if not (np.ptp(some) and isinstance(operator, Pattern)):
        return Rounding(share, np.sqrt(np.mean(some**2, keepdims=True)), whole)
    each = deviations(values)
    usual = line_scales(operator, each).at(operator)
    return Rounding(share, np.maximum(each, _LEAST * usual * np.mean(each / usual)), whole)


def _step(sizes: Floats) -> Callable[[Floats], Floats]:
    """The unit in a number's last place, under the fewest decimals, digits and bits that fit."""
    sizes = sizes[(sizes > 1e-280) & (sizes < 1e280)]
    if not len(sizes):
        return np.zeros_like

    def leading(sizes: Floats, base: float) -> Floats:
        places = np.floor(np.log(sizes + 1e-300) / np.log(base) + 1e-12)
        return np.asarray(base**places * (sizes > 0))

    def last(numbers: Floats, base: float, places: int) -> float:
        """The largest power of `base` of which all are multiples; zero if none of these is."""
        for place in range(places):
            scaled = numbers * base**place
            if np.all(np.abs(scaled - np.round(scaled)) <= 1e-15 * scaled):
                return base**-place
        return 0.0

    top = float(leading(sizes.max(), 10))
    decimals = top * last(sizes / top, 10.0, _MOST_DIGITS)
    digits = last(sizes / leading(sizes, 10), 10.0, _MOST_DIGITS)
    bits = last(sizes / leading(sizes, 2), 2.0, _MOST_BITS)

    def step(sizes: Floats) -> Floats:
        steps = np.full(len(sizes), decimals)
        for base, share in ((10, digits), (2, bits)):
            steps = np.maximum(steps, share * leading(sizes, base)) if share else steps
        return steps

    return step
