"""The variance of each gap of a field, from the errors of a simulation."""

from typing import NamedTuple

import numpy as np

from barm._data.gaps import in_empty_slices
from barm._linalg import gamma
from barm._linalg.basis import blurred
from barm._support.axes import other_axes
from barm._support.types import Array, Bools, Floats, Ints

# Widths in cells, over which the share that is seen says how deep a gap is.
_ALONG, _AROUND = (1.5, 6.0), (1.0, 3.0, 10.0)
# The width over which the data's roughness is compared with the simulation's.
_NEARBY = 2.5
_SAMPLE, _BINS = 20_000, 12


def some_of(cells: Bools) -> Ints:
    """The flat indices of enough of them for a regression."""
    found = np.flatnonzero(cells)
    return found[:: len(found) // _SAMPLE | 1]


class ByDepth(NamedTuple):
    """One squared error says little, so they are regressed on what is seen around each gap.

    The logarithm that this gives is the gap's *difficulty*.
    """

    share: float
    """That of the cells which were known."""
    weights: Floats
    levels: Floats
    """Difficulties, and the logarithms of the mean squared errors that were found at them."""
    hardest: float
    residuals: Floats = np.zeros(2)
    """The regression of the known cells' squared residuals on their depth."""

    @classmethod
    def learned(cls, squares: Array, gaps: Bools, wanted: Bools) -> tuple["ByDepth", Array]:
        """Also gives the difficulty of these gaps."""
        cells = some_of(gaps & wanted if np.any(gaps & wanted) else gaps | ~gaps.any())
        depths = _depths(gaps, share := 1 - float(gaps.mean()))
        design, squares = [own.ravel()[cells] for own in depths], squares.ravel()[cells]
        weights = gamma.regression(squares, design, np.zeros(len(design)))
        # The regression ranks the gaps well, but is wrong at its ends. Means of its bins are not.
        difficulty = np.log(gamma.predicted(depths, weights))
        stated = np.exp(difficulty.ravel()[cells])
        bins = np.array_split(np.argsort(stated), min(_BINS, len(stated) // 50 + 1))
        levels = np.log([[own[b].mean() + 1e-12 for b in bins] for own in (stated, squares)])
        levels[1] = np.maximum.accumulate(levels[1])
        return cls(share, weights, levels, float(np.log(stated.max()))), difficulty

    def difficulty(self, gaps: Bools) -> Array:
        return np.asarray(np.log(gamma.predicted(_depths(gaps, self.share), self.weights)))

    def variances(self, difficulty: Array) -> Array:
        """They rise again for gaps that are harder than any that was simulated."""
        (stated, found), far = self.levels, 100.0
        knots = [stated[0] - far, *stated, self.hardest + 1e-9, self.hardest + far]
        logs = np.interp(difficulty, knots, [found[0] - far, *found, found[-1], found[-1] + far])
        return np.asarray(np.exp(logs.astype(np.float32)))


def _depths(gaps: Bools, share: float) -> list[Array]:
    known, axes = ~gaps / np.float32(share), np.eye(gaps.ndim)
    widths = [width * axis for width in _ALONG for axis in axes if gaps.ndim > 1]
    widths += list(np.outer(_AROUND, axes.sum(axis=0)))
    logs = [np.log(blurred(known, each) + np.float32(0.003)) for each in widths]
    return [*logs, in_empty_slices(gaps)]


def local(data: Array, simulated: Array, ordered: Bools) -> Array:
    """A factor on each cell's variance, from squared residuals near it and in its slices."""
    simulated = simulated * np.float32(data.mean() / (simulated.mean() or 1.0))
    floor = simulated.mean() + np.float32(1e-20)
    near = [blurred(each, _NEARBY * ordered) + 0.2 * floor for each in (data, simulated)]
    slices = np.ones(data.shape, np.float32)
    for axes in (other_axes(data, axis) for axis in range(data.ndim * (data.ndim > 1))):
        sums = [each.sum(axes, keepdims=True) + 10 * floor for each in (data, simulated * slices)]
        slices *= sums[0] / sums[1]
    return np.asarray(np.sqrt(near[0] / near[1] * slices))
