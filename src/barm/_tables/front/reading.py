"""Work out what a table is, as far as the imputer's arguments leave that open."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from barm._support.frames import Frame, is_dask
from barm._support.types import Floats
from barm._tables.columns import angles, codes, groups, markers
from barm._tables.columns.preparation import Context, Preparation
from barm._tables.columns.schema import Schema
from barm._tables.front import frames
from barm._tables.front.arguments import Arguments, is_auto
from barm._tables.front.roles import Roles
from barm._tables.order import clock
from barm._tables.order.layout import Layout, counted, layout_of
from barm._tables.order.timeline import Timeline

# So many rows are looked at for codes, and so many in a row for angles.
_SAMPLED, _RUN = 5000, 20_000


class Reader(Arguments):
    _schema: Schema
    _caps: Floats
    _preparation: Preparation
    schema_: Roles

    def _read(self, X: Any) -> None:
        """A table on Dask is taken as the arguments and its types say."""
        self._layout, self._preparation = self._found_layout(X), Preparation.none(X.shape[1])
        self._schema, self._caps = self._learned_schema(X), np.full(X.shape[1], np.nan)
        listed = np.outer(self._listed_markers(), np.ones(X.shape[1]))
        self._schema = replace(self._schema, markers=listed)
        if not is_dask(X):
            self._read_values(X)
        self._describe(X)

    def _found_layout(self, X: Any) -> Layout:
        units = tuple(self._positions("groups", None if is_dask(X) else X))
        if not self.ordered or not isinstance(X, Frame):
            return Layout(bool(self.ordered), units)
        columns = frames.columns_of(X, self._marker())
        found = layout_of(columns, len(X), self._dates(X, units), ordered=True, units=units or None)
        keys = (*found.units, *([] if found.variable is None else [found.variable]))
        return Layout(True, keys, found.counter)

    def _read_values(self, X: Any) -> None:
        schema, names = self._schema, list(map(str, self._names()))
        values = self._encoder()(X)
        values[:, ~schema.straight] = np.nan
        if is_auto(self.missing_values):
            schema = replace(schema, markers=markers.markers_of(values))
            self._caps = markers.caps_of(schema.unmarked(values))
        periods, levels = self._periods(), list(schema.levels)
        for number in (number for number in periods if levels[number] is not None):
            raise ValueError(f"{names[number]} holds no numbers, so it is no angle.")
        if is_auto(self.circular):
            run = values[self._timeline(X).rows[:_RUN]] if self.ordered else values
            periods = {
                number: angles.DEGREES
                for number, name in enumerate(names)
                if angles.seems_circular(run[:, number], name, ordered=bool(self.ordered))
            }
        if is_auto(self.categorical):
            some = values[:: len(values) // _SAMPLED + 1]
            for number in {*codes.codes_among(some, names, ordered=bool(self.ordered))} - {
                *periods
            }:
                tally = Counter(values[~np.isnan(values[:, number]), number].tolist())
                levels[number] = tuple(sorted(tally, key=lambda level: (-tally[level], level)))
        least = np.fmin.reduce(values)
        arcs = {number: angles.Arc.of(least[number], own) for number, own in periods.items()}
        self._schema = replace(schema, levels=tuple(levels), arcs=arcs)

    def _describe(self, X: Any = None) -> None:
        schema, layout, names = self._schema, self._layout, self._all_names(X)
        found = self._clock(X) if self.ordered else None
        dated, kinds = found.columns if found else [], schema.markers.T
        numbered = (c for c, own in enumerate(self._stored_levels()) if own and _are_numbers(own))
        passed = {c for c, own in enumerate(schema.levels) if own == ()} - {*dated, *layout.units}

        def named(numbers: Any) -> tuple[str, ...]:
            return tuple(names[number] if number < len(names) else "index" for number in numbers)

        marked = [tuple(own[~np.isnan(own)].tolist()) for own in kinds]
        self.schema_ = Roles(
            ordered=bool(self.ordered),
            clock=named(dated) or ("index",) * bool(found),
            units=named(layout.units),
            markers={name: own for name, own in zip(names, marked, strict=False) if own},
            caps={names[c]: float(self._caps[c]) for c in np.flatnonzero(~np.isnan(self._caps))},
            codes=named(numbered),
            angles=named(schema.arcs),
            censored=named(np.flatnonzero(self._sides())),
            unused=named(sorted(passed)),
            dropout=self._drops_out,
            unasked=tuple(
                f"{names[int(column)]} where {names[int(key)]} is {self._level(int(key), level)}"
                for key, level, column, value, _ in self._preparation.relations.fixed
                if np.isnan(value)
            ),
        )

    @property
    def _drops_out(self) -> bool:
        return bool((censoring := self._preparation.censoring) and censoring.dropout.width)

    def _level(self, column: int, code: float) -> str:
        levels = self._stored_levels()[column]
        return str(levels[int(code)]) if levels and code >= 0 else f"{code:g}"

    def _all_names(self, X: Any) -> list[str]:
        if not isinstance(X, Frame):
            return list(map(str, self._names()))
        return [*map(str, X.labels), *frames.names_of(X)[X.shape[1] :]]

    def _stored_levels(self) -> Any:
        return self._schema.levels

    def _uncensored(self, X: Frame, *, reset: bool) -> Frame:
        if reset and is_auto(self.censored):
            self._stated = frames.stated_sides(X)
        if not self._uses("censored"):
            return X
        return frames.uncensored(X, self._sides(), blanks=not is_auto(self.censored))

    def _encoder(self) -> Callable[[Any], Floats]:
        schema, marker = self._schema, self._marker()
        return lambda X: frames.encoded(X, schema, marker)

    def _dates(self, X: Frame, units: tuple[int, ...]) -> clock.Clock | None:
        if "clock" not in X.memo:
            texts = (c for c in range(X.shape[1]) if not X.column(c).dtype.is_numeric())
            X.memo["clock"] = clock.of_frame(X, [c for c in texts if c not in units])
        found: clock.Clock | None = X.memo["clock"]
        return found

    def _clock(self, X: Any) -> clock.Clock | None:
        if not isinstance(X, Frame):
            return None
        if (counter := self._layout.counter) is None:
            return self._dates(X, self._layout.units)
        if "counted" not in X.memo:
            X.memo["counted"] = counted(np.array(frames.cells_of(X, counter), float), counter)
        found: clock.Clock = X.memo["counted"]
        return found

    def _times(self, X: Any, *, wall: bool = False) -> Floats | None:
        found = self._clock(X)
        return found and (found.wall if wall else found.times)

    def _context(self, X: Any) -> Context:
        memo, units = X.memo if isinstance(X, Frame) else {}, self._layout.units
        if (key := f"labels {units}") not in memo:
            memo[key] = groups.labels_of([frames.cells_of(X, c) for c in units]) if units else None
        return Context(memo[key], getattr(X, "limits", None))

    def _timeline(self, X: Any) -> Timeline:
        return Timeline.of(self._times(X), self._context(X).labels, len(X))


def _are_numbers(levels: Any) -> bool:
    return all(type(level) in (int, float) for level in levels)
