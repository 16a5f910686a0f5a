"""Tables in spreadsheet workbooks."""

import datetime
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from operator import itemgetter
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from barm._io.cells.parsing import Kind
from barm._io.formats.formulas import special_cells
from barm._io.formats.sheet import escaped, surroundings, write_edited
from barm._io.layout.grid import Grid
from barm._io.layout.grid_table import GridTable
from barm._io.options import ReadOptions
from barm._io.table import Additions, Changes, changed
from barm._support import memory
from barm._support.extras import need
from barm._support.guard import Part, Parts, guard
from barm._support.io import opened, parsing, rehearse, unpacked
from barm._support.replacing import Check
from barm._support.types import STRING, Array, Bools, Strings

SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
_MOST_ROWS, _MOST_COLUMNS, _LONGEST_TEXT = 1_048_576, 16_384, 32_767
_PLAIN = Kind.NUMBER, Kind.UNCLEAR
# A cover sheet may have a column of dates or page numbers, but not a longer one than this.
_COVER_ROWS = 20


def _plain(value: Any) -> Any:
    """A workbook has only one kind of number; whole ones are shown, and so written, as integers."""
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return int(value) if whole else None if value == "" else value


def _open(path: Path) -> Any:
    calamine = need("python_calamine", "tables", "Reading a workbook")
    with opened(path) as stream:
        return calamine.CalamineWorkbook.from_filelike(stream)


def read_workbook(path: Path, options: ReadOptions) -> "WorkbookTable":
    """The sheet that is named, or else the first visible table, and one with gaps if any has."""
    options.refuse(path, "delimiter", "encoding")
    need("python_calamine", "tables", "Reading a workbook")
    with parsing(path, "workbook"):
        rehearse(lambda: _open(path))
        book = _open(path)
    names = book.sheet_names
    if options.sheet is not None:
        if options.sheet not in names:
            raise ValueError(f"{path} has no sheet {options.sheet!r}, only {', '.join(names)}.")
        return WorkbookTable(path, options.sheet, options)
    shown = [
        sheet.name for sheet in book.sheets_metadata if str(sheet.visible).endswith(".Visible")
    ]
    if not (shown := shown or names):
        raise ValueError(f"{path} has no sheet.")
    best, merit = None, (False, False, False)
    for name in shown if len(shown) > 1 else []:
        with suppress(ValueError):
            table = WorkbookTable(path, name, options)
            kinds = [table.parse(c).kinds for c in range(len(table.names)) if not table.role(c)]
            kinds = [k for k in kinds if np.sum(k < Kind.WORD) > max(np.sum(k == Kind.WORD), 1)]
            large = len(kinds) > 1 or (bool(kinds) and table.length > _COVER_ROWS)
            gappy = not options.gappy or any(np.any(own > Kind.WORD) for own in kinds)
            best, merit = max(
                (best, merit), (table, (large, gappy, bool(kinds))), key=itemgetter(1)
            )
            if all(merit):
                break
    table = best or WorkbookTable(path, shown[0], options)
    if others := [name for name in shown if name != table.sheet]:
        table.remarks.append(f"For another sheet, pass --sheet. It also has {', '.join(others)}.")
    return table


class _Sheet(NamedTuple):
    values: Array
    texts: Strings
    fixed: Bools
    """The formulas and the merged cells."""
    covered: Bools
    """The cells that another one is merged over."""

    @classmethod
    def read(cls, path: Path, sheet: str, *, ours: bool = False) -> "_Sheet":
        """A file that is not `ours` may be damaged, and is first tried in a child process."""

        def read() -> tuple[list[list[Any]], Any]:
            cells = _open(path).get_sheet_by_name(
                sheet, load_merged_cells=".ods" not in path.name.lower()
            )
            height, width = cells.end or (0, 0)
            advice = "Clear stray cells far from the table."
            memory.require(20.0 * height * width, "The sheet", advice)
            return cells.to_python(skip_empty_area=False), cells.merged_cell_ranges or []

        with parsing(path, "workbook"), opened(path) as stream:
            if not ours:
                rehearse(read)
            (rows, merged), special = read(), list(special_cells(stream, sheet))
        height = max([len(rows), 1, *(row + 1 for row, _, _ in special)])
        width = max([*map(len, rows[:1]), 1, *(column + 1 for _, column, _ in special)])
        memory.require(20.0 * height * width, "The sheet", "Clear stray formulas.")
        values = np.full((height, width), None, dtype=object)
        for number, own in enumerate(rows):
            values[number, : len(own)] = [_plain(value) for value in own]
        texts = ["" if value is None else str(value).strip() for value in values.flat]
        cells = np.array(texts, dtype=STRING).reshape(height, width)
        fixed, covered = np.zeros((2, *cells.shape), dtype=bool)
        for (top, left), (bottom, right) in merged:
            fixed[top : bottom + 1, left : right + 1] = True
            covered[top : bottom + 1, left : right + 1] = True
            covered[top : top + 1, left : left + 1] = False
        for row, column, text in special:
            fixed[row, column] |= text.startswith("=")
            if values[row, column] is None:
                values[row, column] = text
                cells[row, column] = "#N/A" if text.startswith("=") else text
        return cls(values, cells, fixed, covered)


