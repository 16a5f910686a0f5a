"""A table to be filled, with a row of the file for each of its rows."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from barm._files.contents.categories import Wanted, planned
from barm._files.table import Table
from barm._files.writing import writer
from barm._support.types import Array, Floats, Ints
from barm._tables.order import clock

Cells = Callable[[Floats], Array]


class InMemory:
    X: Floats

    def total(self, count: Cells) -> Ints:
        return count(self.X)


class Wide(InMemory):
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

    def times(self, *, wall: bool = False) -> tuple[Floats, list[str]] | None:
        """Each row's time in seconds, and the columns that give it."""
        table, read = self.table, clock.on_the_wall if wall else list
        found = clock.from_columns(
            table.names, lambda c, rows: read(table.text(c, rows).tolist()), list(self.reasons)
        )
        return found and (found[0], [table.label(column) for column in found[1]])

    def limits(self, signs: Sequence[str]) -> Floats:
        """For each column of X, cells that start with its `signs` become gaps with a limit."""
        found = np.full(self.X.shape, np.nan)
        for position, name in enumerate(self.plan.names):
            if position not in self.plan.levels:
                self.table.censored[column := self.table.find(name)] = signs[position]
                found[:, position] = self.table.limits(column)
        self.X[~np.isnan(found)] = np.nan
        return found

    def write(self, path: Path | None, compute: Cells, *, fills: bool = True) -> None:
        """Write the file with the cells that `compute` returns for X, except where they are NaN."""
        changes = self.plan.changes(self.table, compute(self.X), codes=fills)
        writer.write_table(path, self.table, changes, fills=fills)
