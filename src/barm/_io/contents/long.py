"""A table to be filled, with a row of the file for each cell: its keys, and its value."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from barm._io.cells.parsing import Kind
from barm._io.contents.categories import Plan
from barm._io.contents.shapes import Cells, InMemory
from barm._io.table import Additions, Table
from barm._io.writing import writer
from barm._support import memory
from barm._support.types import Floats, Ints
from barm._tables.order.layout import COUNTER


def _combined(codes: Sequence[Ints]) -> tuple[Ints, Ints]:
    """The first row of each combination, in order of appearance, and each row's combination."""
    _, first, own = np.unique(
        np.column_stack(codes), return_index=True, return_inverse=True, axis=0
    )
    return np.sort(first), np.argsort(np.argsort(first))[own.ravel()]


def _roles(table: Table) -> list[int]:
    """The first three columns, if they can be; else those that vary, and the last of numbers."""
    columns = range(len(table.names))
    parsed = enumerate(map(table.parse, columns))
    numeric = [c for c, own in parsed if np.sum(own.kinds < Kind.WORD) > np.sum(own.words)]
    codes = [np.unique(table.text(column), return_inverse=True)[1] for column in columns]
    usual = len(columns) == 3 or len(_combined(codes[:2])[0]) == table.length
    numeric = [c for c in numeric if not COUNTER.fullmatch(table.names[c])] or numeric
    if (2 in numeric and usual) or not numeric:
        return [0, 1, 2]
    value = next((c for c in numeric if "value" in table.names[c].lower()), numeric[-1])
    keys = [c for c in columns if c != value and codes[c].any() and np.all(table.text(c) != "")]
    if value < min(keys, default=0):
        keys.sort(key=lambda column: -codes[column].max())
    enough = (
        n
        for n in range(2, len(keys) + 1)
        if len(_combined([codes[c] for c in keys[:n]])[0]) == table.length
    )
    return [*keys[: next(enough, 2)], value] if len(keys) > 1 else [0, 1, 2]


def _spelling(label: str) -> str:
    return " ".join(normalize("NFKC", label).casefold().split()).removesuffix(".")


def _keys(table: Table, columns: Sequence[int]) -> list[tuple[list[str], Ints]]:
    """Labels that are only spelled differently are one, unless that would list a cell twice."""
    keys = [table.labels(column) for column in columns]
    for number, (labels, codes) in enumerate(keys):
        kept: dict[str, int] = {}  # The commonest spelling.
        for code in np.argsort(-np.bincount(codes), kind="stable").tolist():
            kept.setdefault(_spelling(labels[code]), code)
        if len(kept) == len(labels):
            continue
        targets = np.array([kept[_spelling(label)] for label in labels])
        used, merged = np.unique(targets[codes], return_inverse=True)
        others = [own for n, (_, own) in enumerate(keys) if n != number]
        if alike := len(_combined([merged, *others])[0]) == table.length:
            keys[number] = [labels[code] for code in used], merged
        pairs = [
            f"{a!r} and {labels[b]!r}"
            for a, b in zip(labels, targets, strict=True)
            if a != labels[b]
        ]
        table.remarks.append(
            f"{'Taken as one label' if alike else 'Kept apart'}: {'; '.join(pairs[:5])}."
        )
    return keys


