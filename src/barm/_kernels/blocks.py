"""Inverses of small positive definite blocks.

The blocks here are principal submatrices, each named by a set of indices (`starts`, `index`, as in
CSR). Their inverses are stored one after another, from `offsets[block]`, row by row. Each
kernel does this for several matrices, which are numbered by k.
"""

import math

import numpy as np

from barm._kernels import LANES
from barm._kernels.simd import fma, inlined, kernel, load, splat, store, zero
from barm._support.types import Floats, Ints


@inlined
def invert(stack: Floats, top: int, size: int, column: Floats) -> float:
    """Invert `stack[top:top + size, :size]` in place and return its log-determinant.

    Gauss-Jordan needs no pivoting on a positive definite block. `column` is scratch.
    """
    logarithm, product = 0.0, 1.0
    for a in range(size):
        product *= stack[top + a, a].real
        if not 1e-150 < product < 1e150:
            logarithm, product = logarithm + math.log(product), 1.0
        scale = 1.0 / stack[top + a, a].real
        for b in range(size):
            column[b] = -stack[np.uintp(top + b), np.uintp(a)]
            stack[np.uintp(top + b), np.uintp(a)] = 0.0
        column[a], stack[top + a, a] = 0.0, 1.0
        for c in range(0, size, LANES):
            pivot = fma(splat(scale), load(stack, top + a, c), zero(stack))
            store(stack, top + a, c, pivot)
            for b in range(size):
                store(stack, top + b, c, fma(splat(column[b]), pivot, load(stack, top + b, c)))
    return logarithm + math.log(product)


@kernel
def inverses(
    matrices: Floats,
    starts: Ints,
    index: Ints,
    offsets: Ints,
    work: Floats,
    out: Floats,
    logs: Floats,
) -> None:
    """Each block's inverse and log-determinant. `work` has a row more than the largest block."""
    for k in range(len(matrices)):
        for block in range(len(starts) - 1):
            lo, size = starts[block], starts[block + 1] - starts[block]
            for a in range(size):
                row = np.uintp(index[lo + a])
                for b in range(size):
                    work[a, b] = matrices[k, row, np.uintp(index[np.uintp(lo + b)])]
                for b in range(size, size + -size % LANES):
                    work[a, b] = 0.0
            logs[k, block] = invert(work, 0, size, work[-1])
            for a in range(size):
                for b in range(size):
                    out[k, np.uintp(offsets[block] + a * size + b)] = work[a, b]


@kernel
def apply(
    inverse: Floats, starts: Ints, index: Ints, offsets: Ints, blocks: Ints, x: Floats, out: Floats
) -> None:
    """For each row i, `out[k, i, set] = inverse[k] @ x[k, i, set]` with the block `blocks[i]`."""
    for k in range(len(x)):
        for i in range(len(blocks)):
            lo, at = starts[blocks[i]], offsets[blocks[i]]
            size = starts[blocks[i] + 1] - lo
            for a in range(size):
                total = 0.0
                for b in range(size):
                    column = np.uintp(index[np.uintp(lo + b)])
                    total += inverse[k, np.uintp(at + a * size + b)] * x[k, i, column]
                out[k, i, index[lo + a]] = total


@kernel
def scatter(
    inverse: Floats, starts: Ints, index: Ints, offsets: Ints, weights: Floats, out: Floats
) -> None:
    """Add each inverse, times its weight, to its own rows and columns of `out`."""
    for k in range(len(out)):
        for block in range(weights.shape[1]):
            lo, at, weight = starts[block], offsets[block], weights[k, block]
            size = starts[block + 1] - lo if weight > 0 else 0
            for a in range(size):
                row = np.uintp(index[lo + a])
                for b in range(size):
                    value = weight * inverse[k, np.uintp(at + a * size + b)]
                    out[k, row, np.uintp(index[np.uintp(lo + b)])] += value
