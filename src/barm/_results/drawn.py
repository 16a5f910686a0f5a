"""The error bars of an answer that was sampled: what `Uncertainty` is to a fit of one rank."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from barm._models.interface import LATER_DRAWS, Spread
from barm._results.noise import places
from barm._support.archive import Archive
from barm._support.numbers import squares
from barm._support.types import Array, Bools, Cells, Floats, Ints, Pair, Shape

# A cell is determined if the data have taken its deviation to under this share of the prior's.
_NARROWED = 0.75


@dataclass(frozen=True, eq=False)
class Drawn:
    spread: Spread
    prior: Pair
    """Before any measurement, a cell's deviation is its row's number times its column's."""
    groups: tuple[Ints, Ints]
    """A label for each row and each column. No chain of entries links two that differ."""
    seen: Ints
    """The flat indices of the cells that were measured, sorted."""
    unit: float = 1.0
    """All of the above is for the matrix divided by this, so that squares cannot overflow."""
    hermitian: bool = False
    later: Callable[[int], Array] | None = None
    """Makes the deviations for the spread's `cells`, if they are too dear to be made unasked."""

    @classmethod
    def unvouched(cls, spread: Spread, shape: Shape) -> "Drawn":
        """With these deviations, and every cell a guess."""
        (n, m), none = shape, np.zeros(0, np.intp)
        groups = np.zeros(n, np.intp), np.zeros(m, np.intp)
        return cls(spread, (np.zeros(n), np.zeros(m)), groups, none)

    def doubted(self) -> "Drawn":
        """The same deviations, with every cell a guess."""
        rows, cols = self.groups
        if np.ptp(np.append(rows, cols)):
            return replace(self, groups=(rows * 0 - 1, cols * 0 - 2), seen=self.seen[:0])
        return replace(self, prior=(self.prior[0] * 0, self.prior[1]), seen=self.seen[:0])

    def in_units(self, unit: float, *, hermitian: bool) -> "Drawn":
        return replace(self, unit=self.unit * unit, hermitian=hermitian)

    @cached_property
    def _whole_spread(self) -> Spread:
        if not self.later:
            return self.spread
        cells = self.later(LATER_DRAWS) + np.float32(1e-15)
        return self.spread._replace(cells=cells / np.linalg.norm(cells, axis=0))

    @staticmethod
    def narrowed(deviations: Floats, prior: Floats) -> Bools:
        return deviations < _NARROWED * prior

    @property
    def shape(self) -> Shape:
        return len(self.prior[0]), len(self.prior[1])

    @property
    def width(self) -> int:
        return 4 * int(self.spread.left.shape[2]) + 64

    def _linked(self, cells: Cells) -> Bools:
        rows, cols = self.groups[0][cells.rows], self.groups[1][cells.cols]
        return np.asarray((rows[:, None] if cells.crossed else rows) == cols)

    def _variance(self, cells: Cells) -> Floats:
        std, _, left, right = self.spread
        if std.size:
            return np.asarray(std.ravel()[cells.flat(self.shape)] ** 2)
        pairs = zip(left.swapaxes(0, 1), right.swapaxes(0, 1), strict=True)
        draws = (cells.of(*pair) for pair in pairs)
        return np.asarray(sum(map(squares, draws)), np.float64)

    def _deviation(self, cells: Cells) -> Floats:
        variance = self._variance(cells)
        if self.hermitian:
            variance = (variance + self._variance(cells.mirrored).T) / 2
        return np.asarray(np.sqrt(variance))

    def std(self, cells: Cells, values: Floats | None = None) -> Floats:
        """Between groups, chains move too slowly to show how little is known."""
        least = np.where(self._linked(cells), 0, cells.of(*self.prior))
        return self.unit * np.maximum(self._deviation(cells), least)

    def determined(self, cells: Cells) -> Bools:
        found = self.narrowed(self._deviation(cells), cells.of(*self.prior)) & self._linked(cells)
        found[~found] = places(self.seen, cells.flat(self.shape)[~found])[1]
        return found

    def variances(self, cells: Cells) -> Floats:
        """Those of `deviation`."""
        return self._variance(cells)

    def deviation(self, random: np.random.Generator) -> Floats:
        """A Gaussian draw about zero, with the covariance of the stored ones."""
        std, cells, left, right = self._whole_spread
        if std.size:
            shares = random.standard_normal(len(cells), np.float32)
            return np.asarray(np.tensordot(shares, cells, 1) * std)
        left = left * random.standard_normal((left.shape[1], 1))
        return np.asarray(left.reshape(len(left), -1) @ right.reshape(len(right), -1).T)

    def state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        arrays = {f"spread_{name}": array for name, array in self._whole_spread._asdict().items()}
        for side, name in enumerate(("row", "column")):
            arrays |= {f"{name}_prior": self.prior[side], f"{name}_group": self.groups[side]}
        return arrays | {"seen": self.seen}, {"unit": self.unit}

    @classmethod
    def restore(cls, saved: Archive, shape: Shape, *, hermitian: bool) -> "Drawn":
        (n, m), std = shape, saved.array("spread_std", "f", (None, None))
        if std.shape not in (shape, (0, 0)):
            raise ValueError("spread_std has the wrong shape")
        left = saved.array("spread_left", "fc", (n * (not std.size), None, None), widen=False)
        right = saved.array(
            "spread_right", "fc", (m * (not std.size), *left.shape[1:]), widen=False
        )
        cells = saved.array("spread_cells", "fc", (None, *std.shape), widen=False)
        return cls(
            Spread(std, cells, left, right),
            (saved.array("row_prior", "f", (n,)), saved.array("column_prior", "f", (m,))),
            (saved.array("row_group", "i", (n,)), saved.array("column_group", "i", (m,))),
            saved.array("seen", "i", (None,)),
            saved.fact("unit", float),
            hermitian,
        )
