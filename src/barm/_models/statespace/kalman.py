"""A few columns under one state-space model: their gaps, their draws, and the step of learning."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from barm import _kernels as kernels
from barm._data.interpolation import linear
from barm._models.statespace.structure import Structure
from barm._support.threads import side_by_side
from barm._support.types import Bools, Floats

# One series says little of where another may start: its level's covariance is this many times the
# data's. Many series show it.
_DIFFUSE = 30.0
# The least variance of the noise, which keeps an exact series from being divided by zero.
_LEAST_NOISE = 1e-9
# The degrees of freedom of the innovations, besides a half for each column.
_FREEDOM = 4.0
# Correlations are shrunk as if by so many more observations (Lewandowski, Kurowicka and Joe 2009).
_SHRINKAGE = 1.5
# A component that the data cannot rule out keeps about this many degrees of freedom.
_DOUBT = 0.5
# A step of learning goes this many times as far as the safe one, within this factor.
_RELAXATION, _LONGEST_STEP = 1.6, 20.0
# The filter's gains are kept for this many numbers at a time, and worked out again for the others.
_TAPE = 2**24
# A pass of more multiply-adds is cut into stretches, unless they would overlap by this share.
_SHARED, _OVERLAP, _WASTE = 2e8, 64, 0.4


class Smoothed(NamedTuple):
    mean: Floats
    """n × g × k. For a known cell, it is without the noise."""
    variance: Floats
    left_out: Floats
    """Each known cell's squared error when it is left out, over its variance; 0 in the gaps."""
    distances: Floats
    found: Floats
    """For each component, the summed squares of its scores."""
    expected: Floats


