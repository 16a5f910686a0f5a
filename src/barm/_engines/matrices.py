"""The engine for the entries of a matrix that is only roughly of low rank."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from barm._assessment import patterns
from barm._assessment.unfinished import unfinished
from barm._data import gaps, lines
from barm._data.constraints import fill_limits
from barm._data.order import ORDERED, roughness
from barm._data.side import SideInformation
from barm._data.transform import Transform
from barm._engines.diagnostics import Diagnostics
from barm._inputs.task import Task
from barm._linalg.base import Embedding
from barm._linalg.pattern import Pattern
from barm._models.factors.sampling import Entries, MatrixFactors, Posterior
from barm._models.factors.summary import compressed
from barm._models.interface import Spread
from barm._models.lowrank.certificate import undetermined_lines
from barm._models.lowrank.problem import Problem
from barm._results.answer import Answer
from barm._results.drawn import Drawn
from barm._results.noise import CellNoise
from barm._select import candidates, holdout, matching
from barm._select.race import Race
from barm._select.selection import Selection
from barm._support import hermitian
from barm._support.monitor import Monitor
from barm._support.numbers import energy, is_complex
from barm._support.status import Status
from barm._support.threads import serial_blas
from barm._support.types import Array, Bools, Cells, Factors, Floats, Ints, is_dense

# The answer is a guess if its expected error is over this share of the data's deviation.
_POOR = 0.72
# If no direction stood out, there is no structure unless the mean takes the error under this share.
_USELESS = 0.95
# Of entries that lie on no grid, at most this many are held out.
_ENOUGH = 3000
# The race takes this share of the user's limits.
_RACE = 0.5


class _Form(NamedTuple):
    """The problem as the sampler sees it, and the way from there to the given matrix."""

    operator: Pattern
    values: Floats
    weights: Floats
    rows: Embedding
    columns: Embedding

    @classmethod
    def of(cls, task: Task) -> "_Form":
        given, (operator, values, rows, columns, _) = task.data.operator, task.reduction
        weights = np.ones(len(values)) if task.weights is None else task.weights
        assert isinstance(operator, Pattern)
        if not (is_dense(given.shape, operator.size) or task.asked.side):
            return cls(operator, values, weights, rows, columns)
        if operator.shape != given.shape:  # An empty line has neighbours, and keeps others apart.
            whole = Pattern(rows.used[operator.rows], columns.used[operator.cols], given.shape)
            whole.kind = operator.kind
            operator = whole.with_structure(operator.structure)
        rows, columns = (Embedding(length, np.arange(length)) for length in given.shape)
        return cls(operator, values, weights, rows, columns)

    def misfit(self, mean: Factors, kept: Bools) -> float:
        problem = Problem(self.operator, self.values).weighted(self.weights * kept)
        part = Factors(mean.U[self.rows.used], mean.s, mean.V[self.columns.used])
        return problem.relative(problem.residual(part))


class _Found(NamedTuple):
    posterior: Posterior
    """Its mean is the stack's."""
    variance: Floats | float
    """The calibrated variance of a new measurement of each cell; or a factor on the sampler's."""
    rms: float
    shares: dict[str, float]
    hurried: bool

    def transposed(self, order: Ints) -> "_Found":
        """`order` gives each entry's place among those of the transposed matrix."""
        own, outliers = self.posterior, np.empty_like(self.posterior.outliers)
        (std, cells, left, right), outliers[order] = own.spread, own.outliers
        spread = Spread(np.ascontiguousarray(std.T), np.ascontiguousarray(cells.mT), right, left)
        sides = own.ordered[::-1], own.prior[::-1], own.inside.T
        own = Posterior(own.mean.T, spread, own.noise[::-1], own.diagonal, outliers, *sides)
        return self._replace(posterior=own, variance=np.transpose(self.variance))


