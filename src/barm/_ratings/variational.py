"""Learn rating ≈ uᵢ·vⱼ + aᵢ + bⱼ by variational EM, on ratings of mean 0 and variance 1.

Users and items are treated alike. Each has a Gaussian posterior over its k factors and its offset,
a prior whose mean is regressed on its traits, and a noise level of its own. The traits summarise
which items a user chose to rate, or which users chose an item. Directions that the data do not
support get a vanishing prior variance, so k is only a ceiling.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from barm._linalg import single_precision
from barm._linalg.pattern import Pattern
from barm._linalg.sides import Side, padded
from barm._support.linalg import orthonormal
from barm._support.types import Array, Factors, Floats

WIDTH = 32  # The factors and, last, the offset.
_TRAITS = 80
# From this many ratings, single precision is used.
_ROUGH = 50_000
# Each user's and item's noise is shrunk towards the mean, as if by this many more ratings.
_POOLED = 150.0
# Mean-field updates shrink too hard, since each rating also feeds back through the other factor.
# The other side's uncertainty is discounted by this much to make up for it.
_DOUBT = 0.75


class Beliefs(NamedTuple):
    """The posterior of every user, or of every item."""

    means: Floats
    variances: Floats
    links: Floats
    """The covariance of each factor with the offset."""
    precisions: Floats
    """Each one's factor in the precision of its ratings."""


class Prior(NamedTuple):
    weights: Floats
    """From traits to the prior mean."""
    variances: Floats


class Learned(NamedTuple):
    users: Beliefs
    items: Beliefs
    user_prior: Prior
    embedding: Floats
    """Maps the items that a user rated to that user's traits."""
    noise: float


def regressors(means: Floats) -> Floats:
    """What the other side's factors and offset are multiplied by."""
    return np.column_stack([means[:, :-1], np.ones(len(means))])


def _times(side: Side, values: Floats, factor: Floats) -> Floats:
    if len(values) < _ROUGH:
        return side.multiply(values, padded(factor))[:, : factor.shape[1]]
    return single_precision.RoughMatrix(side, values, len(factor), unit=1.0) @ factor


def _traits(side: Side, embedding: Floats) -> Floats:
    counts = np.maximum(side.counts, 1)[:, None]
    chosen = _times(side, np.ones(len(side.index)), embedding)
    return np.hstack([np.ones_like(counts), np.log(counts), chosen / np.sqrt(counts)])


def _posterior(
    side: Side, ratings: Floats, other: Beliefs, centre: Floats, variances: Floats, scale: Floats
) -> tuple[Beliefs, Floats]:
    """One side's posterior given the other's, and the sum of its covariances.

    The prior is N(centre, diag(variances)), and `scale` is each line's own noise variance. The
    other side's uncertainty enters through its variances alone, as the factors are decorrelated.
    """
    weights, X = other.precisions[:, None], regressors(other.means)
    variance = _DOUBT * np.hstack([other.variances, other.links]) * weights
    variance[:, [WIDTH - 1, -1]] = 0
    variance[:, WIDTH:] += X * other.means[:, -1:] * weights
    sums = _times(side, np.ones(len(ratings)), variance)
    pull = scale[:, None] / variances
    target = _times(side, ratings, X * weights) - sums[:, WIDTH:] + pull * centre
    means, spread, links = (np.empty_like(centre) for _ in range(3))

    def solve(rows: slice, blocks: Floats) -> Floats:
        means[rows] = (blocks @ target[rows, :, None].astype(blocks.dtype))[:, :, 0]
        spread[rows] = blocks.diagonal(axis1=1, axis2=2) * scale[rows, None]
        links[rows] = blocks[:, -1] * scale[rows, None]
        return np.tensordot(scale[rows].astype(blocks.dtype), blocks, 1).astype(np.float64)

    design, ridges = X * np.sqrt(weights), sums[:, :WIDTH] + pull
    narrow = single_precision.narrowed(design) if len(ratings) >= _ROUGH else None

    def quick(rows: slice) -> Array | None:
        return (
            None
            if narrow is None
            else single_precision.inverse_grams(side, narrow, ridges[rows], rows)
        )

    total = side.sum_over_inverse_grams(design, ridges, solve, quick)
    return Beliefs(means, spread, links, 1 / scale), total


def _residuals(side: Side, ratings: Floats, own: Floats, other: Floats) -> Floats:
    left, right = (
        np.column_stack([own, np.ones(len(own))]),
        np.hstack([regressors(other), other[:, -1:]]),
    )
    return side.sample(padded(-left), padded(right), ratings)


def _precisions(
    side: Side, squares: Floats, beliefs: Beliefs, variances: Floats, noise: float
) -> tuple[Floats, float]:
    """Each line's precision relative to `noise`, and the parameters that this side has used."""
    used = np.minimum(np.sum(1 - beliefs.variances / variances, axis=1), side.counts)
    sums = np.diff(np.append(0, np.cumsum(squares))[side.starts])
    return (side.counts - used + _POOLED) / (sums / noise + _POOLED), float(used.sum())


