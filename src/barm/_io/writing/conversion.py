"""A table's cells for another format: the gaps filled, and every other cell in its own type."""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np

from barm._io.cells.parsing import Kind
from barm._io.formats import arrays
from barm._io.formats.choice import TEXT
from barm._io.formats.text_table import TextTable
from barm._io.layout.grid_table import GridTable
from barm._io.table import Table, changed
from barm._support import checks
from barm._support.types import Array, Floats

_WHOLE, _FRACTION = re.compile(r"[-+]?\d+", re.ASCII), re.compile(r"[-+]?\d*\.\d+", re.ASCII)
_DIGITS = 16


def converted(table: Table, column: int, new: Array | None, suffix: str) -> list[Any]:
    """`new` is None if the column passes through. Units, flags, limits and formulas stay text."""
    if new is None:
        if isinstance(table, TextTable) and suffix not in TEXT:
            values, kinds = table.parse(column)
            plain = np.isin(kinds, (Kind.NUMBER, Kind.MARKER, Kind.EMPTY)).all()
            if plain and not table.role(column) and np.fmax.reduce(abs(values)) <= 1e15:
                return _numbers(table, column, values)
        return table.typed(column)
    if new.dtype == object:
        return list(np.where(changed(new), new, np.array(table.typed(column), object)).tolist())
    old, written = table.values(column), changed(new)
    cells, rows = _numbers(table, column, old), np.flatnonzero(written)
    for row, value in zip(rows.tolist(), new[rows].tolist(), strict=True):
        cells[row] = value
    if suffix in arrays.SUFFIXES:
        require_doubles(table, column, cells)
    elif isinstance(table, GridTable):
        kinds = table.kinds(column)
        dressed = (kinds > Kind.NUMBER) & (kinds < Kind.UNCLEAR)
        kept = np.flatnonzero(~written & (dressed | (table.fixed(column) & np.isnan(old))))
        typed = table.typed(column) if len(kept) else []
        for row in kept.tolist():
            cells[row] = typed[row]
        for row, text in zip(rows.tolist(), table.fills(column, rows, new[rows]), strict=True):
            if Kind.NUMBER < table.reader.read(text)[1] < Kind.UNCLEAR:
                cells[row] = text
    return cells


def as_text(table: Table, cells: list[Any]) -> list[Any]:
    """With an apostrophe before each text that a spreadsheet would run, if it opened a CSV file."""
    starts = (
        c for c in cells if isinstance(c, str) and c.lstrip().startswith(("=", "+", "-", "@"))
    )
    if not (live := {cell for cell in starts if table.reader.read(cell)[1] == Kind.WORD}):
        return cells
    table.remarks.append(
        "Text that starts with =, +, - or @ has an apostrophe in front, so that a spreadsheet does "
        "not run it."
    )
    return [f"'{cell}" if isinstance(cell, str) and cell in live else cell for cell in cells]


def _numbers(table: Table, column: int, values: Floats) -> list[Any]:
    """Whole numbers and decimals as the file has them, and others as doubles. None in the gaps."""
    cells: list[Any] = np.where(np.isnan(values), np.array(None), values).tolist()
    pairs: Iterable[tuple[int, Any]]
    if isinstance(table, TextTable):
        text = table.text(column)
        odd = (values == np.floor(values)) | (np.strings.str_len(text) > _DIGITS)
        rows = np.flatnonzero(odd & ~np.isnan(values))
        pairs = zip(rows.tolist(), text[rows].tolist(), strict=True)
    else:
        pairs = enumerate(table.typed(column))
    for row, own in pairs:
        if cells[row] is not None:
            own = _exact(own, cells[row]) if isinstance(own, str) else own
            cells[row] = own if isinstance(own, int | Decimal) else cells[row]
    return cells


def _exact(text: str, value: float) -> int | Decimal | float:
    if _WHOLE.fullmatch(text):
        return int(text)
    if len(text) > _DIGITS and _FRACTION.fullmatch(text):  # It may have more digits than a double.
        number = Decimal(text)
        if number != Decimal(f"{value:.{len(number.as_tuple().digits)}g}"):
            return number
    return value


def require_doubles(table: Table, column: int, cells: list[Any]) -> None:
    if not checks.fits_doubles(np.array([c for c in cells if isinstance(c, int)], object)):
        raise ValueError(
            f"{table.label(column)} has whole numbers that an array of doubles would round. Write "
            "CSV or Parquet, or leave the column out with --exclude."
        )
