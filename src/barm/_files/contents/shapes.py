"""The two ways in which a file lays out a table to be filled: wide, and long."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from barm._files.cells.categories import Plan, Wanted, planned
from barm._files.table import Table
from barm._files.writing import writer
from barm._support import memory
from barm._support.types import Array, Floats, Ints
from barm._tables import clock

Cells = Callable[[Floats], Array]


class _InMemory:
    X: Floats

    def total(self, count: Cells) -> Ints:
        return count(self.X)


class Wide(_InMemory):
    """A row of the file for each row of the table."""

    def __init__(self, table: Table, wanted: Wanted) -> None:
        self.plan, self.reasons, read = planned(table, wanted)
        self.table, self.used = table, self.plan.columns(table)
        self.X = self.plan.matrix(table, read)

    def place(self, row: int, column: int) -> str:
        """Where a cell of X is in the file."""
        return (
            f"{self.table.place(row)}, {self.table.label(self.table.find(self.plan.names[column]))}"
        )

    def held(self) -> Ints:
        """For each column, the cells without a value that are no gaps, such as formulas."""
        counts = np.zeros(self.X.shape[1], dtype=np.intp)
        positions = sorted({*range(len(counts))} - self.plan.kept)
        for position, column in zip(positions, self.used, strict=True):
            counts[position] = np.sum(self.table.fixed(column) & np.isnan(self.X[:, position]))
        return counts

    def times(self) -> tuple[Floats, list[str]] | None:
        """Each row's time in seconds, and the columns that give it."""
        others = list(self.reasons)
        found = clock.from_texts(self.table.text(column).tolist() for column in others)
        return found and (found[0], [self.table.label(others[number]) for number in found[1]])

    def write(self, path: Path | None, compute: Cells, *, fills: bool = True) -> None:
        """Write the file with the cells that `compute` returns for X, except where they are NaN."""
        changes = self.plan.changes(self.table, compute(self.X), codes=fills)
        writer.write_table(path, self.table, changes, fills=fills)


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
        self.plan, self._row_labels = Plan(self.names), row_labels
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

    def times(self) -> tuple[Floats, list[str]] | None:
        found = clock.seconds(self._row_labels)
        return None if found is None else (found, [self.table.label(self.used[0])])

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
        writer.write_table(path, self.table, changes, added if len(rows) else None, fills=fills)

    def _labels(self, column: int, codes: Ints, wanted: Ints) -> list[Any]:
        typed = dict(zip(codes.tolist(), self.table.typed(column), strict=True))
        return [typed[code] if code in typed else self.names[code] for code in wanted.tolist()]
