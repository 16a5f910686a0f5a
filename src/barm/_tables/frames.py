"""Take numbers out of pandas and Polars frames, and put results back under the same labels."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from barm._matrices.inputs import frame_values
from barm._support.types import Array, Bools

_EXACT_INTEGERS = 2**53


def library(X: Any) -> str | None:
    """The name of the library whose DataFrame `X` is, if it is one."""
    for name in ("pandas", "polars"):
        if name in sys.modules and isinstance(X, sys.modules[name].DataFrame):
            return name
    return None


def numeric(X: Any) -> Any:
    """A frame that scikit-learn can convert: columns of objects become floats, or are named."""
    if library(X) == "polars":
        for name, kind in X.schema.items():
            if not (kind.is_numeric() or str(kind) in ("Boolean", "Null")):
                raise ValueError(f"X's column {name!r} must hold numbers, but its type is {kind}.")
        return X.cast(sys.modules["polars"].Float64)
    if all(kind.kind in "biuf" for kind in X.dtypes):
        return X
    return like(X, frame_values(X))


def like(X: Any, values: Array) -> Any:
    """`values` under the labels of `X`, if it has any."""
    if library(X) == "pandas":
        return sys.modules["pandas"].DataFrame(values, index=X.index, columns=X.columns)
    if library(X) == "polars":
        return sys.modules["polars"].DataFrame(values, schema=X.columns, orient="row")
    return values


def filled(X: Any, values: Array, gaps: Bools, extra: Sequence[str]) -> Any:
    """`X` with its gaps taken from `values`, whose further columns are named by `extra`.

    A column without gaps keeps its type. One with gaps becomes floating point.
    """
    width, name = X.shape[1], library(X)
    module = sys.modules[str(name)]
    columns = []
    for j in range(width):
        column, new = X.iloc[:, j] if name == "pandas" else X[:, j], values[:, j]
        if not gaps[:, j].any():
            columns.append(column)
        elif name == "pandas":
            columns.append(_pandas_column(module, column, new, gaps[:, j]))
        else:
            if column.dtype.is_integer() and np.any(np.abs(new[~gaps[:, j]]) >= _EXACT_INTEGERS):
                raise ValueError(f"X's column {column.name!r} has integers too large for floats.")
            kind = column.dtype if column.dtype.is_float() else module.Float64
            columns.append(module.Series(column.name, new, dtype=kind))
    if name == "polars":
        added = [module.Series(label, values[:, width + j]) for j, label in enumerate(extra)]
        return module.DataFrame(columns + added)
    parts = [column.array for column in columns] + list(values[:, width:].T)
    result = module.DataFrame(dict(enumerate(parts)), index=X.index)
    result.columns = [*X.columns, *extra] if len(extra) else X.columns
    return result


def _pandas_column(pandas: Any, column: Any, new: Array, gaps: Bools) -> Any:
    if column.dtype.kind in "iu" and np.any(np.abs(new[~gaps]) >= _EXACT_INTEGERS):
        cells = column.to_numpy(dtype=object, copy=True)  # Floats would round these.
        cells[gaps] = new[gaps]
        return pandas.Series(cells, dtype=object)
    return pandas.Series(new).astype(float_type(column.dtype))


def float_type(kind: Any) -> Any:
    """The pandas type of a column of type `kind` once it is filled."""
    return kind if kind.kind == "f" else "float64" if isinstance(kind, np.dtype) else "Float64"
