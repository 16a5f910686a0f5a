"""The variance of each gap of a field, from the errors of a simulation."""

import numpy as np

from barm._data.gaps import EMPTY, kinds
from barm._linalg import gamma
from barm._linalg.basis import Blurs
from barm._support.axes import other_axes
from barm._support.types import Array, Bools

# Widths in cells, over which the share that is seen says how deep a gap is.
_ALONG, _AROUND = (1.5, 6.0), (1.0, 3.0, 10.0)
# The width over which the data's roughness is compared with the simulation's.
_NEARBY = 2.5
_SAMPLE, _BINS = 40_000, 12


class ByDepth:
    """One squared error says little, so they are regressed on what is seen around each gap."""

    def __init__(self, squares: Array, gaps: Bools, wanted: Bools) -> None:
        cells = np.flatnonzero(gaps & wanted if np.any(gaps & wanted) else gaps | ~gaps.any())
        cells, self._share = cells[:: len(cells) // _SAMPLE | 1], np.float32(1 - gaps.mean())
        self._last = gaps, self._depths(gaps)
        design, squares = [own.ravel()[cells] for own in self._last[1]], squares.ravel()[cells]
        self._weights = gamma.regression(squares, design, np.zeros(len(design)))
        # The regression ranks the gaps well, but is wrong at its ends. Means of its bins are not.
        stated = gamma.predicted(design, self._weights)
        bins = np.array_split(np.argsort(stated), min(_BINS, len(stated) // 50 + 1))
        self._stated, found = (
            [np.log(own[b].mean() + 1e-12) for b in bins] for own in (stated, squares)
        )
        self._shifts = np.maximum.accumulate(found) - self._stated

    def _depths(self, gaps: Bools) -> list[Array]:
        blurs, axes = Blurs(~gaps), np.eye(gaps.ndim)
        widths = [width * axis for width in _ALONG for axis in axes if gaps.ndim > 1]
        shares = [blurs(each) for each in (*widths, *np.outer(_AROUND, axes.sum(axis=0)))]
        logs = [np.log(share / self._share + np.float32(0.003)) for share in shares]
        return [*logs, kinds(gaps) == EMPTY]

    def __call__(self, gaps: Bools) -> Array:
        (last, depths), self._last = self._last, (gaps[:0], [])
        depths = depths if np.array_equal(last, gaps) else self._depths(gaps)
        logs = np.minimum(np.log(gamma.predicted(depths, self._weights)), self._stated[-1])
        return np.asarray(np.exp(logs + np.interp(logs, self._stated, self._shifts)), np.float32)


def local(data: Array, simulated: Array, ordered: Bools) -> Array:
    """A factor on each cell's variance, from squared residuals near it and in its slices."""
    simulated = simulated * np.float32(data.mean() / (simulated.mean() or 1.0))
    floor = simulated.mean() + np.float32(1e-20)
    near = [Blurs(each)(_NEARBY * ordered) + 0.2 * floor for each in (data, simulated)]
    slices = np.ones(data.shape, np.float32)
    for axes in (other_axes(data, axis) for axis in range(data.ndim * (data.ndim > 1))):
        sums = [each.sum(axes, keepdims=True) + 10 * floor for each in (data, simulated * slices)]
        slices *= sums[0] / sums[1]
    return np.asarray(np.sqrt(near[0] / near[1] * slices))
