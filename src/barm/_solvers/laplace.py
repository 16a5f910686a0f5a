"""The posterior of a noisy fit, linearised about it, under the prior that its factors suggest."""

from functools import cached_property

import numpy as np

from barm._operators.pattern import Pattern
from barm._solvers.monitor import Monitor
from barm._solvers.problem import Problem
from barm._solvers.tangent import Tangent
from barm._support.types import Factors, Floats, Pair


class Laplace:
    """X is `(U s + B)(V s + A)ᵀ / s`, and a row of `U s` has the prior N(0, s² / n)."""

    def __init__(self, problem: Problem, estimate: Factors, noise: float) -> None:
        self.problem, self.estimate, self.noise = problem, estimate, noise
        rows, cols = (noise * length / estimate.s**2 for length in problem.shape)
        least = 1e-12 * problem.operator.gain  # So that the blocks can be inverted.
        self.ridges = np.maximum(rows, least), np.maximum(cols, least)

    @cached_property
    def blocks(self) -> Pair:
        """The covariance of each row of B, and of A, given all the others; over the noise."""
        U, _, V = self.estimate
        return self.problem.operator.line_covariances(U, V, self.ridges)

    @cached_property
    def leverages(self) -> Pair:
        assert isinstance(self.problem.operator, Pattern)
        U, _, V = self.estimate
        return self.problem.operator.leverages(U, V, self.blocks)

    @cached_property
    def cost(self) -> float:
        """The paper's cost bᵀΣ⁻¹b + log|Σ| at the best noise level, with Σ taken block by block."""
        problem, rank = self.problem, self.estimate.rank
        used = volume = 0.0
        for blocks, ridge in zip(self.blocks, self.ridges, strict=True) if rank else ():
            used += len(blocks) * rank - np.einsum("ijj,j->", blocks, ridge)
            volume -= np.linalg.slogdet(blocks)[1].sum() + len(blocks) * np.log(ridge).sum()
        # Of the factors' parameters, k² only change their basis.
        share = 1 - rank / sum(problem.shape)
        residual = problem.residual(self.estimate)
        noise = residual @ residual / max(problem.size - share * used, 1.0)
        return float(problem.size * (np.log(noise + 1e-300) + 1) + share * volume + problem.price)

    def draws(self, count: int, monitor: Monitor) -> list[Pair]:
        """Posterior draws of (B, A), less the part that `blocks` describe on a pattern.

        A solve with noise on its right-hand side is a draw (Papandreou and Yuille 2010). Keeping
        only each line's mean given the others leaves the slow modes, which blocks cannot see, and
        needs far fewer draws (Sidén, Lindgren, Bolin and Villani 2018).
        """
        operator, (U, _, V) = self.problem.operator, self.estimate
        # Turning the factors of one batch of lines against another's costs no prior probability,
        # but its linearisation does. So the prior holds a direction only so far as it is weak.
        rows, cols = (ridge**2 / (ridge + operator.gain) for ridge in self.ridges)
        floor = 1e-13 * operator.gain
        ridges = np.maximum(rows, floor), np.maximum(cols, floor)
        tangent = Tangent(operator, U, V, ridges, monitor, stiff=True)
        random, draws = np.random.default_rng(0), []
        for _ in range(count):
            B, A = tangent.back(random.standard_normal(operator.size))
            B += np.sqrt(ridges[0]) * random.standard_normal(B.shape)
            A += np.sqrt(ridges[1]) * random.standard_normal(A.shape)
            B, A = tangent.solve((B, A), residual=_TOLERANCE)
            if isinstance(operator, Pattern):
                pulls = operator.spread(operator.measure(U, A)) @ V
                pulled = operator.spread(operator.measure(B, V)).T @ U
                B, A = -_times(self.blocks[0], pulls), -_times(self.blocks[1], pulled)
            draws.append((B * np.sqrt(self.noise), A * np.sqrt(self.noise)))
        return draws


_TOLERANCE = 1e-3


def _times(blocks: Floats, x: Floats) -> Floats:
    result: Floats = np.einsum("iab,ib->ia", blocks, x)
    return result
