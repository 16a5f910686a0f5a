"""Learn a table's model: find its typos, choose on a sample of rows, then go on with them all."""

import operator
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from barm._data.constraints import Ranges
from barm._data.transform import Transform
from barm._linalg.row_patterns import Chunks
from barm._models.mixture.fitting import Rows as Fit
from barm._models.mixture.gaussian import Mixture, Moments
from barm._models.mixture.low_rank import LowRank
from barm._select import matching
from barm._select.candidates import CREDIT
from barm._support import memory
from barm._support.monitor import Monitor
from barm._support.numbers import column_means
from barm._support.threads import serial_blas
from barm._support.types import Bools, Floats
from barm._tables.columns.coding import Coding
from barm._tables.columns.rows import ChangedRows, Rows
from barm._tables.columns.scales import Columns
from barm._tables.model import choosing
from barm._tables.model import screen as screening
from barm._tables.model.calibration import Check, HeldOut, checked
from barm._tables.model.choosing import GAUSSIAN, Mixtures, ensemble_of
from barm._tables.model.fitted import Fitted, RowModel
from barm._tables.model.refining import refined
from barm._tables.model.screen import Screen
from barm._tables.model.shapes import Shapes
from barm._tables.watch import late, notes

# A full covariance is learned for up to this many columns; to the second, with few rows.
_WIDE, _BROAD = 500, 150
# The sampler needs this many rows.
_SHORT = 6
# Rows × columns³ at which that takes about a minute.
_DEAR = 3e10
# Choices are made on a sample of rows of at most this size. EM then continues on all rows.
_SAMPLE_ROWS, _SAMPLE_CELLS = 20_000, 2**23
_MOST_PASSES, _TOLERANCE = 8, 2e-3
# Rows on which each column's tails are measured: fewer in a wide table, where each is dear.
_TAIL_ROWS, _TAIL_WORK = 2000, 4e9
# The model is chosen again if the cells whose verdict changed hold this share of the squared error.
_MATERIAL, _MOST_REFITS = 0.1, 2
# Draws look more like their columns under a warp, so it is kept unless it costs this much in error.
_WARP_COST = 0.01
# Below this error, the columns are taken to be linear in each other.
_EXACT = 1e-3


