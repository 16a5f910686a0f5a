"""Draws of a table's gaps: first of the model and of the donors' weights, then of the cells."""

from dataclasses import replace

import numpy as np

from barm._data.order import ORDERED, roughness
from barm._linalg.row_patterns import Chunks
from barm._models.mixture import factor_analysis
from barm._models.mixture.augmentation import drawn_model
from barm._models.mixture.ensemble import Ensemble
from barm._models.mixture.gaussian import Mixture
from barm._models.mixture.low_rank import LowRank
from barm._support.threads import serial_blas
from barm._support.types import Bools, Floats, Ints
from barm._tables.columns.rows import row_slices
from barm._tables.model.equation import PROPOSALS, Equation
from barm._tables.model.fitted import Fitted

# With so few rows, the draws come from a factor analysis, after this many sweeps.
_FEW_ROWS, _SWEEPS = 36, 40


def draw(fitted: Fitted, X: Floats, random: np.random.Generator) -> Floats:
    if fitted.model is None or not len(X):
        return fitted.fills(X).values
    Z = fitted.believed(X)
    with serial_blas(Z.size):
        if shares_variances(fitted, X):
            return _by_factors(fitted, X, Z, random)
        if isinstance(fitted.model, Ensemble):
            fitted = replace(fitted, model=_mixture(fitted, fitted.model, X, Z, random))
        drawn = _cells(fitted, X, Z, random)
        if fitted.equation and len(X) > 10 * (Z.shape[1] + len(fitted.equation.pairs)):
            return _compatible(replace(fitted, donors=None), fitted.equation, X, drawn, random)
        return drawn


def _is_training_table(fitted: Fitted, X: Floats) -> bool:
    counts = np.sum(~np.isnan(fitted.coding.expanded(X)), axis=0)
    return len(X) == fitted.columns.rows and np.array_equal(counts, fitted.columns.counts)


def shares_variances(fitted: Fitted, X: Floats) -> bool:
    """Whether it has a few samples of many features, which are in one unit and in no order."""
    few = len(X) <= _FEW_ROWS and factor_analysis.suits((len(X), len(fitted.numbers)))
    plain = few and fitted.numbers.all() and not fitted.coding.arcs
    if not (plain and np.std(np.log(fitted.units[1])) < 1 and _is_training_table(fitted, X)):
        return False
    return bool(roughness(fitted.standardised(X)).min() > ORDERED)


def _by_factors(fitted: Fitted, X: Floats, Z: Floats, random: np.random.Generator) -> Floats:
    (centre, scale), gaps = fitted.units, np.isnan(Z)
    T = np.where(gaps, fitted.predicted(Z)[0][:, fitted.columns.modelled], centre + scale * Z)
    chain = factor_analysis.FactorAnalysis(T, random)
    for _ in range(_SWEEPS):
        mean = chain.sweep(T)
        T = np.where(gaps, mean + np.sqrt(chain.noise) * random.standard_normal(T.shape), T)
    return np.where(np.isnan(X), _in_table(fitted, (T - centre) / scale), X)


def _mixture(
    fitted: Fitted, model: Ensemble, X: Floats, Z: Floats, random: np.random.Generator
) -> Mixture:
    pick, columns = random.choice(len(model.shares), p=model.shares), fitted.columns
    chunks, member = Chunks(fitted.warp(Z)), model.members[pick]
    if _is_training_table(fitted, X) and np.isfinite(strength := model.strengths[pick]):
        return drawn_model(member, chunks, fitted.floor, strength, None, random)
    # A covariance is learned from the rows in which both of its columns were seen.
    earlier = float(np.mean(columns.counts[columns.modelled]) ** 2 / columns.rows)
    return drawn_model(member, chunks, fitted.floor, 0.0, earlier, random)


def _cells(fitted: Fitted, X: Floats, Z: Floats, random: np.random.Generator) -> Floats:
    """Categories and the columns that donors serve are drawn in turn, each given those before."""
    X, Z, coded = X.copy(), Z.copy(), fitted.coding.levels > 0
    prior, turns, owners = None, coded, fitted.coding.owners[fitted.columns.modelled]
    if fitted.donors:  # The Bayesian bootstrap (Rubin 1981).
        prior = np.log(random.exponential(size=fitted.donors.points.shape[1]))
        turns = turns | fitted.donors.served
    while len(rows := np.flatnonzero((np.isnan(X) & turns).any(axis=1))):
        columns = np.argmax(np.isnan(X[rows]) * turns * (1 + coded), axis=1)
        X[rows, columns] = np.nan_to_num(_one_each(fitted, Z[rows], columns, prior, random))
        Z[rows] = np.where(owners == columns[:, None], fitted.standardised(X[rows]), Z[rows])
    return np.where(np.isnan(X), _numbers(fitted, Z, random, X), X)


