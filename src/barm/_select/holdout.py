"""Choose known cells to hide, so that a model can be judged on values that it has not seen.

Cells hidden at random are much easier to fill than real gaps, and would flatter every method. So
the real gaps are moved onto known cells.
"""

import math
from functools import reduce

import numpy as np

from barm._data.gaps import EMPTY, SCATTERED, SOLID, kinds, run_lengths
from barm._support.axes import originals, other_axes
from barm._support.types import Array, Bools, Floats, Ints

# The cells of one gap err together, so it takes about this many gaps to judge a fill.
_TRIALS = 40
# An axis that is no longer than this holds channels or lanes, which do not touch.
_SHORT = 4
# With more hidden than this share, a model would have much less to go on than it really has.
_MOST_SHARE = 0.12


def folds(
    seen: Bools,
    wanted: Bools,
    *,
    enough: float = 1000,
    least: float = 0.03,
    most: int = 1,
    uncut: bool = True,
    random: np.random.Generator | None = None,
) -> list[Bools]:
    """Disjoint sets of cells that are `seen`, in the shapes of the gaps that are `wanted`.

    Each has at `least` this share of them. To reach `enough` cells, they are larger, and there are
    up to the `most` of them. Long gaps stay `uncut`, which is best for the size of an error, or are
    cut into many trials, which is best for a choice between models.
    """
    random, known = random or np.random.default_rng(0), int(np.count_nonzero(seen))
    size = max(known * float(np.clip(enough / max(known, 1), least, _MOST_SHARE)), 1)
    kind, free, found = kinds(np.atleast_1d((wanted | ~seen).squeeze())), seen.copy(), []
    for _ in range(min(math.ceil(enough / size - 0.1), most, known) or 1):
        shapes = free.reshape(kind.shape), wanted.reshape(kind.shape)
        held = _spared(
            _shaped(*shapes, kind, size, random, uncut).reshape(seen.shape), seen, wanted
        )
        found.append(held & (np.count_nonzero(held) < known / 2))
        if np.count_nonzero(free := free & ~held) < size:
            break
    return [held for held in found if held.any()] or found[:1]


def with_copies(held: Bools, values: Array) -> Bools:
    """Slices that repeat each other are held out alike, or one would give the other away."""
    for axis in range(held.ndim):
        alike = held.take(originals(values, axis), axis)
        held = alike if held.sum() / 3 < alike.sum() < 3 * held.sum() else held
    return held


def sparing_series(folds: Bools, seen: Bools, starts: Bools) -> Bools:
    """Of series that follow each other, none loses a whole column, unless another lacks it too."""
    first = np.flatnonzero(starts)
    lacked = ~np.logical_or.reduceat(seen, first).all(axis=0)
    kept = np.logical_or.reduceat(seen & ~folds, first, axis=1) | lacked
    return np.asarray(folds & kept[:, starts.cumsum() - 1])


def scattered(
    count: int, size: int, folds: int = 1, *, seed: int = 0, chances: Floats | None = None
) -> list[Bools]:
    """Of so many things that have no shape, up to so many `folds` of this `size`, at random."""
    possible = count if chances is None else np.count_nonzero(chances)
    chances = None if chances is None else chances / (chances.sum() or 1.0)
    drawn = np.random.default_rng(seed).choice(count, min(size * folds, possible), False, chances)
    parts = np.split(drawn, range(size, len(drawn), size or 1))
    return [np.bincount(part, minlength=count) > 0 for part in parts]


def trials(held: Bools) -> Floats:
    """How much each held cell says. Those that touch err together, so they say less."""
    from scipy import ndimage

    labels = ndimage.label(held)[0][held]
    sizes = np.bincount(labels)[labels]
    return np.asarray(np.minimum(sizes**0.3, 2.5) / sizes)


def _spared(held: Bools, seen: Bools, wanted: Bools) -> Bools:
    """A line keeps half of its cells, or as many as the emptiest one that has a real gap."""
    lines = [other_axes(seen, axis) for axis in range(seen.ndim)] + (
        [(0,)] if seen.ndim > 2 else []
    )
    for axes in (axes for axes in lines if math.prod(seen.shape[axis] for axis in axes) > 1):
        counts, gappy = (seen & ~wanted).sum(axes, keepdims=True), wanted.any(axes, keepdims=True)
        emptiest = counts.min(where=gappy, initial=counts.max())
        held = held & ((seen & ~held).sum(axes, keepdims=True) >= np.minimum(emptiest, counts / 2))
    return held


def _shaped(
    seen: Bools, wanted: Bools, kind: Ints, total: float, random: np.random.Generator, uncut: bool
) -> Bools:
    """About this `total` of cells. Even a rare `kind` of gap gets enough to be judged by."""
    held = np.zeros(seen.shape, dtype=bool)
    counts = np.bincount(kind[wanted], minlength=3) if wanted.any() else np.array([1, 0, 0])
    counts[SCATTERED] = max(counts[SCATTERED], counts.sum() // 12)  # They reach every line.
    parts = np.sqrt(counts) / np.sqrt(counts).sum()
    mostly_solid = counts[SOLID] > counts.sum() / 2 and seen.ndim > 1 and 0 < seen.mean() < 0.5
    if mostly_solid and (whole := _islands(seen, total, random)) is not None:
        return whole
    for own in (EMPTY, SOLID):
        if counts[own]:
            shapes = kind == own if own == EMPTY else wanted & (kind == own)
            free = seen & ~held & (own != EMPTY or _as_near(seen, wanted))
            held |= _moved(shapes, free, parts[own] * total, random, uncut)
    rest = max(parts[SCATTERED] * total, total - np.count_nonzero(held))
    return np.asarray(held | (seen & (random.random(seen.shape, np.float32) * seen.sum() < rest)))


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
        numbers = reduce(lambda outer, inner: np.add.outer(outer * (inner[-1] + 1), inner), blocks)
        numbers = _as_at_the_start(numbers, moved, int(np.argmax(runs))) if uncut else numbers
        moved = moved & seen & ~held
        cells = np.flatnonzero(moved)
        sizes = np.bincount(owners := numbers.ravel()[cells], minlength=numbers.max() + 1)
        usable = np.flatnonzero((sizes > 0) & (sizes < seen.sum() / 4))
        wanted = (count - np.count_nonzero(held)) / max(len(first) - turn, 1)
        wanted *= wanted > 0.05 * count
        held.flat[cells[_some(usable, sizes, wanted, random)[owners]]] = True
    return held
