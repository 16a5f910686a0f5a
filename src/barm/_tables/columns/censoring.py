"""Gaps that are known to lie beyond a limit, as values under a limit of detection do.

The columns are taken as jointly Gaussian, in logarithms if they are skewed. A Gibbs sampler
draws each such gap given the rest of its row, from a normal that is cut at the limit, sharply or
softly. A few rows of many columns share a few factors instead of a whole covariance. With groups,
or an order in time, what is Gaussian is each row's departure from what those foretell.
"""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from barm._data.transform import powered, unlogged
from barm._models.mixture import factor_analysis
from barm._models.mixture.factor_analysis import FactorAnalysis
from barm._select import holdout
from barm._select.calibration import widening
from barm._support import memory
from barm._support.types import Bools, Floats
from barm._tables.columns.dropout import HARD, Dropout
from barm._tables.columns.neighbours import Neighbours

SIDES = {"below": 1.0, "above": -1.0}
# What laboratories write for a value under a limit that they do not give.
WORDS = ("nd", "n.d.", "bdl", "bld", "blq", "bql", "<lod", "<loq", "<lloq", "<dl", "<mdl", "lod")
_LIMIT = re.compile(r"([<≤>≥])=?\s*([-+]?[\d.]+(?:e[-+]?\d+)?)", re.IGNORECASE)
# Intensities that span less than this factor are logarithms already.
_DECADES = 30
_DEGREES, _CONSTANT = 8, 1e-290
_ROUNDS, _SWEEPS, _FOLDS, _MOST_CELLS = 60, 80, 5, 2**18


def limit_in(text: str) -> tuple[float, float] | None:
    """The side and the limit of a cell such as `<0.5`."""
    found = _LIMIT.fullmatch(text.strip())
    return (1.0 if found[1] in "<≤" else -1.0, float(found[2])) if found else None


