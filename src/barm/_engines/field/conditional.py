"""Given one side's factors a stack is Gaussian, and its gaps solve one linear system."""

from functools import partial
from typing import NamedTuple

import numpy as np

from barm._engines.field.spectrum import transform
from barm._engines.field.start import grams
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

    def _score(self, coefficients: Array, pull: Array | float, out: Array) -> Array:
        """Integrates the free factors out, by Woodbury's identity, and returns their step."""
        pulls = self.turned(np.multiply(coefficients, self.precisions, out=out)) @ self._other
        step = np.einsum("iab,ib->ia", self._inverses, pulls + pull)
        frames, cells = (self._other, step) if self._side else (step, self._other)
        np.subtract(coefficients, np.dot(frames, cells.T, out=out), out=out)
        out *= self.precisions
        return np.asarray(step)

    def solve(self, coefficients: Array, pull: Array, steps: int) -> Solved:
        """Conjugate gradients from the present fill, whose residual has these `coefficients`.

        `pull` is the gradient of the log prior at the present factors.
        """
        # All is done in place: on a Dask worker, new memory costs as much as the arithmetic.
        score, move, direction, one, other = (np.zeros_like(self._gaps) for _ in range(5))
        step, last = self._score(coefficients, pull, score), 1.0
        waves = partial(transform, shape=self._shape, spoil=True)
        for _ in range(steps):
            np.copyto(one, score)
            gradient = np.multiply(waves(one, back=True), self._gaps, out=one)
            np.copyto(other, gradient)
            np.multiply(waves(other), self._smoother, out=other)
            smooth = np.multiply(waves(other, back=True), self._gaps, out=other)
            if not (size := float(np.vdot(gradient, smooth))) > 1e-20:
                break
            direction *= size / last
            direction -= smooth
            np.copyto(one, direction)
            turn = self._score(moved := waves(one), 0.0, other)
            length, last = size / max(float(np.vdot(moved, other)), 1e-6 * size), size
            move += np.multiply(direction, length, out=one)
            score += np.multiply(other, length, out=other)
            step += length * turn
        return Solved(move, score, step)
