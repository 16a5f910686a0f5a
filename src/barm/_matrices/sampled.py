"""Hand a problem with no plain rank to the sampler, and say what its answer is worth."""

from dataclasses import replace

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


def answer(
    given: Operator,
    reduction: Reduction,
    weights: Floats | None,
    first: Solution,
    wish: Wish,
    monitor: Monitor,
) -> Answer:
    """`weights` and the `first` fit are those of the reduced problem."""
    start, operator, values = reduction.lift(first.estimate), reduction.operator, reduction.values
    embeddings = reduction.rows, reduction.columns
    whole = tuple(Embedding(side.length, np.arange(side.length)) for side in embeddings)
    shape, kept = given.shape, np.ones(len(values), dtype=bool)
    if reduction.rows.rotate:  # Neighbours are those of the matrix, not of its transform.
        operator, embeddings = given.subset(np.arange(len(values))[reduction.order]), whole
    elif isinstance(operator, Pattern) and is_dense(shape, operator.size):
        operator, embeddings = _with_empty_lines(operator, reduction), whole
    if not isinstance(operator, Pattern) and first.weights is not None:
        kept = first.weights > 0  # The sampler judges entries, but not general measurements.
    weights = np.ones(len(values)) if weights is None else weights
    weighted = np.ptp(weights) > 0
    measured = Problem(operator, values).weighted(weights * kept)

    def finished(mean: Factors) -> Factors:
        mean = Factors(embeddings[0](mean.U), mean.s, embeddings[1](mean.V))
        if structure := reduction.operator.structure:
            mean = hermitian.nearest(mean.U * mean.s, mean.V, structure, 2 * mean.rank)
        return mean.select(mean.s > 1e-13 * mean.s.max(initial=0))

    def misfit(mean: Factors, problem: Problem) -> float:
        U, s, V = mean
        part = Factors(U[embeddings[0].used], s, V[embeddings[1].used])
        return problem.relative(problem.residual(part))

    monitor.lift = lambda estimate: estimate
    monitor.keep(start)
    monitor.lift = finished
    try:
        if isinstance(operator, Pattern):
            found = sampling.sample(
                operator, values, weights if weighted else None, start, wish, monitor
            )
        else:
            found = sampling.sample(measured.operator, measured.values, None, start, wish, monitor)
    except Halt as halt:
        mean = monitor.latest or start
        residual = misfit(mean, measured)
        noise = wish.noise or (residual * measured.norm) ** 2 / measured.size
        return diagnosis.cut_short(mean, halt.status, noise, residual)

    mean, entries = finished(found.mean), isinstance(operator, Pattern)
    kept = ~found.wild if entries else kept
    drawn, noise = _error_bars(found, operator, values, weights, kept, embeddings, shape)
    drawn = replace(drawn, hermitian=bool(reduction.operator.structure))
    if isinstance(operator, Pattern):
        cells = diagnosis.gaps_sample(reduction)
        error = float(np.sqrt(np.mean(drawn.std(cells) ** 2 + noise.std(cells) ** 2)))
        variance = float(
            np.mean(noise.std(Cells(*np.divmod(drawn.seen, shape[1]))) ** 2 * weights[kept])
        )
        spread = float(np.std(values[kept]))
    else:
        variance = float(found.noise[0][0])
        cells = Cells(*sampled_lines(shape), crossed=True)
        doubt = float(np.mean(drawn.std(cells) ** 2))
        seen = measured.operator.gain * np.prod(shape) / measured.size
        error = float(np.sqrt(variance + doubt * seen))
        spread = float(np.sqrt(np.mean(cells.of(*drawn.prior) ** 2) * seen + variance))

    lines = undetermined_lines(lambda cells: ~drawn.determined(cells), shape)
    guessed = 1 - float(drawn.determined(cells).mean())
    empty = not first.estimate.rank and error > _USELESS * np.sqrt(energy(values) / len(values))
    conditions = {
        Status.DISCONNECTED: isinstance(reduction.operator, Pattern)
        and entries
        and diagnosis.is_disconnected(reduction.operator),
        Status.NO_STRUCTURE: entries and empty,
        Status.UNDERDETERMINED: guessed > 0.5,
        Status.APPROXIMATE: True,
    }
    status = next(status for status, holds in conditions.items() if holds)
    if status is Status.NO_STRUCTURE:
        mean, variance = Factors.zero(shape), wish.noise or energy(measured.values) / measured.size
    warnings, notes = [], _learned(found)
    if error > _POOR * spread and status is not Status.NO_STRUCTURE:
        warnings.append(
            f"Expect errors of about {error / spread:.0%} of the data's deviation: the answer is a guess."
        )
    rows, cols = map(np.flatnonzero, lines)
    if status.converged and (names := diagnosis.named(rows, cols)):
        notes.append(f"Undetermined, so some gaps in them are guesses: {names}.")
    none = np.zeros(0, dtype=np.intp)
    return Answer(
        estimate=mean,
        status=status,
        warnings=warnings,
        notes=notes,
        noise=variance,
        residual=misfit(mean, Problem(operator, values).weighted(weights * kept)),
        error=error,
        undetermined=(rows, cols),
        thin=(none, none),
        aside=np.flatnonzero(~kept),
        uncertainty=drawn,
        cell_noise=noise,
    )


def _with_empty_lines(pattern: Pattern, reduction: Reduction) -> Pattern:
    """An empty line has neighbours too, and keeps others apart."""
    shape = reduction.rows.length, reduction.columns.length
    if shape == pattern.shape:
        return pattern
    whole = Pattern(reduction.rows.used[pattern.rows], reduction.columns.used[pattern.cols], shape)
    whole.kind = pattern.kind
    return whole.with_structure(pattern.structure)


def _error_bars(
    found: Posterior,
    operator: Operator,
    values: Floats,
    weights: Floats,
    kept: Bools,
    embeddings: tuple[Embedding, ...],
    shape: tuple[int, int],
) -> tuple[Drawn, CellNoise]:
    """With the lines put back that were left out for being empty."""
    rows, cols = embeddings
    spread, (n, m) = found.spread, shape
    if spread.left.size and operator.shape != shape:
        left, right = rows(spread.left), cols(spread.right)
        spread = spread._replace(
            left=left.astype(spread.left.dtype), right=right.astype(spread.left.dtype)
        )
    prior, deviations = (
        [side(size, np.sqrt(np.mean(size**2))) for side, size in zip(embeddings, pair, strict=True)]
        for pair in (found.prior, [np.sqrt(variances) for variances in found.noise])
    )
    noise = CellNoise(deviations[0], deviations[1])
    if not isinstance(operator, Pattern):
        groups = np.zeros(n, dtype=np.intp), np.zeros(m, dtype=np.intp)
        return Drawn(spread, (prior[0], prior[1]), groups, np.zeros(0, dtype=np.intp)), noise
    labels = np.split(diagnosis.groups(operator), [operator.shape[0]])
    groups = rows(labels[0], -1).astype(np.intp), cols(labels[1], -2).astype(np.intp)
    seen = (rows.used[operator.rows] * m + cols.used[operator.cols])[kept]
    own = np.where(operator.rows == operator.cols, found.diagonal, 1)[kept] * np.median(weights)
    own = np.sqrt(own / weights[kept])
    noise = noise._replace(keys=seen[own != 1], own=own[own != 1])
    if found.inside.size:
        shares = np.sqrt(found.inside).ravel()
        shares[noise.keys] *= noise.own
        noise = noise._replace(keys=np.arange(n * m), own=shares)
    return Drawn(spread, (prior[0], prior[1]), groups, seen), noise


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
