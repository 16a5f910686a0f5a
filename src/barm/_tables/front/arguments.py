"""The imputer's arguments, and what they mean for each column of a table."""

from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from barm._inputs.run import Run
from barm._support import checks
from barm._support.frames import Frame, is_dask
from barm._support.types import Array, Floats
from barm._tables.columns.angles import DEGREES
from barm._tables.columns.censoring import SIDES
from barm._tables.columns.schema import Schema, in_order, levels_of, merged
from barm._tables.front import frames, lazy
from barm._tables.order.layout import Layout
from barm._tables.order.timeline import Span

AUTO, SOFT = "auto", "soft"


def is_auto(given: Any) -> bool:
    return isinstance(given, str) and given == AUTO


class Arguments:
    n_features_in_: int
    feature_names_in_: Array
    _layout = Layout()
    _stated: Floats | None = None
    """With censored="auto", the sides of the limits that each column's cells give."""

    def __init__(
        self,
        *,
        missing_values: Any = AUTO,
        min_value: Any = -np.inf,
        max_value: Any = np.inf,
        add_indicator: bool = False,
        empty_value: float = np.nan,
        categorical: Any = AUTO,
        ordered: bool | Literal["past"] = False,
        round_whole: bool = False,
        censored: Any = AUTO,
        groups: Any = None,
        max_gap: Any = None,
        circular: Any = AUTO,
        time_limit: float | None = None,
        progress: bool = False,
        statistic: Literal["mean", "median"] = "mean",
    ) -> None:
        self.statistic = statistic
        self.missing_values = missing_values
        self.min_value = min_value
        self.max_value = max_value
        self.add_indicator = add_indicator
        self.empty_value = empty_value
        self.categorical = categorical
        self.ordered = ordered
        self.round_whole = round_whole
        self.censored = censored
        self.groups = groups
        self.max_gap = max_gap
        self.circular = circular
        self.time_limit = time_limit
        self.progress = progress

    @property
    def _past(self) -> bool:
        return self.ordered == "past"

    @property
    def _soft(self) -> bool | None:
        """Whether low values drop out; or None if the data are to say."""
        return (
            None
            if is_auto(self.censored)
            else isinstance(self.censored, str) and self.censored == SOFT
        )

    def _run(self) -> Run:
        return Run.of(None, self.time_limit, None, checks.flag(self.progress, "progress"))

    def _uses(self, name: str) -> bool:
        if name == "max_gap":
            return self._longest_gap() != Span()
        if name == "circular":
            return bool(self._periods())
        if name == "censored":
            return bool(self._sides().any() or self._soft)
        return bool(self._layout.units if name == "groups" else getattr(self, name))

    def _periods(self) -> dict[int, float]:
        """Those of the angles, by position."""
        if not hasattr(self.circular, "items"):
            return dict.fromkeys(self._positions("circular"), DEGREES)
        for name, period in self.circular.items():
            if not (isinstance(period, Real) and 0 < float(period) < np.inf):
                raise ValueError(
                    f"The period of {name!r} must be a positive number, not {period!r}."
                )
        return {self._position("circular", n): float(own) for n, own in self.circular.items()}

    def _longest_gap(self) -> Span:
        return Span.of(self.max_gap, "max_gap")

    def _sides(self) -> Floats:
        if self._soft:
            return np.zeros(self.n_features_in_)
        if is_auto(self.censored):
            return np.zeros(self.n_features_in_) if self._stated is None else self._stated
        given = self._by_position("censored", self.censored, None)
        given = given if isinstance(given, list) else [given] * self.n_features_in_
        if len(given) != self.n_features_in_ or any(s not in (None, *SIDES) for s in given):
            raise ValueError(
                'censored must be "below", "above", a dict of those, or "soft", not '
                f"{self.censored!r}."
            )
        return np.array([SIDES.get(side, 0.0) for side in given])

    def _names(self) -> Array:
        numbered = np.array([f"x{number}" for number in range(self.n_features_in_)], dtype=object)
        return getattr(self, "feature_names_in_", numbered)

    def _positions(self, argument: str, X: Any = None) -> list[int]:
        """Those of the columns that an argument such as `groups` names, or of X's levels."""
        given, width = getattr(self, argument), self.n_features_in_
        given, levels = (
            None if is_auto(given) else given,
            frames.names_of(X)[width:] if X is not None else [],
        )
        given = [given] if isinstance(given, str | Integral) else [] if given is None else given
        if not isinstance(given, Iterable):
            raise ValueError(f"{argument} must list names or positions, not {given!r}.")
        if len(given := list(given)) == width and all(
            isinstance(g, bool | np.bool_) for g in given
        ):
            return list(np.flatnonzero(given).tolist())
        levels = ["" if name in self._names() else name for name in levels]
        return [
            width + levels.index(n) if n in levels else self._position(argument, n) for n in given
        ]

    def _learned_schema(self, X: Any) -> Schema:
        example, marker = lazy.example(X) if is_dask(X) else X, self._marker()
        kinds: list[frames.Kind] = ["number"] * self.n_features_in_
        if isinstance(example, Frame):
            kinds = [frames.kind(example.column(number)) for number in range(len(kinds))]
        for number in self._positions("categorical"):
            kinds[number] = "category"
        for number in {*self._layout.units, *self._layout.passed} & {*range(len(kinds))}:
            kinds[number] = "other"
        wanted = [number for number, kind in enumerate(kinds) if kind in ("category", "text")]
        if wanted and is_dask(X):
            tallies = lazy.reduced(X, lambda block: frames.tallies(block, wanted, marker), merged)
        else:
            tallies = frames.tallies(X, wanted, marker)
        rows = 0 if is_dask(X) else len(X)
        levels = {c: levels_of(tallies[c], rows, declared=kinds[c] == "category") for c in wanted}
        if all(kind != "number" for kind in kinds) and not any(levels.values()):
            raise ValueError("X has no column of numbers or of categories.")
        ranked = [c for c, own in levels.items() if in_order(own)]
        for number in wanted if isinstance(example, Frame) else ():
            if len(levels[number]) > 2 and (declared := frames.declared_order(example, number)):
                levels[number], ranked = declared, [*ranked, number]
        own = tuple(None if k == "number" else levels.get(c, ()) for c, k in enumerate(kinds))
        return Schema(own, ranked=sorted({*ranked}))

    def _marker(self) -> float:
        if isinstance(self.missing_values, Real):
            single = isinstance(self.missing_values, np.float32)  # It stands for what it prints as.
            return float(str(self.missing_values) if single else self.missing_values)
        if (
            is_auto(self.missing_values)
            or self._listed_markers()
            or checks.is_absent(self.missing_values)
        ):
            return np.nan
        raise ValueError(
            f'missing_values must be "auto", a number or a list, not {self.missing_values!r}.'
        )

    def _listed_markers(self) -> list[float]:
        given = self.missing_values
        listed = isinstance(given, list | tuple) and all(isinstance(own, Real) for own in given)
        return list(map(float, given)) if listed else []

    def _bounds(self) -> tuple[Floats, Floats]:
        bounds = []
        for name, unbounded in (("min_value", -np.inf), ("max_value", np.inf)):
            given = self._by_position(name, getattr(self, name), unbounded)
            try:
                bound = np.broadcast_to(np.asarray(given, float), self.n_features_in_)
            except (TypeError, ValueError):
                raise ValueError(f"{name} must be a number, or one for each column.") from None
            bounds.append(np.where(np.isnan(bound), unbounded, bound))
        if np.any(bounds[0] > bounds[1]):
            raise ValueError("min_value must not exceed max_value.")
        return bounds[0], bounds[1]

    def _by_position(self, name: str, given: Any, default: Any) -> Any:
        """A dict or a Series goes by the columns' names. Anything else is left as it is."""
        if not hasattr(given, "items"):
            return given
        pairs, found = dict(given.items()), [default] * self.n_features_in_
        named = hasattr(self, "feature_names_in_") and any(isinstance(key, str) for key in pairs)
        if not (named or isinstance(given, Mapping)):
            return given
        for key, value in pairs.items():
            found[self._position(name, key)] = value
        return found

    def _position(self, argument: str, key: Any) -> int:
        names, width = list(getattr(self, "feature_names_in_", [])), self.n_features_in_
        if key in names:
            return names.index(key)
        if isinstance(key, Integral) and -width <= int(key) < width:
            return int(key) % width
        raise ValueError(f"{argument} names {key!r}, which is not a column of X.")
