"""Tables in spreadsheet workbooks."""

import datetime
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from barm._files.delimited import STRING, Strings
from barm._files.layout import find_layout
from barm._files.table import Changes, ReadOptions, Table
from barm._support import memory
from barm._support.extras import need
from barm._support.io import parsing, rehearse

SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
_MOST_ROWS, _MOST_COLUMNS = 1_048_576, 16_384


def _plain(value: Any) -> Any:
    """A workbook has only one kind of number; whole ones are shown, and so written, as integers."""
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return int(value) if whole else None if value == "" else value


class WorkbookTable(Table):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        calamine = need("python_calamine", "tables", "Reading a workbook")

        def read() -> tuple[str, list[list[Any]]]:
            with path.open("rb") as stream:
                book = calamine.CalamineWorkbook.from_filelike(stream)
            sheet = options.sheet or book.sheet_names[0]
            if sheet not in book.sheet_names:
                raise ValueError(f"it has no sheet {sheet!r}, only {book.sheet_names}.")
            cells = book.get_sheet_by_name(sheet)
            height, width = cells.end or (0, 0)
            memory.require(
                20.0 * height * width, "The sheet", "Clear stray cells far from the table."
            )
            return sheet, cells.to_python(skip_empty_area=False)

        with parsing(path, "workbook"):
            rehearse(read)
            self._sheet, rows = read()
        self.path, self._values = path, [[_plain(value) for value in row] for row in rows]
        texts = [["" if value is None else str(value) for value in row] for row in self._values]
        self._cells = np.array(texts or [[""]], dtype=STRING)
        widths, lines = np.full(len(rows), self._cells.shape[1]), np.arange(1, len(rows) + 1)
        layout = find_layout(path, self._cells, widths, lines, options)
        self.names, self.numbers, self._rows = layout.names, layout.numbers, layout.rows
        self._first, self.length = layout.first_column, len(layout.rows)
        self.suffix = ".xlsx" if path.suffix.lower() == ".xlsx" else None

    def text(self, column: int) -> Strings:
        return np.strings.strip(self._cells[self._rows, self._first + column])

    def typed(self, column: int) -> list[Any]:
        return [self._values[row][self._first + column] for row in self._rows]

    def place(self, row: int) -> str:
        return f"row {self._rows[row] + 1}"

    def write(self, stream: BinaryIO, changes: Changes) -> None:
        """The other sheets, the formulas and the formatting are kept."""
        openpyxl = need("openpyxl", "tables", "Writing a workbook")
        with parsing(self.path, "workbook"):
            book = openpyxl.load_workbook(self.path)
        for column, values in changes.items():
            for row in np.flatnonzero(~np.isnan(values)):
                place = int(self._rows[row]) + 1, self._first + column + 1
                book[self._sheet].cell(*place).value = float(values[row])
        for sheet in book.worksheets:
            for cells in sheet.iter_rows():
                for cell in cells:
                    _keep_all_digits(cell)
        book.save(stream)


def _keep_all_digits(cell: Any) -> None:
    """openpyxl writes sixteen digits, and a double can need seventeen."""
    if isinstance(cell.value, float):
        cell.value = repr(cell.value)
        cell.data_type = "n"


def write_workbook(stream: BinaryIO, rows: Iterable[Sequence[Any]], shape: tuple[int, int]) -> None:
    if shape[0] >= _MOST_ROWS or shape[1] > _MOST_COLUMNS:
        raise ValueError(f"A worksheet cannot hold {shape[0]:,}×{shape[1]:,} cells; write CSV.")
    openpyxl = need("openpyxl", "tables", "Writing a workbook")
    book = openpyxl.Workbook()
    for number, row in enumerate(rows, start=1):
        for column, value in enumerate(row, start=1):
            if value is None or value != value:
                continue
            native = int | float | datetime.date | datetime.time | datetime.timedelta
            if not isinstance(value, native) or getattr(value, "tzinfo", None):
                value = str(value)
            try:
                cell = book.active.cell(number, column, value)
            except openpyxl.utils.exceptions.IllegalCharacterError:
                raise ValueError(f"A workbook cannot hold the text {value!r:.60}.") from None
            if isinstance(value, str):
                cell.data_type = "s"  # Text that starts with "=" is not a formula.
            _keep_all_digits(cell)
    book.save(stream)
