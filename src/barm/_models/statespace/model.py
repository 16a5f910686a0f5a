"""Series side by side: each is a profile of its cycles, plus the states of a `System`.

The cost is cubic in the columns of a system, so many columns are split into groups that move alike.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from barm._data.cycles import profile
from barm._data.gaps import depth, distances
from barm._data.interpolation import linear
from barm._models.interface import Model
from barm._models.statespace.kalman import Smoothed, System
from barm._models.statespace.structure import Structure
from barm._support.numbers import column_means, faded
from barm._support.threads import serial_blas, side_by_side
from barm._support.types import Array, Bools, Floats, Ints

# A system has at most this many states, and each of its columns at least this many.
_STATES, _FEWEST_STATES = 110, 3
# Each step of learning is worth this many rows for each column. A system needs half as many.
_ROWS_PER_COLUMN = 12
# A column has up to so many states. In a long record it has fewer, down to the second number, so
# that the rows times the square of the system's states stay under the third.
_MOST_STATES, _USUAL_STATES, _LONG = 16, 7, 1.5e8
# The fewest and the most steps of learning, and the most once held-out cells have been shown.
_STEPS, _LAST_STEPS = (4, 9), 2
# Between those, the steps take about this many multiply-adds.
_WORK = 1e9
# A fit and its use take about the work of so many passes over the rows.
_PASSES = 10
# They use this many rows, and this many more for each column of a system.
_SAMPLE, _SAMPLE_PER_COLUMN = 4000, 50
# A cycle gets a profile if it is repeated this many times.
_REPEATS = 4
# A surprise counts by this share a row further on. So many usual ones are always counted.
_FADING, _CALM = 0.9, 2.0
# A gap as deep as the record is long would have this many times more variance.
_WANDERING = 8
_T = TypeVar("_T")


class Clock(NamedTuple):
    """What is known of the rows of an even grid."""

    starts: Bools
    """Those that begin a series of their own."""
    first: int | None = None
    """The first one's number on a clock that all tables share, if they have dates."""
    past: bool = False
    """Whether a fill must do without the rows after it."""

    @classmethod
    def plain(cls, rows: int) -> "Clock":
        return cls(np.arange(rows) == 0)

    @property
    def places(self) -> Floats:
        """Each series lies so far from the others that no line leads from one to the next."""
        return np.asarray(np.arange(len(self.starts)) + 1e9 * np.cumsum(self.starts))

    def repeated(self, periods: Sequence[int]) -> list[int]:
        """Those that get a profile. With no dates, only one whole series can show its phase."""
        phased = self.first is not None or not (self.past or self.starts[1:].any())
        return [own for own in periods if phased and _REPEATS * own <= len(self.starts)]


@dataclass(frozen=True, eq=False)
class StateSpace:
    """For standardised columns."""

    profiles: tuple[Floats, ...]
    groups: Ints
    """For each column, the number of its system."""
    systems: tuple[System, ...]
    rows: int = 0
    """How many it was learned from."""

    def given(self, Z: Floats, clock: Clock) -> "Series":
        return Series(self, Z, clock)

    def columns(self) -> list[Ints]:
        return [np.flatnonzero(self.groups == number) for number in range(len(self.systems))]

    def phased(self, Z: Floats, clock: Clock) -> Clock:
        """Rows that have no dates get the phase at which the profiles fit them best."""
        if clock.first is not None or not self.profiles:
            return clock
        period = min(math.lcm(*map(len, self.profiles)), 4 * max(map(len, self.profiles)))
        usual = np.sum([own[np.arange(period) % len(own)] for own in self.profiles], axis=0)
        return clock._replace(first=_phase(Z, usual))

    def usual(self, Z: Floats, clock: Clock) -> Floats:
        """What the cycles add. Where these rows clearly depart from a profile, it follows them."""
        found = np.zeros(Z.shape)
        for own in self.profiles:
            found += own[((clock.first or 0) + np.arange(len(Z))) % len(own)]
            if _REPEATS * len(own) <= len(Z) and not clock.past:
                found += profile(Z - found, len(own))[np.arange(len(Z)) % len(own)]
        return found


