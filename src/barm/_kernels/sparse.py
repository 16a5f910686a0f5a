"""Loops over the observed entries of a matrix, row by row.

Every kernel takes the pattern in CSR form (`starts`, `index`) and handles rows `first` to `stop`.
U has a row for each row of the pattern and V one for each column. Widths are multiples of four
(see `simd`). A stack of k×k blocks is stored as one (rows·k)×k matrix. `weights` are the
entries' precisions; they are empty if all are 1. Values and
factors are all real or all complex. A block is stored transposed, which conjugates a complex one.
"""

import numpy as np
from numpy.typing import NDArray

from barm._kernels import LANES
from barm._kernels.blocks import invert
from barm._kernels.simd import (
    conjugate,
    fetch,
    fma,
    inlined,
    kernel,
    load,
    splat,
    store,
    total,
    zero,
)
from barm._support.types import Floats, Ints

Index = NDArray[np.uint32]
# A long row is taken this many entries at a time, so that their rows of V stay in the cache.
_RUN = 64
# A factor with more bytes is not in the cache, and its rows are asked for some entries ahead.
_CACHED, _AHEAD = 2**20, 24


@inlined
def _fetch(V: Floats, index: Index, e: int, count: int) -> None:
    if 8 * V.size > _CACHED:
        for ahead in range(e + _AHEAD, min(e + _AHEAD + count, len(index))):
            j = index[np.uintp(ahead)]
            for c in range(0, V.shape[1], 2 * LANES):
                fetch(V, j, c)


@inlined
def _add_dots(
    sign: float, U: Floats, i: int, index: Index, lo: int, hi: int, V: Floats, out: Floats
) -> None:
    """`out[e] += sign · U[i] @ V[index[e]]` for entries `lo` to `hi`, four at a time."""
    for e in range(lo, hi, 4):
        _fetch(V, index, e, 4)
        j0, j1 = index[np.uintp(e)], index[np.uintp(min(e + 1, hi - 1))]
        j2, j3 = index[np.uintp(min(e + 2, hi - 1))], index[np.uintp(min(e + 3, hi - 1))]
        s0 = s1 = s2 = s3 = zero(V)
        for c in range(0, U.shape[1], LANES):
            u = load(U, i, c)
            s0, s1 = fma(u, load(V, j0, c), s0), fma(u, load(V, j1, c), s1)
            s2, s3 = fma(u, load(V, j2, c), s2), fma(u, load(V, j3, c), s3)
        at = np.uintp(e)
        out[at] += sign * total(s0)
        if e + 1 < hi:
            out[at + np.uintp(1)] += sign * total(s1)
        if e + 2 < hi:
            out[at + np.uintp(2)] += sign * total(s2)
        if e + 3 < hi:
            out[at + np.uintp(3)] += sign * total(s3)


@inlined
def _combine(
    weights: Floats, index: Index, lo: int, hi: int, V: Floats, out: Floats, i: int
) -> None:
    """`out[i] += Σ weights[e] · conj(V[index[e]])` over entries `lo` to `hi`."""
    for c in range(0, V.shape[1], LANES):
        even, odd = load(out, i, c), zero(V)
        for e in range(lo, hi - 1, 2):
            if not c:
                _fetch(V, index, e, 2)
            even = fma(splat(weights[np.uintp(e)]), conjugate(load(V, index[np.uintp(e)], c)), even)
            f = np.uintp(e + 1)
            odd = fma(splat(weights[np.uintp(e + 1)]), conjugate(load(V, index[f], c)), odd)
        if (hi - lo) % 2:
            even = fma(splat(weights[hi - 1]), conjugate(load(V, index[hi - 1], c)), even)
        store(out, i, c, fma(splat(1.0), even, odd))


@inlined
def _times_block(blocks: Floats, block: int, x: Floats, i: int, out: Floats, j: int) -> None:
    width = x.shape[1]
    for c in range(0, width, LANES):
        even = odd = zero(x)
        for a in range(0, width, 2):
            even = fma(splat(x[i, a]), load(blocks, block * width + a, c), even)
            odd = fma(splat(x[i, a + 1]), load(blocks, block * width + a + 1, c), odd)
        store(out, j, c, fma(splat(1.0), even, odd))


@inlined
def _add_gram(
    index: Index, weights: Floats, lo: int, hi: int, V: Floats, out: Floats, top: int
) -> None:
    """Add `Σ w vⱼvⱼᴴ` over entries `lo` to `hi` to the upper 4×4 tiles of the block at `top`."""
    for a in range(0, V.shape[1], LANES):
        for b in range(a, V.shape[1], LANES):
            s0, s1 = load(out, top + a, b), load(out, top + a + 1, b)
            s2, s3 = load(out, top + a + 2, b), load(out, top + a + 3, b)
            for e in range(lo, hi):
                if not b:
                    _fetch(V, index, e, 1)
                j = index[np.uintp(e)]
                v = conjugate(load(V, j, b))
                if len(weights):
                    v = fma(splat(weights[np.uintp(e)]), v, zero(V))
                s0 = fma(splat(V[j, np.uintp(a)]), v, s0)
                s1 = fma(splat(V[j, np.uintp(a + 1)]), v, s1)
                s2 = fma(splat(V[j, np.uintp(a + 2)]), v, s2)
                s3 = fma(splat(V[j, np.uintp(a + 3)]), v, s3)
            store(out, top + a, b, s0)
            store(out, top + a + 1, b, s1)
            store(out, top + a + 2, b, s2)
            store(out, top + a + 3, b, s3)


