"""Errors that a noisy fit may have beyond each line's own: random ones, kept as factors."""

import numpy as np

from barm._linalg.pattern import Pattern
from barm._models.lowrank.laplace import Laplace
from barm._models.lowrank.tangent import Tangent
from barm._support.monitor import Monitor
from barm._support.numbers import energy, is_complex, normal
from barm._support.types import Floats, Pair

# Slow modes are the last that conjugate gradients reach; a uniform pattern has none.
_TOLERANCE, _UNIFORM_TOLERANCE = 1e-3, 3e-2
# Chosen on the families under 5% noise. With no hidden direction, 90% intervals covered 70% of the
# gaps of smooth factors; benchmarks/families.py measures them with it.
_HIDDEN_SIZE = 1.5


class Draws:
    def __init__(self, laplace: Laplace, monitor: Monitor) -> None:
        self._laplace, self._random = laplace, np.random.default_rng(0)
        self._operator, (U, _, V) = laplace.problem.operator.free, laplace.estimate
        # Turning the factors of one batch of lines against another's costs no prior probability,
        # but its linearisation does. So the prior holds a direction only so far as it is weak.
        gain = self._operator.gain
        rows, cols = (np.maximum(r**2 / (r + gain), 1e-13 * gain) for r in laplace.ridges)
        self._ridges = rows, cols
        self._tangent = Tangent(self._operator, U, V, self._ridges, monitor, stiff=True)

    def shared(self) -> Pair:
        """A posterior draw of (B, A), less the part that the blocks describe on a pattern.

        A solve with noise on its right-hand side is a draw (Papandreou and Yuille 2010). Keeping
        only each line's mean given the others leaves the slow modes, which blocks cannot see, and
        needs far fewer draws (Sidén, Lindgren, Bolin and Villani 2018).
        """
        operator, laplace, random = self._operator, self._laplace, self._random
        values = laplace.problem.values
        B, A = self._tangent.back(normal(random, operator.size, values.dtype), roughly=True)
        # Where a complex matrix has real measurements, each part of it counts as a number.
        parts = 2 if is_complex(B) and not is_complex(values) else 1
        B += np.sqrt(parts * self._ridges[0]) * normal(random, B.shape, B.dtype)
        A += np.sqrt(parts * self._ridges[1]) * normal(random, A.shape, A.dtype)
        uniform = isinstance(operator, Pattern) and not operator.structured
        step = self._tangent.solve((B, A), residual=_UNIFORM_TOLERANCE if uniform else _TOLERANCE)
        B, A = self._given_the_others(step) if isinstance(operator, Pattern) else step
        return B * np.sqrt(laplace.noise), A * np.sqrt(laplace.noise)

    def _given_the_others(self, step: Pair) -> Pair:
        """What each line would do under its whole prior, if all others stepped."""
        operator, (U, _, V), (B, A) = self._operator, self._laplace.estimate, step
        pulls = (
            operator.spread(operator.measure(U, -A), roughly=True) @ V.conj(),
            operator.spread(operator.measure(-B, V), roughly=True).T @ U.conj(),
        )
        B, A = (
            np.einsum("iab,ib->ia", *pair) for pair in zip(self._laplace.blocks, pulls, strict=True)
        )
        return B, A

    def hidden(self, number: int) -> Pair:
        """The error that a further direction would cause, at the largest size that could go unseen.

        Where lines that share entries are alike, as on a band of smooth data, the fit absorbs
        any direction that is smooth too, and the error shows only in the gaps.
        """
        operator, laplace = self._operator, self._laplace
        (U, s, V), (n, m) = laplace.estimate, operator.shape
        u, v = self._wave(U, smooth=number % 3 != 1), self._wave(V, smooth=number % 3 != 2)
        seen = operator.measure(u, v)
        B, A = self._tangent.solve(self._tangent.back(seen), residual=_TOLERANCE)
        left, right = np.hstack([u, -B, -U]), np.hstack([v, V, A])
        shown = energy(operator.measure(left, right)) + 1e-30
        usual = energy(seen) * max(laplace.problem.spare(len(s)), 1) / operator.size
        # A direction stands out once it leaves about (n + m) times the noise variance. What a
        # uniform pattern would hide is counted as noise already; and the more that the fit absorbs
        # of one direction, the more such directions there can be.
        absorbed = usual / shown
        size = _HIDDEN_SIZE * laplace.noise * (n + m) * max(absorbed - 1, 0) / shown
        return left * np.sqrt(min(size, float(s @ s) / (n * m))), right

    def _wave(self, factor: Floats, *, smooth: bool) -> Floats:
        """A random column of unit mean square; if `smooth`, a slow function of `factor`'s rows."""
        wave = self._random.standard_normal((len(factor), 1))
        if smooth:
            places = (factor - factor.mean(axis=0)) / (factor.std(axis=0) + 1e-300)
            direction = self._random.standard_normal((factor.shape[1], 1)) / np.sqrt(
                factor.shape[1]
            )
            wave = np.cos(places.real @ direction + self._random.uniform(0, 2 * np.pi))
        wave = wave - factor @ (factor.conj().T @ wave)
        return np.asarray(wave / (np.sqrt(energy(wave) / len(wave)) or 1.0))