class Series(Model):
    """A `StateSpace`, given some rows."""

    def __init__(self, learned: StateSpace, Z: Floats, clock: Clock) -> None:
        self._learned, self._clock, self._usual = learned, clock, learned.usual(Z, clock)
        self._parts = [np.ascontiguousarray((Z - self._usual)[:, own]) for own in learned.columns()]

    @property
    def work(self) -> float:
        """The multiply-adds of a pass over the rows."""
        states = [
            len(own.structure.transition) * own.covariances.shape[1]
            for own in self._learned.systems
        ]
        return float(
            sum(
                own**2 * (10 + 3 * Z.shape[1]) * len(Z)
                for own, Z in zip(states, self._parts, strict=True)
            )
        )

    def _each(self, task: Callable[..., _T], *more: Sequence[Any]) -> list[_T]:
        groups = zip(self._learned.systems, self._parts, *more, strict=True)
        with serial_blas(np.inf):
            return side_by_side([partial(task, *own) for own in groups], self.work)

    def _joined(self, parts: Sequence[Floats]) -> Floats:
        return np.concatenate(parts, -1)[..., np.argsort(np.concatenate(self._learned.columns()))]

    @cached_property
    def _weights(self) -> list[Floats]:
        starts, _, past = self._clock
        return self._each(lambda system, Z: system.weighed(Z, starts, past=past)[1])

    @cached_property
    def _smoothed(self) -> list[Smoothed]:
        starts, _, past = self._clock
        return self._each(
            lambda system, Z, own: system.smoothed(Z[..., None], starts, own, past=past),
            self._weights,
        )

    @cached_property
    def mean(self) -> Floats:
        return self._usual + self._joined([own.mean[..., 0] for own in self._smoothed])

    def rough_variance(self) -> Floats:
        return self._joined([own.variance for own in self._smoothed])

    def variance(self) -> Floats:
        """With the doubt about the parameters, and larger where the known cells surprise more.

        The record holds few stretches as long as a deep gap, so says little of how far they wander.
        A profile says nothing of a phase that is never seen.
        """
        gaps, past = np.isnan(self._joined(self._parts)), self._clock.past
        sizes = np.sqrt(self._joined([own.left_out for own in self._smoothed]) * np.pi / 2)
        variance = self.rough_variance()
        variance *= 1 + np.minimum(_WANDERING * depth(gaps, past=past) / self._learned.rows, 3)
        for own in self._learned.profiles[: not past]:
            if _REPEATS * len(own) <= len(gaps):
                phases, known = np.arange(len(gaps)) % len(own), np.where(gaps, np.nan, sizes)
                usual = 1 + profile(known / (column_means(known) + 1e-12), len(own))[phases]
                variance *= np.maximum(usual, 0.2) ** 2
                sizes /= np.maximum(usual, 0.2)
                seen = np.array([np.bincount(phases, column) > 0 for column in ~gaps.T]).T
                variance += ~seen[phases] * np.mean(np.diff(own, axis=0) ** 2, axis=0) / 2
        variance *= (_nearby(sizes, past) + _CALM) / (_nearby(~gaps, past) + _CALM)
        return variance if past else variance + _unplaced(self._joined(self._parts), self._clock)

    def denoised(self) -> tuple[Array, Array]:
        return self.mean, self._joined([system.noise for system in self._learned.systems])

    def errors(self, count: int, seed: int = 0) -> Array:
        starts, _, past = self._clock

        def some(system: System, Z: Floats, weights: Floats, number: int) -> Floats:
            return system.errors(np.isnan(Z), starts, weights, count, seed + number, past=past)

        return self._joined(self._each(some, self._weights, range(len(self._parts))))

    def predictor(self) -> StateSpace:
        return self._learned

    def learning(self, steps: int) -> Iterator[None]:
        """The model is changed in place. A long record is learned from blocks of its rows."""
        for step in range(steps):
            if not step or ((steps - step) % 3 == 0 and step > 1):
                width = max(part.shape[1] for part in self._parts)
                most = (_SAMPLE + _SAMPLE_PER_COLUMN * width) / (1 if step + 3 >= steps else 3)
                rows, starts = _blocks(self._clock.starts, int(most))
                weighed = self._each(partial(_weighed, rows, starts))
                self._learned = replace(self._learned, systems=tuple(own[0] for own in weighed))
            systems = self._each(partial(_improved, rows, starts), [own[1] for own in weighed])
            self._learned = replace(self._learned, systems=tuple(systems))
            yield

    def updated(self, values: Floats, *, thorough: bool) -> Iterator["Series"]:
        periods = [len(own) for own in self._learned.profiles]
        profiles = _profiles(values, self.mean, periods, self._clock)
        model = Series(replace(self._learned, profiles=profiles), values, self._clock)
        for _ in model.learning(int(min(_WORK / 4 / model.work, _LAST_STEPS)) if thorough else 0):
            pass
        yield model


