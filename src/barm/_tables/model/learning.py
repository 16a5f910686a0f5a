"""Learn a table's model: find its typos, choose on a sample of rows, then go on with them all."""

import operator
from dataclasses import replace
from functools import partial

import numpy as np

from barm._solvers.monitor import Monitor
from barm._statistics.patterns import Chunks
from barm._statistics.warp import Warp
from barm._support import memory
from barm._support.numbers import column_means
from barm._support.threads import serial_blas
from barm._support.types import Bools, Floats
from barm._tables.columns.coding import Coding
from barm._tables.columns.ranges import Ranges
from barm._tables.columns.rows import ArrayRows, ChangedRows, Rows
from barm._tables.columns.scales import Columns
from barm._tables.estimate import Model
from barm._tables.model import second_opinion, typos
from barm._tables.model.boundary import Boundary
from barm._tables.model.calibration import Check, HeldOut, checked
from barm._tables.model.fitted import Fitted
from barm._tables.model.gaussian import Mixture, Moments
from barm._tables.model.low_rank import LowRank
from barm._tables.model.recall import Completed, completed
from barm._tables.model.selection import Best, Selected, Trial, ensemble_of, folds
from barm._tables.model.typos import Screen
from barm._tables.watch import late, note

# A full covariance is learned for up to this many columns; to the second, with few rows.
_WIDE, _BROAD = 500, 150
# With fewer rows, it takes every fold to judge each column, and only the full model has those.
_SHORT = 20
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
# Below this mean squared error, the columns are taken to be linear in each other.
_EXACT = 1e-6
_MOST_BOUNDARIES = 30


