"""`barm recover`: a file of measurements, and the matrix that they give."""

import time
from dataclasses import dataclass
from pathlib import Path

from barm import _plots
from barm._cli import flow, options, report
from barm._cli.flow import SAVED, Outputs, Solver, Summary
from barm._io.contents.measured import read_measurements
from barm._io.formats import choice
from barm._io.writing import writer
from barm._results.recovery import Recovery
from barm._support.io import is_same

_ANY_AXES = ".npy", ".mat"


@dataclass
class SolvedMeasurements:
    file: Path
    result: Recovery
    seconds: float
    notes: list[str]

    def write(self, kind: str, path: Path | None) -> None:
        if kind == "plot" and path:
            _plots.plot_recovery(path, self.result)
        elif kind == "std":
            writer.write_matrix(path, self.result.std)
        elif is_same(path, self.file):  # The measurements stay beside the answer.
            writer.write_matrix(path, self.result.matrix, among=self.file)
        elif path and choice.suffix_of(path) == SAVED:
            self.result.save(path)
        else:
            writer.write_matrix(path, self.result.matrix)

    def summary(self) -> Summary:
        return flow.facts_of(self.result, self.seconds), self.notes


def _check_holds_axes(path: Path | None, option: str, suffixes: tuple[str, ...]) -> None:
    if choice.suffix_of(path) not in suffixes:
        raise ValueError(
            f"A table cannot hold an array of more than two axes. Give {option} a file that ends "
            f"in one of {', '.join(suffixes)}."
        )


def solved(
    file: Path, shape: str | None, order: str | None, outputs: Outputs, solve: Solver
) -> SolvedMeasurements:
    choice.check_output(outputs.main, (*choice.DENSE, SAVED))
    choice.check_output(outputs.std, choice.DENSE)
    outputs.check(file)
    sizes = None if shape is None else options.integers(shape, "--shape", "N,M,...")
    with report.working("Reading", file):
        source = read_measurements(file, sizes, order and order.upper())
    if len(source.shape) > 2:
        _check_holds_axes(outputs.main, "-o", (*_ANY_AXES, SAVED))
        if outputs.std:
            _check_holds_axes(outputs.std, "--std", _ANY_AXES)
    start = time.perf_counter()
    result = solve(source.A, source.b, source.shape, order=source.order)
    by = "columns" if source.order == "F" else "rows"
    notes = [f"A acts on X flattened by {by} (--order {source.order})."] * source.flattened
    return SolvedMeasurements(file, result, time.perf_counter() - start, notes)
