"""Turn a fit of one rank into an answer: its error bars, and every reason to doubt it."""

from dataclasses import replace

import numpy as np

from barm._assessment import errors, lifting, naming
from barm._assessment.patterns import gaps_sample, is_disconnected
from barm._inputs.task import Task
from barm._linalg.base import Embedding, Reduction
from barm._linalg.pattern import Pattern
from barm._models.lowrank.certificate import sampled_lines
from barm._models.lowrank.problem import Problem
from barm._models.lowrank.solution import Solution, Verdict
from barm._results import symmetry
from barm._results.answer import Answer, Lines
from barm._results.noise import CellNoise
from barm._results.uncertainty import Uncertainty
from barm._support.monitor import Monitor
from barm._support.status import Status
from barm._support.types import Cells, Factors, freedom

_OUTLYING = 10
# A fit that may be a local minimum is not believed if it multiplies its residual by this much.
_FRAGILE = 30
# The answer as a whole is a guess if these shares of its gaps, and of its cells, are.
_MOST_GAPS, _MANY_CELLS = 0.5, 0.2


def diagnose(task: Task, solution: Solution, monitor: Monitor) -> Answer:
    """If time runs out here, the `solution` is the monitor's latest estimate."""
    whole = task.problem
    estimate = whole.admitted(solution.estimate.leading(task.request.rank or whole.size))
    solution = replace(solution, estimate=estimate)
    monitor.keep(mean := _with_level(task, solution))
    with whole.operator.threads():
        problem = whole.weighted(solution.weights)
        if symmetry.has_mirror_solution(problem, solution):
            solution = replace(solution, verdict=Verdict.STARVED)
        return _answer(task, problem, solution, mean, monitor.aside())


def _with_level(task: Task, solution: Solution) -> Factors:
    """The level adds a direction, unless the others already hold it to within the noise."""
    mean, problem = task.lift(solution.estimate), task.problem
    if not (task.level and solution.estimate.rank):
        return mean
    edge = np.sqrt(solution.noise / problem.operator.gain) * np.sqrt(problem.shape).sum()
    floor = max(edge, 1e-8 * solution.estimate.s[0], 1e-14 * mean.s[0])
    return mean.leading(solution.estimate.rank) if mean.s[-1] < floor else mean


def _answer(
    task: Task, problem: Problem, solution: Solution, mean: Factors, monitor: Monitor
) -> Answer:
    """`problem` is the task's, under the solution's weights."""
    reduction, whole, verdict = task.reduction, task.problem, solution.verdict
    empty = not solution.estimate.rank and problem.norm > 0
    trusted = verdict not in (Verdict.UNFINISHED, Verdict.STARVED) and not empty
    reduced = errors.assess(problem, solution, monitor, trusted=trusted)
    sampled = lifting.embedded(reduced, reduction)
    doubtful = trusted and verdict is Verdict.DOUBTFUL
    if doubtful and _amplification(problem, reduction, solution, sampled) > _FRAGILE:
        return _answer(task, problem, replace(solution, verdict=Verdict.STARVED), mean, monitor)
    uncertainty = lifting.rotated(sampled, reduction)
    noise = _cell_noise(problem, reduction, solution, known=task.weights is not None)
    error = _expected_error(problem, reduction, solution, sampled, noise)
    statuses, cautions = _statuses(problem, solution, task.request.rank, reduced)
    cautions += _cautions(whole if verdict is Verdict.ROUNDED else problem, solution, error)
    rows, cols = map(np.flatnonzero, uncertainty.certificate.undetermined)
    aside = rows[:0] if solution.starved else naming.outliers(whole, solution, reduced.certificate)
    own_diagonal = naming.has_own_diagonal(whole, solution)
    return Answer(
        mean=mean,
        errors=uncertainty,
        cell_noise=noise,
        noise=solution.noise,
        residual=problem.relative(problem.residual(solution.estimate)) * task.residual_unit,
        error=error,
        statuses=statuses,
        undetermined=(rows, cols),
        thin=_thin(reduction, solution, reduced),
        outliers=task.given(aside),
        learned=("the diagonal has noise of its own",) * own_diagonal,
        cautions=tuple(cautions),
        notes=tuple(_notes(problem.whitened, solution, task.request.rank)),
    )


def _statuses(
    problem: Problem, solution: Solution, asked: int | None, reduced: Uncertainty
) -> tuple[frozenset[Status], list[str]]:
    """Also says so if the measurements are too few by count alone. `asked` is a given rank."""
    rank, plain, (n, m) = asked or solution.estimate.rank, problem.whitened, problem.shape
    pattern = plain.operator if isinstance(plain.operator, Pattern) else None
    unseen, guessed = 1 - plain.size / (n * m) if pattern else 1.0, _guessed_share(reduced)
    split = bool(pattern and guessed and not pattern.is_rich(rank) and is_disconnected(pattern))
    spare = plain.spare(asked or errors.certified_rank(solution))
    ambiguous = not plain.is_complete and (spare < 0 or (spare == 0 and guessed > 0))
    mostly_guessed = guessed > max(_MOST_GAPS * unseen, _MANY_CELLS)
    conditions = {
        Status.MAX_ITER: solution.verdict is Verdict.UNFINISHED,
        Status.DISCONNECTED: split,
        Status.NO_STRUCTURE: not solution.estimate.rank and problem.norm > 0,
        Status.UNDERDETERMINED: solution.starved or ambiguous or mostly_guessed,
        Status.APPROXIMATE: not solution.distinct,
    }
    statuses = frozenset(status for status, holds in conditions.items() if holds)
    if not ambiguous:
        return statuses, []
    needed, given = _counts(plain, rank)
    return statuses, [
        f"Rank {rank} has {needed:,} degrees of freedom, against {given:,} measurements."
    ]


