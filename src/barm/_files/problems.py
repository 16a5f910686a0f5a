"""Matrices with gaps, and sets of measurements, as files hold them."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from barm._files import arrays, formats, writing
from barm._files.numbers import NumberFormat
from barm._files.table import ReadOptions, Table
from barm._matrices import inputs
from barm._support import checks
from barm._support.types import Floats, Ints, Shape


@dataclass
class MatrixFile:
    """A matrix with gaps, and what is needed to write it back."""

    X: Any
    """Dense with NaN in the gaps, or sparse."""
    name: str = "X"
    table: Table | None = None
    columns: list[int] = field(default_factory=list)
    """The columns of `table` that make up X."""
    notes: list[str] = field(default_factory=list)
    base: int = 0
    """The number of the first row and column, for the user."""

    @cached_property
    def _observed(self) -> tuple[Ints, Floats]:
        """The flat indices of the entries, sorted, and their values."""
        pattern, values = inputs.observed_entries(self.X)
        keys = pattern.rows * pattern.shape[1] + pattern.cols
        order = np.argsort(keys, kind="stable")
        return keys[order], values[order]

    def observed(self, rows: Ints, cols: Ints) -> Floats:
        """These cells as the file has them, with NaN in the gaps. The indices broadcast."""
        (keys, values), wanted = self._observed, rows * self.X.shape[1] + cols
        nearest = np.searchsorted(keys, wanted) % len(keys)
        return np.where(keys[nearest] == wanted, values[nearest], np.nan)

    def furthest(self, rows: Ints, cols: Ints, expected: Floats) -> Floats:
        """These entries; of one that is repeated, the value that is furthest from `expected`."""
        (keys, values), wanted = self._observed, rows * self.X.shape[1] + cols
        starts, stops = (np.searchsorted(keys, wanted, side) for side in ("left", "right"))
        found: Floats = values[starts]
        for i in np.flatnonzero(stops - starts > 1):
            repeats = values[starts[i] : stops[i]]
            found[i] = repeats[np.abs(repeats - expected[i]).argmax()]
        return found

    def forget_unweighted(self, weights: Any) -> None:
        """From now on, an entry whose weight is zero is a gap, and is filled."""
        keys, values = self._observed
        table = scipy.sparse.csr_array(weights)
        keep = table[np.divmod(keys, self.X.shape[1])] != 0
        self._observed = keys[keep], values[keep]

    def place(self, row: int, column: int) -> str:
        """Where a cell is, in the words of whoever would open the file."""
        if self.table:
            return f"{self.table.place(row)}, {self.table.label(self.columns[column])}"
        return f"row {row + self.base}, column {column + self.base}"

    @property
    def n_gaps(self) -> int:
        n, m = self.X.shape
        return int(n * m - 1 - np.count_nonzero(np.diff(self._observed[0])))

    def dense(self) -> Floats:
        """The whole matrix as the file has it, with NaN in the gaps."""
        X = np.full(self.X.shape, np.nan)
        X.flat[self._observed[0]] = self._observed[1]
        return X

    def write(self, path: Path | None, new: Floats) -> None:
        """Write the file with the cells of `new`, except where they are NaN."""
        if self.table:
            writing.write_table(path, self.table, dict(zip(self.columns, new.T, strict=True)))
        else:
            writing.write_matrix(path, np.where(np.isnan(new), self.dense(), new), self.name)


def read_matrix(
    path: Path, options: ReadOptions, variable: str | None, mask: str | None, base: int | None
) -> MatrixFile:
    """By default rows are numbered as the format does: from 1 in MAT and Matrix Market files."""
    suffix = formats.suffix_of(path)
    source = _read_matrix(path, suffix, options, variable, mask)
    source.base = int(suffix in (".mat", ".mtx")) if base is None else base
    return source


def read_weights(path: Path, options: ReadOptions) -> Any:
    """A matrix of the user's layout. An empty cell is a weight of zero."""
    options = ReadOptions(decimal=options.decimal, header=options.header)
    X = _read_matrix(path, formats.suffix_of(path), options, None, None).X
    return X if scipy.sparse.issparse(X) else np.nan_to_num(X)


