"""Choose a reader or a writer by a file's extension."""

import gzip
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, cast

from barm._files import arrays
from barm._files.delimited import Dialect
from barm._files.table import Changes, ReadOptions, Table
from barm._files.text_table import TextTable
from barm._io import atomic, check_writable
from barm._types import Floats

TEXT = (".csv", ".tsv", ".txt", ".tab", ".dat", ".data", "")
DENSE = (*TEXT, ".npy", ".mat", ".mtx")


def suffix_of(path: Path | None) -> str:
    """The extension that names the format. Standard output, which is None, has none."""
    return "" if path is None else Path(path.name.lower().removesuffix(".gz")).suffix


def check_output(path: Path | None, allowed: Collection[str]) -> None:
    if path is not None:
        if suffix_of(path) not in allowed:
            known = ", ".join(suffix for suffix in allowed if suffix)
            raise ValueError(f"Cannot write {path}: its extension must be one of {known}.")
        check_writable(path)


@contextmanager
def destination(path: Path | None) -> Iterator[BinaryIO]:
    """A file written whole or not at all, compressed if it is named so; or standard output."""
    if path is None:
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    with atomic(path) as stream:
        if path.suffix.lower() == ".gz":
            with gzip.GzipFile("", "wb", 6, stream) as packed:
                yield cast(BinaryIO, packed)
        else:
            yield stream


def read_table(path: Path, options: ReadOptions) -> Table:
    """The one reader of tables, for every command."""
    return TextTable(path, options)


def dialect_for(path: Path | None) -> Dialect:
    return replace(Dialect(), delimiter="\t" if suffix_of(path) in (".tsv", ".tab") else ",")


def write_table(path: Path | None, table: Table, changes: Changes) -> None:
    with destination(path) as stream:
        table.write(stream, changes)


def write_matrix(path: Path | None, matrix: Floats, name: str = "X") -> None:
    if suffix_of(path) in arrays.SUFFIXES:
        with destination(path) as stream:
            arrays.write_array(stream, matrix, suffix_of(path), name)
    else:
        write_columns(path, None, list(matrix.T))


def write_columns(path: Path | None, names: list[str] | None, columns: Sequence[Any]) -> None:
    """Write a new table from arrays of equal length. NaN and None are empty cells."""
    dialect = dialect_for(path)

    def records() -> Iterator[Iterable[str]]:
        if names:
            yield map(dialect.quote, names)
        step = max(1, 200_000 // len(columns))
        for start in range(0, len(columns[0]), step):
            block = (column[start : start + step].tolist() for column in columns)
            for row in zip(*block, strict=True):
                yield (
                    "" if cell is None or cell != cell else dialect.quote(str(cell)) for cell in row
                )

    with destination(path) as stream:
        dialect.write(stream, records())
