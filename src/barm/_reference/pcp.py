"""Principal component pursuit (Candès, Li, Ma and Wright 2011): min ‖X‖* + λ‖b − A(X)‖₁.

It is solved by the inexact augmented Lagrangian method of Lin, Chen and Ma (2010), whose penalty
starts at 1.25 / ‖M‖₂ and grows up to 10⁷-fold. Here it grows by a tenth at each step, not by half:
that often freezes small problems short of the optimum. With gaps, λ is 1 / √(max(n, m) · share).
"""

from collections.abc import Iterator

import numpy as np

from barm._linalg.pattern import Pattern
from barm._models.lowrank.problem import Problem
from barm._models.lowrank.proximal import shrink_spectrum, shrink_values
from barm._support.types import Factors


def pcp(problem: Problem, rank: int | None, noise: float) -> Iterator[Factors]:
    """It stops when low rank plus sparse is within 1e-7 of the entries."""
    problem = problem.whitened
    if not isinstance(A := problem.operator, Pattern):
        raise ValueError('method="pcp" needs entries of the matrix, not general measurements.')
    M, seen = A.adjoint(problem.values), A.adjoint(np.ones(A.size)) > 0
    price = seen / np.sqrt(max(A.shape) * A.gain)  # An error in a gap is free.
    norm = float(np.linalg.norm(M, 2))
    X, dual, penalty = np.zeros(A.shape), M / max(norm, np.abs(M).max() / price.max()), 1.25 / norm
    while True:
        sparse = shrink_values(M - X + dual / penalty, price / penalty)
        estimate = shrink_spectrum(Factors.of_matrix(M - sparse + dual / penalty), 1 / penalty)
        X = estimate.dense()
        dual += penalty * (apart := M - X - sparse)
        yield estimate
        if np.linalg.norm(apart) < 1e-7 * problem.norm:
            return
        penalty = min(1.1 * penalty, 1.25e7 / norm)
