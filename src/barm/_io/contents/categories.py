"""The columns that `barm impute` uses, with each category as codes; and the way back to cells."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from barm._io.cells.parsing import folded
from barm._io.contents.selection import Selection, select
from barm._io.table import Changes, Table
from barm._support.types import Floats
from barm._tables.columns.coding import UNKNOWN
from barm._tables.columns.schema import Level, level, levels_of

# "None" is as often a level as a gap, so in text only these are gaps, and what --na names.
_GAPS = frozenset(("", "na", "n/a", "nan", "null", "#n/a", "<na>", "?"))
LEARNED = "a category, which helps to fill the numbers; --categorical does not name it"

Levels = Mapping[int, Sequence[Level]]


@dataclass(frozen=True)
class Wanted:
    """Which columns the user asked for."""

    chosen: Sequence[str] | None = None
    excluded: Sequence[str] = ()
    categorical: Sequence[str] | None = None
    """Those to be filled; or None for all."""
    markers: Sequence[str] = ()
    known: Levels | None = None
    """A saved model's levels, by position in `chosen`. A column that it passes through has none."""
    by: Sequence[str] = ()
    """The columns that name each row's group."""


def _cells(table: Table, column: int, markers: Sequence[str]) -> list[Level | None]:
    """Numbers if the column has nothing else, so that 1 and 1.0 are one level; else its text."""
    if not table.role(column) and not (parsed := table.parse(column)).words.any():
        return [None if value != value else value for value in parsed.values.tolist()]
    gaps = _GAPS | set(map(folded, markers))
    pairs = zip(table.text(column).tolist(), table.typed(column), strict=True)
    return [None if folded(t) in gaps else v if isinstance(v, bool) else t for t, v in pairs]


@dataclass
class Plan:
    """By position in the imputer's table."""

    names: list[str]
    levels: Levels = field(default_factory=dict)
    kept: frozenset[int] = frozenset()
    """The categories that are learned from, and not filled."""
    markers: Sequence[str] = ()

    def _column(self, table: Table, position: int) -> int | None:
        """A file may lack a category that a saved model learned from."""
        name = self.names[position]
        absent = position in self.kept and name not in table.names and not name.isdecimal()
        return None if absent else table.find(name)

    def columns(self, table: Table) -> list[int]:
        """Those that are filled."""
        return [table.find(name) for p, name in enumerate(self.names) if p not in self.kept]

    def matrix(self, table: Table, read: Mapping[int, Floats] | None = None) -> Floats:
        """`read` has columns that were read as numbers already."""
        X, read = np.full((table.length, len(self.names)), np.nan), read or {}
        for position in range(len(self.names)):
            if (column := self._column(table, position)) is None:
                continue
            if position not in self.levels:
                X[:, position] = read[column] if column in read else table.values(column)
                continue
            codes: dict[Any, float] = {own: i for i, own in enumerate(self.levels[position])}
            codes |= {str(own): i for own, i in codes.items()} | {None: np.nan}
            X[:, position] = [codes.get(v, UNKNOWN) for v in _cells(table, column, self.markers)]
        return X

    def changes(self, table: Table, new: Floats, *, codes: bool) -> Changes:
        """With `codes`, a category's fills are written as its column has that level elsewhere."""
        found: dict[int, Any] = {}
        for position in sorted({*range(len(self.names))} - self.kept):
            found[column := table.find(self.names[position])] = own = new[:, position]
            if position in self.levels:
                texts = [None if value != value else f"{value:.4g}" for value in own.tolist()]
                cells = _cells(table, column, self.markers)
                typed = dict(zip(cells[::-1], table.typed(column)[::-1], strict=True))
                labels = [
                    typed.get(each, typed.get(str(each), each)) for each in self.levels[position]
                ]
                if codes:
                    texts = [None if code != code else labels[int(code)] for code in own.tolist()]
                found[column] = np.array(texts, dtype=object)
        return found


def _named(table: Table, wanted: Wanted) -> list[int]:
    """The columns that the user or the file declares to be categories."""
    declared = {*map(table.find, table.categories)} - {
        *map(table.find, [*wanted.excluded, *wanted.by])
    }
    if wanted.chosen and wanted.known is None:
        declared &= {*map(table.find, wanted.chosen)}
    return [*declared, *map(table.find, wanted.categorical or ())]


def selected(table: Table, wanted: Wanted) -> Selection:
    """The columns of numbers."""
    named = _named(table, wanted)
    chosen = wanted.chosen and [name for name in wanted.chosen if table.find(name) not in named]
    excluded = [*wanted.excluded, *(wanted.categorical or ()), *wanted.by]
    return select(table, chosen, excluded, required=not named and len(table.names) < 2)


def planned(
    table: Table, wanted: Wanted, parts: Iterable[Table] = (), selection: Selection | None = None
) -> tuple[Plan, dict[int, str], dict[int, Floats]]:
    """The plan, why each other column is not filled, and the columns that were read on the way.

    If `table` only shows the columns' types, the levels are looked for in `parts`.
    """
    auto, others, named = wanted.categorical is None, range(len(table.names)), _named(table, wanted)
    if wanted.known is not None and wanted.chosen:
        names, skipped = list(wanted.chosen), [*map(table.find, wanted.excluded)]
        present = {p: table.find(names[p]) for p in wanted.known if names[p] in table.names}
        asked = {p for p, c in present.items() if (auto or c in named) and c not in skipped}
        kept = frozenset(p for p, own in wanted.known.items() if p not in asked or not own)
        plan = Plan(names, wanted.known, kept, wanted.markers)
        filled = set(plan.columns(table))
        if lost := filled.intersection(skipped):
            raise ValueError(f"The model needs the column {table.label(min(lost))}.")
        reasons = {c: "not in the model" for c in others if c not in filled}
        return plan, reasons | {c: LEARNED for p, c in present.items() if p in kept}, {}
    keys, (read, reasons) = (
        [table.find(name) for name in wanted.by],
        selection or selected(table, wanted),
    )
    read, reasons = {c: own for c, own in read.items() if c not in keys}, dict(reasons)
    parts, levels = list(parts) or [table], {}
    coded = [
        c
        for c, why in reasons.items()
        if table.names[c].lower().endswith("code") and why == table.role(c)
    ]
    texts = [c for c, why in reasons.items() if why == "text" or c in coded]
    for column in sorted({*named, *texts * (wanted.known is None)} - {*keys}):
        cells = (v for part in parts for v in _cells(part, column, wanted.markers) if v is not None)
        own = levels_of(
            Counter(map(level, cells)), sum(part.length for part in parts), declared=column in named
        )
        if len(own) > 1 or (own and column in named):
            levels[column], reasons[column] = own, LEARNED
    for column in keys:
        levels[column], reasons[column] = (), "the groups"
    used, uses = sorted([*read, *levels]) if levels else list(read), Counter(table.names)
    if (
        not any(levels.values())
        and all(np.isnan(own).all() for own in read.values())
        and parts == [table]
    ):
        select(table, wanted.chosen, [*wanted.excluded, *wanted.by])  # It says why.
    if not used:
        raise ValueError(f"{table.path} has no column of numbers or of categories.")
    # Headings that are missing or repeated cannot name a column, so its number does.
    names = [n if (n := table.names[c]) and uses[n] == 1 else str(c + 1) for c in used]
    kept = frozenset(
        p for p, c in enumerate(used) if c in keys or (c in levels and not (auto or c in named))
    )
    plan = Plan(names, {used.index(c): own for c, own in levels.items()}, kept, wanted.markers)
    filled = set(plan.columns(table))
    return plan, {c: why for c, why in reasons.items() if c not in filled}, read
