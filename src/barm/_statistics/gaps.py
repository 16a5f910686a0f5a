"""The shapes of an array's gaps, and held-out cells that have the same shapes.

Cells hidden at random are much easier to fill than real gaps, so they would flatter every method.
"""

import math

import numpy as np

from barm._support.axes import other_axes
from barm._support.types import Array, Bools, Ints

# Kinds of gap: among known cells, in a run that chance would not give, or in a wholly empty slice.
SCATTERED, SOLID, EMPTY = range(3)
_CHANCE = 0.005
# The cells of one gap err together, so it takes about this many gaps to judge a fill.
_TRIALS = 40
# An axis that is no longer than this holds channels or lanes, which do not touch.
_SHORT = 4


def run_lengths(gaps: Bools, axis: int) -> Ints:
    """For each gap, the length of its run along this axis; 0 for any other cell."""
    gaps = np.moveaxis(gaps, axis, -1)
    place = np.arange(1, gaps.shape[-1] + 1, dtype=np.int32)
    before, after = (
        place - np.maximum.accumulate(np.where(own, 0, place), axis=-1)
        for own in (gaps, gaps[..., ::-1])
    )
    return np.asarray(np.moveaxis((before + after[..., ::-1] - 1) * gaps, -1, axis))


def kinds(gaps: Bools) -> Array:
    """That of each gap. Other cells count as `SCATTERED`."""
    found = np.zeros(gaps.shape, np.int8)
    for axis in range(gaps.ndim):
        along = np.moveaxis(gaps, axis, 0)
        # How often a gap follows a known cell says how long a run chance would give.
        rate = (np.count_nonzero(along[1:] & ~along[:-1]) + 1) / (np.count_nonzero(~along[:-1]) + 2)
        least = max(math.log(_CHANCE * (1 - rate)) / math.log(rate), 2)
        found[run_lengths(gaps, axis) >= least] = SOLID
    for axis in range(gaps.ndim * (gaps.ndim > 1)):
        np.moveaxis(found, axis, 0)[gaps.all(other_axes(gaps, axis))] = EMPTY
    return found


def held_out(
    seen: Bools,
    wanted: Bools,
    kind: Ints,
    share: float,
    random: np.random.Generator,
    *,
    uncut: bool = False,
) -> Bools:
    """About this share of the cells that are `seen`, shaped like the gaps that are `wanted`.

    Each `kind` of gap gets a part. Even a rare kind gets enough to be judged by. Long gaps are
    cut into many trials, which is best for a choice between models. `uncut` keeps them whole,
    which is best for the size of an error.
    """
    total, held = share * np.count_nonzero(seen), np.zeros(seen.shape, dtype=bool)
    counts = np.bincount(kind[wanted], minlength=3) if wanted.any() else np.array([1, 0, 0])
    parts = np.sqrt(counts) / np.sqrt(counts).sum()
    if counts[SOLID] > counts.sum() / 2 and (whole := _islands(seen, total, random)) is not None:
        return whole
    for own in (EMPTY, SOLID):
        if counts[own]:
            shapes = kind == own if own == EMPTY else wanted & (kind == own)
            free = seen & ~held & (own != EMPTY or _as_near(seen, wanted))
            held |= _moved(shapes, free, parts[own] * total, random, uncut)
    rest = max(parts[SCATTERED] * total, total - np.count_nonzero(held))
    return held | (seen & (random.random(seen.shape, np.float32) < share * rest / total))


def _as_near(seen: Bools, wanted: Bools) -> Bools:
    """The slices that, if they were hidden, would be about as near to others as empty ones are."""
    near = np.ones(seen.shape, dtype=bool)
    for axis in range(seen.ndim):
        others = other_axes(seen, axis)
        full = np.flatnonzero(seen.any(others))
        empty = np.setdiff1d(np.flatnonzero(wanted.any(others)), full)
        if len(empty) and len(full) > 1:
            after = np.searchsorted(full, empty)
            reach = np.minimum(*(np.abs(full.take(after - n, mode="clip") - empty) for n in (0, 1)))
            apart = np.pad(np.diff(full), 1, "edge")
            lonely = np.minimum(apart[1:], apart[:-1]) > 2 * reach.max()
            np.moveaxis(near, axis, 0)[full[lonely]] = False
    return near


