"""Decide how far an answer can be trusted, and say so."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from barm._matrices import assessment, lifting, naming, symmetry
from barm._matrices.drawn import Drawn
from barm._matrices.noise import CellNoise, places
from barm._matrices.uncertainty import Side, Uncertainty
from barm._operators.base import Embedding, Reduction
from barm._operators.pattern import Pattern
from barm._solvers.certificate import Certificate, sampled_lines
from barm._solvers.monitor import Monitor
from barm._solvers.problem import Problem, Solution
from barm._support.status import Status
from barm._support.types import Cells, Factors, Ints, freedom

Lines = tuple[Ints, Ints]

_NAMED = 8
_WILD = 10
# A fit that may be a local minimum is not believed if it multiplies its residual by this much.
_FRAGILE = 30
# A pattern counts as connected if its largest group holds this share of the entries. The cells
# between the stray groups and the rest are still guesses.
_MAIN_GROUP = 0.99
# The answer as a whole is a guess if these shares of its gaps, and of its cells, are.
_MOST_GAPS, _MANY_CELLS = 0.5, 0.2
# The cells on which a mean over the gaps is taken.
_GAPS = 2**14


class Answer(NamedTuple):
    """What a `Recovery` holds, for the matrix as it was given but in the solvers' units."""

    estimate: Factors
    status: Status
    warnings: list[str]
    notes: list[str]
    noise: float
    residual: float
    error: float
    undetermined: Lines
    thin: Lines
    aside: Ints
    """The outliers, among the measurements of the reduced problem."""
    uncertainty: Uncertainty | Drawn
    cell_noise: CellNoise


def cut_short(estimate: Factors, status: Status, noise: float, residual: float) -> Answer:
    """Every cell is a guess, as far from the truth as a typical value is from zero."""
    (n, m), none = (len(estimate.U), len(estimate.V)), np.zeros(0, dtype=np.intp)
    size = np.sqrt(estimate.s @ estimate.s / (n * m) + noise)
    prior, sides = (np.full(n, size), np.ones(m)), (Side.exact(n), Side.exact(m))
    void = Uncertainty(Certificate.void((n, m)), prior, *sides, none, np.zeros(0), sharp=True)
    lines, even = ((np.arange(n), none), (none, none)), CellNoise.even((n, m), noise**0.5)
    return Answer(estimate, status, [], [], noise, residual, float(size), *lines, none, void, even)


