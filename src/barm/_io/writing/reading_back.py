"""The guard of a table that is written anew: each cell must read back as the value it was given."""

import csv
import datetime
import io
from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import tee
from pathlib import Path
from typing import Any

from barm._io.formats import parquet, workbook
from barm._io.formats.choice import ARROW, TABBED
from barm._support.checks import EXACT
from barm._support.guard import Part, Parts, guard
from barm._support.io import opened
from barm._support.replacing import Check

Rows = Iterator[Sequence[Any]]
_CELLS = 100_000


def _rows(path: Path, suffix: str, *, header: bool) -> Rows:
    if suffix == ".xlsx":
        yield from workbook.written_rows(path)
        return
    if suffix in ARROW:
        data = parquet.read_arrow(path, suffix)
        yield from [data.column_names] * header
        for batch in data.to_batches(_CELLS // data.num_columns + 1):
            yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)
        return
    csv.field_size_limit(2**31 - 1)
    with io.TextIOWrapper(opened(path), "utf-8", newline="") as text:
        yield from csv.reader(text, delimiter="\t" if suffix in TABBED else ",")


def _same(given: Any, found: Any) -> bool:
    """A format may hold a value in another type, or as its text."""
    if given is None or given != given or given == "":
        return found is None or found != found or found == ""
    if type(found) is datetime.date and isinstance(given, datetime.datetime):
        found = datetime.datetime.combine(found, datetime.time())
    if type(given) is float and type(found) is int and abs(given) < EXACT:
        return round(given) == found  # A fill among whole numbers that doubles would round.
    if given == found or str(given) == str(found):
        return True
    if isinstance(found, Decimal) and isinstance(given, float):
        return float(found) == given
    return type(found) is float and isinstance(given, Decimal) and float(given) == found


def of_rows(suffix: str, given: Rows, width: int, *, header: bool) -> Check:
    """`given` has the rows as they went to the format's writer, with any `header`."""

    def parts(rows: Rows) -> Parts:
        for number, row in enumerate(rows, start=1):
            yield Part(f"row {number:,}", row)

    def read(path: Path, rows: Rows) -> Rows:
        """A cell that is the same as the given one is taken for it. Empty rows may be absent."""
        found = _rows(path, suffix, header=header)
        for row in rows:
            back = [*next(found, ())]
            back += [None] * (width - len(back))
            if back == [*row] or (len(back) == width and all(map(_same, row, back))):
                yield row
            else:
                yield [a if _same(a, b) else b for a, b in zip(row, back, strict=False)] + back[
                    width:
                ]
        yield from found

    meant, again = tee(given)
    return guard(lambda: parts(meant), lambda path: parts(read(path, again)))
