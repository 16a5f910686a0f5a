"""Which columns of a table hold measurements, and why each of the others is left."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from barm._io.cells.parsing import Kind, Parsed
from barm._io.layout.grid_table import GridTable
from barm._io.table import Table
from barm._support.types import Floats
from barm._tables.columns.censoring import WORDS

_SAMPLE = 1000


class NoNumbers(ValueError):
    pass


class Selection(NamedTuple):
    values: dict[int, Floats]
    reasons: dict[int, str]


def select(
    table: Table,
    chosen: Sequence[str] | None = None,
    excluded: Sequence[str] = (),
    *,
    required: bool = True,
) -> Selection:
    """By default, the columns that are mostly numbers and are not identifiers."""
    reasons = {table.find(name): "excluded" for name in excluded}
    if chosen is not None:
        values = {c: table.values(c) for c in map(table.find, chosen) if c not in reasons}
        if required and not values:
            raise ValueError("No column is left to fill.")
        others = (column for column in range(len(table.names)) if column not in values)
        return Selection(values, {column: reasons.get(column, "not chosen") for column in others})
    values = {}
    for column in range(len(table.names)):
        reason = reasons.get(column) or table.role(column) or _plainly_text(table, column)
        if reason := reason or _not_numbers(table, column, parsed := table.parse(column)):
            reasons[column] = reason
        else:
            values[column] = table.values(column, parsed, optional=True)
    if required and all(np.isnan(column).all() for column in values.values()):
        left = "; ".join(f"{table.label(c):.40}: {reasons[c]}" for c in sorted(reasons)[:4])
        advice = table.advice if len(table.names) < 2 else "See --columns, --na and barm inspect."
        raise NoNumbers(
            f"{table.path} has no column of numbers{f' ({left})' * bool(left)}. {advice}"
        )
    return Selection(values, dict(sorted(reasons.items())))


def _plainly_text(table: Table, column: int) -> str:
    """A sample spares a long column of names from being read cell by cell."""
    if table.length < 10 * _SAMPLE or not isinstance(table, GridTable):
        return ""
    sample = table.text(column, np.arange(0, table.length, table.length // _SAMPLE))
    return "text" if np.all(table.reader.parse(sample).kinds == Kind.WORD) else ""


def _not_numbers(table: Table, column: int, parsed: Parsed) -> str:
    counts = np.bincount(parsed.kinds, minlength=Kind.EMPTY + 1)
    plain = counts[Kind.NUMBER] + counts[Kind.DRESSED] + counts[Kind.UNCLEAR]
    if plain and counts[Kind.WORD] <= counts[: Kind.WORD].sum():
        return ""
    text = table.text(column)
    if counts[Kind.WORD] > counts[: Kind.WORD].sum():
        example = str(text[np.argmax(parsed.kinds == Kind.WORD)])
        option = "--censored" if example.lower() in WORDS else "--na"
        return f"mostly text, such as {example!r:.30}; see {option}" if plain else "text"
    flagged = text[parsed.kinds == Kind.FLAGGED]
    if len(flagged):  # As in a column of provisional figures, and unlike 720p.
        return "" if np.any(np.strings.find(flagged, " ") > 0) else "text"
    marks = {cell.lower() for cell in text[parsed.kinds != Kind.EMPTY].tolist()}
    if counts[Kind.BOUND]:
        return "only limits, such as <1"
    signs = marks - table.reader.markers
    numberless = counts[Kind.MARKER] and any(mark[0] in "*/_" for mark in signs)
    return "only signs" if numberless else ""
