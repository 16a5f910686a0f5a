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
from barm._statistics.interpolation import linear
from barm._statistics.warp import Warp
from barm._support.status import Status
from barm._support.types import Bools, Floats, Ints

# Before any held-out cell has spoken: how far each stage moves, and for how many cells that counts.
_PRIORS = (0.5, 1.0), (1.0, 8.0), (0.0, 8.0)
ARRAY = len(_PRIORS) - 1
# What is learned for one column is pooled with the others as if by this many more cells.
_POOLED = 100.0
# A short log is held out up to this many times over, and gets no array model.
_TRIALS = 4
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
    _arrays: dict[bytes, Floats] = field(default_factory=dict, repr=False)

    def _views(self, window: Window, Z: Floats, base: tuple[Floats, Floats], cells: Bools) -> Views:
        """All but the array model's."""
        (table, deviation), own = base, views.slots(window.places)
        T = self.warp.forward(grid := gridded(Z, own))
        start = np.nan_to_num(self.warp.forward(gridded(table, own)))
        latent = self.dynamics.completed(T, start)[own].astype(np.float64)
        low, fill, high = (self.warp.back(latent + shift)[cells] for shift in (-0.3, 0, 0.3))
        lines = np.where(np.isnan(lines := linear(Z, 0, window.places)), table, lines)[cells]
        rows, column = np.nonzero(cells)
        seen = np.mean(~np.isnan(T), axis=1)[own[rows]]
        depth = np.log(2 * views.depth(np.isnan(T))[own[rows], column])
        signs = deviation[cells] + 1e-3, np.clip((high - low) / 0.6, 1e-2, 1e2)
        more = views.roughness(grid)[own[rows], column] + 0.02, np.abs(fill - lines) + 0.02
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
        return mean, np.exp(np.minimum(_predicted(self.spread[stages - 1], found), 1.5))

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
            T, start = (warp.forward(gridded(each, own)) for each in (values, fills))
            return Dynamics.learned(T, np.nan_to_num(start), lags, lambda: monitor.used > 0.6)

        parts, masks = list[Views](), list[Bools]()
        while len(masks) < _TRIALS and sum(map(np.sum, masks)) < views.ENOUGH * 0.8:
            masks.append(held := views.held_out(np.isnan(Z), window.owners, len(masks)))
            rest, start = np.where(held, np.nan, Z), base(held)
            timing = cls(np.array(cycles, np.intp), warp, dynamics(rest, start[0]), none, none)
            parts.append(timing._views(window, rest, start, held))
        found, truth = parts[0], np.concatenate([Z[held] for held in masks])
        for part in parts[1:]:
            found = found.joined(part)
        if len(masks) == 1 and (array := timing._array(window, monitor, note)):
            found.others.append(array[0][held])
        timing = _weighed(timing, found, truth, Z.shape[1])
        rows, columns = np.hstack([np.nonzero(held) for held in masks])
        trial = Trial((rows, columns), *timing._staged(found), found.others[1])
        return replace(timing, shortest=len(Z) / 2), trial


def _among(values: Floats, columns: Bools) -> Floats:
    whole = np.zeros((len(values), len(columns)))
    whole[:, columns] = values
    return whole


def _key(window: Window) -> bytes:
    return hashlib.blake2b(window.Z.tobytes() + views.slots(window.places).tobytes()).digest()


def _predicted(coefficients: Floats, found: Views) -> Floats:
    return np.asarray(coefficients[:TERMS] @ found.terms + coefficients[TERMS:][found.column])


def _regression(
    found: Views, width: int, weights: Floats, values: Floats, prior: tuple[float, float]
) -> Floats:
    """Weighted ridge regression on the terms and on an effect for each column."""
    terms, column, values = found.terms, found.column, values - prior[0]
    weights = weights * len(weights) / (weights.sum() or 1.0)
    across = np.array([np.bincount(column, weights * own, width) for own in (*terms, values)])
    own = np.bincount(column, weights, width) + _POOLED
    gain = across[:-1] / own
    sums = (terms * weights) @ np.vstack([terms, values]).T - gain @ across.T
    # With few cells, a term would only fit their luck.
    ridge = [prior[1]] + [5 + 4000 / (len(values) + 1)] * (TERMS - 1)
    best = np.linalg.solve(sums[:, :-1] + np.diag(ridge), sums[:, -1])
    return np.hstack([best[0] + prior[0], best[1:], (across[-1] - best @ across[:-1]) / own])


def _weighed(timing: Timing, found: Views, truth: Floats, width: int) -> Timing:
    """For each stage, least squares for the trust, and a gamma regression for what remains."""
    mean, trusts, spreads, losses = found.base, list[Floats](), list[Floats](), []
    for other, prior in zip(found.others, _PRIORS, strict=False):
        missed, moved = truth - mean, np.nan_to_num(other - mean)
        moved = np.where(np.abs(moved) < 1e-9, 1e-9, moved)
        usual = np.log(np.mean(np.abs(missed)) + 1e-12) if len(missed) else -0.5
        logs = np.full(len(missed), usual)
        for _ in range(6):
            trust = _regression(found, width, moved**2 * np.exp(-logs), missed / moved, prior)
            # A stage that is trusted almost wholly, or hardly at all, is so wholly or not at all.
            trust = 1.04 * trust - 0.02 * (np.arange(len(trust)) == 0)
            step = np.clip(_predicted(trust, found), 0, 1) * moved
            errors = np.abs(missed - step) * np.sqrt(np.pi / 2)
            working = logs + np.minimum(errors * np.exp(-logs), 8) - 1
            centre = float(working.mean()) if len(missed) else usual
            spread = _regression(found, width, np.ones(len(logs)), working, (centre, 1e-3))
            logs = _predicted(spread, found)
        mean = mean + step
        trusts, spreads = [*trusts, trust], [*spreads, spread]
        losses.append(np.sqrt(errors @ errors) * errors.sum())
    stages = ARRAY + (len(losses) > ARRAY and losses[-1] < _WORTHWHILE**2 * losses[-2])
    return replace(timing, trust=np.array(trusts[:stages]), spread=np.array(spreads[:stages]))
