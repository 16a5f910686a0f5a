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


class Gaussian:
    def __init__(self, mean: Floats, covariance: Floats, rows: float = np.inf) -> None:
        """`rows` is how many it was learned from, if those are the ones that it is to judge."""
        self.rows = rows
        self.mean, self.covariance = mean, np.ascontiguousarray(covariance)
        self.root = np.linalg.cholesky(covariance)
        self.log_determinant = 2 * np.log(self.root.diagonal()).sum()
        if len(mean) <= _NARROW:
            inverse = np.linalg.inv(self.root.T)
            self.precision = inverse @ inverse.T
        else:
            upper = scipy.linalg.lapack.dpotri(self.root.T)[0]
            self.precision = np.ascontiguousarray(upper + np.triu(upper, 1).T)
        self.well_conditioned = np.trace(self.precision) * covariance.max() < _WELL_CONDITIONED

    def distances(self, Z: Floats) -> Floats:
        """In a wide row noise alone makes a long distance, so its worst cell speaks instead."""
        result = np.empty(len(Z))

        def task(chunk: Chunk) -> None:
            own = _Conditional(self, chunk)
            share = self._unseen_share(own.distance)
            result[chunk.rows] = own.distance / share
            if len(self.mean) > _WIDE:
                # Its squared score if the row had no gaps, which change it little.
                squares = (own.deviation @ self.precision) ** 2 / self.precision.diagonal()
                result[chunk.rows] = (
                    np.minimum(own.distance, _SLACK * squares.max(axis=1) / share) / share
                )

        Chunks(Z).each(task)
        return result

    def _unseen_share(self, distances: Floats) -> Floats:
        """A row that is too far to have been learned from needs no correction."""
        return np.where(distances < self.rows, np.maximum(1 - distances / self.rows, 0.01), 1.0)

    def left_out(self, Z: Floats) -> tuple[Floats, Floats]:
        errors, variances = np.full((2, *Z.shape), np.nan)

        def task(chunk: Chunk) -> None:
            inverses = Inverses(self.covariance, chunk.observed)
            apart = (chunk.values - self.mean) * chunk.seen
            pull, precision = inverses.apply(apart), inverses.diagonal()
            # Take the row itself out of the covariance (Sherman and Morrison).
            share = self._unseen_share(np.einsum("ij,ij->i", apart, pull))[:, None]
            precision += (share < 1) * pull**2 / (self.rows * share)
            variances[chunk.rows] = own = 1 / np.where(chunk.seen, precision, np.nan)
            errors[chunk.rows] = own * pull / share

        Chunks(Z).each(task)
        return errors, variances


class _Conditional:
    """One Gaussian given the observed cells of a chunk.

    It inverts the precision's block on the gaps, or the covariance's block on the observed cells
    if that is much smaller and no variances are wanted.
    """

    def __init__(self, gaussian: Gaussian, chunk: Chunk, *, variances: bool = False) -> None:
        self._gaussian = gaussian
        D = (chunk.values - gaussian.mean) * chunk.seen
        few_seen = chunk.counts.mean() < 0.4 * D.shape[1]
        self._by_covariance = few_seen and gaussian.well_conditioned and not variances
        if self._by_covariance:
            self.inverses = Inverses(gaussian.covariance, chunk.observed)
            dual = self.inverses.apply(D)
            self.deviation = dual @ gaussian.covariance
            self.distance = np.einsum("ij,ij->i", D, dual)
            log_determinants = self.inverses.log_determinants
        else:
            self.inverses = Inverses(gaussian.precision, chunk.missing)
            pull = D @ gaussian.precision
            self.deviation = D - self.inverses.apply(pull)
            self.distance = np.maximum(np.einsum("ij,ij->i", self.deviation, pull), 0)
            log_determinants = self.inverses.log_determinants + gaussian.log_determinant
        self.log_density = -(self.distance + log_determinants) / 2

    def squares(self, weights: Floats) -> Floats:
        """Σᵢ weightᵢ E[(xᵢ − mean)(xᵢ − mean)ᵀ]."""
        spread, psi = self.inverses.weighted_sum(weights), self._gaussian.covariance
        if self._by_covariance:
            spread = weights.sum() * psi - psi @ spread @ psi
        half = self.deviation * np.sqrt(weights)[:, None]
        return half.T @ half + spread


