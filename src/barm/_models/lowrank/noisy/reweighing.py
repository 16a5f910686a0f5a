"""What a fit of one rank shows of its noise: the scales of the lines, long tails and outliers."""

import math

import numpy as np

from barm._linalg.pattern import Pattern
from barm._models.lowrank.factored.fit import Fit
from barm._models.lowrank.laplace import Laplace
from barm._models.lowrank.problem import Problem
from barm._models.lowrank.scales import Scales, line_scales
from barm._support.numbers import squares
from barm._support.types import Bools, Factors, Floats

# In deviations. Gaussian noise passes this once in 150,000 times.
_CUT = 4.5
# Student's degrees of freedom that are tried, and twice the log-likelihood ratio that adopts one.
_TAILS, _SIGNIFICANT = (2.0, 3.0, 5.0, 8.0), 30.0
_log_gamma = np.vectorize(math.lgamma)
# Noise whose logarithm varies by less than this from cell to cell is not worth any weights.
_EVEN = 0.03


def noise_units(problem: Problem, found: Fit) -> Scales | None:
    """The units, relative to the given ones, in which the residual would be even."""
    pattern = problem.operator
    assert isinstance(pattern, Pattern)
    residual = problem.residual(found.estimate) * problem.unit
    if problem.is_ample(found.rank) and line_scales(pattern, residual).spread < _EVEN:
        return None  # Leverages are dear, and too small here to hide a difference.
    leverages = Laplace(problem, found.estimate, found.noise).leverages
    freedom = np.prod(1 - np.minimum(leverages, 1), axis=0)
    sizes = line_scales(pattern, pattern.unscaled(problem.values) * problem.unit)
    scales = line_scales(pattern, residual, freedom, sizes if sizes.spread else None)
    return scales if scales.spread else None


def trust(problem: Problem, old: Floats, found: Fit) -> tuple[Floats, float]:
    """New weights for a fit that was made under `old` ones, and their `Solution.optimism`.

    Each measurement is judged by what the others predict of it, and by how sure they are.
    """
    residual = problem.residual(found.estimate)
    variance = _variance(problem, old, found.estimate, found.noise)
    # Leaving a measurement out multiplies its residual by 1 + w·doubt.
    scores = np.abs(residual) * (1 + old * variance) / np.sqrt(1 + variance)
    own = np.zeros(problem.size, dtype=bool)
    if isinstance(pattern := problem.operator, Pattern) and pattern.structure:
        own = pattern.rows == pattern.cols
    scores /= np.sqrt(np.mean(scores[(old > 0) & ~own] ** 2)) or 1.0
    keep = scores < _CUT
    keep |= (old > 0) & ~_worst_in_its_lines(problem, scores * (old > 0))
    if own.any() and np.median(squares(scores[own])) > _CUT:  # It has noise of its own.
        keep &= ~own
    if not (tail := _student(scores[keep])):
        return keep.astype(np.float64), 1.0
    degrees, scale = tail
    soft = (degrees + 1) / (degrees + (scores / scale) ** 2)
    return keep * soft / soft[keep].mean(), (degrees + 3) / (degrees + 1)


def _variance(problem: Problem, old: Floats, estimate: Factors, noise: float) -> Floats:
    """The variance of what the others predict of each measurement, over that of the noise."""
    if not estimate.rank or not isinstance(problem.operator, Pattern):
        spare = max(problem.spare(estimate.rank), 1)
        return np.full(problem.size, problem.size / spare - 1)
    faint = np.maximum(old, 1e-12)
    leverages = np.minimum(Laplace(problem.weighted(faint), estimate, noise).leverages, 1 - 1e-9)
    result: Floats = np.sum(leverages / (1 - leverages), axis=0) / faint
    return result


def _worst_in_its_lines(problem: Problem, scores: Floats) -> Bools:
    """An outlier that is still in the fit makes the rest of its row and column look wild too."""
    worst = np.ones(len(scores), dtype=bool)
    if isinstance(pattern := problem.operator, Pattern):
        for index, side in zip((pattern.rows, pattern.cols), pattern.sides, strict=True):
            highest = np.zeros(len(side.counts))
            np.maximum.at(highest, index, scores)
            worst &= scores > highest[index] / 2
    return worst


def _student(scores: Floats) -> tuple[float, float] | None:
    """The degrees of freedom and scale of Student's t, if it fits far better than a Gaussian."""
    squares = scores[:: len(scores) // 20_000 + 1] ** 2
    best, lowest = None, len(squares) * (np.log(2 * np.pi * squares.mean()) + 1) - _SIGNIFICANT
    for degrees in _TAILS:
        variance = squares.mean() / 2
        for _ in range(12):
            variance = np.mean((degrees + 1) * squares / (degrees + squares / variance))
        constant = np.log(np.pi * degrees * variance) + 2 * (
            _log_gamma(degrees / 2) - _log_gamma((degrees + 1) / 2)
        )
        cost = (
            len(squares) * constant + (degrees + 1) * np.log1p(squares / (degrees * variance)).sum()
        )
        if cost < lowest:
            best, lowest = (degrees, float(np.sqrt(variance))), cost
    return best
