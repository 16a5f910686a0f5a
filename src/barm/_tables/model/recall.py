"""The array model's fills of the very rows that a table was fitted on.

That model sees the rows together, and any order that they or the columns have. It cannot fill a
row that it has not seen, so its fills are kept, under a fingerprint of each row.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from barm._engines import route
from barm._inputs.measurements import Data
from barm._inputs.request import Request
from barm._inputs.task import Task
from barm._solvers.monitor import Monitor
from barm._support.numbers import marks
from barm._support.types import Floats, Ints

# Columns share a unit if the logarithms of their scales have at most this standard deviation.
_ONE_UNIT = 1.0


class Completed(NamedTuple):
    mean: Floats
    deviation: Floats
    """Of a new measurement."""


def completed(Z: Floats, units: Floats, monitor: Monitor) -> Completed:
    """What `complete` makes of standardised columns. With a time limit, it takes all that is left.

    Columns that seem to share a unit are given as they were. A centre and a scale that come from a
    few values each would hide how alike such columns are.
    """
    centre, scale = units
    if np.std(np.log(scale)) > _ONE_UNIT:
        centre, scale = np.zeros(len(scale)), np.ones(len(scale))
    request = Request()
    data = Data.of_entries(centre + scale * Z, None, request.method)
    found = route.solve(Task.of(data, request), monitor)
    deviation = np.nan_to_num(found.predictive_std / scale, nan=1.0, posinf=1.0)
    return Completed((found.matrix - centre) / scale, deviation)


@dataclass(frozen=True, eq=False)
class Recall:
    marks: Ints
    """Those of the rows that had gaps, in rising order."""
    starts: Ints
    """Where each row's gaps start in the `estimates`."""
    estimates: Floats
    """The standardised means of the gaps, and their deviations."""

    @classmethod
    def of(cls, Z: Floats, mean: Floats, deviation: Floats) -> "Recall":
        """Rows that are alike get the mean of their fills."""
        rows = np.flatnonzero(np.isnan(Z).any(axis=1))
        own, first, which, counts = np.unique(marks(Z[rows]), True, True, True)
        sums = np.zeros((2, len(own), Z.shape[1]))
        np.add.at(sums[0], which, mean[rows])
        np.add.at(sums[1], which, mean[rows] ** 2 + deviation[rows] ** 2)
        middle, square = sums / counts[:, None]
        spread = np.sqrt(np.maximum(square - middle**2, 0))
        spread[counts == 1] = deviation[rows[first]][counts == 1]
        gaps = np.isnan(Z[rows[first]])
        starts = np.append(0, np.cumsum(gaps.sum(axis=1)))
        return cls(own, starts, np.array([middle[gaps], spread[gaps]]))

    def found(self, Z: Floats) -> tuple[Ints, Ints, Floats]:
        """The rows and columns of the gaps that it knows, and their estimates."""
        own, gaps = marks(Z), np.isnan(Z)
        place = np.minimum(np.searchsorted(self.marks, own), len(self.marks) - 1)
        known = (self.marks[place] == own) & (np.diff(self.starts)[place] == gaps.sum(axis=1))
        rows, columns = np.nonzero(gaps & known[:, None])
        within = np.cumsum(gaps, axis=1)[rows, columns] - 1
        return rows, columns, self.estimates[:, self.starts[place[rows]] + within]
