"""Write a table or a matrix in the format that its path names."""

import gzip
import io
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np

from barm._io.formats import arrays, parquet, workbook
from barm._io.formats.choice import ARROW, TABBED, TEXT, suffix_of
from barm._io.formats.delimited import Dialect
from barm._io.formats.text_table import TextTable
from barm._io.table import FLAG, Additions, Changes, Table, changed
from barm._io.writing import reading_back, variables
from barm._io.writing.conversion import as_text, converted
from barm._support import checks
from barm._support.guard import Part, Parts, guard
from barm._support.io import is_same
from barm._support.numbers import is_complex
from barm._support.replacing import Check, atomic
from barm._support.types import Floats, Numbers


@contextmanager
def _destination(path: Path | None, check: Check) -> Iterator[BinaryIO]:
    """A file written whole or not at all, compressed if it is named so; or standard output."""
    if path is None:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    with atomic(path, check) as stream:
        if path.suffix.lower() != ".gz":
            yield stream
            return
        with gzip.GzipFile("", "wb", 6, stream) as packed:
            if suffix_of(path) in TEXT:
                yield cast(BinaryIO, packed)
            else:  # The writers of these formats go back to mend what they wrote.
                yield (buffer := io.BytesIO())
                packed.write(buffer.getbuffer())


def _keeps_format(path: Path | None, table: Table) -> bool:
    suffix = suffix_of(path)
    if not isinstance(table, TextTable):
        return suffix == table.suffix
    was, tabbed = suffix_of(table.path), table.dialect.delimiter == "\t"
    return suffix in TEXT and (
        suffix == was or (suffix != ".csv" if tabbed else suffix not in TABBED)
    )


def _rebuilds(table: Table, moves_cells: bool) -> bool:
    """Cells cannot be moved within a workbook, whose formulas and charts refer to their places."""
    return moves_cells and table.suffix == ".xlsx"


def check_conversion(path: Path | None, table: Table, *, moves_cells: bool = False) -> None:
    """Fail before any work is done if the table cannot go to this format."""
    if _rebuilds(table, moves_cells) and is_same(path, table.path):
        raise ValueError(
            f"Adding rows or columns makes a new workbook that holds only the table, so it must "
            f"not replace {path}. Name another output."
        )
    if _keeps_format(path, table):
        if table.loses and is_same(path, table.path):
            raise ValueError(f"A filled {path} would lose {table.loses}. Name another output.")
        table.remarks += [f"The output lacks {table.loses}."] if table.loses else []
        return
    if (suffix := suffix_of(path)) in arrays.SUFFIXES:
        for column in table.read:
            if np.fmax.reduce(np.abs(table.parse(column).values), initial=0) >= checks.EXACT:
                converted(table, column, np.full(table.length, np.nan), suffix)
        return
    table.require_letters(range(len(table.names)))
    if suffix in ARROW:
        parquet.arrow()
    elif suffix == ".xlsx":
        workbook.check_size((table.length, len(table.names)))
        for column in {*range(len(table.names))} - {*table.read}:
            workbook.check_texts(table.text(column).tolist())


