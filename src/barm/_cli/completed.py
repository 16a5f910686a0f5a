"""What `barm complete` writes and says about each cell: seen, determined or guessed."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from barm._cli import report
from barm._files.contents.entries import Queries
from barm._files.contents.problems import MatrixFile
from barm._files.writing import writer
from barm._results.recovery import Recovery
from barm._support.types import Array, Floats, Ints

# Beyond this many cells, the guesses are counted on a sample of this size.
_COUNTED = 2**21
_MAP_SIDE = 500


@dataclass
class Completed:
    source: MatrixFile
    result: Recovery
    denoise: bool
    leave_guesses: bool

    def write(self, path: Path | None, wanted: Queries | None, draw: Floats | None = None) -> None:
        """The `wanted` cells, or else the whole matrix: of the answer, or of a `draw`."""
        result, given = self.result, self._given(wanted)
        if draw is None:
            new = result.predict(wanted.rows, wanted.cols) if wanted else result.matrix
        else:
            new = draw[wanted.rows, wanted.cols] if wanted else draw
        if self.leave_guesses:
            sure = result.is_determined(wanted.rows, wanted.cols) if wanted else result.determined
            new = np.where(sure, new, np.nan)
        if result.structure and not self.denoise:  # An entry stands for its mirror image too.
            mirrored = self.source.observed(wanted.cols, wanted.rows) if wanted else given.T
            new = np.where(np.isnan(mirrored), new, mirrored.conj())
        if not self.denoise:
            new = np.where(np.isnan(given), new, np.nan)
        if wanted:
            wanted.write(path, np.where(np.isnan(new), given, new))
        else:
            self.source.write(path, new)

    def write_draws(self, paths: list[Path], wanted: Queries | None, seed: int) -> None:
        """A gap is drawn with its noise, as the entries beside it have theirs; unless denoised."""
        random = np.random.default_rng(seed)
        for path in paths:
            draw = self.result.sample(1, noise=not self.denoise, random_state=random)[0]
            self.write(path, wanted, draw)

    def write_std(self, path: Path, wanted: Queries | None) -> None:
        """It is that of the noise-free cell, and 0 where an entry is written back as it was."""
        result = self.result
        std = result.predict(wanted.rows, wanted.cols, True)[1] if wanted else result.std
        if not self.denoise:
            std = np.where(np.isnan(self._given(wanted)), std, 0.0)
        if wanted:
            wanted.write(path, std)
        else:
            self.source.write(path, std, fills=False)

    @cached_property
    def _outliers(self) -> tuple[Ints, Ints, Floats, Floats]:
        """Row, column, value seen and value expected, with the largest difference first."""
        rows, cols = self.result.outliers
        expected = self.result.predict(rows, cols)
        seen = self.source.furthest(rows, cols, expected)
        order = np.argsort(-np.abs(seen - expected), kind="stable")
        return rows[order], cols[order], seen[order], expected[order]

    def write_outliers(self, path: Path) -> None:
        """Rows and columns are numbered as `--at` takes them."""
        (rows, cols, *values), base = self._outliers, self.source.base
        names = ["row", "column", "seen", "expected"]
        writer.write_columns(path, names, [rows + base, cols + base, *values])

    def _given(self, wanted: Queries | None) -> Floats:
        return self.source.observed(wanted.rows, wanted.cols) if wanted else self.source.dense()

    def _kinds(self, rows: Ints, cols: Ints) -> Array:
        """0 for a cell that was seen, 1 for a gap that is determined, and 2 for a guess."""
        gaps = np.isnan(self.source.observed(rows, cols))
        return np.where(gaps, 2 - self.result.is_determined(rows, cols), 0)

    def map(self) -> Array:
        """The kind of each cell, or of evenly spaced ones."""
        rows, cols = (np.linspace(0, n - 1, min(n, _MAP_SIDE)).round() for n in self.result.shape)
        return self._kinds(rows.astype(np.intp)[:, None], cols.astype(np.intp))

    def summary(self) -> tuple[dict[str, Any], list[str]]:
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
            fate = "replaced" if self.denoise else "written as they are; --denoise replaces them"
            lines.insert(0, f"The worst outliers ({fate}):")
        if gaps:
            lines.append(report.guesses_line(guessed, gaps, left=self.leave_guesses, exact=exact))
        if guessed:
            lines += self._places()
        return {"gaps": gaps, "guessed": guessed}, lines

    def _places(self) -> list[str]:
        """The undetermined lines, by the names that they have in the file."""
        table, result = self.source.table, self.result
        if not table or len(result.undetermined_rows) == result.shape[0]:
            return []
        rows = [table.place(row) for row in result.undetermined_rows.tolist()]
        cols = [table.label(self.source.columns[c]) for c in result.undetermined_columns]
        return [
            f"They lie in: {'; '.join(report.listed(names) for names in (rows, cols) if names)}."
        ]