def _read_matrix(
    path: Path, suffix: str, options: ReadOptions, variable: str | None, mask: str | None
) -> MatrixFile:
    if suffix not in arrays.SUFFIXES:
        if variable or mask:
            raise ValueError("--variable and --mask apply only to MAT and NPZ files.")
        table = formats.read_table(path, options)
        used = table.numeric_columns()
        X = np.column_stack([*used.values()])
        if X.shape[1] == 3 and not np.isnan(X).any() and _are_positions(X[:, :2]):
            raise ValueError(
                f"{path} has no gaps and looks like a list of row, column, value. Pass --triplets."
            )
        return MatrixFile(X, table=table, columns=list(used))

    found = arrays.read_arrays(path, suffix)
    if variable is None:
        variable, mask = _choose(found, mask, path)
    X = arrays.pick(found, variable, path)
    markers = NumberFormat(".", options.na)
    if mask is None and scipy.sparse.issparse(X):
        pattern, values = inputs.observed_entries(X)
        entries = markers.without_markers(values), (pattern.rows, pattern.cols)
        return MatrixFile(scipy.sparse.coo_array(entries, shape=X.shape), variable)
    notes, X = [], _dense(X)
    if mask is not None:
        weights = checks.real_array(_dense(arrays.pick(found, mask, path)), mask)
        if weights.shape != X.shape:
            raise ValueError(f"{mask} has shape {weights.shape}, but {variable} has {X.shape}.")
        X = np.ma.masked_array(X, weights <= 0)
        notes.append(f"Read {variable}, observed where {mask} is positive.")
    X = markers.without_markers(checks.real_array(X, f"{variable} in {path}", gaps=True))
    return MatrixFile(X, variable, notes=notes)


def _are_positions(pairs: Floats) -> bool:
    """Whether these are distinct pairs of indices, in which each index tends to recur."""
    whole = pairs.min() >= 0 and not np.any(pairs % 1)
    recurring = all(2 * len(np.unique(column)) <= len(pairs) for column in pairs.T)
    return bool(whole and recurring and len(np.unique(pairs, axis=0)) > 0.9 * len(pairs))


def _dense(array: Any) -> Any:
    return array.toarray() if scipy.sparse.issparse(array) else array


def _choose(found: dict[str, Any], mask: str | None, path: Path) -> tuple[str, str | None]:
    """The only matrix in the file, and its mask if it comes with one of zeros and ones."""
    if len(found) == 1:
        return next(iter(found)), mask
    matrices = {
        name: array
        for name, array in found.items()
        if len(getattr(array, "shape", ())) == 2 and min(array.shape) > 1 and name != mask
    }
    if mask is None and len(matrices) == 2 and len({a.shape for a in matrices.values()}) == 1:
        binary = [name for name, array in matrices.items() if np.isin(_dense(array), (0, 1)).all()]
        if len(binary) == 1:
            mask = binary[0]
            del matrices[mask]
    if len(matrices) != 1:
        raise ValueError(
            f"{path} holds {', '.join(found) or 'nothing'}; name the matrix with --variable "
            "(and its mask, if any, with --mask)."
        )
    return next(iter(matrices)), mask


@dataclass
class MeasurementFile:
    A: Any
    b: Any
    shape: Shape | None
    order: str


def read_measurements(path: Path, shape: Shape | None, order: str | None) -> MeasurementFile:
    """The variables A, b and, if they are there, shape and order. The arguments override those."""
    suffix = formats.suffix_of(path)
    if suffix not in (".npz", ".mat"):
        raise ValueError(f"{path} must be an NPZ or MAT file that holds A and b.")
    found = arrays.read_arrays(path, suffix)
    A, b = arrays.pick(found, "A", path), _dense(arrays.pick(found, "b", path))
    if shape is None and ("shape" in found or {"n", "m"} <= set(found)):
        parts = [found["shape"]] if "shape" in found else [found["n"], found["m"]]
        sizes = np.concatenate([checks.real_array(part, "shape").ravel() for part in parts])
        shape = checks.matrix_shape([int(n) if n % 1 == 0 else n for n in sizes.tolist()])
    if order is None:
        order = str(np.squeeze(found.get("order", "F" if suffix == ".mat" else "C")))
    if np.ndim(A) == 3 and A.shape[0] != np.size(b) == A.shape[2]:  # MATLAB stacks along the end.
        A = np.moveaxis(A, 2, 0)
    if shape is None and np.ndim(A) == 2:
        raise ValueError(f"{path} does not give the matrix's shape; pass it as --shape N,M.")
    return MeasurementFile(A, b, shape, order)
