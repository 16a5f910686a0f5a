"""The one place where an engine's answer becomes a status, advice and a `Recovery`."""

from collections.abc import Sequence

import numpy as np

from barm._inputs.measurements import Data
from barm._inputs.task import Task
from barm._results import symmetry
from barm._results.answer import Answer
from barm._results.recovery import Recovery
from barm._solvers.factored import fixed_rank
from barm._solvers.monitor import Step
from barm._support.status import CUT_SHORT, Status, marker_advice
from barm._support.types import Floats, Ints

# Of the statuses that apply, the result has the first.
_GRAVEST = (
    *CUT_SHORT,
    Status.DISCONNECTED,
    Status.NO_STRUCTURE,
    Status.UNDERDETERMINED,
    Status.APPROXIMATE,
)
_NAMED = 8
UNDETERMINED = "The data leave some gaps undetermined, so those are guesses. They lie in {}."


def report(task: Task, answer: Answer, history: Sequence[Step]) -> Recovery:
    asked, scale = task.asked, task.scale
    status = next((each for each in _GRAVEST if each in answer.doubts), Status.CONVERGED)
    places, wild = _outliers(task, answer)
    cautions, notes = _advice(task, answer, status, wild)
    mean = answer.mean._replace(s=answer.mean.s * scale)
    U, s, V = fixed_rank.padded(mean, asked.rank or mean.rank, hermitian=bool(asked.structure))
    noise = answer.noise * task.heaviest * scale * scale
    return Recovery(
        factors=(np.ascontiguousarray(U), s, np.ascontiguousarray(V).T),
        noise=noise if asked.noise is None else asked.noise,
        status=status,
        advice=" ".join([status.message, *cautions, *notes]),
        method=asked.method,
        structure=asked.structure,
        history=tuple(history),
        n_measurements=len(task.data.values) + len(wild) - len(answer.outliers),
        residual=answer.residual,
        expected_error=answer.error * scale or None,
        undetermined_rows=answer.undetermined[0],
        undetermined_columns=answer.undetermined[1],
        thin_rows=answer.thin[0],
        thin_columns=answer.thin[1],
        outliers=places,
        _axes=asked.axes,
        _cautioned=bool(cautions),
        _uncertainty=answer.errors.in_units(scale, hermitian=bool(asked.structure)),
        _cell_noise=answer.cell_noise._replace(rows=answer.cell_noise.rows * scale),
    )


def _outliers(task: Task, answer: Answer) -> tuple[tuple[Ints, ...], Floats]:
    """Their places in the user's array, in the order of `np.nonzero`, and their values."""
    places = np.array([axis[answer.outliers] for axis in task.data.positions], np.intp)
    values = task.data.values[answer.outliers]
    if task.giants and task.resists:
        places = np.hstack([places, task.giants.positions])
        values = np.append(values, task.giants.values)
    return tuple(places[:, np.lexsort(places[::-1])]), values


def _advice(
    task: Task, answer: Answer, status: Status, wild: Floats
) -> tuple[list[str], list[str]]:
    """The sentences that deserve a warning, and the others."""
    cautions, notes = list(answer.cautions), list(answer.notes)
    if Status.DISCONNECTED in answer.doubts and status is not Status.DISCONNECTED:
        cautions.insert(0, Status.DISCONNECTED.message)
    if task.giants and not task.resists:
        cautions.append(_giant(task.giants))
    if answer.learned:
        notes.insert(0, f"The answer uses what the data showed: {'; '.join(answer.learned)}.")
    if len(answer.undetermined[0]) < task.shape[0] or status.converged:
        lines = named(*answer.undetermined)
        if lines and Status.APPROXIMATE not in answer.doubts:
            cautions.append(UNDETERMINED.format(lines))
        elif lines:  # With no plain rank, such a line is only a little worse than the rest.
            notes.append(
                f"Some fills are guesses, as little is known of them. They lie in {lines}."
            )
    if lines := named(*answer.thin):
        notes.append(
            f"Fills are less accurate than measurements where entries are few: in {lines}."
        )
    if len(wild):
        count = f"{len(wild):,} outliers were" if len(wild) > 1 else "1 outlier was"
        notes += [f"{count} set aside, and had no say in the answer.", *marker_advice(wild)]
    if task.asked.structure:
        cautions += symmetry.contradiction(task.problem)
    elif not (task.grid or task.asked.axes):
        notes += symmetry.advice(task.reduction, answer.mean)
    return cautions, notes


def _giant(giants: Data) -> str:
    place = tuple(int(axis[0]) for axis in giants.positions)
    return (
        f"The value {giants.values[0]:.3g} at index {place} is so large that the others are lost "
        "beside it. If it is a mistake, remove it."
    )


def named(rows: Ints, cols: Ints) -> str:
    """For example "2 rows (3, 7) and 1 column (0), counting from 0"."""
    parts = []
    for noun, lines in (("row", rows), ("column", cols)):
        if len(lines):
            listed = ", ".join(map(str, lines[:_NAMED])) + (", ..." if len(lines) > _NAMED else "")
            parts.append(f"{len(lines):,} {noun}{'s' * (len(lines) > 1)} ({listed})")
    return " and ".join(parts) + ", counting from 0" if parts else ""
