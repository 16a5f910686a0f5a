"""IRLS-0 (Mohan and Fazel 2012), with each weighted least-squares problem solved exactly.

On the published schedule alone, this lags behind γ and freezes with errors near 1e-2, well short
of the published success rates. So each γ gets two steps, and once γ is at its floor, singular
values below a hundredth of the largest are left out of the weight.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from barm._solvers.posterior import posterior_for
from barm._solvers.problem import Problem
from barm._types import Factors

_FLOOR = 1e-10


def irls0(problem: Problem, rank: int | None, noise: float) -> Iterator[Factors]:
    """The weight is (XᵀX + γI)⁻¹, so a step is the posterior mean under the row prior XᵀX + γI.

    The published schedule picks the faster decay when FR < 0.4, which needs the rank.
    """
    problem = problem if noise else problem.whitened
    posterior, (n, m) = posterior_for(problem, lambda: None), problem.shape
    X = posterior.row_mean(np.eye(m), noise)
    estimate = Factors.of_matrix(X)
    unit = estimate.s[0] ** 2
    easy = rank is not None and problem.operator.freedom(rank) < 0.4 * problem.size
    for step in count():
        gamma = max(1e-2 * (1.1 if easy else 1.03) ** -(step // 2), _FLOOR)
        _, s, V = estimate.select(estimate.s > (gamma == _FLOOR) * 1e-2 * estimate.s[0])
        previous, X = (
            X,
            posterior.row_mean(((V * s**2) @ V.T + gamma * unit * np.eye(m)) / n, noise),
        )
        estimate = Factors.of_matrix(X)
        yield estimate.select(estimate.s > 1e-4 * estimate.s[0])  # About the accuracy it reaches.
        hopeless = gamma == _FLOOR and len(s) > problem.rank_limit
        tolerance = 3e-7 if gamma == _FLOOR else 2e-8
        if hopeless or np.linalg.norm(X - previous) < tolerance * np.linalg.norm(X):
            return
