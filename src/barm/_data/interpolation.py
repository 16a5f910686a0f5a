"""Fills between the known cells: straight lines along one axis, or a membrane along several."""

from collections.abc import Sequence

import numpy as np

from barm._support.types import Array

_SWEEPS = 12


def linear(values: Array, axis: int, places: Array | None = None) -> Array:
    """Gaps are NaN. Beyond the ends the last value is repeated, and an empty fibre stays NaN.

    `places` says where the slices lie, if they are not evenly spaced.
    """
    along = np.array(np.moveaxis(values, axis, -1), order="C")
    fibres = along.reshape(-1, along.shape[-1])
    known, rows = ~np.isnan(fibres), np.arange(len(fibres))
    # Once their ends are known, the fibres can be joined into one.
    fibres[:, 0] = fibres[rows, known.argmax(axis=1)]
    fibres[:, -1] = fibres[rows, -1 - known[:, ::-1].argmax(axis=1)]
    known[:, 0] = known[:, -1] = True
    there, wanted, flat = np.flatnonzero(known), np.flatnonzero(~known), along.reshape(-1)
    before, after = (np.repeat(own, np.diff(there) - 1) for own in (there[:-1], there[1:]))
    low, at, high = (
        own if places is None else places[own % len(places)] for own in (before, wanted, after)
    )
    shares = (at - low) / np.where(high > low, high - low, 1)
    flat[wanted] = flat[before] + shares * (flat[after] - flat[before])
    return np.moveaxis(along, -1, axis)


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
