"""Which values of an array are spikes."""

import numpy as np

from barm._data.lines import MEDIAN
from barm._support.axes import other_axes
from barm._support.numbers import NORMAL_90
from barm._support.types import Array, Bools

# In deviations of the cells about their usual values.
_OUTLYING = 6.0
_SAMPLE, _SLICES = 200_000, 24


def _about_usual(values: Array, axis: int) -> Array:
    """Less the median of each fibre along this axis; NaN where that has too few values."""
    length = values.shape[axis]
    some = np.sort(values.take(range(0, length, length // _SLICES + 1), axis), axis)  # Gaps last.
    counts = np.sum(~np.isnan(some), axis, keepdims=True)
    return values - np.where(counts > 2, np.take_along_axis(some, counts // 2, axis), np.nan)


def _spread(values: Array) -> float:
    moved = np.abs(values.ravel()[:: values.size // _SAMPLE | 1])
    if not len(moved := moved[moved > 0]):
        return np.inf
    return float(max(np.median(moved) / MEDIAN, np.quantile(moved, 0.9) / NORMAL_90))


def local_outliers(array: Array) -> Bools:
    """Values that are far from what is usual along the steadiest axis, and their neighbours not."""
    values, *others = sorted((_about_usual(array, a) for a in range(array.ndim)), key=_spread)
    for other in others:
        np.copyto(values, other, where=np.isnan(values))
    sizes, outlying = np.nan_to_num(np.abs(values)), np.zeros(array.shape, dtype=bool)
    far = sizes > (limit := _OUTLYING * _spread(values))
    # A slice of large values, such as a busy station, is judged by its own spread.
    for axes in (other_axes(array, axis) for axis in range(array.ndim * (array.ndim > 1))):
        usual = np.sqrt(sizes).sum(axes, keepdims=True) / ((sizes > 0).sum(axes, keepdims=True) + 1)
        far &= sizes > 2 * _OUTLYING * usual**2
    places = np.nonzero(far)
    near, apart = np.zeros((2, len(places[0])))
    for axis, length in enumerate(array.shape):
        for step in (-2, -1, 1, 2):
            beside = [*places[:axis], places[axis] + step, *places[axis + 1 :]]
            inside = (beside[axis] >= 0) & (beside[axis] < length)
            beside[axis] = beside[axis] % length
            share = values[tuple(beside)] / values[places]
            near, apart = near + (inside & (share > 0.25)), apart + (inside & (share <= 0.25))
    # A value that is twice as far off needs less of a majority, and no neighbour at all.
    outlying[places] = np.where(sizes[places] > 2 * limit, apart >= 2 * near, apart > 4 * near)
    return outlying
