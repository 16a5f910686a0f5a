"""Take numbers and codes out of arrays and frames, and write only the gaps back."""

from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from numbers import Number
from typing import Any, Literal

import numpy as np

from barm._support import checks
from barm._support.frames import Frame, narwhals, objects, plain
from barm._support.types import Array, Bools, Floats, Ints
from barm._tables.columns.censoring import WORDS, limit_in
from barm._tables.columns.coding import UNKNOWN
from barm._tables.columns.rows import with_gaps
from barm._tables.columns.schema import Level, Schema, Tallies, level, merged
from barm._tables.order.layout import Column

Kind = Literal["number", "category", "text", "other"]


def kind(cells: Any) -> Kind:
    """By its type; a column of objects by its cells."""
    nw, dtype = narwhals(), cells.dtype
    if dtype in (nw.Boolean, nw.Categorical, nw.Enum):
        return "category"
    if dtype.is_numeric():
        return "number"
    if dtype not in (nw.String, nw.Object, nw.Unknown):
        return "other"
    types = {type(value) for value in objects(cells)} - {type(None)}
    if not types:
        untyped = dtype != nw.String or str(getattr(cells.to_native(), "dtype", "")) == "object"
        return "number" if untyped else "text"
    if types <= {bool, np.bool_}:
        return "category"
    if any(issubclass(own, Number) for own in types):
        return "number"  # A stray word among them is then an error.
    return "text" if all(issubclass(own, str) for own in types) else "other"


def cells_of(X: Any, number: int) -> list[Any]:
    """The levels of an index are numbered after the columns."""
    if not isinstance(X, Frame):
        return list(X[:, number].tolist())
    if number < X.shape[1]:
        return objects(X.column(number))
    if X.index is None or number - X.shape[1] >= X.index.nlevels:
        raise ValueError("X lacks a level of the index that the imputer was fitted with.")
    return list(X.index.get_level_values(number - X.shape[1]).tolist())


def names_of(X: Any) -> list[str]:
    """Those of the columns, and then of the levels of an index that is more than a count."""
    if not isinstance(X, Frame):
        return [""] * X.shape[1]
    index = X.index
    plain = index is None or (index.nlevels == 1 and index.name is None and index.is_unique)
    names = [label if isinstance(label, str) else "" for label in X.labels]
    return names + ([] if plain else [str(name or "index") for name in index.names])


def columns_of(X: Any, marker: float) -> dict[int, Column]:
    found = {}
    for number, name in enumerate(names_of(X)):
        if not isinstance(X, Frame):
            found[number] = Column(name, list, with_gaps(X[:, number], marker))
        elif number >= X.shape[1]:
            level = X.index.get_level_values(number - X.shape[1])
            numbers = np.asarray(level, float) if level.dtype.kind in "iuf" else None
            found[number] = Column(name, level.to_numpy, numbers, label=True)
        elif (cells := X.column(number)).dtype.is_numeric():
            found[number] = Column(name, list, with_gaps(X.numbers(number), marker))
        else:
            found[number] = Column(name, cells.to_numpy, None)
    return found


def stated_sides(X: Any) -> Floats:
    """For each column, the side of the limits that its cells give, as `<0.5` does; or 0."""
    nw, sides = narwhals(), np.zeros(X.shape[1])
    for number in range(X.shape[1] * isinstance(X, Frame)):
        if (cells := X.column(number)).dtype in (nw.String, nw.Object):
            head = [own for own in objects(cells[:100]) if isinstance(own, str)]
            if all(
                limit_in(own) or limit_in(f"<{own}") or own.lower() in ("", *WORDS) for own in head
            ):
                texts = {own for own in objects(cells) if isinstance(own, str)}
                found = {own[0] for own in map(limit_in, texts) if own}
                sides[number] = found.pop() if len(found) == 1 else 0
    return sides


