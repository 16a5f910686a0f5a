"""From a finished race to one answer: stack, calibrate, and show the models the held-out cells."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from barm._data.gaps import CLASSES
from barm._data.lines import MEDIAN
from barm._models.interface import Estimate, Model
from barm._select.calibration import Calibration
from barm._select.race import Race
from barm._select.stacking import Stack
from barm._support.monitor import Halt
from barm._support.numbers import squares
from barm._support.status import Status
from barm._support.threads import side_by_side
from barm._support.types import Array, Bools, Ints

# A candidate with less weight than this spends little time on the held-out cells.
_THOROUGH = 0.25
# With fewer held-out cells than this, noise is hard to tell from signal, and less of it is removed.
_TELLING = 10


class Combiner(NamedTuple):
    """How the candidates' estimates become one."""

    stack: Stack
    default: str
    leader: str
    """The best candidate that states a variance."""
    calibration: Calibration = Calibration.none()

    @classmethod
    def of(cls, race: Race, *, rivals: bool = True) -> "Combiner":
        """Without `rivals`, the default leads."""
        stating = [
            name
            for name, entry in race.entries.items()
            if name == race.default
            or (rivals and entry.models[0].states_variance and not entry.hopeless)
        ]
        leader = min(stating, key=lambda name: race.entries[name].error)
        combiner, found = cls(race.stack(), race.default, leader), {}
        for name in combiner.names:
            entry, variance = race.entries[name], None
            if name in (race.default, leader):
                variance = race.held(*(model.variance() for model in entry.models))
            # Its variance will fall as it settles too, so only half of the credit is new.
            found[name] = Estimate(entry.credit**0.5 * entry.misses * race.held_units, variance)
        misses, signs = combiner.signs(found, *race.cells[:2], race.held_units)
        errors = misses / race.held_units, race.entries[race.default].misses
        return combiner._replace(calibration=Calibration.learned(*errors, signs, race.cells))

    @property
    def names(self) -> list[str]:
        """Those of the candidates that it needs."""
        weighed = (name for name, own in zip(*self.stack, strict=True) if own.any())
        return list(dict.fromkeys([self.default, self.leader, *weighed]))

    def signs(
        self, found: Mapping[str, Estimate], classes: Ints, groups: Ints, units: Array | float
    ) -> tuple[Array, list[Array]]:
        """The stacked mean, and what foretells its errors: two variances, and the disagreement."""
        mean = self.stack.combined({name: own.mean for name, own in found.items()}, classes, groups)
        apart = {name: squares((own.mean - mean) / units) for name, own in found.items()}
        first, second = (
            np.asarray(found[name].variance / np.square(units), np.float32) + np.float32(1e-20)
            for name in (self.default, self.leader)
        )
        ratios = second / first, self.stack.combined(apart, classes, groups) / first + 0.02
        return mean, [np.log(own, dtype=np.float32) for own in (first, *ratios)]

    def __call__(
        self, found: Mapping[str, Estimate], classes: Ints, groups: Ints, units: Array | float
    ) -> tuple[Array, Array]:
        """The mean, and the variance of a new measurement."""
        mean, signs = self.signs(found, classes, groups, units)
        return mean, self.calibration.variances(signs, classes) * np.square(units)


@dataclass(frozen=True, eq=False)
class Selection:
    combiner: Combiner
    models: dict[str, Model]
    """Those that count, fitted to all the values."""
    values: Array
    wanted: Bools | None
    classes: Ints
    groups: Ints
    units: Array | float

    @classmethod
    def of(cls, race: Race, wanted: Bools | None, *, rivals: bool = True) -> "Selection":
        """For the gaps that are `wanted`, or for any."""
        combiner, classes = Combiner.of(race, rivals=rivals), race.classes(np.isnan(race.values))
        selection = cls(combiner, {}, race.values, wanted, classes, race.groups, race.units)
        stating = combiner.default, combiner.leader
        for name in combiner.names:
            if wanted is None or selection.shares[name] or name in stating:
                selection.models[name] = race.entries[name].models[0]
        selection._update(race)
        return selection

    @cached_property
    def shares(self) -> dict[str, float]:
        """The weight of each candidate on the real gaps."""
        gaps = np.isnan(self.values) if self.wanted is None else self.wanted
        groups = np.broadcast_to(self.groups, gaps.shape)[gaps]
        return self.combiner.stack.shares(self.classes[gaps], groups)

    def _update(self, race: Race) -> None:
        """A limit may end it. The models then stay as they are."""
        running = {
            name: model.updated(
                race.values, thorough=self.shares[name] > _THOROUGH and not race.hurried
            )
            for name, model in self.models.items()
        }
        try:
            while running:
                work = sum(race.entries[name].work for name in running) * race.values.size
                steps = side_by_side([partial(next, own, None) for own in running.values()], work)
                for name, model in zip(list(running), steps, strict=True):
                    if model is None:
                        del running[name]
                    else:
                        self.models[name] = model
                if running:
                    race.note("refit", min(race.error, 1.0), self.mean)
                    race.monitor.tick()
        except Halt as halt:
            if halt.status is Status.STOPPED:
                raise
            race.hurried = True

    def mean(self) -> Array:
        means = {name: model.mean for name, model in self.models.items()}
        return self.combiner.stack.combined(means, self.classes, self.groups)

    def estimate(self) -> tuple[Array, Array]:
        stating = self.combiner.default, self.combiner.leader
        found = {
            name: Estimate(model.mean, model.variance() if name in stating else None)
            for name, model in self.models.items()
        }
        return self.combiner(found, self.classes, self.groups, self.units)


def noise_share(race: Race, noise: Array) -> float:
    """How much of a model's `noise` is real. It is no more than the easiest held-out cells show."""
    easiest = race.cells.classes == race.cells.classes.min(initial=CLASSES)
    ratios = (race.misses() * race.held_units) ** 2 / (race.held(noise) + 1e-300)
    share = min(np.median(ratios[easiest]) / MEDIAN**2, 1) if easiest.any() else 0.0
    return float(share * min(len(ratios) / _TELLING, 1) ** 2)
