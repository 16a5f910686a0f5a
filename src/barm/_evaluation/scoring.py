"""From what the methods missed to their scores, as they would be on the real gaps."""

from functools import cached_property
from typing import Any

import numpy as np

from barm._data import gaps
from barm._evaluation.trials import Trials
from barm._select import matching
from barm._support.numbers import NORMAL_90
from barm._support.types import Array, Bools, Floats, Ints
from barm._tables.columns.angles import Arc


class Scoring:
    """Arrays have a number for each hidden cell, with one repeat after another."""

    def __init__(self, trials: Trials) -> None:
        self.trials, self.subject = trials, (subject := trials.subject)
        self.truth = self._gathered(subject.values)
        self.is_category = self._gathered(subject.categories)
        self.units = self._gathered(subject.units)
        self.columns = self._gathered(np.arange(subject.units.size).reshape(subject.units.shape))
        self.repeat = np.repeat(np.arange(len(trials.held)), [held.sum() for held in trials.held])
        self.weights, self.untested = np.ones(len(self.truth)), 0.0
        if subject.gaps.any():
            real = matching.traits(subject.values, subject.seen, subject.ordered, subject.gaps)
            held = matching.Traits(*map(np.hstack, zip(*trials.traits, strict=True)))
            self.weights, self.untested = (
                matching.weights(held.features, real.features),
                matching.untested(held, real),
            )
            if subject.names:  # Each of a table's columns counts as its real gaps do.
                wanted = subject.gaps.sum(axis=0) + 1e-3
                self.weights *= (
                    wanted[self.columns] / np.bincount(self.columns, self.weights)[self.columns]
                )
        self.fills = {
            name: np.concatenate([attempt.fills for attempt in own])
            for name, own in trials.attempts.items()
        }
        for column, period in subject.periods.items():  # An angle is off by the shorter way round.
            truth = self.truth[own := self.columns == column]
            for fills in self.fills.values():
                fills[own] = truth + Arc(0.0, period).apart(fills[own], truth)
        self.errors = {
            name: np.where(self.is_category, fills != self.truth, np.abs(fills - self.truth))
            for name, fills in self.fills.items()
        }
        """For a category, 1 if it is wrong."""

    def _gathered(self, array: Array) -> Array:
        return np.concatenate(
            [np.broadcast_to(array, held.shape)[held] for held in self.trials.held]
        )

    def _mean(self, values: Array, cells: Bools) -> float | None:
        return (
            float(np.average(values[cells], weights=self.weights[cells])) if cells.any() else None
        )

    def _rms(self, values: Array, cells: Bools) -> float | None:
        unit = float(values[cells].max(initial=0)) or 1.0
        mean = self._mean((values / unit) ** 2, cells)
        return mean and unit * mean**0.5

    def judged(self, name: str, cells: Bools | None = None) -> float:
        """The error that methods are ranked by. A wrong category counts as one deviation."""
        everywhere = np.ones(len(self.truth), dtype=bool)
        return (
            self._rms(self.errors[name] / self.units, everywhere if cells is None else cells) or 0.0
        )

    def by_repeat(self, name: str) -> Floats:
        return np.array([self.judged(name, self.repeat == n) for n in range(len(self.trials.held))])

    def scores(self, name: str) -> dict[str, Any]:
        errors, numbers, attempts = self.errors[name], ~self.is_category, self.trials.attempts[name]
        found = {"rmse": self._rms(errors, numbers), "mae": self._mean(errors, numbers)}
        found["coverage"] = None
        stated = [own.deviations for own in attempts if own.deviations is not None]
        if len(stated) == len(attempts):
            # An exact fill has no deviation, and misses by rounding alone.
            reach = NORMAL_90 * np.concatenate(stated) + 1e-9 * np.abs(self.truth).max()
            found["coverage"] = self._mean(errors <= reach, numbers)
        found["seconds"] = float(np.mean([own.seconds for own in attempts]))
        if self.subject.names:
            found["scaled_rmse"] = self._rms(errors / self.units, numbers)
            found["wrong_categories"] = self._mean(errors, self.is_category)
        return found

    def by_column(self) -> dict[Any, dict[str, float]]:
        """Each column's RMSE, or its share of wrong categories."""
        totals = np.bincount(self.columns, self.weights)
        used, found = np.flatnonzero(totals), {}
        for name, errors in self.errors.items():
            unit = float(errors.max()) or 1.0
            means = (
                np.bincount(self.columns, self.weights * (errors / unit) ** 2)[used] / totals[used]
            )
            plain = unit * np.sqrt(means)
            found[name] = np.where(self.subject.categories.ravel()[used], plain**2, plain)
        labels = self.subject.names or range(len(totals))
        return {
            labels[column]: {name: float(own[place]) for name, own in found.items()}
            for place, column in enumerate(used.tolist())
        }

    @cached_property
    def axis(self) -> int:
        """The one along which gaps are measured."""
        return self.subject.ordered[0] if self.subject.ordered else 0

    @cached_property
    def sizes(self) -> Ints:
        """For each hidden cell, k if its run of gaps has from 2ᵏ cells to under twice as many."""
        runs = [
            gaps.run_lengths(held | ~self.subject.seen, self.axis)[held]
            for held in self.trials.held
        ]
        return np.asarray(np.log2(np.concatenate(runs)).astype(np.intp))

    def by_gap_size(self) -> dict[str, dict[str, float]]:
        return {
            size_label(k): {name: self.judged(name, self.sizes == k) for name in self.errors}
            for k in np.unique(self.sizes).tolist()
        }


def size_label(k: int) -> str:
    return f"{2**k}-{2 ** (k + 1) - 1}" if k else "1"
