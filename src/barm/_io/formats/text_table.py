"""A table in a delimited text file."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import chain, count, islice
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from barm._io.cells.parsing import Kind
from barm._io.formats.delimited import DelimitedFile, Edit
from barm._io.layout.grid_table import GridTable
from barm._io.options import ReadOptions
from barm._io.table import FLAG, Additions, Changes, changed
from barm._support.guard import Part, Parts, guard
from barm._support.replacing import Check

# So many rows are edited at a time, and so many cells are checked.
_ROWS, _CHECKED = 100_000, 10_000


class TextTable(GridTable):
    suffix = ""
    advice = "If its cells are not being told apart, pass --delimiter or --skip-rows."

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._file = DelimitedFile(path, options)
        self.dialect = self._file.dialect
        self._is_guess = not (options.encoding or self.dialect.encoding.startswith("utf"))
        super().__init__(path, self._file.grid, options)

    def typed(self, column: int) -> list[Any]:
        return [cell or None for cell in self.text(column).tolist()]

    def require_letters(self, columns: Iterable[int]) -> None:
        for column in columns if self._is_guess else ():
            cells = [self.names[column], *self.text(column).tolist()]
            if cell := next((cell for cell in cells if not cell.isascii()), None):
                raise ValueError(
                    f"{self.path} is not Unicode, so its letters are a guess. If {cell!r:.40} is "
                    f"right, pass --encoding {self.facts()['encoding']}. Otherwise name its own, "
                    "such as cp1250, cp1251, gbk or shift_jis."
                )

    def facts(self) -> dict[str, object]:
        return super().facts() | {
            "delimiter": self.dialect.delimiter,
            "encoding": self.dialect.encoding.removeprefix("sloppy-"),
            "encoding_is_a_guess": self._is_guess,
            "decimal": self.reader.decimal or ".",
        }

    def write(self, stream: BinaryIO, changes: Changes, added: Additions) -> None:
        self.dialect.write(stream, self._file.edited(self._edits(changes, added)))

    def guard(self, changes: Changes, added: Additions) -> Check:
        """Records are compared a stretch at a time, without the cells that are filled or new."""
        free = np.zeros((len(self.grid.widths) + 2, self.grid.cells.shape[1]), dtype=bool)
        for column, new in changes.items():
            free[1 + self._rows, self._first + column] = changed(new)
        follows = 2 + np.sort(self._rows[added.followed(self.length)])
        inserted = set((follows + np.arange(added.count)).tolist())
        flagged = range(1 + min(self.layout.header, default=self._rows[0]), 2 + self._rows[-1])
        flags = sorted(self._first + column for column in added.flags)

        def parts(records: Iterator[list[str]]) -> Parts:
            for start in count(0, step := _CHECKED // free.shape[1] + 1):
                if not (some := list(islice(records, step))):
                    return
                widths, own = np.fromiter(map(len, some), np.intp), free[start : start + step]
                yield Part(name := f"the text from record {start + 1:,} on", widths)
                mask = np.pad(own, ((0, 0), (0, max(widths.max() - own.shape[1], 0))))
                mask = mask[: len(some)][np.arange(mask.shape[1]) < widths[: len(mask), None]]
                yield Part(name, np.fromiter(chain.from_iterable(some), object), mask)

        def without_additions(path: Path) -> Iterator[list[str]]:
            old = (own for at, own in enumerate(self._file.records(path)) if at not in inserted)
            for record, cells in enumerate(old):
                for column in flags if record in flagged else ():
                    del cells[column + 1 : column + 2]
                yield cells

        return guard(lambda: parts(self._file.records()), lambda new: parts(without_additions(new)))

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
