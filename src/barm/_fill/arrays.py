"""Arrays that lie on the same axes, filled together: the variables of a Dataset, or just one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from barm import _plots
from barm._api import solved
from barm._data import order
from barm._data.interpolation import harmonic, linear
from barm._fill import classes, tables
from barm._fill.result import Errors, summary
from barm._inputs.layout import Placed
from barm._inputs.run import Run
from barm._select import holdout
from barm._support import checks
from barm._support.monitor import Monitor
from barm._support.numbers import squares
from barm._support.types import Array, Bools
from barm._tables.columns import angles, markers
from barm._tables.front.arguments import is_auto
from barm._tables.front.roles import Roles

# A matrix with a side of this length is no table of variables. Nor is a picture: a matrix with
# sides of this length, that is this smooth along both.
_WIDE, _PICTURE, _SMOOTH = 500, 32, 0.3
# The remedies are tried on about this many cells.
_TRIED = 2**20


class Variable(NamedTuple):
    name: str
    values: Array
    """With any axis of time first, and NaN in the gaps."""
    coded: bool = False
    """Whether its file says that it holds codes."""


class Axes(NamedTuple):
    names: tuple[str, ...]
    coordinates: tuple[Array | None, ...]
    timed: bool


@dataclass(frozen=True, eq=False)
class FilledArray:
    """Each array is laid out as the `given` one, and counts only in its gaps."""

    name: str
    given: Array
    mean: Array
    deviations: Callable[[], Array]
    guesses: Callable[[], Array]
    drawn: Callable[[np.random.Generator], Array]
    """Variables that were filled together are drawn together, if their generators are alike."""
    roles: Roles
    errors: Callable[[], Errors]
    quantiles: Callable[[float], Array] | None = None
    """Without them, the errors are normal."""

    def _merged(self, new: Array) -> Array:
        whole = not np.iscomplexobj(self.given) and not np.any(self.given % 1 > 0)
        return np.where(np.isnan(self.given), new.round() if whole else new, self.given)

    def data(self) -> Array:
        return self._merged(self.mean)

    def std(self) -> Array:
        return np.where(np.isnan(self.given), self.deviations(), 0)

    def guessed(self) -> Bools:
        return np.asarray(np.isnan(self.given) & ~np.isnan(self.mean) & (self.guesses() != 0))

    def quantile(self, level: float) -> Array:
        if self.quantiles:
            return self._merged(self.quantiles(level))
        if np.iscomplexobj(self.given):
            raise ValueError("Complex numbers have no quantiles.")
        steps = np.nan_to_num(self.deviations()) * (not self.roles.angles)
        return self._merged(_signed(self.mean + NormalDist().inv_cdf(level) * steps, self.given))

    def draw(self, random: np.random.Generator) -> Array:
        return self._merged(self.drawn(random))

    def plot(self, path: Path | None, axes: Axes) -> Any:
        panels = [
            np.abs(own) if np.iscomplexobj(own) else own
            for own in (self.given, self.data(), self.std())
        ]
        if self.given.ndim == 1:
            panels[1] = np.where(np.isnan(self.given), panels[1], np.nan)
            return _plots.plot_series(
                path, [self.name], axes.coordinates[0], *(own[:, None] for own in panels)
            )
        gaps, title = np.isnan(self.given) & ~np.isnan(self.mean), self.name
        at: tuple[Any, ...] = ()
        if gaps.ndim > 2:
            at = (
                int(np.abs(gaps.reshape(len(gaps), -1).mean(axis=1) - 0.5).argmin()),
                *[0] * (gaps.ndim - 3),
            )
            title = f"{title}, frame {at[0]}"
        places = dict(zip(axes.names[-2:], axes.coordinates[-2:], strict=True))
        return _plots.plot_frame(path, [own[at] for own in panels], places, title, "")


def roles_of(parts: Sequence[FilledArray]) -> Roles:
    every = [part.roles for part in parts]
    lists: Any = {
        name: tuple(dict.fromkeys(each for own in every for each in getattr(own, name)))
        for name in ("clock", "units", "codes", "angles", "unused")
    }
    maps: Any = {
        n: {k: v for own in every for k, v in getattr(own, n).items()} for n in ("markers", "caps")
    }
    ordered, dropout = any(own.ordered for own in every), any(own.dropout for own in every)
    return Roles(ordered, dropout=dropout, **lists, **maps)


def counts_of(parts: Sequence[FilledArray]) -> tuple[int, int]:
    """The fills, and the guesses among them."""
    gaps = sum(int(np.sum(np.isnan(own.given) & ~np.isnan(own.mean))) for own in parts)
    return gaps, sum(int(own.guessed().sum()) for own in parts)


def has_gaps(variable: Variable, settings: dict[str, Any]) -> bool:
    if np.isnan(variable.values).all():
        return False
    values = _read(variable, settings | {"categorical": None})[0].values
    return bool(np.any(np.isnan(values) & ~_land(values)))


def lines_of(parts: Sequence[FilledArray]) -> list[str]:
    lines = summary(*counts_of(parts), roles_of(parts), [e for own in parts for e in own.errors()])
    if left := sum(int(np.sum(np.isnan(own.given) & np.isnan(own.mean))) for own in parts):
        lines.append(f"{left:,} cells stay empty, as do places that no frame shows.")
    return lines


def is_a_field(values: Array) -> bool:
    """Whether it is no table, whose columns might be different quantities."""
    if values.dtype.kind == "c" or values.ndim != 2:
        return values.ndim > 1 or values.dtype.kind == "c"
    large, small = min(values.shape) >= _WIDE, min(values.shape) < _PICTURE
    return large or (
        not small
        and (order.roughness(values).max() < _SMOOTH or classes.is_a_map_of_classes(values))
    )


def filled(
    variables: Sequence[Variable], axes: Axes, settings: dict[str, Any]
) -> list[FilledArray]:
    first = variables[0].values
    narrow = first.ndim == 2 and axes.timed and first.shape[1] < _WIDE
    if first.dtype.kind != "c" and (narrow or not is_a_field(first)):
        return _as_table(variables, axes, settings)
    for name in ("ordered", "groups", "censored", "max_gap"):
        if not (is_auto(settings.get(name)) or settings.get(name) is None):
            raise ValueError(f"{name} applies to tables and series, but these data are an array.")
    found, numbers = {}, []
    for variable in variables:
        variable, roles = _read(variable, settings)
        if roles.codes:
            found[variable.name] = _as_classes(variable, roles)
        else:
            numbers.append((variable, roles))
    groups = order.moving_together([own.values for own, _ in numbers])
    with Run.of(None, settings.get("time_limit"), None, False).monitor() as monitor:
        for done, group in enumerate(groups):
            with monitor.portion(1 / (len(groups) - done)):
                parts = _as_field([numbers[n] for n in group], axes, monitor, done)
            found |= {own.name: own for own in parts}
    return [found[variable.name] for variable in variables]


def _names(settings: dict[str, Any], option: str, name: str) -> bool:
    given = settings.get(option)
    listed = [given] if isinstance(given, str) else () if given in (None, True, False) else given
    return given is True or (name in listed and not is_auto(given))


def _read(variable: Variable, settings: dict[str, Any]) -> tuple[Variable, Roles]:
    (name, values, coded), given = variable, settings.get("missing_values")
    if np.isnan(values).all():
        raise ValueError(f"{name} has no known values.")
    if values.dtype.kind == "c":
        return variable, Roles()
    marked = markers.markers_of(values.reshape(-1, 1)) if is_auto(given) else np.array(given, float)
    marked = marked[~np.isnan(marked)].tolist()
    for marker in marked:
        values = np.where(checks.is_marker(values, marker), np.nan, values)
    coded = coded or _names(settings, "categorical", name)
    coded = coded or (is_auto(settings.get("categorical")) and classes.is_a_map_of_classes(values))
    turns = _names(settings, "circular", name) or (
        is_auto(settings.get("circular"))
        and angles.seems_circular(values.ravel(), name, ordered=False)
    )
    found = {name: tuple(marked)} if marked else {}
    roles = Roles(markers=found, codes=(name,) * coded, angles=(name,) * (turns and not coded))
    return variable._replace(values=values), roles


def _land(values: Array) -> Any:
    """The places that no frame shows."""
    return np.isnan(values).all(axis=0) & (values.ndim > 2 and len(values) > 1)


def _as_given(variable: Variable, roles: Roles) -> FilledArray:
    name, values, _ = variable
    none = partial(np.zeros, values.shape)
    return FilledArray(name, values, values, none, none, lambda _: values, roles, list)


def _as_classes(variable: Variable, roles: Roles) -> FilledArray:
    name, values, _ = variable
    gaps, (levels, chances) = np.isnan(values), classes.chances(values)

    def placed(cells: Array) -> Array:
        found = np.zeros(values.shape)
        found[gaps] = cells
        return np.where(_land(values), np.nan, found)

    def drawn(random: np.random.Generator) -> Array:
        return placed(
            levels[np.sum(chances.cumsum(axis=0)[:-1] < random.random(gaps.sum()), axis=0)]
        )

    def errors() -> Errors:
        held = holdout.folds(~gaps, gaps & ~_land(values))[0]
        others, tried = classes.chances(rest := np.where(held, np.nan, values))
        wrong = np.mean(others[tried.argmax(axis=0)][held[np.isnan(rest)]] != values[held])
        commonest = np.unique(values[held], return_counts=True)[1].max(initial=0)
        return [(float(wrong), 1 - commonest / max(held.sum(), 1), "the mode", int(gaps.sum()))]

    mean, unsure = placed(levels[chances.argmax(axis=0)]), placed(chances.max(axis=0) < 0.6)
    return FilledArray(
        name, values, mean, lambda: mean * np.nan, lambda: unsure, drawn, roles, errors
    )


def _as_field(
    variables: Sequence[tuple[Variable, Roles]], axes: Axes, monitor: Monitor, stream: int
) -> list[FilledArray]:
    """The variables are standardised, and lie along a further axis. An angle takes two places.

    Fields with another `stream` are drawn independently.
    """
    if not any(np.any(np.isnan(own.values) & ~_land(own.values)) for own, _ in variables):
        return [_as_given(*own) for own in variables]
    layers: list[Array] = []
    arcs, starts = [], []
    for (_, values, _), roles in variables:
        arcs.append(
            arc := angles.Arc.of(np.nanmin(values), angles.DEGREES) if roles.angles else None
        )
        starts.append(len(layers))
        layers += list(arc.points(values.ravel()).T.reshape(2, *values.shape)) if arc else [values]
    several, axis = len(layers) > 1, int(layers[0].ndim > 2 or axes.timed)
    units = [(np.nanmean(own), np.nanstd(own) or 1.0) if several else (0.0, 1.0) for own in layers]
    array, coordinates = layers[0], axes.coordinates
    if several:
        array = np.stack([(own - a) / b for own, (a, b) in zip(layers, units, strict=True)], axis)
        coordinates = *coordinates[:axis], None, *coordinates[axis:]
    plain = array.ndim == 2 and all(own is None for own in coordinates)
    result = solved(
        array if plain else Placed(array, coordinates), monitor, fill_unseen=layers[0].ndim < 3
    )

    def part(whole: Array, number: int, kind: str = "value") -> Array:
        if not several:
            return whole
        start, arc = starts[number], arcs[number]
        own = [
            whole.take(n, axis) * units[n][1] + units[n][0] * (kind == "value")
            for n in range(start, start + 1 + bool(arc))
        ]
        if not arc or kind == "flag":
            return np.asarray(own[0])
        points = np.column_stack([each.ravel() for each in own])
        if kind == "value":
            return arc.angles(points).reshape(own[0].shape)
        return arc.deviations(arc.points(part(result.matrix, number).ravel()), points).reshape(
            own[0].shape
        )

    def drawn(number: int, random: np.random.Generator) -> Array:
        random = random.spawn(stream)[-1] if stream else random
        return part(result.sample(1, noise=True, random_state=random)[0], number)

    def errors(values: Array) -> Errors:
        return [
            (
                np.nan if result.expected_error is None else result.expected_error,
                *remedy(),
                int(np.sum(np.isnan(values) & ~_land(values))),
            )
        ]

    remedy = cache(partial(_best_remedy, array))
    return [
        FilledArray(
            name,
            values,
            _signed(part(result.matrix, n), values) if not arcs[n] else part(result.matrix, n),
            partial(lambda n: part(result.predictive_std, n, "deviation"), n),
            partial(lambda n: part(~result.determined, n, "flag"), n),
            partial(drawn, n),
            roles,
            partial(errors, values),
        )
        for n, ((name, values, _), roles) in enumerate(variables)
    ]


def _signed(mean: Array, values: Array) -> Array:
    return np.maximum(mean, 0) if values.dtype.kind != "c" and np.nanmin(values) >= 0 else mean


def _best_remedy(array: Array) -> tuple[float, str]:
    array = array[: max(_TRIED // array[0].size, 8)]
    gaps = np.isnan(array)
    held = holdout.folds(~gaps, gaps & ~_land(array))[0]
    rest = np.where(held, np.nan, array)
    mean = np.ma.masked_invalid(rest).mean(axis=0).filled(np.nanmean(rest))
    within = range(array.ndim > 2, array.ndim)
    fills = {"the mean": mean + 0 * array, "interpolation": linear(rest, 0)}
    fills["the neighbours"] = (
        harmonic(rest, within) if array.dtype.kind != "c" else fills["the mean"]
    )
    return min(
        (float(np.sqrt(np.mean(squares((np.where(np.isnan(own), mean, own) - array)[held])))), name)
        for name, own in fills.items()
    )


def _as_table(
    variables: Sequence[Variable], axes: Axes, settings: dict[str, Any]
) -> list[FilledArray]:
    """Several variables get a column each, and a row for each time and unit."""
    import pandas as pd

    shape, names, times = (
        variables[0].values.shape,
        [own.name for own in variables],
        axes.coordinates[0],
    )
    several = len(variables) > 1 or len(shape) == 1
    keys = [np.arange(n) for n in shape[: 2 if several else 1]]
    if axes.timed and times is not None and times.dtype.kind in "Miuf":
        keys[0] = times
    index = pd.MultiIndex.from_product(keys, names=["time", "unit"][: len(keys)])
    columns = (
        np.column_stack([own.values.ravel() for own in variables])
        if several
        else variables[0].values
    )
    owners = np.arange(len(names)) if several else np.zeros(shape[1], np.intp)
    table = pd.DataFrame(
        columns, index if len(keys) > 1 or axes.timed else None, [names[n] for n in owners]
    )
    given = settings | {"exclude": ()}
    if len(keys) > 1 and is_auto(given["groups"]):
        given["groups"] = ["unit"]
    if axes.timed and is_auto(given["ordered"]):
        given["ordered"] = True
    for option in ("categorical", "circular"):
        asked = [
            own.name
            for own in variables
            if _names(given, option, own.name) or (own.coded and option == "categorical")
        ]
        if asked and not hasattr(given[option], "items"):
            given[option] = [c for c, owner in enumerate(owners) if names[owner] in asked]
    wide = tables.filled(table, given)
    assert isinstance(wide, tables.Wide)
    roles = replace(
        wide.roles, clock=axes.names[:1] * axes.timed, units=axes.names[1:2] * (len(keys) > 1)
    )
    cells, mean = cache(wide.cells), np.asarray(wide.data(), float)
    gaps = np.isnan(wide.values)

    def part(number: int, whole: Any) -> Array:
        return np.asarray(whole)[:, owners == number].reshape(shape)

    def errors(number: int) -> Errors:
        return tables.beside_remedies(wide.imputer, gaps.sum(axis=0) * (owners == number))

    return [
        FilledArray(
            name,
            part(n, np.where(gaps, np.nan, columns)),
            part(n, np.where(np.isnan(wide.mean), np.nan, mean)),
            partial(lambda n: part(n, cells("deviation")), n),
            partial(lambda n: part(n, cells("unsupported")), n),
            partial(lambda n, random: part(n, wide.draw(random)), n),
            roles,
            partial(errors, n),
            partial(lambda n, level: part(n, wide.quantile(level)), n),
        )
        for n, name in enumerate(names)
    ]
