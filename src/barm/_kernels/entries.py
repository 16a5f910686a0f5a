"""Single passes over a pattern's entries that NumPy would need copies or a sort for."""

import numpy as np

from barm._kernels.simd import kernel
from barm._kernels.sparse import Index
from barm._support.types import Array, Floats, Ints


@kernel
def count(first: int, stop: int, index: Array, out: Ints) -> None:
    for e in range(first, stop):
        out[np.uintp(index[np.uintp(e)])] += 1


@kernel
def transpose(first: int, stop: int, starts: Ints, index: Index, places: Ints, out: Index) -> None:
    """List each entry's row under its column. `places` says where each column goes on."""
    for i in range(first, stop):
        for e in range(starts[i], starts[i + 1]):
            j = index[np.uintp(e)]
            out[np.uintp(places[j])] = i
            places[j] += 1


@kernel
def grouped(keys: Array, places: Ints, out: Ints) -> None:
    """A stable counting sort of the positions by their keys."""
    for e in range(len(keys)):
        key = np.uintp(keys[np.uintp(e)])
        out[np.uintp(places[key])] = e
        places[key] += 1


@kernel
def repeats(starts: Ints, index: Index) -> bool:
    for i in range(len(starts) - 1):
        for e in range(starts[i] + 1, starts[i + 1]):
            if index[np.uintp(e)] == index[np.uintp(e - 1)]:
                return True
    return False


@kernel
def line_sums(
    first: int,
    stop: int,
    starts: Ints,
    index: Index,
    values: Floats,
    rows: Floats,
    cols: Floats,
) -> None:
    """Add the squares of `values` to the sums of their rows and of their columns."""
    for i in range(first, stop):
        own = 0.0
        for e in range(starts[i], starts[i + 1]):
            square = (values[np.uintp(e)] * np.conj(values[np.uintp(e)])).real
            own += square
            cols[index[np.uintp(e)]] += square
        rows[i] = own
