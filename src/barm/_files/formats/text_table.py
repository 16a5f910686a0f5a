"""A table in a delimited text file."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from barm._files.cells.parsing import Kind
from barm._files.formats.delimited import DelimitedFile
from barm._files.layout.grid_table import GridTable
from barm._files.options import ReadOptions
from barm._files.table import Added, Changes, changed

_ROWS = 100_000


class TextTable(GridTable):
    suffix = ""
    advice = "If its cells are not being told apart, pass --delimiter or --skip-rows."

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._file = DelimitedFile(path, options)
        self.dialect = self._file.dialect
        self.code_page_guess = self.dialect.encoding.doubt
        super().__init__(path, self._file.grid, options)

    def typed(self, column: int) -> list[Any]:
        return [cell or None for cell in self.text(column).tolist()]

    def facts(self) -> dict[str, object]:
        return super().facts() | {
            "delimiter": self.dialect.delimiter,
            "encoding": self.dialect.encoding.name,
            "encoding_is_a_guess": bool(self.dialect.encoding.doubt),
            "decimal": self.reader.decimal or ".",
        }

    def write(self, stream: BinaryIO, changes: Changes, added: Added) -> None:
        pieces = self._file.edited(self._edits(changes), self._rows[-1], self._new(added))
        self.dialect.write(stream, pieces)

    def _new(self, added: Added) -> Iterator[str]:
        forms = {c: self.reader.forms(self.text(c)[self.kinds(c) < Kind.BOUND]) for c in added}
        for cells in zip(*added.values(), strict=True):
            record = [""] * self.grid.widths[self._rows[-1]]
            for column, cell in zip(added, cells, strict=True):
                text = cell if isinstance(cell, str) else self.reader.format(cell, forms[column][0])
                record[self._first + column] = text
            yield self.dialect.line(record)

    def _edits(self, changes: Changes) -> Iterator[tuple[int, dict[int, str]]]:
        quoted = {column: self._is_quoted(column) for column in changes}
        for start in range(0, self.length, _ROWS):
            edits: dict[int, dict[int, str]] = defaultdict(dict)
            for column, values in changes.items():
                rows = start + np.flatnonzero(changed(values[start : start + _ROWS]))
                texts = self.fills(column, rows, values[rows])
                for record, text in zip(self._rows[rows].tolist(), texts, strict=True):
                    text = self.dialect.quote(text, always=quoted[column])
                    edits[record][self._first + column] = text
            yield from sorted(edits.items())

    def _is_quoted(self, column: int) -> bool:
        """Whether the column's numbers are all in quotes, as some programs write every cell."""
        rows = self._rows[self.kinds(column) < Kind.BOUND][:20].tolist()
        return bool(rows) and all(self._file.quotes(row, self._first + column) for row in rows)