def _islands(seen: Bools, count: float, random: np.random.Generator) -> Bools | None:
    """If most known cells lie in small islands, such as tracks, about `count` in whole islands.

    The cells of one island share more than their place, so a part of it would give the rest away.
    """
    from scipy import ndimage

    touching = np.zeros((3,) * seen.ndim, dtype=bool)
    touching[tuple(slice(None) if length > _SHORT else 1 for length in seen.shape)] = True
    labels = ndimage.label(seen, touching)[0]
    sizes = np.bincount(labels[seen])
    small = np.flatnonzero((sizes > 0) & (sizes < count / 2))
    if sizes[small].sum() < sizes.sum() / 2:
        return None
    smaller = small[sizes[small] < count / 10]  # Each island is one trial, so many are wanted.
    small = smaller if sizes[smaller].sum() > 2 * count else small
    return np.asarray(_some(small, sizes, count, random)[labels] & seen)


def _some(numbers: Ints, sizes: Ints, count: float, random: np.random.Generator) -> Bools:
    """Choose among these `numbers` at random, until their `sizes` add up to `count`."""
    order, chosen = random.permutation(numbers), np.zeros(len(sizes), dtype=bool)
    chosen[order[np.cumsum(sizes[order]) - sizes[order] < count]] = True
    return chosen


def _block(runs: list[int], shape: tuple[int, ...], cells: float) -> list[int]:
    """Sides that hold a whole gap, or most of one if the block may have only these `cells`."""
    for reach in (2, 1.5, 1, 0.6):
        pairs = zip(runs, shape, strict=True)
        sides = [n if run == n else min(round(reach * (run - 1)) + 1, n) for run, n in pairs]
        if math.prod(sides) <= cells:
            break
    return sides


def _as_at_the_start(numbers: Ints, gaps: Bools, axis: int) -> Ints:
    """Each gap gets the number of the first cell of its run, so that no run is cut in two."""
    along = np.moveaxis(gaps, axis, -1)
    starts = ~along | np.diff(along, prepend=False)
    first = np.maximum.accumulate(starts * np.arange(along.shape[-1], dtype=np.int32), axis=-1)
    return np.take_along_axis(numbers, np.moveaxis(first, -1, axis), axis)


def _moved(
    shapes: Bools, seen: Bools, count: float, random: np.random.Generator, uncut: bool
) -> Bools:
    """About `count` known cells that the `shapes` cover once they are rolled or mirrored.

    They are taken a block at a time.
    """
    runs = [int(np.median(run_lengths(shapes, axis)[shapes])) for axis in range(seen.ndim)]
    sides = _block(runs, seen.shape, count / _TRIALS / max(shapes.mean() * seen.mean(), 0.05))
    # A roll along any one axis keeps most shapes, and a mirror keeps a gap at the end at an end.
    moves = [(axis, mirror) for axis in range(seen.ndim) for mirror in (False, False, True)]
    moves = [(axis, mirror) for axis, mirror in moves if runs[axis] < seen.shape[axis]]
    first = moves = [moves[number] for number in random.permutation(len(moves))]
    if uncut and moves:  # Lent across its length, a gap also keeps its place along it.
        shortest = min(runs[axis] for axis, _ in moves)
        first = [(axis, False) for axis, _ in moves if runs[axis] < 2 * shortest]
    held = np.zeros(seen.shape, dtype=bool)
    for turn, (axis, mirror) in enumerate(first + moves):
        shift = random.integers(1, seen.shape[axis])
        moved = np.flip(shapes, axis) if mirror else np.roll(shapes, shift, axis)
        blocks = [
            (np.arange(length) + random.integers(side) * (side < length)) // side
            for length, side in zip(seen.shape, sides, strict=True)
        ]
        numbers = np.asarray(np.ravel_multi_index(np.ix_(*blocks), [b[-1] + 1 for b in blocks]))
        numbers = _as_at_the_start(numbers, moved, int(np.argmax(runs))) if uncut else numbers
        moved = moved & seen & ~held
        sizes = np.bincount(numbers[moved], minlength=numbers.max() + 1)
        usable = np.flatnonzero((sizes > 0) & (sizes < seen.sum() / 4))
        wanted = (count - np.count_nonzero(held)) / max(len(first) - turn, 1)
        wanted *= wanted > 0.05 * count
        held |= moved & _some(usable, sizes, wanted, random)[numbers]
    return held
