"""Matrices with gaps, as files hold them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from barm._inputs import measurements
from barm._io.cells.parsing import CellReader, Kind
from barm._io.contents.masks import choose, observed_where
from barm._io.contents.selection import select
from barm._io.formats import arrays, choice, market
from barm._io.formats.matlab import is_hdf5
from barm._io.options import ReadOptions
from barm._io.table import Table
from barm._io.writing import writer
from barm._io.writing.variables import matlab_name
from barm._support import checks
from barm._support.io import is_same
from barm._support.types import Floats, Ints


@dataclass
class MatrixFile:
    """A matrix with gaps, and what is needed to write it back."""

    X: Any
    """Dense with NaN in the gaps, or sparse."""
    name: str = "X"
    table: Table | None = None
    columns: list[int] = field(default_factory=list)
    """The columns of `table` that make up X."""
    reasons: dict[int, str] = field(default_factory=dict)
    """Why each of the other columns was left."""
    listed_in: Table | None = None
    """The table, if it lists the entries one to a row."""
    notes: list[str] = field(default_factory=list)
    base: int = 0
    """The number of the first row and column, for the user."""
    hermitian: bool = False
    """Whether the file says that the matrix is."""
    among: Path | None = None
    """The file, if it has other variables than the matrix."""
    doubles: bool = True
    """Whether double precision holds the file's values."""

    @cached_property
    def _observed(self) -> tuple[Ints, Floats]:
        """The flat indices of the entries, sorted, and their values."""
        return _sorted(*measurements.observed_entries(self.X))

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
        pattern, values = measurements.observed_entries(self.X)
        keep = measurements.precisions(weights, pattern, entries=True) > 0
        self._observed = _sorted(pattern.subset(keep), values[keep])

    def writes_factors(self, path: Path | None) -> bool:
        """An NPZ file gets them, unless that would destroy the variables that it has."""
        return choice.suffix_of(path) == ".npz" and not is_same(path, self.among)

    def check(self, path: Path | None) -> None:
        """Fail before any work is done if the matrix cannot go to this file as it is."""
        if self.table:
            writer.check_conversion(path, self.table)
        elif not self.doubles:
            raise ValueError(
                f"{self.name} has whole numbers that doubles would round, so it cannot be written "
                "back. Write the factors (-o FILE.npz), or only some entries (--at FILE)."
            )
        elif choice.suffix_of(path) == ".mat" and not self._carries(path):
            name = matlab_name(self.name)
            if name != self.name:
                self.notes.append(f"In {path}, {self.name} is named {name}.")

    def _carries(self, path: Path | None) -> bool:
        """A field, or a matrix of version 7.3, goes to a new file alone, where all can read it."""
        if not self.among or choice.suffix_of(path) != choice.suffix_of(self.among):
            return False
        return is_same(path, self.among) or not ("." in self.name or is_hdf5(self.among))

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
        X = np.full(self.X.shape, np.nan, self._observed[1].dtype)
        X.flat[self._observed[0]] = self._observed[1]
        return X

    def write(self, path: Path | None, new: Floats, *, fills: bool = True) -> None:
        """Write the file with the cells of `new`, except where they are NaN."""
        if self.table:
            changes = dict(zip(self.columns, new.T, strict=True))
            writer.write_table(path, self.table, changes, fills=fills)
        else:
            among = self.among if fills and self._carries(path) else None
            writer.write_matrix(path, np.where(np.isnan(new), self.dense(), new), self.name, among)


def _sorted(pattern: Any, values: Floats) -> tuple[Ints, Floats]:
    keys = pattern.rows.astype(np.intp) * pattern.shape[1] + pattern.cols
    order = np.argsort(keys, kind="stable")
    return keys[order], values[order]


