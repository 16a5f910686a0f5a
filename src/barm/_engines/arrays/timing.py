"""The one model of time, for `complete` and for the imputer.

It starts from a fill that knows nothing of time, and moves it in stages: towards an autoregression,
then towards straight lines, and then towards the array model. How far to move, and the error that
is left, are learned for each column and depth of gap, on held-out gaps shaped like the real ones.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy

from barm._engines.arrays import views
from barm._engines.arrays.dynamics import Dynamics, lags_for
from barm._engines.arrays.views import TERMS, Note, Views, gridded
from barm._solvers.monitor import Halt, Monitor
from barm._statistics.cycles import profile
from barm._statistics.interpolation import linear
from barm._statistics.warp import Warp
from barm._support.numbers import column_means
from barm._support.status import Status
from barm._support.types import Bools, Floats, Ints

# Before any held-out cell has spoken: how far each stage moves, and for how many cells that counts.
_PRIORS = (0.5, 1.0), (1.0, 8.0), (0.0, 8.0)
ARRAY = len(_PRIORS) - 1
# What is learned for one column is pooled with the others as if by this many more cells.
_POOLED = 100.0
# With no more cells than this, their scatter about a stage's fit is not believed to be small.
_FEW = 30
# A log is held out up to this many times over, until this many cells have been.
_TRIALS, _PLENTY = 6, 2000
# The array model is dear, so it is kept only if it leaves under this share of the error.
_WORTHWHILE = 0.99
# The array model's fills are remembered for up to this many cells.
_REMEMBERED = 2**25

# From standardised rows, and the cells to do without, to their fill and its deviation.
Base = Callable[[Bools], tuple[Floats, Floats]]


class Window(NamedTuple):
    """Rows of standardised columns, in the order of time."""

    Z: Floats
    places: Floats
    """In steps of the clock."""
    owners: Ints
    """For each column, the column of a table that it belongs to."""
    numbers: Bools
    """Which columns are not of a category."""


class Trial(NamedTuple):
    """The held-out cells. One may be listed several times."""

    cells: tuple[Ints, Ints]
    mean: Floats
    deviation: Floats
    straight: Floats
    """What interpolation makes of them."""


class Stage(NamedTuple):
    trust: Floats
    spread: Floats
    mean: Floats
    """Of the held-out cells, after it."""


@dataclass(frozen=True, eq=False)
class Timing:
    cycles: Ints
    warp: Warp
    dynamics: Dynamics
    trust: Floats
    """How far each stage moves: coefficients of the terms, then one for each column."""
    spread: Floats
    """The same for the logarithm of the error after each stage."""
    shortest: float = np.inf
    """The array model was judged on a long window, so it is not trusted on under this many rows."""
    centred: bool = True
    """Whether the autoregression is about the cycles' profile. It is not in older saved models."""
    _arrays: dict[bytes, Floats] = field(default_factory=dict, repr=False)

    def _views(self, window: Window, Z: Floats, base: tuple[Floats, Floats], cells: Bools) -> Views:
        """All but the array model's."""
        (table, deviation), own = base, views.slots(window.places)
        grid, cycles = gridded(Z, own), self.cycles.tolist() * self.centred
        T, start, usual = _latent(grid, gridded(table, own), self.warp, cycles)
        latent = (usual + self.dynamics.completed(T, start))[own]
        low, fill, high = (self.warp.back(latent + shift)[cells] for shift in (-0.3, 0, 0.3))
        lines = np.where(np.isnan(lines := linear(Z, 0, window.places)), table, lines)[cells]
        rows, column = np.nonzero(cells)
        seen = np.mean(~np.isnan(T), axis=1)[own[rows]]
        depth = np.log(2 * views.depth(np.isnan(T))[own[rows], column])
        signs = deviation[cells] + 1e-3, np.clip((high - low) / 0.6, 1e-2, 1e2)
        apart = np.abs(grid - self.warp.back(usual))
        size = np.maximum(1 + profile(apart / (column_means(apart) + 1e-12), cycles[:1]), 0)
        more = [each[own[rows], column] + 0.02 for each in (views.roughness(grid), size)]
        more.append(np.abs(fill - lines) + 0.02)
        terms = np.ones(len(rows)), depth, np.minimum(depth, 1.5), seen, seen * depth
        return Views(
            table[cells], [fill, lines], np.vstack([terms, np.log([*signs, *more])]), column
        )

    def _array(self, window: Window, monitor: Monitor, note: Note) -> tuple[Floats, Floats] | None:
        """Of the columns of numbers. None if the limits leave no time for it."""
        Z, numbers = window.Z, window.numbers & ~np.isnan(window.Z).all(axis=0)
        held, own = views.held_out(np.isnan(Z), window.owners), views.slots(window.places)
        before, after = np.full((2, *Z.shape), np.nan)

        def told(stage: str, error: float, mean: Callable[[], Floats]) -> None:
            note(stage, error, lambda: _among(mean(), numbers))

        if not held[:, numbers].any():
            return None
        try:
            found = views.as_an_array(
                Z[:, numbers], held[:, numbers], own, self.cycles, monitor, told
            )
        except Halt as halt:
            if halt.status is Status.STOPPED:
                raise
            monitor.hurried = True
            return None
        before[:, numbers], after[:, numbers] = found[:2]
        monitor.hurried |= found[2]
        while sum(map(np.size, self._arrays.values())) > max(_REMEMBERED - Z.size, 0):
            self._arrays.pop(next(iter(self._arrays)))
        self._arrays[_key(window)] = after[np.isnan(Z)]
        return before, after

    def estimate(
        self, window: Window, base: tuple[Floats, Floats], monitor: Monitor, note: Note
    ) -> tuple[Floats, Floats]:
        """The means of all cells, and the deviations of the gaps before they are calibrated."""
        gaps = np.isnan(window.Z)
        found = self._views(window, window.Z, base, gaps)
        wanted = len(self.trust) > ARRAY and len(gaps) >= self.shortest
        if wanted and ((key := _key(window)) in self._arrays or self._array(window, monitor, note)):
            found.others.append(self._arrays[key])
        mean, deviation = base[0].copy(), np.zeros(gaps.shape)
        mean[gaps], deviation[gaps] = self._staged(found)
        return mean, deviation

    def _staged(self, found: Views) -> tuple[Floats, Floats]:
        mean, stages = found.base, min(len(self.trust), len(found.others))
        for trust, other in zip(self.trust, found.others, strict=False):
            mean = mean + np.clip(_predicted(trust, found), 0, 1) * np.nan_to_num(other - mean)
        return mean, _deviation(self.spread[stages - 1], found)

    def noise(self, length: int, random: np.random.Generator) -> Floats:
        """Errors of deviation 1, which are correlated in time and across the columns."""
        memory = float(np.clip(np.median(self.dynamics.own[0]), 0, 0.95))
        mixing = np.linalg.inv(self.dynamics.root)
        shocks = random.standard_normal((length + 100, len(mixing)))
        shocks = shocks @ (mixing / np.linalg.norm(mixing, axis=0))
        lasting = scipy.signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], shocks, axis=0)
        return np.asarray(lasting[100:])

    @classmethod
    def learned(
        cls, window: Window, cycles: list[int], base: Base, monitor: Monitor, note: Note
    ) -> tuple["Timing", Trial]:
        Z, own, none = window.Z, views.slots(window.places), np.zeros((0, 0))
        warp, lags = Warp.learned(Z, window.numbers), lags_for(cycles, own[-1] + 1)

        def dynamics(values: Floats, fills: Floats) -> Dynamics:
            T, start, _ = _latent(gridded(values, own), gridded(fills, own), warp, cycles)
            return Dynamics.learned(T, start, lags, lambda: monitor.used > 0.6)

        parts, masks = list[Views](), list[Bools]()
        while (
            len(masks) < _TRIALS
            and sum(map(np.sum, masks)) < _PLENTY
            and not (masks and monitor.used > 0.3)
        ):
            masks.append(held := views.held_out(np.isnan(Z), window.owners, len(masks)))
            rest, start = np.where(held, np.nan, Z), base(held)
            timing = cls(np.array(cycles, np.intp), warp, dynamics(rest, start[0]), none, none)
            parts.append(timing._views(window, rest, start, held))
        found, truth = parts[0], np.concatenate([Z[held] for held in masks])
        for part in parts[1:]:
            found = found.joined(part)
        stages, width = [Stage(none, none, found.base)], Z.shape[1]
        for other, prior in zip(found.others, _PRIORS, strict=False):
            stages.append(_stage(found, stages[-1].mean, other, truth, prior, width))
        mean, deviation = stages[-1].mean, _deviation(stages[-1].spread, found)
        # The array model is dear, so it is judged on the first trial alone.
        first = slice(count := len(parts[0].base))
        if count >= 0.8 * views.ENOUGH and (array := timing._array(window, monitor, note)):
            known = stages[-1].spread, len(truth) - count
            other, prior = array[0][masks[0]], _PRIORS[ARRAY]
            last = _stage(parts[0], mean[first], other, truth[first], prior, width, known)
            left = _loss(truth[first] - last.mean) / (_loss((truth - mean)[first]) + 1e-300)
            if left < _WORTHWHILE:  # The other trials would have gained alike.
                mean, deviation = truth + left * (mean - truth), left * deviation
                mean[first], deviation[first] = last.mean, _deviation(last.spread, parts[0])
                stages.append(last)
        trust, spread = (np.array([own[part] for own in stages[1:]]) for part in (0, 1))
        rows, columns = np.hstack([np.nonzero(held) for held in masks])
        trial = Trial((rows, columns), mean, deviation, found.others[1])
        return replace(timing, trust=trust, spread=spread, shortest=len(Z) / 2), trial


