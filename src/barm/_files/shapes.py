"""The two ways in which a file lays out a table to be filled: wide, and long."""

from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from barm._files import writing
from barm._files.selection import select
from barm._files.table import Table
from barm._support import memory
from barm._support.types import Array, Floats, Ints

Cells = Callable[[Floats], Array]


class _InMemory:
    X: Floats

    def total(self, count: Cells) -> Ints:
        return count(self.X)


class Wide(_InMemory):
    """A row of the file for each row of the table."""

    def __init__(self, table: Table, chosen: Sequence[str] | None, excluded: Sequence[str]) -> None:
        found, self.reasons = select(table, chosen, excluded)
        self.table, self.used = table, list(found)
        # Headings that are missing or repeated cannot name a column, so its number does.
        uses, headings = Counter(table.names), [table.names[column] for column in found]
        pairs = zip(headings, found, strict=True)
        self.names = [name if name and uses[name] == 1 else str(c + 1) for name, c in pairs]
        self.X = np.column_stack(list(found.values()))

    def place(self, row: int, column: int) -> str:
        """Where a cell of X is in the file."""
        return f"{self.table.place(row)}, {self.table.label(self.used[column])}"

    def held(self) -> Ints:
        """For each column, the cells without a value that are no gaps, such as formulas."""
        fixed = np.column_stack([self.table.fixed(column) for column in self.used])
        return np.asarray(np.sum(fixed & np.isnan(self.X), axis=0))

    def write(self, path: Path | None, compute: Cells, *, fills: bool = True) -> None:
        """Write the file with the cells that `compute` returns for X, except where they are NaN."""
        changes = dict(zip(self.used, compute(self.X).T, strict=True))
        writing.write_table(path, self.table, changes, fills=fills)


class Long(_InMemory):
    """A row of the file for each cell of the table: its row's label, its column's, its value."""

    def __init__(
        self, table: Table, roles: Sequence[str] | None, order: Sequence[str] | None
    ) -> None:
        """`order` lists the columns that the table must have."""
        if len(roles or table.names[:3]) != 3:
            raise ValueError("--long needs three columns; name them as --columns ROW,COLUMN,VALUE.")
        self.table, self.used = table, [table.find(name) for name in roles] if roles else [0, 1, 2]
        self.reasons = {c: "not chosen" for c in range(len(table.names)) if c not in self.used}
        (row_labels, self._rows), (self.names, self._cols) = map(table.labels, self.used[:2])
        if order is not None:
            position = {name: index for index, name in enumerate(order)}
            if unknown := [name for name in self.names if name not in position]:
                raise ValueError(f"The model does not know the column {unknown[0]!r}.")
            self._cols = np.array([position[name] for name in self.names])[self._cols]
            self.names = list(order)
        shape = len(row_labels), len(self.names)
        advice = "For a sparse table, use barm recommend or barm complete --triplets."
        memory.require(30.0 * shape[0] * shape[1], f"A {shape[0]:,}×{shape[1]:,} table", advice)

        first = np.unique(self._rows * shape[1] + self._cols, return_index=True)[1]
        if len(first) < table.length:
            row = int(np.setdiff1d(np.arange(table.length), first)[0])
            pair = f"{row_labels[self._rows[row]]}, {self.names[self._cols[row]]}"
            raise ValueError(f"{table.path}, {table.place(row)}: the pair {pair} is listed twice.")
        self.X = np.full(shape, np.nan)
        self.X[self._rows, self._cols] = table.values(self.used[2])

    def place(self, row: int, column: int) -> str:
        listed = int(np.argmax((self._rows == row) & (self._cols == column)))
        return f"{self.table.place(listed)}, {self.names[column]}"

    def held(self) -> Ints:
        unknown = self.table.fixed(self.used[2]) & np.isnan(self.X[self._rows, self._cols])
        return np.bincount(self._cols[unknown], minlength=len(self.names))

    def write(self, path: Path | None, compute: Cells, *, fills: bool = True) -> None:
        """Pairs that the file does not list are added at its end."""
        new = compute(self.X)
        absent = ~np.isnan(new)
        absent[self._rows, self._cols] = False
        rows, cols = np.nonzero(absent)
        added: dict[int, list[Any]] = {self.used[2]: new[absent].tolist()}
        for column, codes, wanted in (
            (self.used[0], self._rows, rows),
            (self.used[1], self._cols, cols),
        ):
            added[column] = self._labels(column, codes, wanted)
        changes = {self.used[2]: new[self._rows, self._cols]}
        writing.write_table(path, self.table, changes, added if len(rows) else None, fills=fills)

    def _labels(self, column: int, codes: Ints, wanted: Ints) -> list[Any]:
        typed = dict(zip(codes.tolist(), self.table.typed(column), strict=True))
        return [typed[code] if code in typed else self.names[code] for code in wanted.tolist()]
