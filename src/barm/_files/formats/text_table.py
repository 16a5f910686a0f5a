"""A table in a delimited text file."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from barm._files.cells.parsing import Kind
from barm._files.formats.delimited import DelimitedFile, Edit
from barm._files.layout.grid_table import GridTable
from barm._files.options import ReadOptions
from barm._files.table import FLAG, Additions, Changes, changed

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

    def write(self, stream: BinaryIO, changes: Changes, added: Additions) -> None:
        self.dialect.write(stream, self._file.edited(self._edits(changes, added)))

    def _new(self, added: Additions) -> dict[int, list[str]]:
        """The new lines, by the record that they follow."""
        forms = {c: self.reader.forms(self.text(c)[self.kinds(c) < Kind.BOUND]) for c in added.rows}
        found, width = defaultdict(list), int(self.grid.widths[self._rows].max())
        for number, after in enumerate(self._rows[added.followed(self.length)].tolist()):
            record = [[""] for _ in range(width)]
            for column, cells in added.rows.items():
                if not isinstance(cell := cells[number], str | None):
                    cell = self.reader.format(cell, forms[column][0])
                record[self._first + column] = [cell or ""]
            for column, flags in added.flags.items():
                record[self._first + column].append(f"{flags[self.length + number]:d}")
            found[after].append(self.dialect.line(chain.from_iterable(record)))
        return found

    def _edits(self, changes: Changes, added: Additions) -> Iterator[Edit]:
        quotes, lines = cache(self._file.quotes), self._new(added)
        quoted = {column: self._is_quoted(column, quotes) for column in changes}
        done, blank = min(self.layout.header, default=self._rows[0]), {}
        for start in range(0, self.length, _ROWS):
            records = self._rows[start : start + _ROWS].tolist()
            cells: dict[int, dict[int, str]] = defaultdict(dict)
            beside: dict[int, dict[int, str]] = defaultdict(dict)
            for column, values in changes.items():
                rows = start + np.flatnonzero(changed(values[start : start + _ROWS]))
                texts = self.fills(column, rows, values[rows])
                for record, text in zip(self._rows[rows].tolist(), texts, strict=True):
                    text = self.dialect.quote(text, always=quoted[column])
                    cells[record][self._first + column] = text
            for column, flags in added.flags.items():
                blank[at := self._first + column] = self.dialect.quote("", always=self.grid.spaced)
                if not start and self.layout.header:
                    heading = self.dialect.quote(self.names[column] + FLAG)
                    beside[self.layout.header[0]][at] = heading
                for record, flag in zip(records, flags[start:].tolist(), strict=False):
                    beside[record][at] = f"{flag:d}"
            for record in range(done, done := records[-1] + 1):
                if added.flags or record in cells or record in lines:
                    # Other records among the table's, such as one of units, must stay in line.
                    others = blank if self.grid.widths[record] > 1 else {}
                    yield Edit(record, cells[record], beside[record] or others, lines[record])

    def _is_quoted(self, column: int, quotes: Callable[[int], list[bool]]) -> bool:
        """Whether the column's numbers are all in quotes, as some programs write every cell."""
        rows = self._rows[self.kinds(column) < Kind.BOUND][:20].tolist()
        return bool(rows) and all(quotes(row)[self._first + column] for row in rows)
