"""Variances that differ from line to line, under a prior that is learned from them all."""

import numpy as np
from numpy.random import Generator

from barm._support.types import Floats

# No line's variance is under this share of the median one: a constant line would take it to zero.
_FLOOR = 0.05


def line_variances(random: Generator, sums: Floats, counts: Floats, least: float = 1.0) -> Floats:
    """Draw each line's variance, given the sum of `counts` squares; the usual variance is 1.

    Their inverse-gamma prior has the shape, of at least `least`, that explains how they differ.
    """
    half, known = counts / 2, (counts > 0) & (sums > 0)
    if np.count_nonzero(known) < 2:
        return np.ones(len(sums))
    h = half[known]
    logs = np.log(sums[known] / h) + 1 / (2 * h) + 1 / (12 * h**2)
    logs -= h @ logs / h.sum()
    excess = max(h @ (logs**2 - 1 / h - 1 / (2 * h**2)) / h.sum(), 1e-3)
    shape = max((1 + np.sqrt(1 + 2 * excess)) / (2 * excess), least)
    drawn = (shape + sums / 2) / random.standard_gamma(shape + half)
    # An empty line's draw has no finite mean, and nothing to hold it.
    drawn = np.where(counts > 0, drawn, 1.0)
    middle = np.partition(drawn, len(drawn) // 2)[len(drawn) // 2]
    return np.asarray(np.maximum(drawn, _FLOOR * middle))