def fit(
    Z: Floats,
    start: Floats,
    periods: Sequence[int],
    clock: Clock,
    affords: Callable[[float], bool] = lambda work: True,
) -> Iterator[Series | None]:
    """`start` is a first guess at the gaps. Systems shrink until the time `affords` their work."""
    states = _STATES
    while states > _STATES / 5 and not affords(_PASSES * Z.size * states * (10 + states)):
        states //= 2
    profiles = _profiles(Z, start, periods, clock)
    rest = Z - StateSpace(profiles, np.zeros(0, np.intp), ()).usual(Z, clock)
    groups, systems = _groups(rest, states), []
    length = len(Z) // int(clock.starts.sum())
    for own in (rest[:, groups == number] for number in range(groups.max() + 1)):
        affordable = max(int((_LONG / len(Z)) ** 0.5) // own.shape[1], _USUAL_STATES)
        most = min(states // own.shape[1], _MOST_STATES, affordable)
        systems.append(
            System.guessed(Structure.of(max(length, 2), periods, most), own, clock.starts)
        )
    model = Series(StateSpace(profiles, groups, tuple(systems), len(Z)), Z, clock)
    # More steps pay if they are cheap, or if there are many rows for each column.
    steps = max(_WORK / model.work, len(Z) / np.bincount(groups).max() / _ROWS_PER_COLUMN)
    yield from model.learning(int(np.clip(steps, *_STEPS)))
    yield model


def _weighed(rows: Ints, starts: Bools, system: System, Z: Floats) -> tuple[System, Floats]:
    return system.weighed(Z[rows], starts, past=False, learn=True)


def _improved(rows: Ints, starts: Bools, system: System, Z: Floats, weights: Floats) -> System:
    return system.improved(system.smoothed(Z[rows, :, None], starts, weights, overlap=0))


def _blocks(starts: Bools, most: int) -> tuple[Ints, Bools]:
    """At `most` about so many rows, in a few blocks from all over; and which of them start one."""
    place = np.arange(len(starts))
    rows = np.flatnonzero(place % -(-len(place) // 4) < most / 4)
    return rows, starts[rows] | (np.diff(rows, prepend=0) > 1)


def _unplaced(Z: Floats, clock: Clock) -> Floats:
    """The variance of a jump that lies somewhere in a gap, whose ends no usual steps could join."""
    before, after = (np.nan_to_num(own, posinf=0) for own in distances(~np.isnan(Z), 0))
    lines = linear(Z, 0, clock.places)
    slopes = np.nan_to_num(np.diff(lines, axis=0, append=lines[-1:])) ** 2
    usual = column_means(np.diff(Z, axis=0) ** 2) if len(Z) > 1 else 0
    return np.asarray(
        before
        * after
        * np.maximum(slopes - 4 * usual, 0)
        * np.any(~np.isnan(np.diff(Z, axis=0)), axis=0)
    )


def _nearby(values: Array, past: bool) -> Floats:
    """Sums over the rows near each, with weights that fade."""
    before, after = (faded(own, _FADING) for own in (values, values[::-1]))
    return np.asarray(before if past else before + after[::-1])


def _profiles(
    Z: Floats, filled: Floats, periods: Sequence[int], clock: Clock
) -> tuple[Floats, ...]:
    # Profiles that came from different days would break the relations between the columns.
    found, Z = [], np.where(np.isnan(Z) & ~np.isnan(Z).all(axis=1, keepdims=True), filled, Z)
    for period in clock.repeated(periods):
        own = profile(Z, period)
        Z = Z - own[np.arange(len(Z)) % period]
        found.append(np.roll(own, clock.first or 0, axis=0))
    return tuple(found)


def _phase(Z: Floats, usual: Floats) -> int:
    """That of the first row, at which the steps of the `usual` profile are most like those of Z."""
    steps = np.diff(np.nan_to_num(linear(Z, 0)), axis=0, append=np.nan)[:-1]
    sums = np.pad(steps, ((0, -len(steps) % len(usual)), (0, 0))).reshape(-1, *usual.shape).sum(0)
    spectra = np.fft.rfft([np.roll(usual, -1, axis=0) - usual, sums], axis=1)
    return int(np.fft.irfft(np.sum(spectra[0] * spectra[1].conj(), axis=1), len(usual)).argmax())


def _groups(Z: Floats, states: int) -> Ints:
    """Groups of equal size, cut from a tree that joins the columns which move most alike."""
    width = Z.shape[1]
    most = int(np.clip(2 * len(Z) // _ROWS_PER_COLUMN, 2, states // _FEWEST_STATES))
    if width <= most:
        return np.zeros(width, np.intp)
    from scipy.cluster import hierarchy

    whole, likeness = np.nan_to_num(linear(Z, 0)), np.zeros((width, width))
    for values in (whole, np.diff(whole, axis=0)):
        values = values / (np.linalg.norm(values, axis=0) + 1e-300)
        likeness += (values.T @ values) ** 2 / 2
    distances = np.maximum(1 - likeness[np.triu_indices(width, 1)], 0)
    order = hierarchy.leaves_list(hierarchy.linkage(distances, "average"))
    return np.asarray(np.argsort(order) * -(-width // most) // width)
