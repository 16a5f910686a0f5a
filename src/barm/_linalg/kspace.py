"""Each frame's two-dimensional Fourier transform where a mask is true, through some coils."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft

from barm._linalg.base import Operator
from barm._support import checks
from barm._support.numbers import squares
from barm._support.threads import over_rows
from barm._support.types import Array, Bools, Ints

# Frames are transformed about this many cells at a time, which the processor's cache can hold.
_BATCH = 2**16
_CENTRED = (
    "Most of the energy lies in the middle rows of k-space, but kspace takes the zero frequency to "
    "be at index 0. If yours is in the middle, apply numpy.fft.ifftshift(..., axes=(-2, -1)) to "
    "the mask and to the data."
)


def checked(mask: Any, coils: Any) -> "KSpace":
    kept = np.asarray(mask)
    if kept.ndim not in (2, 3):
        raise ValueError(f"mask must be frames × rows × columns, but its shape is {kept.shape}.")
    if kept.dtype != bool and not np.isin(checks.real_array(kept, "mask"), (0, 1)).all():
        raise ValueError("mask must hold only true and false, or 1 and 0.")
    if not kept.any():
        raise ValueError("mask is false everywhere, so nothing is measured.")
    if coils is None:
        return KSpace(kept.astype(bool), None)
    sensitivities = checks.number_array(coils, "coils")
    if sensitivities.shape[1:] != kept.shape[-2:] or not len(sensitivities):
        raise ValueError(
            f"coils must be coils × rows × columns, with frames of shape {kept.shape[-2:]}, "
            f"but its shape is {sensitivities.shape}."
        )
    return KSpace(kept.astype(bool), sensitivities.astype(complex))


class KSpace(Operator):
    """Its `shape` is the mask's. The precision of a product is that of its argument."""

    kind = complex

    def __init__(self, mask: Bools, coils: Array | None) -> None:
        self.shape: Any = mask.shape
        self._mask, self._coils = mask.reshape(-1, *mask.shape[-2:]), coils
        self.value_shape = 1 if coils is None else len(coils), int(mask.sum())
        self.size = self.value_shape[0] * self.value_shape[1]
        self._starts = np.append(0, np.cumsum(self._mask.sum(axis=(1, 2))))
        # Scanners keep whole rows, and only those need the second of the two transforms.
        self._rows = np.asarray(self._mask.any(axis=2))

    @cached_property
    def _narrow_coils(self) -> Array | None:
        return None if self._coils is None else self._coils.astype(np.complex64)

    def _each(self, kind: Any, task: Callable[[slice, slice, Any], None]) -> None:
        """Call the task with batches of frames, the places of their values, and the coils."""
        coils = self._narrow_coils if kind == np.complex64 else self._coils
        frames, step = len(self._mask), _BATCH // self._mask[0].size + 1

        def some(first: int, stop: int) -> None:
            for start in range(first, stop, step):
                end = min(start + step, stop)
                values = slice(self._starts[start], self._starts[end])
                task(slice(start, end), values, [None] if coils is None else coils)

        over_rows(some, frames, 30.0 * self._mask.size * self.value_shape[0])

    def __call__(self, matrix: Array) -> Array:
        if np.shape(matrix) != self.shape:
            raise ValueError(f"X has shape {np.shape(matrix)}, but the mask has {self.shape}.")
        sequence = np.reshape(matrix, self._mask.shape)
        result = np.empty(self.value_shape, np.result_type(sequence, np.complex64))

        def task(frames: slice, values: slice, coils: Any) -> None:
            rows = self._rows[frames]
            kept = self._mask[frames][rows]
            for coil, own in zip(coils, result, strict=True):
                seen = sequence[frames] if coil is None else sequence[frames] * coil
                half = fft.fft(seen, axis=1, norm="ortho", overwrite_x=coil is not None)[rows]
                own[values] = fft.fft(half, norm="ortho", overwrite_x=True)[kept]

        self._each(result.dtype, task)
        return result.ravel()

    def adjoint(self, values: Array) -> Array:
        if np.size(values) != self.size:
            raise ValueError(f"There are {np.size(values)} values, but A makes {self.size}.")
        given = np.reshape(values, self.value_shape)
        sequence = np.zeros(self._mask.shape, np.result_type(given, np.complex64))

        def task(frames: slice, values: slice, coils: Any) -> None:
            rows = self._rows[frames]
            kept = self._mask[frames][rows]
            for coil, own in zip(coils, given, strict=True):
                half, seen = np.zeros(kept.shape, sequence.dtype), np.zeros_like(sequence[frames])
                half[kept] = own[values]
                seen[rows] = fft.ifft(half, norm="ortho", overwrite_x=True)
                seen = fft.ifft(seen, axis=1, norm="ortho", overwrite_x=True)
                sequence[frames] += (
                    seen if coil is None else np.multiply(seen, coil.conj(), out=seen)
                )

        self._each(sequence.dtype, task)
        return sequence.reshape(self.shape)

    def caution(self, values: Array) -> str:
        cosines = np.cos(2 * np.pi * np.fft.fftfreq(self._mask.shape[1]))[np.nonzero(self._rows)[1]]
        energies = np.bincount(self.runs(0), squares(values))
        return _CENTRED if energies @ cosines < -0.5 * energies.sum() else ""

    def runs(self, length: int) -> Ints:
        """Each row of each frame, through all the coils."""
        counts = self._mask.sum(axis=2)[self._rows]
        return np.tile(np.repeat(np.arange(len(counts)), counts), self.value_shape[0])

    @cached_property
    def gain(self) -> float:
        power = 1.0 if self._coils is None else np.mean(np.sum(np.abs(self._coils) ** 2, axis=0))
        return float(self._mask.mean() * power)
