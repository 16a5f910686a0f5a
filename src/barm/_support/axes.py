"""Ways to look at an array along one of its axes."""

from barm._support.types import Array


def other_axes(array: Array, axis: int) -> tuple[int, ...]:
    return tuple(each for each in range(array.ndim) if each != axis)


def unfolded(array: Array, axis: int) -> Array:
    """A matrix with one row for each slice along this axis."""
    return array.transpose(axis, *other_axes(array, axis)).reshape(array.shape[axis], -1)
