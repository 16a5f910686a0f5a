"""Values whose sheer size would hide the rest: a far constant, and single giants."""

from typing import Any

import numpy as np

from barm._inputs.measurements import Data
from barm._support.numbers import energy, is_complex, largest
from barm._support.types import Bools, Floats

# A constant is far if it is this many times the spread about it.
_FAR = 10.0
# A giant entry is this many times as large as all that are not, and at most this share are giants.
# Other measurements can be zero but for rounding, so a giant must stand further above them.
_GROSS, _GROSS_MEASUREMENT, _FEW = 1e8, 1e20, 0.05
# With fewer measurements or a shorter side, the solvers meet every value exactly anyway.
_FEWEST = 20
_SAMPLE = 50_000


def _middle(values: Floats) -> Any:
    middle = np.median(values.real)
    return middle + 1j * np.median(values.imag) if is_complex(values) else middle


def far_level(data: Data) -> Any:
    """The constant matrix that the measurements are about, if it is far from zero; else zero."""
    if len(data.values) < _FEWEST or min(data.operator.shape) < 3:
        return 0.0
    if data.are_entries:
        some = data.values[:: len(data.values) // _SAMPLE | 1]
        level = _middle(some)
        sizes = np.abs(some - level)
        sizes = sizes[sizes > 1e-14 * abs(level)]
        return level if len(sizes) and abs(level) > _FAR * np.quantile(sizes, 0.7) else 0.0
    unit = largest(data.values) or 1.0
    flat, values = data.flat / (size := largest(data.flat) or 1.0), data.values / unit
    level = np.vdot(flat, values) / (energy(flat) or 1.0)
    left = energy(values - level * flat)
    # An operator that all but misses constants would make any level look far.
    seen = energy(data.flat) > 1e-6 * data.operator.gain * np.prod(data.operator.shape)
    return (
        level * unit / size if seen and 1e-28 < left / (energy(values) or 1.0) < _FAR**-2 else 0.0
    )


def gross_outliers(data: Data) -> Bools | None:
    """The few measurements, if any, beside which all the others would be rounding error."""
    values, entries = data.values, data.are_entries
    if len(values) < _FEWEST:
        return None
    gap = _GROSS if entries else _GROSS_MEASUREMENT
    some = values[:: len(values) // _SAMPLE | 1]
    middle = _middle(some) if entries else 0.0
    moved = np.abs(some - middle)[some != middle]
    if not len(moved) or not largest(values) / gap > (usual := np.quantile(moved, 0.9)):
        return None
    sizes = np.abs(values - middle)
    ranked = np.sort(np.append(sizes[sizes > usual], usual))
    if not len(jumps := np.flatnonzero(ranked[1:] / gap > ranked[:-1])):
        return None
    marked = sizes > ranked[jumps[0]]
    if marked.mean() > _FEW:
        return None
    if entries:  # A line that is mostly giants is only in another unit.
        for line in data.cells[:2]:
            marked = marked & (2 * np.bincount(line, marked) < np.bincount(line))[line]
    return marked if marked.any() else None
