"""The priors that the sampler learns: on each side's factors, and on its lines' scales."""

import numpy as np
from numpy.random import Generator

from barm import _kernels as kernels
from barm._models.variances import line_variances
from barm._support.numbers import is_complex, normal, squares
from barm._support.types import Floats

# Where gaps come in runs, a line's factors may have this many times the usual variance. With no
# bound, one odd stretch of a row is fitted by huge factors that cancel there, and run wild beyond.
_WIDEST, _LEAST_SHAPE = 5.0, 4.0
# Twice the log-likelihood ratio at which a lag counts for one factor; or for all, on average.
_CLEAR, _CLEAR_ON_AVERAGE = 9.0, 3.0
# The lags change slowly, so they are fitted at one update in this many.
_LAG_EVERY = 4


class FactorPrior:
    """Each factor is an autoregression along the lines, of order two at most, about its own mean.

    Its innovations have the factor's variance times the line's (the paper's ν). Column `ones` is
    held at 1, which makes the other side's column its offsets.
    """

    def __init__(self, factors: Floats, ones: int, *, bounded: bool) -> None:
        self._ones, self._bounded, self._scales = ones, bounded, np.ones(len(factors))
        self.lags = np.zeros((3, factors.shape[1]), factors.dtype)
        """The mean of each factor, and the weights of the last line and of the one before."""
        self._updates = 0
        self.lags[0] = factors.mean(axis=0)
        self.precisions: Floats = np.ones(factors.shape)
        self._variances = np.mean(squares(factors - self.lags[0]), axis=0) + 1e-12

    def update(self, random: Generator, factors: Floats) -> None:
        (n, width), parts = factors.shape, 2 if is_complex(factors) else 1
        if n > 8 and not self._updates % _LAG_EVERY:
            self.lags[1:] = _lags(factors - self.lags[0], 1 / self._scales[2:])
        self._updates, first, energies = self._updates + 1, np.empty(width), np.empty((n, width))
        draws = normal(random, width, factors.dtype), normal(random, width, float)
        kernels.priors.factor_prior(
            factors, self._scales, parts, *draws, self.lags, self._variances, first, energies
        )
        inverse = 1 / self._variances
        counted = inverse.copy()
        counted[self._ones] = counted[-1] = 0
        counts = np.full(n, parts * (width - 2.0))
        least, widest = (_LEAST_SHAPE, _WIDEST) if self._bounded else (1.0, 10 * _WIDEST)
        scales = line_variances(random, parts * energies @ counted, counts, least)
        self._scales = np.minimum(scales, widest)
        self.precisions = inverse / self._scales[:, None]
        self.precisions[:2] *= first
        self.lags[:, self._ones], self.precisions[:, self._ones] = (1, 0, 0), 1e30


def _lags(centred: Floats, weights: Floats) -> Floats:
    """Each factor's regression on its last two lines. A weight is zero unless it is clear."""
    past = np.stack([centred[2:], centred[1:-1], centred[:-2]]).transpose(2, 0, 1)
    (s00, s01, s02), (_, s11, s12), (*_, s22) = ((past * weights) @ past.conj().mT).real.transpose(
        1, 2, 0
    ) + 1e-30 * np.eye(3)[:, :, None]
    alone = np.clip(s01 / s11, -0.999, 0.999)
    determinant = s11 * s22 - s12**2 + 1e-12 * s11 * s22
    one, two = (s01 * s22 - s02 * s12) / determinant, (s02 * s11 - s01 * s12) / determinant
    left = np.maximum(
        [s00 - alone * (2 * s01 - alone * s11), s00 - one * s01 - two * s02], 1e-9 * s00
    )
    gains = len(centred) * np.log([s00 / left[0], left[0] / left[1]])
    first = (gains[0] > _CLEAR) | (np.minimum(gains[0], 20).mean() > _CLEAR_ON_AVERAGE)
    second = first & (gains[1] > _CLEAR)
    two = np.clip(two, -0.99, 0.99) * second
    bound = 0.9999 * (1 - two)
    return np.array([np.clip(np.where(second, one, alone * first), -bound, bound), two])
