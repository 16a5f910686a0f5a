"""Hand a problem with no plain rank to the sampler, and say what its answer is worth."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from barm._matrices import diagnosis
from barm._matrices.diagnosis import Answer
from barm._matrices.drawn import Drawn
from barm._matrices.noise import CellNoise
from barm._operators.base import Embedding, Operator, Reduction
from barm._operators.pattern import Pattern
from barm._solvers.certificate import sampled_lines, undetermined_lines
from barm._solvers.monitor import Halt, Monitor
from barm._solvers.posterior import sampling
from barm._solvers.posterior.measured import first_table
from barm._solvers.posterior.sampling import Posterior
from barm._solvers.posterior.table import is_dense
from barm._solvers.problem import Problem, Solution, Wish
from barm._support import hermitian
from barm._support.numbers import energy
from barm._support.status import Status
from barm._support.types import Bools, Cells, Factors, Floats

# In these stages, the monitor's estimates are of the matrix as it was given.
STAGES = ("warm", "burn", "sample")
# The answer is a guess if its expected error is over this share of the data's deviation.
_POOR = 0.72
# If no direction stood out, there is no structure unless the mean takes the error under this share.
_USELESS = 0.95


class _Form(NamedTuple):
    """The problem as the sampler sees it, and the way from there to the given matrix."""

    operator: Operator
    values: Floats
    weights: Floats
    rows: Embedding
    columns: Embedding

    @classmethod
    def of(cls, given: Operator, reduction: Reduction, weights: Floats | None) -> "_Form":
        operator, values, rows, columns, order = reduction
        weights = np.ones(len(values)) if weights is None else weights
        if rows.rotate:  # Neighbours are those of the matrix, not of its transform.
            operator = given.subset(np.arange(len(values))[order])
        elif not (isinstance(operator, Pattern) and is_dense(given.shape, operator.size)):
            return cls(operator, values, weights, rows, columns)
        elif operator.shape != given.shape:  # An empty line has neighbours, and keeps others apart.
            whole = Pattern(rows.used[operator.rows], columns.used[operator.cols], given.shape)
            whole.kind = operator.kind
            operator = whole.with_structure(operator.structure)
        rows, columns = (Embedding(length, np.arange(length)) for length in given.shape)
        return cls(operator, values, weights, rows, columns)

    def problem(self, kept: Bools) -> Problem:
        return Problem(self.operator, self.values).weighted(self.weights * kept)

    def misfit(self, mean: Factors, kept: Bools) -> float:
        problem = self.problem(kept)
        part = Factors(mean.U[self.rows.used], mean.s, mean.V[self.columns.used])
        return problem.relative(problem.residual(part))


def is_picture(given: Operator, reduction: Reduction, monitor: Monitor) -> bool:
    """Whether measurements that are not entries show a matrix whose neighbouring cells agree."""
    entries = isinstance(reduction.operator, Pattern) and not reduction.rows.rotate
    if entries or reduction.operator.structure or not is_dense(given.shape, given.size):
        return False
    operator, values, *_ = _Form.of(given, reduction, None)
    return any(first_table(operator, values, None, monitor.aside()).ordered)


def answer(
    given: Operator,
    reduction: Reduction,
    weights: Floats | None,
    first: Solution,
    wish: Wish,
    monitor: Monitor,
) -> Answer:
    """`weights` and the `first` fit are those of the reduced problem."""
    form, start = _Form.of(given, reduction, weights), reduction.lift(first.estimate)
    structure, kept = reduction.operator.structure, np.ones(len(form.values), dtype=bool)
    pattern = form.operator if isinstance(form.operator, Pattern) else None
    # The sampler judges only entries. A picture's coefficients differ too much to be judged at all.
    if not (pattern or reduction.rows.rotate or first.weights is None):
        kept = first.weights > 0

    def finished(mean: Factors) -> Factors:
        mean = Factors(form.rows(mean.U), mean.s, form.columns(mean.V))
        if structure:
            mean = hermitian.nearest(mean.U * mean.s, mean.V, structure, 2 * mean.rank)
        return mean.select(mean.s > 1e-13 * mean.s.max(initial=0))

    def unvouched(mean: Factors, status: Status) -> Answer:
        residual, measured = form.misfit(mean, kept), form.problem(kept)
        noise = wish.noise or (residual * measured.norm) ** 2 / measured.size
        return diagnosis.cut_short(mean, status, noise, residual)

    monitor.lift = lambda estimate: estimate
    monitor.keep(start)
    monitor.lift = finished
    try:
        if pattern:
            known = form.weights if np.ptp(form.weights) else None
            found = sampling.sample(pattern, form.values, known, start, wish, monitor)
        else:
            measured = form.problem(kept)
            found = sampling.sample(measured.operator, measured.values, None, start, wish, monitor)
    except Halt as halt:
        return unvouched(monitor.latest or start, halt.status)

    mean, kept = finished(found.mean), ~found.wild if pattern else kept
    drawn, noise = _error_bars(found, form, kept)
    drawn = replace(drawn, hermitian=bool(structure))
    if first.starved:  # An exact fit exists, which chance may have given: no gap is vouched for.
        drawn = replace(drawn, groups=(drawn.groups[0] * 0 - 1, drawn.groups[1] * 0 - 2))
    if pattern:
        cells = diagnosis.gaps_sample(reduction)
        error = float(np.sqrt(np.mean(drawn.std(cells) ** 2 + noise.std(cells) ** 2)))
        seen = Cells(*np.divmod(drawn.seen, given.shape[1]))
        variance = float(np.mean(noise.std(seen) ** 2 * form.weights[kept]))
        spread = float(np.std(form.values[kept]))
    else:
        cells, variance = Cells(*sampled_lines(given.shape), crossed=True), found.noise[0][0]
        gain = measured.operator.gain * np.prod(given.shape) / measured.size
        error = float(np.sqrt(variance + gain * np.mean(drawn.std(cells) ** 2)))
        spread = float(np.sqrt(variance + gain * np.mean(cells.of(*drawn.prior) ** 2)))

    status = Status.APPROXIMATE if drawn.determined(cells).mean() > 0.5 else Status.UNDERDETERMINED
    if pattern and diagnosis.is_disconnected(pattern):
        status = Status.DISCONNECTED
    elif pattern and not start.rank and error**2 > _USELESS**2 * energy(form.values) / len(kept):
        return unvouched(Factors.zero(given.shape), Status.NO_STRUCTURE)
    guess = f"Expect errors of about {error / (spread or 1):.0%} of the data's deviation"
    lines = undetermined_lines(lambda cells: ~drawn.determined(cells), given.shape)
    rows, cols, none = *map(np.flatnonzero, lines), np.zeros(0, dtype=np.intp)
    notes = _learned(found)
    if status.converged and (names := diagnosis.named(rows, cols)):
        notes.append(f"Undetermined, so some gaps in them are guesses: {names}.")
    return Answer(
        estimate=mean,
        status=status,
        warnings=[f"{guess}: the answer is a guess."] if error > _POOR * spread else [],
        notes=notes,
        noise=float(variance),
        residual=form.misfit(mean, kept),
        error=error,
        undetermined=(rows, cols),
        thin=(none, none),
        aside=np.flatnonzero(~kept),
        uncertainty=drawn,
        cell_noise=noise,
    )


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
    if not isinstance(operator, Pattern):
        groups = np.zeros(n, dtype=np.intp), np.zeros(m, dtype=np.intp)
        return Drawn(spread, prior, groups, np.zeros(0, dtype=np.intp)), noise
    linked = diagnosis.groups(operator)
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


def _learned(found: Posterior) -> list[str]:
    facts = []
    if names := [name for name, has in zip(("rows", "columns"), found.ordered, strict=True) if has]:
        facts.append(f"the {' and the '.join(names)} have an order, so neighbours were used")
    if found.inside.size:
        facts.append("values stop at a limit")
    for name, variances in zip(("row", "column"), found.noise, strict=True):
        low, high = np.quantile(variances, [0.1, 0.9])
        facts += [f"the noise differs by {name}"] * bool(high > 4 * low)
    facts += ["the diagonal has noise of its own"] * (found.diagonal > 4)
    return [f"Learned from the data: {'; '.join(facts)}."] if facts else []
