"""What `barm impute` writes for a block of rows, here or on a cluster's workers."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from barm._cli import report
from barm._support.checks import is_marker
from barm._support.status import marker_advice
from barm._support.types import Array, Bools, Floats, Ints
from barm._tables.imputer import BARMImputer


@dataclass(frozen=True)
class ImputedCells:
    imputer: BARMImputer

    def _gaps(self, X: Floats) -> Bools:
        gaps: Bools = np.isnan(X) | is_marker(X, self.imputer.missing_values)
        return gaps

    def fills(self, X: Floats) -> Floats:
        """The fills alone, with NaN in the observed cells."""
        filled = _quietly(self.imputer.transform, X)[:, : X.shape[1]]
        return np.where(self._gaps(X), filled, np.nan)

    def deviation(self, X: Floats) -> Floats:
        return _quietly(self.imputer.transform_std, X)

    def typos(self, X: Floats) -> Bools:
        return _quietly(self.imputer.outliers, X)

    def worst_typos(self, X: Floats, place: Callable[[int, int], str]) -> list[str]:
        """Lines for the summary. `place` says where a cell is in the file."""
        rows, cols = np.nonzero(typos := self.typos(X))
        lines, (own, at) = [], np.unique(rows, return_inverse=True)
        without = np.where(typos[own], np.nan, X[own])
        values, expected = X[rows, cols], self.fills(without)[at, cols]
        scores = np.abs(values - expected) / np.fmax(self.deviation(without)[at, cols], 1e-300)
        for i in np.argsort(-scores, kind="stable")[: report.WORST]:
            lines.append(report.outlier_line(place(rows[i], cols[i]), values[i], expected[i]))
        return lines + marker_advice(values)

    def tally(self, X: Floats) -> Ints:
        """For each column, the gaps that get a value, the unsupported ones, and the typos."""
        marks = self._gaps(X), _quietly(self.imputer.unsupported, X), self.typos(X)
        counts = np.sum(marks, axis=1)
        if np.isnan(self.imputer.empty_value):
            counts[:, self.imputer.empty_columns_] = 0
        return np.asarray(counts)


def _quietly(method: Callable[[Floats], Array], X: Floats) -> Array:
    """The summary carries every caution. The imputer refuses a block with no rows."""
    with warnings.catch_warnings(action="ignore"):
        return method(X) if len(X) else np.zeros(X.shape, dtype=bool)
