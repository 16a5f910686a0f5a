"""Arithmetic that reads the same for real and complex arrays, and costs real ones nothing more."""

import math
from typing import Any

import numpy as np

from barm._support.types import Floats, Numbers


def is_complex(array: Any) -> bool:
    return bool(array.dtype.kind == "c")


def squares(values: Numbers) -> Floats:
    """|values|²."""
    return values.real**2 + values.imag**2 if is_complex(values) else values**2


def dot(left: Numbers, right: Numbers) -> float:
    """The inner product of two arrays, with each complex number taken as two real ones."""
    return float(np.vdot(left, right).real)


def energy(values: Numbers) -> float:
    """The sum of `squares`."""
    return dot(values, values)


def largest(values: Numbers) -> float:
    return float(np.abs(values).max() if is_complex(values) else max(values.max(), -values.min()))


def narrow(values: Numbers) -> Numbers:
    """In single precision."""
    return values.astype(np.complex64 if is_complex(values) else np.float32)


def normal(random: np.random.Generator, shape: int | tuple[int, ...], kind: Any) -> Numbers:
    """Gaussian numbers of this type, whose mean square is 1."""
    draw = random.standard_normal(shape)
    if np.dtype(kind).kind != "c":
        return draw
    return (draw + 1j * random.standard_normal(shape)) / math.sqrt(2)


def sums(index: Any, values: Numbers, length: int) -> Numbers:
    """The sum of the `values` at each index."""
    if is_complex(values):
        return sums(index, values.real, length) + 1j * sums(index, values.imag, length)
    return np.bincount(index, values, length).astype(np.float64, copy=False)
