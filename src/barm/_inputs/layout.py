"""How the user's array lies, so that answers can go back in its form."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from barm._support import checks


def _is(X: Any, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(X, getattr(sys.modules[module], name))


def is_lazy(X: Any) -> bool:
    return _is(X, "dask.array", "Array")


def is_array_of_its_own(X: Any) -> bool:
    """Whether X is more than a plain matrix: a stack, a DataArray or a Dask array."""
    if _is(X, "xarray", "Dataset"):
        names = ", ".join(map(str, X.data_vars))
        raise ValueError(f"X is a Dataset. Give one of its variables: {names}.")
    if isinstance(X, list | tuple):
        row = X[0] if len(X) else ()
        first = row[0] if isinstance(row, list | tuple) and len(row) else None
        return getattr(row, "ndim", 0) > 1 or isinstance(first, list | tuple | np.ndarray)
    plain = isinstance(X, np.ndarray) and X.ndim > 2
    return plain or is_lazy(X) or _is(X, "xarray", "DataArray")


def time_axis(array: Any) -> int:
    """That of a DataArray, by its coordinate's type, its CF attributes or its name; else 0."""

    def is_time(name: Any) -> bool:
        coordinate = array[name]
        attributes = coordinate.attrs | coordinate.encoding
        return bool(
            coordinate.dtype.kind == "M"
            or " since " in str(attributes.get("units"))
            or str(attributes.get("axis")) == "T"
            or str(attributes.get("standard_name")) == "time"
            or type(array.indexes.get(name)).__name__ == "CFTimeIndex"
            or str(name).lower() in ("time", "t", "date", "frame")
        )

    timed = [axis for axis, name in enumerate(array.dims) if is_time(name)]
    return max(timed, key=lambda axis: array.shape[axis], default=0)


@dataclass(frozen=True, eq=False)
class Layout:
    shape: tuple[int, ...]
    """As given."""
    axis: int = 0
    """The one that counts the frames."""
    chunks: Any = None
    labels: dict[str, Any] | None = None
    """What makes a DataArray of an array."""

    @classmethod
    def of(cls, X: Any) -> tuple["Layout", Any]:
        """Also gives the bare values, with the frames first."""
        labels, axis = None, 0
        if _is(X, "xarray", "DataArray"):
            labels = {"coords": X.coords, "dims": X.dims, "name": X.name, "attrs": dict(X.attrs)}
            axis, X = time_axis(X) * (X.ndim > 2), X.data
        if is_lazy(X):
            checks.number_kind(X.dtype, "X")
            if np.isnan(X.size):
                raise ValueError("X has chunks of unknown size. Call X.compute_chunk_sizes().")
        else:
            X = checks.number_array(X, "X", gaps=True)
        if X.ndim < 2 or not X.size:
            raise ValueError(f"X must have two or more axes, none empty; its shape is {X.shape}.")
        layout = cls(X.shape, axis, X.chunks if is_lazy(X) else None, labels)
        return layout, np.moveaxis(X, axis, 0)

    @property
    def frames_first(self) -> tuple[int, ...]:
        return self.shape[self.axis], *self.shape[: self.axis], *self.shape[self.axis + 1 :]

    def beside(self, other: Any, name: str) -> Any:
        """Another array of the same shape, such as weights, with the frames first."""
        if self.labels and _is(other, "xarray", "DataArray"):
            if set(other.dims) != set(self.labels["dims"]):
                raise ValueError(f"{name} has dimensions {other.dims}, unlike X.")
            other = other.transpose(*self.labels["dims"]).data
        if len(self.shape) > 2 or is_lazy(other):
            other = other if is_lazy(other) else checks.real_array(other, name, gaps=True)
            if other.shape != self.shape:
                raise ValueError(f"{name} has shape {other.shape}, but X has shape {self.shape}.")
        return np.moveaxis(other, self.axis, 0) if self.axis else other

    def dressed(self, values: Any, *, attributes: bool = True) -> Any:
        """`values`, which have the frames first, in the form of the input."""
        values = np.moveaxis(values, 0, self.axis)
        if self.chunks:
            values = sys.modules["dask.array"].asarray(values).rechunk(self.chunks)
        if self.labels is None:
            return values
        labels = self.labels if attributes else self.labels | {"attrs": None}
        return sys.modules["xarray"].DataArray(values, **labels)
