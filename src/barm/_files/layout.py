"""Find the table in a grid of cells: below any title, and without empty margins."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from barm._files.delimited import Strings, unquote
from barm._files.numbers import NumberFormat, detect_decimal
from barm._files.table import ReadOptions
from barm._support.types import Floats, Ints

_SAMPLE_CELLS = 50_000
# A last row labelled so sums up the others, and is not one of them.
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")


class Layout(NamedTuple):
    names: list[str]
    rows: Ints
    """The records that hold data."""
    first_column: int
    numbers: NumberFormat


def find_layout(
    path: Path, cells: Strings, widths: Ints, lines: Ints, options: ReadOptions
) -> Layout:
    """`widths` and `lines` give each record's count of cells and its place in the file."""
    filled = np.zeros(cells.shape, dtype=bool)
    for start in range(0, len(cells), 10_000):
        filled[start : start + 10_000] = unquote(cells[start : start + 10_000]) != ""
    occupied = np.flatnonzero(filled.any(axis=1))
    if not len(occupied):
        raise ValueError(f"{path} is empty.")
    width = int(np.bincount(widths[occupied[len(occupied) // 2 :]]).argmax())
    several = filled.sum(axis=1).max() > 1

    sample = occupied[:: max(1, filled.size // (20 * _SAMPLE_CELLS))]
    decimal = options.decimal or detect_decimal(unquote(cells[sample]))
    numbers = NumberFormat(decimal, options.na, told=options.decimal is not None)

    def is_title(record: int) -> bool:
        values, words = numbers.parse(unquote(cells[record]))
        if not words.any() or width == 1:
            return bool(words.any() and widths[record] > width)
        alone = several and filled[record].sum() == 1 and (width > 2 or filled[record, 0])
        mostly_words = words.sum() >= np.sum(~np.isnan(values))
        return bool(alone or (mostly_words and filled[record].sum() <= widths[record] < width - 1))

    first = next((r for r in occupied[:100] if not is_title(r)), occupied[0])
    # A line with no delimiter is blank space. A line of empty cells is a row of gaps.
    rows = np.arange(first, occupied[-1] + 1)
    rows = rows[filled[rows].any(axis=1) | (widths[rows] > 1) | (width == 1)]
    columns = np.arange(np.flatnonzero(filled[rows].any(axis=0))[-1] + 1)

    head = unquote(cells[rows[: max(_SAMPLE_CELLS // len(columns), 20)], : len(columns)])
    header = _has_header(head, numbers) if options.header is None else options.header
    names = [""] * len(columns)
    if header:
        names = head[0].tolist()
        if widths[first] == width - 1 == len(columns) - 1:  # R leaves out the row names' heading.
            names = ["", *names[:-1]]
        rows = rows[1:]
    elif first == occupied[0]:  # Without a header, leading lines of empty cells are rows too.
        rows = np.concatenate([np.flatnonzero(widths[:first] > 1), rows])
    if len(rows) > 2 and any(
        cell.lower().rstrip(":") in _TOTALS for cell in unquote(cells[rows[-1], :3])
    ):
        rows = rows[:-1]
    if not len(rows):
        raise ValueError(f"{path} has a header but no data.")

    # Cells beyond the usual width, or too few cells, mean that the columns have slipped.
    usual = max(width, int(widths[first])) if header else width
    odd = (widths[rows] < min(usual, len(columns))) | filled[rows, usual:].any(axis=1)
    if odd.any():
        row = rows[odd.argmax()]
        raise ValueError(
            f"{path}, line {lines[row]}: found {widths[row]} cells where the table has {usual}."
        )
    # Under a header, empty columns on the left are a margin.
    margin = int(filled[np.append(rows, first)].any(axis=0).argmax()) if header else 0
    return Layout(names[margin:], rows, margin, numbers)


def _has_header(head: Strings, numbers: NumberFormat) -> bool:
    """Judge the first row by the columns that hold numbers below it."""
    values, words = numbers.parse(head)
    words[words] = [not numbers.ambiguous(cell) for cell in head[words].tolist()]
    numeric = words[1:].sum(axis=0) <= np.sum(~np.isnan(values[1:]), axis=0)
    if not numeric.any():
        return bool(words[0].all())
    named = words[0] & numeric
    numbered = ~np.isnan(values[0]) & numeric
    if named.any() and named.sum() >= numbered.sum():
        return True
    hinted = bool(named.any() or words[0].any() or head[0, 0] == "")
    return _is_scale(values[0, numbered], values[1:, numbered], hinted=hinted)


def _is_scale(first: Floats, below: Floats, *, hinted: bool) -> bool:
    """Whether numbers are headings, such as years or 0, 1, 2: evenly spaced, unlike those below."""
    steps, below = np.diff(first), below[np.isfinite(below)]
    if len(first) < 3 or not len(below) or not np.isfinite(first).all():
        return False
    if not steps[0] or np.any(steps != steps[0]) or np.any(first % 1):
        return False
    counting = steps[0] == 1 and first[0] == 0
    years = first.min() >= 1800 and first.max() <= 2200
    fractional = np.mean(below % 1 != 0) > 0.5
    apart = np.mean((below >= first.min()) & (below <= first.max())) < 0.2
    return bool(
        (years and (apart or hinted))
        or ((counting or hinted) and fractional)
        or (counting and hinted)
    )
