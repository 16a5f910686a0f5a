"""A vector autoregression over rows in time order, and the gaps that it implies.

Row t is `Σ own[l] · x[t − lag l] + Σ x[t − s] @ shared[s]` plus an innovation with a full
covariance. The lags are the last few rows and the cycles found in the data. The posterior of the
gaps has a sparse precision, so conjugate gradients find its mean in time linear in the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from barm._support.cg import conjugate_gradients
from barm._support.types import Array, Bools, Floats, Ints

_NEAR, _SHARED = (1, 2, 3), 2
# Other columns act through this many leading directions at most.
_DIRECTIONS = 40
_EM_STEPS, _LEARNING_STEPS = 8, 25
# The most steps of conjugate gradients under each round of weights.
_ROUNDS = (80, 30, 30)
# The coefficients are shrunk to zero as if by this many more rows.
_OWN_RIDGE, _SHARED_RIDGE = 2.0, 300.0
# Innovations come in bursts, so rows are weighted as under Student's t: these degrees a column.
_STEADY = 0.5


@dataclass(frozen=True, eq=False)
class Dynamics:
    lags: Ints
    own: Floats
    """A row for each lag."""
    directions: Floats
    shared: Floats
    """For each of the first lags, from the directions to the columns."""
    root: Floats
    """Innovations times it are white."""

    def _forward(self, X: Array) -> Array:
        """The white innovations."""
        E, scores, single = X.copy(), X @ self.directions.astype(X.dtype), X.dtype
        for lag, own in zip(self.lags.tolist(), self.own.astype(single), strict=True):
            E[lag:] -= X[:-lag] * own
        for lag, shared in enumerate(self.shared.astype(single), start=1):
            E[lag:] -= scores[:-lag] @ shared
        return np.asarray(E @ self.root.astype(single))

    def _back(self, white: Array) -> Array:
        single = white.dtype
        E = white @ self.root.T.astype(single)
        X, scores = E.copy(), np.zeros((len(E), self.directions.shape[1]), single)
        for lag, own in zip(self.lags.tolist(), self.own.astype(single), strict=True):
            X[:-lag] -= E[lag:] * own
        for lag, shared in enumerate(self.shared.astype(single), start=1):
            scores[:-lag] += E[lag:] @ shared.T
        X -= scores @ self.directions.T.astype(single)
        return np.asarray(X)

    def _weights(self, X: Array) -> Array:
        """A row that breaks with its past says less about its neighbours."""
        weights = 1 / (_STEADY + 4 / X.shape[1] + np.mean(self._forward(X) ** 2, axis=1))
        return np.asarray(weights / weights.mean())

    def _solved(
        self, X: Array, gaps: Bools, weights: Array, noise: Array | float, steps: int
    ) -> Array:
        """`X` with its gaps moved to where the weighted innovations are nearest to `noise`."""
        mask: Array = gaps.astype(np.float32)
        precision = np.sum(self.root**2, axis=1) * (1 + np.sum(self.own**2, axis=0))
        scale: Array = (1 / precision).astype(np.float32)
        step = conjugate_gradients(
            lambda x: mask * self._back(weights * self._forward(x)),
            mask * self._back(weights * (noise - self._forward(X))),
            lambda residual: residual * scale,
            max_steps=steps,
            relative_tolerance=2e-3,
        )
        return np.asarray(X + step)

    def completed(self, T: Floats, start: Floats) -> Array:
        """The rows with their gaps at the likeliest values."""
        gaps, weights = np.isnan(T), np.ones(len(T), np.float32)
        X: Array = np.where(gaps, start, T).astype(np.float32)
        for steps in _ROUNDS:
            X = self._solved(X, gaps, weights[:, None], 0.0, steps)
            weights = self._weights(X)
        return X

    @classmethod
    def learned(cls, T: Floats, start: Floats, lags: Ints, late: Callable[[], bool]) -> "Dynamics":
        """Stochastic EM: each step regresses on a draw of the gaps, so their doubt counts."""
        random, X = np.random.default_rng(0), np.where(np.isnan(T), start, T)
        counted = np.flatnonzero(~np.isnan(T).all(axis=1))
        model = cls._regressed(X, lags, counted, np.ones(len(counted)))
        for _ in range(_EM_STEPS):
            if late():
                break
            noise = random.standard_normal(X.shape, dtype=np.float32)
            drawn = model._solved(
                X.astype(np.float32), np.isnan(T), np.ones(1, np.float32), noise, _LEARNING_STEPS
            )
            X = drawn.astype(np.float64)
            model = cls._regressed(X, lags, counted, np.sqrt(model._weights(X)[counted]))
        return model

    @classmethod
    def _regressed(cls, X: Floats, lags: Ints, rows: Ints, roots: Floats) -> "Dynamics":
        """Ridge regression of each column on its own past and on the leading directions'."""
        width, reach = X.shape[1], int(lags.max())
        directions = np.linalg.eigh(X.T @ X)[1][:, ::-1][:, : min(_DIRECTIONS, len(rows) // 20)]
        padded, Y = np.vstack([np.zeros((reach, width)), X]), X[rows] * roots[:, None]
        scores = padded @ directions
        common = np.hstack([scores[reach + rows - lag] for lag in range(1, 1 + _SHARED)])
        common *= roots[:, None]
        inverse = np.linalg.inv(common.T @ common + _SHARED_RIDGE * np.eye(common.shape[1]))
        own, shared, E = np.empty((len(lags), width)), np.empty((common.shape[1], width)), Y.copy()
        for part in np.array_split(np.arange(width), -(-width // 32)):
            past = np.stack([padded[:, part][reach + rows - lag].T for lag in lags], axis=1) * roots
            across, pull = past @ common, common.T @ Y[:, part]
            gram = past @ past.mT - across @ inverse @ across.mT + _OWN_RIDGE * np.eye(len(lags))
            target = past @ Y[:, part].T[..., None] - across @ (inverse @ pull).T[..., None]
            found = np.linalg.solve(gram, target)
            own[:, part], shared[:, part] = (
                found[..., 0].T,
                inverse @ (pull - (across.mT @ found)[..., 0].T),
            )
            E[:, part] -= (past.mT @ found)[..., 0].T
        E -= common @ shared
        covariance, doubt = E.T @ E / len(E), 0.005 + width / (width + len(E))
        covariance += np.diag(doubt * covariance.diagonal() + 1e-4)
        root = np.linalg.inv(np.linalg.cholesky(covariance)).T
        return cls(lags, own, directions, shared.reshape(_SHARED, -1, width), root)


def lags_for(periods: list[int], length: int) -> Ints:
    """A row departs from a cycle much as the row before it did, so each period has a neighbour."""
    lags = [*_NEAR, *(times * p + shift for p in periods for times in (1, 2) for shift in (0, 1))]
    return np.unique([lag for lag in lags if lag <= max(length // 3, 1)])
