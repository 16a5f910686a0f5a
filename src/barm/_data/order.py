"""Whether neighbours are alike, so that the order of the rows, columns or cells means something.

Every test here lets each pair of neighbouring lines cast one vote. Counting cells would overstate
the evidence, since a single factor makes all the cells of two lines agree at once.
"""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from barm._data.interpolation import linear
from barm._linalg.pattern import Pattern
from barm._support.numbers import column_means, squares, sums
from barm._support.types import Array, Floats, Ints

# Student's t at which neighbours are taken to be alike. Chance passes it once in about 2,000 times.
_CLEAR = 3.5
_FEWEST_VOTES, _MOST_PAIRS, _MOST_FRAMES, _FARTHEST = 6, 200_000, 64, 12
# An axis has an order if its `roughness` is under this.
ORDERED = 0.6
# A table of series is this many times as long as it is wide, and has this many values.
_LONG, FEWEST_VALUES = 10, 10
# In a series, the next row differs by under this share of what a later one does.
_NEARER = 0.8
# Two arrays help each other if about so many of their changes have this correlation.
_MOST_CHANGES, _RELATED = 50_000, 0.3


def _score(votes: Floats) -> float:
    """How far the mean vote lies above zero, in deviations of chance."""
    if len(votes) < _FEWEST_VOTES or not votes.any():
        return 0.0
    spread = votes.std(ddof=1) + 1e-12 * np.abs(votes).max()
    return float(votes.mean() / spread * np.sqrt(len(votes) - 3))


def is_ordered(pattern: Pattern, side: int, values: Floats) -> bool:
    """Whether neighbours on this side agree in sign more often than any two cells of their line."""
    other = pattern.sides[1 - side]
    index = other.index[:_MOST_PAIRS].astype(np.intp)
    values = values[:_MOST_PAIRS] if side else values[pattern.column_order[:_MOST_PAIRS]]
    counts = np.diff(np.minimum(other.starts, len(index)))
    line, signs = np.repeat(np.arange(len(counts)), counts), np.sign(values)
    means = sums(line, signs, len(counts)) / np.maximum(counts, 1)
    chance = np.sum(counts**2 * squares(means) - counts) / max(np.sum(counts * (counts - 1)), 1)
    beside = np.diff(index) == 1
    beside[other.starts[(other.starts > 0) & (other.starts < len(index))] - 1] = False
    agreed = (signs[1:] * signs[:-1].conj()).real - max(chance, 0)
    votes = sums(index[1:][beside], agreed[beside], pattern.shape[side])
    return _score(votes[np.bincount(index[1:][beside], minlength=len(votes)) > 0]) > _CLEAR


def is_smooth(matrix: Floats) -> bool:
    """The same for a whole matrix, with the evidence of its two sides taken together."""
    votes = []
    for lines in (matrix, matrix.T):
        lines = lines - lines.mean(axis=0)
        lines = lines / (np.linalg.norm(lines, axis=1, keepdims=True) + 1e-300)
        votes.append(np.sum(lines[1:] * lines[:-1].conj(), axis=1).real)
    return max(map(_score, [*votes, np.concatenate(votes)])) > _CLEAR


