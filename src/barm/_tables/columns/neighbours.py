"""The other rows that say something of a row: its neighbours in time, and its group."""

from typing import NamedTuple

import numpy as np

from barm._support.types import Array, Bools, Floats, Ints


class Neighbours(NamedTuple):
    sequence: Ints
    """The rows, one group after another."""
    groups: Ints
    """For each row, its group's number. Rows without a group are each alone."""
    adjacent: Ints | None
    """For each row, the one before it and the one after it in time; −1 if there is none."""

    @classmethod
    def of(cls, labels: Array | None, sequence: Ints | None, count: int) -> "Neighbours":
        groups, neighbours = np.arange(count), None
        if labels is not None:
            shared = np.unique(labels, return_index=True, return_inverse=True)
            groups = np.where(labels == "", groups, shared[1][shared[2]])
        if sequence is not None:
            linked = (np.diff(groups[sequence]) == 0) | (labels is None)
            earlier, later = sequence[:-1][linked], sequence[1:][linked]
            neighbours = np.full((2, count), -1)
            neighbours[0, later], neighbours[1, earlier] = earlier, later
        order = np.argsort(groups, kind="stable") if sequence is None else sequence
        return cls(order, groups, neighbours)

    @property
    def alone(self) -> bool:
        return self.adjacent is None and np.bincount(self.groups).max(initial=0) < 2

    def some(self, most: int) -> tuple[Ints, "Neighbours"]:
        """At most so many rows from all over the table, in stretches that stay together."""
        count, stretch = len(self.groups), 1 if self.alone else 100
        rows = np.sort(self.sequence[np.arange(count) // stretch % (count // most + 1) == 0])
        place = np.full(count + 1, -1)
        place[rows] = np.arange(len(rows))
        order = place[self.sequence]
        neighbours = None if self.adjacent is None else place[self.adjacent[:, rows]]
        return rows, Neighbours(order[order >= 0], self.groups[rows], neighbours)

    def halves(self) -> list[Bools]:
        """Two sets of rows, neither of which holds a pair of neighbours."""
        odd = np.argsort(self.sequence) % 2 == 1
        return [odd, ~odd]

    def means(self, apart: Floats) -> Floats:
        """Of centred values: the mean of each cell's neighbours, and of the rest of its group."""
        found = np.zeros((2, *apart.shape))
        if self.adjacent is not None:
            present = (self.adjacent >= 0)[..., None]
            found[0] = np.sum(apart[self.adjacent] * present, 0) / np.maximum(present.sum(0), 1)
        if (counts := np.bincount(self.groups)).max(initial=0) > 1:
            sums = np.array([np.bincount(self.groups, column) for column in apart.T]).T
            found[1] = (sums[self.groups] - apart) / np.maximum(counts[self.groups, None] - 1, 1)
        return found
