"""The proximal maps of the absolute value and of the nuclear norm."""

import numpy as np

from barm._support.types import Factors, Floats


def shrink_values(values: Floats, threshold: Floats | float) -> Floats:
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)


def shrink_spectrum(factors: Factors, threshold: Floats | float) -> Factors:
    """Lower each singular value by its threshold, and drop those that vanish."""
    s = factors.s - threshold
    return factors._replace(s=s).select(s > 0)
