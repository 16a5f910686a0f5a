"""What is done to a table before its model sees it, and undone in the fills.

Censored gaps are filled first. Then come logarithms, and then the groups' effects are taken out.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from barm._data.constraints import Ranges
from barm._data.transform import WORTHWHILE, power_gains, powered, unlogged
from barm._support.types import Array, Bools, Floats, Ints
from barm._tables.columns.censoring import Censoring
from barm._tables.columns.groups import Groups
from barm._tables.columns.identities import identities_of
from barm._tables.columns.neighbours import Neighbours

# A longer and narrower table shows each column's own shape, and gets a warp for it.
_SHORT, _FEWEST_COLUMNS = 40, 10
# The most by which a fill may lie above its median, in logarithms.
_SKEW = 0.05


class Context(NamedTuple):
    """What a table says of its rows and cells, beside their values."""

    labels: Array | None = None
    """Each row's group."""
    limits: Floats | None = None
    """The limit that a cell gives, as `<0.5` does; NaN elsewhere."""
    sequence: Ints | None = None
    """If the rows have an order in time, they are listed in it, one group after another."""

    def neighbours(self, rows: int) -> Neighbours:
        return Neighbours.of(self.labels, self.sequence, rows)


class Prepared(NamedTuple):
    table: Floats
    """For the model."""
    known: Floats
    """The given table, with its censored gaps filled."""
    deviations: Floats | float
    """The deviations of those fills."""
    shift: Floats | float
    stretch: Floats | float


@dataclass(frozen=True, eq=False)
class Preparation:
    logs: Bools
    identities: Floats
    censoring: Censoring | None = None
    groups: Groups | None = None
    ranges: Ranges | None = None
    """Those of the given columns, if the model sees other values."""
    ordered: bool = False

    @classmethod
    def none(cls, width: int) -> "Preparation":
        return cls(np.zeros(width, dtype=bool), np.zeros((0, width + 1)))

    @classmethod
    def learned(
        cls, X: Floats, numbers: Bools, sides: Floats, context: Context, *, ordered: bool
    ) -> "Preparation":
        censoring = groups = ranges = None
        identities, logs = identities_of(X, numbers), np.zeros(len(numbers), dtype=bool)
        if (sides := sides * numbers).any():
            censoring = Censoring.learned(
                np.where(numbers, X, 0), sides, context.limits, context.neighbours(len(X))
            )
            X = cls(logs, identities, censoring).forward(X, context).known
        logs = _lognormal(X, numbers)
        if context.labels is not None and not ordered:  # The model of time has its own levels.
            groups = Groups.learned(powered(X, ~logs), context.labels, numbers)
        if groups or logs.any():
            ranges = Ranges.learned(X, ~numbers)
        return cls(logs, identities, censoring, groups, ranges, ordered)

    @property
    def changes(self) -> bool:
        return bool(self.censoring or self.ranges)

    def forward(
        self, X: Floats, context: Context, random: np.random.Generator | None = None
    ) -> Prepared:
        """With `random`, censored gaps are drawn."""
        known, deviations = X, np.zeros(())
        shift, stretch = np.zeros(()), np.ones(())
        if self.censoring:
            cut = np.isnan(X) & (self.censoring.sides != 0)
            if random:
                new = self.censoring.draw(X, context.limits, context.neighbours(len(X)), random)
            else:
                new, deviations = self.censoring.fills(
                    X, context.limits, context.neighbours(len(X))
                )
            known, deviations = np.where(cut, new, X), deviations * cut
        table = powered(known, ~self.logs)
        if self.groups and context.labels is not None:
            # In time order, neighbours must be centred alike.
            shift, stretch = self.groups.effects(table, context.labels, apart=not self.ordered)
            table = (table - shift) / stretch
        return Prepared(table, known, deviations, shift, stretch)

    def back(self, prepared: Prepared, values: Floats, deviations: Floats) -> tuple[Floats, Floats]:
        """The means and deviations of all cells, from the model's. A draw has no deviation."""
        values = prepared.shift + prepared.stretch * values
        deviations = prepared.stretch * deviations
        if self.logs.any():
            values, variances = unlogged(values, deviations**2, self.logs, _SKEW)
            deviations = np.sqrt(variances)
        gaps = np.isnan(prepared.known)
        return np.where(gaps, values, prepared.known), np.where(
            gaps, deviations, prepared.deviations
        )


def _lognormal(X: Floats, numbers: Bools) -> Bools:
    """The positive columns of a short table, if they are together far likelier as logarithms."""
    counts, low = np.sum(~np.isnan(X), axis=0), np.fmin.reduce(X)
    positive = numbers & (low > 0)
    telling = positive & (counts > 2) & (np.fmax.reduce(X) > low)
    if len(X) > max(_SHORT, X.shape[1]) or telling.sum() < max(
        _FEWEST_COLUMNS, 0.9 * numbers.sum()
    ):
        return np.zeros(len(numbers), dtype=bool)
    gains = power_gains(X[:, telling], steps=False)[2]
    return np.asarray(positive & (np.average(gains, weights=counts[telling]) > WORTHWHILE))
