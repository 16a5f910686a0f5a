"""Maps of classes, such as land cover. A gap gets the class that prevails around it."""

import numpy as np

from barm._data.interpolation import harmonic
from barm._support.types import Array, Floats

_MOST_CLASSES = 64
# In a map of classes, this share of neighbours are equal along some axis. Of those that are not,
# this share skip a level, which those of a rounded quantity do not.
_PATCHY, _SKIPS = 0.6, 0.15
# A quantity that is mostly zero, as rain is, seldom repeats any other value.
_REPEATED = 0.5
_SAMPLE = 2**18


def _neighbours(values: Array, axis: int) -> Array:
    along = np.moveaxis(values, axis, 0)
    pairs = np.array([along[1:].ravel()[:_SAMPLE], along[:-1].ravel()[:_SAMPLE]])
    return np.asarray(pairs[:, ~np.isnan(pairs).any(axis=0)])


def _agreement(values: Floats) -> Floats:
    pairs = (_neighbours(values, axis) for axis in range(values.ndim))
    return np.array([np.mean(own[0] == own[1]) if own.size else 0.0 for own in pairs])


def is_a_map_of_classes(values: Array) -> bool:
    if values.dtype.kind == "c" or np.any(values.ravel()[:_SAMPLE] % 1 > 0):
        return False
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if not 1 < len(levels) <= _MOST_CLASSES or np.sort(_agreement(values))[-2:].min() < _PATCHY:
        return False
    pairs = np.hstack([np.searchsorted(levels, _neighbours(values, a)) for a in range(values.ndim)])
    steps, rarer = np.abs(pairs[0] - pairs[1]), pairs[0] != counts.argmax()
    if np.mean(steps[rarer] == 0) < _REPEATED:
        return False
    return bool(
        len(levels) < 4 or np.ptp(np.diff(levels)) or np.mean(steps[steps > 0] > 1) > _SKIPS
    )


def chances(values: Floats) -> tuple[Floats, Floats]:
    """The levels; and along a first axis, how likely each is in each gap.

    It is the chance that a random walk first meets that class (Grady 2006), along the axes in
    which cells agree most. Classes come in patches, so the chances are sharpened.
    """
    gaps = np.isnan(values)
    levels, counts = np.unique(values[~gaps], return_counts=True)
    differ, by_chance = 1 - _agreement(values), 1 - np.sum((counts / counts.sum()) ** 2)
    # Each group of axes fills what those that agree better have left, as a stack's time may.
    found = np.empty((len(levels), gaps.sum()))
    for level, own in zip(levels, found, strict=True):
        shares = np.where(gaps, np.nan, values == level).astype(np.float32)
        for most in (4 * differ.min() + 1e-3, 0.7 * by_chance, np.inf):
            if np.isnan(shares).any():
                shares = harmonic(shares, np.flatnonzero(differ <= most).tolist())
        own[:] = np.maximum(shares[gaps], 1e-9) ** 2
    return levels, found / found.sum(axis=0)
