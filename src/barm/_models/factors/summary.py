"""What is kept of the chains' draws: their mean, and how cells vary about it together."""

import numpy as np

from barm._models.factors.chain import Chain, State
from barm._models.interface import Spread
from barm._models.truncated import clipped
from barm._support.numbers import narrow, squares
from barm._support.types import Array, Factors, Floats, Pair

# Stored draws hold about this many numbers, within these counts.
_NUMBERS, _FEWEST, _MOST = 2**24, 8, 64
# The mean drops its weakest directions while they add under this share to its squared error.
_LOSS = 0.005


class Summary:
    """Sums over one chain."""

    def __init__(self, chain: Chain, sweeps: int, dense: bool) -> None:
        (n, m), self.chain, self.dense = chain.table.pattern.shape, chain, dense
        size = 2 * n * m if dense else 2 * (n + m) * chain.factors[0].shape[1]
        stored = np.clip(_NUMBERS // size, _FEWEST, _MOST // (1 + dense))
        self._stored = set(
            np.linspace(0, min(sweeps, 2 * stored) - 1, stored).round().astype(int).tolist()
        )
        self.count, self.outlying = 0, np.zeros(len(chain.outlying), np.int16)
        self.noise = [np.zeros(n), np.zeros(m)]
        self.level = self.diagonal = 0.0
        self.draws: list[tuple[Array, ...]] = []
        self.total: Floats = np.zeros((n, m) if dense else 0, chain.values.dtype)
        """Of the rows' means given the columns."""
        self.first, self.sums, self.squares = (
            self.total,
            self.total.copy(),
            np.zeros(self.total.shape),
        )
        """The first draw; and the sums of the others' differences from it, and of their squares."""
        self.inside: Floats = np.zeros((1, 1))
        self.mean = Factors.zero((n, m))

    def _within_limits(self, state: State) -> tuple[Floats, Floats | float]:
        """What is seen of a draw on average, and the share of its noise that shows."""
        chain, draw = self.chain, state.dense()
        if not chain.table.bounds:
            return draw, 1.0
        return clipped(draw, np.sqrt(chain.noise * np.outer(*chain.scales)), chain.table.bounds)

    def add(self) -> None:
        """Make one more draw."""
        self.chain.sweep(expect=True)
        chain, (U, V), expected = self.chain, self.chain.factors, self.chain.expected
        if self.dense:
            draw, shares = self._within_limits(chain.state)
            self.first, self.inside = self.first if self.count else draw, self.inside + shares
            self.sums += (draw := draw - self.first)
            self.squares += squares(draw)
            self.total += self._within_limits(expected)[0]
        else:
            P, s, Q = self.mean
            left, right = (
                np.hstack([P * s * self.count, expected.factors[0]]),
                np.hstack([Q, expected.factors[1]]),
            )
            self.mean = Factors.of_product(left / (self.count + 1), right).leading(U.shape[1] + 8)
        if self.count in self._stored:
            self.draws.append((narrow(draw),) if self.dense else (narrow(U), narrow(V)))
        typical = [np.exp(np.log(scales).mean()) for scales in chain.scales]
        self.level += chain.noise * typical[0] * typical[1]
        for total, scales, unit in zip(self.noise, chain.scales, typical, strict=True):
            total += scales / unit
        self.diagonal += chain.diagonal
        self.outlying += chain.outlying
        self.count += 1


def pooled(summaries: list[Summary], units: Pair) -> tuple[Factors | Floats, Spread]:
    """The mean of two chains, and the spread about it."""
    one, other = summaries
    if not one.dense:
        (P, s, Q), (U, t, V) = one.mean, other.mean
        mean = Factors.of_product(np.hstack([P * s, U * t]) / 2, np.hstack([Q, V]))
        # The difference of two independent draws has twice the variance of either.
        pairs = list(zip(one.draws, other.draws, strict=True))
        left = np.stack([np.hstack([a[0], -b[0]]) for a, b in pairs], axis=1)
        right = np.stack([np.hstack([a[1], b[1]]) for a, b in pairs], axis=1)
        left /= np.sqrt(2 * len(pairs))
        grams = (side.transpose(1, 2, 0).conj() @ side.transpose(1, 0, 2) for side in (left, right))
        variance = float(np.sum(next(grams) * next(grams), dtype=np.complex128).real)
        left *= units[0][:, None, None]
        right *= units[1][:, None, None]
        return mean.compressed(_LOSS * variance).scaled(*units), Spread.of_factors(left, right)

    matrix = np.mean([each.total / each.count for each in summaries], axis=0)
    variances, cells = np.full(matrix.shape, 1e-30), []
    for each in summaries:
        shift = matrix - each.first
        about = each.squares - 2 * (each.sums * shift.conj()).real + each.count * squares(shift)
        variances += np.maximum(about / each.count, 0) / 2
        cells += [draw - narrow(shift) for (draw,) in each.draws]
    deviations = np.stack(cells)
    deviations /= np.linalg.norm(deviations, axis=0) + 1e-30
    unit = np.outer(*units)
    return matrix * unit, Spread.of_cells(np.sqrt(variances) * unit, deviations)


def compressed(matrix: Floats, std: Floats) -> Factors:
    """With no more directions than it needs, beside the deviations of their lines."""
    rows = np.median(std, axis=1)
    cols = np.median(std / rows[:, None], axis=0)
    mean = Factors.of_matrix(matrix / np.outer(rows, cols))
    return mean.compressed(_LOSS * matrix.size).scaled(rows, cols)
