"""The one place where an engine's answer becomes a status, advice and a `Recovery`."""

from collections.abc import Sequence

import numpy as np

from barm._inputs.measurements import Data
from barm._inputs.task import Task
from barm._models.lowrank.factored import fixed_rank
from barm._results import symmetry
from barm._results.answer import Answer
from barm._results.recovery import Recovery
from barm._support.monitor import Step
from barm._support.status import CUT_SHORT, Status, marker_advice
from barm._support.types import Factors, Floats, Ints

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
    status = next((each for each in _GRAVEST if each in answer.statuses), Status.CONVERGED)
    places, outlying = _outliers(task, answer)
    cautions, notes = _advice(task, answer, status, outlying)
    if isinstance(mean := answer.mean, Factors):
        mean = mean._replace(s=mean.s * scale)
        U, s, V = fixed_rank.padded(mean, asked.rank or mean.rank, hermitian=bool(asked.structure))
        mean = Factors(np.ascontiguousarray(U), s, np.ascontiguousarray(V))
    else:
        mean = np.ascontiguousarray(mean, np.result_type(mean, float)) * scale
    noise = answer.noise * task.heaviest * scale * scale
    return Recovery(
        _mean=mean,
        _weights=dict(answer.weights),
        noise=noise if asked.noise is None else asked.noise,
        status=status,
        advice=" ".join([status.message, *cautions, *notes]),
        method=asked.method,
        structure=asked.structure,
        history=tuple(history),
        n_measurements=len(task.data.values) + len(outlying) - len(answer.outliers),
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
        _noise=answer.cell_noise._replace(rows=answer.cell_noise.rows * scale),
    )


def _outliers(task: Task, answer: Answer) -> tuple[tuple[Ints, ...], Floats]:
    """Their places in the user's array, in the order of `np.nonzero`, and their values."""
    places = np.array([axis[answer.outliers] for axis in task.data.positions], np.intp)
    values = task.data.values[answer.outliers]
    if task.gross_outliers and task.resists:
        places = np.hstack([places, task.gross_outliers.positions])
        values = np.append(values, task.gross_outliers.values)
    return tuple(places[:, np.lexsort(places[::-1])]), values


def _advice(
    task: Task, answer: Answer, status: Status, outlying: Floats
) -> tuple[list[str], list[str]]:
    """The sentences that deserve a warning, and the others."""
    cautions, notes = list(answer.cautions), list(answer.notes)
    if Status.DISCONNECTED in answer.statuses and status is not Status.DISCONNECTED:
        cautions.insert(0, Status.DISCONNECTED.message)
    if task.gross_outliers and not task.resists:
        cautions.append(_gross_outlier(task.gross_outliers))
    if answer.learned:
        notes.insert(0, f"The answer uses what the data showed: {'; '.join(answer.learned)}.")
    if len(answer.undetermined[0]) < task.shape[0] or status.converged:
        lines = named(*answer.undetermined)
        if lines and Status.APPROXIMATE not in answer.statuses:
            cautions.append(UNDETERMINED.format(lines))
        elif lines:  # With no plain rank, such a line is only a little worse than the rest.
            notes.append(
                f"Some fills are guesses, as little is known of them. They lie in {lines}."
            )
    if lines := named(*answer.thin):
        notes.append(
            f"Fills are less accurate than measurements where entries are few: in {lines}."
        )
    if len(outlying):
        count = f"{len(outlying):,} outliers were" if len(outlying) > 1 else "1 outlier was"
        notes += [f"{count} set aside, and had no say in the answer.", *marker_advice(outlying)]
    if task.asked.structure:
        cautions += symmetry.contradiction(task.problem)
    elif isinstance(answer.mean, Factors) and not (task.grid or task.asked.axes):
        notes += symmetry.advice(task.reduction, answer.mean)
    return cautions, notes


def _gross_outlier(gross: Data) -> str:
    place = tuple(int(axis[0]) for axis in gross.positions)
    return (
        f"The value {gross.values[0]:.3g} at index {place} is so large that the others are lost "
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