@dataclass(frozen=True, eq=False)
class Mixture:
    weights: Floats
    means: Floats
    covariances: Floats

    @cached_property
    def components(self) -> list[Gaussian]:
        return list(map(Gaussian, self.means, self.covariances))

    def judge(self, rows: float = np.inf) -> Gaussian:
        """One Gaussian with the mixture's mean and covariance, and no exact relation."""
        mean = self.weights @ self.means
        apart = self.means - mean
        covariance = (
            np.tensordot(self.weights, self.covariances, 1) + apart.T * self.weights @ apart
        )
        return Gaussian(mean, covariance + 1e-6 * np.eye(len(mean)), rows)

    def _shares(self, parts: list[_Conditional]) -> Floats:
        """The probability of each component (rows of the result) for each row of the chunk."""
        logs = np.array([part.log_density for part in parts]) + np.log(self.weights)[:, None]
        shares: Floats = np.exp(logs - logs.max(axis=0))
        shares /= shares.sum(axis=0)
        shares[shares < 1e-12] = 0
        return shares

    def moments(self, chunks: Chunks, filled: Floats | None = None) -> Moments:
        """The E-step. It also writes the expected table into `filled`, if given."""
        components = self.components

        def task(chunk: Chunk) -> Moments:
            parts = [_Conditional(component, chunk) for component in components]
            shares = self._shares(parts)
            if filled is not None:
                filled[chunk.rows] = self._mean(parts, shares)
            shares = shares * (chunk.counts > 0)  # An empty row would only slow the update.
            pairs = list(zip(parts, shares, strict=True))
            return Moments(
                shares.sum(axis=1),
                np.array([share @ part.deviation for part, share in pairs]),
                np.array([part.squares(share) for part, share in pairs]),
            )

        return chunks.fold(task, Moments.plus)

    def _mean(self, parts: list[_Conditional], shares: Floats) -> Floats:
        mean = shares.T @ self.means
        for part, share in zip(parts, shares, strict=True):
            mean += share[:, None] * part.deviation
        return mean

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
        return self.on_chunks(Chunks(Z), variances=variances)

    def on_chunks(self, chunks: Chunks, *, variances: bool) -> Estimate:
        components, mean = self.components, np.empty(chunks.shape)
        variance = np.zeros(chunks.shape) if variances else None

        def task(chunk: Chunk) -> None:
            parts = [_Conditional(each, chunk, variances=variances) for each in components]
            shares = self._shares(parts)
            mean[chunk.rows] = centre = self._mean(parts, shares)
            if variance is not None:
                for part, share, own in zip(parts, shares, self.means, strict=True):
                    within = part.inverses.diagonal() * row_scale(part.distance, chunk.counts)
                    between = (part.deviation + own - centre) ** 2
                    variance[chunk.rows] += share[:, None] * (within + between)

        chunks.each(task)
        return Estimate(mean, variance)

    def draw(self, chunks: Chunks, random: np.random.Generator) -> tuple[Floats, Ints]:
        """A draw of each row, given its observed cells, and the component that it came from."""
        components, result = self.components, np.empty(chunks.shape)
        normal, uniform = random.standard_normal(chunks.shape), random.random(len(result))
        labels = np.empty(len(result), dtype=np.intp)

        def task(chunk: Chunk) -> None:
            parts = [_Conditional(each, chunk, variances=True) for each in components]
            below = np.cumsum(self._shares(parts), axis=0)[:-1] < uniform[chunk.rows]
            labels[chunk.rows] = chosen = below.sum(axis=0)
            for number, (part, each) in enumerate(zip(parts, components, strict=True)):
                # The block solve turns a draw of covariance Λ into one of covariance (Λ_gaps)⁻¹.
                noise = part.inverses.apply(normal[chunk.rows] @ each.root.T @ each.precision)
                own = chosen == number
                result[chunk.rows[own]] = (each.mean + part.deviation + noise)[own]

        chunks.each(task)
        return result, labels
