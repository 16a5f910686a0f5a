"""Decide how far an answer can be trusted, and say so."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from barm._matrices import assessment, lifting, symmetry
from barm._matrices.uncertainty import Uncertainty
from barm._operators.base import Reduction
from barm._operators.pattern import Pattern
from barm._solvers.certificate import Certificate, sampled_lines
from barm._solvers.problem import Problem, Solution
from barm._support.status import Status
from barm._support.types import Cells, Ints, freedom

Lines = tuple[Ints, Ints]

_NAMED = 8
_WILD = 10
_CONTRADICTED = 0.3
# A fit that may be a local minimum is not believed if it multiplies its residual by this much.
_FRAGILE = 30
# A pattern counts as connected if its largest group holds this share of the entries. The cells
# between the stray groups and the rest are still guesses.
_MAIN_GROUP = 0.99
# The answer as a whole is a guess if these shares of its gaps, and of its cells, are.
_MOST_GAPS, _MANY_CELLS = 0.5, 0.2


class Diagnosis(NamedTuple):
    status: Status
    advice: str
    warn: bool
    uncertainty: Uncertainty
    undetermined: Lines
    thin: Lines
    error: float
    reduced: Certificate


def diagnose(
    problem: Problem,
    reduction: Reduction,
    solution: Solution,
    halted: Status | None,
    asked: int | None,
) -> Diagnosis:
    """`halted` is the reason for which the run was cut short, and `asked` a given rank."""
    rank, plain, (n, m) = asked or solution.estimate.rank, problem.whitened, problem.shape
    empty = not solution.estimate.rank and problem.norm > 0
    if symmetry.has_twin(problem, solution):
        solution = replace(solution, starved=True)
    trusted = solution.settled and not solution.starved and not empty
    reduced = assessment.assess(problem, solution, trusted=trusted)
    sampled = lifting.embedded(reduced, reduction)
    if (
        trusted
        and solution.suspect
        and _amplification(problem, reduction, solution, sampled) > _FRAGILE
    ):
        return diagnose(problem, reduction, replace(solution, starved=True), halted, asked)
    uncertainty = lifting.rotated(sampled, reduction)

    pattern = plain.operator if isinstance(plain.operator, Pattern) else None
    unseen = 1 - plain.size / (n * m) if pattern else 1.0
    guessed = _guessed_share(reduced)
    split = bool(pattern and guessed and _is_disconnected(pattern))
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
    if pattern and pattern.structure and problem.conflict > _CONTRADICTED:
        warnings.append("Entries differ much from their mirror images: is the matrix Hermitian?")
    error = _expected_error(problem, reduction, solution, sampled)
    relative = error / (assessment.typical(problem) or 1)
    if rank and not solution.distinct and relative > 0.5:
        warnings.append(
            f"Expect errors of about {relative:.0%} of a typical value: the answer is a guess."
        )
    if np.sqrt(problem.operator.gain) * np.linalg.norm(solution.estimate.s) > _WILD * problem.norm:
        warnings.append("The unmeasured part is far larger than the measured part; check it.")
    rows, cols = map(np.flatnonzero, uncertainty.certificate.undetermined)
    if trusted and (lines := _name(rows, cols)):
        # In an approximate fit, a line that has some entries is only a little worse than the rest.
        serious = solution.distinct or sampled is not reduced
        (warnings if serious else notes).append(
            f"Undetermined, so gaps in them are guesses: {lines}."
        )
    thin = _thin(reduction, solution, reduced)
    if lines := _name(*thin):
        notes.append(f"Thin, so shrunk and less accurate than a measurement: {lines}.")
    if rank == 1 and not plain.spare(1) and not plain.is_complete:
        notes.append("No measurement is left over to confirm that the rank is 1.")
    advice = " ".join([status.message, *warnings, *notes])
    warn = bool(warnings) or not status.converged
    return Diagnosis(
        status, advice, warn, uncertainty, (rows, cols), thin, error, reduced.certificate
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


def _is_disconnected(pattern: Pattern) -> bool:
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(pattern.graph(), directed=False)[1]
    return bool(np.bincount(labels[pattern.rows]).max() < _MAIN_GROUP * pattern.size)


def _expected_error(
    problem: Problem, reduction: Reduction, solution: Solution, sampled: Uncertainty
) -> float:
    if not isinstance(problem.operator, Pattern):
        return solution.error or 0.0
    if not (solution.noise or sampled.certificate.moves):
        return 0.0
    cells = assessment.gaps_sample(reduction)
    rows, cols = (side._replace(rotate=None) for side in (reduction.rows, reduction.columns))
    U, s, V = solution.estimate
    variances = sampled.std(cells, cells.of(rows(U * s), cols(V))) ** 2
    noise = np.full(len(variances), solution.noise)
    if units := solution.units:
        level = solution.noise_in(problem) / np.mean(problem.in_units(units).unit ** 2)
        noise = level * cells.of(rows(units.rows, 1.0), cols(units.cols, 1.0)) ** 2
    if problem.operator.scale is not None:  # A gap is taken to be as noisy as a typical entry.
        noise /= np.median(problem.operator.scale**2)
    # The prior on a guess is taken from the measurements, so it has the noise in it already.
    return float(np.sqrt(np.mean(variances + noise * sampled.determined(cells))))


def _amplification(
    problem: Problem, reduction: Reduction, solution: Solution, sampled: Uncertainty
) -> float:
    """The root-mean-square deviation of the determined gaps, over that of the noise."""
    if isinstance(problem.operator, Pattern):
        cells, gain = assessment.gaps_sample(reduction), 1.0
    else:
        cells, gain = Cells(*sampled_lines(problem.shape), crossed=True), problem.operator.gain
    variances = gain * sampled.variance(cells)[sampled.determined(cells)]
    return float(
        np.sqrt(variances.sum() / max(len(variances), 1) / (solution.noise_in(problem) or 1.0))
    )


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


def _name(rows: Ints, cols: Ints) -> str:
    """For example "2 rows (3, 7) and 1 column (0), counting from 0"."""
    parts = []
    for noun, lines in (("row", rows), ("column", cols)):
        if len(lines):
            listed = ", ".join(map(str, lines[:_NAMED])) + (", ..." if len(lines) > _NAMED else "")
            parts.append(f"{len(lines):,} {noun}{'s' * (len(lines) > 1)} ({listed})")
    return " and ".join(parts) + ", counting from 0" if parts else ""
