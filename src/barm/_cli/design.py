"""What a table's file says beside its values: its layout, its order, its groups and its limits."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from barm._cli.cells import FileImputer
from barm._io.cells.parsing import Kind
from barm._io.contents.categories import Wanted, selected
from barm._io.contents.long import Long
from barm._io.contents.selection import Selection
from barm._io.contents.shapes import Wide
from barm._io.table import Table
from barm._support.numbers import decimals_of
from barm._support.types import Array, Floats, Ints
from barm._tables.columns import groups
from barm._tables.columns.preparation import Context
from barm._tables.order import clock as clocks
from barm._tables.order.clock import Clock
from barm._tables.order.layout import Column, Layout, counted, layout_of
from barm._tables.order.timeline import MOST_ABSENT, Timeline

_SIGNS = {1.0: "<≤", -1.0: ">≥", 0.0: ""}
_LOOKED_AT = 100_000
_MONTH_FIRST = "if the month is, pass --date-order mdy"


def _texts(table: Table, column: int, rows: Ints | slice = slice(None)) -> Array:
    texts = table.text(column, rows)
    return np.where(texts == "", np.array(None), texts.astype(object))


def _layout(
    table: Table, selection: Selection, ordered: bool | None, units: Sequence[int] | None
) -> tuple[Layout, Clock | None]:
    numbers, reasons = selection
    others = [c for c, why in reasons.items() if why != "excluded" or c in (units or ())]
    clock = None
    if ordered is not False:
        dated = [column for column in reasons if column not in (units or ())]
        clock = clocks.find(
            table.names, lambda c, rows: table.text(c, rows).tolist(), dated, table.date_order
        )
    columns = {
        c: Column(table.names[c], partial(_texts, table, c), numbers.get(c))
        for c in sorted([*numbers, *others])
    }
    layout = layout_of(columns, table.length, clock, ordered=ordered, units=units, option="--by")
    if layout.counter is not None:
        clock = counted(numbers[layout.counter], layout.counter)
    return layout, clock


def arranged(
    table: Table,
    wanted: Wanted,
    *,
    ordered: bool | None,
    units: Sequence[str] | None,
    long: bool | None,
    order: Sequence[str] | None,
) -> tuple[Wide | Long, Layout]:
    """`ordered`, `units` and `long` are None if they are to be found. `order` is a saved model's.

    The layout's columns are the file's.
    """
    roles = list(map(table.find, wanted.chosen)) if long and wanted.chosen else None
    keys = None if units is None else list(map(table.find, units))
    if wanted.known is not None and not long:  # The model says which columns are used.
        source = Wide(table, wanted)
        numbers = {
            table.find(name): source.X[:, n]
            for n, name in enumerate(source.plan.names)
            if n not in source.plan.levels
        }
        selection = Selection(numbers, source.reasons)
    else:
        selection = selected(table, replace(wanted, chosen=None) if long else wanted)
    layout, clock = _layout(table, selection, ordered, keys)
    pivots = layout.variable is not None and layout.value is not None and not wanted.chosen
    if long or (pivots and long is None and wanted.categorical is None):
        if pivots and layout.variable is not None and layout.value is not None:
            dated = clock.columns if clock and layout.ordered else []
            roles = [*layout.units, *dated, layout.variable, layout.value]
        return _pivot(Long(table, roles, order, grows=bool(long)), selection, ordered)
    keys = [*layout.units, *([] if layout.variable is None else [layout.variable])]
    if wanted.known is None:
        source = Wide(table, replace(wanted, by=[_name(table, c) for c in keys]), selection)
    if ordered is not False:
        source.clock = clock
    return source, Layout(layout.ordered, tuple(keys), layout.counter)


def _name(table: Table, column: int) -> str:
    name = table.names[column]
    return name if name and table.names.count(name) == 1 else str(column + 1)


def _pivot(source: Long, selection: Selection, ordered: bool | None) -> tuple[Long, Layout]:
    """The keys of its rows may be a clock, and units."""
    table, rows = source.table, source.listed()
    columns = {-1 - n: Column("", list, own) for n, own in enumerate(source.X.T)}
    for c in source.used[:-2]:
        numbers = selection.values[c][rows] if c in selection.values else None
        columns[c] = Column(table.names[c], partial(_texts, table, c, rows), numbers, label=True)
    layout = layout_of(
        columns, len(rows), source.clock, ordered=ordered, units=None, option="--columns"
    )
    if layout.counter is not None:
        source.clock = counted(selection.values[layout.counter][rows], layout.counter)
    if source.clock and min(source.clock.columns) >= 0:
        return source, layout._replace(variable=source.used[-2])
    return source, Layout(bool(ordered), layout.units, None, source.used[-2])


def describe(
    imputer: FileImputer, source: Wide | Long, layout: Layout, *, add_times: bool
) -> list[str]:
    """Give the imputer what its settings need of the file. Returns any cautions."""
    table, rows, imputer.n_features_in_ = source.table, source.listed(), len(source.plan.names)
    keys = [table.text(column, rows) for column in layout.units]
    imputer.context = Context(groups.labels_of(keys) if keys else None, _limits(imputer, source))
    imputer.decimals = decimals_of(source.X)
    clock = imputer.clock = source.clock if imputer.ordered or imputer.max_gap is not None else None
    imputer.named = {
        "units": tuple(map(table.label, layout.units)),
        "clock": tuple(map(table.label, clock.columns if clock and imputer.ordered else ())),
        "variable": None if layout.variable is None else table.label(layout.variable),
    }
    if clock:  # The imputer numbers its own columns.
        places = {name: number for number, name in enumerate(source.plan.names)}
        own = [places[table.names[c]] for c in clock.columns if table.names[c] in places]
        imputer.clock = clock._replace(columns=own * isinstance(source, Wide))
    if add_times and (not clock or clock.counts is not None):
        raise ValueError(f"--add-missing-times needs dates, but {table.path} has none.")
    if not (clock and imputer.ordered):
        return []
    cautions = clock.cautions(lambda row: table.place(rows[row]), _MONTH_FIRST)
    if add_times:
        _add_times(imputer, source, clock)
    return cautions


def _limits(imputer: FileImputer, source: Wide | Long) -> Floats | None:
    stated = imputer.censored == "auto"
    if stated and imputer._stated is None:
        names, table = source.plan.names, source.table
        columns = (
            [source.used[-1]] * len(names)
            if isinstance(source, Long)
            else [*map(table.find, names)]
        )
        own = {column: _stated_side(table, column) for column in set(columns)}
        imputer._stated = np.array([own[column] for column in columns])
    if not (sides := imputer._sides()).any():
        return None
    limits = source.limits([_SIGNS[side] for side in sides])
    return np.where(np.isnan(limits) & (sides * stated != 0), np.copysign(np.inf, sides), limits)


def _stated_side(table: Table, column: int) -> float:
    bounds = np.flatnonzero(table.read.get(column, np.zeros(0)) == Kind.BOUND)
    signs = {cell[0] for cell in table.text(column, bounds).tolist()} if len(bounds) else {""}
    return next((side for side, own in _SIGNS.items() if signs <= set(own)), 0.0)


def _add_times(imputer: FileImputer, source: Wide | Long, clock: Clock) -> None:
    table, (times, wall, *_), labels = source.table, clock, imputer.context.labels
    if clock.doubt:
        raise ValueError(f"{clock.doubt} Pass --date-order dmy or --date-order mdy.")
    absent = Timeline.of(times, labels, len(times)).absent()
    if absent.stray is not None:
        row, column = source.listed()[absent.stray], clock.columns[0]
        raise ValueError(
            f"{table.cell(row, column)}: {table.text(column)[row]!s} lies far from the other "
            f"dates. At most {max(MOST_ABSENT, len(times)):,} rows are added in one place. "
            "Correct the date, or split the file there."
        )
    if len(absent.times):
        source.add_times(absent)
        later = absent.times + (wall - times)[absent.before]
        assert imputer.clock
        imputer.clock = imputer.clock._replace(
            times=np.r_[times, absent.times], wall=np.r_[wall, later]
        )
        if (limits := imputer.context.limits) is not None:
            limits = np.vstack(
                [limits, np.tile(np.copysign(np.inf, imputer._sides()), (len(later), 1))]
            )
        imputer.context = Context(
            None if labels is None else np.r_[labels, labels[absent.before]], limits
        )


def remarks(imputer: FileImputer, source: Wide | Long) -> list[str]:
    """What a careful analyst would want to know of the table, and of its fills."""
    X, plan = source.X, source.plan
    found = []
    if isinstance(source, Long) and (count := source.unlisted):
        found.append(
            f"The file has no line for {count:,} further cells; --long adds and fills them."
        )
    gaps = np.isnan(imputer._encoder()(X)) & [
        column not in plan.kept for column in range(X.shape[1])
    ]
    if count := int(np.sum(left := gaps & imputer.left(X))):
        found.append(f"{count:,} gaps were left, because their runs are longer than --max-gap.")
    if not imputer.uses_order_ and not len(source.absent.times):
        return found
    line = imputer._timeline(X)
    if count := len(source.absent.times):
        found.append(f"The file skipped {count:,} of its time steps, and rows were added for them.")
    elif imputer.clock and imputer.clock.counts is None and (count := len(line.absent().times)):
        found.append(
            f"The file skips {count:,} of its time steps; --add-missing-times adds their rows."
        )
    if count := int(np.sum(line.beyond(gaps) & ~left)):
        found.append(
            f"{count:,} of the fills lie before the first observation of their column, or beyond "
            "the last. They are forecasts, and their errors may be larger than those above."
        )
    return found


def hints(imputer: FileImputer, source: Wide | Long) -> list[str]:
    """The settings that the data suggest, once they are fitted without them."""
    numbers = [c for c in range(source.X.shape[1]) if c not in source.plan.levels]
    X, found = imputer._encoder()(source.X[:_LOOKED_AT])[:, numbers], []
    X = X[:, np.sum(~np.isnan(X), axis=0) > 2]
    if not imputer._preparation.censoring and (side := _gaps_side(X)):
        level = "low" if side == "below" else "high"
        found.append(
            f"Gaps go with {level} values: if they lie beyond a limit of detection, pass "
            f"--censored {side}."
        )
    return found


def _gaps_side(X: Floats) -> str:
    """Whether rows with a gap in one column are low, or high, in the columns that go with it."""
    X = X[~np.isnan(X[:, :300]).all(axis=1), :300]
    gaps = np.isnan(X)
    Z = np.nan_to_num((X - np.nanmean(X, axis=0)) / (np.nanstd(X, axis=0) + 1e-300))
    links = Z.T @ Z / len(Z) * (1 - np.eye(X.shape[1]))
    signs = Z @ links / (~gaps @ np.abs(links) + 1e-300)
    signs = (signs - signs.mean(axis=0)) / (signs.std(axis=0) + 1e-300)
    counts = gaps.sum(axis=0)
    shifts = np.sum(signs * gaps, axis=0)[counts >= 5] / counts[counts >= 5]
    if counts.sum() < 20 or not len(shifts) or abs(shift := np.median(shifts)) < 0.35:
        return ""
    return ("below" if shift < 0 else "above") * bool(abs(shift) * np.sqrt(counts.sum()) > 5)
