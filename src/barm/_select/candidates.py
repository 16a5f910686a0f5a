"""Which models are tried on a grid of cells, and how each of them sees it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from barm._data import gaps
from barm._data.grid import Lags, Seasons, Unfolding
from barm._data.order import ORDERED, roughness
from barm._data.transform import Transform, steadying_power
from barm._linalg.basis import LONGEST, Basis
from barm._models.factors.sampling import MatrixFactors
from barm._models.factors.tensor import TensorFactors
from barm._models.field.learning import LearningField
from barm._models.interface import Model
from barm._models.interpolation import Harmonic, Lines
from barm._models.mixture.fitting import gaussian, gaussian_from
from barm._models.statespace import model as statespace
from barm._select import holdout
from barm._select.race import Entry, Fold, Note, Path, Race, Settling
from barm._support.monitor import Monitor
from barm._support.types import Array, Bools, Floats

# An array gets the full effort up to this many cells, and then less, down to this share of it.
_FULL_EFFORT, _LEAST_EFFORT = 600_000, 0.3
# With less effort than this, the candidates that gain least are left out.
_THRIFTY = 0.5
_ROUNDS, _HARMONIC_STEPS = 8, 20
# In a large array, the plain field gets only these rounds if other fields go on from it.
_STARTING = 3
# With fewer cells, a round is so cheap that a field gets one more chance to gain.
_CHEAP = 100_000
# A basis is learned for an axis that has this many times as many fibres as slices.
_FIBRES = 3
# A regression on all the other columns is tried for up to this many.
MOST_COLUMNS = 200
# The sampler is judged after a third of its sweeps. Its errors then fall to about this share.
CREDIT = 0.9
# A tensor's second batch of sweeps leaves at least this share of the error of its first.
_TENSOR_PACE = 0.55
# It has settled after so many, unless it is what fills this array.
_BATCHES = 6
Heat = list[Entry]


def effort_for(cells: int) -> float:
    return float(np.clip((_FULL_EFFORT / cells) ** 0.5, _LEAST_EFFORT, 1))


@dataclass(frozen=True, eq=False)
class View:
    transform: Transform
    reshape: Seasons | Unfolding | Lags | None = None

    def __call__(self, values: Array, pad: float | None = np.nan) -> Array:
        values = self.transform(values)
        return self.reshape(values.astype(np.float32), pad) if self.reshape else values

    def cells(self, values: Any) -> Any:
        """From the model's shape to the grid's."""
        return self.reshape.back(values) if self.reshape and np.ndim(values) else values

    def back(self, mean: Array, variance: Array | float) -> tuple[Array, Array]:
        found = self.transform.back(self.cells(mean), self.cells(variance))
        if np.ndim(self.transform.unit) and np.size(self.transform.unit) > 1:
            return found
        return found[0].astype(mean.dtype, copy=False), found[1]

    def steps(self, models: Iterator[Model | None]) -> Iterator[Model | None]:
        return (model and Viewed(model, self) for model in models)


@dataclass(frozen=True, eq=False)
class Viewed(Model):
    """A model that sees the grid in a `view` of its own."""

    model: Model
    view: View

    @property
    def states_variance(self) -> bool:
        return self.model.states_variance

    @cached_property
    def mean(self) -> Array:
        straight = self.view.transform.straight
        return self.view.back(self.model.mean, 0.0 if straight else self.model.rough_variance())[0]

    def updated(self, values: Array, *, thorough: bool) -> Iterator[Model]:
        steps = self.model.updated(self.view(values), thorough=thorough)
        return (Viewed(model, self.view) for model in steps)

    def variance(self) -> Array:
        return self.view.back(self.model.mean, self.model.variance())[1]

    def denoised(self) -> tuple[Array, Array]:
        clean, noise = self.model.denoised()
        return self.view.back(clean, 0.0)[0], self.view.back(clean, noise)[1]

    def errors(self, count: int) -> Array:
        return np.stack([self.view.cells(each) for each in self.model.errors(count)])


def lines(axes: Sequence[int], past: bool = False, places: Array | None = None) -> Heat:
    def entry(axis: int) -> Entry:
        name = f"interpolation {axis}"
        return Entry(name, lambda fold: iter([Lines(fold.values, axis, past, places)]))

    return list(map(entry, axes))


def regression(view: View, floor: Floats) -> Heat:
    """Of each column on the others. `floor` is the least variance of each."""

    def fit(fold: Fold) -> Iterator[Model | None]:
        return view.steps(gaussian(view(fold.values), floor, 0.4))

    return [Path("regression", fit, gain=0.015)] if 1 < len(floor) <= MOST_COLUMNS else []


def lagged(view: View, floor: Floats) -> Entry:
    """A regression of each column on all of them, in the rows nearby too."""

    def fit(fold: Fold) -> Iterator[Model | None]:
        return view.steps(gaussian_from(view(fold.values), view(fold.start()), floor))

    return Entry("lagged", fit)


def matrix_factors(make: Callable[[Array], MatrixFactors], view: View | None = None) -> Entry:
    def fit(fold: Fold) -> Iterator[Model | None]:
        return view.steps(make(view(fold.values)).steps()) if view else make(fold.values).steps()

    return Entry("factors", fit, credit=CREDIT)


def state_space(transform: Transform, periods: Sequence[int], clock: statespace.Clock) -> Entry:
    view = View(transform)

    def fit(fold: Fold) -> Iterator[Model | None]:
        return view.steps(
            statespace.fit(
                view(fold.values), view(fold.start(), None), periods, clock, fold.affords
            )
        )

    return Entry("state-space", fit)


@dataclass(frozen=True, eq=False)
class Arrays:
    """The candidates that see the grid as an array, with its cycles as further axes."""

    values: Array
    wanted: Bools
    plain: Transform
    steady: Transform
    """Under which neighbours differ as much at all levels."""
    seasons: Seasons
    effort: float
    patience: int = 1
    """The plain field may take this many times its rounds, and as many that gain little."""

    @classmethod
    def of(cls, values: Array, wanted: Bools, cells: int) -> "Arrays":
        """The values may be one tile of so many `cells`."""
        plain, power = Transform.of(values, by_column=False), steadying_power(values)
        steady = plain if power == 1 else Transform.of(values, power, by_column=False)
        effort = effort_for(max(cells, values.size))
        return cls(values, wanted, plain, steady, Seasons.of(plain(values)), effort)

    def race(self, monitor: Monitor, note: Note) -> Race:
        folds = holdout.folds(~np.isnan(self.values), self.wanted, uncut=False)
        folds = [holdout.with_copies(held, self.values) for held in folds]
        settings: dict[str, Any] = {"units": self.plain.unit, "trials": holdout.trials}
        return Race(self.values, folds, monitor, note, "field", gaps.kinds, **settings)

    def heats(self) -> list[Heat]:
        first = [lines(np.flatnonzero(self.ordered).tolist()), [self.harmonic()]]
        return [*first, [self.field(), *self.tensors()], *self.bases()]

    @cached_property
    def ordered(self) -> Bools:
        """Of the axes. If none is, all are tried."""
        found = (roughness(self.steady(self.values)) < ORDERED) & (np.array(self.values.shape) > 1)
        return found if found.any() else np.array(self.values.shape) > 1

    def harmonic(self) -> Entry:
        view = View(self.steady, Seasons(self.values.shape))
        steps, ordered = (
            round(_HARMONIC_STEPS * self.effort),
            self.ordered[np.array(self.values.shape) > 1],
        )

        def fit(fold: Fold) -> Iterator[Model | None]:
            return view.steps(
                iter([Harmonic(view(fold.values), ordered, view(fold.start(), None), steps)])
            )

        return Entry("harmonic", fit)

    def field(self, axes: Sequence[int] = (), follows: str | None = None, name: str = "") -> Entry:
        """With cosines as its basis, except along `axes`, where that is the best fill's factors."""
        view = View(self.steady, seasons := self.seasons if axes else Seasons(self.values.shape))

        patience = max(1 if axes else self.patience, 1 + (self.values.size < _CHEAP))
        starts_others = not (axes or name) and _THRIFTY <= self.effort < 1 and self.short_axes

        def fit(fold: Fold) -> Iterator[Model | None]:
            values, start = view(fold.values), view(fold.start(), None)
            basis = Basis.fitted(np.where(np.isnan(values), start, values), axes)
            wanted = seasons(self.wanted | ~np.isnan(self.values), False)
            rounds = round(_ROUNDS * self.effort**0.5 * (1 if axes else self.patience))
            rounds = _STARTING if starts_others else rounds
            return view.steps(
                LearningField(basis, values, start, fold.miss(), wanted, rounds).steps()
            )

        return Settling(
            name or (f"bases {len(axes)}" if axes else "field"),
            fit,
            follows,
            patience=patience,
        )

    def tensors(self) -> Heat:
        """Two chains: one on the data's scale, and one on the steadier scale."""

        def entry(seed: int, transform: Transform) -> Entry:
            view = View(transform, self.seasons)

            def fit(fold: Fold) -> Iterator[Model | None]:
                return view.steps(TensorFactors(view(fold.values), seed, self.effort).steps())

            return Entry(f"tensor {seed}", fit, work=400.0, pace=_TENSOR_PACE, enough=_BATCHES)

        return [entry(0, self.plain), entry(1, self.steady)] if len(self.seasons.shape) > 2 else []

    @property
    def short_axes(self) -> list[int]:
        """Those that a basis can be learned for, the shortest first."""
        shape = self.seasons.shape
        return [
            axis
            for axis in np.argsort(shape, kind="stable").tolist()
            if shape[axis] <= LONGEST and _FIBRES * shape[axis] ** 2 <= np.prod(shape)
        ]

    def bases(self) -> list[Heat]:
        """Fields with learned factors along some axes, and then along all that are short enough."""
        axes, heats, follows, count = self.short_axes, [], None, len(self.seasons.shape)
        counts = sorted({min(len(axes), count - 1), len(axes)} - {0})
        if self.effort < _THRIFTY:
            counts, follows = counts[:1], "tensor 1" if count > 2 else None
        for count in counts:
            heats.append([entry := self.field(axes[:count], follows)])
            follows = entry.name
        return heats
