"""EM for a mixture while its shrinkage falls. Where that path is stopped chooses the shrinkage."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from barm._linalg.row_patterns import Chunks
from barm._models.interface import Model
from barm._models.mixture.gaussian import Mixture
from barm._support.numbers import column_means
from barm._support.types import Bools, Floats

# The most steps for one Gaussian, for a mixture, and once held-out cells have been shown.
_STEPS, MIXTURE_STEPS, _FINAL_STEPS = 150, 10, 3
# With this many cells, a few more change little.
_LARGE = 2**17


@dataclass(frozen=True, eq=False)
class Rows(Model):
    """Standardised rows under a mixture, whose covariances are shrunk towards a `target`."""

    mixture: Mixture
    target: Floats
    strength: float
    """In rows."""
    floor: Floats
    """The least variance of each column."""
    chunks: Chunks
    filled: Floats

    @property
    def mean(self) -> Floats:
        return self.filled

    def path(self, rate: float) -> Iterator["Rows"]:
        """The shrinkage falls to this share of it at each step."""
        now, moments = self, self.mixture.moments(self.chunks)
        for step in range(_STEPS):
            strength, filled = self.strength * rate**step, np.empty(self.chunks.shape)
            mixture = now.mixture.updated(moments, self.target, strength, self.floor)
            moments = mixture.moments(self.chunks, filled)
            yield (now := replace(self, mixture=mixture, strength=strength, filled=filled))

    def refitted(self, chunks: Chunks, steps: int = _FINAL_STEPS) -> "Rows":
        """On other cells of the same table, at the same shrinkage."""
        return next(islice(replace(self, chunks=chunks).path(1.0), steps - 1, None))

    def updated(self, values: Floats, *, thorough: bool) -> Iterator["Rows"]:
        yield self.refitted(
            Chunks(values), _FINAL_STEPS if thorough and values.size < _LARGE else 1
        )

    def split(self, size: int, seed: int, rate: float, by: Bools | None = None) -> Iterator["Rows"]:
        """From one Gaussian to so many, which shrink towards it.

        They start from k-means on its filled table, or on the columns that it is split `by`.
        """
        random, psi = np.random.default_rng([size, seed]), self.mixture.covariances[0]
        # Distinct jitter keeps ties, which rounding would break at random, out of the clustering.
        filled = self.filled + 1e-3 * random.standard_normal(self.filled.shape)
        members = _clusters(filled if by is None else filled[:, by], size, random)
        centres = members @ filled / (members.sum(axis=1, keepdims=True) + 1e-3)
        residual = filled - members.T.astype(np.float64) @ centres
        covariances = [
            (residual[own].T @ residual[own] + len(psi) * psi) / (own.sum() + len(psi))
            for own in members
        ]
        weights = (members.sum(axis=1) + 1) / (len(filled) + size)
        mixture = Mixture(weights, centres, np.array(covariances))
        start = replace(self, mixture=mixture, target=psi, strength=len(psi))
        return islice(start.path(rate), MIXTURE_STEPS)


def gaussian(Z: Floats, floor: Floats, rate: float, like: Rows | None = None) -> Iterator[Rows]:
    """`like` is that of nearly the same table, from which a few steps will do."""
    # The table was centred with any held-out cells in it, so zero would know of them.
    (rows, width), means = Z.shape, column_means(Z)[None]
    mixture = Mixture(np.ones(1), means, like.mixture.covariances if like else np.eye(width)[None])
    strength = like.strength if like else min(rows, 10 * width)
    start = Rows(mixture, np.eye(width), strength, floor, Chunks(Z), Z)
    return islice(start.path(1.0), _FINAL_STEPS + 2) if like else start.path(rate)


def gaussian_from(Z: Floats, filled: Floats, floor: Floats) -> Iterator[Rows]:
    """From a good fill of the gaps, which leaves little for EM to do."""
    filled, width = np.nan_to_num(np.where(np.isnan(Z), filled, Z)), Z.shape[1]
    target = np.eye(width) * np.median(np.mean(np.diff(filled, axis=0) ** 2, axis=0))
    covariance = (
        np.cov(filled.T)
        + (width + np.isnan(Z).sum(axis=0).mean() / 4) / len(Z) * target
        + np.diag(floor + 1e-9)
    )
    mixture = Mixture(np.ones(1), filled.mean(axis=0)[None], covariance[None])
    start = Rows(mixture, target, width, floor, Chunks(Z), Z)
    return islice(start.path(1.0), 1 if Z.size > _LARGE else _FINAL_STEPS)


def _clusters(points: Floats, size: int, random: np.random.Generator) -> Bools:
    """Ten steps of k-means, from starts drawn far apart (Arthur and Vassilvitskii 2007)."""
    lengths, distances, starts = np.sum(points**2, axis=1), np.full(len(points), 1e30), []
    for _ in range(size):
        starts.append(start := random.choice(len(points), p=distances / distances.sum()))
        own = lengths - 2 * points @ points[start] + lengths[start]
        distances = np.clip(own, 1e-30, distances)
    centres = points[starts]
    for _ in range(10):
        nearest = np.argmax(points @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)
        members = nearest == np.arange(size)[:, None]
        centres = (members @ points + centres) / (members.sum(axis=1, keepdims=True) + 1)
    return np.asarray(members)