def run(task: Task, diagnostics: Diagnostics, monitor: Monitor) -> Answer:
    assert diagnostics.start
    form, first, options = _Form.of(task), diagnostics.start, task.request.options
    start, structure = task.reduction.lift(first.estimate), task.asked.structure
    inner = Factors(start.U[form.rows.used], start.s, start.V[form.columns.used])

    def whole(mean: Factors) -> Factors:
        mean = Factors(form.rows(mean.U), mean.s, form.columns(mean.V))
        if structure:
            mean = hermitian.nearest(mean.U * mean.s, mean.V, structure, 2 * mean.rank)
        return mean.select(mean.s > 1e-13 * mean.s.max(initial=0))

    monitor.keep(task.raised(start))
    entries = Entries(
        form.operator, task.weights, options.robust, options.noise, inner, task.asked.side
    )
    with task.problem.operator.threads(), monitor.lifted(lambda mean: task.raised(whole(mean))):
        with monitor.portion(1.0), serial_blas():
            found = _oriented(entries, form.values, monitor)
            halted = monitor.nearest_limit if found.hurried else None
        mean = found.posterior.mean
        mean = mean if isinstance(mean, Factors) else compressed(mean, found.posterior.spread.std)
        answer = _answer(task, form, found, _floored(task, whole(mean)), halted, first.starved)
    useless = answer.error**2 > _USELESS**2 * energy(form.values) / len(form.values)
    if useless and not start.rank and Status.DISCONNECTED not in answer.statuses:
        return unfinished(task, None, halted or Status.NO_STRUCTURE)
    return answer


def _oriented(entries: Entries, values: Floats, monitor: Monitor) -> _Found:
    """Every matrix is taken one way round, so that transposing it changes nothing."""
    pattern, weights, start = entries.pattern, entries.weights, entries.start
    upright = pattern.shape[0] >= pattern.shape[1]
    if pattern.shape[0] == pattern.shape[1] and not pattern.structure:
        rows, cols = (lines.medians(pattern, side, values - np.median(values)) for side in (0, 1))
        upright = bool(rows.std() <= cols.std())
    if upright:
        return _selected(entries, values, monitor)
    order = pattern.column_order
    turned = Pattern(None, pattern.rows[order], pattern.shape[::-1], pattern.by_column.counts)
    turned.kind, weights = pattern.kind, None if weights is None else weights[order]
    entries = entries._replace(pattern=turned, weights=weights, start=start and start.T)
    entries = entries._replace(side=entries.side and entries.side.T)
    with monitor.lifted(lambda mean: mean.T):
        return _selected(entries, values[order], monitor).transposed(order)


def _selected(entries: Entries, values: Floats, monitor: Monitor) -> _Found:
    """The simple remedies need a whole grid, on which no cell was measured twice."""
    pattern, models = entries.pattern, list[MatrixFactors]()
    keys = pattern.rows * pattern.shape[1] + pattern.cols
    units = (
        1.0 if entries.weights is None else (np.median(entries.weights) / entries.weights) ** 0.5
    )

    def note(stage: str, error: float, mean: Callable[[], Array]) -> None:
        monitor.note(stage, min(pattern.shape), error, models[0].so_far)

    def make(given: Array) -> MatrixFactors:
        models.append(MatrixFactors(entries, lambda: monitor.used, given))
        return models[0]

    if pattern.structure or not is_dense(pattern.shape, len(keys)) or not np.diff(keys).all():
        race = Race(values, [_held_entries(pattern)], monitor, note, "factors", units=units)
        race.run(candidates.matrix_factors(make), share=_RACE)
        combiner = (selection := Selection.of(race, None)).combiner
        posterior, factor = models[0].posterior, combiner.calibration.overall**2
        return _Found(posterior, factor, combiner.calibration.rms, selection.shares, race.hurried)

    grid, cells = np.full(pattern.shape, np.nan, values.dtype), np.ones(pattern.shape)
    grid.flat[keys], cells.flat[keys] = values, units
    seen, ordered = ~np.isnan(grid), np.flatnonzero(roughness(grid.real) < ORDERED).tolist()
    wanted = _fillable(seen, _reached((0 in ordered, 1 in ordered), entries.side))
    folds = holdout.folds(seen, wanted, least=0.04)
    race = Race(
        grid,
        folds,
        monitor,
        note,
        "factors",
        gaps.kinds,
        units=cells,
        trials=holdout.trials,
        weights=matching.matched(grid, folds, wanted, ordered),
    )
    race.run(candidates.matrix_factors(make), share=_RACE)
    if not (is_complex(grid) or race.hurried):
        race.run(
            *candidates.lines(ordered),
            *candidates.regression(
                candidates.View(Transform.of(grid, by_column=True, centred=True)),
                np.zeros(grid.shape[1]),
            ),
            share=_RACE,
        )
    selection = Selection.of(race, wanted)
    (mean, variance), posterior = selection.estimate(), models[0].posterior
    posterior = posterior._replace(mean=np.where(wanted, mean, posterior.mean))
    return _Found(
        posterior, variance, selection.combiner.calibration.rms, selection.shares, race.hurried
    )