def _cautions(problem: Problem, solution: Solution, error: float) -> list[str]:
    found, relative = [], error / (errors.typical(problem) or 1)
    if solution.estimate.rank and not solution.distinct and relative > 0.5:
        found.append(
            f"Expect errors of about {relative:.0%} of a typical value: the answer is a guess."
        )
    if (
        np.sqrt(problem.operator.gain) * np.linalg.norm(solution.estimate.s)
        > _OUTLYING * problem.norm
    ):
        found.append("The unmeasured part is far larger than the measured part; check it.")
    return found


def _notes(plain: Problem, solution: Solution, asked: int | None) -> list[str]:
    found = []
    if solution.verdict is Verdict.ROUNDED:
        found.append("The matrix is exact to the digits that its numbers were written with.")
    if (asked or solution.estimate.rank) == 1 and not plain.spare(1) and not plain.is_complete:
        found.append("No measurement is left over to confirm that the rank is 1.")
    return found


def _counts(plain: Problem, rank: int) -> tuple[int, int]:
    """The unknowns at this rank, and the independent measurements, in numbers of one kind."""
    pattern = plain.operator
    if not (pattern.structure and plain.kind is float):
        return freedom(plain.shape, rank), plain.size
    given = np.sum(pattern.rows <= pattern.cols) if isinstance(pattern, Pattern) else plain.size
    return freedom(plain.shape, rank, symmetric=True), int(given)


def _guessed_share(uncertainty: Uncertainty) -> float:
    if not uncertainty.certificate.moves:
        return 0.0
    cells = Cells(*sampled_lines(uncertainty.certificate.shape), crossed=True)
    return 1 - float(uncertainty.determined(cells).mean())


def _cell_noise(
    problem: Problem, reduction: Reduction, solution: Solution, *, known: bool
) -> CellNoise:
    """A gap is as noisy as the entries of its lines. With `known` weights, each keeps its own."""
    shape, deviation = (reduction.rows.length, reduction.columns.length), solution.noise**0.5
    even = problem.evened if solution.noise else problem
    if not (even.units and isinstance(pattern := even.operator, Pattern)):
        return CellNoise.even(shape, deviation)
    typical = float(np.median(pattern.by_row.scale))
    if reduction.rows.rotate:
        return CellNoise.even(shape, deviation / typical * float(np.sqrt(np.mean(even.unit**2))))
    rows, cols = (
        Embedding(side.length, side.used)(units, np.sqrt(np.mean(units**2)))
        for side, units in zip((reduction.rows, reduction.columns), even.units.sides, strict=True)
    )
    noise = CellNoise(rows * deviation / typical, cols)
    keys = reduction.rows.used[pattern.rows] * shape[1] + reduction.columns.used[pattern.cols]
    return noise._replace(keys=keys, own=typical / pattern.by_row.scale) if known else noise


def _expected_error(
    problem: Problem,
    reduction: Reduction,
    solution: Solution,
    sampled: Uncertainty,
    noise: CellNoise,
) -> float:
    if not isinstance(problem.operator, Pattern):
        return solution.error or 0.0
    if not (solution.noise or sampled.certificate.moves):
        return 0.0
    cells = gaps_sample(reduction)
    rows, cols = (side._replace(rotate=None) for side in (reduction.rows, reduction.columns))
    U, s, V = solution.estimate
    variances = sampled.std(cells, cells.of(rows(U * s), cols(V))) ** 2
    # The prior on a guess is taken from the measurements, so it has the noise in it already.
    return float(np.sqrt(np.mean(variances + noise.std(cells) ** 2 * sampled.determined(cells))))


def _amplification(
    problem: Problem, reduction: Reduction, solution: Solution, sampled: Uncertainty
) -> float:
    """The root-mean-square deviation of the determined gaps, over that of the noise."""
    if isinstance(problem.operator, Pattern):
        cells, gain = gaps_sample(reduction), 1.0
    else:
        cells, gain = Cells(*sampled_lines(problem.shape), crossed=True), problem.operator.gain
    variances = gain * sampled.variance(cells)[sampled.determined(cells)]
    return float(np.sqrt(variances.sum() / max(len(variances), 1) / (solution.noise or 1.0)))


def _thin(reduction: Reduction, solution: Solution, reduced: Uncertainty) -> Lines:
    """Least squares from c entries errs by k / (c − k − 1) times the noise variance."""
    pattern, rank = reduction.operator, solution.estimate.rank
    plain = isinstance(pattern, Pattern) and not reduction.rows.rotate
    if (
        not (isinstance(pattern, Pattern) and plain and solution.distinct and rank)
        or not solution.noise
    ):
        return np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp)
    rows, cols = (
        embedding.used[(side.counts <= 2 * rank + 1) & (side.counts < length) & ~undetermined]
        for embedding, side, length, undetermined in zip(
            (reduction.rows, reduction.columns),
            pattern.sides,
            pattern.shape[::-1],
            reduced.certificate.undetermined,
            strict=True,
        )
    )
    return rows, cols
