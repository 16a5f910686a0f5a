"""A mixture of Gaussians over the rows of a table with gaps, and its EM update.

With one component this is the paper's column form, transposed, with a mean: the fills are X̂, the
summed conditional covariances are ∇, and Ψ ← (X̂ᵀX̂ + ∇ + κT) / (rows + κ) shrinks its update
towards a target T.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from barm._linalg.row_patterns import Chunk, Chunks, Inverses
from barm._models.interface import Estimate
from barm._models.mixture.scales import row_scale
from barm._support.types import Floats, Ints

# Beyond this condition number, only the precision matrix gives accurate conditional covariances.
_WELL_CONDITIONED = 1e6
_SLACK = 2.0
# NumPy inverts so few columns as quickly, and spares a small table the import of SciPy's LAPACK.
_NARROW, _WIDE = 16, 128


class Moments(NamedTuple):
    """For each component, weighted sums over rows of 1, of x − mean and of its outer product."""

    counts: Floats
    sums: Floats
    squares: Floats

    def plus(self, other: "Moments") -> "Moments":
        return Moments(*(a + b for a, b in zip(self, other, strict=True)))


def probabilities(logs: Floats) -> Floats:
    """Down each column, in proportion to the exponentials."""
    shares: Floats = np.exp(np.maximum(logs - logs.max(axis=0), -50))
    shares /= shares.sum(axis=0)
    shares[shares < 1e-12] = 0
    return shares


class Gaussians:
    """Every array has a first axis with a place for each of them."""

    def __init__(self, means: Floats, covariances: Floats) -> None:
        self.means, self.covariances = means, np.ascontiguousarray(covariances)
        self.roots = np.linalg.cholesky(covariances)
        self.log_determinants = 2 * np.log(np.einsum("kii->ki", self.roots)).sum(axis=1)
        if means.shape[1] <= _NARROW:
            inverse = np.linalg.inv(self.roots.mT)
            self.precisions = inverse @ inverse.mT
        else:
            upper = np.array([scipy.linalg.lapack.dpotri(root.T)[0] for root in self.roots])
            self.precisions = np.ascontiguousarray(upper + np.triu(upper, 1).mT)
        conditions = np.einsum("kii->k", self.precisions) * covariances.max(axis=(1, 2))
        self.well_conditioned = conditions.max() < _WELL_CONDITIONED


class Gaussian(Gaussians):
    def __init__(self, mean: Floats, covariance: Floats, rows: float = np.inf) -> None:
        """`rows` is how many it was learned from, if those are the ones that it is to judge."""
        super().__init__(mean[None], covariance[None])
        self.rows, self.mean, self.covariance = rows, mean, covariance
        self.precision = self.precisions[0]

    def distances(self, Z: Floats) -> Floats:
        """In a wide row noise alone makes a long distance, so its worst cell speaks instead."""
        result = np.empty(len(Z))

        def task(chunk: Chunk) -> None:
            own = _Conditional(self, chunk)
            share = self._unseen_share(distance := own.distance[0])
            result[chunk.rows] = distance / share
            if len(self.mean) > _WIDE:
                # Its squared score if the row had no gaps, which change it little.
                squares = (own.deviation[0] @ self.precision) ** 2 / self.precision.diagonal()
                result[chunk.rows] = (
                    np.minimum(distance, _SLACK * squares.max(axis=1) / share) / share
                )

        Chunks(Z).each(task)
        return result

    def _unseen_share(self, distances: Floats) -> Floats:
        """A row that is too far to have been learned from needs no correction."""
        return np.where(distances < self.rows, np.maximum(1 - distances / self.rows, 0.01), 1.0)

    def left_out(self, Z: Floats) -> tuple[Floats, Floats]:
        errors, variances = np.full((2, *Z.shape), np.nan)

        def task(chunk: Chunk) -> None:
            inverses = Inverses(self.covariances, chunk.observed)
            apart = (chunk.values - self.mean) * chunk.seen
            pull, precision = inverses.apply(apart[None])[0], inverses.diagonal()[0]
            # Take the row itself out of the covariance (Sherman and Morrison).
            share = self._unseen_share(np.einsum("ij,ij->i", apart, pull))[:, None]
            precision += (share < 1) * pull**2 / (self.rows * share)
            variances[chunk.rows] = own = 1 / np.where(chunk.seen, precision, np.nan)
            errors[chunk.rows] = own * pull / share

        Chunks(Z).each(task)
        return errors, variances


class _Conditional:
    """Each Gaussian given the observed cells of a chunk.

    It inverts the precision's block on the gaps, or the covariance's block on the observed cells
    if that is much smaller and no variances are wanted.
    """

    def __init__(self, gaussians: Gaussians, chunk: Chunk, *, variances: bool = False) -> None:
        self._gaussians = gaussians
        D = chunk.values - gaussians.means[:, None]
        D *= chunk.seen
        self._by_covariance = chunk.sparse and gaussians.well_conditioned and not variances
        if self._by_covariance:
            self.inverses = Inverses(gaussians.covariances, chunk.observed)
            dual = self.inverses.apply(D)
            self.deviation = dual @ gaussians.covariances
            self.distance = np.einsum("kij,kij->ki", D, dual)
            log_determinants = self.inverses.log_determinants
        else:
            self.inverses = Inverses(gaussians.precisions, chunk.missing)
            pull = D @ gaussians.precisions
            self.deviation = np.subtract(D, self.inverses.apply(pull), out=D)
            self.distance = np.maximum(np.einsum("kij,kij->ki", self.deviation, pull), 0)
            log_determinants = self.inverses.log_determinants + gaussians.log_determinants[:, None]
        self.log_density = -(self.distance + log_determinants) / 2

    def squares(self, weights: Floats) -> Floats:
        """Σᵢ weightᵢ E[(xᵢ − mean)(xᵢ − mean)ᵀ]."""
        spread, psi = self.inverses.weighted_sum(weights), self._gaussians.covariances
        if self._by_covariance:
            spread = weights.sum(axis=1)[:, None, None] * psi - psi @ spread @ psi
        half = self.deviation * np.sqrt(weights)[..., None]
        return np.asarray(half.mT @ half + spread)


@dataclass(frozen=True, eq=False)
class Mixture:
    weights: Floats
    means: Floats
    covariances: Floats

    @cached_property
    def components(self) -> Gaussians:
        return Gaussians(self.means, self.covariances)

    def judge(self, rows: float = np.inf) -> Gaussian:
        """One Gaussian with the mixture's mean and covariance, and no exact relation."""
        mean = self.weights @ self.means
        apart = self.means - mean
        covariance = (
            np.tensordot(self.weights, self.covariances, 1) + apart.T * self.weights @ apart
        )
        return Gaussian(mean, covariance + 1e-6 * np.eye(len(mean)), rows)

    def _shares(self, logs: Floats) -> Floats:
        """The probability of each component for each row, from the logarithms of its densities."""
        return probabilities(logs + np.log(self.weights)[:, None])

    def moments(self, chunks: Chunks, filled: Floats | None = None) -> Moments:
        """The E-step. It also writes the expected table into `filled`, if given."""
        components = self.components

        def task(chunk: Chunk) -> Moments:
            parts = _Conditional(components, chunk)
            shares = self._shares(parts.log_density)
            if filled is not None:
                filled[chunk.rows] = self._mean(parts, shares)
            shares = shares * (chunk.counts > 0)  # An empty row would only slow the update.
            sums = (shares[:, None] @ parts.deviation)[:, 0]
            return Moments(shares.sum(axis=1), sums, parts.squares(shares))

        return chunks.fold(task, Moments.plus)

    def _mean(self, parts: _Conditional, shares: Floats) -> Floats:
        return np.asarray(shares.T @ self.means + np.einsum("ki,kij->ij", shares, parts.deviation))

    def updated(
        self, moments: Moments, target: Floats, strength: float, floor: Floats
    ) -> "Mixture":
        """The M-step, with each covariance shrunk to `target` as if by `strength` more rows."""
        counts = moments.counts + 1e-9
        shift = moments.sums / counts[:, None]
        scatter = moments.squares - moments.sums[:, :, None] * shift[:, None, :]
        covariances = (scatter + strength * target) / (counts + strength)[:, None, None]
        covariances = (covariances + covariances.mT) / 2 + np.diag(floor + 1e-11)
        return Mixture(counts / counts.sum(), self.means + shift, covariances)

    def condition(self, Z: Floats, *, variances: bool = False) -> Estimate:
        components, mean, chunks = self.components, np.empty(Z.shape), Chunks(Z, len(self.weights))
        variance = np.zeros(Z.shape) if variances else None

        def task(chunk: Chunk) -> None:
            parts = _Conditional(components, chunk, variances=variances)
            shares = self._shares(parts.log_density)
            mean[chunk.rows] = centre = self._mean(parts, shares)
            if variance is not None:
                within = parts.inverses.diagonal() * row_scale(parts.distance, chunk.counts)
                within += (parts.deviation + self.means[:, None] - centre) ** 2
                variance[chunk.rows] = np.einsum("ki,kij->ij", shares, within)

        chunks.each(task)
        return Estimate(mean, variance)

    def draw(self, chunks: Chunks, random: np.random.Generator) -> tuple[Floats, Ints]:
        """A draw of each row, given its observed cells, and the component that it came from."""
        components, result = self.components, np.empty(chunks.shape)
        normal, uniform = random.standard_normal(chunks.shape), random.random(len(result))
        labels = np.empty(len(result), dtype=np.intp)

        def task(chunk: Chunk) -> None:
            parts = _Conditional(components, chunk, variances=True)
            below = np.cumsum(self._shares(parts.log_density), axis=0)[:-1] < uniform[chunk.rows]
            labels[chunk.rows] = chosen = below.sum(axis=0)
            # The block solve turns a draw of covariance Λ into one of covariance (Λ_gaps)⁻¹.
            pulls = normal[chunk.rows] @ (components.roots.mT @ components.precisions)
            drawn = parts.deviation + parts.inverses.apply(pulls)
            result[chunk.rows] = self.means[chosen] + drawn[chosen, np.arange(len(chosen))]

        chunks.each(task)
        return result, labels