def _held_entries(pattern: Pattern) -> Bools:
    """Entries of one cell, or of two that mirror each other, are held out together."""
    rows, cols = pattern.rows, pattern.cols
    if pattern.structure:
        rows, cols = np.minimum(rows, cols), np.maximum(rows, cols)
    cells = np.unique(rows * pattern.shape[1] + cols, return_inverse=True)[1]
    count = int(cells.max()) + 1
    return holdout.scattered(count, min(count // 12, _ENOUGH))[0][cells]


def _reached(ordered: tuple[bool, bool], side: SideInformation | None) -> tuple[bool, bool]:
    """Whether anything is known of an empty row, and of an empty column."""
    rows, cols = side.informs if side else (False, False)
    return ordered[0] or rows, ordered[1] or cols


def _fillable(seen: Bools, ordered: tuple[bool, bool]) -> Bools:
    """The gaps, apart from empty lines that have no neighbours to go by."""
    return np.asarray(
        ~seen & np.outer(seen.any(axis=1) | ordered[0], seen.any(axis=0) | ordered[1])
    )


def _floored(task: Task, mean: Factors) -> Factors:
    """Entries that are never negative get fills that are never negative, if they can be listed."""
    if task.asked.structure or is_complex(values := task.values):
        return mean
    if values.min() + task.level < 0 or not is_dense(task.shape, len(values)):
        return mean
    floor, matrix = fill_limits(values, task.level)[0], mean.dense()
    return Factors.of_matrix(np.maximum(matrix, floor)) if matrix.min() < -task.level else mean


def _answer(
    task: Task, form: _Form, selected: _Found, mean: Factors, halted: Status | None, starved: bool
) -> Answer:
    """If the data are `starved`, chance may have given an exact fit, and no gap is vouched for."""
    found, kept = selected.posterior, ~selected.posterior.outliers
    reached = _reached(found.ordered, side := task.asked.side)
    drawn, noise = _error_bars(found, form, kept, reached)
    drawn, shape = replace(drawn, hermitian=bool(task.asked.structure)), task.shape
    if starved:
        drawn = replace(drawn, groups=(drawn.groups[0] * 0 - 1, drawn.groups[1] * 0 - 2))
    statuses = {Status.APPROXIMATE, halted or Status.APPROXIMATE}
    cells, seen = patterns.gaps_sample(task.reduction), Cells(*np.divmod(drawn.seen, shape[1]))
    if drawn.spread.std.size and form.operator.shape == shape and any(reached):
        known = form.operator.adjoint(np.ones(len(kept))) != 0
        if (wanted := _fillable(known, reached)).any():
            cells = Cells(*np.divmod(np.flatnonzero(wanted), shape[1]))
    drawn = _calibrated(drawn, noise, selected.variance, cells)
    error = selected.rms * float(np.sqrt(np.mean(drawn.std(cells) ** 2 + noise.std(cells) ** 2)))
    variance = float(np.mean(noise.std(seen) ** 2 * form.weights[kept]))
    spread = float(np.std(form.values[kept]))
    if patterns.is_disconnected(form.operator) and not (side and any(side.informs)):
        statuses.add(Status.DISCONNECTED)
    statuses |= {Status.UNDERDETERMINED} if drawn.determined(cells).mean() <= 0.5 else set()
    drawn = drawn.doubted() if halted else drawn
    rows, cols = map(np.flatnonzero, undetermined_lines(lambda at: ~drawn.determined(at), shape))
    guess = f"Expect errors of about {error / (spread or 1):.0%} of the data's deviation"
    return Answer(
        mean=task.raised(mean),
        errors=drawn,
        cell_noise=noise,
        noise=float(variance),
        residual=form.misfit(mean, kept) * task.residual_unit,
        error=error,
        statuses=frozenset(statuses),
        undetermined=(rows, cols),
        outliers=task.given(np.flatnonzero(~kept)),
        learned=_learned(found),
        weights=selected.shares,
        cautions=((f"{guess}: the answer is a guess.",) if error > _POOR * spread else ()),
    )


def _calibrated(drawn: Drawn, noise: CellNoise, variance: Floats | float, gaps: Cells) -> Drawn:
    """The noise is known from the entries, so it is the rest that changes, in the gaps."""
    spread, (n, m) = drawn.spread, drawn.shape
    cells = Cells(np.arange(n), np.arange(m), crossed=True) if spread.std.size else gaps
    own, extra = drawn.variances(cells), noise.std(cells) ** 2
    if not spread.std.size:
        own, extra = own.mean(), extra.mean()
    factor = variance / (own + extra) if np.ndim(variance) else variance
    ratio = np.sqrt(np.maximum(factor + (factor - 1) * extra / own, np.minimum(factor, 1) ** 2))
    if not spread.std.size:
        return replace(drawn, spread=spread._replace(left=spread.left * float(ratio)))
    ratio.flat[drawn.seen] = 1
    return replace(drawn, spread=spread._replace(std=spread.std * ratio))


def _error_bars(
    found: Posterior, form: _Form, kept: Bools, reached: tuple[bool, bool]
) -> tuple[Drawn, CellNoise]:
    """With the lines put back that were left out for being empty."""
    operator, _, weights, rows, cols = form
    spread, (n, m) = found.spread, (rows.length, cols.length)
    if spread.left.size and operator.shape != (n, m):
        kind = spread.left.dtype
        left, right = rows(spread.left).astype(kind), cols(spread.right).astype(kind)
        spread = spread._replace(left=left, right=right)

    def filled(down: Floats, across: Floats) -> tuple[Floats, Floats]:
        return rows(down, np.sqrt(np.mean(down**2))), cols(across, np.sqrt(np.mean(across**2)))

    prior, noise = filled(*found.prior), CellNoise(*filled(*map(np.sqrt, found.noise)))
    linked = patterns.groups(operator)
    main = np.bincount(linked[operator.rows]).argmax()
    labels = np.split(linked.astype(np.float64), [operator.shape[0]])
    for label, side, ordered, informed in zip(
        labels, operator.sides, found.ordered, reached, strict=True
    ):
        # Its neighbours link it, or its features do.
        label[((side.counts == 0) & ordered) | (informed and not ordered)] = main
    groups = rows(labels[0], -1).astype(np.intp), cols(labels[1], -2).astype(np.intp)
    seen = (rows.used[operator.rows] * m + cols.used[operator.cols])[kept]
    own = np.where(operator.rows == operator.cols, found.diagonal, 1)[kept] * np.median(weights)
    own = np.sqrt(own / weights[kept])
    noise = noise._replace(keys=seen[own != 1], own=own[own != 1])
    if found.inside.size:
        shares = np.sqrt(found.inside).ravel()
        shares[noise.keys] *= noise.own
        noise = noise._replace(keys=np.arange(n * m), own=shares)
    return Drawn(spread, prior, groups, seen), noise


def _learned(found: Posterior) -> tuple[str, ...]:
    facts = []
    if names := [name for name, has in zip(("rows", "columns"), found.ordered, strict=True) if has]:
        facts.append(f"the {' and the '.join(names)} have an order")
    if found.inside.size:
        facts.append("values stop at a limit")
    for name, variances in zip(("row", "column"), found.noise, strict=True):
        low, high = np.quantile(variances, [0.1, 0.9])
        if high > 4 * low:
            facts.append(f"the noise differs by {name}")
    if found.diagonal > 4:
        facts.append("the diagonal has noise of its own")
    return tuple(facts)
