"""What held-out cells show of a model: its errors, and how far its stated doubt must be scaled."""

from typing import NamedTuple

import numpy as np

from barm._select.calibration import widening
from barm._support.types import Bools, Floats, Ints
from barm._tables.columns.coding import Coding

# It takes this many errors to show a column's own factor. They are pooled with so many of all.
_FEWEST, _POOLED = 20, 60


class Check(NamedTuple):
    """By the table's columns. An error is an RMSE, or the share of wrong categories."""

    errors: Floats
    baseline: Floats
    """The same for filling with the mean, or with the commonest category."""
    calibration: Floats
    """The factors on standard deviations that made 90% intervals cover 90%."""
    powers: Floats
    """The power that makes a category's probabilities as sharp as they should be."""
    straight: Floats | None = None
    """For rows in time order, the errors of linear interpolation. They are not saved."""

    @classmethod
    def none(cls, width: int) -> "Check":
        return cls(np.zeros(width), np.zeros(width), np.ones(width), np.ones(width))


class HeldOut(NamedTuple):
    """Rows of the model's columns, in the table's units. `truth` is NaN unless held out."""

    truth: Floats
    mean: Floats
    deviation: Floats
    plain: Floats
    """The means of the columns, without those cells."""
    weights: Floats
    """Under which those cells are like the real gaps."""


def checked(held: HeldOut, coding: Coding, modelled: Bools) -> Check:
    seen = ~np.isnan(held.truth)
    weights = np.where(seen, held.weights, np.nan)
    weights /= np.where(seen.any(axis=0), np.nansum(weights, axis=0), np.nan)
    known = np.where(seen.any(axis=0), 1, np.nan)
    errors, baseline = (
        np.where(
            modelled, known * np.sqrt(np.nansum(weights * (own - held.truth) ** 2, axis=0)), 0.0
        )[coding.first]
        for own in (held.mean, held.plain)
    )
    codes = np.full((len(seen), len(coding.levels)), np.nan)
    for column in coding.categories:
        if (rows := seen[:, coding.first[column]]).any():
            truth, *guesses = (
                coding.shares(np.nan_to_num(own[rows]), column).argmax(axis=1)
                for own in (held.truth, held.mean, held.plain)
            )
            codes[rows, column] = truth
            errors[column], baseline[column] = (np.mean(guess != truth) for guess in guesses)
    for column in coding.ranks:
        if (rows := seen[:, place := coding.first[column]]).any():
            truth = held.truth[rows, place].round()
            errors[column] = np.mean(held.mean[rows, place].round() != truth)
            baseline[column] = 1 - np.unique(truth, return_counts=True)[1].max() / len(truth)
    for column, arc in coding.arcs.items():
        own = coding.owners == column
        if (rows := np.asarray(seen[:, own].any(axis=1))).any():
            truth, *guesses = (
                arc.angles(np.where(modelled, each[rows], held.plain[rows])[:, own])
                for each in (held.truth, held.mean, held.plain)
            )
            misses = arc.apart(np.array(guesses), truth)
            errors[column], baseline[column] = np.sqrt(np.nanmean(misses**2, axis=1))
    numbers = seen & ~coding.dummies & (held.deviation > 0)
    scores = np.abs(held.mean - held.truth)[numbers] / held.deviation[numbers]
    factors = _widenings(scores, coding.owners[np.nonzero(numbers)[1]], len(coding.levels))
    return Check(errors, baseline, factors, coding.sharpening(held.mean, codes))


def _widenings(scores: Floats, columns: Ints, width: int) -> Floats:
    """Under one factor, the columns that are filled well would narrow the bars of the others."""
    factors, counts = np.full(width, widening(scores)), np.bincount(columns, minlength=width)
    for column in np.flatnonzero(counts >= _FEWEST):
        own = widening(scores[columns == column], len(scores))
        factors[column] += (own - factors[column]) * counts[column] / (counts[column] + _POOLED)
    return factors