def read_matrix(
    path: Path,
    options: ReadOptions,
    variable: str | None = None,
    mask: str | None = None,
    base: int | None = None,
    columns: tuple[Sequence[str] | None, Sequence[str]] = (None, ()),
) -> MatrixFile:
    """By default rows are numbered as the format does: from 1 in MAT and Matrix Market files.

    `columns` are those of a table that the user chose, and those that the user excluded.
    """
    suffix = choice.suffix_of(path)
    if suffix in arrays.SUFFIXES:
        if any(columns):
            raise ValueError(f"--columns and --exclude do not apply to {path}.")
        source = _from_arrays(path, suffix, options, variable, mask)
        source.hermitian = suffix == ".mtx" and market.is_hermitian(path)
    elif variable or mask:
        raise ValueError("--variable and --mask apply only to MAT and NPZ files.")
    else:
        table = choice.read_table(path, options)
        used, reasons = select(table, *columns)
        if columns[0] is None and any(table.names):  # Nothing says that it is meant for numbers.
            empty = [column for column in used if np.all(table.kinds(column) == Kind.EMPTY)]
            used = {column: values for column, values in used.items() if column not in empty}
            reasons |= dict.fromkeys(empty, "empty")
        X = np.column_stack([*used.values()])
        if X.shape[1] == 3 and not np.isnan(X).any() and _are_positions(X[:, :2]):
            raise ValueError(
                f"{path} has no gaps and looks like a list of row, column, value. Pass --triplets."
            )
        source = MatrixFile(X, table=table, columns=list(used), reasons=reasons)
    source.base = int(suffix in (".mat", ".mtx")) if base is None else base
    return source


def read_like(
    path: Path,
    options: ReadOptions,
    like: Path,
    columns: tuple[Sequence[str] | None, Sequence[str]],
) -> Any:
    """A matrix laid out as the file `like` is."""
    if choice.suffix_of(path) == choice.suffix_of(like):
        X = read_matrix(path, replace(options, na=(), sheet=None, gappy=False), columns=columns).X
    else:
        X = read_matrix(path, ReadOptions(decimal=options.decimal, header=options.header)).X
    return X


def _from_arrays(
    path: Path, suffix: str, options: ReadOptions, variable: str | None, mask: str | None
) -> MatrixFile:
    options.refuse_layout(path)
    found = arrays.read_arrays(path, suffix)
    if variable is None:
        variable, mask = choose(found, mask, path)
    X = arrays.pick(found, variable, path)
    markers, stored = CellReader(".", options.na), X
    among = path if len(found) > 1 or "." in variable else None

    def unmarked(values: Floats) -> Floats:
        own = values.astype(stored.dtype) if stored.dtype.kind in "fc" else values
        plain = markers.from_numbers(own.real).values
        if not np.iscomplexobj(values):
            return plain
        return np.where(np.isnan(plain) & (values.imag == 0), np.nan, values)

    if mask is None and checks.is_sparse(X):
        pattern, values = measurements.observed_entries(X)
        values = unmarked(values)
        entries = scipy.sparse.coo_array((values, (pattern.rows, pattern.cols)), shape=X.shape)
        return MatrixFile(entries, variable, among=among, doubles=checks.fits_doubles(X.data))
    notes, X = [], arrays.dense(X)
    if mask is not None:
        X = np.ma.masked_array(X, ~observed_where(found, variable, mask, path))
        where = f"{mask[1:]} is zero" if mask.startswith("~") else f"{mask} is positive"
        notes.append(f"Read {variable}, observed where {where}.")
    values = checks.number_array(X, f"{variable} in {path}", gaps=True)
    doubles = checks.fits_doubles(np.ma.compressed(X))
    return MatrixFile(unmarked(values), variable, notes=notes, among=among, doubles=doubles)


def _are_positions(pairs: Floats) -> bool:
    """Whether these are distinct pairs of indices, in which each index tends to recur."""
    whole = pairs.min() >= 0 and not np.any(pairs % 1)
    recurring = all(2 * len(np.unique(column)) <= len(pairs) for column in pairs.T)
    return bool(whole and recurring and len(np.unique(pairs, axis=0)) > 0.9 * len(pairs))
