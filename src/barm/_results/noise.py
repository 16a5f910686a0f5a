"""The noise of a new measurement of each cell."""

from typing import Any, NamedTuple

import numpy as np

from barm._support.archive import Archive
from barm._support.types import Bools, Cells, Floats, Ints, Shape


def places(keys: Ints, wanted: Ints) -> tuple[Ints, Bools]:
    """Where each of `wanted` would be among the sorted `keys`, and whether it is there."""
    if not len(keys):
        return wanted, np.zeros(wanted.shape, dtype=bool)
    found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return found, keys[found] == wanted


class CellNoise(NamedTuple):
    """A cell's deviation is its row's number times its column's, times its own if it has one."""

    rows: Floats
    columns: Floats
    keys: Ints = np.zeros(0, dtype=np.intp)
    """The flat indices of those that have, sorted."""
    own: Floats = np.zeros(0)

    @classmethod
    def even(cls, shape: Shape, deviation: float) -> "CellNoise":
        return cls(np.full(shape[0], deviation), np.ones(shape[1]))

    def std(self, cells: Cells) -> Floats:
        std = cells.of(self.rows, self.columns)
        found, listed = places(self.keys, cells.flat((len(self.rows), len(self.columns))))
        std[listed] *= self.own[found[listed]]
        return std

    def state(self) -> dict[str, Any]:
        return {f"noise_{name}": array for name, array in self._asdict().items()}

    @classmethod
    def restore(cls, saved: Archive, shape: Shape) -> "CellNoise":
        keys = saved.array("noise_keys", "i", (None,))
        rows, columns = (
            saved.array("noise_rows", "f", shape[:1]),
            saved.array("noise_columns", "f", shape[1:]),
        )
        return cls(rows, columns, keys, saved.array("noise_own", "f", keys.shape))
