"""A Gibbs sampler for a few rows of many columns, which share what they show of their variances.

Each cell is its column's mean, plus its row's scores times its column's loadings, plus noise. The
columns' noise variances have a common prior, which follows their means, as in Smyth (2004). The
loadings have heavy tails, so that a factor may concern only some columns.
"""

import numpy as np

from barm._models.variances import line_variances
from barm._support.types import Floats

_MOST_FACTORS, _DEGREES = 12, 0.7


def suits(shape: tuple[int, ...]) -> bool:
    return 4 <= shape[0] <= shape[1] / 2


class FactorAnalysis:
    def __init__(self, T: Floats, random: np.random.Generator) -> None:
        """`T` has no gaps."""
        self.random, count = random, min(len(T) // 3 + 1, _MOST_FACTORS)
        self.mean, spread = T.mean(axis=0), T.var(axis=0)
        self.noise = (spread + np.median(spread)) / 4 + 1e-12 * spread.max() + 1e-200
        U = np.linalg.svd((T - self.mean) / np.sqrt(self.noise), full_matrices=False)[0]
        self.scores = U[:, :count] * np.sqrt(len(T))
        self.loadings = np.zeros((T.shape[1], count))
        self._priors, self._strengths = np.ones(self.loadings.shape), np.ones(count)

    def sweep(self, T: Floats) -> Floats:
        """Draw everything again, given a table without gaps. Returns the table less its noise."""
        random, (n, d), count = self.random, T.shape, len(self._strengths)
        design, centre = np.column_stack([np.ones(n), self.scores]), self.mean.mean()
        priors = np.column_stack([1 + self.mean.var() / self.noise, self._priors * self._strengths])
        precisions = design.T @ design + np.eye(count + 1) / priors[:, None]
        pulls = (T - centre).T @ design
        shocks = random.standard_normal((d, n)) @ design + random.standard_normal(
            priors.shape
        ) / np.sqrt(priors)
        middle, step = np.linalg.solve(precisions, np.stack([pulls, shocks], axis=2)).transpose(
            2, 0, 1
        )

        left = np.sum((T - centre - design @ middle.T) ** 2, axis=0) + np.sum(
            middle**2 / priors, axis=1
        )
        levels, logs = self.mean - centre, np.log(left + 1e-3 * np.median(left) + 1e-200)
        trend = levels * (levels @ logs) / (levels @ levels + 1e-200)
        usual = np.exp(trend) * np.median(left / np.exp(trend)) / (n - 1) + 1e-200
        self.noise = usual * line_variances(random, left / usual, np.full(d, float(n)))
        drawn = middle + np.sqrt(self.noise)[:, None] * step
        self.mean, self.loadings = centre + drawn[:, 0], drawn[:, 1:]

        sizes = self.loadings**2 / self.noise[:, None]
        self._priors = (_DEGREES + sizes / self._strengths) / random.chisquare(
            _DEGREES + 1, sizes.shape
        )
        self._strengths = np.sum(sizes / self._priors, axis=0) / random.chisquare(d, count)

        weighted = self.loadings / self.noise[:, None]
        covariance = np.linalg.inv(weighted.T @ self.loadings + np.eye(count))
        self.scores = (T - self.mean) @ weighted @ covariance
        self.scores += random.standard_normal((n, count)) @ np.linalg.cholesky(covariance).T
        return np.asarray(self.mean + self.scores @ self.loadings.T)

    @property
    def covariance(self) -> Floats:
        return np.asarray(self.loadings @ self.loadings.T + np.diag(self.noise))
