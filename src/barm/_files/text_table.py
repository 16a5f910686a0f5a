"""A table in a delimited text file."""

from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from barm._files.delimited import Strings, read_grid, unquote
from barm._files.layout import find_layout
from barm._files.table import Changes, ReadOptions, Table


class TextTable(Table):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self._grid = grid = read_grid(path)
        layout = find_layout(path, grid.cells, grid.widths, grid.lines, options)
        self.names, self.numbers, self._rows = layout.names, layout.numbers, layout.rows
        self.length, self.dialect = len(layout.rows), grid.dialect

    def text(self, column: int) -> Strings:
        return unquote(self._grid.cells[self._rows, column])

    def place(self, row: int) -> str:
        return f"line {self._grid.lines[self._rows[row]]}"

    def write(self, stream: BinaryIO, changes: Changes) -> None:
        self.dialect.write(stream, self._records(changes))

    def _records(self, changes: Changes) -> Iterator[list[str]]:
        grid, step = self._grid, 10_000
        for start in range(0, len(grid.cells), step):
            block = grid.cells[start : start + step].copy()
            span = slice(*np.searchsorted(self._rows, [start, start + step]))
            for column, values in changes.items():
                new = ~np.isnan(values[span])
                texts = [self.dialect.quote(t) for t in self.numbers.format(values[span][new])]
                block[self._rows[span][new] - start, column] = texts
            for record, width in zip(
                block.tolist(), grid.widths[start : start + step], strict=True
            ):
                yield record[:width]