def _latent(
    grid: Floats, fills: Floats, warp: Warp, cycles: list[int]
) -> tuple[Floats, Floats, Floats]:
    """What the autoregression sees, where its gaps start, and the profile that was taken out."""
    T = warp.forward(grid)
    usual = profile(T, cycles)
    start = np.nan_to_num(warp.forward(fills) - usual)
    return T - usual, start * (np.any(~np.isnan(T), axis=1, keepdims=True) | (not cycles)), usual


def _among(values: Floats, columns: Bools) -> Floats:
    whole = np.zeros((len(values), len(columns)))
    whole[:, columns] = values
    return whole


def _key(window: Window) -> bytes:
    return hashlib.blake2b(window.Z.tobytes() + views.slots(window.places).tobytes()).digest()


def _predicted(coefficients: Floats, found: Views) -> Floats:
    return np.asarray(coefficients[:TERMS] @ found.terms + coefficients[TERMS:][found.column])


def _deviation(spread: Floats, found: Views) -> Floats:
    return np.exp(np.minimum(_predicted(spread, found), 1.5))


def _regression(
    found: Views,
    width: int,
    weights: Floats,
    values: Floats,
    prior: tuple[float, float],
    more: int = 0,
    noise: float = 1.0,
) -> Floats:
    """Weighted ridge regression on the terms and on an effect for each column.

    `noise` is the variance of the `values` about the fit. The less it is, the more they count.
    """
    terms, column, values = found.terms, found.column, values - prior[0]
    weights = weights / (weights.sum() or 1.0)
    weights = weights / (weights @ weights or 1.0)  # They add up to the number that really count.
    weights = weights / noise
    across = np.array([np.bincount(column, weights * own, width) for own in (*terms, values)])
    own = np.bincount(column, weights, width) + _POOLED
    gain = across[:-1] / own
    sums = (terms * weights) @ np.vstack([terms, values]).T - gain @ across.T
    # With few cells, a term would only fit their luck.
    ridge = [prior[1]] + [25 + more + 4000 / (len(values) + 1)] * (TERMS - 1)
    ridge[1:3] = [1 + more + 400 / (len(values) + 1)] * 2  # The depth of a gap always matters.
    best = np.linalg.solve(sums[:, :-1] + np.diag(ridge), sums[:, -1])
    return np.hstack([best[0] + prior[0], best[1:], (across[-1] - best @ across[:-1]) / own])