@kernel
def sample(
    first: int,
    stop: int,
    starts: Ints,
    index: Index,
    U: Floats,
    V: Floats,
    out: Floats,
) -> None:
    """Add the observed entries of `U @ V.T` to `out`."""
    for i in range(first, stop):
        _add_dots(1.0, U, i, index, starts[i], starts[i + 1], V, out)


@kernel
def multiply(
    first: int, stop: int, starts: Ints, index: Index, values: Floats, V: Floats, out: Floats
) -> None:
    """Add the sparse matrix of `values` times conj(V) to `out`."""
    run = _RUN if V.shape[1] < 32 else 6  # Wide rows come from memory fastest a few at a time.
    for i in range(first, stop):
        for lo in range(starts[i], starts[i + 1], run):
            _combine(values, index, lo, min(lo + run, starts[i + 1]), V, out, i)


@kernel
def inverse_grams(
    first: int,
    stop: int,
    starts: Ints,
    index: Index,
    weights: Floats,
    V: Floats,
    ridge: Floats,
    out: Floats,
) -> None:
    """For each row, the inverse of `diag(ridge) + Σ w vⱼvⱼᴴ` over its observed columns j.

    `ridge` has a row for each row of the pattern, or one for them all.
    """
    width, rank = V.shape[1], ridge.shape[1]
    column = np.empty(rank, V.dtype)
    for i in range(first, stop):
        top = i * width
        for a in range(width):
            for b in range(0, width, LANES):
                store(out, top + a, b, zero(V))
        for lo in range(starts[i], starts[i + 1], _RUN):
            _add_gram(index, weights, lo, min(lo + _RUN, starts[i + 1]), V, out, top)
        for a in range(LANES, width):
            for b in range(a - a % LANES):
                out[np.uintp(top + a), np.uintp(b)] = np.conj(out[np.uintp(top + b), np.uintp(a)])
        floor = 0.0
        if starts[i + 1] - starts[i] < rank:  # The sum is singular, so the ridge must not vanish.
            for a in range(rank):
                floor += 1e-10 * out[top + a, a].real / rank
        for a in range(rank):
            out[top + a, a] += max(ridge[min(i, len(ridge) - 1), a], floor)
        invert(out, top, rank, column)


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
    weights: Floats,
    U: Floats,
    V: Floats,
    blocks: Floats,
    x: Floats,
    entries: Floats,
    weighted: Floats,
    pair: Floats,
    out: Floats,
) -> None:
    """Add `Rᵀ conj(U)` to `out`, where R is the sampled `U xᵀ` less what each row can fit with V.

    `blocks` come from `inverse_grams`. `entries` (one for each), `weighted` (the longest row) and
    `pair` (2×k) are scratch. Each of the three passes reads one factor at random, so that the
    cache holds only that one.
    """
    for e in range(starts[first], starts[stop]):
        entries[np.uintp(e)] = 0.0
    for i in range(first, stop):
        _add_dots(1.0, U, i, index, starts[i], starts[i + 1], x, entries)
    for i in range(first, stop):
        for c in range(0, U.shape[1], LANES):
            store(pair, 0, c, zero(V))
        for e in range(starts[i], starts[i + 1]):
            weight = weights[np.uintp(e)] if len(weights) else 1.0
            weighted[np.uintp(e - starts[i])] = entries[np.uintp(e)] * weight
        _combine(weighted, index[starts[i] :], 0, starts[i + 1] - starts[i], V, pair, 0)
        _times_block(blocks, i, pair, 0, pair, 1)
        _add_dots(-1.0, pair, 1, index, starts[i], starts[i + 1], V, entries)
    if len(weights):
        for e in range(starts[first], starts[stop]):
            entries[np.uintp(e)] *= weights[np.uintp(e)]
    for i in range(first, stop):
        for c in range(0, U.shape[1], LANES):
            u = conjugate(load(U, i, c))
            for e in range(starts[i], starts[i + 1]):
                if not c:
                    _fetch(out, index, e, 1)
                j = index[np.uintp(e)]
                store(out, j, c, fma(splat(entries[np.uintp(e)]), u, load(out, j, c)))


@kernel
def quadratic_forms(
    first: int, stop: int, starts: Ints, index: Index, V: Floats, blocks: Floats, out: Floats
) -> None:
    """For each entry (i, j), `V[j] @ blocks[i] @ conj(V[j])`."""
    image = np.empty((1, V.shape[1]), V.dtype)
    for i in range(first, stop):
        for e in range(starts[i], starts[i + 1]):
            _fetch(V, index, e, 1)
            j, lanes = index[np.uintp(e)], zero(V)
            _times_block(blocks, i, V, j, image, 0)
            for c in range(0, V.shape[1], LANES):
                lanes = fma(load(image, 0, c), conjugate(load(V, j, c)), lanes)
            out[np.uintp(e)] = total(lanes).real
