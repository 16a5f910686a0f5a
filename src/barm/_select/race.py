"""Fit candidates without the held-out cells, and drop the hopeless ones early."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from barm._models.interface import Model
from barm._select import stacking
from barm._support.monitor import Halt, Monitor
from barm._support.numbers import squares
from barm._support.status import Status
from barm._support.threads import side_by_side
from barm._support.types import Array, Bools, Floats, Ints

# A candidate is hopeless if two more steps like its last leave its error this many times the best.
_BEHIND = 1.4

# Is told of each step: the candidate's name, the best held-out error, and the fill so far.
Note = Callable[[str, float, Callable[[], Array]], None]


class Fold(NamedTuple):
    """What a candidate is given."""

    number: int
    values: Array
    """With NaN in the gaps, and in the cells that are held out."""
    models: dict[str, Model]
    """The candidates that came before, as they were fitted to these values."""
    start: Callable[[], Array]
    """Their stacked fill."""
    miss: Callable[[], float]
    """The mean size of its errors."""
    affords: Callable[[float], bool]
    """Whether there is time for so many multiply-adds."""


@dataclass(eq=False)
class Entry:
    """A candidate in the race. It keeps its last step, and runs until it has no more."""

    name: str
    fit: Callable[[Fold], Iterator[Model | None]]
    """It yields None after a step that has nothing new to judge."""
    follows: str | None = None
    """It is not worth trying if this other candidate was hopeless."""
    work: float = 0.0
    """The multiply-adds of a step for each cell, if candidates should share the cores."""
    credit: float = 1.0
    """The share of its errors that will be left, if it is judged long before it has settled."""
    pace: float = 0.0
    """The least share of its first error that its second step can leave."""
    enough: float = np.inf
    """After so many steps, it goes on only while it is far ahead of the default."""
    models: list[Model] = field(default_factory=list)
    """One for each fold."""
    misses: Array = field(default_factory=lambda: np.zeros(0))
    scores: list[float] = field(default_factory=list)
    """The error after each step."""
    error: float = np.inf
    hopeless: bool = False

    def judge(self, models: list[Model], misses: Array, error: float) -> bool:
        """Takes or leaves the latest step, and says whether to go on."""
        self.models, self.misses, self.error = models, misses, error
        return True


@dataclass(eq=False)
class Settling(Entry):
    """It ends when so many steps have together lowered its error by less than this share."""

    gain: float = 0.01
    patience: int = 1

    def judge(self, models: list[Model], misses: Array, error: float) -> bool:
        super().judge(models, misses, error)
        before, lately = self.scores[: -self.patience], self.scores[-self.patience :]
        return min(lately) < (1 - self.gain) * min(before, default=np.inf)


@dataclass(eq=False)
class Path(Settling):
    """Each step shrinks less than the last, so keeping the best one chooses the shrinkage."""

    patience: int = 2

    def judge(self, models: list[Model], misses: Array, error: float) -> bool:
        best = self.models, self.misses, self.error
        more = super().judge(models, misses, error)
        if error >= best[2]:
            self.models, self.misses, self.error = best
        return more


@dataclass(eq=False)
class Race:
    """Arrays of held-out cells have one fold after another."""

    values: Array
    folds: list[Bools]
    monitor: Monitor
    note: Note
    default: str
    """The candidate that is believed where held-out cells cannot speak. It is never dropped."""
    classes: Callable[[Bools], Ints] = lambda gaps: np.zeros(gaps.shape, np.int8)
    """Sorts gaps into classes, each of which gets weights and error bars of its own."""
    groups: Ints = field(default_factory=lambda: np.zeros((), np.intp))
    """The same for cells that differ whatever their gaps, as those of two columns do."""
    units: Array | float = 1.0
    """What each cell's error is divided by."""
    trials: Callable[[Bools], Floats] = lambda held: np.ones(np.count_nonzero(held))
    weights: Floats | float = 1.0
    """For the held-out cells, so that they stand for the real gaps."""
    score: Callable[[Array, Floats], float] = lambda misses, weights: score(misses, weights)
    entries: dict[str, Entry] = field(default_factory=dict)
    hurried: bool = False
    _stack: stacking.Stack | None = None

    def __post_init__(self) -> None:
        self.training = [np.where(held, np.nan, self.values) for held in self.folds]
        self._classes = [self.classes(np.isnan(values)) for values in self.training]
        self.truth, self.held_units = self.held(self.values), self.held(self.units)
        trials = np.concatenate([self.trials(held) for held in self.folds])
        self.cells = stacking.Cells(
            self.held(*self._classes), self.held(self.groups), trials, self.weights + 0 * trials
        )

    def discount(self, precisions: Array) -> None:
        """Cells that were measured badly say less of the candidates."""
        self.cells = self.cells._replace(weights=self.cells.weights * self.held(precisions))
        self._stack = None

    def held(self, *arrays: Array | float) -> Array:
        """The held-out cells of one array, or of one for each fold."""
        pairs = zip(arrays * (len(self.folds) // len(arrays)), self.folds, strict=True)
        return np.concatenate([np.broadcast_to(own, held.shape)[held] for own, held in pairs])

    @property
    def error(self) -> float:
        return min((entry.error for entry in self.entries.values()), default=np.inf)

    def enter(self, heat: Sequence[Entry], share: float) -> bool:
        """As `run`. If a limit is reached once the default has an answer, it says so instead."""
        try:
            self.run(*heat, share=share)
        except Halt as halt:
            if halt.status is Status.STOPPED or self.default not in self.entries:
                raise
            self.hurried = True
            return False
        return True

    def run(self, *entries: Entry, share: float = 1.0) -> None:
        """They take their steps in turn, until this `share` of the user's limits has gone."""
        running = {
            entry: [entry.fit(self.fold(number)) for number in range(len(self.folds))]
            for entry in entries
            if entry.follows is None or not self.entries.get(entry.follows, _ABSENT).hopeless
        }
        while running:
            self.monitor.tick()
            tasks = [partial(_step, steps) for own in running.values() for steps in own]
            work = sum(entry.work for entry in running) * self.values.size
            found = iter(side_by_side(tasks, work * len(self.folds)))
            for entry in list(running):
                if not self._judged(entry, [next(found) for _ in self.folds]):
                    del running[entry]
            if running and self.monitor.used > share:
                self.hurried = True
                needed = self.default not in self.entries
                running = {
                    e: own for e, own in running.items() if needed and e.name == self.default
                }

    def _judged(self, entry: Entry, steps: Sequence[Model | bool]) -> bool:
        """Whether the entry goes on."""
        if False in steps:
            return False
        models, more = [step for step in steps if isinstance(step, Model)], True
        if len(models) == len(steps):
            misses = (self.held(*(model.mean for model in models)) - self.truth) / self.held_units
            entry.scores.append(error := entry.credit * self.score(misses, self.cells.weights))
            self.entries[entry.name], more = entry, entry.judge(models, misses, error)
            before = entry.scores[-2] if len(entry.scores) > 1 else 0
            pace = min(error / before, 1) if before else entry.pace
            behind = min(entry.scores) * pace**2 > _BEHIND * self.error
            entry.hopeless, self._stack = behind and entry.name != self.default, None
            if len(entry.scores) >= entry.enough:
                more &= _BEHIND * error < self.entries.get(self.default, _ABSENT).error
        self.note(entry.name.split()[0], min(self.error, 1.0), self.mean)
        return more and not entry.hopeless

    def fold(self, number: int) -> Fold:
        models = {name: entry.models[number] for name, entry in self.entries.items()}

        def miss() -> float:
            return float(np.abs(self.misses()).mean()) if len(self.truth) else 0.5

        return Fold(
            number,
            self.training[number],
            models,
            partial(self.mean, number),
            miss,
            self.monitor.affords,
        )

    def stack(self) -> stacking.Stack:
        if self._stack is None:
            hopeful = (own for own in self.entries.values() if not own.hopeless)
            misses = {own.name: own.credit * own.misses for own in hopeful}
            groups = int(self.groups.max()) + 1
            self._stack = stacking.learned(misses, self.cells, self.default, groups)
        return self._stack

    def mean(self, fold: int = 0) -> Array:
        """The stacked fill of a fold."""
        means = {name: entry.models[fold].mean for name, entry in self.entries.items()}
        if not means:
            return np.nan_to_num(self.training[fold])
        return self.stack().combined(means, self._classes[fold], self.groups)

    def misses(self) -> Array:
        """Those of the stack."""
        misses = {name: entry.misses for name, entry in self.entries.items()}
        return self.stack().combined(misses, self.cells.classes, self.cells.groups)


_ABSENT = Entry("", lambda fold: iter(()), hopeless=True)


def score(misses: Array, weights: Floats) -> float:
    """The root mean square, times a little of the geometric mean.

    So cells that can be predicted almost exactly still count once their errors are small.
    """
    if not len(misses):
        return 1.0
    sizes, shares = squares(misses) + 1e-13, weights / weights.sum()
    return float(np.exp(0.475 * np.log(sizes @ shares) + 0.025 * np.log(sizes) @ shares))


def _step(steps: Iterator[Model | None]) -> Model | bool:
    """The next model, with its mean worked out. True if there is none yet, and False at the end."""
    model = next(steps, False)
    if isinstance(model, Model):
        model.mean  # noqa: B018
    return True if model is None else model
