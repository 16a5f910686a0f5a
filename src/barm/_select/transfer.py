"""The race is run on one tile. If neighbours alone fill that well, the others only apply it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from barm._data import gaps
from barm._data.grid import Seasons
from barm._data.interpolation import harmonic
from barm._models.field.model import Prior
from barm._models.interface import Model
from barm._models.interpolation import Lines
from barm._select.candidates import Arrays, View, Viewed
from barm._select.race import Entry, Note, Race
from barm._select.selection import Combiner, Selection, noise_share
from barm._support.monitor import Monitor
from barm._support.types import Array

# Patterns that recur across the array matter if the fill has this many times the error without.
_RECURRING = 1.1
# A tile is unlike the first if over this share of its gaps are harder than any of those were.
_UNLIKE = 0.02
# It takes this many held-out cells to speak for other tiles.
_ENOUGH = 500
# A tile whose error is under this share of its deviation has next to nothing to teach.
_FLAT = 1e-3
_LOCAL = "interpolation", "harmonic", "field"


@dataclass(frozen=True, eq=False)
class Learned:
    prior: Prior
    axis: int
    """That along which straight lines did best."""
    combiner: Combiner
    noise_share: float

    @classmethod
    def of(cls, tile: Arrays, monitor: Monitor) -> "Learned | None":
        """None if each tile has to be learned from."""
        race = tile.race(monitor, lambda *_: None)
        if len(race.truth) < _ENOUGH or not (found := _local(tile, race)):
            return None
        prior, axis = found
        # The weights and the error bars are those of the models as they will be applied.
        models = _applied(prior, axis, tile, race.training[0], lambda model: None)
        race.run(*(Entry(name, partial(_given, own)) for name, own in models.items()))
        return cls(prior, axis, Combiner.of(race), noise_share(race, models["field"].denoised()[1]))

    def given(self, arrays: Arrays, monitor: Monitor, note: Note) -> Selection | None:
        """None if the first tile had no gaps like these, or its values were too unlike these."""
        values, wanted, spread = arrays.values, arrays.wanted, self.prior.spread
        assert spread
        missing = np.isnan(values)
        classes, difficulty = gaps.kinds(missing), spread.difficulty(missing)
        untried = self.combiner.calibration.classes[2, gaps.EMPTY] == 0 and bool(
            np.any(wanted & (classes == gaps.EMPTY))
        )
        if untried or np.sum(wanted & (difficulty > spread.hardest)) > _UNLIKE * wanted.sum():
            return None

        def step(model: Model) -> None:
            note("field", self.prior.miss, lambda: model.mean)
            monitor.tick()

        models = _applied(self.prior, self.axis, arrays, values, step, difficulty)
        field: Any = models["field"]
        if not field.model.suits:
            return None
        models = {name: models[name] for name in self.combiner.names}
        groups = np.zeros((), np.intp)
        return Selection(self.combiner, models, values, wanted, classes, groups, arrays.plain.unit)


def _local(tile: Arrays, race: Race) -> tuple[Prior, int] | None:
    """The plain field and the best axis for straight lines, unless recurring patterns matter."""
    # The other fields go on from the plain one, and would be ahead unless it had settled.
    race, heats = replace(race, entries={}), replace(tile, patience=3).heats()
    for heat in heats:
        race.run(*heat, share=0.9)
    local = min(entry.error for name, entry in race.entries.items() if name.startswith(_LOCAL))
    if race.hurried or not _FLAT < local <= _RECURRING * race.error:
        return None
    field: Any = race.entries["field"].models[0]
    axis = int(min(heats[0], key=lambda entry: entry.error).name.split()[1])
    return field.model.predictor(with_spread=True), axis


def _given(model: Model, fold: object) -> Iterator[Model]:
    yield model


def _applied(
    prior: Prior,
    axis: int,
    arrays: Arrays,
    values: Array,
    step: Callable[[Model], None],
    difficulty: Array | None = None,
) -> dict[str, Model]:
    lines, view = Lines(values, axis), View(arrays.steady, Seasons(values.shape))
    steady = view(values)
    field = prior.field(steady, harmonic(steady, range(steady.ndim)), difficulty)
    for model in field.steps():
        step(Viewed(model, view))
    return {"field": Viewed(field, view), f"interpolation {axis}": lines}
