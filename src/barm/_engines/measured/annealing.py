"""Alternate a step towards the measurements with a shrinkage whose threshold falls.

Some measurements are held out. They choose the shrinkage, say when the threshold has reached the
noise, and show how large the error is.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from barm._engines.measured.scan import Scan
from barm._engines.measured.shrinkage import Shrinkage
from barm._support.numbers import energy, is_complex, squares
from barm._support.types import Array, Bools

_FIRST, _LAST, _MOMENTUM = 0.5, 1e-4, 0.7
# A problem with up to this many cells is small. It can afford several folds and a slower fall.
SMALL, _FOLDS, _FALL, _SLOW_FALL = 2**13, 4, 0.9, 0.96
# A fold holds out this many measurements, within these shares of them all.
_HELD, _SHARES = 1500, (0.01, 0.1)
# So many whole runs of measurements are held out too, if they are at most this share of all runs.
_FEWEST_RUNS, _MOST_RUNS, _RUN_SHARE = 4, 24, 0.04
# Those of over this many times the usual size, such as a frame's mean, cannot be spared.
_LARGE = 3.0
# Two scores are tied if they differ by less than this many standard errors.
_TIE = 1.5
# Held-out measurements say nothing of the noise unless this share of their energy is predicted.
_PREDICTED = 0.5
# The others are met when their residual is this share of the held-out one's; or this, if blind.
_MET, _FULLY_MET = 0.3, 0.02
_FAVOUR = 0.93
# After k steps, a shrinkage is dropped if its score is over 1 + this / k times the best.
_BEHIND = 4.0
# A step takes the noise's variance to be this share of the held-out error's, unless it is given.
_NOISE = 0.3
_DAMPINGS = 1e-4, 0.5
_SETTLING, _AVERAGED = 3, 7
# Under a limit on time or steps, the two stages end when these shares of it have gone.
_ANNEALING_SHARE, _AVERAGING_SHARE = 0.55, 0.7

# It is told of each step: the stage, the residual and the estimate.
Observer = Callable[[str, Array, Array], None]


class Found(NamedTuple):
    mean: Array
    shrinkage: Shrinkage
    folds: list[Bools]
    """The measurements that each path held out."""
    misses: Array
    """Their residuals, one fold after another."""
    runs: Bools
    """Whole runs of measurements that every path held out too."""
    run_misses: Array
    noise: float
    """The variance of a measurement."""
    hurried: bool
    """Whether the user's limits cut the annealing short."""


def typical(values: Array) -> float:
    """The variance of Gaussian numbers of this mean size. A few large ones do not rule it."""
    return float(np.abs(values).mean()) ** 2 * (4 / math.pi if is_complex(values) else math.pi / 2)


class _Path:
    """One estimate, on its way down."""

    def __init__(self, scan: Scan, shrinkage: Shrinkage, held: Bools, seed: int) -> None:
        self._scan, self._shrinkage = scan, shrinkage
        self._random, self._count = np.random.default_rng(seed), seed
        self.restart(scan.pull(scan.values, ~held, 1e-2), held)

    def restart(self, x: Array, held: Bools) -> None:
        self.x = self._ahead = x
        self._seen, self.held = self._scan(x), held
        self.residual = self._left_ahead = self._scan.values - self._seen

    def step(self, threshold: float, noise: float) -> None:
        scan, self._count = self._scan, self._count + 1
        damping = float(np.clip(noise / threshold**2, *_DAMPINGS))
        pulled = scan.pull(self._left_ahead, ~self.held, damping)
        pulled += self._ahead
        new = self._shrinkage(pulled, threshold, self._count, self._random)
        ahead = np.subtract(new, self.x, out=pulled)
        ahead *= _MOMENTUM
        ahead += new
        seen, self.x, self._ahead = scan(new), new, ahead
        self._left_ahead = scan.values - seen - _MOMENTUM * (seen - self._seen)
        # The answer will be a mean of several steps, so it is such a mean that is judged.
        self._seen, self.residual = seen, (self.residual + scan.values - seen) / 2


class _Stage(NamedTuple):
    """Where the paths of a trial stood after a step."""

    threshold: float
    estimates: list[Array]
    misses: Array
    fitted: float
    """The `typical` square of the residuals that were not held out."""


def _score(misses: Array) -> float:
    return float(np.sqrt(np.abs(misses)).mean() ** 2)