@dataclass(frozen=True, eq=False)
class System:
    """The columns are standardised. `starts` marks the rows that begin a series."""

    structure: Structure
    covariances: Floats
    """g × g for each component."""
    levels: Floats
    """The covariance of the first levels."""
    dispersion: float = 1.0
    """The mean squared innovation, over what the covariances make of it. Jumps raise it."""

    @classmethod
    def guessed(cls, structure: Structure, Z: Floats, starts: Bools) -> "System":
        """The components share equally in the variance of the series, or in that of its steps."""
        whole, precisions = np.nan_to_num(linear(Z, 0)), []
        for values in (whole, np.diff(whole, axis=0, prepend=whole[:1])):
            covariance = values.T @ values / len(values)
            ridge = covariance.diagonal() * (0.01 + Z.shape[1] / len(Z)) + _LEAST_NOISE
            precisions.append(np.linalg.inv(covariance + np.diag(ridge)))
        roughness = structure.roughness[:, None, None]
        covariances = np.linalg.inv(precisions[0] + roughness * precisions[1]) / len(roughness) * 2
        levels = (np.linalg.inv(precisions[0]) + 0.01 * np.eye(Z.shape[1])) * (
            1 + _DIFFUSE / starts.sum()
        )
        return cls(structure, covariances, levels)

    @cached_property
    def _shocks(self) -> Floats:
        shocks = np.tensordot(self.structure.shocks.T, self.covariances, 1)
        shocks[-1] += _LEAST_NOISE * np.eye(shocks.shape[1])
        return shocks

    @cached_property
    def _initial(self) -> Floats:
        d, g = len(self.structure.transition), self.covariances.shape[1]
        initial = np.einsum("cab,cij->aibj", self.structure.initial, self.covariances, order="C")
        initial[0, :, 0] += self.levels
        return np.asarray(initial.reshape(d * g, d * g))

    @property
    def noise(self) -> Floats:
        return np.asarray(self._shocks[-1].diagonal())

    def smoothed(
        self,
        values: Floats,
        starts: Bools,
        weights: Floats,
        *,
        past: bool = False,
        back: bool = True,
        overlap: int = _OVERLAP,
    ) -> Smoothed:
        """`values` are n × g × k. A long record is cut into stretches, which threads can share.

        Each sees so many values of every column beyond its ends. Unless it goes `back`, it is only
        the filter.
        """
        (n, g, k), s = values.shape, len(self._initial)
        work, count = float(n * s * s * (10 + 3 * g)), 2 * (n * g * (s + g + k) // _TAPE + 1)
        stretches = [(0, 0, n, n)]
        if work > _SHARED and not past:
            stretches = _stretches(~np.isnan(values[..., 0]), count, overlap)

        def one(start: int, first: int, stop: int, end: int) -> list[Floats]:
            begins = starts[start:end] | (np.arange(end - start) == 0)
            found = self._smoothed(values[start:end], begins, weights[start:end], past or not back)
            return [*(own[first - start : stop - start] for own in found[:4]), *found[4:]]

        parts = list(
            zip(*side_by_side([partial(one, *own) for own in stretches], work), strict=True)
        )
        return Smoothed(*map(np.concatenate, parts[:4]), *(np.sum(own, 0) for own in parts[4:]))

    def _smoothed(self, values: Floats, starts: Bools, weights: Floats, past: bool) -> Smoothed:
        (n, g, k), (transition, observed, loads, first) = values.shape, self.structure
        s, step = len(self._initial), _TAPE // (g * (len(self._initial) + g + k)) + 1
        tape = np.empty((min(n, step), g, g)), np.empty((min(n, step), g, s + k))
        mean, variance, distances = np.empty((n, g, k)), np.empty((n, g)), np.empty(n)
        parts, saved = [slice(t, t + step) for t in range(0, n, step)], [np.zeros((s + k, s + k))]

        def forward(part: slice, moments: Floats) -> Floats:
            model = transition, observed, self._initial, self._shocks
            rows, out = (values[part], starts[part], weights[part]), (mean[part], variance[part])
            kernels.kalman.filtered(*model, *rows, moments, *tape, *out, distances[part])
            return moments

        for part in parts:
            saved.append(forward(part, saved[-1].copy()))
        scores, reverse = np.zeros((s + k, s + k)), transition.T.copy()
        sums, initial = np.zeros((2, *self._shocks.shape)), np.zeros((2, s, s))
        for number, part in reversed(list(enumerate([] if past else parts))):
            if number < len(parts) - 1:
                forward(part, saved[number])
            rows, out = (values[part], starts[part], weights[part]), (mean[part], variance[part])
            kernels.kalman.smoothed(reverse, observed, *rows, *tape, scores, *out, sums, initial)
        seen = ~np.isnan(values)
        left_out = seen[..., 0] * mean[..., 0] ** 2 / (np.abs(variance) + 1e-300)
        mean = np.where(
            seen,
            values - (0 if past else self._shocks[-1] @ (mean * seen) * weights[:, None, None]),
            mean,
        )
        variance = np.where(seen[..., 0], self.noise, np.maximum(variance, _LEAST_NOISE))
        moments = np.einsum("ca,xaij->xcij", loads, sums)
        moments += np.einsum("cab,xaibj->xcij", first, initial.reshape(2, -1, g, len(reverse), g))
        return Smoothed(mean, variance, left_out, distances, *moments)

    def improved(self, last: Smoothed) -> "System":
        """The minorise-maximise step for variance components (Zhou, Hu, Zhou and Lange 2019).

        As in the paper, each covariance is scaled until its scores are as large as expected.
        """
        values, vectors = np.linalg.eigh(self.covariances)
        roots = vectors * np.sqrt(np.maximum(values, 1e-12 * values[:, -1:] + 1e-30))[:, None]
        unit = roots / np.linalg.norm(roots, axis=2, keepdims=True)
        found = roots.mT @ last.found @ roots + _SHRINKAGE * np.eye(roots.shape[1])
        expected = roots.mT @ last.expected @ roots + (_SHRINKAGE - _DOUBT) * unit.mT @ unit
        root, inverse = _powers(expected, 0.5, -0.5)
        ratio = inverse @ _powers(root @ found @ root, 0.5)[0] @ inverse
        values, vectors = np.linalg.eigh(ratio)
        steps = np.clip(np.maximum(values, 0) ** _RELAXATION, 1 / _LONGEST_STEP, _LONGEST_STEP)
        roots = roots @ vectors * np.sqrt(steps)[:, None]
        return replace(self, covariances=roots @ roots.mT)

    def weighed(
        self, Z: Floats, starts: Bools, *, past: bool, learn: bool = False
    ) -> tuple["System", Floats]:
        """A factor on the variances of each row, as under Student's t, so that a series may jump.

        A jump is seen at the end of a gap, but may lie anywhere in it.
        """
        seen, system = ~np.isnan(Z), self
        distances = self.smoothed(
            Z[..., None], starts, np.ones(len(Z)), past=past, back=False
        ).distances
        counts, freedom = seen.sum(axis=1), _FREEDOM + Z.shape[1] / 2
        if learn:
            system = replace(self, dispersion=float(distances.sum() + 1) / float(counts.sum() + 1))
        weights = (freedom + distances / system.dispersion) / (freedom + counts)
        if not past:
            after = np.where(counts > 0, np.arange(len(Z)), len(Z) - 1)
            weights = np.where(
                counts, weights, np.maximum(weights[np.minimum.accumulate(after[::-1])[::-1]], 1)
            )
        return system, weights if learn else weights * max(self.dispersion, 1)

    def errors(
        self, gaps: Bools, starts: Bools, weights: Floats, count: int, seed: int, *, past: bool
    ) -> Floats:
        """What the mean misses of so many series drawn from the model (Durbin and Koopman 2002)."""
        (n, g), (transition, observed, *_), random = (
            gaps.shape,
            self.structure,
            np.random.default_rng(seed),
        )
        roots, first = _powers(self._shocks, 0.5)[0], _powers(self._initial, 0.5)[0]
        d, truth = len(transition), np.empty((n, g, count))
        for number in range(count):
            shocks = random.standard_normal((d + 1, n, g)) @ roots * np.sqrt(weights)[:, None]
            states = np.ascontiguousarray(shocks[:d].transpose(1, 0, 2))
            states[starts] = (random.standard_normal((starts.sum(), d * g)) @ first).reshape(
                -1, d, g
            )
            truth[..., number] = shocks[d] + kernels.kalman.simulated(
                transition, observed, starts, states
            )
        values = np.where(gaps[..., None], np.nan, truth)
        return np.moveaxis(truth - self.smoothed(values, starts, weights, past=past).mean, 2, 0)


def _stretches(seen: Bools, count: int, overlap: int) -> list[tuple[int, int, int, int]]:
    """For each, the first row that it reads, the rows that it answers for, and the end."""
    counts, n, found = np.cumsum(seen[:, seen.any(axis=0)], axis=0), len(seen), []
    for first, stop in pairwise(np.linspace(0, n, count + 1, dtype=int).tolist()):
        before = np.all(counts[:first] <= counts[first] - overlap, axis=1)
        after = np.all(counts[stop:] >= counts[stop - 1] + overlap, axis=1)
        # The slow parts matter in a long gap, and take several times its length to show.
        back, on = (4 * int(np.sum(~own)) - 3 * overlap for own in (before, after))
        found.append((max(first - max(back, 0), 0), first, stop, min(stop + max(on, 0), n)))
    wasteful = sum(end - start for start, *_, end in found) > (1 + _WASTE) * n
    return [(0, 0, n, n)] if wasteful else found


def _powers(matrices: Floats, *powers: float) -> list[Floats]:
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-14 * values[..., -1:] + 1e-300)[..., None, :]
    return [vectors * values**power @ vectors.mT for power in powers]
