"""Decide how far an answer can be trusted, and say so."""

from typing import NamedTuple

import numpy as np

from barm._operators.coverage import Coverage
from barm._solvers.problem import Problem, Solution
from barm._support.status import Status
from barm._support.types import Ints, freedom

_NAMED = 8
_WILD = 10


class Diagnosis(NamedTuple):
    status: Status
    advice: str
    warn: bool


def diagnose(
    problem: Problem,
    solution: Solution,
    coverage: Coverage,
    halted: Status | None,
    asked: int | None,
) -> Diagnosis:
    """`halted` is the reason for which the run was cut short, and `asked` a given rank."""
    rank, size = asked or solution.estimate.rank, problem.whitened.size
    spare = problem.whitened.spare(asked or np.floor(solution.effective_rank or rank))
    # With nothing to spare there can be several solutions, except at rank 1 or with no gaps.
    ambiguous = spare < 0 or (spare == 0 and rank > 1)
    ambiguous &= size < problem.shape[0] * problem.shape[1]
    conditions = {
        Status.MAX_ITER: not solution.settled,
        Status.DISCONNECTED: coverage.groups > 1,
        Status.NO_STRUCTURE: not solution.estimate.rank and problem.norm > 0,
        Status.UNDERDETERMINED: ambiguous or solution.starved,
        Status.APPROXIMATE: not solution.distinct,
        Status.CONVERGED: True,
    }
    status = halted or next(status for status, holds in conditions.items() if holds)

    warnings = []
    if coverage.groups > 1 and status is not Status.DISCONNECTED:
        warnings.append(Status.DISCONNECTED.message)
    if ambiguous:
        needed = freedom(problem.shape, rank)
        warnings.append(
            f"Rank {rank} has {needed:,} degrees of freedom, against {size:,} measurements."
        )
    error = (solution.error or 0) * np.sqrt(problem.size) / (problem.norm or 1)
    if rank and not solution.distinct and error > 0.5:
        warnings.append(
            f"Expect errors of about {error:.0%} of a typical value: the answer is a guess."
        )
    if np.sqrt(problem.operator.gain) * np.linalg.norm(solution.estimate.s) > _WILD * problem.norm:
        warnings.append("The unmeasured part is far larger than the measured part; check it.")
    notes: list[str] = []
    if lines := _name(coverage.undetermined_rows, coverage.undetermined_columns):
        # In an approximate fit, a line that has some entries is only a little worse than the rest.
        serious = solution.distinct or coverage.unseen
        (warnings if serious else notes).append(
            f"Undetermined, so their gaps are guesses: {lines}."
        )
    if lines := _name(coverage.thin_rows, coverage.thin_columns):
        notes.append(f"Thin, so shrunk and less accurate than a measurement: {lines}.")
    if spare == 0 and rank == 1 and size < problem.shape[0] * problem.shape[1]:
        notes.append("No measurement is left over to confirm that the rank is 1.")
    advice = " ".join([status.message, *warnings, *notes])
    return Diagnosis(status, advice, warn=bool(warnings) or not status.converged)


def _name(rows: Ints, cols: Ints) -> str:
    """For example "2 rows (3, 7) and 1 column (0), counting from 0"."""
    parts = []
    for noun, lines in (("row", rows), ("column", cols)):
        if len(lines):
            listed = ", ".join(map(str, lines[:_NAMED])) + (", ..." if len(lines) > _NAMED else "")
            parts.append(f"{len(lines):,} {noun}{'s' * (len(lines) > 1)} ({listed})")
    return " and ".join(parts) + ", counting from 0" if parts else ""
