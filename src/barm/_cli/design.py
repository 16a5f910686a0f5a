"""What `barm impute` knows of a table beside its values: its order, its groups and its limits."""

import shlex

import numpy as np

from barm._cli.cells import FileImputer
from barm._data.order import neighbours_are_alike
from barm._io.contents.long import Long
from barm._io.contents.shapes import Wide
from barm._support.numbers import decimals_of
from barm._support.types import Floats
from barm._tables.columns import groups, markers
from barm._tables.columns.preparation import Context
from barm._tables.order.clock import Clock
from barm._tables.order.timeline import MOST_ABSENT, Timeline

_SIGNS = {1.0: "<≤", -1.0: ">≥", 0.0: ""}
_LOOKED_AT = 100_000
# Fewer groups are learned well enough as a category.
_FEWEST_GROUPS = 8
_MONTH_FIRST = "if the month is, pass --date-order mdy"


def describe(imputer: FileImputer, source: Wide | Long, *, add_times: bool) -> list[str]:
    """Give the imputer what its settings need of the file. Returns what to say of that."""
    imputer.n_features_in_, table, names = len(source.plan.names), source.table, source.plan.names
    keys = [table.text(table.find(names[position])).tolist() for position in imputer.groups or ()]
    limits = (
        source.limits([_SIGNS[side] for side in imputer._sides()]) if imputer.censored else None
    )
    imputer.context = Context(groups.labels_of(keys) if keys else None, limits)
    imputer.decimals = decimals_of(source.X)
    if not imputer.ordered:
        advice = (
            "Neighbouring rows are much alike: if they are in time order, --ordered would help."
        )
        alike = not keys and neighbours_are_alike(source.X[:_LOOKED_AT])
        if alike or imputer.max_gap is not None:
            imputer.clock = source.clock
        return (
            [advice] if alike and (imputer.clock is not None or not _has_named_rows(source)) else []
        )
    if not (clock := source.clock):
        if add_times:
            raise ValueError(f"--add-missing-times needs dates, but {table.path} has none.")
        return [
            "No column of dates was found, so the rows are taken as evenly spaced and in order."
        ]
    imputer.clock, rows = clock, source.listed()
    cautions = clock.cautions(lambda row: table.place(rows[row]), _MONTH_FIRST)
    if add_times:
        _add_times(imputer, source, clock)
    labels = " and ".join(map(table.label, clock.columns))
    return [f"The order and spacing of the rows are those of {labels}.", *cautions]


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
        imputer.clock = clock._replace(times=np.r_[times, absent.times], wall=np.r_[wall, later])
        imputer.context = Context(None if labels is None else np.r_[labels, labels[absent.before]])


def _has_named_rows(source: Wide | Long) -> bool:
    """Whether a column of words tells the rows apart, as names of countries do."""
    if not isinstance(source, Wide):
        return False
    for column in list(source.reasons)[:20]:
        texts = source.table.text(column, slice(200)).tolist()
        words = [text for text in texts if text and not any(map(str.isdigit, text))]
        if len(set(words)) > 0.9 * len(texts):
            return True
    return False


def remarks(imputer: FileImputer, source: Wide | Long) -> list[str]:
    """What a careful analyst would want to know of the table, and of its fills."""
    X, plan = source.X, source.plan
    found = markers.advice(X[:_LOOKED_AT, [c for c in range(X.shape[1]) if c not in plan.levels]])
    gaps = np.isnan(X) & [column not in plan.kept for column in range(X.shape[1])]
    if count := int(np.sum(left := gaps & imputer.left(X))):
        found.append(f"{count:,} gaps were left, because their runs are longer than --max-gap.")
    if not imputer.ordered:
        return found
    line = imputer._timeline(X)
    if count := len(source.absent.times):
        found.append(f"The file skipped {count:,} of its time steps, and rows were added for them.")
    elif count := len(line.absent().times):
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
    X, found = source.X[:_LOOKED_AT, numbers], []
    X = X[:, np.sum(~np.isnan(X), axis=0) > 2]
    if not imputer.censored and (side := _gaps_side(X)):
        level = "low" if side == "below" else "high"
        found.append(
            f"Gaps go with {level} values: if they lie beyond a limit of detection, pass "
            f"--censored {side}."
        )
    for name in (source.plan.names[number] for number in imputer._seeming_angles(source.X)):
        found.append(
            f"{name} looks like an angle: if it is one, pass --circular {shlex.quote(name)}."
        )
    plain = not (imputer.groups or len(source.absent.times))
    if X.size and isinstance(source, Wide) and plain and (name := _key(source, X)):
        found.append(f"{name} explains most of the spread: if it names subjects, pass --by {name}.")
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


def _key(source: Wide, X: Floats) -> str:
    """A column of repeated labels, between which most of the variance lies."""
    table, best = source.table, (0.5, "")
    counting = (c for c in source.used[:2] if c in table.read and not np.any(table.values(c) % 1))
    for column in [*list(source.reasons)[:20], *counting]:
        labels = groups.labels_of([table.text(column, slice(_LOOKED_AT)).tolist()])
        if _FEWEST_GROUPS <= len(set(labels)) <= len(labels) / 2 and X.shape[1] > 2 * (
            column in source.used
        ):
            best = max(best, (groups.explained(X, labels), table.names[column] or str(column + 1)))
    return best[1]