def uncensored(X: Frame, sides: Floats, *, blanks: bool) -> Frame:
    """With gaps in place of cells such as `<0.5` and `ND`, in censored columns of numbers.

    Its other gaps are beyond the limit too if `blanks` says so.
    """
    open_ = np.where(sides * (not blanks), np.copysign(np.inf, sides), np.nan)
    nw, limits, data = narwhals(), np.tile(open_, (len(X), 1)), X.data

    def read(cell: Any, side: float) -> tuple[float, float]:
        if cell is None or (isinstance(cell, str) and cell.strip().lower() in ("", *WORDS)):
            return np.nan, np.nan if blanks or (cell and cell.strip()) else side * np.inf
        found = limit_in(cell) if isinstance(cell, str) else None
        return (np.nan, found[1]) if found and found[0] == side else (float(cell), np.nan)

    for number in np.flatnonzero(sides).tolist():
        if (cells := X.column(number)).dtype in (nw.String, nw.Object):
            with suppress(TypeError, ValueError):  # It is text, then.
                values, own = np.array([read(cell, sides[number]) for cell in objects(cells)]).T
                if np.isnan(values).sum() > cells.null_count():
                    data = data.with_columns(X.series(values.copy()).alias(cells.name))
                    limits[:, number] = own
    return replace(X, data=data, limits=limits)


def _levels(X: Any, number: int, marker: float) -> list[Level | None]:
    values = cells_of(X, number)
    gaps = {None} | {v for v in set(values) if v != v or (v == marker and type(v) is not bool)}
    keys = {v: None if v in gaps else level(v) for v in set(values)}
    return [keys[value] for value in values]


def tallies(X: Any, columns: Sequence[int], marker: float) -> Tallies:
    found = {c: Counter(v for v in _levels(X, c, marker) if v is not None) for c in columns}
    return merged(found, {c: Counter() for c in columns})


def encoded(X: Any, schema: Schema, marker: float) -> Floats:
    """Numbers and codes, with NaN in the gaps. A column that passes through is all zeros."""
    if schema.numeric and not isinstance(X, Frame):
        return schema.unmarked(with_gaps(X, marker))
    values = np.zeros(X.shape)
    for number, own in enumerate(schema.levels):
        if own is None:  # The marker is looked for in the column's type, to which it was rounded.
            cells = X.numbers(number) if isinstance(X, Frame) else X[:, number]
            if np.iscomplexobj(cells):
                checks.require_real(cells.dtype, f"X's column {X.labels[number]!r}")
            values[:, number] = with_gaps(cells, marker)
        elif own:
            codes: dict[Level | None, float] = {None: np.nan, **{v: i for i, v in enumerate(own)}}
            codes |= {row[number]: np.nan for row in schema.markers}
            values[:, number] = [codes.get(v, UNKNOWN) for v in _levels(X, number, marker)]
    return schema.unmarked(values)


def emptied(X: Frame, cells: Bools) -> Any:
    """A frame of the caller's kind, with gaps in these cells."""
    columns = [X.column(number) for number in range(X.shape[1])]
    for number in np.flatnonzero(cells.any(axis=0)).tolist():
        own = columns[number]
        if X.index is None:
            columns[number] = own.scatter(
                rows := np.flatnonzero(cells[:, number]), [None] * len(rows)
            )
        else:  # Of the libraries, pandas alone has types that must widen to hold a gap.
            columns[number] = narwhals().from_native(
                own.to_native().mask(cells[:, number]), series_only=True
            )
    return X.native(columns)


def like(X: Any, values: Array) -> Any:
    """`values` under the labels of `X`, if it has any."""
    return X.native(list(np.ascontiguousarray(values.T))) if isinstance(X, Frame) else values