def learn(table: Rows, coding: Coding, monitor: Monitor, *, lean: bool = False) -> Fitted:
    """If `lean`, another model will share the work, so a large table gets the cheaper one."""
    wide = ChangedRows(table, coding.expanded)
    columns, features = Columns.measure(wide), len(coding.levels)
    width, total = int(columns.modelled.sum()), len(columns.scale)
    blank = Screen.open(width), Warp.none(width), Ranges.open(features), Check.none(features)
    if not width:
        return Fitted(coding, columns, None, None, *blank)
    size = min(columns.rows, _SAMPLE_ROWS, max(_SAMPLE_CELLS // width, 1000))
    memory.require(35.0 * size * total, "Fitting the table", "Use fewer columns.")
    sample = wide.take(np.sort(np.random.default_rng(0).choice(columns.rows, size, replace=False)))

    coded = coding.dummies | coding.angles[coding.owners]
    # A typo would inflate its column's scale, and so hide itself and the others.
    limits = np.where(coded, [[-np.inf], [np.inf]], typos.fences(sample))
    inner = Columns.measure(ChangedRows(wide, partial(typos.within, limits)))
    if np.array_equal(inner.modelled, columns.modelled):
        columns = replace(inner, counts=columns.counts)
    fitted, Z = Fitted(coding, columns, None, None, *blank), columns.standardised(sample)
    if features <= _WIDE:
        fitted = replace(fitted, links=table.fold(_together, operator.or_))
    aside = np.isnan(columns.standardised(typos.within(limits, sample))) & ~np.isnan(Z)
    wide_table = width > _WIDE or (
        width > _BROAD and 2 * width > size >= _SHORT and all(fitted.numbers)
    )
    with serial_blas(Z.size):
        for _ in range(1 + _MOST_REFITS):
            cheap = wide_table or (lean and size * width**3 > _DEAR)
            with monitor.portion(0.9 if cheap else 0.6):
                first = _First(fitted, Z, aside, monitor, wide=cheap)
            before, aside = aside, first.typos
            if monitor.hurried or not first.would_change(before):
                break
        sample[:, columns.modelled] = np.where(before, np.nan, sample[:, columns.modelled])
        ranges = Ranges.learned(coding.collapsed(sample), coding.angles)
        if first.trial and first.single.score < np.log(_EXACT):
            # An exact relation between columns may rightly lead outside a column's range.
            ranges = replace(fitted.ranges, whole=ranges.whole)
        fitted = replace(first.fitted, ranges=ranges)
        if not first.trial:
            fitted = replace(fitted, check=_check(fitted, first.trusted, first.held, first.unseen))
            if lean or size < columns.rows or coding.arcs:
                return fitted
            held = first.held[0]
            rest = np.where(held, np.nan, first.trusted)
            ours = replace(fitted, model=first.unseen[0]).standard(rest)
            return second_opinion.taken(
                fitted, Z, fitted.without_typos(Z), held, ours, first.tried, lambda: first.whole
            )
        fitted, members = _mixed(fitted, first, monitor, several=size == columns.rows)
    return fitted if size == columns.rows else _continued(fitted, members[0], table, monitor)


def learn_twice(table: Rows, coding: Coding, monitor: Monitor) -> Fitted:
    """For a table in memory whose rows have no known order: also ask the array model."""
    with monitor.portion(0.5):
        fitted = learn(table, coding, monitor)
    columns = fitted.columns
    if not isinstance(fitted.plain, Mixture) or columns.rows * len(columns.scale) > _SAMPLE_CELLS:
        return fitted
    Z = columns.standardised(coding.expanded(X := table.take(np.arange(columns.rows))))
    if coding.arcs or late(monitor) or not second_opinion.has_the_size(fitted, Z):
        return fitted
    hidden, trusted = np.zeros(X.shape, dtype=bool), fitted.without_typos(Z)
    held = second_opinion.worth_asking(fitted, trusted)  # Typos would hide the rows' order.
    if held is None:
        return fitted
    hidden[:, coding.owners[columns.modelled][fitted.numbers]] = held[:, fitted.numbers]

    def theirs(without: Bools | bool = False) -> Completed:
        found = np.zeros((2, *Z.shape))
        rest = np.where(without, np.nan, trusted)[:, fitted.numbers]
        found[..., fitted.numbers] = completed(rest, fitted.units[:, fitted.numbers], monitor)
        return Completed(*found)

    with monitor.portion(0.3):
        unseen = learn(ArrayRows(rest := np.where(hidden, np.nan, X), np.nan), coding, monitor)
    mean, deviation = unseen.predicted(unseen.believed(rest), deviations=True)
    deviation = unseen.check.calibration * deviation[:, columns.modelled]
    ours = Completed(columns.standardised(mean), deviation / columns.scale[columns.modelled])
    with monitor.portion(0.5):
        tried = theirs(held)
    return second_opinion.taken(fitted, Z, trusted, held, ours, tried, theirs)


def _together(block: Floats) -> Bools:
    seen = (~np.isnan(block)).astype(np.float32)
    return np.asarray(seen.T @ seen > 0)


class _First:
    """The simplest model of the rows, less the cells set `aside`, and the typos that it finds."""

    def __init__(
        self, fitted: Fitted, Z: Floats, aside: Bools, monitor: Monitor, *, wide: bool
    ) -> None:
        self._Z, self.trusted = Z, np.where(aside, np.nan, Z)
        self.held = folds(self.trusted, fitted.coding.owners[fitted.columns.modelled])
        self.trial: Trial | None = None
        model: Mixture | LowRank
        if wide:
            self.held, training = self.held[:1], np.where(self.held[0], np.nan, self.trusted)
            with monitor.portion(0.5):
                self.tried = completed(training, fitted.units, monitor)
            self.whole = completed(self.trusted, fitted.units, monitor)
            model, strength = LowRank.like(Z, self.whole), 0.0
            self.unseen: list[Model] = [LowRank.like(Z, self.tried)]
            fitted = replace(fitted, model=model)
        else:
            self.trial = Trial(self.trusted, self.held, fitted.weights, fitted.floor, monitor)
            self.single = self.trial.single()
            self.unseen = _models(self.single)
            model, _, strength = self.trial.refitted(
                self.single.steps[0].selected, Chunks(self.trusted)
            )
        tails = (
            int(np.clip(_TAIL_WORK / Z.shape[1] ** 3, _TAIL_ROWS / 10, _TAIL_ROWS))
            if self.trial
            else _TAIL_ROWS
        )
        judge, some = model.judge(len(Z) + strength), slice(None, None, len(Z) // tails + 1)
        screen = Screen.learned(judge, self.trusted[some], Z[some], fitted.numbers)
        self.fitted, self._model = replace(fitted, plain=model, screen=screen), model
        self.typos = screen.typos(judge, Z)

    def would_change(self, before: Bools) -> bool:
        """Whether the model would, if its typos had been set aside in place of `before`."""
        if not (rows := (before != self.typos).any(axis=1)).any():
            return False
        cells, held = np.sum(~np.isnan(self._Z)), self.held[0]
        errors = (self.unseen[0].condition(np.where(held, np.nan, self.trusted)).mean - self._Z)[
            held
        ]
        Z, before, after = self._Z[rows], before[rows], self.typos[rows]
        guesses = self._model.condition(np.where(before | after, np.nan, Z)).mean
        # A typo adds its error to the fit, and a true extreme that was left out adds its value.
        changes = np.minimum(np.abs(np.where(after, Z - guesses, Z)[before != after]), 1e50)
        return bool(changes @ changes > _MATERIAL * cells * np.mean(errors**2))


def _models(best: Best) -> list[Model]:
    return [step.selected.model for step in best.steps]


def _mixed(
    fitted: Fitted, first: _First, monitor: Monitor, *, several: bool
) -> tuple[Fitted, list[Selected]]:
    """Warp the columns if that does no harm, and average mixtures."""
    trial, single, Z, held = first.trial, first.single, first.trusted, first.held
    assert trial
    warped = replace(fitted, warp=Warp.learned(Z, fitted.numbers))
    if len(warped.warp.columns) and single.score > np.log(_EXACT):
        other = Trial(warped.warp.forward(Z), held, fitted.weights, fitted.floor, monitor)
        rival = other.single(like=single)
        errors = [
            _error(f, Z, held, _models(best)) for f, best in ((fitted, single), (warped, rival))
        ]
        if errors[1] < (1 + _WARP_COST) * errors[0]:
            fitted, trial, single = warped, other, rival
    members, shares, unseen = trial.averaged(single, several=several)
    found = _held_out(fitted, Z, held, list(unseen))
    boundaries = _boundaries(fitted, Z, held, found)
    check = checked(found, fitted.coding, fitted.columns.modelled)
    model = ensemble_of(members, shares)
    return replace(fitted, model=model, check=check, boundaries=boundaries), members


def _boundaries(
    fitted: Fitted, Z: Floats, held: list[Bools], found: HeldOut
) -> tuple[Boundary, ...]:
    """Those that help on the held-out cells. Their guesses replace the model's in `found`."""
    assert fitted.plain
    owners, boundaries = fitted.coding.owners[fitted.columns.modelled], []
    sources = np.concatenate([np.flatnonzero(cells.any(axis=1)) for cells in held])
    truth, rival = (fitted.columns.standardised(own) for own in (found.truth, found.mean))
    for category in np.unique(owners[~fitted.numbers])[:_MOST_BOUNDARIES]:
        own = owners == category
        columns, known = np.flatnonzero(own), ~np.isnan(Z[:, own.argmax()])
        listed = np.flatnonzero(~np.isnan(truth[:, columns[0]]))
        listed = listed[np.argsort(sources[listed])]
        if not len(listed):
            continue
        # The other gaps are filled without the category, or they would give it away.
        guesses = fitted.plain.condition(np.where(own, np.nan, Z[known])).mean
        filled = np.where(np.isnan(Z[known]), guesses, Z[known])
        judged = np.isin(np.flatnonzero(known), sources[listed])
        if learned := Boundary.learned(filled, columns, judged, rival[np.ix_(listed, columns)]):
            boundaries.append(learned[0])
            fitted.put(found.mean, listed, columns, learned[1])
    return tuple(boundaries)


def _held_out(fitted: Fitted, Z: Floats, held: list[Bools], models: list[Model]) -> HeldOut:
    parts, columns = [], fitted.columns
    for model, cells in zip(models, held, strict=True):
        training, rows = np.where(cells, np.nan, Z), cells.any(axis=1)
        mean, deviation = replace(fitted, model=model).predicted(training[rows], deviations=True)
        truth, plain = (
            np.where(cells, Z, np.nan)[rows],
            np.broadcast_to(column_means(training), (len(mean), Z.shape[1])),
        )
        truth = np.where(columns.modelled, columns.centre + columns.spread(truth), np.nan)
        parts.append((truth, mean, deviation, columns.centre + columns.spread(plain)))
    return HeldOut(*map(np.vstack, zip(*parts, strict=True)))


def _error(fitted: Fitted, Z: Floats, held: list[Bools], models: list[Model]) -> float:
    found, used = _held_out(fitted, Z, held, models), fitted.columns.modelled
    errors = (found.mean - found.truth)[:, used] / fitted.columns.scale[used]
    return float(np.nansum(errors**2 * fitted.weights))


def _check(fitted: Fitted, Z: Floats, held: list[Bools], models: list[Model]) -> Check:
    return checked(_held_out(fitted, Z, held, models), fitted.coding, fitted.columns.modelled)


def _moments(fitted: Fitted, model: Mixture, block: Floats) -> Moments:
    if not len(block):
        return Moments(0 * model.weights, 0 * model.means, 0 * model.covariances)
    with serial_blas():
        return model.moments(Chunks(fitted.warp.forward(fitted.believed(block))))


def _continued(fitted: Fitted, selected: Selected, table: Rows, monitor: Monitor) -> Fitted:
    """EM on all the rows, which come a block at a time."""
    (model, target, strength), bare = selected, replace(fitted, model=None)
    for _ in range(_MOST_PASSES):
        previous = replace(model)  # Its caches would travel too.
        moments = table.fold(partial(_moments, bare, previous), Moments.plus)
        model = previous.updated(moments, target, strength, fitted.floor)
        change = np.abs(model.covariances - previous.covariances).max(axis=(1, 2))
        note(monitor, "all rows", float(model.weights @ change))
        if model.weights @ change < _TOLERANCE or late(monitor):
            break
    return replace(fitted, model=ensemble_of([Selected(model, target, strength)], np.ones(1)))
