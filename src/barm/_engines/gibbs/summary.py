"""What is kept of the chains' draws: their mean, and how cells vary about it together."""

import numpy as np

from barm._engines.gibbs.chain import Chain
from barm._results.drawn import Spread
from barm._statistics.truncated import clipped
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
        self._stored = set(np.linspace(0, sweeps - 1, stored).round().astype(int).tolist())
        self.count, self.wild = 0, np.zeros(len(chain.wild), np.int16)
        self.noise = [np.zeros(n), np.zeros(m)]
        self.level = self.diagonal = 0.0
        self.draws: list[tuple[Array, ...]] = []
        self.first: Floats = np.zeros((0, 0))
        self.total: Floats = self.first
        self.second: Floats = self.first
        self.inside: Floats = np.zeros((1, 1))
        self.mean = Factors.zero((n, m))

    def _within_limits(self, draw: Floats) -> Floats:
        """What is seen of a draw on average. `inside` sums the share of its noise that shows."""
        chain, shares = self.chain, np.ones(draw.shape)
        deviations, seen = np.sqrt(chain.noise * np.outer(*chain.scales)), draw.copy()
        for sign, limit, bound in zip((-1, 1), chain.table.limits, chain.table.bounds, strict=True):
            if np.isfinite(limit):
                fall, variance = clipped(sign * (draw - bound) / deviations)
                seen -= sign * deviations * fall
                shares *= variance
        self.inside = self.inside + shares
        return seen

    def add(self) -> None:
        chain, (U, V) = self.chain, self.chain.factors
        if self.dense:
            draw = self._within_limits(chain.dense()) if chain.table.bounds else chain.dense()
            if not self.count:
                self.first, self.total = draw, np.zeros_like(draw)
                self.second = np.zeros(draw.shape)
            self.total += (draw := draw - self.first)
            self.second += squares(draw)
        else:
            P, s, Q = self.mean
            left, right = np.hstack([P * s * self.count, U]), np.hstack([Q, V])
            self.mean = Factors.of_product(left / (self.count + 1), right).leading(U.shape[1] + 8)
        if self.count in self._stored:
            self.draws.append((narrow(draw),) if self.dense else (narrow(U), narrow(V)))
        typical = [np.exp(np.log(scales).mean()) for scales in chain.scales]
        self.level += chain.noise * typical[0] * typical[1]
        for total, scales, unit in zip(self.noise, chain.scales, typical, strict=True):
            total += scales / unit
        self.diagonal += chain.diagonal
        self.wild += chain.wild
        self.count += 1


def pooled(summaries: list[Summary], units: Pair) -> tuple[Factors, Spread]:
    """The mean of two chains, with no more directions than it needs, and the spread about it."""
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
        spread = Spread.of_factors(left, right)
        return mean.compressed(_LOSS * variance).scaled(*units), spread

    matrix = np.mean([each.first + each.total / each.count for each in summaries], axis=0)
    variances, cells = np.full(matrix.shape, 1e-30), []
    for each in summaries:
        shift = matrix - each.first
        about = each.second - 2 * (each.total * shift.conj()).real + each.count * squares(shift)
        variances += np.maximum(about / each.count, 0) / 2
        cells += [draw - narrow(shift) for (draw,) in each.draws]
    deviations = np.stack(cells)
    deviations /= np.linalg.norm(deviations, axis=0) + 1e-30
    # Directions are weighed against the doubt of the lines that they lie in.
    rows = np.sqrt(np.median(variances, axis=1))
    cols = np.sqrt(np.median(variances / rows[:, None] ** 2, axis=0))
    mean = Factors.of_matrix(matrix / np.outer(rows, cols)).compressed(_LOSS * matrix.size)
    spread = Spread.of_cells(np.sqrt(variances) * np.outer(*units), deviations)
    return mean.scaled(rows * units[0], cols * units[1]), spread
