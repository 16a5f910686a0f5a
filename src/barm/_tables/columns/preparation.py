"""What is done to a table before its model sees it, and undone in the fills.

Censored gaps are filled first. Then come logarithms, and then the groups' effects are taken out.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from barm._support.types import Array, Bools, Floats, Ints
from barm._tables.columns.censoring import Censoring
from barm._tables.columns.company import Company
from barm._tables.columns.groups import Groups
from barm._tables.columns.identities import identities_of
from barm._tables.columns.ranges import Ranges

# A longer and narrower table shows each column's own shape, and gets a warp for it.
_SHORT, _FEWEST_COLUMNS = 40, 10
# Logarithms must raise the log-likelihood by this much a value.
_WORTHWHILE = 0.02


class Context(NamedTuple):
    """What a table says of its rows and cells, beside their values."""

    labels: Array | None = None
    """Each row's group."""
    limits: Floats | None = None
    """The limit that a cell gives, as `<0.5` does; NaN elsewhere."""
    sequence: Ints | None = None
    """If the rows have an order in time, they are listed in it, one group after another."""

    def company(self, rows: int) -> Company:
        return Company.of(self.labels, self.sequence, rows)


class Prepared(NamedTuple):
    table: Floats
    """For the model."""
    known: Floats
    """The given table, with its censored gaps filled."""
    doubt: Floats | float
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
    skew: float = 0.05
    """The most by which a fill may lie above its median, in logarithms. Under a wide doubt, the
    mean would be that of a tail which the data do not show."""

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
                np.where(numbers, X, 0), sides, context.limits, context.company(len(X))
            )
            X = cls(logs, identities, censoring).forward(X, context).known
        logs = _lognormal(X, numbers)
        if context.labels is not None:
            groups = Groups.learned(_logged(X, logs), context.labels, numbers)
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
        known, doubt = X, np.zeros(())
        shift, stretch = np.zeros(()), np.ones(())
        if self.censoring:
            cut = np.isnan(X) & (self.censoring.sides != 0)
            if random:
                new = self.censoring.draw(X, context.limits, context.company(len(X)), random)
            else:
                new, doubt = self.censoring.fills(X, context.limits, context.company(len(X)))
            known, doubt = np.where(cut, new, X), doubt * cut
        table = _logged(known, self.logs)
        if self.groups and context.labels is not None:
            # In time order, neighbours must be centred alike.
            shift, stretch = self.groups.effects(table, context.labels, apart=not self.ordered)
            table = (table - shift) / stretch
        return Prepared(table, known, doubt, shift, stretch)

    def without(self, X: Floats, context: Context, hidden: Bools) -> Floats:
        """The model's table, if the `hidden` cells had no say in their groups' levels."""
        assert self.groups and context.labels is not None
        table = _logged(self.forward(X, context).known, self.logs)
        rest, none = np.where(hidden, np.nan, table), np.zeros(0, dtype=np.intp)
        fresh = replace(self.groups, totals=0 * self.groups.totals, marks=none)
        shift, stretch = fresh.effects(rest, context.labels, apart=False)
        return (table - shift) / stretch

    def back(self, prepared: Prepared, values: Floats, deviations: Floats) -> tuple[Floats, Floats]:
        """The means and deviations of all cells, from the model's. A draw has no deviation."""
        values = prepared.shift + prepared.stretch * values
        deviations = prepared.stretch * deviations
        if self.logs.any():
            variances = np.minimum(deviations[:, self.logs] ** 2, 4)
            raised = np.minimum(np.nan_to_num(variances) / 2, self.skew)
            values[:, self.logs] = np.exp(values[:, self.logs] + raised)
            deviations[:, self.logs] = values[:, self.logs] * np.sqrt(np.expm1(variances))
        if self.ranges:
            values = np.clip(values, self.ranges.low, self.ranges.high)
        gaps = np.isnan(prepared.known)
        return np.where(gaps, values, prepared.known), np.where(gaps, deviations, prepared.doubt)


def _logged(X: Floats, logs: Bools) -> Floats:
    """A value that is not positive says nothing to a model of logarithms."""
    return np.where(logs, np.log(np.where(logs & (X > 0), X, np.nan)), X) if logs.any() else X


def _lognormal(X: Floats, numbers: Bools) -> Bools:
    """The positive columns of a short table, if they are together far likelier as logarithms."""
    counts, low = np.sum(~np.isnan(X), axis=0), np.fmin.reduce(X)
    positive = numbers & (low > 0)
    telling = positive & (counts > 2) & (np.fmax.reduce(X) > low)
    if len(X) > max(_SHORT, X.shape[1]) or telling.sum() < max(
        _FEWEST_COLUMNS, 0.9 * numbers.sum()
    ):
        return np.zeros(len(numbers), dtype=bool)
    logs = np.log(X[:, telling] / low[telling])
    gains = np.log(np.nanstd(np.exp(logs), axis=0) / np.nanstd(logs, axis=0)) - np.nanmean(logs, 0)
    return np.asarray(positive & (np.average(gains, weights=counts[telling]) > _WORTHWHILE))
