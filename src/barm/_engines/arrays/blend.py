"""Fit the model in several forms, and blend their fills by how well they do on held-out gaps."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from barm._engines.arrays import factors
from barm._engines.arrays.basis import LONGEST, Basis, frequencies
from barm._engines.arrays.canvas import Fold
from barm._engines.arrays.field import Field, solve
from barm._engines.arrays.scale import Scale, steadying_power
from barm._engines.gibbs import sampling
from barm._operators.pattern import Pattern
from barm._solvers.monitor import Halt, Monitor
from barm._solvers.problem import Wish
from barm._statistics import gaps
from barm._statistics.interpolation import linear
from barm._statistics.order import roughness
from barm._support.axes import other_axes
from barm._support.status import Status
from barm._support.threads import side_by_side
from barm._support.types import Array, Bools, Factors, Floats

# An array gets the full effort up to this many cells, and then less, down to this share of it.
_FULL_EFFORT, _LEAST_EFFORT = 600_000, 0.3
# The share of the known cells that is held out. A small array needs more, to reach this many.
_HELD, _MOST_HELD, _ENOUGH = 0.03, 0.15, 1000
# The chains are judged after each batch of sweeps, and only the later batches are averaged.
_SWEEPS, _BATCHES, _BURNED, _LAST_SWEEPS = 5, 11, 3, 20
# Chains that take their error to this share of it in two batches may run this many times as long.
_FALLING, _LONGER = 0.9, 4
_FIRST_ROUNDS, _ROUNDS, _HARMONIC_STEPS = 3, 8, 20
# With less effort than this, the steps that gain least are left out.
_THRIFTY = 0.5
# A form is given up if its error is this many times the best, and falls by less than this share.
_BEHIND, _PROGRESS = 1.4, 0.25
# A field has settled when two rounds lower its error by less than this share.
_SETTLED = 0.004
# The sampler for matrices runs if the chains' error is under this many times the best. It and
# the chains run again on all the data if their weight is over this.
_SCOUTED, _RERUN = 1.7, 0.3
# More bases are learned while the last have under this many times the local field's error.
_LEVEL = 1.1
# Factors are learned for an axis that has this many times as many fibres as slices.
_FIBRES = 3
# Under a limit on time or steps, the three stages end when these shares of it have gone.
_SHARES = 0.2, 0.5, 0.7
# This many held-out cells count for as much as the belief that all forms deserve a say.
_BELIEF = 15.0
# The cells of one gap err together, so they say less. Each form's variance is raised by this share.
_SHARED = 0.02
# On empty slices, factors count only if they take the error under this share of the others'.
_CLEAR = 0.75
# Errors beyond this quantile count as no larger than it, so that a few wild ones cannot decide.
_CLIPPED = 0.8
# An axis has an order if it is no rougher than this.
_ORDERED = 0.6
LOCAL = "linear", "harmonic", "field"


def effort_for(cells: int) -> float:
    return float(np.clip((_FULL_EFFORT / cells) ** 0.5, _LEAST_EFFORT, 1))


@dataclass(eq=False)
class Form:
    """One fill of the whole canvas, on the data's scale."""

    name: str
    fill: Array
    missed: Floats
    """Its errors on the held-out cells, from before it saw them."""
    variances: Floats
    """Its typical squared error on its own scale, for each kind of gap."""
    field: Field | None = None
    fold: Fold | None = None
    surprises: list[Array] | None = None
    """The field's, from before it saw the held-out cells."""


