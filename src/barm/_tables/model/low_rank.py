"""The model of a wide table: Ψ = W Wᵀ + diag(noise), from its posterior as a matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from barm._operators.sides import Side, padded
from barm._support.types import Floats
from barm._tables.estimate import Estimate, row_scale

_MOST_DIRECTIONS = 40
# A table of up to this many cells is sampled, and keeps up to this many directions of the mean.
_SAMPLED_CELLS, _SAMPLED_DIRECTIONS = 2**19, 100
# Each column's noise is shrunk towards the mean of all, as if by this many more cells.
_POOLED_CELLS = 10


@dataclass(frozen=True, eq=False)
class LowRank:
    loadings: Floats
    """W, with a row for each column of the table."""
    noise: Floats

    @classmethod
    def fitted(cls, Z: Floats, previous: Any = None) -> tuple["LowRank", Any]:
        """The model, and the fit from which another can start."""
        from barm._engines.gibbs.sampling import sample
        from barm._operators.pattern import Pattern
        from barm._solvers.factored.fit import fit
        from barm._solvers.monitor import Monitor
        from barm._solvers.problem import Problem, Wish

        rows, cols = np.nonzero(~np.isnan(Z))
        pattern = Pattern(rows, cols, (Z.shape[0], Z.shape[1]))
        problem = Problem(pattern, Z[rows, cols])
        cap = min(max(problem.rank_limit - 1, 0), _MOST_DIRECTIONS)
        found = fit(problem, Monitor(), cap=cap, start=previous and previous.estimate, hasty=True)
        if not found.distinct and Z.size <= _SAMPLED_CELLS:
            wish = Wish(None, None, robust=True)
            drawn = sample(pattern, problem.values, None, found.estimate, wish, Monitor())
            _, s, V = drawn.mean.leading(_SAMPLED_DIRECTIONS)
            variances = np.mean(drawn.noise[0]) * drawn.noise[1]
            variances += np.mean(drawn.spread.std**2, axis=0) if drawn.spread.std.size else 0
            return cls(V * s / np.sqrt(len(Z)), np.maximum(variances, 1e-10)), found
        squares = problem.residual(found.estimate) ** 2
        sums, counts = np.bincount(cols, squares, Z.shape[1]), np.bincount(cols, None, Z.shape[1])
        relative = (sums / (squares.mean() or 1.0) + _POOLED_CELLS) / (counts + _POOLED_CELLS)
        _, s, V = found.estimate
        loadings = V * s / np.sqrt(len(Z)) if len(s) else np.zeros((len(V), 1))
        return cls(loadings, np.maximum(found.error * relative, 1e-10)), found

    def _posterior(self, Z: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean and covariance of each row's k scores, and the scale of its errors."""
        k, seen, deviation = self.loadings.shape[1], ~np.isnan(Z), np.sqrt(self.noise)
        W, white = padded(self.loadings / deviation[:, None]), np.where(seen, Z, 0) / deviation
        side = Side(seen.sum(axis=1), np.nonzero(seen)[1])
        blocks = side.inverse_grams(W, np.ones(k))
        scores = side.times_blocks(blocks, white @ W)
        distance = np.sum((white - scores @ W.T * seen) ** 2, axis=1) + np.sum(scores**2, axis=1)
        covariances = blocks.reshape(len(Z), W.shape[1], -1)[:, :k, :k]
        return scores[:, :k], covariances, row_scale(distance, side.counts)

    def judge(self, rows: float = np.inf) -> "LowRank":
        """Its few directions cannot learn a row by heart, so `rows` does not matter."""
        return self

    def distances(self, Z: Floats) -> Floats:
        residual = Z - self.condition(Z).mean
        result: Floats = np.nansum(Z * residual / self.noise, axis=1)
        return result

    def left_out(self, Z: Floats) -> tuple[Floats, Floats]:
        W, (scores, covariances, _) = self.loadings, self._posterior(Z)
        free = np.maximum(1 - self._shared(covariances) / self.noise, 1e-6)
        return (Z - scores @ W.T) / free, self.noise / free

    def _shared(self, covariances: Floats) -> Floats:
        """The variance of each cell that comes from its row's scores."""
        W = self.loadings
        return np.array([np.einsum("ij,ij->i", W @ covariance, W) for covariance in covariances])

    def condition(self, Z: Floats, *, variances: bool = False) -> Estimate:
        W, (scores, covariances, scale) = self.loadings, self._posterior(Z)
        if not variances:
            return Estimate(scores @ W.T, None)
        return Estimate(scores @ W.T, (self._shared(covariances) + self.noise) * scale)

    def draw(self, Z: Floats, random: np.random.Generator) -> Floats:
        """A free draw, corrected by the conditional mean of its difference from the data."""
        W, (scores, _, scale) = self.loadings, self._posterior(Z)
        free = random.standard_normal(scores.shape) @ W.T
        free += random.standard_normal(Z.shape) * np.sqrt(self.noise)
        error = free - self.condition(np.where(np.isnan(Z), np.nan, free)).mean
        result: Floats = scores @ W.T + error * np.sqrt(scale)
        return result
