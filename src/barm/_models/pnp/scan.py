"""The measurements, in single precision and in units under which the cells are of about size 1."""

import math
from collections.abc import Callable

import numpy as np

from barm._data.order import frame_width
from barm._linalg.base import Operator
from barm._linalg.cg import conjugate_gradients
from barm._support.numbers import energy, is_complex, narrow, normal
from barm._support.types import Array, Bools, Ints

_POWER_STEPS, _MOST_STEPS = 3, 4
# One step is enough if the mean square singular value, damping included, is this share of the top.
_ENOUGH = 0.4
# An operator whose gain is further from 1 than this is given doubles, lest its products overflow.
_SAFE = 1e20


class Scan:
    """The weighted operator is divided by its largest singular value, or nearly that.

    A matrix whose rows or columns turn out to be flattened pictures has the `shape` of their film.
    """

    def __init__(
        self,
        operator: Operator,
        shape: tuple[int, ...],
        values: Array,
        weights: Array,
        tick: Callable[[], None],
    ) -> None:
        """The largest of the `weights` is 1. A measurement that has none is left out."""
        self._operator, self.tick, kept = operator, tick, weights > 0
        long = tuple(length for length in shape if length > 1)
        self.shape: tuple[int, ...] = long if len(long) > 1 else operator.shape
        self.kind, self.kept = np.complex64 if is_complex(values) else np.float32, kept
        self._turned = False
        gain, roots = operator.gain, np.sqrt(weights)
        self._roots = (roots / math.sqrt(gain)).astype("f4" if 1 / _SAFE < gain < _SAFE else "f8")

        if len(shape) == 2:
            back = self.adjoint(narrow(values))
            frames, cells = sorted(self.shape)
            if width := frame_width(back.T if (tall := len(back) > frames) else back):
                self.shape, self._turned = (frames, cells // width, width), tall

        probe = self.adjoint(self.normal(np.random.default_rng(0), len(kept)))
        self.sensitivity = np.abs(probe)
        """It is zero in the cells that no measurement touches, and random in the others."""
        total = energy(probe)
        for _ in range(_POWER_STEPS):
            probe = self.adjoint(self(probe / (math.sqrt(energy(probe)) or 1.0)))
        largest = math.sqrt(energy(probe)) or 1.0
        self._roots /= math.sqrt(largest)
        self.reach = total / largest / int(kept.sum())
        """The mean square of a measurement of independent cells that have variance 1."""

        values = values * self._roots
        self.values = narrow(values / (size := float(np.linalg.norm(values)) or 1.0))
        spread = energy(self.pull(self.values, kept, 0.0)) / min(len(kept), probe.size)
        self.unit = size * math.sqrt(spread) or 1.0
        """What the cells are multiplied by, to be in the task's units."""
        self.values *= size / self.unit
        self.value_unit = self.unit * math.sqrt(gain * largest)
        """The same for a measurement of the largest weight."""

    def matrix(self, x: Array) -> Array:
        """An array of this `shape`, as the task's matrix."""
        return x.reshape(len(x), -1).T if self._turned else x.reshape(self._operator.shape)

    def runs(self) -> Ints:
        return self._operator.runs(self.shape[-1])

    def normal(self, random: np.random.Generator, shape: int | tuple[int, ...]) -> Array:
        return narrow(normal(random, shape, self.kind))

    def __call__(self, x: Array) -> Array:
        self.tick()
        x = self.matrix(x.astype(np.result_type(x, self._roots), copy=False))
        return np.asarray(self._operator(x) * self._roots, self.kind)

    def adjoint(self, values: Array) -> Array:
        back = self._operator.adjoint(values * self._roots)
        return np.asarray(back.T if self._turned else back, self.kind, order="C").reshape(
            self.shape
        )

    def pull(self, residual: Array, used: Bools, damping: float) -> Array:
        """`(Aᴴ A + damping)⁻¹ Aᴴ residual` for the `used` measurements, roughly."""
        share = self.reach * max(len(used) / math.prod(self.shape), 1)
        steps, back = math.ceil(_ENOUGH / (damping + share)), self.adjoint(residual * used)
        if steps == 1:  # A longer step would make the strongest directions ring.
            return np.divide(back, 1 + damping, out=back)
        return conjugate_gradients(
            lambda x: self.adjoint(self(x) * used) + damping * x,
            back,
            max_steps=min(steps, _MOST_STEPS),
            relative_tolerance=1e-2,
        )
