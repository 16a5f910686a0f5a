"""The weights, none negative, under which the candidates' errors are together least.

This is stacking (Breiman 1996). Each class of gap has its own weights. Where few gaps of a class
were tried, they lean to the default candidate.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from barm._data.gaps import CLASSES
from barm._support.types import Array, Floats, Ints

# The belief that the default is best counts for this many trials, and that of all classes for this.
_DEFAULT = 6.0
_POOLED = 1.5
# A group's own trials are pooled with this many of its whole class.
_GROUPS = 150.0
# Errors beyond this quantile count for less, so that a few outliers cannot decide.
_CLIPPED = 0.85
# A smaller weight is not worth a candidate's time.
_LEAST = 0.03
# Weights go with the held-out errors to this power, if there is no more to go by.
_POWER = 6


class Cells(NamedTuple):
    """Those that were held out."""

    classes: Ints
    groups: Ints
    trials: Floats
    """How much each says, beside a cell that errs alone."""
    weights: Floats
    """Under which they are like the real gaps."""


class Stack(NamedTuple):
    names: tuple[str, ...]
    weights: Floats
    """Candidates × classes × groups."""

    def combined(self, arrays: Mapping[str, Array], classes: Ints, groups: Ints) -> Array:
        """Candidates that have no weight need no array."""
        total = np.zeros(classes.shape, np.result_type(*arrays.values()))
        for name, own in zip(self.names, self.weights.astype(total.real.dtype), strict=True):
            if name in arrays and own.any():
                total += (own[classes, groups] if np.ptp(own) else own[0, 0]) * arrays[name]
        return total

    def shares(self, classes: Ints, groups: Ints) -> dict[str, float]:
        """The mean weight of each candidate on these cells."""
        size = self.weights.shape[2]
        counts = np.bincount(classes.astype(np.intp) * size + groups, None, self.weights[0].size)
        counts = counts if counts.any() else np.arange(len(counts)) < size
        found = self.weights.reshape(len(self.names), -1) @ counts / counts.sum()
        return defaultdict(float, zip(self.names, found.tolist(), strict=True))


def learned(misses: Mapping[str, Array], cells: Cells, default: str, groups: int = 1) -> Stack:
    names, errors = tuple(misses), np.array(list(misses.values()))
    errors = errors * np.sqrt(cells.weights)
    first = names.index(default) if default in names else 0
    prior = 1 + np.diag(np.arange(len(names)) != first)
    pooled = _moments(errors, first) if errors.size else prior
    weights = np.empty((len(names), CLASSES, groups))
    for kind in range(CLASSES):
        own, moments = cells.classes == kind, _DEFAULT * prior
        if own.any():
            moments = (
                moments
                + _POOLED * pooled
                + cells.trials[own].sum() * _moments(errors[:, own], first)
            )
        weights[:, kind] = _least_variance(moments)[:, None]
        if groups == 1 or np.count_nonzero(usable := weights[:, kind, 0] > 0) == 1:
            continue
        common = moments * _GROUPS / (cells.trials[own].sum() + _DEFAULT + _POOLED)
        for group in np.unique(cells.groups[own]):
            mine = np.flatnonzero(own & (cells.groups == group))
            found = cells.trials[mine].sum() * _moments(errors[:, mine], first)
            weights[:, kind, group] = _least_variance(found + common, usable)
    return Stack(names, weights)


def share(default: Floats, other: Floats) -> float:
    """The weight of the `other` of two candidates, from their errors on like cells."""
    none, ones = np.zeros(default.size, np.intp), np.ones(default.size)
    misses = {"default": default.ravel(), "other": other.ravel()}
    return float(learned(misses, Cells(none, none, ones, ones), "default").weights[1, 0, 0])


def shares_by_ratios(ratios: Floats) -> Floats:
    """The same, for candidates that were tried on different cells: from the ratio of their errors.

    A weight near 0 or 1 is taken to be that.
    """
    weights = 1 / (1 + np.minimum(ratios, 10) ** _POWER)
    return np.asarray(np.where(abs(weights - 0.5) < 0.45, weights, weights.round()))


def _moments(errors: Array, default: int) -> Floats:
    """Their mean products, in a unit between the default candidate's error and the least."""
    # A median and a quantile, without the overhead of NumPy's own, since this is called often.
    ranked, count = np.sort(np.abs(errors), axis=0), len(errors)
    sizes = (ranked[(count - 1) // 2] + ranked[count // 2]) / 2 + 1e-30
    limit = np.interp(_CLIPPED * (len(sizes) - 1), np.arange(len(sizes)), np.sort(sizes))
    errors = errors / np.maximum(sizes / limit, 1)
    found = (errors @ errors.conj().T).real + 1e-40
    found += 1e-4 * np.diag(found.diagonal())
    return np.asarray(found / np.sqrt(found[default, default] * found.diagonal().min()))


def _least_variance(moments: Floats, usable: Array | bool = True) -> Floats:
    usable, weights = np.ones(len(moments), dtype=bool) & usable, np.zeros(len(moments))
    while True:
        weights[:] = 0
        weights[usable] = np.linalg.solve(moments[usable][:, usable], np.ones(usable.sum()))
        weights /= weights.sum()
        if weights[usable].min() > _LEAST:
            return weights
        usable[np.flatnonzero(usable)[weights[usable].argmin()]] = False
