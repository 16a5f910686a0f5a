"""The user's data as an array of numbers and codes, with the way there and back."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from barm._data import order
from barm._data.clock import Grid
from barm._fill.fill import DEFAULTS, fill
from barm._fill.tables import TableImputer
from barm._inputs import measurements
from barm._inputs.layout import Layout, is_array_of_its_own
from barm._support import checks, memory
from barm._support.frames import Frame, is_dask, is_frame, matrix
from barm._support.numbers import column_deviations
from barm._support.types import Array, Bools, Floats
from barm._tables.columns.markers import markers_of
from barm._tables.columns.schema import Schema
from barm._tables.front import frames
from barm._tables.front.engine import Imputer
from barm._tables.order import clock

# An axis has an order if neighbours along it differ by under this share of what any two slices do.
_ORDERED = 0.7
CENSORED = (
    "Gaps beyond a limit of detection are unlike any known cell, so hiding known cells cannot "
    "check their fills."
)


@dataclass(frozen=True, eq=False)
class Subject:
    values: Array
    """With NaN in the gaps. Frames come first, a series is a column, and rows are in time order."""
    without: Callable[[Bools], Any]
    """A copy of the data in the user's form, with these cells hidden too."""
    read: Callable[[Any], Array]
    """From anything in the user's form to the layout of `values`."""
    read_numbers: Callable[[Any], Array]
    """The same for something that has numbers in every column, such as deviations."""
    names: Sequence[Any] = ()
    """Those of a table's columns."""
    levels: Sequence[int] = ()
    """For each column of a table, how many levels it has; 0 for numbers."""
    times: Floats | None = None
    """Each row's, if there is a clock."""
    land: bool = True
    """Whether cells that no frame of a stack shows are left unfilled."""
    periods: Mapping[int, float] = field(default_factory=dict)
    """Those of a table's columns that are angles, by position."""

    def __getstate__(self) -> dict[str, Any]:
        """An evaluation keeps its subject for the picture, which needs none of its functions."""
        return {name: own for name, own in vars(self).items() if not callable(own)}

    @cached_property
    def seen(self) -> Bools:
        return np.asarray(~np.isnan(self.values))

    @cached_property
    def gaps(self) -> Bools:
        """Those that are to be filled."""
        unseen = (self.values.ndim > 2 and self.land and len(self.values) > 1) or bool(self.names)
        return np.asarray(~self.seen & (self.seen.any(axis=0) | (not unseen)))

    @cached_property
    def categories(self) -> Bools:
        """Which cells of a row, or of a frame, are categories."""
        shape = self.values.shape[1:]
        return np.greater(self.levels, 0) if len(self.levels) else np.zeros(shape, dtype=bool)

    @cached_property
    def units(self) -> Floats:
        """A table's columns are in units of their own, so each is judged by its deviation."""
        if not self.names:
            return np.ones(self.values.shape[1:])
        deviations = column_deviations(self.values)
        return np.where((deviations > 0) & ~self.categories, deviations, 1.0)

    @cached_property
    def ordered(self) -> list[int]:
        """The axes along which neighbours are alike. The one that is most like time comes first."""
        values = (self.values / self.units).real
        roughness = order.roughness(values / (np.nanmax(np.abs(values)) or 1.0))
        if self.names:  # A panel's columns share a unit, so they are compared unscaled too.
            known = np.sort(self.values.real[self.seen])
            ranks = np.where(self.seen, np.searchsorted(known, self.values.real), np.nan)
            roughness[1] = min(roughness[1], order.roughness(ranks)[1])
        if self.names and (self.categories.any() or len(self.names) < 8 or roughness[1] > 0.3):
            roughness[1] = 1  # A table's columns have an order only if that is plain, as for years.
        axes = [int(axis) for axis in np.argsort(roughness) if roughness[axis] < _ORDERED]
        if self.times is not None or (0 in axes and values.ndim > 2 and roughness[0] < 0.1):
            axes = [0, *(axis for axis in axes if axis)]
        return axes

    @cached_property
    def is_mirrored(self) -> bool:
        """Whether it is a symmetric matrix, in which a cell's mirror image would give it away."""
        X = self.values
        if X.shape != (len(X), len(X)) or not (both := np.triu(self.seen & self.seen.T, 1)).any():
            return False
        return bool(np.allclose(X[both], X.T[both].conj(), 1e-6, 0))

    def in_time_order(self, times: Floats | None, labels: Array | None = None) -> "Subject":
        """Units with different `labels` follow each other."""
        if times is None or np.isnan(times).any():
            return self
        times = times if labels is None else Grid.of(times).places(times, labels, len(times))
        rows = np.argsort(times, kind="stable")
        return replace(
            self,
            values=self.values[rows],
            without=lambda held: self.without(held[np.argsort(rows)]),
            read=lambda filled: self.read(filled)[rows],
            read_numbers=lambda filled: self.read_numbers(filled)[rows],
            times=times[rows],
        )


