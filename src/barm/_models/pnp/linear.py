"""The answers that are linear in the measurements, and the aliasing that they cannot undo."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from barm._linalg.cg import conjugate_gradients
from barm._models.interface import Model
from barm._models.pnp.scan import Scan
from barm._support.numbers import faded, squares
from barm._support.types import Array

# The steps of conjugate gradients for the mean over time, and for what changes.
_STATIC_STEPS, _STEPS = 6, 20
# What changes keeps this correlation from one frame to the next, and is this many times the noise.
_LASTING, _SIGNAL = 0.93, 1e3
# The width of the spot that shows ghosts, as a share of the frame's.
_SPOT = 0.04
# Frames are taken to differ by this share of their size, if their mean leaves no sign of that.
_FLICKER = 0.2


@dataclass(frozen=True, eq=False)
class Linear(Model):
    """For a picture, the answer of least norm. For a film, the best one that is constant in time.

    Its `mean` is the measurements that it predicts.
    """

    scan: Scan
    x: Array

    @classmethod
    def of(cls, scan: Scan, values: Array) -> "Linear":
        used, values = ~np.isnan(values), np.nan_to_num(values)
        if len(scan.shape) == 2:
            return cls(scan, scan.pull(values, used, 1e-2))

        def normal(frame: Array) -> Array:
            still = np.broadcast_to(frame, scan.shape)
            return np.asarray(scan.adjoint(scan(still) * used).mean(axis=0))

        pulled = scan.adjoint(values * used).mean(axis=0)
        frame = conjugate_gradients(
            normal, pulled, max_steps=_STATIC_STEPS, relative_tolerance=3e-3
        )
        return cls(scan, np.broadcast_to(frame, scan.shape).copy())

    @cached_property
    def mean(self) -> Array:
        return self.scan(self.x)

    def updated(self, values: Array, *, thorough: bool) -> Iterator["Linear"]:
        yield self.corrected(self.scan, values)

    @classmethod
    def corrected(cls, scan: Scan, values: Array) -> "Linear":
        """Each frame is corrected by its own measurements, and by those of the frames near it."""
        start, used = cls.of(scan, values), ~np.isnan(values)
        prior = _lasting if len(scan.shape) > 2 else np.asarray
        pull = conjugate_gradients(
            lambda z: scan(prior(scan.adjoint(z))) * used + z / _SIGNAL,
            np.nan_to_num(values - start.mean),
            max_steps=_STEPS,
            relative_tolerance=3e-3,
        )
        return cls(scan, start.x + prior(scan.adjoint(pull)))


def _lasting(frames: Array) -> Array:
    """Times the covariance of an autoregression in time."""
    before, after = (faded(own, _LASTING) for own in (frames, frames[::-1]))
    return np.asarray(before + after[::-1] - frames, frames.dtype)


def coherence(scan: Scan) -> float:
    """The energy of a spot's strongest ghost, over its own.

    Regular sampling makes that 1. A full centre of k-space shows which of the two is real.
    """
    point, frame = np.zeros(scan.shape, scan.kind), scan.shape[len(scan.shape) > 2 :]
    point.reshape(-1, math.prod(frame))[:, np.ravel_multi_index([n // 2 for n in frame], frame)] = 1
    point = ndimage.gaussian_filter(point, np.multiply(frame, _SPOT), axes=range(-len(frame), 0))
    spread = squares(scan.adjoint(scan(point) * scan.kept)).reshape(-1, *frame).mean(axis=0)
    peaks = np.sort(spread[spread == ndimage.maximum_filter(spread, 3)])
    return float(peaks[-2] / peaks[-1]) if len(peaks) > 1 and peaks[-1] else 0.0


def aliasing(scan: Scan, x: Array, random: np.random.Generator) -> Array:
    """What the linear answer misses of an array like `x`.

    A ghost in `x` would hide itself, so `x` is multiplied by a slow wave along each axis of a
    frame. So would a change that is too quick for the sampling, so the frames are shuffled.
    """
    frame = scan.shape[len(scan.shape) > 2 :]
    if len(scan.shape) > 2:
        absorbed = min(math.prod(frame) / len(scan.values), 1) ** 2
        flicker = 1 + _FLICKER * absorbed * random.standard_normal(len(x), np.float32)
        x = (random.permutation(x).T * flicker).T
    for axis, length in enumerate(frame, -len(frame)):
        wave = np.exp(2j * math.pi * (np.arange(length) / length + random.random()))
        x = x * np.expand_dims(math.sqrt(2) * wave.real, tuple(range(axis + 1, 0))).astype("f4")
    return np.asarray(x - Linear.corrected(scan, np.where(scan.kept, scan(x), np.nan)).x)
