"""Loops over the observed entries of a matrix, row by row.

Every kernel takes the pattern in CSR form (`starts`, `index`) and handles rows `first` to `stop`.
U has a row for each row of the pattern and V one for each column. Widths are multiples of four
(see `simd`). A stack of k×k blocks is stored as one (rows·k)×k matrix.
"""

import numpy as np
from numpy.typing import NDArray

from barm._kernels.simd import LANES, fma, inlined, kernel, load, splat, store, total
from barm._types import Floats, Ints

Index = NDArray[np.uint32]


@inlined
def _dot(a: Floats, i: int, b: Floats, j: int, width: int) -> float:
    lanes = splat(0.0)
    for c in range(0, width, LANES):
        lanes = fma(load(a, i, c), load(b, j, c), lanes)
    result: float = total(lanes)
    return result


@inlined
def _add_scaled(weight: float, a: Floats, i: int, out: Floats, j: int, width: int) -> None:
    factor = splat(weight)
    for c in range(0, width, LANES):
        store(out, j, c, fma(factor, load(a, i, c), load(out, j, c)))


@inlined
def _combine(
    weights: Floats, offset: int, index: Index, lo: int, hi: int, V: Floats, out: Floats, i: int
) -> None:
    """`out[i] = Σ weights[e - offset] · V[index[e]]` over entries `lo` to `hi`."""
    for c in range(0, V.shape[1], LANES):
        even = odd = splat(0.0)
        for e in range(lo, hi - 1, 2):
            even = fma(splat(weights[np.uintp(e - offset)]), load(V, index[np.uintp(e)], c), even)
            f = np.uintp(e + 1)
            odd = fma(splat(weights[np.uintp(e + 1 - offset)]), load(V, index[f], c), odd)
        if (hi - lo) % 2:
            even = fma(splat(weights[hi - 1 - offset]), load(V, index[hi - 1], c), even)
        store(out, i, c, fma(splat(1.0), even, odd))


@inlined
def _times_block(blocks: Floats, block: int, x: Floats, i: int, out: Floats, j: int) -> None:
    width = x.shape[1]
    for c in range(0, width, LANES):
        even = odd = splat(0.0)
        for a in range(0, width, 2):
            even = fma(splat(x[i, a]), load(blocks, block * width + a, c), even)
            odd = fma(splat(x[i, a + 1]), load(blocks, block * width + a + 1, c), odd)
        store(out, j, c, fma(splat(1.0), even, odd))


@kernel
def sample(
    first: int, stop: int, starts: Ints, index: Index, U: Floats, V: Floats, out: Floats
) -> None:
    """The observed entries of `U @ V.T`."""
    for i in range(first, stop):
        for e in range(starts[i], starts[i + 1]):
            out[np.uintp(e)] = _dot(U, i, V, index[np.uintp(e)], U.shape[1])


@kernel
def multiply(
    first: int, stop: int, starts: Ints, index: Index, values: Floats, V: Floats, out: Floats
) -> None:
    """The sparse matrix of `values` times V."""
    for i in range(first, stop):
        _combine(values, 0, index, starts[i], starts[i + 1], V, out, i)


@kernel
def inverse_grams(
    first: int, stop: int, starts: Ints, index: Index, V: Floats, ridge: Floats, out: Floats
) -> None:
    """For each row, the inverse of `diag(ridge) + Σ vⱼvⱼᵀ` over its observed columns j."""
    width, rank = V.shape[1], len(ridge)
    for i in range(first, stop):
        top = i * width
        for a in range(0, width, LANES):
            for b in range(a, width, LANES):
                s0 = s1 = s2 = s3 = splat(0.0)
                for e in range(starts[i], starts[i + 1]):
                    j = index[np.uintp(e)]
                    v = load(V, j, b)
                    s0 = fma(splat(V[j, np.uintp(a)]), v, s0)
                    s1 = fma(splat(V[j, np.uintp(a + 1)]), v, s1)
                    s2 = fma(splat(V[j, np.uintp(a + 2)]), v, s2)
                    s3 = fma(splat(V[j, np.uintp(a + 3)]), v, s3)
                store(out, top + a, b, s0)
                store(out, top + a + 1, b, s1)
                store(out, top + a + 2, b, s2)
                store(out, top + a + 3, b, s3)
        for a in range(LANES, width):
            for b in range(a - a % LANES):
                out[np.uintp(top + a), np.uintp(b)] = out[np.uintp(top + b), np.uintp(a)]
        for a in range(rank):
            out[top + a, a] += ridge[a]
        # Gauss-Jordan in place. The block is positive definite, so it needs no pivoting.
        for a in range(rank):
            scale = splat(1.0 / out[top + a, a])
            out[top + a, a] = 1.0
            for c in range(0, width, LANES):
                store(out, top + a, c, fma(scale, load(out, top + a, c), splat(0.0)))
            pivot = out[top + a, a]
            for b in range(rank):
                if b != a:
                    factor = out[np.uintp(top + b), np.uintp(a)]
                    _add_scaled(-factor, out, top + a, out, top + b, width)
                    out[np.uintp(top + b), np.uintp(a)] = -factor * pivot


@kernel
def times_blocks(first: int, stop: int, blocks: Floats, x: Floats, out: Floats) -> None:
    """Each row of `x` times its own block."""
    for i in range(first, stop):
        _times_block(blocks, i, x, i, out, i)


@kernel
def schur_product(
    first: int,
    stop: int,
    starts: Ints,
    index: Index,
    U: Floats,
    V: Floats,
    blocks: Floats,
    x: Floats,
    entries: Floats,
    pair: Floats,
    out: Floats,
) -> None:
    """Add `Rᵀ U` to `out`, where R is the sampled `U xᵀ` less what each row can fit with V.

    `blocks` come from `inverse_grams`. `entries` (a row's worth) and `pair` (2×k) are scratch.
    """
    width = U.shape[1]
    for i in range(first, stop):
        lo, hi = starts[i], starts[i + 1]
        for e in range(lo, hi):
            entries[np.uintp(e - lo)] = _dot(U, i, x, index[np.uintp(e)], width)
        _combine(entries, lo, index, lo, hi, V, pair, 0)
        _times_block(blocks, i, pair, 0, pair, 1)
        for e in range(lo, hi):
            entries[np.uintp(e - lo)] -= _dot(pair, 1, V, index[np.uintp(e)], width)
        for e in range(lo, hi):
            _add_scaled(entries[np.uintp(e - lo)], U, i, out, index[np.uintp(e)], width)
