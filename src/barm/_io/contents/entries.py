"""Tables that list a matrix's entries by row and column number."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy

from barm._io.contents.problems import MatrixFile
from barm._io.formats import choice
from barm._io.options import ReadOptions
from barm._io.table import Table
from barm._io.writing import writer
from barm._support import memory
from barm._support.headings import by_heading
from barm._support.types import Floats, Ints, Shape

_LARGEST_INDEX = 2**31 - 2


def _columns(table: Table) -> list[int]:
    """Those headed as the row and the column, else the first two; then the others."""
    i, j = by_heading(table.names, (r"i|rows?([ _]?ind(ex)?)?", r"j|col(umn)?s?([ _]?ind(ex)?)?"))
    named = [0, 1] if i is None or j is None else [i, j]
    return named + [column for column in range(len(table.names)) if column not in named]


def _positions(table: Table, column: int) -> Ints:
    values = table.values(column)
    bad = ~((values >= 0) & (values <= _LARGEST_INDEX) & (values == np.floor(values)))
    if bad.any():
        raise ValueError(
            f"{table.cell(int(bad.argmax()), column)}: an index must be a whole number from 0 to "
            f"{_LARGEST_INDEX}. For labelled rows and columns, use barm impute --long."
        )
    return values.astype(np.intp)


def _within(table: Table, positions: list[Ints], base: int, shape: Shape) -> list[Ints]:
    for column, index, length in zip(_columns(table), positions, shape, strict=False):
        if (outside := (index < base) | (index >= length + base)).any():
            row = int(outside.argmax())
            raise ValueError(
                f"{table.cell(row, column)}: {index[row]} is outside the matrix, whose indices run "
                f"from {base} to {length + base - 1}. See --base and --shape."
            )
    return [index - base for index in positions]


def read_triplets(
    path: Path, options: ReadOptions, shape: Shape | None, base: int | None
) -> MatrixFile:
    """Row, column and value. Indices count from 1 unless one of them is 0."""
    table = choice.read_table(path, replace(options, gappy=False))
    if len(table.names) < 3:
        raise ValueError(f"{path} must have three columns: row, column and value.")
    positions = [_positions(table, column) for column in _columns(table)[:2]]
    if base is None:
        base = int(min(1, *(index.min() for index in positions)))
    n, m = shape or (int(index.max()) + 1 - base for index in positions)
    memory.require(16.0 * (n + m), f"A {n}×{m} matrix", "Number the rows and columns compactly.")
    entries = table.values(_columns(table)[2]), tuple(_within(table, positions, base, (n, m)))
    X = scipy.sparse.coo_array(entries, shape=(n, m))
    notes = [f"Indices in the files count from {base} (--base)."]
    return MatrixFile(X, base=base, notes=notes, listed_in=table)


@dataclass
class Queries:
    rows: Ints
    cols: Ints
    base: int
    header: bool

    def write(self, path: Path | None, values: Floats) -> None:
        columns = (self.rows + self.base, self.cols + self.base, values)
        names = ["row", "column", "value"] if self.header else None
        writer.write_columns(path, names, columns)


def read_queries(path: Path, source: MatrixFile, options: ReadOptions) -> Queries:
    """Rows and columns, numbered as `source` is."""
    table = choice.read_table(path, ReadOptions(decimal=options.decimal, gappy=False))
    if len(table.names) < 2:
        raise ValueError(f"{path} must have two columns: row and column.")
    positions = [_positions(table, column) for column in _columns(table)[:2]]
    rows, cols = _within(table, positions, source.base, source.X.shape)
    return Queries(rows, cols, source.base, header=any(table.names))
