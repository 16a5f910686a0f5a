"""The normal distribution, cut off above a limit."""

from collections.abc import Sequence

import numpy as np
import scipy

from barm._support.types import Floats

# This many deviations below a limit, it makes no difference.
_FAR = 4.0


def drawn_below(limits: Floats, uniform: Floats) -> Floats:
    """Standard normal numbers that are at most `limits`, from `uniform` ones in (0, 1]."""
    shares = scipy.special.log_ndtr(limits) + np.log(uniform)
    return np.asarray(np.minimum(scipy.special.ndtri_exp(shares), limits))


def clipped(
    means: Floats, deviations: Floats, limits: Sequence[Floats | float]
) -> tuple[Floats, Floats]:
    """The means of normal numbers that stop at two limits, and the shares of variance left."""
    seen, shares = means.copy(), np.ones(means.shape)
    for sign, limit in zip((-1, 1), limits, strict=True):
        if np.isfinite(limit).any():
            fall, left = _clipped(sign * (means - limit) / deviations)
            seen -= sign * deviations * fall
            shares *= left
    return seen, shares


def _clipped(excess: Floats) -> tuple[Floats, Floats]:
    """What clipping at a limit does to a normal number of variance 1, this far above that limit.

    Gives the amount by which its mean falls, and the variance that is left.
    """
    fall, left, near = np.zeros(excess.shape), np.ones(excess.shape), excess > -_FAR
    z = excess[near]
    beyond, density = scipy.special.ndtr(z), np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    part = density - z * (1 - beyond)
    fall[near], left[near] = z * beyond + density, np.clip(1 - beyond - z * part - part**2, 0, 1)
    return fall, left
