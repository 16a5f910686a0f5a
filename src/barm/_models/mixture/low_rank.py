"""The rows of a wide table, as a Gaussian with the covariance W Wᵀ + diag(noise)."""

from dataclasses import dataclass

import numpy as np

from barm._linalg.sides import Side, padded
from barm._models.interface import Estimate
from barm._models.mixture.scales import row_scale
from barm._support.types import Floats

_MOST_DIRECTIONS = 100


@dataclass(frozen=True, eq=False)
class LowRank:
    loadings: Floats
    """W, with a row for each column of the table."""
    noise: Floats
    centre: Floats | float = 0.0
    """It is zero unless the table was centred with cells that this model must not know."""

    @classmethod
    def like(cls, mean: Floats, variance: Floats) -> "LowRank":
        """The model of rows that vary as these completed ones do."""
        _, s, Vt = np.linalg.svd(mean, full_matrices=False)
        kept = min(max(int(np.sum(s > 1e-9 * s[0])), 1), _MOST_DIRECTIONS, max(len(s) - 1, 1))
        rest = np.sum((Vt[kept:].T * s[kept:]) ** 2, axis=1) / len(mean)
        noise = np.mean(variance, axis=0) + rest
        return cls(Vt[:kept].T * s[:kept] / np.sqrt(len(mean)), np.maximum(noise, 1e-10))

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
        scores, covariances, scale = self._posterior(Z - self.centre)
        mean = self.centre + scores @ self.loadings.T
        if not variances:
            return Estimate(mean, None)
        return Estimate(mean, (self._shared(covariances) + self.noise) * scale)

    def draw(self, Z: Floats, random: np.random.Generator) -> Floats:
        """A free draw, corrected by the conditional mean of its difference from the data."""
        W, (scores, _, scale) = self.loadings, self._posterior(Z)
        free = random.standard_normal(scores.shape) @ W.T
        free += random.standard_normal(Z.shape) * np.sqrt(self.noise)
        error = free - self.condition(np.where(np.isnan(Z), np.nan, free)).mean
        result: Floats = scores @ W.T + error * np.sqrt(scale)
        return result
