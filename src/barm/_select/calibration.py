"""Make stated variances agree with the errors that held-out cells show."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from barm._data.gaps import CLASSES
from barm._linalg import gamma
from barm._select.stacking import Cells
from barm._support.numbers import NORMAL_90, squares
from barm._support.types import Array, Floats, Ints

# A model's own error bars count for this many trials. To narrow them wrongly is the worse fault.
_AGAINST_WIDENING = 1.0
_AGAINST_NARROWING = 8.0
# One class of gaps is pooled with this many trials of the others.
_POOLED = 20.0
# In the expected error, no one error counts for more than this many deviations.
_MOST = 4.0


def covers(errors: Floats, deviations: Floats) -> float:
    """The share of the errors that 90% intervals hold."""
    return float(np.mean(np.abs(errors) <= NORMAL_90 * deviations))


def widening(scores: Floats, trials: float | None = None, weights: Floats | None = None) -> float:
    """The factor that makes 90% intervals cover, from errors' sizes over their stated deviations.

    Few errors flatter the model, which they also chose, so the factor is then a cautious one.
    """
    if not (trials := len(scores) if trials is None else trials):
        return 1.0
    level = min(0.897 + 0.35 / np.sqrt(trials), 1.0)
    return float(np.quantile(scores, level, weights=weights, method="inverted_cdf")) / NORMAL_90


def _features(signs: Sequence[Array], tried: Floats) -> list[Array]:
    """The errors need not follow one power of the variance, so the first sign may bend."""
    within = [np.clip(sign, *ends.tolist()) for sign, ends in zip(signs, tried, strict=True)]
    return [*within, np.abs(within[0] - float(tried[0].mean()))]


class Calibration(NamedTuple):
    """It mends the default model's variance, by *signs*: logarithms that may foretell an error.

    The first sign is that of the variance itself.
    """

    coefficients: Floats
    tried: Floats
    """The least and the greatest of each sign that held-out cells speak for."""
    classes: Floats
    """For each class of gap: a factor on the regression's variance, the share of the default's
    squared error that the stack leaves, and how many trials it had."""
    rms: float
    """What turns deviations into root-mean-square errors. Under long tails it is over 1."""
    overall: float = 1.0
    """The best one factor on the default's deviations, for those who can keep no more."""

    @classmethod
    def none(cls) -> "Calibration":
        """It believes the default model."""
        return cls(
            np.zeros(5), np.zeros((3, 2)), np.repeat([[1.0], [1], [0]], CLASSES, axis=1), 1.0
        )

    @classmethod
    def learned(
        cls,
        misses: Array,
        default: Array,
        signs: Sequence[Array],
        cells: Cells,
    ) -> "Calibration":
        """From the stack's `misses` and the `default` model's."""
        sizes = squares(misses)
        classes, weights = np.ones((3, CLASSES)), cells.weights
        if not len(sizes):
            return cls.none()
        tried = np.quantile(signs, [0.02, 0.99], axis=1).T
        ratios, within = sizes / np.exp(signs[0]), _features(signs, tried)
        trials = cells.trials.sum()
        # The cells of one gap would agree on a slope that another gap does not have.
        coefficients = gamma.regression(ratios, within, np.zeros(len(within)), len(sizes) / trials)
        scores = np.sqrt(ratios / gamma.predicted(within, coefficients))
        classes[0], classes[2] = widening(scores, trials, weights), 0
        for kind in np.unique(cells.classes):
            own = cells.classes == kind
            classes[2, kind] = count = cells.trials[own].sum()
            factor = widening(scores[own], trials, weights[own])
            classes[0, kind] += (factor - classes[0, kind]) * count / (count + _POOLED)
            left = (sizes[own].sum() + 1e-30) / (squares(default[own]).sum() + 1e-30)
            classes[1, kind] = min(left, 1) ** (count / (count + _AGAINST_NARROWING / 2))
        found = cls(coefficients, tried, classes, 1.0)
        stated = found.variances(signs, cells.classes)
        rms = np.sqrt(weights @ np.minimum(sizes, _MOST**2 * stated) / (weights @ stated))
        overall = widening(np.sqrt(ratios), trials, weights)
        belief = _AGAINST_WIDENING if overall > 1 else _AGAINST_NARROWING
        rms, overall = (
            rms ** (trials / (trials + _AGAINST_NARROWING)),
            overall ** (trials / (trials + belief)),
        )
        return found._replace(rms=float(rms), overall=float(overall))

    def variances(self, signs: Sequence[Array], classes: Ints) -> Array:
        within = _features(signs, self.tried)
        factor, left, trials = self.classes.astype(np.float32)
        change = gamma.predicted(within, self.coefficients) * (factor**2 / left)[classes] + 1e-12
        # Held-out cells speak less for a gap that is harder than any of them was.
        narrowing = (trials / (trials + _AGAINST_NARROWING))[classes]
        narrowing *= np.exp(np.minimum(within[0] - signs[0], 0))
        widened = trials.sum() / (trials.sum() + _AGAINST_WIDENING)
        change **= np.where(change < 1, narrowing, widened)
        # Where the candidates disagree, some of them are that far off.
        return np.asarray(np.exp(signs[0]) * np.maximum(left[classes] * change, np.exp(signs[2])))
