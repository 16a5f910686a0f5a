"""Arithmetic that reads the same for real and complex arrays, and costs real ones nothing more."""

import math
from typing import Any

import numpy as np

from barm._support.types import Floats, Ints, Numbers

# A 90% interval reaches this many deviations from its middle.
NORMAL_90 = 1.6448536269514722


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


def typical(values: Numbers) -> float:
    """The variance of Gaussian numbers of this mean size. A few large ones do not rule it."""
    return float(np.abs(values).mean()) ** 2 * (4 / math.pi if is_complex(values) else math.pi / 2)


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


def column_means(X: Floats) -> Floats:
    """Without the gaps; 0 for a column that has nothing else."""
    gaps = np.isnan(X)
    return np.asarray(np.where(gaps, 0, X).sum(axis=0) / np.maximum(len(X) - gaps.sum(axis=0), 1))


def column_deviations(X: Floats) -> Floats:
    return np.asarray(np.sqrt(column_means((X - column_means(X)) ** 2)))


def marks(X: Floats, start: Ints | None = None) -> Ints:
    """A fingerprint of each row, and of its number in `start`."""
    mixed = np.zeros(len(X), np.uint64) if start is None else start.astype(np.uint64)
    for column in np.ascontiguousarray(np.nan_to_num(X, nan=-1e300).T, np.float64).view(np.uint64):
        mixed = (mixed ^ column) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return mixed.view(np.int64).astype(np.intp)


def decimals_of(X: Floats) -> Floats:
    """How many decimals each column's values have; infinity if that is more than nine."""
    found, some = np.full(X.shape[1], np.inf), np.nan_to_num(X[:: len(X) // 10_000 + 1])
    for count in range(9, -1, -1):
        with np.errstate(over="ignore", invalid="ignore"):
            found[np.all(some.round(count) == some, axis=0)] = count
    return found


def faded(values: Numbers, rate: float) -> Numbers:
    """Each slice along the first axis, plus those before it, which count less by this `rate`."""
    from scipy.linalg import solve_banded

    bands = np.repeat([[1.0], [-rate]], len(values), axis=1)
    sums = solve_banded((1, 0), bands, 1.0 * values.reshape(len(values), -1), check_finite=False)
    return np.asarray(sums.reshape(values.shape))