def write_table(
    path: Path | None,
    table: Table,
    changes: Changes,
    added: Additions | None = None,
    *,
    fills: bool = True,
) -> None:
    """Write `table` with `changes` made: in its own format and dialect, or else converted.

    `fills` never replace a formula or a limit. Other changes, such as deviations, do.
    """
    if fills:
        blank = {c: np.array(None if new.dtype == object else np.nan) for c, new in changes.items()}
        changes = {c: np.where(table.fixed(c), blank[c], new) for c, new in changes.items()}
    added = added or Additions()
    if _keeps_format(path, table) and not _rebuilds(table, added.moves_cells):
        some = {column: new for column, new in changes.items() if changed(new).any()}
        with _destination(path, table.guard(some, added)) as stream:
            table.write(stream, some, added)
        return

    numbers_only = suffix_of(path) in arrays.SUFFIXES
    columns, names, order = [], [], added.order(table.length).tolist()
    numbers = [column for column, new in changes.items() if new.dtype != object]
    listed = added.count and added.after is None  # The keys say which cell each number is.
    for column in numbers if numbers_only and not listed else range(len(table.names)):
        cells = converted(table, column, changes.get(column), suffix_of(path))
        columns.append(cells + (added.rows.get(column) or [None] * added.count))
        names.append(table.names[column])
        if column in added.flags:
            columns.append(added.flags[column].astype(int).tolist())
            names.append(table.names[column] + FLAG)
    columns = [[cells[row] for row in order] for cells in columns] if added.count else columns
    if suffix_of(path) in TEXT and not isinstance(table, TextTable):
        names, *columns = (as_text(table, cells) for cells in (names, *columns))
    if _keeps_format(path, table):
        table.remarks.append(f"{path} is a new workbook, with only the table and without styles.")
    if texts := write_columns(path, names if any(table.names) else None, columns):
        labels = ", ".join(names[column] or f"column {column + 1}" for column in texts)
        table.remarks.append(f"Written as text, since {path} has no exact type for them: {labels}.")


def write_matrix(
    path: Path | None, matrix: Floats, name: str = "X", among: Path | None = None
) -> None:
    """`among` is a file of the same format, whose other variables are carried over."""
    if suffix_of(path) not in arrays.SUFFIXES:
        write_columns(path, None, list(matrix.T))
        return
    suffix, name = suffix_of(path), name if among else variables.matlab_name(name)

    def parts(file: Path | None, values: Any) -> Parts:
        yield Part("the matrix", values)
        yield from variables.others(file, name) if among and file else ()

    def read(new: Path) -> Parts:
        found = arrays.read_arrays(new, suffix)
        return parts(new, found[name if suffix in (".mat", ".npz") else "X"])

    with _destination(path, guard(lambda: parts(among, matrix), read)) as stream:
        if among:
            variables.write_among(stream, among, name, matrix)
        else:
            arrays.write_array(stream, matrix, suffix, name)


def _as_text(numbers: Numbers) -> list[str | None]:
    """Tables have no complex type. NumPy and MATLAB both read this form."""
    return [f"{z.real}{z.imag:+}j" if z == z else None for z in numbers.tolist()]


def write_columns(path: Path | None, names: list[str] | None, columns: Sequence[Any]) -> list[int]:
    """Write a new table from lists or arrays of equal length. NaN and None are empty cells.

    Returns the columns in which the format could hold some cells only as text.
    """
    suffix, shape = suffix_of(path), (len(columns[0]), len(columns))
    imaginary = [isinstance(own, np.ndarray) and is_complex(own) for own in columns]
    if suffix in arrays.SUFFIXES:
        write_matrix(path, np.array(columns, dtype=complex if any(imaginary) else float).T)
        return []
    columns = [_as_text(own) if text else own for own, text in zip(columns, imaginary, strict=True)]

    def rows() -> Iterator[Sequence[Any]]:
        if names:
            yield names
        step = max(1, 200_000 // len(columns))
        for start in range(0, shape[0], step):
            parts = (column[start : start + step] for column in columns)
            lists = (part.tolist() if isinstance(part, np.ndarray) else part for part in parts)
            yield from zip(*lists, strict=True)

    labels = [(names and names[c]) or f"column {c + 1}" for c in range(len(columns))]
    names = names and (labels if suffix in ARROW else names)
    if suffix == ".xlsx":
        workbook.check_size(shape)
    check = reading_back.of_rows(suffix, rows(), len(columns), header=bool(names))
    with _destination(path, check) as stream:
        if suffix in ARROW:
            return parquet.write_new(stream, suffix, labels, columns)
        if suffix == ".xlsx":
            return workbook.write_workbook(stream, rows())
        dialect = Dialect("\t" if suffix in TABBED else ",")
        texts = (("" if c is None or c != c else str(c) for c in row) for row in rows())
        dialect.write(stream, map(dialect.line, texts))
    return []
