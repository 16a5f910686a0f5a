"""The race under an operator. Held-out measurements choose the prior, and say when to stop."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from barm._models.interface import Model
from barm._models.pnp.annealing import ANNEALING_SHARE, Annealed, Schedule
from barm._models.pnp.linear import Linear, coherence
from barm._models.pnp.scan import Scan
from barm._models.pnp.shrinkage import Shrinkage
from barm._models.pnp.simulation import FAINT_GHOSTS, Simulation
from barm._models.pnp.spikes import spikes
from barm._select import holdout, stacking
from barm._select.race import Entry, Fold, Race
from barm._support.monitor import Monitor
from barm._support.numbers import energy, squares, typical
from barm._support.types import Array, Bools, Floats

# A problem with up to this many cells is small. It can afford several folds and a slower fall.
_SMALL, _FOLDS, _FALL, _SLOW_FALL = 2**13, 4, 0.9, 0.96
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
# The first prior is the default. Another must have under this share of its error.
_FAVOUR = 0.93
# A step takes the noise's variance to be this share of the held-out error's, unless it is given.
_NOISE = 0.3
# At least this share of the held-out error is put down to the estimate, rather than to the noise.
_UNEXPLAINED = 0.1
# The few held-out runs have up to this many times the foretold error even where the bars are right.
_CHANCE = 2.3
# Simulations hold about this many numbers in all, and a cell's variance rests on this many squares.
_NUMBERS, _MOST_DRAWS, _SQUARES = 2**16, 32, 24


def _score(misses: Array, weights: Floats | None = None) -> float:
    """A few measurements are far larger than the rest, and must not decide."""
    return float(np.sqrt(np.abs(misses)).mean() ** 2)


@dataclass(eq=False, kw_only=True)
class _Prior(Entry):
    """It keeps the step whose threshold has just reached the noise."""

    race: Race
    schedule: Schedule
    noise: float | None
    """Its variance, if the user gave it."""
    fitted: float = math.inf
    """The `typical` square of the kept step's residuals that were not held out."""
    least: Array = field(default_factory=lambda: np.zeros(0))
    """The smallest misses so far."""
    progress: tuple[float, float] = math.inf, math.inf
    """The score and the threshold when they last fell."""

    def judge(self, models: list[Any], misses: Array, error: float) -> bool:
        threshold, given, noise = models[0].threshold, self.race.truth, self.noise
        residuals = (
            own.mean - values for own, values in zip(models, self.race.training, strict=True)
        )
        fitted = float(np.mean([typical(own[~np.isnan(own)]) for own in residuals]))
        if error <= min(self.scores):
            self.least = misses
        if min(self.scores) < 0.99 * self.progress[0]:
            self.progress = min(self.scores), threshold
        # To fit too little can cost much more than to fit too much. So a tie goes to the lower
        # threshold, and what cannot be predicted is not taken for noise unless something else can.
        blind = energy(self.least) > (1 - _PREDICTED) * energy(given) and not noise
        worse = np.sqrt(np.abs(misses)) - np.sqrt(np.abs(self.least))
        tied = worse.mean() <= _TIE * worse.std() / math.sqrt(len(worse))
        if blind or tied or (noise is not None and self.fitted > 1.2 * noise):
            self.models, self.misses, self.fitted = models, misses, fitted
        self.error = min(self.scores)
        if self.name == self.race.default:
            self.error = _FAVOUR * min(self.error, _score(given))
        kept, missed = cast(Annealed, self.models[0]).threshold, typical(misses)
        if noise is None:
            self.schedule.noise = 0.0 if blind else _NOISE * missed
        fall = _SLOW_FALL if self.schedule.thorough else _FALL
        self.schedule.fall = fall**2 if threshold < 0.7 * kept else fall
        past = threshold < kept / 2 and fitted < 0.8 * self.fitted
        met = fitted < (_FULLY_MET if blind or noise == 0 else _MET) ** 2 * missed
        falling = len(self.scores) > 4 and error < 0.97 * min(self.scores[-5:-2])
        return falling or not (past or (met and threshold < self.progress[1] / 1.5))


