"""A category's curved boundaries, which mixtures that are chosen for all columns can miss.

It is a ridge regression of the levels on the rest of the filled row: on its values, their squares,
and its nearness to some of the training rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from barm._support.types import Bools, Floats, Ints

_ROWS, _CENTRES, _FEWEST_ROWS = 3000, 400, 40
_RIDGES = np.geomspace(1e-3, 1e3, 13)
_REACHES = 0.5, 2.0


@dataclass(frozen=True, eq=False)
class Boundary:
    """In standardised columns."""

    columns: Ints
    """The category's own."""
    relevance: Floats
    """A weight for each column; zero for its own."""
    centres: Floats
    coefficients: Floats
    share: float
    """How much it counts beside the model."""

    def _features(self, Z: Floats) -> Floats:
        points = np.clip(Z, -4, 4) * self.relevance
        lengths = np.sum(points**2, axis=1, keepdims=True) + np.sum(self.centres**2, axis=1)
        distances = np.maximum(lengths - 2 * points @ self.centres.T, 0)
        near = sum(np.exp(-distances / reach) for reach in _REACHES) / np.sqrt(
            len(self.centres) / 20
        )
        squares = points * np.clip(Z, -2, 2) - self.relevance / 2
        return np.hstack([np.full((len(Z), 1), 10.0), points, squares, near])

    def blended(self, Z: Floats) -> Floats:
        """The category's columns, for rows that the model has filled."""
        own = self._features(Z) @ self.coefficients
        return np.asarray((1 - self.share) * Z[:, self.columns] + self.share * own)

    @classmethod
    def learned(cls, Z: Floats, columns: Ints, judged: Bools) -> "tuple[Boundary, Floats] | None":
        """From filled rows whose category is known. The `judged` get leave-one-out guesses."""
        if len(Z) < _FEWEST_ROWS or not judged.any():
            return None
        kept = judged | (np.arange(len(Z)) % (len(Z) // _ROWS + 1) == 0)
        Z, judged = Z[kept], judged[kept]
        Y, relevance = Z[:, columns], _relevance(Z, columns)
        centres = np.clip(Z[:: len(Z) // _CENTRES + 1], -4, 4) * relevance
        found = cls(columns, relevance, centres, np.zeros(0), 0.0)
        features = found._features(Z)
        values, vectors = np.linalg.eigh(features.T @ features)
        scores, values = features @ vectors, np.maximum(values, 0)
        pull, squares = scores.T @ Y, scores**2

        def left_out(ridge: float) -> Floats:
            free = 1 - squares @ (1 / (values + ridge))
            misses = Y - scores @ (pull / (values + ridge)[:, None])
            return np.asarray(Y - misses / free[:, None])

        def loss(guesses: Floats, truth: Floats) -> float:
            return float(np.sum((np.clip(guesses, Y.min(axis=0), Y.max(axis=0)) - truth) ** 2))

        ridge = min(_RIDGES, key=lambda each: loss(left_out(each), Y))
        coefficients = vectors @ (pull / (values + ridge)[:, None])
        return replace(found, coefficients=coefficients), left_out(ridge)[judged]


def _relevance(Z: Floats, columns: Ints) -> Floats:
    """By how much the levels differ in each column's mean or spread, beyond what chance gives."""
    Y, total = Z[:, columns] - Z[:, columns].mean(axis=0), np.zeros(Z.shape[1])
    Y /= np.linalg.norm(Y, axis=0) + 1e-12
    for view in (Z, np.abs(Z)):
        view = view - view.mean(axis=0)
        total += np.sum((Y.T @ view) ** 2, axis=0) / (np.sum(view**2, axis=0) + 1e-12)
    weights = np.maximum(total - 2 * len(columns) / len(Z), 0) ** 0.35 + 0.02
    weights[columns] = 0
    return np.asarray(weights / (np.linalg.norm(weights) or 1.0))
