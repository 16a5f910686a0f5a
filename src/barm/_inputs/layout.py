"""How the user's array lies, so that answers can go back in its form."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from barm._data import order
from barm._data.clock import slots
from barm._support import checks, frames
from barm._support.types import Array, Ints

_SERIES = (
    ("pandas", "Series"),
    ("polars", "Series"),
    ("pyarrow", "Array"),
    ("pyarrow", "ChunkedArray"),
)


class Placed(NamedTuple):
    """An array with its frames first, and with a coordinate or None for each axis."""

    values: Any
    coordinates: tuple[Array | None, ...]


def _is(X: Any, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(X, getattr(sys.modules[module], name))


def is_lazy(X: Any) -> bool:
    return _is(X, "dask.array", "Array")


def is_series(X: Any) -> bool:
    return any(_is(X, *own) for own in _SERIES)


def is_array_of_its_own(X: Any) -> bool:
    """Whether X is no plain matrix: a series, a stack, a DataArray or a Dask array."""
    if _is(X, "xarray", "Dataset"):
        names = ", ".join(map(str, X.data_vars))
        raise ValueError(f"X is a Dataset. Use barm.fill, or give one of its variables: {names}.")
    if isinstance(X, list | tuple) and not isinstance(X, Placed):
        row = X[0] if len(X) else ()
        first = row[0] if isinstance(row, list | tuple) and len(row) else None
        deep = getattr(row, "ndim", 0) > 1 or isinstance(first, list | tuple | np.ndarray)
        return deep or isinstance(row, Number) or row is np.ma.masked
    plain = (isinstance(X, np.ndarray) and X.ndim not in (0, 2)) or is_series(X)
    return plain or isinstance(X, Placed) or is_lazy(X) or _is(X, "xarray", "DataArray")


def _dates(X: Any) -> Array | None:
    """Those of a pandas index."""
    index = getattr(X, "index", None)
    index = (
        index.to_timestamp() if index is not None and _is(index, "pandas", "PeriodIndex") else index
    )
    return index.values if index is not None and _is(index, "pandas", "DatetimeIndex") else None


def with_its_clock(X: Any) -> Any:
    """A pandas frame that holds series at uneven times becomes `Placed`. Anything else is kept."""
    if not _is(X, "pandas", "DataFrame") or (times := _dates(X)) is None:
        return X
    if np.array_equal(places := slots(times, distinct=False), np.arange(len(X))):
        return X
    values = checks.number_array(frames.matrix(X, "X"), "X", gaps=True)
    return (
        Placed(values, (times, None)) if order.is_a_series(values.real[np.argsort(places)]) else X
    )


def names_time(name: Any, attributes: Mapping[str, Any]) -> bool:
    """Whether an axis is time, by its name or by the CF attributes of its coordinate."""
    return (
        " since " in str(attributes.get("units"))
        or str(attributes.get("axis")) == "T"
        or str(attributes.get("standard_name")) == "time"
        or str(name).lower() in ("time", "t", "date", "frame")
    )


def timed_axes(array: Any) -> list[int]:
    """Those of a DataArray, longest first. A coordinate's type may show that it is time."""

    def is_time(name: Any) -> bool:
        coordinate = array[name]
        return bool(
            coordinate.dtype.kind == "M"
            or type(array.indexes.get(name)).__name__ == "CFTimeIndex"
            or names_time(name, coordinate.attrs | coordinate.encoding)
        )

    timed = [axis for axis, name in enumerate(array.dims) if is_time(name)]
    return sorted(timed, key=lambda axis: -array.shape[axis])


def _attributes(array: Any) -> dict[str, Any]:
    """xarray unpacks a variable's values, but leaves their valid range in packed units."""
    packing, limits = array.encoding, ("valid_min", "valid_range", "valid_max")
    scale, offset = packing.get("scale_factor", 1), packing.get("add_offset", 0)
    found = {}
    for name, value in array.attrs.items():
        kind = np.asarray(value).dtype if name in limits and (scale, offset) != (1, 0) else None
        if kind is not None and (kind.kind in "iu" or kind == packing.get("dtype")):
            value = np.sort(np.ravel(value) * np.float64(scale) + offset).squeeze()[()]
            name = limits[-1 - limits.index(name)] if scale < 0 else name
        found[name] = value
    return found


