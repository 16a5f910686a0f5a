"""Check the sampler's error bars on entries that its chains do not see while they burn in."""

from typing import NamedTuple

import numpy as np

from barm._engines.gibbs.chain import Chain
from barm._engines.gibbs.table import Table
from barm._statistics import gaps, matching
from barm._statistics.calibration import NORMAL_90
from barm._support.numbers import squares
from barm._support.types import Bools

# The share of the entries that is held out. A small matrix needs more, to reach this many.
_SHARE, _MOST_SHARE, _ENOUGH = 0.04, 0.12, 1000
_FEWEST_HELD, _FEWEST_SWEEPS = 30, 6
# The model's own error bars count for as much as this many held-out gaps.
_BELIEF = 6.0
# To narrow wrongly is the worse fault, so only this power of a factor under 1 is applied.
_NARROWING = 0.5
# No one error counts for more than this many deviations.
_MOST = 4.0


class Widening(NamedTuple):
    """What the deviations of new measurements in the gaps are to be multiplied by."""

    intervals: float = 1.0
    error: float = 1.0
    """For the root-mean-square error. Under long tails it is the larger."""


def fillable(seen: Bools, ordered: tuple[bool, bool]) -> Bools:
    """The gaps, apart from empty lines that have no neighbours to go by."""
    return np.asarray(
        ~seen & np.outer(seen.any(axis=1) | ordered[0], seen.any(axis=0) | ordered[1])
    )


class Check:
    def __init__(self, table: Table, dense: bool) -> None:
        self._table, pattern = table, table.pattern
        self.held: Bools = np.zeros(pattern.size, dtype=bool)
        self._count = 0
        if not dense or pattern.structure:
            return
        self._seen = seen = np.zeros(pattern.shape, dtype=bool)
        seen[pattern.rows, pattern.cols] = True
        kinds, self._wanted = gaps.kinds(~seen), fillable(seen, table.ordered)
        share = float(np.clip(_ENOUGH / pattern.size, _SHARE, _MOST_SHARE))
        held = gaps.held_out(
            seen, self._wanted, kinds * self._wanted, share, np.random.default_rng(0), uncut=True
        )
        for axis in (0, 1):  # A line keeps some entries, unless lines that have none are filled.
            empty = np.any(self._wanted & ~seen.any(axis, keepdims=True))
            held &= empty | (seen & ~held).any(axis, keepdims=True)
        if self._wanted.any() and held.sum() >= _FEWEST_HELD:
            self._cells, self.held = held, held[pattern.rows, pattern.cols] & (table.beyond == 0)
        self._total, self._second = np.zeros((2, self.held.sum()), table.values.dtype)

    def add(self, chain: Chain) -> None:
        if self.held.any():
            self._total += (residual := chain.residual[self.held])
            self._second += squares(residual) + chain.noise_at_entries()[self.held]
            self._count += 1

    def widening(self, wild: Bools) -> Widening:
        """Entries that turned out to be `wild` have no say."""
        if self._count < 2 * _FEWEST_SWEEPS or not (used := ~wild[self.held]).any():
            return Widening()
        table, pattern = self._table, self._table.pattern
        rows, cols = pattern.rows[self.held][used], pattern.cols[self.held][used]
        missed = squares(self._total / self._count)[used]
        stated = np.maximum(self._second.real[used] / self._count - missed, 1e-30)

        values = np.full(pattern.shape, np.nan, table.values.dtype)
        values[pattern.rows, pattern.cols] = table.values
        ordered, known = np.flatnonzero(table.ordered).tolist(), self._seen & ~self._cells
        real = matching.traits(values, self._seen, ordered, self._wanted)
        weights = np.zeros(pattern.shape)
        weights[self._cells] = matching.weights(
            matching.traits(values, known, ordered, self._cells), real
        )
        weights = weights[rows, cols]

        scores = np.sqrt(missed / stated)
        intervals = np.quantile(scores, 0.9, weights=weights, method="inverted_cdf") / NORMAL_90
        weights = weights * (table.units[0][rows] * table.units[1][cols]) ** 2
        error = np.sqrt(
            (weights @ np.minimum(missed, (_MOST * intervals) ** 2 * stated)) / (weights @ stated)
        )
        error = np.sqrt(error * intervals)  # Chains that are burning in have a few large errors.
        # The cells of one run err together, so a run counts as one gap.
        trials = min(
            np.sum(1 / gaps.run_lengths(self._cells, axis)[self._cells]) for axis in (0, 1)
        )
        trust = trials / (trials + _BELIEF)
        return Widening(
            *(float(max(each, each**_NARROWING) ** trust) for each in (intervals, error))
        )
