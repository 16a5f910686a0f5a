"""Which of the measurements that a fit set aside are named as outliers."""

import numpy as np

from barm._linalg.pattern import Pattern
from barm._models.lowrank.certificate import Certificate
from barm._models.lowrank.problem import Problem
from barm._models.lowrank.solution import Solution
from barm._support.types import Cells, Ints


def outliers(whole: Problem, solution: Solution, certificate: Certificate) -> Ints:
    """In a line that exact data cannot settle, nothing says which of the entries is wrong."""
    if solution.weights is None:
        return np.zeros(0, dtype=np.intp)
    aside = np.flatnonzero(solution.weights == 0)
    if not isinstance(pattern := whole.operator, Pattern):
        return aside
    if has_own_diagonal(whole, solution):
        aside = aside[pattern.rows[aside] != pattern.cols[aside]]
    if solution.noise:
        return aside
    return aside[~certificate.moved(Cells(pattern.rows[aside], pattern.cols[aside]))]


def has_own_diagonal(whole: Problem, solution: Solution) -> bool:
    """Whether most of it was set aside, as that of a factor model's covariance is."""
    pattern = whole.operator
    if solution.weights is None or not (isinstance(pattern, Pattern) and pattern.structure):
        return False
    own = solution.weights[pattern.rows == pattern.cols]
    return len(own) > 2 and bool(np.mean(own == 0) > 0.5)