def within_frames(stack: Array) -> bool:
    """Whether neighbouring cells of a stack's frames rise and fall together. Gaps are NaN."""
    some = stack[:: len(stack) // _MOST_FRAMES + 1]
    seen = ~np.isnan(some)
    means = np.sum(some, axis=0, where=seen) / np.maximum(seen.sum(axis=0), 1)
    signs = np.sign(np.where(seen, some - means, 0))
    for axis in range(1, signs.ndim):
        along = np.moveaxis(signs, axis, 1)
        pairs = along[:, 1:] * along[:, :-1]
        if _score(pairs.sum(axis=0)[pairs.any(axis=0)]) > _CLEAR:
            return True
    return False


def steps(values: Array, axis: int) -> float:
    """The mean square difference between neighbours along this axis; NaN if none are known.

    If no two that are known touch, it is that at the nearest distance, over the distance.
    """
    along = np.moveaxis(values, axis, 0)
    for lag in range(1, min(len(along), _FARTHEST)):
        squares = (along[lag:] - along[:-lag]) ** 2
        if count := np.count_nonzero(known := ~np.isnan(squares)):
            return float(np.sum(squares, where=known, dtype=float) / count / lag)
    return math.nan


def roughness(values: Array) -> Floats:
    """For each axis, the `steps` between neighbours over those between slices taken at random."""
    found = []
    for axis, length in enumerate(values.shape):
        mixed = values.take(np.random.default_rng(0).permutation(length), axis)
        found.append(steps(values, axis) / (steps(mixed, axis) or math.nan))
    return np.nan_to_num(found, nan=1.0)


def likeness(X: Floats) -> Floats:
    """For each column, the correlation of a known value with the next that is known."""
    X = np.take_along_axis(X, np.argsort(np.isnan(X), axis=0, kind="stable"), axis=0)
    apart = X - column_means(X)
    apart = apart / (column_means(np.abs(apart)) + 1e-300)
    return np.asarray(column_means(apart[1:] * apart[:-1]) / (column_means(apart**2) + 1e-300))


def follow_each_other(X: Floats, groups: Ints) -> bool:
    """Whether rows are much more like the next of their group than like one some way on.

    Rows that are only sorted, by a class or by one of their columns, are not.
    """

    def apart(lag: int) -> Floats:
        return column_means(np.abs(X[lag:] - X[:-lag])[groups[lag:] == groups[:-lag]])

    lag = int(min(np.median(np.bincount(groups)[groups]) // 2, _FARTHEST))
    if X.shape[1] == 1 and not groups.any():
        return True
    if lag < 3 or len(X) < 2 * _FARTHEST:
        return False
    near, far = apart(1), apart(lag)
    return bool(far.any() and np.median(near[far > 0] / far[far > 0]) < _NEARER)


def is_a_series(X: Floats) -> bool:
    """Whether X is one series, or a few beside each other that are far longer than many."""
    long = len(X) >= _LONG * X.shape[1]
    return bool(
        long and int(np.sum(~np.isnan(X))) >= FEWEST_VALUES and np.median(likeness(X)) > 0.45
    )


def frame_width(table: Array) -> int:
    """If each row is a flattened picture, its width; else 0.

    A cell is then much like the one a width further on, and unlike those half way there.
    """
    some, cells = table[:: len(table) // 8 + 1], table.shape[1]

    def apart(lag: int) -> float:
        return float(squares(some[:, lag:] - some[:, :-lag]).mean())

    widths = [width for width in range(8, cells // 8 + 1) if not cells % width]
    if cells < 4 * len(table) or not widths:
        return 0
    best = min(widths, key=apart)
    return best if apart(best) < 0.5 * min(apart(best // 2), apart(best + best // 2)) else 0


def moving_together(arrays: Sequence[Array]) -> list[list[int]]:
    """Groups of arrays of one shape, whose changes along their first long axis are correlated.

    In one model, arrays that say nothing of each other would only blur their own habits.
    """
    groups = np.arange(len(arrays))
    fibres = [own.reshape(len(own.squeeze()), -1) for own in arrays if len(arrays) > 1]
    fibres = [own[:, :: own.size // _MOST_CHANGES | 1] for own in fibres]
    for one, other in combinations(range(len(fibres)), 2):
        unseen = np.isnan(fibres[one] + fibres[other])
        a, b = (
            np.nan_to_num(np.diff(linear(np.where(unseen, np.nan, fibres[n]), 0), axis=0))
            for n in (one, other)
        )
        if abs(np.vdot(a, b)) > _RELATED * np.linalg.norm(a) * np.linalg.norm(b):
            groups[groups == groups[other]] = groups[one]
    return [np.flatnonzero(groups == own).tolist() for own in np.unique(groups)]
