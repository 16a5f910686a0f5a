"""Take numbers and codes out of arrays and frames, and put results back under the same labels."""

import sys
from collections import Counter
from collections.abc import Sequence
from importlib import import_module
from numbers import Number
from typing import Any, Literal

import numpy as np

from barm._support import checks
from barm._support.types import Array, Bools, Floats
from barm._tables.coding import UNKNOWN
from barm._tables.rows import with_gaps
from barm._tables.schema import Level, Schema, Tallies, level, merged

Kind = Literal["number", "category", "text", "time", "other"]
_EXACT_INTEGERS = 2**53


def library(X: Any) -> str | None:
    """The name of the library whose DataFrame `X` is, if it is one."""
    for name in ("pandas", "polars"):
        if name in sys.modules and isinstance(X, sys.modules[name].DataFrame):
            return name
    return None


def column(X: Any, number: int) -> Any:
    return X.iloc[:, number] if library(X) == "pandas" else X[:, number]


def kind(cells: Any) -> Kind:
    """By its type; a column of objects by its cells."""
    dtype, name = cells.dtype, str(cells.dtype).lower()
    if name.startswith(("bool", "categor", "enum", "dictionary")):
        return "category"
    if name.startswith(("date", "timestamp")):
        return "time"
    if hasattr(dtype, "is_numeric"):  # Polars.
        return (
            "number"
            if dtype.is_numeric() or name == "null"
            else "text"
            if name == "string"
            else "other"
        )
    if dtype.kind in "iufc" or name.startswith("decimal"):
        return "number"
    if name != "object":
        return "text" if "str" in name or dtype.kind == "U" else "other"
    present = [value for value in objects(cells) if value is not None]
    if all(isinstance(value, bool | np.bool_) for value in present) and present:
        return "category"
    if not present or any(isinstance(value, Number) for value in present):
        return "number"  # A stray word among them is then an error.
    return "text" if all(isinstance(value, str) for value in present) else "other"


def objects(cells: Any) -> list[Any]:
    """None in the gaps."""
    if hasattr(cells, "isna"):
        return list(cells.astype(object).where(cells.notna(), None).tolist())
    values = cells.tolist() if isinstance(cells, np.ndarray) else cells.to_list()
    return [None if value != value else value for value in values]


def _levels(cells: Any, marker: float) -> list[Level | None]:
    values = objects(cells)
    keys = {
        v: None if v is None or (v == marker and v is not True) else level(v) for v in set(values)
    }
    return [keys[value] for value in values]


def tallies(X: Any, columns: Sequence[int], marker: float) -> Tallies:
    found = {c: Counter(v for v in _levels(column(X, c), marker) if v is not None) for c in columns}
    return merged(found, {c: Counter() for c in columns})


def _numbers(cells: Any, marker: float) -> Floats:
    """The marker is looked for in the column's own type, to which it was rounded."""
    if (
        hasattr(cells, "isna")
        and not isinstance(cells.dtype, np.dtype)
        and cells.dtype.kind in "iuf"
    ):
        single = getattr(cells.dtype, "numpy_dtype", None) == np.float32
        values = cells.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
    else:
        values = cells if isinstance(cells, np.ndarray) else cells.to_numpy()
    real = checks.real_array(values, f"X's column {getattr(cells, 'name', '')!r}", gaps=True)
    return with_gaps(values if values.dtype.kind == "f" else real, marker)


def encoded(X: Any, schema: Schema, marker: float) -> Floats:
    """Numbers and codes, with NaN in the gaps. A column that passes through is all zeros."""
    if schema.numeric and not library(X):
        return with_gaps(X, marker)
    values = np.zeros(X.shape)
    for number, own in enumerate(schema.levels):
        if own is None:
            values[:, number] = _numbers(column(X, number), marker)
        elif own:
            codes: dict[Level | None, float] = {None: np.nan, **{v: i for i, v in enumerate(own)}}
            values[:, number] = [codes.get(v, UNKNOWN) for v in _levels(column(X, number), marker)]
    return values


