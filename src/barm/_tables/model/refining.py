"""Beyond means and variances: the shapes of the errors, the donors, and an equation for draws."""

from dataclasses import replace

import numpy as np

from barm._data.transform import Transform
from barm._models.mixture.gaussian import Mixture
from barm._support.monitor import Monitor
from barm._support.numbers import column_means
from barm._support.types import Array, Bools, Floats
from barm._tables.model.calibration import HeldOut
from barm._tables.model.donors import NEAREST, SIGNS, Donors
from barm._tables.model.equation import Equation
from barm._tables.model.fitted import Fitted
from barm._tables.watch import late

# There are at most this many donors, in a table of at most this many columns.
_DONORS, _MOST_COLUMNS = 3000, 100
# Errors below this many deviations leave nothing to refine.
_EXACT = 1e-3
# An equation is used unless its errors are this many times the model's.
_ADEQUATE = 1.08
# Chance seldom gives four squared correlations that add up to this, over the rows.
_CHANCE = 16


def refined(
    fitted: Fitted, Z: Floats, held: list[Bools], found: HeldOut, monitor: Monitor
) -> tuple[Fitted, HeldOut]:
    """Also gives what the refined model makes of the `held` cells of the standardised rows."""
    coding, shapes, used = fitted.coding, fitted.shapes, fitted.columns.modelled
    assert shapes
    scores = (found.truth - found.mean) / np.where(found.deviation > 0, found.deviation, np.nan)
    scores = np.where((coding.levels > 0) | coding.angles, np.nan, scores[:, coding.first])
    cells = np.nonzero(~np.isnan(scores))
    errors = scores[cells], np.ones(len(cells[1])), cells[1]
    fitted = replace(fitted, shapes=(shapes := shapes.with_errors(*errors)))
    misses = np.abs(found.truth - found.mean)[:, used] / fitted.units[1]
    if len(coding.levels) > _MOST_COLUMNS or np.nanmax(misses, initial=0) < _EXACT or late(monitor):
        return fitted, found

    sources = np.concatenate([np.flatnonzero(cells.any(axis=1)) for cells in held])
    tried = np.vstack([np.where(cells, np.nan, Z)[cells.any(axis=1)] for cells in held])
    query, truth = (fitted.query(own, found.mean, found.deviation) for own in (tried, Z[sources]))
    plain, some = replace(fitted, model=fitted.plain, warp=Transform()), Z[:_DONORS]
    filled = plain.predicted(some)
    points, known, *_ = fitted.query(some, *filled)
    points, known = np.ascontiguousarray(points.T), np.ascontiguousarray(known.T)
    tuned = Donors(points, known, _relevance(fitted, some), np.zeros((len(points), SIGNS))).tuned(
        query,
        np.where(truth.known & ~query.known & ~coding.angles, truth.points, np.nan),
        np.where(sources < _DONORS, sources, -1),
        shapes.errors[:, 5::10],
    )
    if tuned:
        donors, offers = tuned
        # The model's errors are to be those of the true values that the donors leave over.
        cells = offers.rows, offers.columns
        offered = (offers.points - query.points[cells][:, None]) / (
            query.deviations[cells][:, None] + 1e-300
        )
        offered[np.isnan(scores[cells])] = np.nan
        theirs = offered.ravel(), -offers.weights.ravel(), offers.columns.repeat(NEAREST)
        both: list[Array] = [np.concatenate(own) for own in zip(errors, theirs, strict=True)]
        shapes = shapes.with_errors(*both)
        mean, deviation = fitted.blended(found.mean, found.deviation, offers)
        fitted = replace(fitted, donors=donors, shapes=shapes)
        found = found._replace(mean=mean, deviation=deviation)
    return replace(fitted, equation=_equation(fitted, some, tried, found)), found


def _equation(fitted: Fitted, Z: Floats, tried: Floats, found: HeldOut) -> Equation | None:
    assert fitted.model
    standardised, owners = (
        fitted.columns.standardised,
        fitted.coding.owners[fitted.columns.modelled],
    )
    filled = np.where(np.isnan(Z), standardised(fitted.predicted(Z)[0]), Z)
    plain = fitted.numbers & ~fitted.coding.angles[owners]
    if not (equation := Equation.learned(filled, ~np.isnan(Z), plain, owners)):
        return None
    truth, mean = (standardised(own) for own in (found.truth, found.mean))
    rows, column = ~np.isnan(truth[:, equation.outcome]), equation.outcome
    coefficients = equation.coefficients(filled[~np.isnan(Z[:, column])])[0]
    guesses = equation.design(np.where(np.isnan(tried), mean, tried)[rows]) @ coefficients
    ours, theirs = (
        np.abs(own - truth[rows, column]).sum() for own in (guesses, mean[rows, column])
    )
    return equation if ours < _ADEQUATE * theirs else None


def _relevance(fitted: Fitted, Z: Floats) -> Floats:
    """For each pair of the table's columns, their squared correlations beyond chance.

    Those are the plain one, the partial one, and those of each with the other's size.
    """
    assert isinstance(fitted.plain, Mixture)
    gaussian, seen = fitted.plain.judge(), 1.0 * ~np.isnan(Z)
    matrices = gaussian.covariance, gaussian.precision
    squares = sum(own**2 / np.outer(own.diagonal(), own.diagonal()) for own in matrices)
    sizes, counts = np.nan_to_num(np.abs(Z) - column_means(np.abs(Z))), seen.T @ seen + 1
    curved = (
        (np.nan_to_num(Z).T @ sizes / counts) ** 2 / (sizes.var(axis=0) + 1e-9) * fitted.numbers
    )
    squares = np.maximum(squares + curved + curved.T - _CHANCE / counts, 0)
    owned = fitted.coding.owners[fitted.columns.modelled, None] == np.arange(len(fitted.counts))
    return np.asarray(owned.T @ squares @ owned * (1 - np.eye(owned.shape[1])))
