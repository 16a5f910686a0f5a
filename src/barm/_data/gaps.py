"""The shapes of an array's gaps. Gaps of one class are about equally hard to fill."""

import math

import numpy as np

from barm._support.axes import other_axes
from barm._support.types import Array, Bools, Ints

# Kinds of gap: among known cells, in a run that chance would not give, or in a wholly empty slice.
SCATTERED, SOLID, EMPTY = range(3)
_CHANCE = 0.005
_DEPTHS = 0.7, 2, 6, 18
CLASSES = 2 * (len(_DEPTHS) + 1)


def run_lengths(gaps: Bools, axis: int) -> Ints:
    """For each gap, the length of its run along this axis; 0 for any other cell."""
    along = np.ascontiguousarray(np.moveaxis(gaps, axis, -1))
    ends = np.flatnonzero(np.diff(along, prepend=False, append=False))
    lengths, found = ends[1::2] - ends[::2], np.zeros(along.shape, np.int32)
    found[along] = np.repeat(lengths, lengths)
    return np.asarray(np.moveaxis(found, -1, axis))


def kinds(gaps: Bools) -> Array:
    """That of each gap. Other cells count as `SCATTERED`."""
    solid = np.zeros(gaps.shape, dtype=bool)
    for axis in range(gaps.ndim):
        along = np.moveaxis(gaps, axis, 0)
        # How often a gap follows a known cell says how long a run chance would give.
        rate = (np.count_nonzero(along[1:] & ~along[:-1]) + 1) / (np.count_nonzero(~along[:-1]) + 2)
        least = max(math.log(_CHANCE * (1 - rate)) / math.log(rate), 2)
        solid |= np.moveaxis(_in_runs(along, math.ceil(least)), 0, axis)
    return np.maximum(solid * np.int8(SOLID), in_empty_slices(gaps) * np.int8(EMPTY))


def _in_runs(gaps: Bools, least: int) -> Bools:
    """Those in runs of at `least` this length down the first axis: an erosion, then a dilation."""
    found, shifts, reach = gaps.copy("K"), [], 1
    while reach < least:
        shifts.append(shift := min(reach, least - reach))
        found[:-shift] &= found[shift:]
        found[-shift:], reach = False, reach + shift
    for shift in shifts:
        found[shift:] |= found[:-shift]
    return found


def in_empty_slices(gaps: Bools) -> Bools:
    found = np.zeros(gaps.shape, dtype=bool)
    for axis in range(gaps.ndim * (gaps.ndim > 1)):
        np.moveaxis(found, axis, 0)[gaps.all(other_axes(gaps, axis))] = True
    return found


def distances(known: Bools, axis: int) -> tuple[Array, Array]:
    """From each cell to the known one before it along an axis, and to that after; else infinity."""
    along = np.moveaxis(known, axis, -1)
    place = np.arange(along.shape[-1], dtype=np.float32)
    before, after = (
        place - np.maximum.accumulate(np.where(own, place, np.float32(-np.inf)), axis=-1)
        for own in (along, along[..., ::-1])
    )
    return np.moveaxis(before, -1, axis), np.moveaxis(after[..., ::-1], -1, axis)


def depth(gaps: Bools, *, past: bool = False) -> Array:
    """Along the first axis: ab / (a + b), for the distances to a gap's two ends."""
    before, after = distances(~gaps, 0)
    with np.errstate(divide="ignore"):
        return np.asarray(before if past else 1 / (1 / before + 1 / after))


def depths(gaps: Bools, *, past: bool = False) -> Array:
    """For series side by side, each gap's class: by its depth, and by whether its row is empty."""
    classes = 2 * np.searchsorted(_DEPTHS, depth(gaps, past=past)) + gaps.all(axis=1, keepdims=True)
    return np.asarray(classes * gaps, np.int8)