def learn(table: Rows, coding: Coding, monitor: Monitor, *, lean: bool = False) -> Fitted:
    """If `lean`, another model will fill the gaps, so the simplest one will do."""
    wide = ChangedRows(table, coding.expanded)
    columns, features = Columns.measure(wide), len(coding.levels)
    width, total = int(columns.modelled.sum()), len(columns.scale)
    blank = Screen.open(width), Transform(), Ranges.open(features), Check.none(features)
    if not width:
        return Fitted(coding, columns, None, None, *blank)
    size = min(columns.rows, _SAMPLE_ROWS, max(_SAMPLE_CELLS // width, 1000))
    memory.require(35.0 * size * total, "Fitting the table", "Use fewer columns.")
    sample = wide.take(np.sort(np.random.default_rng(0).choice(columns.rows, size, replace=False)))
    # The order in which the rows came must have no say, or a sorted table would leak its labels.
    sample = sample[
        np.lexsort(sample[:, :: total // 16 + 1].T)[np.random.default_rng(0).permutation(size)]
    ]

    coded = coding.dummies | coding.angles[coding.owners]
    # A typo would inflate its column's scale, and so hide itself and the others.
    limits = np.where(coded, [[-np.inf], [np.inf]], screening.fences(sample))
    inner = Columns.measure(ChangedRows(wide, partial(screening.within, limits)))
    if np.array_equal(inner.modelled, columns.modelled):
        columns = replace(inner, counts=columns.counts)
    fitted, Z = Fitted(coding, columns, None, None, *blank), columns.standardised(sample)
    if features <= _WIDE:
        fitted = replace(fitted, links=table.fold(_together, operator.or_))
    aside = np.isnan(columns.standardised(screening.within(limits, sample))) & ~np.isnan(Z)
    wide_table = width > _WIDE or (
        width > _BROAD and 2 * width > size >= _SHORT and all(fitted.numbers)
    )
    with serial_blas(Z.size):
        for _ in range(1 + _MOST_REFITS):
            cheap = wide_table or (lean and size * width**3 > _DEAR)
            with monitor.portion(0.9 if cheap else 0.6):
                first = _First(fitted, Z, aside, monitor, wide=cheap, lean=lean)
            before, aside = aside, first.outliers
            if monitor.hurried or not first.would_change(before):
                break
        sample[:, columns.modelled] = np.where(before, np.nan, sample[:, columns.modelled])
        ranges = Ranges.learned(coding.collapsed(sample), coding.angles)
        if first.mixtures and first.mixtures.race.error < _EXACT:
            # An exact relation between columns may rightly lead outside a column's range.
            ranges = replace(fitted.ranges, whole=ranges.whole)
        fitted = replace(first.fitted, ranges=ranges)
        shapes = Shapes.of_values(np.where(coded[coding.first], np.nan, sample[:, coding.first]))
        if lean or not first.mixtures:
            return replace(fitted, check=_check(fitted, first.trusted, first.held, first.unseen))
        fitted, members = _mixed(
            replace(fitted, shapes=shapes), first, monitor, several=size == columns.rows
        )
    return fitted if size == columns.rows else _continued(fitted, members[0], table, monitor)


def _together(block: Floats) -> Bools:
    seen = (~np.isnan(block)).astype(np.float32)
    return np.asarray(seen.T @ seen > 0)


class _First:
    """The simplest model of the rows, less the cells set `aside`, and the typos that it finds."""

    def __init__(
        self, fitted: Fitted, Z: Floats, aside: Bools, monitor: Monitor, *, wide: bool, lean: bool
    ) -> None:
        self._Z, self.trusted = Z, np.where(aside, np.nan, Z)
        owners, self.mixtures = fitted.coding.owners[fitted.columns.modelled], None
        self.held = choosing.folds(self.trusted, owners, 1 if wide or lean else 10)
        self.unseen: list[RowModel] = []
        model: Mixture | LowRank
        strength, tails = 0.0, _TAIL_ROWS
        if not wide:
            self.mixtures = Mixtures(self.trusted, self.held, fitted.weights, fitted.floor, monitor)
            self.unseen = _gaussians(self.mixtures)
            whole = self.mixtures.refitted(self.mixtures.fits(GAUSSIAN)[0])
            model, strength = whole.mixture, whole.strength
            tails = int(np.clip(_TAIL_WORK / Z.shape[1] ** 3, _TAIL_ROWS / 10, _TAIL_ROWS))
        if wide or (not lean and all(fitted.numbers) and choosing.suits_factors(self.trusted)):
            unseen, rows = choosing.factors(self.trusted, fitted.units, self.held[0], monitor)
            error = partial(_error, fitted, self.trusted, self.held[:1])
            if wide or CREDIT**2 * error([unseen]) < error(self.unseen[:1]):
                self.mixtures, self.held, self.unseen = None, self.held[:1], [unseen]
                model, strength = rows(), 0.0
        judge, some = model.judge(len(Z) + strength), slice(None, None, len(Z) // tails + 1)
        screen = Screen.learned(judge, self.trusted[some], Z[some], fitted.numbers)
        self.fitted, self._model = replace(fitted, model=model, plain=model, screen=screen), model
        self.outliers = screen.outliers(judge, Z)

    def would_change(self, before: Bools) -> bool:
        """Whether the model would, if its typos had been set aside in place of `before`."""
        if not (rows := (before != self.outliers).any(axis=1)).any():
            return False
        cells, held = np.sum(~np.isnan(self._Z)), self.held[0]
        errors = (self.unseen[0].condition(np.where(held, np.nan, self.trusted)).mean - self._Z)[
            held
        ]
        Z, before, after = self._Z[rows], before[rows], self.outliers[rows]
        guesses = self._model.condition(np.where(before | after, np.nan, Z)).mean
        # A typo adds its error to the fit, and a true extreme that was left out adds its value.
        changes = np.minimum(np.abs(np.where(after, Z - guesses, Z)[before != after]), 1e50)
        return bool(changes @ changes > _MATERIAL * cells * np.mean(errors**2))


def _gaussians(mixtures: Mixtures) -> list[RowModel]:
    return [fit.mixture for fit in mixtures.fits(GAUSSIAN)]


def _mixed(
    fitted: Fitted, first: _First, monitor: Monitor, *, several: bool
) -> tuple[Fitted, list[Fit]]:
    """Warp the columns if that does no harm, and average mixtures."""
    mixtures, Z, held = first.mixtures, first.trusted, first.held
    assert mixtures
    warped = replace(fitted, warp=Transform.by_ranks(Z, fitted.numbers))
    if len(warped.warp.warped) and mixtures.race.error > _EXACT:
        rival = Mixtures(warped.warp(Z), held, fitted.weights, fitted.floor, monitor, mixtures)
        plain = _error(fitted, Z, held, _gaussians(mixtures))
        if _error(warped, Z, held, _gaussians(rival)) < (1 + _WARP_COST) * plain:
            fitted, mixtures = warped, rival
    members, shares, unseen = mixtures.averaged(several=several)
    found = _held_out(fitted, Z, held, list(unseen))
    fitted = replace(fitted, model=ensemble_of(members, shares))
    fitted, found = refined(fitted, Z, held, found, monitor)
    check = checked(found, fitted.coding, fitted.columns.modelled)
    if fitted.donors:  # The gaps that they fill exactly must not narrow the bars of the others.
        check = check._replace(calibration=np.maximum(check.calibration, 1.0))
    weights = Counter[str]()
    for member, share in zip(members, shares, strict=True):
        weights[GAUSSIAN if len(member.mixture.weights) == 1 else "mixture"] += share
    return replace(fitted, check=check, shares=weights), members


def _held_out(fitted: Fitted, Z: Floats, held: list[Bools], models: list[RowModel]) -> HeldOut:
    parts, columns = [], fitted.columns
    for model, cells in zip(models, held, strict=True):
        training, rows = np.where(cells, np.nan, Z), cells.any(axis=1)
        mean, deviation = replace(fitted, model=model).predicted(training[rows], deviations=True)
        truth, plain = (
            np.where(cells, Z, np.nan)[rows],
            np.broadcast_to(column_means(training), (len(mean), Z.shape[1])),
        )
        truth = np.where(columns.modelled, columns.centre + columns.spread(truth), np.nan)
        weights = np.zeros(truth.shape)
        weights[:, columns.modelled] = _likeness(training[rows], Z)[:, None]
        parts.append((truth, mean, deviation, columns.centre + columns.spread(plain), weights))
    return HeldOut(*map(np.vstack, zip(*parts, strict=True)))


def _likeness(tried: Floats, Z: Floats) -> Floats:
    """Weights under which the rows `tried` have as many known cells as those of real gaps."""
    own, real = (np.log1p(np.sum(~np.isnan(each), axis=1)) for each in (tried, Z))
    real = np.repeat(real, np.isnan(Z).sum(axis=1) * (real > 0))
    return matching.weights(own[None], real[None]) if len(real) and len(own) else np.ones(len(own))


def _error(fitted: Fitted, Z: Floats, held: list[Bools], models: list[RowModel]) -> float:
    found, used = _held_out(fitted, Z, held, models), fitted.columns.modelled
    errors = (found.mean - found.truth)[:, used] / fitted.columns.scale[used]
    return float(np.nansum(errors**2 * fitted.weights))


def _check(fitted: Fitted, Z: Floats, held: list[Bools], models: list[RowModel]) -> Check:
    """A column of which no cell was held out is taken to be like the others."""
    check = checked(_held_out(fitted, Z, held, models), fitted.coding, fitted.columns.modelled)
    scale, tried = fitted.spreads, check.baseline > 0
    if tried.any():
        untried = np.isnan(check.errors) & (fitted.coding.levels == 0)
        check.errors[untried] = scale[untried] * np.median(check.errors[tried] / scale[tried])
        check.baseline[untried] = scale[untried]
    return check


def _moments(fitted: Fitted, model: Mixture, block: Floats) -> Moments:
    if not len(block):
        return Moments(0 * model.weights, 0 * model.means, 0 * model.covariances)
    with serial_blas():
        return model.moments(Chunks(fitted.warp(fitted.believed(block))))


def _continued(fitted: Fitted, fit: Fit, table: Rows, monitor: Monitor) -> Fitted:
    """EM on all the rows, which come a block at a time."""
    model, target, strength, bare = (
        fit.mixture,
        fit.target,
        fit.strength,
        replace(fitted, model=None),
    )
    for _ in range(_MOST_PASSES):
        previous = replace(model)  # Its caches would travel too.
        moments = table.fold(partial(_moments, bare, previous), Moments.plus)
        model = previous.updated(moments, target, strength, fitted.floor)
        change = np.abs(model.covariances - previous.covariances).max(axis=(1, 2))
        notes(monitor)("all rows", float(model.weights @ change), lambda: np.zeros(0))
        if model.weights @ change < _TOLERANCE or late(monitor):
            break
    return replace(fitted, model=ensemble_of([replace(fit, mixture=model)], np.ones(1)))
