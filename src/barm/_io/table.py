"""A table in a file: its columns, which of them are numbers, and how to write it back filled."""

import shlex
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO
from unicodedata import normalize

import numpy as np

from barm._io.cells.parsing import CellReader, Kind, Parsed
from barm._support.replacing import Check
from barm._support.types import Array, Bools, Floats, Ints, Strings
from barm._tables.columns.censoring import WORDS
from barm._tables.order.layout import IDENTIFIER

# New cells by column number: numbers, or objects for a category. NaN or None leaves a cell.
Changes = Mapping[int, Array]
FLAG = "_filled"


def changed(new: Array) -> Bools:
    return np.asarray(np.not_equal(new, np.array(None)) if new.dtype == object else ~np.isnan(new))


@dataclass(frozen=True)
class Additions:
    """Further rows and columns for a table."""

    rows: Mapping[int, list[Any]] = field(default_factory=dict)
    """The cells of the new rows, by column number. None is an empty one."""
    after: Ints | None = None
    """The row that each of them follows. By default, that is the last."""
    flags: Mapping[int, Bools] = field(default_factory=dict)
    """By column number, which of its cells are fills: in the table's rows, and then the new."""

    @property
    def count(self) -> int:
        return len(next(iter(self.rows.values()), ()))

    @property
    def moves_cells(self) -> bool:
        return bool(self.flags) or (self.after is not None and self.count > 0)

    def followed(self, length: int) -> Ints:
        return np.full(self.count, length - 1) if self.after is None else self.after

    def order(self, length: int) -> Ints:
        """The rows as they are to be written, where the new ones are numbered after the old."""
        return np.argsort(np.r_[np.arange(length), self.followed(length)], kind="stable")


