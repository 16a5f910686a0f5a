"""What is known besides a matrix's entries, as numbers with the mean 0 and the deviation 1."""

from typing import NamedTuple

import numpy as np

from barm._support.numbers import column_means
from barm._support.types import Factors, Floats, Pair, Shape

# What is left of a covariate beside its lines' means is rounding, below this share of it.
_FLAT = 1e-7
# Three standard deviations of a chi-square, for each root of its degrees of freedom.
_CLEAR = 4.2


def _standardised(columns: Floats, least: Floats | float = 0.0) -> Floats:
    """A gap gets the mean, and a column that does not vary is dropped."""
    apart = np.nan_to_num(columns - column_means(columns))
    scale = apart.std(axis=0)
    varies = (scale > least) & (np.fmax.reduce(columns) > np.fmin.reduce(columns))
    return np.asarray(apart[:, varies] / scale[varies])


class SideInformation(NamedTuple):
    features: Pair
    """Of the rows and of the columns."""
    covariates: Floats
    """An array like the matrix for each. Their means by line are among the features instead."""

    @classmethod
    def of(
        cls, features: list[Floats], covariates: list[Floats], shape: Shape
    ) -> "SideInformation":
        """`covariates` have two axes, each of the matrix's length or of length 1."""
        features, within = list(features), []
        for own in covariates:
            own = np.nan_to_num(own - np.nanmean(own))
            least, means = _FLAT * own.std(), (own.mean(axis=1), own.mean(axis=0))
            for side, length in enumerate(shape):
                column = np.broadcast_to(means[side], length)[:, None]
                features[side] = np.hstack([features[side], _standardised(column, least)])
            if (rest := own - means[0][:, None] - means[1]).std() > least:
                within.append(rest / rest.std())
        rows, cols = map(_standardised, features)
        return cls((rows, cols), np.reshape(within, (len(within), *shape)))

    @property
    def T(self) -> "SideInformation":
        return SideInformation(self.features[::-1], np.ascontiguousarray(self.covariates.mT))

    def may_explain(self, fit: Factors) -> bool:
        """Whether the features follow its factors beyond chance."""
        for features, factors in zip(self.features, (fit.U, fit.V), strict=True):
            correlations = features.T @ _standardised(factors) / np.sqrt(len(features))
            if np.sum(correlations**2) > correlations.size + _CLEAR * np.sqrt(correlations.size):
                return True
        return False

    @property
    def informs(self) -> tuple[bool, bool]:
        return bool(self.features[0].size), bool(self.features[1].size)
