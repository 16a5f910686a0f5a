"""`barm complete` and `barm separate`, when the file holds a matrix."""

import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from barm import _plots
from barm._cli import flow, options, report
from barm._cli.flow import SAVED, Outputs, Solver, Source, Summary
from barm._cli.parse_report import parse_report
from barm._io.contents import entries, problems
from barm._io.contents.entries import Queries
from barm._io.contents.features import read_features
from barm._io.contents.problems import MatrixFile
from barm._io.formats import choice
from barm._io.writing import writer
from barm._results.recovery import Recovery
from barm._support import memory
from barm._support.types import Array, Floats, Ints

# Beyond this many cells, the guesses are counted on a sample of this size.
_COUNTED = 2**21
_MAP_SIDE = 500


def solved(given: Source, outputs: Outputs, solve: Solver) -> "SolvedMatrix":
    _check_names(given, outputs)
    source, known = read(given, solve.keywords)
    wanted = entries.read_queries(given.at, source, given.reading) if given.at else None
    if not wanted:
        _check_dense(source, outputs)
    start = time.perf_counter()
    result = solve(source.X, **known)
    seconds = time.perf_counter() - start
    if given.weights:
        source.forget_unweighted(known["weights"])
    return SolvedMatrix(source, wanted, outputs, result, seconds)


def _check_names(given: Source, outputs: Outputs) -> None:
    if outputs.std == options.IN_THE_OUTPUT:
        raise ValueError("--std needs a file, unless the input is a stack.")
    like = None if given.at or given.triplets else given.file
    choice.check_output(outputs.main, choice.TABLES if given.at else (*choice.DENSE, SAVED), like)
    choice.check_output(outputs.std, choice.TABLES if given.at else choice.DENSE, like)
    choice.check_output(outputs.foreground, choice.DENSE, like)
    if outputs.drawn and choice.suffix_of(outputs.main) == SAVED:
        raise ValueError("--draws writes filled matrices, so -o cannot name the factors (.npz).")
    for other in (given.weights, *given.features, *given.covariates):
        outputs.check(given.file, other)


def read(given: Source, asked: dict[str, Any]) -> tuple[MatrixFile, dict[str, Any]]:
    """The matrix, and what the files add to the solver's arguments."""
    file, reading = given.file, given.reading
    chosen = options.names(given.columns), options.names(given.exclude) or []
    if given.triplets and any(chosen):
        raise ValueError("--columns and --exclude do not apply to --triplets.")
    with report.working("Reading", file):
        if given.triplets:
            source = entries.read_triplets(file, reading, given.shape, given.base)
        else:
            variables = given.variable, given.mask
            source = problems.read_matrix(file, reading, *variables, given.base, chosen)
    known: dict[str, Any] = {}
    if source.hermitian and not asked.get("structure") and asked.get("method") == "auto":
        known["structure"] = "hermitian"
    if given.weights and given.triplets:
        known["weights"] = entries.read_triplets(
            given.weights, reading, source.X.shape, source.base
        ).X
    elif given.weights:
        known["weights"] = problems.read_like(given.weights, reading, file, chosen)
        if isinstance(known["weights"], np.ndarray):  # An empty cell is a weight of zero.
            known["weights"] = np.nan_to_num(known["weights"])
    for side, path in enumerate(given.features):
        if path:
            known[("row_features", "column_features")[side]] = read_features(
                path, reading, source, side
            )
    if given.covariates:
        known["covariates"] = [
            problems.read_like(own, reading, file, chosen) for own in given.covariates
        ]
    return source, known


def _check_dense(source: MatrixFile, outputs: Outputs) -> None:
    """Refuse, before solving, a whole matrix that could not be written."""
    factors = source.writes_factors(outputs.main)
    if outputs.leave_guesses and factors:
        raise ValueError("--leave-guesses does not apply to factors, which record their guesses.")
    dense = [path for path in (outputs.std, outputs.foreground) if path]
    for path in ([outputs.main] if outputs.has_main and not factors else []) + dense:
        source.check(path)
        n, m = source.X.shape
        some = ", or only some entries (--at FILE)" if not outputs.background else ""
        advice = f"Write the factors (-o FILE.npz){some}."
        memory.require(4 * n * m, f"The filled {n}×{m} matrix", advice)