def like(X: Any, values: Array) -> Any:
    """`values` under the labels of `X`, if it has any."""
    if library(X) == "pandas":
        return sys.modules["pandas"].DataFrame(values, index=X.index, columns=X.columns)
    if library(X) == "polars":
        return sys.modules["polars"].DataFrame(values, schema=X.columns, orient="row")
    return values


def converted(X: Any) -> Any:
    """A pandas frame as a Polars one, or the reverse, without Arrow."""
    columns = {str(name): column(X, number) for number, name in enumerate(X.columns)}
    cells = {
        name: np.array(objects(own), float) if kind(own) == "number" else objects(own)
        for name, own in columns.items()
    }
    return import_module("polars" if library(X) == "pandas" else "pandas").DataFrame(cells)


def filled(X: Any, schema: Schema, values: Array, gaps: Bools, extra: Sequence[str]) -> Any:
    """`X` with its gaps taken from `values`, whose further columns are named by `extra`.

    A category, and a column without gaps, keep their type. Numbers with gaps become floating point.
    """
    width, name = X.shape[1], library(X)
    if not name:
        for j, own in enumerate(schema.levels):
            if own is not None:
                values[~gaps[:, j], j] = X[~gaps[:, j], j]
                values[gaps[:, j], j] = np.array(own)[values[gaps[:, j], j].astype(np.intp)]
        return values
    module, columns = sys.modules[name], []
    for j, own in enumerate(schema.levels):
        cells, new, holes = column(X, j), values[:, j], gaps[:, j]
        if holes.any() and own:
            labels = [own[code] for code in new[holes].astype(np.intp).tolist()]
            cells = (_pandas_levels if name == "pandas" else _polars_levels)(
                module, cells, labels, holes
            )
        elif holes.any():
            cells = (_pandas_numbers if name == "pandas" else _polars_numbers)(
                module, cells, new, holes
            )
        columns.append(cells)
    if name == "polars":
        added = [module.Series(label, values[:, width + j]) for j, label in enumerate(extra)]
        return module.DataFrame(columns + added)
    parts = [cells.reset_index(drop=True) for cells in columns] + list(values[:, width:].T)
    result = module.DataFrame(dict(enumerate(parts)))
    result.index, result.columns = X.index, [*X.columns, *extra] if len(extra) else X.columns
    return result


def _pandas_levels(pandas: Any, cells: Any, labels: list[Level], gaps: Bools) -> Any:
    if str(cells.dtype) == "category":
        known = {level(value): value for value in cells.cat.categories}
        cells = cells.cat.add_categories([v for v in dict.fromkeys(labels) if v not in known])
        labels = [known.get(value, value) for value in labels]
    elif isinstance(labels[0], str | bool) and cells.dtype.kind == "f":  # It has only gaps.
        cells = cells.astype(object)
    cells = cells.copy()
    cells.iloc[np.flatnonzero(gaps)] = labels
    return cells


def _polars_levels(polars: Any, cells: Any, labels: list[Level], gaps: Bools) -> Any:
    values = np.array(cells.to_list(), dtype=object)
    values[gaps] = labels
    own = None if cells.dtype == polars.Null else cells.dtype
    return polars.Series(cells.name, values.tolist(), dtype=own, strict=False)


def _pandas_numbers(pandas: Any, cells: Any, new: Array, gaps: Bools) -> Any:
    if cells.dtype.kind in "iu" and np.any(np.abs(new[~gaps]) >= _EXACT_INTEGERS):
        values = cells.to_numpy(dtype=object, copy=True)  # Floats would round these.
        values[gaps] = new[gaps]
        return pandas.Series(values, dtype=object)
    return pandas.Series(new).astype(float_type(cells.dtype))


def _polars_numbers(polars: Any, cells: Any, new: Array, gaps: Bools) -> Any:
    if cells.dtype.is_integer() and np.any(np.abs(new[~gaps]) >= _EXACT_INTEGERS):
        raise ValueError(f"X's column {cells.name!r} has integers too large for floats.")
    return polars.Series(
        cells.name, new, dtype=cells.dtype if cells.dtype.is_float() else polars.Float64
    )


def float_type(dtype: Any) -> Any:
    """The pandas type of a column of numbers once it is filled."""
    return dtype if dtype.kind == "f" else "float64" if isinstance(dtype, np.dtype) else "Float64"