@dataclass(frozen=True, eq=False)
class Censoring:
    """Inside, each column is turned so that its gaps lie below."""

    sides: Floats
    """For each column, 1 if its gaps lie below a limit, −1 if above, and 0 if anywhere."""
    limits: Floats
    """For the gaps that give none of their own."""
    logs: Bools
    mean: Floats
    covariance: Floats
    pulls: Floats
    """For each column, the weights of a cell's neighbours in time, and of its group."""
    dropout: Dropout = HARD

    @property
    def used(self) -> Bools:
        """The columns that varied. A category's codes were learned as zeros."""
        return np.asarray(self.covariance.diagonal() > _CONSTANT)

    def _forward(self, X: Floats) -> Floats:
        inner = powered(np.where(self.logs, np.maximum(X, 1e-300), X), ~self.logs)
        return inner * np.where(self.sides, self.sides, 1)

    def _back(self, T: Floats) -> Floats:
        return unlogged(T * np.where(self.sides, self.sides, 1), 0.0, self.logs)[0]

    def _limits(self, own: Floats | None) -> Floats:
        """A cell's own limit where it has one, else its column's."""
        return self.limits if own is None else np.where(np.isnan(own), self.limits, own)

    def _tops(self, own: Floats | None, shape: tuple[int, ...]) -> Floats:
        limits = self._limits(own)
        return np.broadcast_to(np.where(self.sides, self._forward(limits), np.inf), shape)

    @cached_property
    def _precision(self) -> Floats:
        scale = np.outer(*[np.sqrt(self.covariance.diagonal())] * 2)
        return np.asarray(np.linalg.inv(self.covariance / scale) / scale)

    def _spreads(self, T: Floats) -> Floats:
        """A row that lies far from the model has wider errors, as under Student's t."""
        apart, width = T - self.mean, np.count_nonzero(self.used)
        distances = np.sum(apart @ self._precision * apart, axis=1)
        return np.asarray(np.sqrt((_DEGREES + distances) / (_DEGREES + width)))

    def _foretold(self, T: Floats, neighbours: Neighbours) -> Floats:
        return np.asarray(np.sum(neighbours.means(T - self.mean) * self.pulls[:, None], axis=0))

    def _sweep(
        self, T: Floats, gaps: Bools, tops: Floats, uniform: Floats, neighbours: Neighbours
    ) -> None:
        """Draw every gap of `T` again. One row of `uniform` may serve rows that are alone."""
        if not self.pulls.any():
            self._sweep_rows(T, gaps, tops, uniform)
            return
        for half in neighbours.halves():
            rest = T - (shift := self._foretold(T, neighbours))
            self._sweep_rows(rest, own := gaps & half[:, None], tops - shift, uniform)
            T[own] = (rest + shift)[own]

    def _sweep_rows(self, T: Floats, gaps: Bools, tops: Floats, uniform: Floats) -> None:
        uniform, spreads = np.broadcast_to(uniform, T.shape), self._spreads(T)
        for column in np.flatnonzero(gaps.any(axis=0)):
            rows, pull = np.flatnonzero(gaps[:, column]), self._precision[column]
            mean = T[rows, column] - (T[rows] - self.mean) @ pull / pull[column]
            top, deviation = tops[rows, column], spreads[rows] / np.sqrt(pull[column])
            T[rows, column] = self.dropout.drawn(mean, deviation, top, uniform[rows, column])

    def _by_factors(self, X: Floats, neighbours: Neighbours) -> bool:
        return factor_analysis.suits((len(X), int(self.used.sum()))) and neighbours.adjacent is None

    def _sweep_factors(self, T: Floats, gaps: Bools, tops: Floats, chain: FactorAnalysis) -> None:
        mean, deviation = np.zeros((2, *T.shape))
        mean[:, self.used], deviation[:, self.used] = (
            chain.sweep(T[:, self.used]),
            np.sqrt(chain.noise),
        )
        gaps = gaps & self.used
        uniform = 1 - chain.random.random(gaps.sum())
        T[gaps] = self.dropout.drawn(mean[gaps], deviation[gaps], tops[gaps], uniform)

    def _with_dropout(self, T: Floats, gaps: Bools) -> "Censoring":
        own = self.sides != 0
        dropout, limit = Dropout.learned(T[:, own].ravel(), gaps[:, own].ravel())
        return replace(self, dropout=dropout, limits=self._back(np.full(len(own), limit)))

    def _start(self, X: Floats, own: Floats | None) -> tuple[Floats, Bools, Floats]:
        gaps, tops = np.isnan(X), self._tops(own, X.shape)
        guess = np.minimum(self.mean, tops - np.sqrt(self.covariance.diagonal()) / 2)
        return np.where(self.used, np.where(gaps, guess, self._forward(X)), self.mean), gaps, tops

    @classmethod
    def learned(
        cls, X: Floats, sides: Floats, own: Floats | None, neighbours: Neighbours, *, soft: bool
    ) -> "Censoring":
        """By stochastic EM. `own` has the limits that cells give, and NaN elsewhere.

        If `soft`, the columns share one limit, which is learned with the chance of a gap near it.
        """
        width, random = X.shape[1], np.random.default_rng(0)
        memory.require(8.0 * width**2, "Censoring", "Use fewer columns.")
        low, high = np.fmin.reduce(X), np.fmax.reduce(X)
        limits: Floats = np.nan_to_num(np.where(sides < 0, high, low)).astype(np.float64)
        logs = (low > 0) & (True if own is None else ~np.any((own <= 0) & np.isfinite(own), axis=0))
        sides = np.where(np.isnan(low), 0.0, sides)
        if soft:
            known = X[:, sides != 0].reshape(-1, 1)
            logs = (sides != 0) & bool(
                0 < _DECADES * np.nanmin(known) < np.nanmax(known)
                and _is_skewed(known, np.zeros(1))
            )
            limits[:] = np.nanquantile(known, np.isnan(known).mean() / 2)
        else:
            logs &= _is_skewed(X[:, logs & (high > low)], sides[logs & (high > low)])
        model = cls(sides, limits, logs, np.zeros(width), np.eye(width), np.zeros((2, width)))
        some, neighbours = neighbours.some(max(_MOST_CELLS // width, 2000))
        X, own = X[some], None if own is None else own[some]
        seen = np.ma.masked_invalid(model._forward(X))
        # A variance may fall far, but not to where the last digits of the values would count.
        least = (
            1e-12 * seen.var(axis=0).filled(1) + 1e-28 * (seen**2).mean(axis=0).filled(1) + 1e-300
        )
        variances = np.maximum(seen.var(axis=0).filled(1), least)
        model = replace(model, mean=seen.mean(axis=0).filled(0), covariance=np.diag(variances))
        if soft:  # A column with one value varies as the others do.
            variances = np.where(
                sides, (variances + np.median(variances[sides != 0])) / 2, variances
            )
            model = replace(model, covariance=np.diag(variances))
            model = replace(model, dropout=Dropout(float(np.sqrt(np.median(variances))), 0.02, 0.9))
        (T, gaps, tops), used = model._start(X, own), model.used
        chain = FactorAnalysis(T[:, used], random) if model._by_factors(X, neighbours) else None
        mean, covariance, pulls = model.mean, model.covariance, model.pulls
        for number in range(_ROUNDS):
            for _ in range(2):
                if chain:
                    model._sweep_factors(T, gaps, tops, chain)
                else:
                    model._sweep(T, gaps, tops, 1 - random.random(T.shape), neighbours)
            if soft and not number % 4:
                model = model._with_dropout(T, gaps)
                tops = model._tops(own, X.shape)
            model = replace(model, mean=T.mean(axis=0))
            if chain:
                model.covariance[np.ix_(used, used)] = chain.covariance
            else:
                model = replace(model, pulls=_pulls(T, neighbours))
                rest = T - model._foretold(T, neighbours)
                model = replace(model, covariance=_shrunk(rest, least))
            share = 1 / max(number - _ROUNDS // 2, 1)
            mean = mean + share * (model.mean - mean)
            covariance = covariance + share * (model.covariance - covariance)
            pulls = pulls + share * (model.pulls - pulls)
        # The covariance was learned from its own draws, and is the less sure for having few rows.
        wider = 1 + 4 / len(T)
        if not chain:
            wider = max(_widening(rest, gaps, least) ** 2, 1 + 1.5 * width / (width + len(T)))
        return replace(model, mean=mean, covariance=covariance * wider, pulls=pulls)

    def fills(
        self, X: Floats, own: Floats | None, neighbours: Neighbours, level: float | None = None
    ) -> tuple[Floats, Floats]:
        """The means of the gaps, or their quantiles at a `level`; and their deviations.

        Rows that are alone share their random numbers.
        """
        (T, gaps, tops), random = self._start(X, own), np.random.default_rng(0)
        # Each column meets every quantile once, which makes few sweeps go far.
        levels = (random.random((_SWEEPS, X.shape[1])).argsort(axis=0) + 0.5) / _SWEEPS
        # Rows that move each other must not move in step.
        lags = np.zeros(1, dtype=np.intp)
        if self.pulls.any():
            lags = random.integers(_SWEEPS, size=len(X))[np.argsort(neighbours.sequence)]
        for sweep in range(_SWEEPS // 4):
            self._sweep(T, gaps, tops, levels[(sweep + lags) % _SWEEPS], neighbours)
        first, (total, squares), draws = self._back(T), np.zeros((2, *X.shape)), []
        for sweep in reversed(range(_SWEEPS)):
            self._sweep(T, gaps, tops, levels[(sweep + lags) % _SWEEPS], neighbours)
            total += (step := self._back(T) - first) / _SWEEPS
            squares += step**2 / _SWEEPS
            draws += [] if level is None else [step[gaps]]
        deviations = np.sqrt(np.maximum(squares - total**2, 0))
        if level is not None:
            total[gaps] = np.quantile(draws, level, axis=0)
        return self._within(first + total, own), deviations

    def draw(
        self, X: Floats, own: Floats | None, neighbours: Neighbours, random: np.random.Generator
    ) -> Floats:
        """A few rows of many columns draw their model too."""
        T, gaps, tops = self._start(X, own)
        chain = FactorAnalysis(T[:, self.used], random) if self._by_factors(X, neighbours) else None
        for _ in range(_SWEEPS // 2):
            if chain:
                self._sweep_factors(T, gaps, tops, chain)
            else:
                self._sweep(T, gaps, tops, 1 - random.random(T.shape), neighbours)
        return self._within(self._back(T), own)

    def _within(self, values: Floats, own: Floats | None) -> Floats:
        """A positive column stays so, and rounding takes no value past its limit."""
        limits = self._limits(own)
        positive = (self.sides > 0) & (self.limits > 0) & (limits > 0)
        values = np.where(positive, np.maximum(values, 0), values)
        if self.dropout.width:
            return values
        return np.where(self.sides * (values - limits) > 0, limits, values)


def _pulls(T: Floats, neighbours: Neighbours) -> Floats:
    """Each column's regression on its neighbours. The weights must not let a run of gaps drift."""
    if neighbours.alone:
        return np.zeros((2, T.shape[1]))
    apart = (T - T.mean(axis=0)) / (T.std(axis=0) + 1e-300)
    means = neighbours.means(apart)
    gram = np.einsum("arc,brc->cab", means, means) + np.eye(2)
    pulls = np.linalg.solve(gram, np.einsum("arc,rc->ca", means, apart)[..., None])[..., 0].T
    pulls = np.maximum(pulls, 0)
    return np.asarray(pulls / np.maximum(pulls.sum(axis=0), 1))


def _is_skewed(X: Floats, sides: Floats) -> bool:
    """Whether the logarithms of these columns lie clearly straighter in a normal plot."""
    misfits = np.zeros(2)
    for column, side in zip(X.T, sides, strict=True):
        values = np.sort(column[~np.isnan(column)])
        below, total = (len(X) - len(values)) * (side > 0), len(X) if side else len(values)
        scores = scipy.special.ndtri((below + np.arange(len(values)) + 0.5) / total)
        misfits += 1 - np.corrcoef([scores, values / values[-1], np.log(values)])[0, 1:] ** 2
    return bool(misfits[1] < 0.8 * misfits[0])


def _widening(T: Floats, gaps: Bools, least: Floats) -> float:
    """What makes 90% intervals cover the cells of rows that the covariance has not seen."""
    scores = []
    for own in holdout.scattered(len(T), len(T) // _FOLDS, _FOLDS) if len(T) > 2 * _FOLDS else ():
        others = T[~own]
        scale = np.sqrt(np.maximum(others.var(axis=0), least))
        precision = np.linalg.inv(_shrunk(others, least) / np.outer(scale, scale))
        errors = (T[own] - others.mean(axis=0)) / scale @ precision / np.sqrt(precision.diagonal())
        scores.append(np.abs(errors[~gaps[own] & (scale**2 > 2 * least)]))
    return float(np.clip(widening(np.concatenate([np.zeros(1), *scores])), 1, 3))


def _shrunk(T: Floats, least: Floats) -> Floats:
    """The covariance, with each correlation shrunk by its doubt (Schäfer and Strimmer 2005)."""
    scale = np.sqrt(np.maximum(T.var(axis=0), least))
    Z = (T - T.mean(axis=0)) / scale
    correlations, others = Z.T @ Z / len(Z), ~np.eye(len(scale), dtype=bool)
    doubt = np.sum(((Z**2).T @ Z**2 / len(Z) - correlations**2)[others]) / max(len(Z) - 1, 1)
    share = np.clip(
        doubt / (np.sum(correlations[others] ** 2) + 1e-300),
        0.2 * len(scale) / (len(scale) + len(Z)),
        1,
    )
    return np.asarray(np.where(others, (1 - share) * correlations, 1) * np.outer(scale, scale))