@dataclass(frozen=True, eq=False)
class Layout:
    shape: tuple[int, ...]
    """As given."""
    axis: int = 0
    """The one that counts the frames."""
    chunks: Any = None
    labels: dict[str, Any] | None = None
    """What makes a DataArray of an array."""
    coordinates: tuple[Array | None, ...] = ()

    @classmethod
    def of(cls, X: Any) -> tuple["Layout", Any]:
        """Also gives the bare values, with the frames first."""
        labels, axis = None, 0
        X, coordinates = X if isinstance(X, Placed) else (X, ())
        if _is(X, "xarray", "DataArray"):
            labels = {"coords": X.coords, "dims": X.dims, "name": X.name, "attrs": _attributes(X)}
            coordinates = tuple(X[name].values if name in X.coords else None for name in X.dims)
            axis, X = [*timed_axes(X), 0][0] * (X.ndim > 2), X.data
        elif (times := _dates(X)) is not None:
            coordinates = (times,)
        if is_lazy(X):
            checks.number_kind(X.dtype, "X")
            if np.isnan(X.size):
                raise ValueError("X has chunks of unknown size. Call X.compute_chunk_sizes().")
        else:
            X = checks.number_array(X, "X", gaps=True)
        if not X.ndim or not X.size:
            raise ValueError(f"X must have one or more axes, none empty; its shape is {X.shape}.")
        layout = cls(X.shape, axis, X.chunks if is_lazy(X) else None, labels, coordinates)
        X = np.moveaxis(X, axis, 0) if axis else X
        return layout, X if X.ndim > 1 else X[:, None]

    @property
    def frames_first(self) -> tuple[int, ...]:
        """A series is one column."""
        others = *self.shape[: self.axis], *self.shape[self.axis + 1 :]
        return self.shape[self.axis], *(others or (1,))

    @property
    def places(self) -> tuple[Ints, ...]:
        """For each axis, frames first, where its slices lie on an even grid."""
        places = [np.arange(length) for length in self.shape]
        for axis, coordinate in enumerate(self.coordinates):
            places[axis] = (
                places[axis]
                if coordinate is None
                else slots(coordinate, distinct=len(self.shape) > 2)
            )
        return places.pop(self.axis), *(places or [np.arange(1)])

    def beside(self, other: Any, name: str) -> Any:
        """Another array of the same shape, such as weights, with the frames first."""
        if self.labels and _is(other, "xarray", "DataArray"):
            if set(other.dims) != set(self.labels["dims"]):
                raise ValueError(f"{name} has dimensions {other.dims}, unlike X.")
            for dimension in set(other.indexes) & set(indexes := self.labels["coords"].indexes):
                if not (own := other.indexes[dimension]).equals(wanted := indexes[dimension]):
                    if not (own.is_unique and wanted.isin(own).all()):
                        raise ValueError(f"{name} and X have different labels along {dimension}.")
                    other = other.sel({dimension: wanted})
            other = other.transpose(*self.labels["dims"]).data
        if len(self.shape) != 2 or is_lazy(other):
            other = other if is_lazy(other) else checks.real_array(other, name, gaps=True)
            if other.shape != self.shape:
                raise ValueError(f"{name} has shape {other.shape}, but X has shape {self.shape}.")
        if len(self.shape) == 1:
            return other[:, None]
        return np.moveaxis(other, self.axis, 0) if self.axis else other

    def dressed(self, values: Any, *, attributes: bool = True) -> Any:
        """`values`, which have the frames first, in the form of the input."""
        values = np.moveaxis(values, 0, self.axis) if len(self.shape) > 1 else values[:, 0]
        if self.chunks:
            values = sys.modules["dask.array"].asarray(values).rechunk(self.chunks)
        if self.labels is None:
            return values
        labels = self.labels if attributes else self.labels | {"attrs": None}
        return sys.modules["xarray"].DataArray(values, **labels)
