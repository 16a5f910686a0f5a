"""`fill`: take the data out of their container, and put the fills back into it."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import methodcaller
from pathlib import Path
from typing import Any

import numpy as np

from barm._fill import arrays, tables
from barm._fill.arrays import Axes, FilledArray, Variable
from barm._fill.result import Fill, Filled
from barm._inputs.layout import is_series, timed_axes
from barm._support import checks
from barm._support.frames import is_dask, is_frame, narwhals
from barm._tables.front.roles import Roles

DEFAULTS = dict.fromkeys(
    ("ordered", "groups", "missing_values", "categorical", "circular", "censored"), "auto"
)


def fill(
    data: Any,
    *,
    ordered: Any = "auto",
    groups: Any = "auto",
    missing_values: Any = "auto",
    categorical: Any = "auto",
    circular: Any = "auto",
    censored: Any = "auto",
    max_gap: Any = None,
    exclude: Any = (),
    time_limit: float | None = None,
    progress: bool = False,
    random_state: Any = 0,
) -> Fill:
    """Fill the gaps in a table, a series or an array, using whatever structure it has.

    It works out the clock, the units, a long layout, markers such as -9999, codes, angles and
    limits of detection. Print the result to see what it assumed. An option overrides each.

    Parameters
    ----------
    data
        A frame or a series of pandas, Polars, pyarrow or Dask, an array of any shape, a DataArray
        or a Dataset. It is never modified, and must fit in memory.
    ordered
        Whether the rows are in time order. With "past", no fill uses a later row.
    groups
        The columns or levels of the index that say which unit a row belongs to, or None.
    missing_values
        A number that marks a gap, or a list of them, or None. NaN, None and `pd.NA` always do.
    categorical, circular
        The columns or variables that hold codes, and those that hold angles in degrees; or None.
        For a bare array, True. In a table, `circular` may be a dict from columns to periods.
    censored
        "below" if every gap lies under a limit of detection, or "above", or a dict of those by
        column; or "soft" if low values are the likelier to be missing. By default, cells such as
        "<0.5" are censored, and soft dropout is used if the data clearly show it.
    max_gap
        A number of rows, or a duration such as "6h". A longer run of gaps stays empty.
    exclude
        The columns or variables that are neither used nor filled.
    time_limit
        Seconds after which it stops learning, and fills with what it has.
    progress
        Show a progress bar.
    random_state
        The seed of `Fill.sample`. The fills themselves are the same in every run.
    """
    settings = {"ordered": ordered, "groups": groups, "missing_values": missing_values}
    settings |= {"categorical": categorical, "circular": circular, "censored": censored}
    settings |= {"max_gap": max_gap, "exclude": exclude, "time_limit": time_limit}
    return Fill(_filled(data, settings | {"progress": progress}), random_state)


def _filled(data: Any, settings: dict[str, Any]) -> Filled:
    if checks.is_sparse(data):
        raise ValueError("data is a sparse matrix, which barm.complete fills.")
    if hasattr(data, "data_vars"):
        return _dataset(data, settings)
    if hasattr(data, "dims"):
        name = "data" if data.name is None else data.name
        whole = _dataset(data.to_dataset(name=name), settings)
        return _Dressed(whole, lambda own: own[name].rename(data.name))
    if is_dask(data):
        return _Dressed(_filled(data.compute(), settings), _like_lazy(data))
    if is_frame(data):
        return tables.filled(data, settings)
    if is_series(data):
        return _series(data, settings)
    values = checks.number_array(data, "data", gaps=True)
    if not values.ndim or not values.size:
        raise ValueError(
            f"data must have one or more axes, none empty; its shape is {values.shape}."
        )
    single = getattr(data, "dtype", None) in (np.float32, np.complex64)
    given = values.astype(data.dtype) if single else values
    inner: Filled
    if values.ndim == 2 and not arrays.is_a_field(values):
        inner = tables.filled(given, settings)
    else:
        axes = Axes(tuple(f"axis {n}" for n in range(values.ndim)), (None,) * values.ndim, False)
        (part,) = arrays.filled([Variable("data", given)], axes, settings)
        inner = _Arrays([(part, axes)], lambda found, known: _typed(found[0], given))
    if isinstance(data, np.ma.MaskedArray):
        return _Dressed(inner, np.ma.masked_invalid)
    return inner


def _typed(found: Any, like: Any) -> Any:
    return found.astype(like.dtype) if found.dtype.kind == like.dtype.kind else found


def _like_lazy(data: Any) -> Callable[[Any], Any]:
    if hasattr(data, "chunks"):
        return lambda own: sys.modules["dask.array"].from_array(own, data.chunks)
    return lambda own: sys.modules["dask.dataframe"].from_pandas(own, data.npartitions, sort=False)


def _series(data: Any, settings: dict[str, Any]) -> Filled:
    if hasattr(data, "iloc"):
        inner = tables.filled(data.to_frame("data" if data.name is None else data.name), settings)
        return _Dressed(inner, lambda own: own.iloc[:, 0].rename(data.name))
    if hasattr(data, "to_frame"):
        return _Dressed(tables.filled(data.to_frame(), settings), lambda own: own[data.name])
    inner, nw = tables.filled(sys.modules["pyarrow"].table({"data": data}), settings), narwhals()
    chunked = nw.dependencies.is_pyarrow_chunked_array(data)
    return _Dressed(inner, lambda own: own["data"] if chunked else own["data"].combine_chunks())


def _dataset(data: Any, settings: dict[str, Any]) -> Filled:
    """Variables with the same dimensions are filled together."""
    excluded = (
        [settings["exclude"]] if isinstance(settings["exclude"], str) else settings["exclude"]
    )
    for name in (name for name in excluded if name not in data.data_vars):
        raise ValueError(f"exclude names {name!r}, which is not a variable of the data.")
    together: dict[frozenset[Any], list[Any]] = {}
    for name, own in data.data_vars.items():
        if name not in excluded and own.ndim and own.dtype.kind in "iufc":
            together.setdefault(frozenset(own.dims), []).append(name)
    parts: list[tuple[FilledArray, Axes]] = []
    labels: list[Any] = []
    for names in together.values():
        first = data[names[0]]
        timed = [first.dims[axis] for axis in timed_axes(first)][:1]
        dims = (*timed, *(dim for dim in first.dims if dim not in timed))
        axes = Axes(
            dims, tuple(first[d].values if d in first.coords else None for d in dims), bool(timed)
        )
        variables = [_variable(name, data[name].transpose(*dims)) for name in names]
        used = {
            n: own
            for n, own in zip(names, variables, strict=True)
            if len(data) == 1 or not np.isnan(own.values).all()
        }
        if len(together) == 1 or any(arrays.has_gaps(own, settings) for own in variables):
            parts += [(part, axes) for part in arrays.filled(list(used.values()), axes, settings)]
            labels += used

    def dressed(found: list[Any], known: bool) -> Any:
        result = data.copy() if known else data[labels].copy()
        for name, values, (part, axes) in zip(labels, found, parts, strict=True):
            own = data[name].transpose(*axes.names)
            if known and own.dtype.kind in "iu" and not np.isnan(values).any():
                values = np.where(np.isnan(part.given), values.astype(own.dtype), own.values)
            new = own.copy(data=_typed(values, own)).transpose(*data[name].dims)
            result[name] = new.chunk(data[name].chunksizes) if own.chunks else new
            if not known:
                result[name].attrs, result[name].encoding = {}, {}
        return result

    if not together:
        raise ValueError("data has no variable of numbers.")
    return _Arrays(parts, dressed, tuple(map(str, excluded)))


def _variable(name: Any, array: Any) -> Variable:
    values = checks.number_array(array.values, str(name), gaps=True)
    for key in {"_FillValue", "missing_value"} & array.attrs.keys():
        values = np.where(np.isin(array.values, array.attrs[key]), np.nan, values)
    return Variable(str(name), values, "flag_values" in array.attrs)


@dataclass(frozen=True, eq=False)
class _Arrays:
    parts: list[tuple[FilledArray, Axes]]
    dressed: Callable[[list[Any], bool], Any]
    """From an array for each part. It is told whether they hold the data's own quantities."""
    excluded: tuple[str, ...] = ()

    @property
    def roles(self) -> Roles:
        return replace(arrays.roles_of([part for part, _ in self.parts]), unused=self.excluded)

    def _each(self, name: str) -> Any:
        return self.dressed([methodcaller(name)(part) for part, _ in self.parts], name == "data")

    def data(self) -> Any:
        return self._each("data")

    def std(self) -> Any:
        return self._each("std")

    def guessed(self) -> Any:
        return self._each("guessed")

    def quantile(self, level: float) -> Any:
        return self.dressed([part.quantile(level) for part, _ in self.parts], True)

    def draw(self, random: np.random.Generator) -> Any:
        seed = random.integers(2**62)
        return self.dressed(
            [part.draw(np.random.default_rng(seed)) for part, _ in self.parts], True
        )

    def lines(self) -> list[str]:
        return arrays.lines_of([part for part, _ in self.parts])

    def plot(self, path: Path | None) -> Any:
        if not self.parts:
            raise ValueError("The data have no gaps, so there are no fills to draw.")
        part, axes = max(self.parts, key=lambda own: np.isnan(own[0].given).sum())
        return part.plot(path, axes)


@dataclass(frozen=True, eq=False)
class _Dressed:
    inner: Filled
    dressed: Callable[[Any], Any]

    @property
    def roles(self) -> Roles:
        return self.inner.roles

    def data(self) -> Any:
        return self.dressed(self.inner.data())

    def std(self) -> Any:
        return self.dressed(self.inner.std())

    def guessed(self) -> Any:
        return self.dressed(self.inner.guessed())

    def quantile(self, level: float) -> Any:
        return self.dressed(self.inner.quantile(level))

    def draw(self, random: np.random.Generator) -> Any:
        return self.dressed(self.inner.draw(random))

    def lines(self) -> list[str]:
        return self.inner.lines()

    def plot(self, path: Path | None) -> Any:
        return self.inner.plot(path)