def subject_of(X: Any, filler: Any) -> Subject:
    """An imputer that is the `filler` says what marks a gap, and which numbers are categories."""
    if is_dask(X):
        raise ValueError("evaluate needs data in memory. Compute X, or a part of it, first.")
    marker = getattr(filler, "missing_values", np.nan)
    marker = marker if isinstance(marker, int | float) else np.nan
    if getattr(filler, "censored", None) not in (None, "auto"):
        raise ValueError(CENSORED)
    if is_frame(X) or isinstance(filler, Imputer):
        found = _of_table(X, filler)
    else:
        finds = filler in (None, fill) and not checks.is_sparse(X)
        found = _of_array(_dense(X) if checks.is_sparse(X) else X, marker, finds=finds)
    return replace(found, land=not getattr(filler, "keywords", {}).get("fill_unseen"))


def _dense(X: Any) -> Array:
    """Of an entry that is repeated, the last value counts."""
    memory.require(20.0 * X.shape[0] * X.shape[1], "Evaluating this matrix", "Take a part of it.")
    cells, values = measurements.observed_entries(X)
    dense = np.full(X.shape, np.nan, values.dtype)
    dense[cells.rows, cells.cols] = values
    return dense


def _of_array(X: Any, marker: float, *, finds: bool) -> Subject:
    layout, values = Layout.of(
        X if is_array_of_its_own(X) else checks.number_array(X, "X", gaps=True)
    )
    values = np.where(checks.is_marker(values, marker), np.nan, values)
    if finds and values.dtype.kind != "c":
        markers = markers_of(values.reshape(-1, values.shape[1] if values.ndim == 2 else 1))
        values = Schema((), markers=markers).unmarked(values)
    series = X if "pandas" in sys.modules and isinstance(X, sys.modules["pandas"].Series) else None

    def without(held: Bools) -> Any:
        gappy = layout.dressed(np.where(held | np.isnan(values), marker, values))
        return gappy if series is None else type(series)(gappy, series.index, name=series.name)

    def read(filled: Any) -> Array:
        if layout.labels and hasattr(filled, "dims"):
            filled = filled.transpose(*layout.labels["dims"])
        found = checks.number_array(matrix(filled, "The fill"), "The fill", gaps=True)
        if found.shape != layout.shape:
            raise _misshapen(found.shape, layout.shape)
        return np.moveaxis(found, layout.axis, 0).reshape(values.shape)

    dated = clock.of_frame(Frame.of(series.to_frame()), []) if series is not None else None
    times = dated.times if dated else None
    if layout.coordinates and np.asarray(layout.coordinates[layout.axis]).dtype.kind == "M":
        times = layout.places[0].astype(float)
    return Subject(values, without, read, read).in_time_order(times)


