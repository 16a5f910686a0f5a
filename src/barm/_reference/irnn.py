"""Iteratively reweighted nuclear norm (Lu, Tang, Yan and Lin 2014)."""

from collections.abc import Callable, Iterator

import numpy as np

from barm._models.lowrank.problem import Problem
from barm._models.lowrank.proximal import shrink_spectrum
from barm._support.types import Factors, Floats

Slope = Callable[[Floats, float], Floats]

# The slope of each penalty at the singular values s, for the weight λ.
SLOPES: dict[str, Slope] = {
    "lp": lambda s, lam: lam * 0.5 / np.sqrt(s + 1e-300),
    "scad": lambda s, lam: np.clip((100 * lam - s) / 99, 0, lam),
    "log": lambda s, lam: lam * 10 / np.log(11) / (10 * s + 1),
    "mcp": lambda s, lam: np.maximum(lam - s / 10, 0),
    "etp": lambda s, lam: lam * 0.1 / (1 - np.exp(-0.1)) * np.exp(-0.1 * s),
}
# The penalties' constants were published for entries of about this size.
_TYPICAL_ENTRY = 5.0


def irnn(slope: Slope, problem: Problem, rank: int | None, noise: float) -> Iterator[Factors]:
    A = problem.operator
    probe = np.random.default_rng(0).standard_normal(problem.shape)
    for _ in range(30):
        probe = A.adjoint(A(probe / np.linalg.norm(probe)))
    lipschitz = np.linalg.norm(probe)
    unit = problem.norm / np.sqrt(A.gain * probe.size) / _TYPICAL_ENTRY
    b, X = problem.values / unit, np.zeros(problem.shape)
    first, residual = np.abs(A.adjoint(b)).max() / lipschitz, b
    for stage in range(int(np.log(1e-5) / np.log(0.9)) + 1):
        for _ in range(200):
            moved = Factors.of_matrix(X + A.adjoint(residual) / (1.1 * lipschitz))
            estimate = shrink_spectrum(moved, slope(moved.s, first * 0.9**stage) / 1.1)
            previous, X = X, estimate.dense()
            residual = b - A(X)
            yield estimate._replace(s=estimate.s * unit)
            if np.linalg.norm(X - previous) <= 0.01 * np.linalg.norm(residual) / np.sqrt(lipschitz):
                break
        misfit = problem.relative(residual * unit)
        spare = max(problem.spare(estimate.rank), 0)
        if misfit < 1e-7 or (misfit * problem.norm) ** 2 < noise * spare:
            return
