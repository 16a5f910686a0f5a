"""Variances that differ from line to line, under a prior that is learned from them all."""

import numpy as np
from numpy.random import Generator

from barm import _kernels as kernels
from barm._support.types import Floats


def line_variances(random: Generator, sums: Floats, counts: Floats, least: float = 1.0) -> Floats:
    """Draw each line's variance, given the sum of `counts` squares; the usual variance is 1.

    Their inverse-gamma prior has the shape, of at least `least`, that explains how they differ.
    """
    drawn, shocks = np.empty(len(sums)), random.standard_normal(len(sums))
    kernels.priors.line_variances(sums, np.asarray(counts, float), least, shocks, drawn)
    return drawn