def _misshapen(found: tuple[int, ...], shape: tuple[int, ...]) -> ValueError:
    return ValueError(f"The fill has shape {found}, but the data have shape {shape}.")


def _of_table(X: Any, filler: Any) -> Subject:
    """It is read as `fill` would read it, with the settings of any imputer that is the `filler`."""
    if not is_frame(X) and np.ndim(X) != 2:
        raise ValueError(f"An imputer fills a table, but X has shape {np.shape(X)}.")
    own = filler if isinstance(filler, Imputer) else None
    settings = {n: getattr(own, n, default) for n, default in DEFAULTS.items()}
    settings |= {n: v for n, v in getattr(filler, "keywords", {}).items() if n in DEFAULTS}
    if isinstance(marker := getattr(filler, "missing_values", None), int | float):
        settings["missing_values"] = marker
    reader, table = TableImputer.of(X, settings)
    layout, marker = reader._layout, reader._marker()
    if layout.variable is not None:
        reader._layout = layout._replace(units=(*layout.units, layout.variable))
    reader._read(table)
    schema, given = reader._schema, Frame.of(X) if is_frame(X) else table
    used = used_by(reader, table)

    def without(held: Bools) -> Any:
        hidden = np.zeros(table.shape, dtype=bool)
        hidden[:, used] = held
        if isinstance(given, Frame):
            return frames.emptied(given, hidden)
        return np.where(hidden | np.isnan(table), marker, table)

    numeric = Schema(tuple(() if own == () else None for own in schema.levels))
    read, numbers = (partial(_table_of, own, used, len(table)) for own in (schema, numeric))
    names = list(table.labels) if isinstance(table, Frame) else list(range(table.shape[1]))
    return of_imputer(reader, table, used, names, (without, read, numbers))


def used_by(imputer: Imputer, X: Any) -> list[int]:
    """The columns in which cells may be hidden. Those of the clock say where the others lie."""
    found = imputer._clock(X) if imputer.ordered else None
    used = (number for number, own in enumerate(imputer._schema.levels) if own != ())
    return [number for number in used if not found or number not in found.columns]


def of_imputer(
    imputer: Imputer, X: Any, used: list[int], names: Sequence[Any], ways: tuple[Any, Any, Any]
) -> Subject:
    """`ways` are the subject's three functions."""
    schema, labels = imputer._schema, imputer._context(X).labels
    periods = {used.index(n): arc.period for n, arc in schema.arcs.items() if n in used}
    levels = [len(schema.levels[number] or ()) for number in used]
    values = imputer._encoder()(X)[:, used]
    found = Subject(values, *ways, [names[n] for n in used], levels, periods=periods)
    return found.in_time_order(imputer._times(X), labels)


def _table_of(schema: Schema, used: list[int], rows: int, filled: Any) -> Array:
    """A filler may add columns at the end, or leave out those that it cannot use."""
    table = Frame.of(filled, "The fill") if is_frame(filled) else np.asarray(filled)
    width = table.shape[1] if len(table.shape) == 2 and len(table) == rows else 0
    numbers = [number for number, own in enumerate(schema.levels) if own is None]
    choices: list[Sequence[int]] = [range(len(schema.levels))] if width > len(schema.levels) else []
    choices += [own for own in (range(len(schema.levels)), used, numbers) if len(own) == width]
    if not choices:
        raise _misshapen(table.shape, (rows, len(schema.levels)))
    found = np.full((rows, len(schema.levels)), np.nan)
    levels = (*(schema.levels[number] for number in choices[0]), *[()] * (width - len(choices[0])))
    if not isinstance(table, Frame):
        table = table.copy()
        for place in (place for place, own in enumerate(levels) if own is None):
            table[:, place] = checks.real_array(table[:, place], "The fill", gaps=True)
        table = table.astype(float) if Schema(levels).numeric else table
    found[:, choices[0]] = frames.encoded(table, Schema(levels), np.nan)[:, : len(choices[0])]
    return found[:, used]