def _loss(errors: Floats) -> float:
    """Between the root mean square and the mean size, so that a few wild cells do not decide."""
    return float(np.sqrt(np.linalg.norm(errors) * np.abs(errors).sum()))


def _stage(
    found: Views,
    mean: Floats,
    other: Floats,
    truth: Floats,
    prior: tuple[float, float],
    width: int,
    known: tuple[Floats, int] | None = None,
) -> Stage:
    """The trust in `other` by least squares, and the spread by a gamma regression.

    `known` is a spread whose shape counts for so many more cells.
    """
    shape, more = known or (np.zeros(TERMS + width), 0)
    missed, moved = truth - mean, np.nan_to_num(other - mean)
    moved = np.where(np.abs(moved) < 1e-9, 1e-9, moved)
    usual = np.log(np.mean(np.abs(missed)) + 1e-12) if len(missed) else -0.5
    logs, noise = np.full(len(missed), usual), 1.0
    depths = np.unique(np.ceil(found.terms[1] - 0.1), return_inverse=True)[1]
    for _ in range(6):
        # Short gaps have small errors, and must not be outvoted by long ones for that.
        sizes = np.sqrt(np.bincount(depths, np.exp(2 * logs)) / np.bincount(depths))[depths]
        weights = moved**2 / (np.exp(logs / 2) * sizes**1.5)
        trust = _regression(found, width, weights, missed / moved, prior, noise=noise)
        # A stage that is trusted almost wholly, or hardly at all, is so wholly or not at all.
        trust = 1.04 * trust - 0.02 * (np.arange(len(trust)) == 0)
        step = np.clip(_predicted(trust, found), 0, 1) * moved
        if weights.any():
            scatter = np.average(((missed - step) / moved) ** 2, weights=weights)
            noise = min(float(scatter) + _FEW / len(missed), 1)
        errors = np.abs(missed - step) * np.sqrt(np.pi / 2)
        working = logs + np.minimum(errors * np.exp(-logs), 8) - 1 - _predicted(shape, found)
        centre = float(working.mean()) if len(missed) else usual
        spread = shape + _regression(
            found, width, np.ones(len(logs)), working, (centre, 1e-3), more
        )
        logs = _predicted(spread, found)
    return Stage(trust, spread, mean + step)