def diagnose(
    whole: Problem,
    reduction: Reduction,
    solution: Solution,
    halted: Status | None,
    asked: int | None,
    monitor: Monitor,
) -> Answer:
    """For a fit of one rank. `halted` is why the run was cut short, and `asked` a given rank."""
    problem = whole.weighted(solution.weights)
    rank, plain, (n, m) = asked or solution.estimate.rank, problem.whitened, problem.shape
    empty = not solution.estimate.rank and problem.norm > 0
    if symmetry.has_twin(problem, solution):
        solution = replace(solution, starved=True)
    trusted = solution.settled and not solution.starved and not empty
    reduced = assessment.assess(problem, solution, monitor, trusted=trusted)
    sampled = lifting.embedded(reduced, reduction)
    if (
        trusted
        and solution.suspect
        and _amplification(problem, reduction, solution, sampled) > _FRAGILE
    ):
        return diagnose(whole, reduction, replace(solution, starved=True), halted, asked, monitor)
    uncertainty = lifting.rotated(sampled, reduction)

    pattern = plain.operator if isinstance(plain.operator, Pattern) else None
    unseen = 1 - plain.size / (n * m) if pattern else 1.0
    guessed = _guessed_share(reduced)
    split = bool(pattern and guessed and not pattern.is_rich(rank) and is_disconnected(pattern))
    spare = plain.spare(asked or assessment.certified_rank(solution))
    ambiguous = not plain.is_complete and (spare < 0 or (spare == 0 and guessed > 0))
    mostly_guessed = guessed > max(_MOST_GAPS * unseen, _MANY_CELLS)
    conditions = {
        Status.MAX_ITER: not solution.settled,
        Status.DISCONNECTED: split,
        Status.NO_STRUCTURE: empty,
        Status.UNDERDETERMINED: solution.starved or ambiguous or mostly_guessed,
        Status.APPROXIMATE: not solution.distinct,
        Status.CONVERGED: True,
    }
    status = halted or next(status for status, holds in conditions.items() if holds)

    warnings: list[str] = []
    notes: list[str] = []
    if split and status is not Status.DISCONNECTED:
        warnings.append(Status.DISCONNECTED.message)
    if ambiguous:
        needed, given = _counts(plain, rank)
        warnings.append(
            f"Rank {rank} has {needed:,} degrees of freedom, against {given:,} measurements."
        )
    noise = _cell_noise(
        problem, reduction, solution, known=whole.operator is not reduction.operator
    )
    error = _expected_error(problem, reduction, solution, sampled, noise)
    relative = error / (assessment.typical(problem) or 1)
    if rank and not solution.distinct and relative > 0.5:
        warnings.append(
            f"Expect errors of about {relative:.0%} of a typical value: the answer is a guess."
        )
    seen = whole if solution.rounded else problem
    if np.sqrt(seen.operator.gain) * np.linalg.norm(solution.estimate.s) > _WILD * seen.norm:
        warnings.append("The unmeasured part is far larger than the measured part; check it.")
    rows, cols = map(np.flatnonzero, uncertainty.certificate.undetermined)
    if trusted and (lines := named(rows, cols)):
        # In an approximate fit, a line that has some entries is only a little worse than the rest.
        serious = solution.distinct or sampled is not reduced
        (warnings if serious else notes).append(
            f"Undetermined, so gaps in them are guesses: {lines}."
        )
    thin = _thin(reduction, solution, reduced)
    if solution.rounded:
        notes.append("The matrix is exact to the digits that its numbers were written with.")
    elif lines := named(*thin):
        notes.append(f"Thin, so shrunk and less accurate than a measurement: {lines}.")
    if naming.has_own_diagonal(whole, solution):
        notes.append("Learned from the data: the diagonal has noise of its own.")
    if rank == 1 and not plain.spare(1) and not plain.is_complete:
        notes.append("No measurement is left over to confirm that the rank is 1.")
    return Answer(
        estimate=reduction.lift(solution.estimate),
        status=status,
        warnings=warnings,
        notes=notes,
        noise=solution.noise,
        residual=problem.relative(problem.residual(solution.estimate)),
        error=error,
        undetermined=(rows, cols),
        thin=thin,
        aside=rows[:0]
        if solution.starved
        else naming.outliers(whole, solution, reduced.certificate),
        uncertainty=uncertainty,
        cell_noise=noise,
    )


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


def groups(pattern: Pattern) -> Ints:
    """A label for each row, then each column, that is the same where entries link them."""
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(pattern.graph(), directed=False)[1])


def is_disconnected(pattern: Pattern) -> bool:
    return bool(np.bincount(groups(pattern)[pattern.rows]).max() < _MAIN_GROUP * pattern.size)


def gaps_sample(reduction: Reduction) -> Cells:
    """Up to some thousands of the gaps in lines that have entries; or of all cells, if none."""
    random, pattern = np.random.default_rng(0), reduction.operator
    assert isinstance(pattern, Pattern)
    (n, m), seen = pattern.shape, pattern.rows * pattern.shape[1] + pattern.cols
    if n * m <= 4 * max(len(seen), _GAPS):
        keys = np.delete(np.arange(n * m), seen if len(seen) < n * m else [])
    else:
        keys = np.sort(random.integers(n * m, size=2 * _GAPS))
        keys = keys[~places(seen, keys)[1]]
    keys = keys if len(keys) else seen
    rows, cols = np.divmod(random.choice(keys, min(len(keys), _GAPS), replace=False), m)
    return Cells(reduction.rows.used[rows], reduction.columns.used[cols])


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
    if not (
        isinstance(pattern, Pattern) and plain and solution.noise and solution.distinct and rank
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


def named(rows: Ints, cols: Ints) -> str:
    """For example "2 rows (3, 7) and 1 column (0), counting from 0"."""
    parts = []
    for noun, lines in (("row", rows), ("column", cols)):
        if len(lines):
            listed = ", ".join(map(str, lines[:_NAMED])) + (", ..." if len(lines) > _NAMED else "")
            parts.append(f"{len(lines):,} {noun}{'s' * (len(lines) > 1)} ({listed})")
    return " and ".join(parts) + ", counting from 0" if parts else ""
