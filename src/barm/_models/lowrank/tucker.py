"""Finish a close fit to an array that has a low rank along all its axes, by Gauss-Newton steps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from barm._linalg.basis import gram
from barm._linalg.cg import conjugate_gradients
from barm._support.axes import unfolded
from barm._support.types import Array, Bools

# A direction is a part of the array if it is this many times as strong as the next.
_GAP = 4.0
_MOST_STEPS, _INNER_STEPS, _NULL_STEPS = 25, 40, 500
# The fit must leave no more than this, in deviations: the rounding of single precision.
_EXACT = 1e-6


class Exact(NamedTuple):
    values: Array
    determined: Bools


def _times(array: Array, matrices: list[Array | None]) -> Array:
    """Multiply each axis by its matrix, or by none."""
    for matrix in matrices:
        array = np.moveaxis(array, 0, -1)
        array = array if matrix is None else array @ matrix
    return array


class _Tucker:
    """The array of these ranks that is near the given one (De Lathauwer et al. 2000)."""

    def __init__(self, array: Array, ranks: tuple[int, ...]) -> None:
        self.sides = []
        for axis, rank in enumerate(ranks):
            slices = unfolded(array, axis)
            side = np.linalg.eigh(slices @ slices.T)[1][:, -rank:]
            # A step of the power method regains the digits that the squares have lost.
            self.sides.append(np.linalg.qr(slices @ np.linalg.qr(slices.T @ side)[0])[0])
        self._back: list[Array | None] = [side.T for side in self.sides]
        core = _times(array, list(self.sides))
        self.values = _times(core, self._back)
        self._spans = [np.linalg.qr(unfolded(core, axis).T)[0] for axis in range(array.ndim)]

    def tangent(self, array: Array) -> Array:
        """The part of `array` along which the fit can move and keep its ranks."""
        total = _times(_times(array, list(self.sides)), self._back)
        for axis, (side, span) in enumerate(zip(self.sides, self._spans, strict=True)):
            others = [None if own is side else own for own in self.sides]
            part = np.moveaxis(_times(array, others), axis, 0)
            moves = part.reshape(len(side), -1) @ span
            moves = ((moves - side @ (side.T @ moves)) @ span.T).reshape(part.shape)
            total += _times(np.moveaxis(moves, 0, axis), [o if o is None else o.T for o in others])
        return total

    def step(self, seen: Bools, target: Array, steps: int, tolerance: float) -> Array:
        """The least move that best meets `target` on the cells that are seen."""
        return conjugate_gradients(
            lambda move: self.tangent(move * seen),
            self.tangent(target * seen),
            max_steps=steps,
            relative_tolerance=tolerance,
        )


def _ranks(close: Array, error: float) -> list[tuple[int, ...]]:
    """By the widest gap in each axis's spectrum; and by what stands above the fit's `error`."""
    spectra = [
        np.sqrt(np.maximum(np.linalg.eigvalsh(gram(close, axis))[::-1], 0))
        for axis in range(close.ndim)
    ]
    level = error * close.size**0.5
    floors = [np.append(own[1:], 0) + level / len(own) ** 0.5 for own in spectra]
    gaps = [own / floor for own, floor in zip(spectra, floors, strict=True)]
    last = tuple(int(np.flatnonzero(np.append(True, gap > _GAP))[-1]) or 1 for gap in gaps)
    above = tuple(max(int(np.sum(own > level)), 1) for own in spectra)
    return list(dict.fromkeys([last, above]))


def finished(values: Array, close: Array, error: float, tick: Callable[[], None]) -> Exact | None:
    """`values` has NaN in its gaps, and `close` is within about `error` of the whole."""
    seen, known = ~np.isnan(values), np.nan_to_num(values)
    unit = float(np.linalg.norm(known - known[seen].mean() * seen)) or 1.0
    for ranks in _ranks(close, error):
        freedom = np.prod(ranks) + np.dot(ranks, np.subtract(values.shape, ranks))
        if 1.1 * freedom > seen.sum() or max(ranks) ** 2 > np.prod(ranks):
            continue
        fit, misfit = _Tucker(close, ranks), np.inf
        for _ in range(_MOST_STEPS):
            tick()
            left = (known - fit.values) * seen
            before, misfit = misfit, float(np.linalg.norm(left)) / unit
            if misfit > 0.8 * before or misfit < 1e-14:
                break
            fit = _Tucker(fit.values + fit.step(seen, left, _INNER_STEPS, 1e-3), ranks)
        if misfit < _EXACT:
            # A cell is determined if no move that the known cells allow can change it.
            probe = fit.tangent(np.random.default_rng(0).standard_normal(values.shape))
            free = probe - fit.step(seen, probe, _NULL_STEPS, 1e-12)
            return Exact(fit.values, seen | (np.abs(free) < 1e-5 * probe.std()))
    return None
