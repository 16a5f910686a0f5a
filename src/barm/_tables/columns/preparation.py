"""What is done to a table before its model sees it, and undone in the fills.

Censored gaps are filled first. Then come logarithms, and then the groups' effects are taken out.
Values at a cap are hidden from the model.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from barm._data.constraints import Ranges
from barm._data.transform import WORTHWHILE, power_gains, powered, unlogged
from barm._support.types import Array, Bools, Floats, Ints
from barm._tables.columns.censoring import Censoring
from barm._tables.columns.dropout import drops_out
from barm._tables.columns.groups import Effects, Groups, by_ratios
from barm._tables.columns.neighbours import Neighbours
from barm._tables.columns.relations import Relations
from barm._tables.columns.schema import Schema

# A longer and narrower table shows each column's own shape, and gets a warp for it.
_SHORT, _FEWEST_COLUMNS = 40, 10
# The most by which a fill may lie above its median, in logarithms.
_SKEW = 0.05


class Context(NamedTuple):
    """What a table says of its rows and cells, beside their values."""

    labels: Array | None = None
    """Each row's group."""
    limits: Floats | None = None
    """The limit that a cell gives, as `<0.5` does. Infinite if a gap is surely an ordinary one."""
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
    effects: Effects | None


@dataclass(frozen=True, eq=False)
class Preparation:
    logs: Bools
    relations: Relations
    censoring: Censoring | None = None
    groups: Groups | None = None
    ranges: Ranges | None = None
    """Those of the given columns, if the model sees other values."""
    ordered: bool = False
    caps: Floats | float = np.nan
    """For each column, a value such as 99999 that stands for any above it; or NaN."""

    @classmethod
    def none(cls, width: int) -> "Preparation":
        return cls(np.zeros(width, dtype=bool), Relations.none(width))

    @classmethod
    def learned(
        cls,
        X: Floats,
        schema: Schema,
        sides: Floats,
        context: Context,
        caps: Floats,
        *,
        ordered: bool,
        apart: bool,
        soft: bool | None,
    ) -> "Preparation":
        """If the groups will be modelled `apart`, each gets its own scale there.

        `soft` says whether low values drop out, or is None if the data are to say.
        """
        censoring = groups = ranges = None
        X, numbers = np.where(caps == X, np.nan, X), schema.straight
        relations = Relations.learned(X, numbers, np.array(list(map(bool, schema.levels))))
        logs, sides = np.zeros(len(numbers), dtype=bool), sides * numbers
        if soft is None:
            soft = not (ordered or sides.any()) and drops_out(X[:, numbers])
        if (sides := np.where(soft and numbers, 1.0, sides)).any():
            censoring = Censoring.learned(
                np.where(numbers, X, 0),
                sides,
                context.limits,
                context.neighbours(len(X)),
                soft=soft,
            )
            X = cls(logs, relations, censoring).forward(X, context).known
        logs = _lognormal(X, numbers)
        if context.labels is not None:
            logs |= (scaled := numbers & (not apart)) & by_ratios(X, context.labels)
            groups = Groups.learned(powered(X, ~logs), context.labels, numbers, scaled)
            if ordered and not (groups.constant.any() or groups.scales[1].any() or logs.any()):
                groups = None
        if groups or logs.any() or not np.isnan(caps).all():
            ranges = Ranges.learned(X, ~numbers)
        return cls(logs, relations, censoring, groups, ranges, ordered, caps)

    @property
    def changes(self) -> bool:
        return bool(self.censoring or self.ranges)

    def forward(
        self,
        X: Floats,
        context: Context,
        random: np.random.Generator | None = None,
        level: float | None = None,
    ) -> Prepared:
        """With `random`, censored gaps are drawn; with a `level`, they get that quantile."""
        known, deviations = X, np.zeros(())
        if self.censoring:
            cut = np.isnan(X) & (self.censoring.sides != 0)
            cut &= context.limits is None or ~np.isinf(context.limits)
            if random:
                new = self.censoring.draw(X, context.limits, context.neighbours(len(X)), random)
            else:
                new, deviations = self.censoring.fills(
                    X, context.limits, context.neighbours(len(X)), level
                )
            known, deviations = np.where(cut, new, X), deviations * cut
        table, effects = powered(np.where(known == self.caps, np.nan, known), ~self.logs), None
        if self.groups and context.labels is not None:
            effects = self.groups.effects(table, context.labels, random, ordered=self.ordered)
            table = (
                np.where(np.isnan(table), effects.carried, table) - effects.shift
            ) / effects.stretch
            carried = _tidy(unlogged(effects.carried, 0.0, self.logs)[0])
            known = np.where(np.isnan(known), carried, known)
        return Prepared(table, known, deviations, effects)

    def back(self, prepared: Prepared, values: Floats, deviations: Floats) -> tuple[Floats, Floats]:
        """The means and deviations of all cells, from the model's. A draw has no deviations."""
        if effects := prepared.effects:
            values, deviations = (
                effects.shift + effects.stretch * values,
                effects.stretch * deviations,
            )
            values = effects.levelled(values)
        if self.logs.any():
            values, variances = unlogged(values, deviations**2, self.logs, _SKEW)
            deviations = np.sqrt(variances)
        gaps = np.isnan(prepared.known)
        return np.where(gaps, values, prepared.known), np.where(
            gaps, deviations, prepared.deviations
        )


def _tidy(values: Floats) -> Floats:
    """Without the rounding that a mean of equal values leaves."""
    unit = 10.0 ** np.clip(12 - np.round(np.frexp(values)[1] * np.log10(2)), 0, 22)
    return np.asarray(np.round(values * unit) / unit)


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