class WorkbookTable(GridTable):
    advice = "If the table is on another sheet, pass --sheet."

    def __init__(self, path: Path, sheet: str, options: ReadOptions) -> None:
        self.sheet, (self._values, cells, self._fixed, self._merged) = (
            sheet,
            _Sheet.read(path, sheet),
        )
        last = int(np.flatnonzero(np.any(cells != "", axis=1)).max(initial=0)) + 1
        lines = np.arange(options.skip_rows or 0, last - (options.skip_footer or 0))
        grid = Grid(cells[lines], np.full(len(lines), cells.shape[1]), lines + 1, "row", last)
        super().__init__(path, grid, options)
        self._on_sheet = lines[self._rows]
        self.suffix = ".xlsx" if re.search(r"\.xlsx(\.gz)?$", path.name.lower()) else None

    def typed(self, column: int) -> list[Any]:
        cells = list(self._values[self._on_sheet, self._first + column])
        if any(isinstance(cell, datetime.datetime) for cell in cells):  # Midnight reads as a date.
            start = datetime.time()
            cells = [
                datetime.datetime.combine(c, start) if type(c) is datetime.date else c
                for c in cells
            ]
        return cells

    def fixed(self, column: int) -> Bools:
        result: Bools = super().fixed(column) | self._fixed[self._on_sheet, self._first + column]
        return result

    def facts(self) -> dict[str, object]:
        return {"sheet": self.sheet} | super().facts()

    def write(self, stream: BinaryIO, changes: Changes, added: Additions) -> None:
        edits: dict[int, dict[int, Any]] = defaultdict(dict)
        for column, values in changes.items():
            rows = np.flatnonzero(
                changed(values) & ~self._merged[self._on_sheet, self._first + column]
            )
            texts = self.fills(column, rows, values[rows])
            for row, value, text in zip(rows, values[rows].tolist(), texts, strict=True):
                plain = values.dtype == object or self.reader.read(text)[1] in _PLAIN
                edits[int(self._on_sheet[row]) + 1][self._first + column + 1] = (
                    value if plain else text
                )
        last = int(self._on_sheet[-1]) + 1
        if added.count and self.grid.last_line > last:
            raise ValueError(
                f"The pairs that {self.path} does not list cannot be added, since row "
                f"{self.grid.last_line} is in use below the table. Write CSV or Parquet."
            )
        for column, cells in added.rows.items():
            for number, value in enumerate(cells, last + 1):
                edits[number][self._first + column + 1] = value
        models = {
            self._first + c + 1: int(self._on_sheet[np.argmax(self.kinds(c) == Kind.NUMBER)]) + 1
            for c in {*changes, *added.rows}
        }
        with parsing(self.path, "workbook"):
            source = unpacked(self.path)
        write_edited(stream, source, self.sheet, edits, models, last)

    def guard(self, changes: Changes, added: Additions) -> Check:
        last = int(self._on_sheet[-1]) + 1
        free = np.zeros((max(len(self._values), last + added.count), self._values.shape[1]), bool)
        free[last : last + added.count] = True
        for column, new in changes.items():
            free[self._on_sheet, self._first + column] = changed(new)

        def parts(path: Path, values: Array) -> Parts:
            yield from surroundings(unpacked(path), self.sheet)
            whole = np.full(np.maximum(values.shape, free.shape), None)
            whole[: len(values), : values.shape[1]] = values
            yield Part(f"the sheet {self.sheet}", whole, free)

        return guard(
            lambda: parts(self.path, self._values),
            lambda path: parts(path, _Sheet.read(path, self.sheet, ours=True).values),
        )


def _held(value: Any) -> Any:
    """`value` as a sheet can hold it exactly, which may be as text."""
    if isinstance(value, int | float | Decimal) and not isinstance(value, bool):
        near = float(value) if -1e308 < value < 1e308 else np.inf
        short = isinstance(value, float) or Decimal(f"{near:.15g}") == value
        return str(value) if not (short and np.isfinite(near)) else near if near % 1 else value
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        fine = getattr(value, "microsecond", getattr(value, "microseconds", 0)) % 1000
        fine = fine or getattr(value, "nanosecond", 0) or getattr(value, "tzinfo", None)
        return str(value) if fine or getattr(value, "year", 1901) <= 1900 else value
    return value if isinstance(value, bool) else str(value)


def check_size(shape: tuple[int, int]) -> None:
    need("openpyxl", "tables", "Writing a workbook")
    if shape[0] >= _MOST_ROWS or shape[1] > _MOST_COLUMNS:
        raise ValueError(f"A worksheet cannot hold {shape[0]:,}×{shape[1]:,} cells; write CSV.")


def check_texts(cells: Iterable[Any]) -> None:
    for cell in cells:
        if isinstance(cell, str) and len(escaped(cell)) > _LONGEST_TEXT:
            raise ValueError(f"A workbook cannot hold so long a text as {cell!r:.60}; write CSV.")


def write_workbook(stream: BinaryIO, rows: Iterable[Sequence[Any]]) -> list[int]:
    """Returns the columns in which some cells had to be text."""
    book, texts = need("openpyxl", "tables", "Writing a workbook").Workbook(), set()
    for number, row in enumerate(rows, start=1):
        check_texts(row)
        for column, given in enumerate(row):
            if given is None or given != given:
                continue
            if isinstance(value := _held(given), str):
                texts |= set() if isinstance(given, str) else {column}
                # Text that starts with "=" is not a formula.
                book.active.cell(number, column + 1, escaped(value)).data_type = "s"
            elif isinstance(value, float):  # openpyxl writes sixteen digits, which may be too few.
                book.active.cell(number, column + 1, repr(value)).data_type = "n"
            else:
                book.active.cell(number, column + 1, value)
    book.save(stream)
    return sorted(texts)


def written_rows(path: Path) -> list[list[Any]]:
    """Those of a file that `write_workbook` made."""
    return list(_open(path).get_sheet_by_index(0, load_merged_cells=False).to_python(False))