@dataclass
class SolvedMatrix:
    source: MatrixFile
    wanted: Queries | None
    """The cells to write, if not all."""
    outputs: Outputs
    result: Recovery
    seconds: float

    def write(self, kind: str, path: Path | None) -> None:
        source, result = self.source, self.result
        if kind.startswith("draw"):  # A gap is drawn with its noise, as the entries have theirs.
            noise = not self.outputs.denoise
            self._write_fill(path, result.sample(1, noise=noise, random_state=self._random)[0])
        elif kind != "main" and path:
            getattr(self, f"_write_{kind}")(path)
        elif path and not self.wanted and source.writes_factors(path):
            result.save(path)
        elif self.outputs.background:
            source.write(path, result.matrix, fills=not source.table)
        else:
            self._write_fill(path)

    @cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(self.outputs.seed)

    def _write_fill(self, path: Path | None, draw: Floats | None = None) -> None:
        result, wanted, given = self.result, self.wanted, self._given()
        if draw is None:
            new = result.predict(wanted.rows, wanted.cols) if wanted else result.matrix
        else:
            new = draw[wanted.rows, wanted.cols] if wanted else draw
        if self.outputs.leave_guesses:
            sure = result.is_determined(wanted.rows, wanted.cols) if wanted else result.determined
            new = np.where(sure, new, np.nan)
        if not self.outputs.denoise:
            if result.structure:  # An entry stands for its mirror image too.
                mirrored = self.source.observed(wanted.cols, wanted.rows) if wanted else given.T
                new = np.where(np.isnan(mirrored), new, mirrored.conj())
            new = np.where(np.isnan(given), new, np.nan)
        if wanted:
            wanted.write(path, np.where(np.isnan(new), given, new))
        else:
            self.source.write(path, new)

    def _write_std(self, path: Path) -> None:
        """It is that of the noise-free cell, and 0 where an entry is written back as it was."""
        result, wanted = self.result, self.wanted
        std = result.predict(wanted.rows, wanted.cols, True)[1] if wanted else result.std
        if not self.outputs.denoise:
            std = np.where(np.isnan(self._given()), std, 0.0)
        if wanted:
            wanted.write(path, std)
        else:
            self.source.write(path, std, fills=False)

    def _write_foreground(self, path: Path) -> None:
        background, outlying = self.result.matrix, self.result.outliers
        apart = np.zeros_like(background)
        apart[outlying] = self.source.dense()[outlying] - background[outlying]
        self.source.write(path, apart, fills=False)

    def _write_plot(self, path: Path) -> None:
        """It maps the kind of each cell, or of evenly spaced ones."""
        rows, cols = (np.linspace(0, n - 1, min(n, _MAP_SIDE)).round() for n in self.result.shape)
        kinds = self._kinds(rows.astype(np.intp)[:, None], cols.astype(np.intp))
        _plots.plot_recovery(path, self.result, kinds)

    @cached_property
    def _outliers(self) -> tuple[Ints, Ints, Floats, Floats]:
        """Row, column, value seen and value expected, with the largest difference first."""
        rows, cols = self.result.outliers
        expected = self.result.predict(rows, cols)
        seen = self.source.furthest(rows, cols, expected)
        order = np.argsort(-np.abs(seen - expected), kind="stable")
        return rows[order], cols[order], seen[order], expected[order]

    def _write_outliers(self, path: Path) -> None:
        """Rows and columns are numbered as `--at` takes them."""
        (rows, cols, *values), base = self._outliers, self.source.base
        names = ["row", "column", "seen", "expected"]
        writer.write_columns(path, names, [rows + base, cols + base, *values])

    def _given(self) -> Floats:
        wanted = self.wanted
        return self.source.observed(wanted.rows, wanted.cols) if wanted else self.source.dense()

    def _kinds(self, rows: Ints, cols: Ints) -> Array:
        """0 for a cell that was seen, 1 for a gap that is determined, and 2 for a guess."""
        gaps = np.isnan(self.source.observed(rows, cols))
        return np.where(gaps, 2 - self.result.is_determined(rows, cols), 0)

    def summary(self) -> Summary:
        source, facts = self.source, flow.facts_of(self.result, self.seconds)
        more, notes = ({}, []) if self.outputs.background else self._about_gaps()
        if source.table:
            facts["columns"] = [source.table.label(column) for column in source.columns]
        table = source.table or source.listed_in
        read, how = parse_report(table, source.columns, source.reasons) if table else ({}, [])
        return facts | more | read, notes + source.notes + how

    def _about_gaps(self) -> Summary:
        result, gaps, (n, m) = self.result, self.source.n_gaps, self.result.shape
        guessed, exact = 0, True
        if len(result.undetermined_rows) or len(result.undetermined_columns):
            exact = n * m <= _COUNTED
            keys = (
                np.arange(n * m)
                if exact
                else np.random.default_rng(0).integers(n * m, size=_COUNTED)
            )
            guessed = min(round(np.mean(self._kinds(*np.divmod(keys, m)) == 2) * n * m), gaps)
        worst = list(zip(*(part[: report.WORST].tolist() for part in self._outliers), strict=True))
        lines = [report.outlier_line(self.source.place(i, j), *values) for i, j, *values in worst]
        if lines:
            fate = (
                "replaced"
                if self.outputs.denoise
                else "written as they are; --denoise replaces them"
            )
            lines.insert(0, f"The worst outliers ({fate}):")
        if gaps:
            lines.append(
                report.guesses_line(guessed, gaps, left=self.outputs.leave_guesses, exact=exact)
            )
        if guessed:
            lines += self._places()
        return {"gaps": gaps, "guessed": guessed, "draws": self.outputs.draws}, lines

    def _places(self) -> list[str]:
        """The undetermined lines, by the names that they have in the file."""
        table, result = self.source.table, self.result
        if not table or len(result.undetermined_rows) == result.shape[0]:
            return []
        rows = [table.place(row) for row in result.undetermined_rows.tolist()]
        cols = [table.label(self.source.columns[c]) for c in result.undetermined_columns]
        places = "; ".join(report.listed(names) for names in (rows, cols) if names)
        return [f"In the file, they lie in: {places}."]