class Found(NamedTuple):
    simulation: Simulation
    folds: list[Bools]
    misses: Array
    """The held-out residuals, one fold after another."""
    runs: Bools
    """Whole runs of measurements that every fold did without."""
    run_misses: Array
    weights: dict[str, float]
    hurried: bool

    def variances(self) -> Array:
        """Those of the cells, widened until they foretell the held-out error.

        They are never narrowed, since that error says little of what is never measured.
        """
        simulation, random = self.simulation, np.random.default_rng(0)
        scan, noise = simulation.scan, simulation.noise
        count = int(np.clip(_NUMBERS // simulation.mean.size, 1, _MOST_DRAWS))
        total, misses, in_runs = (
            np.zeros(scan.shape, np.float32),
            [],
            np.zeros(len(self.run_misses)),
        )
        for number in range(count):
            held = self.folds[number % len(self.folds)]
            error = simulation.error(scan.kept & ~held & ~self.runs, random)
            total += squares(error)
            misses.append((seen := scan(error))[held])
            in_runs += squares(seen[self.runs]) / count
        slack = _UNEXPLAINED * noise
        ratio = (simulation.excess + slack) / (typical(np.concatenate(misses)) + slack or 1.0)
        factor = max(ratio, self._ratio_in_runs(in_runs) / _CHANCE, 1)
        total *= factor / count
        if simulation.ghosts > FAINT_GHOSTS:
            total += sum(squares(simulation.aliasing(random)) for _ in range(count + 1)) / (
                count + 1
            )
        return simulation.shrinkage.pooled(total, _SQUARES / count)

    def _ratio_in_runs(self, foretold: Array) -> float:
        """The squared errors in the held-out runs over these, as a weighted geometric mean."""
        if not len(foretold):
            return 1.0
        runs = np.unique(self.simulation.scan.runs()[self.runs], return_inverse=True)[1]
        noise = self.simulation.noise * np.bincount(runs)
        real = np.maximum(np.bincount(runs, squares(self.run_misses)) - noise, 0)
        real, foretold = (
            each + _UNEXPLAINED * noise + 1e-20 for each in (real, np.bincount(runs, foretold))
        )
        return float(np.exp(np.average(np.log(real / foretold), weights=foretold)))


def _held_out(scan: Scan, count: int) -> tuple[list[Bools], Bools]:
    """Real gaps are often whole runs, such as rows of k-space, and those are harder to predict.

    The error lies mostly where the measurements are large, so large runs are likelier to be chosen.
    Those above the mean are seldom missing in a real scan, and cannot be spared.
    """
    labels, sizes = scan.runs(), squares(scan.values)
    means = np.bincount(labels, sizes) / np.maximum(np.bincount(labels), 1)
    chances = np.where(means <= means.mean(), np.sqrt(means, dtype=float), 0)
    runs = np.zeros(len(labels), dtype=bool)
    if (size := min(int(_RUN_SHARE * np.count_nonzero(chances)), _MOST_RUNS)) >= _FEWEST_RUNS:
        runs = holdout.scattered(len(means), size, chances=chances)[0][labels] & scan.kept
    spare = scan.kept & ~runs & (sizes <= _LARGE**2 * sizes[scan.kept].mean())
    size = math.ceil(np.clip(_HELD, *np.multiply(_SHARES, spare.sum())))
    return holdout.scattered(len(sizes), size, count, chances=1.0 * spare), runs


def selected(
    scan: Scan,
    priors: Sequence[Shrinkage],
    noise: float | None,
    monitor: Monitor,
    observe: Callable[[str, Any], None],
    *,
    screen: bool,
) -> Found | Bools:
    """`noise` is a variance, if it is known. `observe` is told of each step, and of its model.

    With `screen`, it ends as soon as it finds outliers, and gives those instead.
    """
    small, values = math.prod(scan.shape) <= _SMALL, np.where(scan.kept, scan.values, np.nan)
    folds, runs = _held_out(scan, _FOLDS if small else 1)
    names = [
        f"{'blocks' if own.ordered else 'low-rank'} {number}" for number, own in enumerate(priors)
    ]

    def leader() -> Entry:
        return min(race.entries.values(), key=lambda entry: entry.error)

    def note(stage: str, error: float, mean: Callable[[], Array]) -> None:
        observe("anneal", leader().models[0])

    def fit(prior: Shrinkage, schedule: Schedule, fold: Fold) -> Iterator[Model]:
        start: Any = fold.models["linear"]
        return Annealed(scan, prior, schedule, start.x, fold.number).path(fold.values)

    race = Race(np.where(runs, np.nan, values), folds, monitor, note, names[0], score=_score)
    race.run(linear := Entry("linear", lambda fold: iter([Linear.of(scan, fold.values)])))
    film, still = len(scan.shape) > 2, linear.models[0].mean
    if screen and film and (outliers := spikes(scan, still, still=True)).any():
        return outliers
    entries = []
    for name, prior in zip(names, priors, strict=True):
        schedule = Schedule(_FALL, noise or 0.0, lambda: monitor.used, small)
        entries.append(
            _Prior(name, partial(fit, prior, schedule), race=race, schedule=schedule, noise=noise)
        )
    race.run(*entries, share=ANNEALING_SHARE)

    best = min(entries, key=lambda entry: entry.error)
    kept: list[Any] = best.models
    run_misses, total = (scan.values - scan(kept[0].x))[runs], kept[0].x
    for steps in zip(*(model.updated(values, thorough=True) for model in kept), strict=False):
        observe("average", steps[-1])
        total = sum(step.x for step in steps) / len(steps)
    if screen and (outliers := spikes(scan, scan(total))).any():
        return outliers
    # Held-out measurements cannot tell a thing from its ghost, so they cannot speak for the prior.
    ghosts = coherence(scan) ** 2
    weight = max(ghosts, stacking.share(best.misses, linear.misses))
    if weight > FAINT_GHOSTS:
        plain = Linear.corrected(scan, np.where(scan.kept, scan(total), np.nan))
        total = total + weight * (plain.x - total)
    missed = typical(best.misses)
    if noise is None:
        # A held-out residual is as many times too large as a fitted one is too small.
        noise = math.sqrt(missed * min(best.fitted, missed))
    excess = max(missed - noise, _UNEXPLAINED * missed, 1e-12)
    simulation = Simulation(scan, kept[0].shrinkage, total, noise, excess, ghosts)
    weights = {best.name: 1 - weight, linear.name: weight}
    return Found(simulation, folds, best.misses, runs, run_misses, weights, race.hurried)