class Table(ABC):
    """Rows and columns are numbered from 0, within the data below the header."""

    suffix: str | None = None
    """The extension of the format that `write` produces, if the table can write itself."""
    loses = ""
    """What `write` cannot carry over, if anything."""
    categories: Sequence[str] = ()
    """The columns that the file declares to be codes."""
    date_order: str | None = None
    advice = "See barm inspect."
    """What to try if no numbers are found."""

    def __init__(self, path: Path, names: list[str], length: int, reader: CellReader) -> None:
        """`names` are the header's cells; empty strings if there is none."""
        self.path, self.names, self.length, self.reader = path, names, length, reader
        self.read: dict[int, Array] = {}
        """The kind of each cell, in the columns that have been read as numbers."""
        self.censored: dict[int, str] = {}
        """The signs with which the limits to be filled start, by column."""
        self.remarks: list[str] = []
        """What the summary should say beyond the `facts`."""

    @abstractmethod
    def text(self, column: int, rows: Ints | slice = slice(None)) -> Strings:
        """The cells as text, without surrounding space or quotes."""

    @abstractmethod
    def place(self, row: int) -> str:
        """Where a row is in the file, in the words of whoever would open it."""

    @abstractmethod
    def typed(self, column: int) -> list[Any]:
        """The cells as the values that the file holds, for writing in another format."""

    def write(self, stream: BinaryIO, changes: Changes, added: Additions) -> None:
        """Write the table in its own format, with every other cell as it was."""
        raise NotImplementedError

    def guard(self, changes: Changes, added: Additions) -> Check:
        """The check of what `write` made of these."""
        raise NotImplementedError

    def parse(self, column: int) -> Parsed:
        return self.reader.parse(self.text(column))

    def kinds(self, column: int) -> Array:
        return self.read[column] if column in self.read else self.parse(column).kinds

    def fixed(self, column: int) -> Bools:
        """The cells that are no gaps and no plain values, and so are never written over."""
        result: Bools = (self.kinds(column) == Kind.BOUND) & np.isnan(self.limits(column))
        return result

    def limits(self, column: int) -> Floats:
        """Those of the cells such as `<0.5` that are to be filled, and NaN elsewhere."""
        found = np.full(self.length, np.nan)
        if signs := self.censored.get(column):
            rows = np.flatnonzero(self.kinds(column) == Kind.BOUND)
            for row, cell in zip(rows, self.text(column, rows).tolist(), strict=True):
                if cell[0] in signs:
                    found[row] = self.reader.read(cell.lstrip(f"{signs}= "))[0]
        return found

    def facts(self) -> dict[str, object]:
        """What was understood about the file, for the summary."""
        return {}

    def way_out(self, row: int) -> str:
        """The option that would leave this row out, if one would."""
        return ""

    def require_letters(self, columns: Iterable[int]) -> None:
        """Raise unless the text of these columns is sure enough to leave its file."""
        return

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def cell(self, row: int, column: int) -> str:
        name = f" ({self.names[column]})" if self.names[column] else ""
        return f"{self.path}, {self.place(row)}, column {column + 1}{name}"

    def values(
        self, column: int, parsed: Parsed | None = None, *, optional: bool = False
    ) -> Floats:
        """The column as numbers, with NaN in the gaps. Anything else is an error that names it.

        `optional` says that the command could do without the column.
        """
        parsed = parsed or self.parse(column)
        bad = parsed.words | np.isinf(parsed.values)
        if not bad.any():
            self.read[column] = parsed.kinds
            return parsed.values
        row = int(bad.argmax())
        cell, kind = str(self.text(column)[row]), parsed.kinds[row]
        if kind == Kind.UNCLEAR:
            problem = "is ambiguous. Say which mark is the decimal one: --decimal . or --decimal ,"
        else:
            problem = f"is not {'a number' if kind == Kind.WORD else 'finite'}. Correct it, or "
            problem += "mark it as a gap with --na."
            if cell.lower() in WORDS:
                problem += " If it is under a limit of detection, use barm impute --censored below."
            if optional:
                name = self.names[column] or str(column + 1)
                name = name if self.names.count(name) < 2 and "," not in name else str(column + 1)
                problem += f" If the column is labels, pass --exclude {shlex.quote(name)}."
            if CellReader("." if self.reader.decimal == "," else ",").read(cell)[1] < Kind.UNCLEAR:
                problem += " If the decimal mark was mistaken, see --decimal."
            if kind == Kind.WORD:
                problem += f" {self.way_out(row)}"
        raise ValueError(f"{self.cell(row, column)}: {cell!r:.60} {problem}")

    def role(self, column: int) -> str:
        """Why a column is no measurement, whatever its cells hold; or nothing."""
        name = self.names[column]
        if IDENTIFIER.fullmatch(name) or (column == 0 and not name and any(self.names)):
            return "an identifier or a time, by its heading" if name else "row names"
        return self._role_by_cells(column)

    def _role_by_cells(self, column: int) -> str:
        text = self.text(column)
        if column == 0 and self.names[0] and self.length >= 20 and text[0] in ("0", "1"):
            counting = np.arange(self.length) + int(text[0])
            if np.array_equal(self.parse(0).values, counting):
                return "row numbers"
        zeros = text[np.strings.startswith(text, "0")]
        coded = np.any(np.strings.isdigit(zeros) & (np.strings.str_len(zeros) > 1))
        return "codes with leading zeros" if coded else ""

    def labels(self, column: int) -> tuple[list[str], Ints]:
        """The distinct cells in order of appearance, and each row's position among them."""
        seen: dict[str, int] = {}
        cells = (normalize("NFC", cell) for cell in self.text(column).tolist())
        codes = np.array([seen.setdefault(cell, len(seen)) for cell in cells])
        if "" in seen:
            raise ValueError(f"{self.cell(int(np.argmax(codes == seen[''])), column)} is empty.")
        return list(seen), codes.astype(np.intp)

    @cached_property
    def _headings(self) -> list[dict[str, list[int]]]:
        """The columns under each heading: as it is typed, then in lower case."""
        typed: dict[str, list[int]] = {}
        lower: dict[str, list[int]] = {}
        for column, name in enumerate(self.names):
            typed.setdefault(name, []).append(column)
            lower.setdefault(name.lower(), []).append(column)
        return [typed, lower]

    def find(self, name: str) -> int:
        """The column with this heading, or else with this number, counted from 1."""
        wanted = name.strip()
        for headings in self._headings:
            if len(headings.get(wanted, ())) > 1:
                raise ValueError(f"{self.path} has several columns named {name!r}; give a number.")
            if wanted and wanted in headings:
                return headings[wanted][0]
            wanted = wanted.lower()
        if wanted.isdecimal() and 1 <= int(wanted) <= len(self.names):
            return int(wanted) - 1
        known = ", ".join(self.label(column) for column in range(min(len(self.names), 20)))
        raise ValueError(f"{self.path} has no column {name!r}. It has: {known}.")
