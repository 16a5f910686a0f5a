"""What `barm impute` writes for a block of rows, here or on a cluster's workers."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from barm._support.types import Array, Bools, Floats, Ints
from barm._tables.imputer import BARMImputer


@dataclass(frozen=True)
class ImputedCells:
    imputer: BARMImputer

    def _gaps(self, X: Floats) -> Bools:
        gaps: Bools = np.isnan(X) | (self.imputer.missing_values == X)
        return gaps

    def fills(self, X: Floats) -> Floats:
        """The fills alone, with NaN in the observed cells."""
        filled = _quietly(self.imputer.transform, X)[:, : X.shape[1]]
        return np.where(self._gaps(X), filled, np.nan)

    def deviation(self, X: Floats) -> Floats:
        return _quietly(self.imputer.transform_std, X)

    def tally(self, X: Floats) -> Ints:
        """For each column, how many gaps get a value, and how many of those are unsupported."""
        counts = np.array([self._gaps(X), _quietly(self.imputer.unsupported, X)]).sum(axis=1)
        if np.isnan(self.imputer.empty_value):
            counts[:, self.imputer.empty_columns_] = 0
        return np.asarray(counts)


def _quietly(method: Callable[[Floats], Array], X: Floats) -> Array:
    """The summary carries every caution. The imputer refuses a block with no rows."""
    with warnings.catch_warnings(action="ignore"):
        return method(X) if len(X) else np.zeros(X.shape, dtype=bool)
