"""Ways to look at an array along one of its axes."""

import numpy as np

from barm._support.types import Array, Ints


def other_axes(array: Array, axis: int) -> tuple[int, ...]:
    return tuple(each for each in range(array.ndim) if each != axis)


def unfolded(array: Array, axis: int) -> Array:
    """A matrix with one row for each slice along this axis."""
    return array.transpose(axis, *other_axes(array, axis)).reshape(array.shape[axis], -1)


def originals(array: Array, axis: int) -> Ints:
    """For each slice along this axis, the first that is exactly the same, gaps and all."""
    firsts: dict[bytes, int] = {}
    slices = np.ascontiguousarray(unfolded(array, axis))
    return np.array([firsts.setdefault(own.tobytes(), n) for n, own in enumerate(slices)])
