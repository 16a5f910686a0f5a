"""The engine for the entries of a real matrix: sample, and say what the answer is worth."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from barm._assessment import patterns
from barm._assessment.unfinished import unfinished
from barm._engines.evidence import Evidence
from barm._engines.gibbs import sampling
from barm._engines.gibbs.check import fillable
from barm._engines.gibbs.sampling import Posterior
from barm._inputs.task import Task
from barm._operators.base import Embedding
from barm._operators.pattern import Pattern
from barm._results.answer import Answer
from barm._results.drawn import Drawn
from barm._results.noise import CellNoise
from barm._solvers.certificate import undetermined_lines
from barm._solvers.monitor import Monitor
from barm._solvers.problem import Problem
from barm._statistics.ties import fill_limits
from barm._support import hermitian
from barm._support.numbers import energy, is_complex
from barm._support.status import Status
from barm._support.types import Bools, Cells, Factors, Floats, is_dense

# The answer is a guess if its expected error is over this share of the data's deviation.
_POOR = 0.72
# If no direction stood out, there is no structure unless the mean takes the error under this share.
_USELESS = 0.95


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
        if not is_dense(given.shape, operator.size):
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


def run(task: Task, evidence: Evidence, monitor: Monitor) -> Answer:
    assert evidence.start
    form, first, wish = _Form.of(task), evidence.start, task.request.wish
    start, structure = task.reduction.lift(first.estimate), task.asked.structure

    def whole(mean: Factors) -> Factors:
        mean = Factors(form.rows(mean.U), mean.s, form.columns(mean.V))
        if structure:
            mean = hermitian.nearest(mean.U * mean.s, mean.V, structure, 2 * mean.rank)
        return mean.select(mean.s > 1e-13 * mean.s.max(initial=0))

    monitor.keep(task.raised(start))
    with task.problem.operator.threads(), monitor.lifted(lambda mean: task.raised(whole(mean))):
        found = sampling.sample(form.operator, form.values, task.weights, start, wish, monitor)
        kept = ~found.wild
        mean = _floored(task, whole(found.mean))
        answer = _answer(task, form, found._replace(mean=mean), kept, first.starved)
    useless = answer.error**2 > _USELESS**2 * energy(form.values) / len(kept)
    if useless and not start.rank and Status.DISCONNECTED not in answer.doubts:
        return unfinished(task, None, found.halted or Status.NO_STRUCTURE)
    return answer


def _floored(task: Task, mean: Factors) -> Factors:
    """Entries that are never negative get fills that are never negative, if they can be listed."""
    if task.asked.structure or is_complex(values := task.values):
        return mean
    if values.min() + task.level < 0 or not is_dense(task.shape, len(values)):
        return mean
    floor, matrix = fill_limits(values, task.level)[0], mean.dense()
    return Factors.of_matrix(np.maximum(matrix, floor)) if matrix.min() < -task.level else mean


def _answer(task: Task, form: _Form, found: Posterior, kept: Bools, starved: bool) -> Answer:
    """If the data are `starved`, chance may have given an exact fit, and no gap is vouched for."""
    drawn, noise = _error_bars(found, form, kept)
    drawn, shape = replace(drawn, hermitian=bool(task.asked.structure)), task.shape
    if starved:
        drawn = replace(drawn, groups=(drawn.groups[0] * 0 - 1, drawn.groups[1] * 0 - 2))
    doubts = {Status.APPROXIMATE, found.halted or Status.APPROXIMATE}
    cells, seen = patterns.gaps_sample(task.reduction), Cells(*np.divmod(drawn.seen, shape[1]))
    if drawn.spread.std.size and form.operator.shape == shape and any(found.ordered):
        known = form.operator.adjoint(np.ones(len(kept))) != 0
        if (gaps := fillable(known, found.ordered)).any():
            cells = Cells(*np.divmod(np.flatnonzero(gaps), shape[1]))
    error = float(np.sqrt(np.mean(drawn.std(cells) ** 2 + noise.std(cells) ** 2)))
    error, drawn = error * found.widening.error, _widened(drawn, noise, found.widening.intervals)
    variance = float(np.mean(noise.std(seen) ** 2 * form.weights[kept]))
    spread = float(np.std(form.values[kept]))
    doubts |= {Status.DISCONNECTED} if patterns.is_disconnected(form.operator) else set()
    doubts |= {Status.UNDERDETERMINED} if drawn.determined(cells).mean() <= 0.5 else set()
    drawn = drawn.doubted() if found.halted else drawn
    rows, cols = map(np.flatnonzero, undetermined_lines(lambda at: ~drawn.determined(at), shape))
    guess = f"Expect errors of about {error / (spread or 1):.0%} of the data's deviation"
    return Answer(
        mean=task.raised(found.mean),
        errors=drawn,
        cell_noise=noise,
        noise=float(variance),
        residual=form.misfit(found.mean, kept) * task.residual_unit,
        error=error,
        doubts=frozenset(doubts),
        undetermined=(rows, cols),
        outliers=task.given(np.flatnonzero(~kept)),
        learned=_learned(found),
        cautions=(f"{guess}: the answer is a guess.",) * (error > _POOR * spread),
    )


def _widened(drawn: Drawn, noise: CellNoise, factor: float) -> Drawn:
    """In the gaps, so that the deviation of a new measurement grows by this factor."""
    if factor == 1:
        return drawn
    std, (n, m) = drawn.spread.std, drawn.shape
    extra = noise.std(Cells(np.arange(n), np.arange(m), crossed=True)) ** 2
    wider = np.sqrt(
        np.maximum(factor**2 * (std**2 + extra) - extra, (min(factor, 1) ** 2 * std) ** 2)
    )
    wider.flat[drawn.seen] = std.flat[drawn.seen]
    return replace(drawn, spread=drawn.spread._replace(std=wider))


def _error_bars(found: Posterior, form: _Form, kept: Bools) -> tuple[Drawn, CellNoise]:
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
    for label, side, ordered in zip(labels, operator.sides, found.ordered, strict=True):
        label[(side.counts == 0) & ordered] = main  # Its neighbours link it.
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
        facts += [f"the noise differs by {name}"] * bool(high > 4 * low)
    facts += ["the diagonal has noise of its own"] * (found.diagonal > 4)
    return tuple(facts)