def _one_each(
    fitted: Fitted, Z: Floats, columns: Ints, prior: Floats | None, random: np.random.Generator
) -> Floats:
    found = fitted.predicted(Z, deviations=bool(fitted.donors))
    wanted = columns[:, None] == np.arange(len(fitted.coding.levels))
    offers, values = fitted.offers(Z, wanted, found, prior), np.zeros(len(Z))
    if len(numbers := np.flatnonzero(fitted.coding.levels[columns] == 0)):
        values[numbers] = _numbers(fitted, Z[numbers], random)[wanted[numbers]]
        passed = offers.weights.cumsum(axis=1) > random.random((len(offers.rows), 1))
        if len(taken := np.flatnonzero(passed.any(axis=1))):
            values[offers.rows[taken]] = fitted.offered(offers)[taken, passed[taken].argmax(axis=1)]
    mean = fitted.blended(*found, offers)[0] if fitted.donors else found[0]
    for column in fitted.coding.categories:
        values[columns == column] = fitted.drawn_levels(mean[columns == column], column, random)
    return values


def _numbers(
    fitted: Fitted, Z: Floats, random: np.random.Generator, X: Floats | None = None
) -> Floats:
    """`X` is the table, if Z is the whole of it."""
    T, model = fitted.warp(Z), fitted.model
    if isinstance(model, Mixture):
        T = model.draw(Chunks(T), random)[0]
    elif isinstance(model, LowRank):
        mean, variance = model.condition(T, variances=True)
        errors, gaps = model.draw(T, random) - mean, np.isnan(T)
        if X is not None and variance is not None and _is_training_table(fitted, X):
            errors += _shared_errors(np.where(gaps, mean, T), gaps, model.noise, random)
            errors *= np.sqrt(variance[gaps].sum() / (np.sum(errors[gaps] ** 2) + 1e-300))
        T = mean + fitted.widenings[fitted.columns.modelled] * errors
    return _in_table(fitted, fitted.warp.inverse(T))


def _shared_errors(
    filled: Floats, gaps: Bools, noise: Floats, random: np.random.Generator
) -> Floats:
    """What a column's gaps share, because its mean and its loadings were learned from few rows."""
    U = np.linalg.svd(filled - filled.mean(axis=0), full_matrices=False)[0]
    design = np.column_stack([np.ones(len(U)), U[:, : min(len(U) // 4, 10)] * np.sqrt(len(U))])
    products = (design[:, :, None] * design[:, None]).reshape(len(U), -1)
    grams = (~gaps.T @ products).reshape(-1, *design.shape[1:] * 2) + np.eye(design.shape[1])
    shocks = random.standard_normal((*grams.shape[:2], 1))
    return np.asarray(
        design @ np.linalg.solve(np.linalg.cholesky(grams).mT, shocks)[..., 0].T * np.sqrt(noise)
    )


def _in_table(fitted: Fitted, Z: Floats) -> Floats:
    values = fitted.coding.collapsed(fitted.columns.centre + fitted.columns.spread(Z))
    if fitted.shapes:
        values = fitted.shapes.possible(values.T, np.arange(values.shape[1])).T
    values = np.clip(values, fitted.ranges.low, fitted.ranges.high)
    return np.where(fitted.ranges.whole, values.round(), values)


def _compatible(
    fitted: Fitted, equation: Equation, X: Floats, drawn: Floats, random: np.random.Generator
) -> Floats:
    """The draw, with new values in the gaps of the equation's outcome and of its products."""
    owners = fitted.coding.owners[fitted.columns.modelled]
    outcome, again = owners[equation.outcome], np.isin(range(X.shape[1]), owners[equation.pairs])
    rows = np.flatnonzero(np.any(gaps := np.isnan(X) & again, axis=1))
    hidden = np.where(gaps | (np.arange(X.shape[1]) == outcome), np.nan, drawn)[rows]
    proposals = np.tile(drawn[rows], (PROPOSALS + 1, 1, 1))
    for part in row_slices((len(rows), X.shape[1] * PROPOSALS)) if len(rows) else ():
        tiled = np.tile(hidden[part], (PROPOSALS, 1))
        found = _cells(fitted, tiled, fitted.standardised(tiled), random)
        proposals[1:, part] = found.reshape(PROPOSALS, -1, X.shape[1])

    def standardised(values: Floats) -> Floats:
        found = np.nan_to_num(fitted.standardised(values.reshape(-1, X.shape[1])))
        return found.reshape(*values.shape[:-1], len(owners))

    known = ~np.isnan(fitted.believed(X)[:, equation.outcome])
    Z = standardised(drawn)
    picks, Z[:, equation.outcome] = equation.redrawn(
        Z, known, rows, standardised(proposals), random
    )
    drawn[rows] = np.where(gaps[rows], proposals[picks, np.arange(len(rows))], drawn[rows])
    drawn[:, outcome] = np.where(
        np.isnan(X[:, outcome]), _in_table(fitted, Z)[:, outcome], X[:, outcome]
    )
    return drawn
