"""The simple remedies that learn nothing: straight lines, and the mean of the neighbours."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from barm._data.interpolation import linear
from barm._linalg.basis import Basis, frequencies
from barm._linalg.inpainting import inpainted
from barm._models.interface import Model
from barm._support.axes import other_axes
from barm._support.types import Array, Bools


@dataclass(frozen=True, eq=False)
class Lines(Model):
    """Along one axis. A fibre that has no values gets the offsets of its slices."""

    values: Array
    axis: int
    past: bool = False
    """Whether the last value is carried forward instead."""
    places: Array | None = None

    @cached_property
    def mean(self) -> Array:
        if self.past:
            last = np.maximum.accumulate(np.indices(self.values.shape)[0] * ~np.isnan(self.values))
            return np.asarray(np.nan_to_num(np.take_along_axis(self.values, last, 0)))
        filled = linear(self.values, self.axis, self.places)
        return (
            np.where(np.isnan(filled), _offsets(self.values), filled)
            if np.isnan(filled).any()
            else filled
        )

    def updated(self, values: Array, *, thorough: bool) -> Iterator["Lines"]:
        yield replace(self, values=values)


@dataclass(frozen=True, eq=False)
class Harmonic(Model):
    """Each gap is the mean of its neighbours, along the axes that are `ordered`."""

    values: Array
    ordered: Bools
    start: Array
    steps: int

    @cached_property
    def mean(self) -> Array:
        gaps, weights = np.isnan(self.values), np.where(self.ordered, 1.0, 1e-3)
        variances = (frequencies(gaps.shape, weights.tolist()) + 1e-4) ** -1
        start, basis = np.where(gaps, self.start, self.values).astype(np.float32), Basis(gaps.shape)
        return (
            start + inpainted(basis, variances, gaps.astype(np.float32), start, self.steps, 0.7)[0]
        )

    def updated(self, values: Array, *, thorough: bool) -> Iterator["Harmonic"]:
        yield Harmonic(values, self.ordered, self.mean, self.steps // (1 if thorough else 3))


def _offsets(values: Array) -> Array:
    """The mean of the known cells, with an offset for each slice of each axis."""
    known, left = ~np.isnan(values), np.nan_to_num(values)
    fit = np.zeros_like(left)
    for axes in [None, *(other_axes(fit, axis) for axis in range(fit.ndim * (fit.ndim > 1)))]:
        counts = known.sum(axes, np.float32, keepdims=True)
        move = left.sum(axes, keepdims=True) / np.maximum(counts + (axes is not None), 1)
        fit, left = fit + move, left - move * known
    return fit
