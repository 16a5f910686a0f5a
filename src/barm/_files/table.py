"""A table in a file: its columns, which of them are numbers, and how to write it back filled."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO
from unicodedata import normalize

import numpy as np

from barm._files.delimited import Strings
from barm._files.numbers import NumberFormat, Parsed
from barm._support.types import Floats, Ints

# New values by column number. NaN leaves a cell as it is.
Changes = Mapping[int, Floats]
# The cells of further rows, by column number.
Added = Mapping[int, list[Any]]

_IDENTIFIER = re.compile(
    r"(?i:(.*[ _.-])?(id|code|zip|postcode|date|timestamp)|id[ _].*|index|row|no\.?|unnamed: \d+)"
    r"|.*[a-z](Id|ID)"
)


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about a file. None leaves a thing to be detected."""

    na: Sequence[str] = ()
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None


def by_heading(headings: Sequence[str], roles: Sequence[str]) -> list[int]:
    """The column for each role, a pattern, for as long as exactly one heading matches."""
    columns = []
    for role in roles:
        matches = [c for c, name in enumerate(headings) if re.fullmatch(role, name, re.IGNORECASE)]
        if len(matches) != 1:
            break
        columns += matches
    return columns


class Table(ABC):
    """Rows and columns are numbered from 0, within the data below the header."""

    path: Path
    names: list[str]
    """The header's cells; empty strings if there is none."""
    length: int
    numbers: NumberFormat
    suffix: str | None = None
    """The extension of the format that `write` produces, if the table can write itself."""

    @abstractmethod
    def text(self, column: int) -> Strings:
        """The cells as text, without surrounding space or quotes."""

    @abstractmethod
    def place(self, row: int) -> str:
        """Where a row is in the file, in the words of whoever would open it."""

    @abstractmethod
    def typed(self, column: int) -> list[Any]:
        """The cells as the values that the file holds, for writing in another format."""

    def write(self, stream: BinaryIO, changes: Changes) -> None:
        """Write the table in its own format, with every other cell as it was."""
        raise NotImplementedError

    def parse(self, column: int) -> Parsed:
        return self.numbers.parse(self.text(column))

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def cell(self, row: int, column: int) -> str:
        name = f" ({self.names[column]})" if self.names[column] else ""
        return f"{self.path}, {self.place(row)}, column {column + 1}{name}"

    def values(self, column: int, parsed: Parsed | None = None) -> Floats:
        """The column as numbers, with NaN in the gaps. Anything else is an error that names it."""
        values, words = parsed or self.parse(column)
        bad = words | np.isinf(values)
        if not bad.any():
            return values
        row = int(bad.argmax())
        cell = str(self.text(column)[row])
        if not words[row]:
            problem = "is not finite. Correct it, or mark it as a gap with --na."
        elif self.numbers.ambiguous(cell):
            problem = "is ambiguous. Say which mark is the decimal one: --decimal . or --decimal ,"
        else:
            header = (
                ", or pass --header if it is a heading" if row == 0 and not any(self.names) else ""
            )
            problem = f"is not a number. Correct it, or mark it as a gap with --na{header}."
        raise ValueError(f"{self.cell(row, column)}: {cell!r:.60} {problem}")

    def numeric_columns(self, skip: Sequence[int] = ()) -> dict[int, Floats]:
        """The columns that hold measurements: mostly numbers, and not identifiers."""
        found = {}
        for column in range(len(self.names)):
            if column in skip or self.is_identifier(column):
                continue
            parsed = self.parse(column)
            words = self.text(column)[parsed.words][:1000].tolist() if parsed.words.any() else []
            unclear = bool(words) and all(map(self.numbers.ambiguous, words))
            if unclear or parsed.words.sum() <= np.sum(~np.isnan(parsed.values)):
                found[column] = self.values(column, parsed)
        if not found or all(np.isnan(values).all() for values in found.values()):
            raise ValueError(f"{self.path} has no column of numbers.")
        return found

    def named_as_identifier(self, column: int) -> bool:
        name = self.names[column]
        return bool(_IDENTIFIER.fullmatch(name) or (column == 0 and not name and any(self.names)))

    def is_identifier(self, column: int) -> bool:
        """Whether its heading says so, it has leading zeros, or it just numbers the rows."""
        if self.named_as_identifier(column):
            return True
        text = self.text(column)
        if column == 0 and self.names[0] and self.length >= 20 and text[0] in ("0", "1"):
            counting = np.arange(self.length) + int(text[0])
            if np.array_equal(self.parse(0).values, counting):
                return True
        zeros = text[np.strings.startswith(text, "0")]
        return bool(np.any(np.strings.isdigit(zeros) & (np.strings.str_len(zeros) > 1)))

    def labels(self, column: int) -> tuple[list[str], Ints]:
        """The distinct cells in order of appearance, and each row's position among them."""
        seen: dict[str, int] = {}
        cells = (normalize("NFC", cell) for cell in self.text(column).tolist())
        codes = np.array([seen.setdefault(cell, len(seen)) for cell in cells])
        if "" in seen:
            raise ValueError(f"{self.cell(int(np.argmax(codes == seen[''])), column)} is empty.")
        return list(seen), codes.astype(np.intp)

    def find(self, name: str) -> int:
        """The column with this heading, or else with this number, counted from 1."""
        wanted = name.strip()
        for headings in (self.names, [heading.lower() for heading in self.names]):
            if headings.count(wanted) > 1:
                raise ValueError(f"{self.path} has several columns named {name!r}; give a number.")
            if wanted and wanted in headings:
                return headings.index(wanted)
            wanted = wanted.lower()
        if wanted.isdecimal() and 1 <= int(wanted) <= len(self.names):
            return int(wanted) - 1
        known = ", ".join(self.label(column) for column in range(min(len(self.names), 20)))
        raise ValueError(f"{self.path} has no column {name!r}. It has: {known}.")
