"""What one fit shows about the data. Each is a function of the problem and that fit alone."""

import math

import numpy as np

from barm._data.lines import line_of, medians
from barm._data.order import is_ordered
from barm._linalg.pattern import Pattern
from barm._models.lowrank.certificate import Certificate, certify
from barm._models.lowrank.factored.fit import Fit
from barm._models.lowrank.problem import EXACT, Problem
from barm._support.monitor import Monitor
from barm._support.numbers import energy, squares, sums
from barm._support.types import Factors, freedom

# The kurtosis of Laplace's distribution.
LONG_TAILS = 6.0
# Lines have offsets if their means vary this many times as much as chance would make them.
_OFFSETS = 2.0


def error(problem: Problem, found: Fit) -> float:
    """That which the fit may expect on new measurements, over their size."""
    return math.sqrt(found.error * problem.size) / (problem.norm or 1.0)


def kurtosis(problem: Problem, estimate: Factors) -> float:
    """Of the residual. It is 3 for Gaussian noise."""
    sizes = squares(problem.residual(estimate)[:: problem.size // 100_000 | 1])
    return float(np.mean((sizes / (sizes.mean() or 1.0)) ** 2))


def has_long_tails(problem: Problem, estimate: Factors) -> bool:
    """Outliers leave them, and so do real data and local minima. Plain noise does not."""
    return kurtosis(problem, estimate) > LONG_TAILS


def offsets(problem: Problem, found: Fit) -> tuple[float, bool]:
    """The fit's error over what offsets of the lines alone would leave, and whether they exist."""
    if not isinstance(pattern := problem.operator, Pattern):
        return error(problem, found), False
    values, ratios = problem.values - problem.values.mean(), []
    for side in (0, 1):
        counts, line = np.maximum(pattern.sides[side].counts, 1), line_of(pattern, side)
        means = (sums(line, values, len(counts)) / counts)[line]
        values = values - means
        ratios.append(energy(means) / len(counts) / (energy(values) / len(values) or 1.0))
    return math.sqrt(found.error * len(values) / (energy(values) or 1.0)), max(ratios) > _OFFSETS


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