def filled(
    X: Any,
    schema: Schema,
    values: Array,
    gaps: Bools,
    added: Sequence[str],
    floats: Collection[int] | None = None,
) -> Any:
    """`X` with its gaps taken from `values`, whose further columns are `added`.

    Whole numbers with gaps become floating point, unless that would round some. `floats` says
    instead which columns do, gaps or not, so that the parts of a table agree.
    """
    width = X.shape[1]
    if not isinstance(X, Frame):
        values = values if checks.fits_doubles(X) else values.astype(object)
        for j, own in enumerate(schema.levels):
            if own is not None:
                values[gaps[:, j], j] = np.array(own)[values[gaps[:, j], j].astype(np.intp)]
        np.copyto(values[:, :width], X, where=~gaps, casting="unsafe")
        return values
    columns = []
    for j, own in enumerate(schema.levels):
        cells, rows = X.column(j), np.flatnonzero(gaps[:, j])
        if own and len(rows):
            cells = _with_levels(X, cells, rows, [own[int(code)] for code in values[rows, j]])
        elif own is None and (len(rows) or j in (floats or ())):
            cells = _with_numbers(X, j, rows, values[:, j], None if floats is None else j in floats)
        columns.append(cells)
    return X.native(columns + list(np.ascontiguousarray(values[:, width:].T)), added)


def _with_numbers(X: Frame, number: int, rows: Ints, new: Floats, widen: bool | None) -> Any:
    nw, cells = narwhals(), X.column(number)
    dtype, fills = cells.dtype, new[rows].tolist()
    if dtype == nw.Decimal:
        fills = [None if v != v else Decimal(f"{v:.{dtype.scale}f}") for v in fills]
        if X.index is None:  # Older versions of Polars cannot scatter these.
            values = plain(cells)
            values[rows] = fills
            return X.series(values.tolist(), dtype)
    elif dtype.is_float():
        return cells.scatter(rows, new[rows].astype(plain(cells[:0]).dtype))
    elif (exact := checks.fits_doubles(np.delete(plain(cells), rows))) and widen is not False:
        if not dtype.is_integer():
            return X.series(np.ascontiguousarray(new))
        return cells.cast(nw.Float64).scatter(rows, new[rows])
    elif widen and not exact:
        raise ValueError(f"X's column {X.labels[number]!r} has integers that floats would round.")
    elif dtype.is_integer():
        fills = checks.rounded_among(new[rows], plain(cells.drop_nulls()))
    elif any(isinstance(value, Decimal) for value in objects(cells)):
        fills = [None if v != v else Decimal(f"{v:.12g}") for v in fills]
    return cells.scatter(rows, fills)


def _with_levels(X: Frame, cells: Any, rows: Ints, labels: list[Level]) -> Any:
    """A fill is a copy of a cell that has its level, which keeps any type as it is."""
    values = objects(cells)
    places = {level(value): row for row, value in enumerate(values) if value is not None}
    if places.keys() >= set(labels):
        sources = np.arange(len(values))
        sources[rows] = [places[label] for label in labels]
        return cells[sources]
    if str(getattr(native := cells.to_native(), "dtype", "")) == "category":
        known = {level(value): value for value in native.cat.categories}
        native = native.cat.add_categories([v for v in dict.fromkeys(labels) if v not in known])
        cells = narwhals().from_native(native, series_only=True)
        return cells.scatter(rows, [known.get(label, label) for label in labels])
    for row, label in zip(rows.tolist(), labels, strict=True):
        values[row] = label
    rebuilt = X.series(values)
    if kind(rebuilt) == kind(cells) or (kind(cells) == "category" and kind(rebuilt) == "text"):
        with suppress(Exception):  # An Enum may lack the level. Each library has its own error.
            return cells.scatter(rows, labels) if X.index is not None else rebuilt.cast(cells.dtype)
    return rebuilt


def declared_order(X: Frame, number: int) -> tuple[Level, ...]:
    """The levels of an ordered categorical. Polars has no other kind, so its order says nothing."""
    native = (cells := X.column(number)).to_native()
    own = getattr(native, "type", None) if X.library == "pyarrow" else native.dtype
    if not getattr(own, "ordered", False):
        return ()
    levels = native.cat.categories if hasattr(native, "cat") else cells.cat.get_categories()
    return tuple(map(level, levels.to_list()))
