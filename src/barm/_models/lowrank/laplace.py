"""The posterior of a noisy fit, linearised about it, under the prior that its factors suggest."""

from functools import cached_property

import numpy as np

from barm._linalg.pattern import Pattern
from barm._models.lowrank.problem import Problem
from barm._support.numbers import energy, squares
from barm._support.types import Factors, Pair


class Laplace:
    """X is `(U s + B)(V s + A)ᵀ / s`, and a row of `U s` has the prior N(0, s² / n)."""

    def __init__(
        self, problem: Problem, estimate: Factors, noise: float, lines: Pair | None = None
    ) -> None:
        """`lines` replaces n and m in each direction's prior."""
        self.problem, self.estimate, self.noise = problem, estimate, noise
        weight = noise * problem.operator.line_freedom
        rows, cols = (weight * length / estimate.s**2 for length in lines or problem.shape)
        self._least = least = 1e-12 * problem.operator.gain  # So that the blocks can be inverted.
        self.ridges = np.maximum(rows, least), np.maximum(cols, least)

    @cached_property
    def blocks(self) -> Pair:
        """The covariance of each row of B, and of A, given all the others; over the noise."""
        U, _, V = self.estimate
        return self.problem.operator.line_covariances(U, V, self.ridges)

    def updated(self) -> "Laplace":
        """MacKay's update of the prior: a line that its entries leave near zero does not count."""
        rows, cols = (
            np.maximum(len(stack) - np.einsum("ijj->j", stack).real * ridge, 1)
            for stack, ridge in zip(self.blocks, self.ridges, strict=True)
        )
        return Laplace(self.problem, self.estimate, self.noise, (rows, cols))

    @cached_property
    def leverages(self) -> Pair:
        assert isinstance(self.problem.operator, Pattern)
        U, _, V = self.estimate
        return self.problem.operator.leverages(U, V, self.blocks)

    @cached_property
    def cost(self) -> float:
        """The paper's cost bᵀΣ⁻¹b + log|Σ|, with Σ taken block by block.

        The prior of a line may follow its size, so that no choice of units is favoured.
        """
        problem, (U, s, V) = self.problem, self.estimate
        if not len(s):
            return float(problem.size * (np.log(problem.norm**2 / problem.size) + 1))
        cost = self._cost(self.blocks, self.ridges)
        if sizes := problem.sizes:
            rows, cols = (
                self.noise / np.mean(squares(F * s / size[:, None]), axis=0) / size[:, None] ** 2
                for F, size in zip((U, V), sizes.sides, strict=True)
            )
            ridges = np.maximum(rows, self._least), np.maximum(cols, self._least)
            blocks = problem.operator.line_covariances(U, V, ridges)
            cost = min(cost, self._cost(blocks, ridges) + sizes.price)
        return cost

    def _cost(self, blocks: Pair, ridges: Pair) -> float:
        problem, rank = self.problem, self.estimate.rank
        used = volume = 0.0
        for stack, ridge in zip(blocks, ridges, strict=True):
            ridge = np.broadcast_to(ridge, stack.shape[:2])
            used += ridge.size - np.einsum("ijj,ij->", stack, ridge).real
            volume -= np.linalg.slogdet(stack)[1].sum() + np.log(ridge).sum()
        # Of the factors' parameters, k² only change their basis.
        share = (1 - rank / sum(problem.shape)) * problem.operator.line_freedom
        residual, spare = problem.residual(self.estimate), max(problem.size - share * used, 1.0)
        fit = problem.size * np.log(energy(residual) / spare + 1e-300) + spare
        return float(fit + share * (volume + rank * sum(problem.shape)))