class _Half:
    """One side's state during learning."""

    def __init__(self, side: Side, ratings: Floats, embedding: Floats, start: Floats) -> None:
        self.side, self.ratings, self.traits = side, ratings, _traits(side, embedding)
        self.beliefs = Beliefs(
            start, np.zeros_like(start), np.zeros_like(start), np.ones(len(start))
        )
        self.prior = Prior(np.zeros((self.traits.shape[1], WIDTH)), np.full(WIDTH, 0.05))
        self.covariance, self.used, self.squares = np.diag(self.prior.variances), 0.0, ratings**2
        # A ridge worth 100 lines on each trait keeps small data sets from being overfitted.
        gram = self.traits.T @ self.traits
        ridge = 100 * self.traits.var(axis=0) + 1e-6
        self._regress = np.linalg.solve(gram + np.diag(ridge), self.traits.T)

    def update(self, other: Beliefs, noise: float) -> None:
        own, centre = self.beliefs.precisions, self.traits @ self.prior.weights
        beliefs, total = _posterior(
            self.side, self.ratings, other, centre, self.prior.variances, noise / own
        )
        squares = _residuals(self.side, self.ratings, beliefs.means, other.means) ** 2
        self.squares = squares * other.precisions[self.side.index]
        own, self.used = _precisions(self.side, self.squares, beliefs, self.prior.variances, noise)
        self.beliefs = beliefs._replace(precisions=own)
        weights = self._regress @ beliefs.means
        deviations = beliefs.means - self.traits @ weights
        self.covariance = (deviations.T @ deviations + total) / len(deviations)
        self.prior = Prior(weights, self.covariance.diagonal() + 1e-12)

    def turn(self, matrix: Floats) -> None:
        """Change the basis of the factors."""
        full = np.eye(WIDTH)
        full[:-1, :-1] = matrix
        means, variances, links, own = self.beliefs
        self.beliefs = Beliefs(means @ full, variances @ full**2, links @ full, own)
        self.covariance = full.T @ self.covariance @ full
        self.prior = Prior(self.prior.weights @ full, self.covariance.diagonal() + 1e-12)


def _decorrelate(users: _Half, items: _Half) -> None:
    """Turn the factors so that both priors are diagonal. No prediction changes."""
    a, b = (
        np.linalg.cholesky(h.covariance[:-1, :-1] + 1e-12 * np.eye(WIDTH - 1))
        for h in (users, items)
    )
    P, s, Q = Factors.of_matrix(a.T @ b)
    users.turn(b @ Q / np.sqrt(s))
    items.turn(a @ P / np.sqrt(s))


def _leading(pattern: Pattern, values: Floats, count: int) -> Factors:
    """Leading singular vectors of `values`, with busy rows and columns weighted down."""
    weights = [
        np.maximum(side.counts, 1)[:, None] ** -0.5 for side in (pattern.by_row, pattern.by_column)
    ]
    R = pattern.backproject(values * weights[0][pattern.rows, 0] * weights[1][pattern.cols, 0])[0]
    V = np.random.default_rng(0).standard_normal((pattern.shape[1], min(count, *pattern.shape)))
    for _ in range(2):
        V = orthonormal(R.T @ (R @ V))
    U, s, turn = Factors.of_matrix(R @ V)
    return Factors(U * weights[0], s, V @ turn * weights[1])


def _start(pattern: Pattern, ratings: Floats) -> Floats:
    """Item offsets, and factors from the leading singular vectors of what offsets leave."""
    start = np.zeros((pattern.shape[1], WIDTH))
    user_offsets, start[:, -1] = offsets(pattern, ratings)
    rest = ratings - user_offsets[pattern.rows] - start[pattern.cols, -1]
    V = _leading(pattern, rest, WIDTH - 1).V * np.sqrt(pattern.by_column.counts)[:, None]
    start[:, : V.shape[1]] = 0.2 * V * np.sqrt(len(V))
    return start


def offsets(pattern: Pattern, ratings: Floats) -> tuple[Floats, Floats]:
    """The ridge fit of centred ratings by user and item offsets alone."""
    (n, m), rows, cols = pattern.shape, pattern.rows, pattern.cols
    users = np.zeros(n)
    for _ in range(3):
        items = np.bincount(cols, ratings - users[rows], m) / (pattern.by_column.counts + 5.0)
        users = np.bincount(rows, ratings - items[cols], n) / (pattern.by_row.counts + 5.0)
    return users, items


def learn(pattern: Pattern, ratings: Floats, advance: Callable[[str], None]) -> Learned:
    n, m = pattern.shape
    chosen = _leading(pattern, np.ones(pattern.size), min(_TRAITS, min(n, m) // 10 + 1))
    users = _Half(pattern.by_row, ratings, chosen.V, np.zeros((n, WIDTH)))
    items = _Half(
        pattern.by_column, ratings[pattern.column_order], chosen.U, _start(pattern, ratings)
    )
    # Ten sweeps all but settle a large set. A small one needs more, and can afford them.
    noise, sweeps = 0.5, int(np.clip(1.15e6 / pattern.size, 10, 40))
    for sweep in range(sweeps):
        users.update(items.beliefs, noise)
        items.update(users.beliefs, noise)
        _decorrelate(users, items)
        squares = float(items.squares @ np.repeat(items.beliefs.precisions, items.side.counts))
        noise = max(squares / max(pattern.size - users.used - items.used, 0.1 * pattern.size), 1e-8)
        advance(f"sweep {sweep + 1} of {sweeps}")
    return Learned(users.beliefs, items.beliefs, users.prior, chosen.V, float(noise))


def fold_in(learned: Learned, side: Side, ratings: Floats) -> Beliefs:
    """The posterior of new users, with the items and the prior frozen."""
    weights, variances = learned.user_prior
    centre = _traits(side, learned.embedding) @ weights
    own = np.ones(len(centre))
    for _ in range(2):
        scale = learned.noise / own
        beliefs = _posterior(side, ratings, learned.items, centre, variances, scale)[0]
        squares = _residuals(side, ratings, beliefs.means, learned.items.means) ** 2
        squares *= learned.items.precisions[side.index]
        own = _precisions(side, squares, beliefs, variances, learned.noise)[0]
    return beliefs._replace(precisions=own)
