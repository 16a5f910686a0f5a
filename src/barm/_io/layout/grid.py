"""The cells of a text file or a sheet, before anything is known about them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from barm._support.types import Array, Bools, Ints, Strings

_ROWS = 10_000


@dataclass(frozen=True)
class Grid:
    cells: Strings
    """Without surrounding space or quotes. Short records are padded with empty cells."""
    widths: Ints
    """How many cells each record had."""
    lines: Ints
    """The line or row on which each record starts, from 1."""
    unit: str
    """What the file's users call a record: "line" or "row"."""
    last_line: int
    """The last one of the whole file that is not blank."""
    spaced: bool = False
    """Whether blanks part the cells, so that prose has cells too."""

    @cached_property
    def filled(self) -> Bools:
        result: Bools = self.cells != ""
        return result

    @cached_property
    def counts(self) -> Array:
        """How many cells of each record are not empty."""
        return np.asarray(self.filled.sum(axis=1))

    def column(self, rows: Ints, column: int) -> Strings:
        """A slice of the array is much faster to copy than a list of its rows."""
        if len(rows) < _ROWS:
            return np.asarray(self.cells[rows, column])
        span: Strings = self.cells[rows[0] : rows[-1] + 1, column]
        if len(span) == len(rows):
            return span.copy()
        wanted = np.zeros(len(span), dtype=bool)
        wanted[rows - rows[0]] = True
        return np.asarray(span[wanted])


def spread(rows: Ints, most: int) -> Ints:
    """At most about this many of the rows: the first ones, the last ones and some between."""
    if len(rows) <= most:
        return rows
    end = most // 4
    return np.unique(np.r_[rows[:end], rows[:: len(rows) // (2 * end)], rows[-end:]])
