"""Several fills of one window of a log, and the signs that say which to trust in each gap."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from barm._engines.arrays.blend import Blend, effort_for
from barm._engines.arrays.canvas import Fold
from barm._solvers.monitor import Monitor
from barm._statistics.holdout import like_gaps
from barm._support.numbers import column_means
from barm._support.types import Array, Bools, Floats, Ints

TERMS = 10
# Rows are filled a window at a time, and the model is learned on the fullest one.
_WINDOW, _WINDOW_CELLS, _MARGIN = 20_000, 2**21, 200
# The share of the cells that is held out: more in a short record, so as to have this many.
_HELD, _MOST_HELD, ENOUGH = 0.12, 0.25, 60
_FARTHEST = 200.0
# A column's roughness is judged over about this many rows, and over this many.
_NEARBY = 9, 49

Note = Callable[[str, float, Callable[[], Array]], None]


class Views(NamedTuple):
    """Of some cells, in standardised columns. The last axis of each part runs over the cells."""

    base: Floats
    """The fill that knows nothing of time."""
    others: list[Floats]
    terms: Floats
    column: Ints

    def joined(self, more: "Views") -> "Views":
        others = [np.append(*pair) for pair in zip(self.others, more.others, strict=False)]
        terms, column = np.hstack([self.terms, more.terms]), np.append(self.column, more.column)
        return Views(np.append(self.base, more.base), others, terms, column)


def slots(places: Floats) -> Ints:
    """Where rows that are in order lie on an even grid, which starts with the first."""
    whole = np.rint(places).astype(np.intp)
    return np.asarray(whole - whole[0])


def gridded(Z: Floats, own: Ints) -> Floats:
    """Rows that share a slot are averaged, and a slot that has none is a row of gaps."""
    sums, counts = np.zeros((2, own[-1] + 1, Z.shape[1]))
    starts = np.flatnonzero(np.diff(own, prepend=-1))
    for total, values in ((sums, np.nan_to_num(Z)), (counts, 1.0 * ~np.isnan(Z))):
        total[own[starts]] = np.add.reduceat(values, starts)
    return np.asarray(sums / np.where(counts, counts, np.nan))


def windows(places: Floats, width: int, reach: int) -> Iterator[tuple[Ints, Bools]]:
    """Each window's rows in order, and which of them are its own rather than its margin."""
    order, margin = np.argsort(places, kind="stable"), _MARGIN + 2 * reach
    ordered, length = places[order], max(min(_WINDOW, _WINDOW_CELLS // width), 4 * margin)
    for start in range(0, int(ordered.max(initial=-1)) + 1, length):
        rows = order[slice(*np.searchsorted(ordered, [start - margin, start + length + margin]))]
        if (own := (places[rows] >= start) & (places[rows] < start + length)).any():
            yield rows, own


def fullest(places: Floats, seen: Bools) -> Ints:
    return max((rows for rows, _ in windows(places, seen.shape[1], 0)), key=lambda r: seen[r].sum())


def held_out(gaps: Bools, owners: Ints, trial: int = 0) -> Bools:
    """Columns with one owner are one cell of a table, and are held out together."""
    _, first, own = np.unique(owners, return_index=True, return_inverse=True)
    share = np.clip(ENOUGH / max(int(np.sum(~gaps[:, first])), 1), _HELD, _MOST_HELD)
    return like_gaps(gaps[:, first], share, np.random.default_rng(trial))[:, own] & ~gaps


def depth(gaps: Bools) -> Floats:
    """How deep each cell lies in its gap: ab / (a + b), for the distances to either end."""
    place = np.arange(len(gaps), dtype=np.float64)[:, None]
    before = place - np.maximum.accumulate(np.where(gaps, -_FARTHEST, place))
    after = np.minimum.accumulate(np.where(gaps, len(gaps) + _FARTHEST, place)[::-1])[::-1] - place
    return np.asarray(np.clip(before * after / np.maximum(before + after, 1), 0.25, _FARTHEST))


def roughness(grid: Floats) -> Floats:
    """How large the steps near each cell are, beside those of its whole column."""
    steps = np.abs(np.diff(grid, axis=0, prepend=np.nan))
    steps, found = steps / (column_means(steps) + 1e-12), np.ones(grid.shape)
    for width in _NEARBY[::-1]:
        sums, counts = (
            uniform_filter1d(own, width, 0) for own in (np.nan_to_num(steps), 1.0 * (steps >= 0))
        )
        found = (np.maximum(sums, 0) + 0.2 * found) / (counts + 0.2)
    return found


def as_an_array(
    Z: Floats, held: Bools, own: Ints, cycles: Ints, monitor: Monitor, note: Note
) -> tuple[Floats, Floats, bool]:
    """The array model's fill: without the `held` cells, and with them; and if it was hurried."""
    low = np.nan_to_num(np.fmin.reduce(Z))  # Factors that multiply have their origin there.
    grid, rest = (gridded(each - low, own) for each in (Z, np.where(held, np.nan, Z)))
    hidden, wanted = np.isnan(rest) & ~np.isnan(grid), gridded(1.0 * np.isnan(Z), own) > 0

    def turned(array: Array) -> Array:
        return np.ascontiguousarray(array.T if array.shape[1] > 1 else array[:, 0])

    def back(array: Array) -> Floats:
        return np.asarray(array.reshape(-1, len(grid)).T[own] + low)

    values, periods = turned(grid), list[int]()
    for period in cycles.tolist():
        if 3 * period <= len(grid) and not period % max(periods, default=1):
            periods.append(period)
    plan = turned(hidden), Fold(values.shape, values.ndim - 1, tuple(periods))

    def told(stage: str, error: float, mean: Callable[[], Array]) -> None:
        note(stage, error, lambda: back(mean()))

    blend = Blend(values, turned(wanted), effort_for(grid.size), monitor, told, plan=plan)
    blend.fit()
    after = np.where(np.isnan(values), blend.mean(), values)
    before = after.copy()
    before[blend.held] += blend.missed()
    return back(before), back(after), blend.hurried
