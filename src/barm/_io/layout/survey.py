"""What the rows and columns of a grid hold, as far as is needed to find the table in it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from barm._io.cells.parsing import CellReader, Kind
from barm._io.layout.grid import Grid, spread
from barm._support.types import Bools, Floats, Ints, Strings

_SAMPLE_CELLS = 40_000


class Row(NamedTuple):
    """One record. Its counts are of cells in the columns that hold numbers."""

    cells: Strings
    values: Floats
    numbers: int
    words: int
    markers: int
    label: str
    """Its first cell that is not empty among the labels; with no labels, its first word."""
    fits: bool
    """Whether it has the table's width."""
    comment: bool

    @property
    def clean(self) -> bool:
        return self.numbers > self.words and self.fits and not self.comment


class Survey:
    """Judges the columns by those of `rows` that have numbers and the usual width."""

    def __init__(self, grid: Grid, rows: Ints, reader: CellReader) -> None:
        self.grid, self.reader = grid, reader
        self._rows: dict[int, Row] = {}
        sample = spread(rows, max(_SAMPLE_CELLS // grid.cells.shape[1], 24))
        values, kinds = reader.parse(grid.cells[sample])
        numbers, words = kinds < Kind.WORD, kinds == Kind.WORD
        votes = numbers.sum(axis=1) * ~np.strings.startswith(grid.cells[sample, 0], "# ")
        votes = np.minimum(votes, 2) + 0.01 * (1 + np.arange(len(sample)) / len(sample))
        self.width = min(int(np.bincount(grid.widths[sample], votes).argmax()), kinds.shape[1])
        usual = (grid.widths[sample] == self.width) & (numbers.any(axis=1) | ~numbers.any())
        usual |= ~usual.any()
        self.sample, self.values = sample[usual], values[usual]
        self.text: Bools = words[usual].sum(axis=0) > numbers[usual].sum(axis=0)
        self.numeric: Bools = numbers[usual].any(axis=0) & ~self.text
        self.labels: Bools = self.text & (words[usual].mean(axis=0) > 0.5)
        self.inside: Bools = np.ones(len(self.text), dtype=bool)

    def without(self, columns: Bools) -> None:
        """Leave these columns out of every later judgement."""
        self.numeric, self.labels = self.numeric & ~columns, self.labels & ~columns
        self.text, self.inside, self._rows = self.text | columns, ~columns, {}

    @cached_property
    def usual_labels(self) -> list[str]:
        return list(self.grid.cells[self.sample, self.labels.argmax()]) * bool(self.labels.any())

    def valued(self, rows: Ints) -> Bools:
        """Which rows hold a number. Most do so in the first column that is tried."""
        found, left = np.zeros(len(rows), dtype=bool), np.flatnonzero(self.grid.counts[rows])
        for column in np.argsort(~self.numeric, kind="stable"):
            if not self.text[column] and len(left):
                hits = self.reader.parse(self.grid.column(rows[left], column)).kinds < Kind.WORD
                found[left[hits]], left = True, left[~hits]
        return found

    def worded(self, rows: Ints) -> Bools:
        """Which rows hold a word where numbers belong."""
        kinds = self.reader.parse(self.grid.cells[rows][:, self.numeric]).kinds
        return np.asarray(np.any(kinds == Kind.WORD, axis=1))

    def row(self, index: int) -> Row:
        if index not in self._rows:
            cells = self.grid.cells[index]
            values, kinds = self.reader.parse(cells)
            own, width = kinds[self.numeric], self.grid.widths[index]
            labels = cells[self.labels if self.labels.any() else kinds == Kind.WORD]
            numbers = int(np.sum(own < Kind.WORD))
            fits = bool(width >= self.width and np.all(kinds[self.width :] >= Kind.WORD))
            hashed = cells[0].startswith(("#", "//", "%%")) and kinds[0] == Kind.WORD
            self._rows[index] = Row(
                cells,
                values,
                numbers,
                int(np.sum(own == Kind.WORD)),
                int(np.sum(own == Kind.MARKER)),
                next((label for label in labels.tolist() if label), ""),
                fits,
                hashed and not (self.text[0] and numbers and fits and width == self.width),
            )
        return self._rows[index]
