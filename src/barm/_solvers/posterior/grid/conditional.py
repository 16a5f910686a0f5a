"""Given one side's factors a stack is Gaussian, and its gaps solve one linear system."""

from typing import NamedTuple

import numpy as np

from barm._solvers.posterior.grid.spectrum import transform
from barm._solvers.posterior.grid.start import grams
from barm._support.types import Array

# The whole spectrum would be the exact preconditioner if gaps had no edges. They are mostly edge.
_SMOOTHING = 0.4


class Solved(NamedTuple):
    move: Array
    """To add to the gaps."""
    score: Array
    """The transform of the filled stack, less its factors, times the precisions."""
    step: Array
    """To add to the free side's factors."""


class Conditional:
    """The transform of the stack is `own @ otherᵀ`, or its transpose, plus independent numbers.

    All arrays are frames × cells, or one row for each frequency of a side, in single precision.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        gaps: Array,
        variances: Array,
        side: int,
        other: Array,
        prior: Array,
    ) -> None:
        """`variances` are those numbers', and `prior` those of the free factors, on `side`."""
        self._shape, self._gaps, self._side, self._other = shape, gaps, side, other
        self.precisions, self._smoother = 1 / variances, variances**_SMOOTHING
        systems = grams(self.turned(self.precisions), other)
        diagonal = np.einsum("iaa->ia", systems)
        diagonal += 1e-5 * diagonal + 1 / prior
        self._inverses = np.linalg.inv(systems).astype(np.float32)

    def turned(self, array: Array) -> Array:
        """With the free side first."""
        return array.T if self._side else array

    def _score(self, coefficients: Array, pull: Array | float) -> tuple[Array, Array]:
        """The free factors are integrated out, by Woodbury's identity."""
        pulls = self.turned(coefficients * self.precisions) @ self._other + pull
        step = np.einsum("iab,ib->ia", self._inverses, pulls)
        score = self._other @ step.T if self._side else step @ self._other.T
        np.subtract(coefficients, score, out=score)
        score *= self.precisions
        return score, step

    def _on_gaps(self, coefficients: Array) -> Array:
        values = transform(coefficients, self._shape, back=True)
        values *= self._gaps
        return values

    def solve(self, coefficients: Array, pull: Array, steps: int) -> Solved:
        """Conjugate gradients from the present fill, whose residual has these `coefficients`.

        `pull` is the gradient of the log prior at the present factors.
        """
        score, step = self._score(coefficients, pull)
        move, direction, last = np.zeros_like(score), np.zeros_like(score), 1.0
        for _ in range(steps):
            gradient = self._on_gaps(score)
            smooth = self._on_gaps(transform(gradient, self._shape) * self._smoother)
            if not (size := float(np.vdot(gradient, smooth))) > 1e-20:
                break
            direction *= size / last
            direction -= smooth
            waves = transform(direction, self._shape)
            change, turn = self._score(waves, 0.0)
            length, last = size / max(float(np.vdot(waves, change)), 1e-6 * size), size
            move += length * direction
            score += length * change
            step += length * turn
        return Solved(move, score, step)
