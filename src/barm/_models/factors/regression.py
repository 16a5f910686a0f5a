"""The prior means of one side's factors, as a regression on that side's features."""

import numpy as np
import scipy
from numpy.random import Generator

from barm._linalg.sides import Side
from barm._models.variances import line_variances
from barm._support.types import Bools, Floats

# The variance of a factor's slopes stays above about this share of the factor's own.
_LEAST = 1e-3


class FeatureRegression:
    """Each factor and each feature has a variance for its slopes, so useless ones fade."""

    def __init__(self, features: Floats, width: int, ones: int) -> None:
        """Column `ones` and the last are not free."""
        self._features, self._free = features, np.setdiff1d(range(width - 1), ones)
        self._slopes = np.zeros((features.shape[1], len(self._free)))
        self.count = features.shape[1]
        self._relevance = np.ones(self.count)
        self._squares = (features[:, :, None] * features[:, None]).reshape(len(features), -1)
        self.means = np.zeros((len(features), width))

    def _adopt(self, slopes: Floats) -> None:
        self._slopes, self.means[:, self._free] = slopes, self._features @ slopes

    def follow(self, factors: Floats) -> None:
        """Take the slopes that fit these factors."""
        X, Y = self._features, factors[:, self._free]
        self._adopt(np.linalg.solve(X.T @ X + X.shape[1] * np.eye(X.shape[1]) / 10, X.T @ Y))

    def precisions(self, random: Generator, factors: Floats) -> Floats:
        """A draw of those of the slopes."""
        (count, width), sizes = self._slopes.shape, self._slopes**2
        floor = _LEAST * factors[:, self._free].var(axis=0) / count + 1e-12
        total = (1 / self._relevance) @ sizes + floor
        variances = total / random.chisquare(count + 1, width)
        scales = line_variances(random, sizes @ (1 / variances), np.full(count, float(width)))
        self._relevance = scales / np.exp(np.log(scales).mean())
        return np.asarray(1 / np.outer(self._relevance, variances))

    def update(
        self,
        random: Generator,
        side: Side,
        entries: tuple[Floats, Floats],
        factors: tuple[Floats, Floats],
        prior: tuple[Floats, Floats, Bools],
        precisions: Floats,
    ) -> None:
        """Draw the slopes, with what each line adds to its mean integrated out.

        `entries` are residuals and weights, line by line. This side's `factors` come first. The
        `prior` has their common means, their precisions, and which of them are held as they are.
        """
        (residual, weights), (own, other), free = entries, factors, self._free
        (middle, tightness, held), (count, width) = prior, self._slopes.shape
        shape, V = (len(own), len(other)), other[:, free]
        weighted, pulled = (
            scipy.sparse.csr_array((each, side.index, side.starts), shape)
            for each in (weights, weights * residual)
        )
        grams = (weighted @ (V[:, :, None] * V[:, None]).reshape(len(V), -1)).reshape(
            -1, width, width
        )
        present = np.where(held, self.means, own - middle)[:, free]
        pulls = (pulled @ V)[..., None] + grams @ present[..., None]
        tightness = np.where(held, 1e30, tightness)[:, free]
        both = np.concatenate([grams, pulls], axis=2)
        both -= grams @ np.linalg.solve(grams + tightness[:, None] * np.eye(width), both)

        matrix = self._squares.T @ both[..., :-1].reshape(len(own), -1)
        matrix = matrix.reshape(count, count, width, width).transpose(0, 2, 1, 3)
        matrix = matrix.reshape(count * width, -1)
        matrix[np.diag_indices_from(matrix)] += precisions.ravel() + 1e-9 * matrix.diagonal().max()
        root = np.linalg.cholesky(matrix)
        half = scipy.linalg.solve_triangular(
            root, (self._features.T @ both[..., -1]).ravel(), lower=True
        )
        half += random.standard_normal(len(half))
        before = self.means.copy()
        self._adopt(scipy.linalg.solve_triangular(root.T, half).reshape(count, width))
        own += self.means - before
