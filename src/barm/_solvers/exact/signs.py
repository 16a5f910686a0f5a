"""What one fit shows about the data. Each is a function of the problem and that fit alone."""

import numpy as np

from barm._operators.pattern import Pattern
from barm._solvers.certificate import Certificate, certify
from barm._solvers.monitor import Monitor
from barm._solvers.posterior.lines import is_ordered, line_of, medians
from barm._solvers.problem import EXACT, Problem
from barm._support.numbers import squares
from barm._support.types import Factors, freedom

# Shares of the values' deviation that rounding has with under four digits, and with over seven.
FEW_DIGITS, ALL_DIGITS = 4e-4, 1e-7
_LAPLACE_KURTOSIS = 6.0


def has_long_tails(problem: Problem, estimate: Factors) -> bool:
    """Outliers leave them, and so do real data and local minima. Plain noise does not."""
    sizes = squares(problem.residual(estimate)[:: problem.size // 100_000 | 1])
    return bool(np.mean((sizes / (sizes.mean() or 1.0)) ** 2) > _LAPLACE_KURTOSIS)


def leaves_order(problem: Problem, estimate: Factors) -> bool:
    """Whether neighbouring entries share their residuals."""
    if not isinstance(pattern := problem.operator, Pattern):
        return False
    residual = problem.residual(estimate)
    return any(is_ordered(pattern, side, residual) for side in (0, 1))


def has_order(problem: Problem) -> bool:
    """Whether neighbouring entries share their values, beyond their lines' offsets."""
    if not isinstance(pattern := problem.operator, Pattern):
        return False
    values = pattern.unscaled(problem.values)
    offsets = (medians(pattern, 1 - side, values)[line_of(pattern, 1 - side)] for side in (0, 1))
    return any(is_ordered(pattern, side, values - own) for side, own in enumerate(offsets))


def certified(problem: Problem, exact: Factors, monitor: Monitor, wary: bool) -> Certificate:
    misfit = problem.relative(problem.residual(exact))
    # A fit is right to its residual over σ.
    blur = 3e5 * misfit if misfit < EXACT else min(30 * problem.grain, 0.01)
    return certify(problem.operator, exact, monitor, wary=wary, blur=blur, tied=problem.ties[0] > 2)


def is_lowest(problem: Problem, exact: Factors, certificate: Certificate) -> bool:
    """No lower rank fits if the determined part needs every direction, with some to spare."""
    (U, s, V), rank = exact, exact.rank
    if rank <= 1 or not certificate.moves:
        return True
    if not isinstance(pattern := problem.operator, Pattern):
        return not problem.spare(rank)  # At the limit, the search has passed all lower ranks.
    rows, cols = map(np.logical_not, certificate.undetermined)
    shape = int(rows.sum()), int(cols.sum())
    entries = np.count_nonzero(rows[pattern.rows] & cols[pattern.cols])
    if min(shape) <= rank or entries <= freedom(shape, rank):
        return False
    # A direction that the part does not need is left in it only by the fit's own error.
    part = Factors.of_product(U[rows] * s, V[cols]).s
    return bool(part[-1] / part[0] > max(1e-3 * s[-1] / s[0], 1e-8, problem.grain))
