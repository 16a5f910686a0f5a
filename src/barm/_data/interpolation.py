"""Fills between the known cells: straight lines along one axis, or a membrane along several."""

from collections.abc import Sequence

import numpy as np

from barm._support.types import Array

_SWEEPS = 12


def linear(values: Array, axis: int, places: Array | None = None) -> Array:
    """Gaps are NaN. Beyond the ends the last value is repeated, and an empty fibre stays NaN.

    `places` says where the slices lie, if they are not evenly spaced.
    """
    along = np.moveaxis(values, axis, -1)
    length, gaps = along.shape[-1], np.isnan(along)
    place = np.arange(length, dtype=np.int32)
    before = np.maximum.accumulate(np.where(gaps, -1, place), axis=-1)
    after = np.minimum.accumulate(np.where(gaps, length, place)[..., ::-1], axis=-1)[..., ::-1]
    before, after = np.where(before < 0, after, before), np.where(after == length, before, after)
    low, high = (np.take_along_axis(along, own.clip(0, length - 1), -1) for own in (before, after))
    if places is not None:
        place, before, after = (places.take(own, mode="clip") for own in (place, before, after))
    shares = ((place - before) / np.where(after > before, after - before, 1)).astype(values.dtype)
    return np.asarray(np.moveaxis(low + shares * (high - low), -1, axis))


def harmonic(values: Array, axes: Sequence[int]) -> Array:
    """Each gap is about the mean of its neighbours along these axes, from a coarser start."""
    from scipy import ndimage

    seen, long = ~np.isnan(values), [axis for axis in axes if values.shape[axis] > 1]
    if seen.all() or not long:
        return values
    sums, counts = np.where(seen, values, 0), seen.astype(np.float32)
    for axis in long:
        starts = np.arange(0, values.shape[axis], 2)
        sums, counts = (np.add.reduceat(own, starts, axis) for own in (sums, counts))
    filled = harmonic(sums * np.where(counts, 1 / np.maximum(counts, 1), np.nan), axes)
    for axis in long:
        filled = filled.take(np.arange(values.shape[axis]) // 2, axis)
    for _ in range(_SWEEPS):
        filled = ndimage.uniform_filter(np.where(seen, values, filled), 3, axes=long)
    return np.where(seen, values, filled)
