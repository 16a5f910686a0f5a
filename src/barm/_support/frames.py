"""One view of a pandas, Polars, pyarrow or Dask frame, through Narwhals."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from barm._support import checks
from barm._support.types import Array, Numbers


def narwhals() -> Any:
    """Imported on first use, since a command never needs it."""
    import narwhals.stable.v2 as nw

    return nw


def is_frame(X: Any) -> bool:
    return hasattr(type(X), "columns")


def is_dask(X: Any) -> bool:
    return "dask" in sys.modules and bool(sys.modules["dask"].is_dask_collection(X))


@dataclass(frozen=True, eq=False)
class Frame:
    """Columns go by position here, since pandas' labels may repeat and need not be text."""

    data: Any
    labels: Sequence[Any]
    index: Any = None
    """That of a pandas frame."""
    lazy: bool = False
    limits: Array | None = None
    """The limit of each cell that stood for a value beyond one, and is now a gap."""
    memo: dict[str, Any] = field(default_factory=dict, init=False)
    """What has been worked out from it already."""

    @classmethod
    def of(cls, X: Any, name: str = "X") -> Self:
        """A lazy frame is computed."""
        nw, X = narwhals(), X.compute() if is_dask(X) else X
        if nw.dependencies.is_pandas_like_dataframe(X):
            plain = X.set_axis(list(map(str, range(X.shape[1]))), axis=1).reset_index(drop=True)
            return cls(nw.from_native(plain), X.columns, X.index)
        try:
            data = nw.from_native(X)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} is a {type(X).__name__} that cannot be read: {error}"
            ) from None
        data = data.collect() if (lazy := isinstance(data, nw.LazyFrame)) else data
        numbered = data.rename({label: str(j) for j, label in enumerate(data.columns)})
        return cls(numbered, data.columns, lazy=lazy)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.data), len(self.labels)

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, rows: Any) -> Self:
        rows = np.arange(len(self))[rows]
        index = None if self.index is None else self.index[rows]
        return replace(self, data=self.data[rows, :], index=index, limits=None)

    @property
    def library(self) -> str:
        return str(self.data.implementation.value)

    def column(self, number: int) -> Any:
        return self.data.get_column(str(number))

    def series(self, values: Any, dtype: Any = None) -> Any:
        return narwhals().new_series("new", values, dtype, backend=self.data.implementation)

    def numbers(self, number: int, name: str = "X") -> Numbers:
        """A column, with NaN in the gaps; in single precision if that is what it has."""
        values = plain(self.column(number))
        checked = checks.number_array(values, f"{name}'s column {self.labels[number]!r}", gaps=True)
        return values if values.dtype.kind == "f" else checked

    def native(self, columns: Sequence[Any], added: Sequence[str] = ()) -> Any:
        """A frame of the caller's kind, from these series or arrays; the last ones are `added`."""
        labels = [*self.labels, *added] if len(added) else self.labels
        names = labels if self.index is None else map(str, range(len(labels)))
        series = (self.series(own) if isinstance(own, np.ndarray) else own for own in columns)
        data = self.data.select(own.alias(name) for name, own in zip(names, series, strict=True))
        result = (data.lazy() if self.lazy else data).to_native()
        if self.index is not None:
            result.index, result.columns = self.index, labels
        return result

    def converted(self, library: str) -> Any:
        """As a frame of another library, without Arrow."""
        own = (plain(self.column(number)) for number in range(self.shape[1]))
        columns = (cells.tolist() if cells.dtype == object else cells for cells in own)
        named = dict(zip(map(str, self.labels), columns, strict=True))
        return narwhals().from_dict(named, backend=library).to_native()


def objects(cells: Any) -> list[Any]:
    """None in the gaps."""
    pairs = zip(cells.to_list(), cells.is_null().to_list(), strict=True)
    return [None if gap or (isinstance(v, float) and v != v) else v for v, gap in pairs]


def plain(cells: Any) -> Array:
    """A column as an array that holds it exactly: of its own numbers, or else of objects."""
    dtype, nw = cells.dtype, narwhals()
    whole = dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128)
    if dtype.is_float() or whole:
        values = np.asarray(cells.to_numpy())
        if not (whole and values.dtype.kind == "f" and np.any(np.abs(values) >= checks.EXACT)):
            return values
    return np.fromiter(objects(cells), object, len(cells))


def labels_of(X: Any) -> list[Any]:
    """Those of a frame's columns, without computing it; none if `X` is no frame."""
    if not is_frame(X):
        return []
    return list(
        X.columns if hasattr(type(X), "iloc") else narwhals().from_native(X).collect_schema()
    )


def matrix(X: Any, name: str, wanted: Sequence[Any] = ()) -> Any:
    """The cells of a frame, in the `wanted` order if it has just those labels; else an array."""
    if not is_frame(X):
        return X.compute() if is_dask(X) else X
    frame = Frame.of(X, name)
    places = {label: number for number, label in enumerate(frame.labels)}
    same = len(places) == len(wanted) == frame.shape[1] and places.keys() == set(wanted)
    order = [places[label] for label in wanted] if same else range(frame.shape[1])
    columns = [frame.numbers(number, name) for number in order]
    return np.column_stack(columns) if columns else np.zeros(frame.shape)
