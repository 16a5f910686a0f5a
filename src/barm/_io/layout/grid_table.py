"""A table that lies somewhere in a grid of cells: in a text file, or on a sheet."""

from pathlib import Path

import numpy as np

from barm._io.cells.parsing import PLAIN, Kind, flag_of_gap
from barm._io.layout.grid import Grid
from barm._io.layout.rectangle import find_layout, way_out
from barm._io.options import ReadOptions
from barm._io.table import Table
from barm._support.types import Floats, Ints, Strings


class GridTable(Table):
    def __init__(self, path: Path, grid: Grid, options: ReadOptions) -> None:
        self.grid, self.layout = grid, find_layout(path, grid, options)
        self._rows, self._first = self.layout.rows, self.layout.first_column
        super().__init__(path, self.layout.names, len(self._rows), self.layout.reader)
        if below := self.layout.below:
            self.remarks.append(
                f"Another table starts in {grid.unit} {below}, and is left as it is. For that one, "
                f"pass --skip-rows {below - 1}."
            )

    def text(self, column: int, rows: Ints | slice = slice(None)) -> Strings:
        return self.grid.column(self._rows[rows], self._first + column)

    def place(self, row: int) -> str:
        return f"{self.grid.unit} {self.grid.lines[self._rows[row]]}"

    def way_out(self, row: int) -> str:
        return way_out(self.grid, self.layout, row)

    def role(self, column: int) -> str:
        return "beside the table" if column in self.layout.margins else super().role(column)

    def fills(self, column: int, rows: Ints, values: Floats) -> list[str]:
        """New cells in their column's form, or in their row's if the column has several."""
        if values.dtype == object:
            return [self.reader.format(v) if type(v) is float else str(v) for v in values.tolist()]
        kinds, forms = self.kinds(column), [PLAIN]
        if np.any((kinds == Kind.DRESSED) | (kinds == Kind.FLAGGED)):
            forms = self.reader.forms(self.text(column)[kinds <= Kind.FLAGGED])
        texts = []
        for row, value in zip(rows.tolist(), values.tolist(), strict=True):
            form = forms[0]
            if any(own.scale > 1 for own in forms):
                under = [own for own in forms if own.scale <= abs(value)]
                form = (max if under else min)(under or forms, key=lambda own: own.scale)
            elif len(forms) > 1:
                cells = self.grid.cells[self._rows[row], self._first + np.array([*self.read])]
                beside = self.reader.forms(cells[self.reader.parse(cells).kinds <= Kind.FLAGGED])
                form = next((own for own in forms if own[:3] == beside[0][:3]), form)
            texts.append(self.reader.format(value, form))
        marked = np.flatnonzero(kinds[rows] == Kind.MARKER)
        for position, cell in zip(marked, self.text(column, rows[marked]).tolist(), strict=True):
            texts[position] += flag_of_gap(cell)
        return texts

    def facts(self) -> dict[str, object]:
        lines, rows = self.grid.lines, self._rows
        within = np.setdiff1d(
            np.arange(max(self.layout.header, default=rows[0] - 1) + 1, rows[-1]),
            rows,
            assume_unique=True,
        )
        outside = np.flatnonzero(self.grid.counts)
        outside = outside[(outside < rows[0]) | (outside > rows[-1])]
        kept = np.union1d(np.setdiff1d(outside, self.layout.header), within)
        return {
            "unit": self.grid.unit,
            "header": sorted(lines[self.layout.header].tolist()),
            "data": lines[rows[[0, -1]]].tolist(),
            "not_data": lines[kept.astype(np.intp)].tolist(),
        }
