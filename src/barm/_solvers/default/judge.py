"""Judge each measurement by what the others predict of it, and by how sure they are."""

import math

import numpy as np

from barm._operators.pattern import Pattern
from barm._solvers.default.candidate import Candidate
from barm._solvers.laplace import Laplace
from barm._solvers.problem import Problem
from barm._support.types import Bools, Factors, Floats

# In deviations. Gaussian noise passes this once in 150,000 times.
_CUT = 4.5
# At an exact fit, in units of the rounding error that the resistant fit stops at.
EXACT_CUT = 100.0
# Student's degrees of freedom that are tried, and twice the log-likelihood ratio that adopts one.
_TAILS, _SIGNIFICANT = (2.0, 3.0, 5.0, 8.0), 30.0
# With 30% of outliers at rank 10, one set of k entries in 35 is free of them.
_TRIALS, _MOST_RESCUED = 300, 2000
_log_gamma = np.vectorize(math.lgamma)


def pattern_of(problem: Problem) -> Pattern | None:
    return problem.operator if isinstance(problem.operator, Pattern) else None


def weights(whole: Problem, old: Floats, best: Candidate) -> tuple[Floats, float]:
    """New weights for a fit that was made under `old` ones, and their `Solution.optimism`."""
    problem = whole.in_units(best.problem.units)
    estimate = best.estimate_for(problem)
    residual = problem.residual(estimate)
    if best.fit.exact:
        return ((old > 0) | agrees(residual, best.problem)).astype(np.float64), 1.0
    doubt = _doubt(problem, old, estimate, best.fit.noise)
    # Leaving a measurement out multiplies its residual by 1 + w·doubt.
    scores = np.abs(residual) * (1 + old * doubt) / np.sqrt(1 + doubt)
    scores /= np.sqrt(np.mean(scores[old > 0] ** 2)) or 1.0
    keep = scores < _CUT
    keep |= (old > 0) & ~_worst_in_its_lines(problem, scores * (old > 0))
    if not (tail := _student(scores[keep])):
        return keep.astype(np.float64), 1.0
    degrees, scale = tail
    soft = (degrees + 1) / (degrees + (scores / scale) ** 2)
    return keep * soft / soft[keep].mean(), (degrees + 3) / (degrees + 1)


def agrees(residual: Floats, fitted: Problem) -> Bools:
    """Where a residual is only rounding error, for an exact fit to `fitted`."""
    return np.asarray(np.abs(residual) < 1e-8 * fitted.norm / np.sqrt(fitted.size))


def _doubt(problem: Problem, old: Floats, estimate: Factors, noise: float) -> Floats:
    """The variance of what the others predict of each measurement, over that of the noise."""
    if not estimate.rank or pattern_of(problem) is None:
        spare = max(problem.spare(estimate.rank), 1)
        return np.full(problem.size, problem.size / spare - 1)
    faint = np.maximum(old, 1e-12)
    leverages = np.minimum(Laplace(problem.weighted(faint), estimate, noise).leverages, 1 - 1e-9)
    result: Floats = np.sum(leverages / (1 - leverages), axis=0) / faint
    return result


def _worst_in_its_lines(problem: Problem, scores: Floats) -> Bools:
    """An outlier that is still in the fit makes the rest of its row and column look wild too."""
    worst = np.ones(len(scores), dtype=bool)
    if pattern := pattern_of(problem):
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


def rescued(problem: Problem, estimate: Factors, cut: Floats) -> Factors:
    """A fit, with each line that few of its entries agree with solved again by consensus.

    Any k entries fit exactly, so a line can settle on some that include an outlier; and a line of
    large values can settle on its smallest.
    """
    if not (pattern := pattern_of(problem)) or not (rank := estimate.rank):
        return estimate
    factors, random = [estimate.U * estimate.s, estimate.V.copy()], np.random.default_rng(0)
    scale = pattern.by_row.scale
    for side in (0, 1, 0, 1):
        index, lines = (pattern.rows, pattern.cols)[side], pattern.sides[side]
        order = pattern.column_order if side else np.arange(pattern.size)
        agree = np.abs(problem.values - pattern.measure(*factors)) <= cut
        usual = 0.8 * agree.mean()
        votes = np.bincount(index, agree, len(lines.counts))
        for line in np.flatnonzero(
            ((votes <= rank) | (votes < usual * lines.counts))
            & (votes < lines.counts)
            & (lines.counts >= rank)
        )[:_MOST_RESCUED]:
            span = slice(lines.starts[line], lines.starts[line + 1])
            entries = order[span]
            design = factors[1 - side][lines.index[span]] * scale[entries, None]
            picks = random.random((_TRIALS, len(entries))).argsort(axis=1)[:, :rank]
            trials = (np.linalg.pinv(design[picks]) @ problem.values[entries][picks][..., None])[
                ..., 0
            ]
            trials[0] = np.linalg.lstsq(design, problem.values[entries])[0]
            counts = np.sum(
                np.abs(trials @ design.T - problem.values[entries]) <= cut[entries], axis=1
            )
            if counts.max() > votes[line]:
                factors[side][line] = trials[counts.argmax()]
    return Factors.of_product(*factors)
