"""The simple ways to fill gaps, which any other way has to beat."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from barm._data.interpolation import harmonic, linear
from barm._evaluation.subject import Subject
from barm._support.numbers import energy, narrow, squares
from barm._support.types import Array
from barm._tables.columns.angles import Arc

Remedy = Callable[[Array], Array]
_NEIGHBOURS, _CANDIDATES, _MOST_DONORS, _BATCH = 5, 40, 4000, 2**21
_FEWEST_FRAMES = 8
_LOCAL = "interpolation", "neighbours"
NAMES = "mean", *_LOCAL, "nearest rows", "SoftImpute"
# SoftImpute's thresholds, as shares of the largest singular value, and the steps at each.
_THRESHOLDS, _STEPS = np.geomspace(0.5, 0.001, 10), 8
# It is left out where one of its steps would take more multiply-adds than this.
_DEAREST = 3e9


def remedies(subject: Subject) -> dict[str, Remedy]:
    """Those that apply, by name. Each takes values that are laid out as the subject's are."""
    shape, ordered = subject.values.shape, subject.ordered
    found: dict[str, Remedy] = {"mean": means}
    if ordered:
        times = subject.times if ordered[0] == 0 else None
        found["interpolation"] = partial(linear, axis=ordered[0], places=times)
    within = [axis for axis in ordered if axis or len(shape) == 2]
    if len(within) > 1:
        found["neighbours"] = partial(_between_neighbours, within)
    if (side := min(shape[0], subject.values[0].size)) > 1:
        found["nearest rows"] = _on_a_table(nearest_rows)
        if side * subject.values.size < _DEAREST:
            found["SoftImpute"] = _on_a_table(SoftImpute())
    # A table's columns can be interpolated between only if they share a unit.
    plain = (
        replace(subject, names=(), levels=()) if 1 in ordered and not subject.periods else subject
    )
    return {
        name: partial(_on_numbers, remedy, plain if name in _LOCAL else subject)
        for name, remedy in found.items()
    }


def means(values: Array) -> Array:
    """Each column's mean; or the mean of all, for a column that has no values."""
    seen = ~np.isnan(values)
    sums, counts = np.sum(values, axis=0, where=seen), seen.sum(axis=0)
    found = np.where(counts, sums / np.maximum(counts, 1), sums.sum() / counts.sum())
    return np.broadcast_to(found, values.shape)


def _between_neighbours(axes: list[int], values: Array) -> Array:
    """In a stack, it is each cell's departure from its mean that its neighbours share."""
    centre = means(values) if values.ndim > 2 and len(values) >= _FEWEST_FRAMES else 0
    return np.asarray(harmonic(values - centre, axes) + centre)


def _on_numbers(remedy: Remedy, subject: Subject, values: Array) -> Array:
    """A category is filled as a column of zeros and ones for each level, and the largest fill wins.

    An angle is filled as its cosine and its sine.
    """
    if not (subject.categories.any() or subject.periods):
        filled = remedy(values / subject.units) * subject.units
        return np.where(np.isnan(filled), means(values), filled)
    parts = [
        np.where(np.isnan(own), np.nan, own == np.arange(count)) if count else own / unit
        for own, count, unit in zip(
            values.T[:, :, None], subject.levels, subject.units, strict=True
        )
    ]
    arcs = {column: Arc(0.0, period) for column, period in subject.periods.items()}
    for column, arc in arcs.items():
        parts[column] = arc.points(values[:, column])
    filled = remedy(wide := np.hstack(parts))
    filled = np.where(np.isnan(filled), means(wide), filled)
    parts = np.split(filled, np.cumsum([part.shape[1] for part in parts])[:-1], axis=1)
    columns = [
        own.argmax(1) if n else own[:, 0] for own, n in zip(parts, subject.levels, strict=True)
    ]
    for column, arc in arcs.items():
        columns[column] = arc.angles(parts[column]) / subject.units[column]
    return np.asarray(np.column_stack(columns) * subject.units)


def _on_a_table(remedy: Remedy) -> Remedy:
    """The remedy sees frames × cells, about the columns' means and of size 1."""

    def fill(values: Array) -> Array:
        table = (values - (centre := means(values))).reshape(len(values), -1)
        unit = float(np.nanmax(np.abs(table))) or 1.0
        return np.asarray(remedy(narrow(table / unit)).reshape(values.shape) * unit + centre)

    return fill


def nearest_rows(table: Array) -> Array:
    """The mean of the few rows that have the cell, among those that are most like its row."""
    seen, known = ~np.isnan(table), np.nan_to_num(table)
    donors = np.random.default_rng(0).permutation(len(table))[:_MOST_DONORS]
    has, theirs = seen[donors].astype(np.float32), known[donors]
    parts = np.hstack([squares(theirs), has, -2 * theirs.conj()]).T
    filled, count = np.full_like(table, np.nan), min(_CANDIDATES, len(donors))
    gappy, step = (
        np.flatnonzero(~seen.all(axis=1)),
        _BATCH // (len(donors) + count * seen.shape[1]) + 1,
    )
    for start in range(0, len(gappy), step):
        own, marks = known[rows := gappy[start : start + step]], seen[rows].astype(np.float32)
        shared = marks @ has.T
        apart = (np.hstack([marks, squares(own), own]) @ parts).real / np.maximum(shared, 1)
        apart[shared == 0] = np.inf
        near = np.argpartition(apart, count - 1, axis=1)[:, :count]
        near = np.take_along_axis(near, np.take_along_axis(apart, near, 1).argsort(axis=1), 1)
        used = has[near] * np.isfinite(np.take_along_axis(apart, near, 1))[:, :, None]
        used *= used.cumsum(axis=1) <= _NEIGHBOURS
        filled[rows] = np.sum(used * theirs[near], axis=1) / np.maximum(used.sum(axis=1), 1)
    return filled


class SoftImpute:
    """Mazumder, Hastie and Tibshirani (2010), with accelerated steps along falling thresholds.

    The first call chooses the last threshold on a tenth of the known cells. Later calls keep it.
    """

    def __init__(self) -> None:
        self._count = 0

    def __call__(self, table: Array) -> Array:
        wide = np.ascontiguousarray(table.T if (tall := len(table) > table.shape[1]) else table)
        seen, known = ~np.isnan(wide), np.nan_to_num(wide)
        top = np.sqrt(np.linalg.eigvalsh(known @ known.conj().T)[-1])
        tried = seen & (np.random.default_rng(0).random(seen.shape) < 0.1 * (not self._count))
        x, least = np.zeros_like(known), np.inf
        for number, share in enumerate(_THRESHOLDS[: self._count or None]):
            new = _descended(x, known, seen & ~tried, float(share * top))
            if tried.any():
                if (error := energy((new - known)[tried])) > least:
                    break
                least, self._count = error, number + 1
            x = new
        if tried.any():
            x = _descended(x, known, seen, float(_THRESHOLDS[self._count - 1] * top))
        return np.asarray(x.T if tall else x)


def _descended(x: Array, known: Array, seen: Array, threshold: float) -> Array:
    ahead = x
    for step in range(_STEPS):
        whole = np.where(seen, known, ahead)
        powers, U = np.linalg.eigh(whole @ whole.conj().T)
        U, powers = U[:, powers > threshold**2], powers[powers > threshold**2]
        new = (U * (1 - threshold / np.sqrt(powers))) @ (U.conj().T @ whole)
        x, ahead = new, new + (step + 1) / (step + 3) * (new - x)
    return x
