"""Which cells of an answer the data fix, and how far each may be off. Nothing here is n×m."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from barm._models.lowrank.certificate import Certificate
from barm._results.noise import places
from barm._support.archive import Archive
from barm._support.numbers import is_complex, normal, squares
from barm._support.types import Bools, Cells, Floats, Ints, Pair, Shape


class Side(NamedTuple):
    """One factor of `left @ right.T`, and its errors."""

    factor: Floats
    """n×k."""
    blocks: Floats
    """n×k×k: the covariance of each line's own error. It is n×0×0 if the draws hold that too."""
    draws: Floats
    """n×d×k: errors that are shared with other lines. Their squares add up to the variance."""
    hidden: Floats
    """n×h×(2k + 1): factors of h matrices, the errors that an unseen direction may cause."""

    @classmethod
    def exact(cls, length: int) -> "Side":
        return cls(np.zeros((length, 0)), *np.zeros((3, length, 0, 0)))


@dataclass(frozen=True, eq=False)
class Uncertainty:
    certificate: Certificate
    prior: Pair
    """Before any measurement, a cell's root mean square is its row's number times its column's."""
    rows: Side
    columns: Side
    seen: Ints
    """The flat indices of the cells that are vouched for because they were measured, sorted."""
    relief: Floats
    """For each of those, by how much the sides overstate its variance. It may be empty."""
    sharp: bool
    """Whether the rank stands out. If not, a guess is only a little worse than other cells."""
    unit: float = 1.0
    """All of the above is for the matrix divided by this, so that squares cannot overflow."""
    hermitian: bool = False

    def in_units(self, unit: float, *, hermitian: bool) -> "Uncertainty":
        return replace(self, unit=self.unit * unit, hermitian=hermitian)

    def _places(self, cells: Cells) -> tuple[Ints, Bools]:
        return places(self.seen, cells.flat(self.certificate.shape))

    def determined(self, cells: Cells) -> Bools:
        return ~self.certificate.moved(cells) | self.measured(cells)

    def measured(self, cells: Cells) -> Bools:
        return self._places(cells)[1]

    def std(self, cells: Cells, values: Floats) -> Floats:
        """`values` are the answer's at these cells."""
        found, seen = self._places(cells)
        variance = self.variance(cells)
        if self.hermitian and self.rows.blocks.size:  # The sides were worked out as if untied.
            variance = (variance + self.variance(cells.mirrored).T) / 2
            if not is_complex(self.rows.factor):  # On the diagonal their errors are one.
                variance[cells.flat(self.certificate.shape) % (len(self.rows.factor) + 1) == 0] *= 2
        if len(self.relief):
            variance[seen] = np.maximum(
                variance[seen] - self.relief[found[seen]], variance[seen] / 4
            )
        # A guess may be as far from the truth as it is from zero.
        wide = np.hypot(self.widest(cells), np.abs(values) / self.unit)
        guessed = self.certificate.moved(cells) & ~seen & (self.sharp | (variance == 0))
        return self.unit * np.where(guessed, wide, np.minimum(np.sqrt(variance), wide))

    def widest(self, cells: Cells) -> Floats:
        return cells.of(*self.prior)

    def widened(self, factor: float) -> "Uncertainty":
        """With the linearised posterior's variances multiplied by `factor`."""
        rows, columns = (
            Side(factors, blocks * factor, draws * factor**0.5, hidden * factor**0.25)
            for factors, blocks, draws, hidden in (self.rows, self.columns)
        )
        return replace(self, rows=rows, columns=columns, relief=self.relief * factor)

    def variance(self, cells: Cells) -> Floats:
        """By the linearised posterior alone, for cells that were not measured."""
        (L, row_blocks, row_draws, row_hidden), (R, col_blocks, col_draws, col_hidden) = (
            Side(*(part[index] for part in side))
            for side, index in ((self.rows, cells.rows), (self.columns, cells.cols))
        )
        variance = cells.pair(L[:, :0], R[:, :0]).real
        if row_blocks.size:
            outer_left, outer_right = (F[:, :, None] * F.conj()[:, None] for F in (L, R))
            variance += cells.pair(row_blocks, outer_right + col_blocks).real
            variance += cells.pair(outer_left, col_blocks).real
        for draw in range(row_draws.shape[1]):
            variance += squares(
                cells.pair(row_draws[:, draw], R) + cells.pair(L, col_draws[:, draw])
            )
        for one in range(row_hidden.shape[1]):
            variance += squares(cells.pair(row_hidden[:, one], col_hidden[:, one]))
        return np.maximum(variance, 0)

    def variances(self, cells: Cells) -> Floats:
        """Those of `deviation`. They are zero where the posterior says nothing of a guess."""
        guessed = ~self.determined(cells) & self.sharp
        return np.where(guessed, 0, self.variance(cells))

    def deviation(self, random: np.random.Generator) -> Floats:
        """A draw from the linearised posterior, less its mean."""
        (L, _, _, left), (R, _, _, right) = self.rows, self.columns
        shares, steps = random.standard_normal(self.rows.draws.shape[1]), []
        own = [
            np.einsum("iab,ib->ia", root, normal(random, root.shape[:2], root.dtype))
            for root in self._roots
        ]
        for side, step in zip((self.rows, self.columns), own, strict=True):
            steps.append(shares @ side.draws + (step if side.blocks.size else 0))
        left = left * random.standard_normal((left.shape[1], 1))
        hidden = left.reshape(len(L), left[0].size) @ right.reshape(len(R), right[0].size).T
        return np.asarray(steps[0] @ R.T + L @ steps[1].T + own[0] @ own[1].T + hidden)

    @cached_property
    def _roots(self) -> list[Floats]:
        pairs = (np.linalg.eigh(side.blocks) for side in (self.rows, self.columns))
        return [vectors * np.sqrt(np.maximum(values, 0))[:, None] for values, vectors in pairs]

    @property
    def width(self) -> int:
        """About how many numbers it takes to work out one cell."""
        return 4 * sum(part[:1].size for part in self.rows) + 64

    def state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        arrays: dict[str, Any] = {"seen": self.seen, "relief": self.relief}
        for number, (name, side) in enumerate((("row", self.rows), ("column", self.columns))):
            arrays |= {f"{name}_{part}": array for part, array in side._asdict().items()}
            arrays[f"{name}_prior"] = self.prior[number]
            arrays |= {
                f"{name}_move_{i}": move[number] for i, move in enumerate(self.certificate.moves)
            }
        return arrays, {
            "moves": len(self.certificate.moves),
            "sharp": self.sharp,
            "unit": self.unit,
        }

    @classmethod
    def restore(cls, saved: Archive, shape: Shape, *, hermitian: bool) -> "Uncertainty":
        (n, m), moves = shape, []
        for i in range(saved.fact("moves", int)):
            left = saved.array(f"row_move_{i}", "fc", (n, None))
            moves.append((left, saved.array(f"column_move_{i}", "fc", (m, left.shape[1]))))
        factor = saved.array("row_factor", "fc", (n, None))
        k = factor.shape[1]
        blocks = saved.array("row_blocks", "fc", (n, None, None))
        if blocks.shape[1:] not in ((0, 0), (k, k)):
            raise ValueError("row_blocks has the wrong shape")
        rows = Side(
            factor,
            blocks,
            saved.array("row_draws", "fc", (n, None, k)),
            saved.array("row_hidden", "fc", (n, None, None)),
        )
        parts = rows._asdict().items()
        columns = Side(
            *(saved.array(f"column_{name}", "fc", (m, *a.shape[1:])) for name, a in parts)
        )
        seen, relief = saved.array("seen", "i", (None,)), saved.array("relief", "f", (None,))
        if len(relief) not in (0, len(seen)):
            raise ValueError("relief has the wrong shape")
        prior = saved.array("row_prior", "f", (n,)), saved.array("column_prior", "f", (m,))
        return cls(
            Certificate(shape, tuple(moves)),
            prior,
            rows,
            columns,
            seen,
            relief,
            saved.fact("sharp", bool),
            saved.fact("unit", float),
            hermitian,
        )
