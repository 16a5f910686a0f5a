"""A table to be filled, with a row of the file for each of its rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from barm._io.contents.categories import Plan, Wanted, planned
from barm._io.contents.selection import Selection
from barm._io.table import Additions, Table, changed
from barm._io.writing import writer
from barm._support import memory
from barm._support.types import Array, Floats, Ints
from barm._tables.order.clock import Clock, find
from barm._tables.order.spelling import later_cells
from barm._tables.order.timeline import Absent

Cells = Callable[[Floats], Array]
_NONE = np.array(None)


class InMemory(ABC):
    X: Floats
    table: Table
    plan: Plan
    used: list[int]
    absent = Absent()
    """The times for which rows were added at the end of X."""
    _stamps: Mapping[int, list[Any]] = MappingProxyType({})

    def total(self, count: Cells) -> Ints:
        return count(self.X)

    @abstractmethod
    def _dated(self) -> list[int]:
        """The columns that may hold dates as text."""

    @cached_property
    def clock(self) -> Clock | None:
        """For the rows that the file has."""
        table, rows = self.table, self.listed()
        return find(
            table.names,
            lambda column, some: table.text(column, rows[some]).tolist(),
            self._dated(),
            table.date_order,
        )

    def listed(self) -> Ints:
        """A row of the file for each row of X that it has."""
        return np.arange(self.table.length)

    def add_times(self, absent: Absent) -> None:
        """Give X an empty row for each of these times."""
        utc, table, rows = self.clock, self.table, self.listed()
        assert utc
        memory.require(
            30.0 * len(absent.times) * self.X.shape[1], "Adding rows", "Check the dates."
        )
        stamps, delays = {}, absent.times - utc.times[absent.before]
        for column in utc.columns:
            cells, texts = np.array(table.typed(column), object)[rows], table.text(column, rows)
            stamps[column] = later_cells(
                cells.tolist(), texts.tolist(), utc.wall, absent.before, delays
            )
        both = [[*table.text(c, rows).tolist(), *map(str, stamps[c])] for c in utc.columns]
        names = [table.names[column] for column in utc.columns]
        again = find(names, lambda c, some: both[c][some], range(len(both)), table.date_order)
        slack = min(0.51, delays.min() / 10)
        if not again or not np.allclose(again.times[len(rows) :], absent.times, 0, slack):
            raise ValueError(
                f"Further times cannot be written in the way that {table.label(utc.columns[0])} "
                "has them. Write its times as 2024-01-31 14:30."
            )
        self.X = np.vstack([self.X, np.full((len(delays), self.X.shape[1]), np.nan)])
        self.absent, self._stamps = absent, stamps


class Wide(InMemory):
    """A row of the file for each row of the table."""

    def __init__(self, table: Table, wanted: Wanted, selection: Selection | None = None) -> None:
        self.plan, self.reasons, read = planned(table, wanted, (), selection)
        self.table, self.used = table, self.plan.columns(table)
        self.X = self.plan.matrix(table, read)

    def add_times(self, absent: Absent) -> None:
        """Columns such as the hour are numbers of X too, and are known in the new rows."""
        super().add_times(absent)
        for position in {*range(len(self.plan.names))} - {*self.plan.levels}:
            if stamps := self._stamps.get(self.table.find(self.plan.names[position])):
                self.X[self.table.length :, position] = np.array(stamps, dtype=np.float64)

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
            gaps = np.isnan(self.X[: self.table.length, position])
            counts[position] = np.sum(self.table.fixed(column) & gaps)
        return counts

    def _dated(self) -> list[int]:
        return sorted(self.reasons)

    def limits(self, signs: Sequence[str]) -> Floats:
        """For each column of X, cells that start with its `signs` become gaps with a limit."""
        found = np.full(self.X.shape, np.nan)
        for position, name in enumerate(self.plan.names):
            if position not in self.plan.levels:
                self.table.censored[column := self.table.find(name)] = signs[position]
                found[:, position] = self.table.limits(column)
        self.X[~np.isnan(found)] = np.nan
        return found

    def write(
        self, path: Path | None, compute: Cells, *, fills: bool = True, flags: bool = False
    ) -> None:
        """Write the file with the cells that `compute` returns for X, except where they are NaN."""
        table, (before, after, *_) = self.table, self.absent
        changes, count = self.plan.changes(table, compute(self.X), codes=fills), table.length
        # Where the file runs backwards in time, so do the new rows.
        order = np.argsort(np.arange(len(before)) * np.sign(after - before), kind="stable")
        rows = {c: np.where(changed(v[count:]), v[count:], _NONE) for c, v in changes.items()}
        rows |= self._copied(changes)
        rows |= {c: np.array(stamps, object) for c, stamps in self._stamps.items()}
        marks = {
            c: np.r_[changed(new[:count]) & ~table.fixed(c), changed(new[count:])[order]]
            for c, new in (changes.items() if flags else ())
        }
        added = Additions(
            {c: own[order].tolist() for c, own in rows.items() if len(order)},
            np.minimum(before, after)[order],
            {c: own for c, own in marks.items() if own.any()},
        )
        own = {column: new[:count] for column, new in changes.items()}
        writer.write_table(path, table, own, added, fills=fills)

    def _copied(self, filled: Collection[int]) -> dict[int, Array]:
        """In a new row, a column that is not filled has its group's key, or its only value."""
        table, found = self.table, {}
        keys = [self.plan.names[at] for at, own in self.plan.levels.items() if not own]
        for column in {*range(len(table.names))} - {*filled} if len(self.absent.times) else ():
            text = table.text(column)
            if table.names[column] in keys or np.all(text == text[0]):
                found[column] = np.array(table.typed(column), object)[self.absent.before]
        return found