class Long(InMemory):
    """The last key names the table's columns, and the others together its rows."""

    def __init__(
        self, table: Table, roles: Sequence[int] | None, order: Sequence[str] | None, *, grows: bool
    ) -> None:
        """`order` lists the columns that it must have. If it `grows`, absent cells are gaps."""
        if len(roles or table.names) < 3:
            raise ValueError("--long needs three columns; name them as --columns ROW,COLUMN,VALUE.")
        self.table, self.used = table, list(roles or _roles(table))
        self._grows = grows
        self.reasons = {c: "not chosen" for c in range(len(table.names)) if c not in self.used}
        *self._keys, (self.names, self._cols) = _keys(table, self.used[:-1])
        self._first, self._rows = _combined([codes for _, codes in self._keys])
        if order is not None:
            position = {_spelling(name): index for index, name in enumerate(order)}
            found = [
                order.index(n) if n in order else position.get(_spelling(n)) for n in self.names
            ]
            if None in found:
                raise ValueError(
                    f"The model does not know the column {self.names[found.index(None)]!r}."
                )
            self._cols, self.names = np.array(found)[self._cols], list(order)
        self.plan, shape = Plan(self.names), (len(self._first), len(self.names))
        advice = "For a sparse table, use barm recommend or barm complete --triplets."
        memory.require(30.0 * shape[0] * shape[1], f"A {shape[0]:,}×{shape[1]:,} table", advice)

        first = np.unique(self._rows * shape[1] + self._cols, return_index=True)[1]
        if len(first) < table.length:
            row = int(np.setdiff1d(np.arange(table.length), first)[0])
            pair = ", ".join(str(table.text(column)[row]) for column in self.used[:-1])
            raise ValueError(f"{table.path}, {table.place(row)}: the pair {pair} is listed twice.")
        self.X = self._spread(table.values(self.used[-1]))

    def _spread(self, values: Floats) -> Floats:
        X = np.full((len(self._first), len(self.names)), np.nan)
        X[self._rows, self._cols] = values
        return X

    def place(self, row: int, column: int) -> str:
        listed = int(np.argmax((self._rows == row) & (self._cols == column)))
        return f"{self.table.place(listed)}, {self.names[column]}"

    def _dated(self) -> list[int]:
        return self.used[:-2]

    def listed(self) -> Ints:
        return self._first

    def limits(self, signs: Sequence[str]) -> Floats:
        self.table.censored[self.used[-1]] = max(signs)
        found = self._spread(self.table.limits(self.used[-1]))
        self.X[~np.isnan(found)] = np.nan
        return found

    @property
    def unlisted(self) -> int:
        """How many cells have no line, and get none."""
        return 0 if self._grows else len(self._first) * len(self.names) - self.table.length

    def held(self) -> Ints:
        unknown = self.table.fixed(self.used[-1]) & np.isnan(self.X[self._rows, self._cols])
        unlisted = len(self._first) - np.bincount(self._cols, minlength=len(self.names))
        held = np.bincount(self._cols[unknown], minlength=len(self.names))
        return np.asarray(held if self._grows else held + unlisted)

    def write(
        self, path: Path | None, compute: Cells, *, fills: bool = True, flags: bool = False
    ) -> None:
        """Pairs that the file does not list are added at its end."""
        table, new = self.table, compute(self.X)
        absent = ~np.isnan(new) & (self._grows | (np.arange(len(new)) >= len(self._first))[:, None])
        absent[self._rows, self._cols] = False
        rows, cols = np.nonzero(absent)
        added: dict[int, list[Any]] = {self.used[-1]: new[absent].tolist()}
        texts = {column: set(table.text(column).tolist()) for column in self.reasons}
        constant = [column for column, own in texts.items() if len(own) == 1 and own != {""}]
        first = np.r_[self._first, self._first[self.absent.before]].tolist()
        for column in [*self.used[:-2], *constant]:
            typed = table.typed(column)
            keys = [typed[row] for row in first]
            keys[len(self._first) :] = self._stamps.get(column, keys[len(self._first) :])
            added[column] = [keys[row] for row in rows.tolist()]
        pairs = zip(self._cols.tolist(), table.typed(self.used[-2]), strict=True)
        spelled = dict(reversed(list(pairs)))
        added[self.used[-2]] = [spelled.get(code, self.names[code]) for code in cols.tolist()]
        value, own = self.used[-1], new[self._rows, self._cols]
        marks = np.r_[~np.isnan(own) & ~table.fixed(value), np.ones(len(rows), dtype=bool)]
        more = Additions(added if len(rows) else {}, None, {value: marks} if flags else {})
        writer.write_table(path, table, {value: own}, more, fills=fills)