@dataclass(eq=False)
class Blend:
    values: Array
    """NaN in the gaps."""
    wanted: Bools
    effort: float
    """The share of the usual work that an array of this size gets."""
    monitor: Monitor
    note: Callable[[str, float, Callable[[], Array]], None]
    """Is told each step: its stage, the held-out error over the deviation, and the fill so far."""
    forms: dict[str, Form] = field(default_factory=dict)
    plan: tuple[Bools, Fold] | None = None
    """The cells to hold out, and the cycles, if the caller knows better."""

    def __post_init__(self) -> None:
        values, random = self.values, np.random.default_rng(0)
        self.seen, self.kind = ~np.isnan(values), gaps.kinds(np.isnan(values))
        self.plain, self.scale = Scale.of(values), Scale.of(values, steadying_power(values))
        self.scaled = self.scale(values)
        self.held, self.fold = self.plan or (self._held_out(random), Fold.of(self.plain(values)))
        self.known = self.seen & ~self.held
        self.held_kind = gaps.kinds(~self.known)[self.held]
        self._shocks = random.standard_normal(values.shape, np.float32)
        self.doubt: Array | None = None
        """The variance of each cell under the chains, if they ran."""
        self._chains: list[tuple[Scale, factors.Chain, Form]] = []
        self.ordered = roughness(self.scaled) < _ORDERED
        self.hurried, self._factors_lost, self._axis = False, False, 0

    def _held_out(self, random: np.random.Generator) -> Bools:
        share = np.clip(_ENOUGH / self.seen.sum(), _HELD, _MOST_HELD)
        held = gaps.held_out(self.seen, self.wanted, self.kind, float(share), random)
        return np.asarray(held & (held.sum() < self.seen.sum() / 2))

    def fit(self, enough: Callable[[], bool] = bool) -> None:
        """All forms, as far as the limits allow, unless the factors are already `enough`."""
        try:
            self.fit_locally()
            self.fit_factors()
            if enough():
                return
            self.fit_bases()
        except Halt as halt:
            if halt.status is Status.STOPPED or "field" not in self.forms:
                raise
            self.hurried = True
        self.finish()

    def error(self, form: Form | None = None) -> float:
        """On the held-out cells: that of this form, or else of the best."""
        forms = [form] if form else self.forms.values()
        return min(float(np.sqrt(np.sum(f.missed**2) / max(len(f.missed), 1))) for f in forms)

    def _turns(self, count: float, stage: int) -> Iterator[int]:
        for turn in range(max(round(count), 1)):
            if turn and self.monitor.used > _SHARES[stage]:
                self.hurried = True
                return
            self.monitor.tick()
            yield turn

    def _offer(
        self,
        name: str,
        scale: Scale,
        fill: Array,
        own: Field | None = None,
        fold: Fold | None = None,
    ) -> Form:
        """Under a power, the mean of a gap is more than its median, by how far off it may be."""
        squares, variances = (fill[self.held] - scale(self.values[self.held])) ** 2, np.zeros(3)
        for kind in np.unique(self.held_kind):
            variances[kind:] = 1.5 * np.median(squares[self.held_kind == kind])
        fill = scale.back(fill, variances[self.kind] if scale.power < 1 else 0.0)
        missed = fill[self.held] - self.values[self.held]
        form = Form(name, fill.astype(np.float32), missed, variances, own, fold)
        self.forms[name] = form
        self.note(name.split()[0], self.error() / self.plain.unit, self.mean)
        return form

    def _linear(self, seen: Bools, axis: int, otherwise: Array) -> Array:
        filled = linear(np.where(seen, self.scaled, np.nan), axis)
        return np.where(np.isnan(filled), otherwise, filled)

    def _harmonic(self, seen: Bools, start: Array) -> Array:
        """Each gap is the mean of its neighbours, along the axes that have an order."""
        weights = np.where(self.ordered | ~self.ordered.any(), 1.0, 1e-3)
        variances = (frequencies(seen.shape, weights.tolist()) + 1e-4) ** -1
        start, gone = np.where(seen, self.scaled, start), (~seen).astype(np.float32)
        steps = round(_HARMONIC_STEPS * self.effort)
        return start + solve(Basis(start.shape), variances, gone, start, steps, 0.7)[0]

    def _offsets(self) -> Array:
        """The mean of the known cells, with an offset for each slice of each axis."""
        fit, left = np.zeros_like(self.scaled), np.where(self.known, self.scaled, 0)
        for axes in [None, *(other_axes(fit, axis) for axis in range(fit.ndim * (fit.ndim > 1)))]:
            counts = self.known.sum(axes, np.float32, keepdims=True)
            move = left.sum(axes, keepdims=True) / (counts + (axes is not None))
            fit, left = fit + move, left - move * self.known
        return fit

    def _field(self, basis: Basis, fold: Fold, start: Array) -> Field:
        missed = np.abs(start - self.scaled)[self.held]
        size = np.float32(1.25 * missed.mean() if len(missed) else 0.5)
        filled = fold(np.where(self.known, self.scaled, start))
        return Field(basis, filled, fold(self.known), fold(size * self._shocks))

    def _improve(self, name: str, own: Field, fold: Fold, rounds: float, stage: int) -> None:
        errors = [np.inf, np.inf]
        for _ in self._turns(rounds * self.effort, stage):
            own.improve()
            form = self._offer(name, self.scale, fold.back(own.filled), own, fold)
            errors.append(last := self.error(form))
            behind = last > max(_BEHIND * self.error(), (1 - _PROGRESS) * errors[-2])
            if behind or last > (1 - _SETTLED) * errors[-3]:
                return

    def fit_locally(self) -> None:
        """Interpolation, and a field whose spectrum is learned."""
        self.monitor.tick()
        offsets, flat = self._offsets(), Fold(self.values.shape)
        axes = np.flatnonzero(self.ordered | ~self.ordered.any()).tolist()
        lines = [self._linear(self.known, axis, offsets) for axis in axes]
        best = int(np.argmin([np.sum((own - self.scaled)[self.held] ** 2) for own in lines]))
        self._axis = int(axes[best])
        self._offer("linear", self.scale, start := lines[best])
        del lines
        self._offer("harmonic", self.scale, self._harmonic(self.known, start))
        own = self._field(Basis(start.shape), flat, self.scale(self.mean()))
        self._improve("field", own, flat, _FIRST_ROUNDS / self.effort**0.5, 0)

    def fit_factors(self) -> None:
        """Two chains: one on the data's scale, and one on the steadier scale if there is one."""
        fold, seen, scales = self.fold, self.fold(self.known), (self.plain, self.scale)
        if seen.ndim < 2:
            return
        count, errors, falling = factors.count_for(seen), [np.inf], True
        chains = [
            factors.Chain(fold(scale(self.values)), seen, count, seed)
            for seed, scale in enumerate(scales)
        ]
        planned = round(_BATCHES * self.effort**0.5)
        for batch in self._turns(_LONGER * planned, 1):
            for chain in chains if batch <= _BURNED or falling else ():
                chain.restart_average()
            for _ in self._turns(_SWEEPS, 1):
                side_by_side([chain.sweep for chain in chains], seen.size * count**2 / 4)
            found = [
                self._offer(f"factors {number}", scale, fold.back(chain.mean))
                for number, (scale, chain) in enumerate(zip(scales, chains, strict=True))
            ]
            errors.append(min(map(self.error, found)))
            pace = min(errors[-1] / (errors[-2] or 1.0), 1)
            falling = errors[-1] < _FALLING * errors[max(batch - 1, 0)]
            # Two more batches like the last must be enough to catch up.
            lost = errors[-1] * pace**2 > _BEHIND * self.error()
            done = batch >= (_BURNED if seen.ndim == 2 else planned - 1)
            if lost or (done and not (falling and seen.ndim > 2)):
                break
        self.doubt = fold.back(chains[0].variances)
        self._factors_lost = lost
        if seen.ndim > 2 and not lost:
            self._chains = list(zip(scales, chains, found, strict=True))
        if self.values.ndim == 2 and errors[-1] < _SCOUTED * self.error() and not self.hurried:
            self._offer("panel", self.plain, self._panel(self.known))

    def _panel(self, seen: Bools) -> Array:
        """The matrix sampler's mean. Its factors and its field are drawn together."""
        rows, cols = np.nonzero(seen)
        pattern, values = Pattern(rows, cols, seen.shape), self.plain(self.values[seen], np.float64)
        start, wish = Factors.zero(seen.shape), Wish(None, None, robust=True)
        with pattern.threads():
            found = sampling.sample(pattern, values, None, start, wish, self.monitor.aside())
        return found.mean.dense()

    def fit_bases(self) -> None:
        """Fields whose bases are the blend's own factors: along some axes, and along all."""
        local = self.forms["field"]
        assert local.field and local.fold
        if self.error(local) < _BEHIND * self.error():
            self._improve("field", local.field, local.fold, _ROUNDS - _FIRST_ROUNDS, 2)
        if self._factors_lost and self.effort < _THRIFTY:
            return
        fold, shape = self.fold, self.fold.shape
        axes = [
            axis
            for axis in np.argsort(shape, kind="stable").tolist()
            if shape[axis] <= LONGEST and _FIBRES * shape[axis] ** 2 <= np.prod(shape)
        ]
        for count in sorted({min(len(axes), len(shape) - 1), len(axes)} - {0}):
            whole = fold(np.where(self.known, self.scaled, start := self.scale(self.mean())))
            own = self._field(Basis.fitted(whole, axes[:count]), fold, start)
            self._improve(f"bases {count}", own, fold, _ROUNDS, 2)
            if (
                self.error(self.forms[f"bases {count}"]) > _LEVEL * self.error(local)
                or self.effort < _THRIFTY
            ):
                break

    def finish(self) -> None:
        """Show the held-out cells to the forms that count."""
        best, shares = self.best_field, self.shares()
        assert best.field
        best.surprises = best.field.surprises()
        chained = sum(s for s, name in zip(shares, self.forms, strict=True) if "factors" in name)
        if self._chains and chained > _RERUN and not self.hurried:
            self._finish_factors()
        thrifty = self.effort < _THRIFTY
        for form, share in zip(self.forms.values(), shares, strict=True):
            if form.field and form.fold and (share or form is best or form.name == "field"):
                form.field.show(form.fold(self.scaled), form.fold(self.held))
                if not self.hurried and (self._factors_lost or not thrifty):
                    form.field.improve()
                form.field.improve(learn=False)
                fill = form.fold.back(form.field.filled)
            elif share and form.name == "linear":
                fill = self._linear(self.seen, self._axis, self.scale(form.fill))
            elif share > (_RERUN if thrifty else 0) and form.name == "harmonic":
                fill = self._harmonic(self.seen, self.scale(form.fill))
            elif share > _RERUN and form.name == "panel" and not self.hurried:
                fill = self.scale(self.plain.back(self._panel(self.seen)))
            else:
                continue
            form.fill = self.scale.back(fill, form.variances[self.kind]).astype(np.float32)
        self._chains = []
        for form in self.forms.values():
            form.field = form.field if form is best or form.name == "field" else None

    def _finish_factors(self) -> None:
        """The chains go on with all the data."""
        fold = self.fold
        for scale, chain, _ in self._chains:
            chain.show(fold(scale(self.values)), fold(self.seen))
            chain.restart_average()
        for _ in range(round(_LAST_SWEEPS * self.effort)):
            side_by_side([chain.sweep for _, chain, _ in self._chains], 400.0 * self.values.size)
        for scale, chain, form in self._chains:
            form.fill = scale.back(fold.back(chain.mean), form.variances[self.kind])

    @property
    def best_field(self) -> Form:
        return min((form for form in self.forms.values() if form.field), key=self.error)

    def weights(self) -> Floats:
        """For each kind of gap, the weight of each form. They add up to 1."""
        missed = np.array([form.missed for form in self.forms.values()]) / self.plain.unit
        if missed.shape[1]:
            sizes = np.abs(missed).mean(axis=0)
            missed = missed / np.maximum(sizes / (np.quantile(sizes, _CLIPPED) + 1e-30), 1)
        local = np.array([form.name in LOCAL for form in self.forms.values()])
        pooled, found = missed @ missed.T / max(missed.shape[1], 1), []
        for kind in (gaps.SCATTERED, gaps.SOLID, gaps.EMPTY):
            own = missed[:, self.held_kind == kind]
            usable, sizes = np.ones_like(local), np.linalg.norm(own, axis=1)
            # The cells of one slice err together, so a few slices can show only a clear gain.
            if kind == gaps.EMPTY and not sizes.min() < _CLEAR * sizes[local].min():
                usable = local
            moments = own @ own.T + _BELIEF * (pooled + np.diag(pooled.diagonal() + 1e-20))
            moments += np.diag(moments.diagonal() * _SHARED * (kind != gaps.SCATTERED))
            found.append(_least_variance(moments, usable))
        return np.array(found)

    def shares(self) -> Floats:
        """The weight of each form, over all the gaps that are wanted."""
        counts = np.bincount(self.kind[self.wanted], minlength=3) + np.array([1e-9, 0, 0])
        return np.asarray(counts @ self.weights() / counts.sum())

    def mean(self, of: Callable[[Form], Array] = lambda form: form.fill) -> Array:
        total = np.zeros(self.values.shape, np.float32)
        for weights, form in zip(
            self.weights().T.astype(np.float32), self.forms.values(), strict=True
        ):
            if weights.any():
                total += weights[self.kind] * of(form)
        return total

    def missed(self) -> Floats:
        """The blend's errors on the held-out cells."""
        errors = np.array([form.missed for form in self.forms.values()])
        return np.asarray(np.sum(self.weights()[self.held_kind].T * errors, axis=0))


def _least_variance(moments: Floats, usable: Bools) -> Floats:
    """The weights, none negative, under which errors with these moments are least."""
    usable, weights = usable.copy(), np.zeros(len(usable))
    while True:
        weights[:] = 0
        weights[usable] = np.linalg.solve(moments[np.ix_(usable, usable)], np.ones(usable.sum()))
        weights /= weights.sum()
        if weights[usable].min() > 0.02:
            return weights
        usable[np.flatnonzero(usable)[weights[usable].argmin()]] = False