class _Trial:
    """The paths of one shrinkage, one for each fold, and the best that they have done."""

    def __init__(
        self, scan: Scan, shrinkage: Shrinkage, folds: list[Bools], runs: Bools, first: bool
    ) -> None:
        self.shrinkage, self._kept, self._folds = shrinkage, scan.kept, folds
        self.paths = [_Path(scan, shrinkage, held | runs, seed) for seed, held in enumerate(folds)]
        self._given = self._least = np.concatenate([scan.values[held] for held in folds])
        self._default = first
        self.best, self.noise, self.over = self._stage(math.inf), 0.0, False
        self._progress = math.inf, _FIRST

    @property
    def score(self) -> float:
        """The first shrinkage is the default. Another must clearly beat both it and zero."""
        score = _score(self._least)
        return _FAVOUR * min(score, _score(self._given)) if self._default else score

    def _stage(self, threshold: float) -> _Stage:
        misses = np.concatenate(
            [p.residual[held] for p, held in zip(self.paths, self._folds, strict=True)]
        )
        fitted = np.mean([typical(path.residual[self._kept & ~path.held]) for path in self.paths])
        return _Stage(threshold, [path.x for path in self.paths], misses, float(fitted))

    def step(self, threshold: float, noise: float | None) -> None:
        for path in self.paths:
            path.step(threshold, self.noise if noise is None else noise)
        now = self._stage(threshold)
        if threshold == _FIRST or _score(now.misses) < _score(self._least):
            self._least = now.misses
        if _score(self._least) < 0.99 * self._progress[0]:
            self._progress = _score(self._least), threshold
        # To fit too little can cost much more than to fit too much. So a tie goes to the lower
        # threshold, and what cannot be predicted is not taken for noise unless something else can.
        blind = energy(self._least) > (1 - _PREDICTED) * energy(self._given) and not noise
        worse = np.sqrt(np.abs(now.misses)) - np.sqrt(np.abs(self._least))
        tied = worse.mean() <= _TIE * worse.std() / math.sqrt(len(worse))
        if blind or tied or (noise is not None and self.best.fitted > 1.2 * noise):
            self.best = now
        self.noise = _NOISE * (missed := typical(now.misses)) * (not blind)
        past = threshold < self.best.threshold / 2 and now.fitted < 0.8 * self.best.fitted
        met = now.fitted < (_FULLY_MET if blind or noise == 0 else _MET) ** 2 * missed
        self.over = past or (met and threshold < self._progress[1] / 1.5)


def _runs(scan: Scan) -> Bools:
    """Real gaps are often whole runs, such as rows of k-space, and those are harder to predict.

    The error lies mostly where the measurements are large, so large runs are likelier to be chosen.
    Those above the mean are seldom missing in a real scan, and cannot be spared.
    """
    labels = scan.runs()
    sizes = np.bincount(labels, squares(scan.values)) / np.maximum(np.bincount(labels), 1)
    chances = np.where(sizes <= sizes.mean(), np.sqrt(sizes), 0)
    if (count := min(int(_RUN_SHARE * np.count_nonzero(chances)), _MOST_RUNS)) < _FEWEST_RUNS:
        return np.zeros(len(labels), dtype=bool)
    chosen = np.random.default_rng(0).choice(len(sizes), count, False, chances / chances.sum())
    return np.isin(labels, chosen) & scan.kept


def _folds(scan: Scan, runs: Bools, count: int) -> list[Bools]:
    sizes, random = squares(scan.values), np.random.default_rng(0)
    spare = scan.kept & ~runs & (sizes <= _LARGE**2 * sizes[scan.kept].mean())
    places = random.permutation(np.flatnonzero(spare))
    size = math.ceil(np.clip(_HELD, *np.multiply(_SHARES, len(places))))
    parts = [places[start : start + size] for start in range(0, len(places), size)[:count]]
    return [np.bincount(part, minlength=len(sizes)) > 0 for part in parts]


def anneal(
    scan: Scan,
    shrinkages: Sequence[Shrinkage],
    noise: float | None,
    observe: Observer,
    used: Callable[[], float],
) -> Found:
    """`noise` is a variance, if it is known. `used` gives the share of the limits that has gone."""
    small = math.prod(scan.shape) <= SMALL
    folds = _folds(scan, runs := _runs(scan), _FOLDS if small else 1)
    trials = [_Trial(scan, each, folds, runs, each is shrinkages[0]) for each in shrinkages]
    threshold, steps, leader, hurried = _FIRST, 0, trials[0], False
    while (running := [trial for trial in trials if not trial.over]) and threshold > _LAST:
        for trial in running:
            trial.step(threshold, noise)
        leader, steps = min(trials, key=lambda trial: trial.score), steps + 1
        if not small:
            trials = [each for each in trials if each.score <= (1 + _BEHIND / steps) * leader.score]
        observe("anneal", leader.paths[0].residual, leader.paths[0].x)
        if hurried := used() > _ANNEALING_SHARE:
            break
        idle = threshold < 0.7 * leader.best.threshold
        threshold *= (_SLOW_FALL if small else _FALL) ** (1 + idle)
        # However tight the limits are, it has fallen a hundredfold when its share has gone.
        threshold = min(threshold, _FIRST * 0.01 ** (used() / _ANNEALING_SHARE))
    del trials, running

    best, total, count = leader.best, np.zeros(scan.shape, scan.kind), 0
    run_misses = (scan.values - scan(best.estimates[0]))[runs]
    for path, x in zip(leader.paths, best.estimates, strict=True):
        path.restart(x, np.zeros_like(path.held))
    for step in range((_SETTLING + _AVERAGED) * (1 + small)):
        late = used() > _AVERAGING_SHARE
        for path in leader.paths:
            path.step(best.threshold, leader.noise if noise is None else noise)
            if late or step >= _SETTLING * (1 + small):
                total, count = total + path.x, count + 1
        observe("average", path.residual, path.x)
        if late:
            break
    if (
        noise is None
    ):  # A held-out residual is as many times too large as a fitted one is too small.
        noise = math.sqrt((missed := typical(best.misses)) * min(best.fitted, missed))
    return Found(
        total / count, leader.shrinkage, folds, best.misses, runs, run_misses, noise, hurried
    )
