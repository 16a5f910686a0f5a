"""A table in a delimited text file."""

from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from barm._files.delimited import Strings, read_grid, unquote
from barm._files.layout import find_layout
from barm._files.table import Added, Changes, ReadOptions, Table


class TextTable(Table):
    suffix = ""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self._grid = grid = read_grid(path)
        layout = find_layout(path, grid.cells, grid.widths, grid.lines, options)
        self.names, self.numbers, self._rows = layout.names, layout.numbers, layout.rows
        self._first, self.length, self.dialect = layout.first_column, len(layout.rows), grid.dialect

    def text(self, column: int) -> Strings:
        return unquote(self._grid.cells[self._rows, self._first + column])

    def typed(self, column: int) -> list[Any]:
        return [cell or None for cell in self.text(column).tolist()]

    def place(self, row: int) -> str:
        return f"line {self._grid.lines[self._rows[row]]}"

    def write(self, stream: BinaryIO, changes: Changes, added: Added | None = None) -> None:
        records, end = self._records(changes), self._rows[-1] + 1
        self.dialect.write(stream, chain(islice(records, end), self._new(added or {}), records))

    def _new(self, added: Added) -> Iterator[list[str]]:
        for cells in zip(*added.values(), strict=True):
            record = [""] * self._grid.widths[self._rows[-1]]
            for column, cell in zip(added, cells, strict=True):
                text = cell if isinstance(cell, str) else self.numbers.format(np.array([cell]))[0]
                record[self._first + column] = self.dialect.quote(text)
            yield record

    def _records(self, changes: Changes) -> Iterator[list[str]]:
        grid, step = self._grid, 10_000
        for start in range(0, len(grid.cells), step):
            block = grid.cells[start : start + step].copy()
            span = slice(*np.searchsorted(self._rows, [start, start + step]))
            for column, values in changes.items():
                new = ~np.isnan(values[span])
                texts = [self.dialect.quote(t) for t in self.numbers.format(values[span][new])]
                block[self._rows[span][new] - start, self._first + column] = texts
            for record, width in zip(
                block.tolist(), grid.widths[start : start + step], strict=True
            ):
                yield record[:width]
