"""Gaps that are the likelier the lower their values are, as in mass spectrometry."""

from typing import NamedTuple

import numpy as np
import scipy

from barm._models.truncated import drawn_below
from barm._support.numbers import column_means
from barm._support.types import Bools, Floats

# It takes this many features in this many samples to show it, with this correlation of ranks.
_FEATURES, _SAMPLES, _CLEAR = 40, 6, 0.45
_BINS = 60


class Dropout(NamedTuple):
    """The chance of a gap is `base + rise * Φ((limit − value) / width)`.

    By default the limit is a hard one.
    """

    width: float = 0.0
    base: float = 0.0
    rise: float = 1.0

    def drawn(self, mean: Floats, deviation: Floats, limit: Floats, uniform: Floats) -> Floats:
        """Normal values, given that they are gaps. The `uniform` numbers lie in (0, 1]."""
        spread = np.hypot(deviation, self.width)
        top = (limit - mean) / spread
        if not self.width:
            return np.minimum(mean + deviation * drawn_below(top, uniform), limit)
        # The value plus a normal error lay under the limit, or else it was lost by chance.
        by_chance = self.base / (self.base + self.rise * scipy.special.ndtr(top) + 1e-300)
        which, own = np.clip(np.multiply.outer([97.3, 7919.1], uniform) % 1, 1e-9, 1 - 1e-9)
        blurred = drawn_below(np.where(which < by_chance, 9.0, top), uniform)
        error = self.width * scipy.special.ndtri(own)
        return np.asarray(mean + deviation * (deviation * blurred + error) / spread)

    @classmethod
    def learned(cls, values: Floats, gaps: Bools) -> tuple["Dropout", float]:
        """The likeliest, and its limit, from cells whose gaps have been drawn."""
        edges = np.unique(np.quantile(values, np.linspace(0, 1, _BINS + 1)[:-1]))
        bins = np.searchsorted(edges, values, "right") - 1
        counts, lost, sums = (np.bincount(bins, own) for own in (None, gaps, values))
        centres, scale = sums / np.maximum(counts, 1), values.std()

        def curve(given: Floats) -> tuple["Dropout", float]:
            limit, width, base, top = given.tolist()
            return cls(scale * width, base, top - base), values.mean() + scale * limit

        def misfit(given: Floats) -> float:
            (width, base, rise), limit = curve(given)
            chances = base + rise * scipy.special.ndtr((limit - centres) / width)
            return float(-lost @ np.log(chances) - (counts - lost) @ np.log1p(-chances))

        bounds = (-4, 2), (0.02, 3), (1e-4, 0.5), (0.5, 1 - 1e-4)
        return curve(scipy.optimize.minimize(misfit, [-0.7, 0.4, 0.02, 0.9], bounds=bounds).x)


HARD = Dropout()


def drops_out(X: Floats) -> bool:
    """Whether the features with low means have most of the gaps, in nearly every sample.

    The features are the longer side, and must be one quantity in samples that are much alike.
    """
    X = X[~np.isnan(X).all(axis=1)][:, ~np.isnan(X).all(axis=0)]
    X = X.T if len(X) > X.shape[1] else X
    gaps = np.isnan(X)
    if len(X) < _SAMPLES or X.shape[1] < _FEATURES or np.mean(gaps.any(axis=1)) < 0.9:
        return False
    X = np.log(X) if np.nanmin(X) > 0 else X
    means = column_means(X)
    if 2 * np.std(column_means((X - means).T)) > means.std() or gaps.mean(axis=0).std() == 0:
        return False
    # Steps in time that lack their first or last values are no dropout.
    runs = np.sum(gaps[1:] & gaps[:-1]) / max(np.sum(gaps[1:]), 1)
    expected = np.sum(gaps.sum(axis=0) * (gaps.sum(axis=0) - 1)) / (len(X) - 1) / gaps.sum()
    if runs > (1 + expected) / 2:
        return False
    ranks = np.array([np.searchsorted(np.sort(own), own) for own in (means, gaps.sum(axis=0))])
    return bool(np.min(np.corrcoef(ranks)) < -max(_CLEAR, 4.5 / np.sqrt(len(means))))
