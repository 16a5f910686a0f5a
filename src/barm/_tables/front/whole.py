"""A table taken as one array, which `complete` fills. It learns nothing for other rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from barm._api import solved
from barm._inputs.layout import Placed
from barm._results.recovery import Recovery
from barm._select.stacking import shares_by_ratios
from barm._support.monitor import Monitor
from barm._support.types import Array, Bools, Floats, Ints
from barm._tables.model.fitted import Fills, Fitted
from barm._tables.order.panel import Pivot

# So many columns may be one quantity, if most of their deviations lie within this factor.
_FEWEST_COLUMNS, _ALIKE = 8, 30.0
# A panel needs this many times and units.
_FEWEST_SLICES = 4


class Whole(NamedTuple):
    result: Recovery
    table: Callable[[Array], Floats]
    """From the array's layout to the table's, with NaN in the cells that it lacks."""
    units: Floats
    """The centre and the scale of each column."""
    weight: Floats
    error: Floats
    """For each column, on held-out cells, over that of the table's own model."""

    @classmethod
    def of(
        cls,
        X: Floats,
        fitted: Fitted,
        columns: Ints,
        pivot: tuple[Pivot, Floats] | None,
        constant: Bools,
        monitor: Monitor,
    ) -> "Whole | None":
        """`columns` hold plain numbers. A `pivot` comes with the times of the rows.

        The columns that are `constant` within a unit are its features.
        """
        centre, scale = (
            own[fitted.coding.first] for own in (fitted.columns.centre, fitted.columns.scale)
        )
        gaps = np.isnan(X[:, columns]).sum(axis=0)
        if not gaps.any():
            return None
        if not pivot or len(columns) == 1:
            low, high = np.quantile(scale[columns], [0.1, 0.9])
            if not pivot and (len(columns) < _FEWEST_COLUMNS or high > _ALIKE * low):
                return None
            centre, scale = 0 * centre, 1 + 0 * scale
        values = (X[:, columns] - centre[columns]) / scale[columns]
        if pivot and not (pivot[0].dense and min(pivot[0].shape) >= _FEWEST_SLICES):
            return None

        def table(array: Array) -> Floats:
            if pivot:
                return pivot[0].gathered(array.T if array.ndim == 2 else array, X.shape, columns)
            found = np.full(X.shape, np.nan)
            found[:, columns] = array
            return found

        if not pivot:
            result = solved(values, monitor)
        elif len(columns) == 1:
            coded = fitted.coding.expanded(X)[:, constant[fitted.coding.owners]]
            features = np.fmax.reduce(pivot[0].spread(coded)) if constant.any() else None
            result = solved(pivot[0].spread(values)[..., 0].T, monitor, features)
        else:
            result = solved(
                Placed(pivot[0].spread(values), (pivot[1][pivot[0].first], None, None)), monitor
            )
        theirs = np.ma.masked_invalid((fitted.check.errors[columns] / scale[columns]) ** 2)
        ours = 0.0 if not result.noise and result.converged else result.expected_error
        common = float(np.ma.filled(np.ma.average(theirs, weights=gaps), np.inf))
        ratios = np.full(X.shape[1], ours / common**0.5 if common and ours is not None else np.inf)
        if pivot and len(columns) > 1 and ours:
            # Variables differ: a smooth one must not be spoiled by what suits a rough one.
            stated = np.ma.masked_invalid(table(result.predictive_std)[:, columns] ** 2)
            stated[np.isfinite(values) | (table(result.determined)[:, columns] == 0)] = np.ma.masked
            own = ours * np.ma.sqrt(stated.mean(axis=0) / stated.mean() / theirs)
            ratios[columns] = own.filled(ratios[0])
        weights = shares_by_ratios(ratios)
        if not (result.converged and weights[columns].any()):
            return None
        return cls(result, table, np.array([centre, scale]), weights, ratios)

    def fills(self, X: Floats) -> Fills:
        (centre, scale), result = self.units, self.result
        mean = np.where(np.isnan(self.supported(X)), np.nan, self.table(result.matrix))
        deviations = scale * self.table(result.predictive_std)
        return Fills(centre + scale * mean, deviations, np.full(X.shape, np.nan))

    def draw(self, X: Floats, random: np.random.Generator) -> Floats:
        drawn = self.result.sample(1, noise=True, random_state=random)[0]
        return np.asarray(self.units[0] + self.units[1] * self.table(drawn))

    def outliers(self, X: Floats) -> Bools:
        return np.zeros(X.shape, dtype=bool)

    def supported(self, X: Floats) -> Floats:
        sure = self.table(self.result.determined)
        return np.where((sure * self.weight > 0) | (self.weight == 1), sure, np.nan)
