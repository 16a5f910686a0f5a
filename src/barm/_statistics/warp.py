"""Take skewed columns part of the way to normal, and their fills back."""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from barm._support.types import Bools, Floats, Ints

KNOTS = 27
_LEVELS = np.array([NormalDist().cdf(z) for z in np.linspace(-3, 3, KNOTS - 2)])
# The map goes on in a straight line for this many deviations.
_FAR = 1e4
# With fewer values, a column has no shape to speak of.
_FEWEST = 20
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


@dataclass(frozen=True, eq=False)
class Warp:
    """Rising, piecewise linear maps that take standardised columns part of the way to normal."""

    knots: Floats
    """For each column, `KNOTS` values and their images; zeros if it is left as it is."""

    @classmethod
    def none(cls, width: int) -> "Warp":
        return cls(np.zeros((width, 2, KNOTS)))

    @classmethod
    def learned(cls, Z: Floats, numbers: Bools) -> "Warp":
        knots = cls.none(Z.shape[1]).knots
        for column in np.flatnonzero(numbers):
            if (found := _knots(np.sort(Z[~np.isnan(Z[:, column]), column]))) is not None:
                knots[column] = found
        return cls(knots)

    @cached_property
    def columns(self) -> Ints:
        return np.flatnonzero(self.knots.any(axis=(1, 2)))

    def forward(self, Z: Floats) -> Floats:
        return self._mapped(Z, 1)

    def back(self, T: Floats) -> Floats:
        return self._mapped(T, -1)

    def _mapped(self, values: Floats, way: int) -> Floats:
        result = values.copy() if len(self.columns) else values
        for column in self.columns:
            result[:, column] = np.interp(values[:, column], *self.knots[column, ::way])
        return result

    def moments(self, mean: Floats, variance: Floats, gaps: Bools) -> tuple[Floats, Floats]:
        """The mean and variance of the gaps, taken back by Gauss-Hermite quadrature."""
        if len(self.columns):
            mean, variance = mean.copy(), variance.copy()
        for column in self.columns:
            cells = gaps[:, column], column
            nodes = mean[cells][:, None] + np.sqrt(np.maximum(variance[cells], 0))[:, None] * _NODES
            values = np.interp(nodes, *self.knots[column, ::-1])
            mean[cells] = values @ _WEIGHTS
            variance[cells] = (values - mean[cells][:, None]) ** 2 @ _WEIGHTS
        return mean, variance


def _knots(ordered: Floats) -> Floats | None:
    """Half way to normal scores, and further for a column with one long tail."""
    if (count := len(ordered)) < _FEWEST:
        return None
    values = np.unique(ordered[np.round(_LEVELS * (count - 1)).astype(np.intp)])
    ranks = sum(np.searchsorted(ordered, values, side) for side in ("left", "right")) / (2 * count)
    scores = np.array([NormalDist().inv_cdf(rank) for rank in np.asarray(ranks).tolist()])
    centred = (ordered - ordered.mean()) / (ordered.std() or 1.0)
    skew, kurtosis = np.mean(centred**3), np.mean(centred**4) - 3
    if (
        len(values) < 5 or count * (skew**2 / 6 + max(kurtosis, 0) ** 2 / 24) < 9
    ):  # Jarque and Bera.
        return None
    share = np.clip(0.4 * abs(skew), 0.5, 0.9)
    images = (1 - share) * values + share * scores
    images = images / np.interp(ordered, values, images).std()
    outer = max(len(values) // 4, 1)
    low, high = (
        (images[a] - images[b]) / (values[a] - values[b]) for a, b in ((outer, 0), (-1, -1 - outer))
    )
    values = np.r_[values[0] - _FAR, values, values[-1] + _FAR]
    images = np.r_[images[0] - _FAR * low, images, images[-1] + _FAR * high]
    return np.pad([values, images], ((0, 0), (0, KNOTS - len(values))), "edge")
