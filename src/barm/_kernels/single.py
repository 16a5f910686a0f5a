"""The loops of `sparse` in single precision, for steps that need only a few digits.

A large problem waits on memory, not on arithmetic. Sixteen singles are one line of the cache, so
an entry costs one load for each factor, and that load is started early. Widths are 16 or 32,
and `packs` lists where each sixteen start; its length is fixed at compile time. A stack
of k×k blocks has k rows for each.
"""

from typing import Any

import numpy as np

from barm._kernels.simd import fetch, fma, inlined, kernel, load, splat, store, total
from barm._kernels.sparse import Index
from barm._support.types import Array, Floats, Ints

Packs = tuple[int, ...]
_AHEAD, _RUN = 32, 256
# A block keeps three digits if eliminating the other directions leaves this share of a pivot.
_LEAST_PIVOT = 1e-3


@inlined
def _fetch(V: Array, index: Index, e: int, packs: Packs) -> None:
    j = index[np.uintp(min(e, len(index) - 1))]
    for c in packs:
        fetch(V, j, c)


@inlined
def _dot(low: Any, high: Any, V: Array, j: int, packs: Packs) -> Any:
    lanes = fma(low, load(V, j, 0), splat(np.float32(0)))
    if len(packs) > 1:
        lanes = fma(high, load(V, j, 16), lanes)
    return total(lanes)


@inlined
def _times_block(blocks: Array, rank: int, x: Array, i: int, top: int, out: Array, j: int) -> None:
    for c in range(0, x.shape[1], 16):
        lanes = splat(np.float32(0))
        for a in range(rank):
            lanes = fma(splat(x[i, np.uintp(a)]), load(blocks, top + a, c), lanes)
        store(out, j, c, lanes)


@kernel
def multiply(
    first: int,
    stop: int,
    starts: Ints,
    index: Index,
    values: Floats,
    unit: float,
    V: Array,
    packs: Packs,
    out: Array,
) -> None:
    """The sparse matrix of `unit · values` times V."""
    for i in range(first, stop):
        for c in packs:
            even = odd = splat(np.float32(0))
            for e in range(starts[i], starts[i + 1]):
                fetch(V, index[np.uintp(min(e + _AHEAD, len(index) - 1))], c)
                weight = splat(np.float32(unit * values[np.uintp(e)]))
                even, odd = odd, fma(weight, load(V, index[np.uintp(e)], c), even)
            store(out, i, c, fma(splat(np.float32(1)), even, odd))


@kernel
def multiply_transposed(
    first: int,
    stop: int,
    starts: Ints,
    index: Index,
    values: Floats,
    unit: float,
    U: Array,
    packs: Packs,
    out: Array,
) -> None:
    """Add the transpose of that matrix times U to `out`."""
    for i in range(first, stop):
        for e in range(starts[i], starts[i + 1]):
            _fetch(out, index, e + _AHEAD, packs)
            j, weight = index[np.uintp(e)], splat(np.float32(unit * values[np.uintp(e)]))
            for c in packs:
                store(out, j, c, fma(weight, load(U, i, c), load(out, j, c)))


@inlined
def _invert(block: Array, rank: int, identity: Array, packs: Packs) -> None:
    """Gauss-Jordan in place. Masks stand in for writes to single cells, which would stall."""
    zero, one = splat(np.float32(0)), splat(np.float32(1))
    for a in range(rank):
        scale = splat(np.float32(1) / block[a, a])
        for step in range(len(packs)):  # The pack that holds column a is written last.
            c = packs[(a // 16 + 1 + step) % len(packs)]
            own = load(identity, a, c)
            others = fma(splat(np.float32(-1)), own, one)
            pivot = fma(scale, fma(load(block, a, c), others, own), zero)
            for b in range(rank):
                kept = fma(load(block, b, c), others, zero)
                store(block, b, c, fma(splat(-block[np.uintp(b), np.uintp(a)]), pivot, kept))
            store(block, a, c, pivot)


@kernel
def inverse_grams(
    first: int,
    stop: int,
    starts: Ints,
    index: Index,
    weights: Floats,
    V: Array,
    ridge: Floats,
    packs: Packs,
    block: Array,
    out: Array,
) -> bool:
    """As in `sparse`, with `block` for scratch. False if single precision is not enough."""
    rank, zero = ridge.shape[1], splat(np.float32(0))
    identity, diagonal = np.eye(V.shape[1], dtype=np.float32), np.empty(rank, np.float32)
    for i in range(first, stop):
        for a in range(len(block)):
            for c in packs:
                store(block, a, c, zero)
        for lo in range(starts[i], starts[i + 1], _RUN):
            hi = min(lo + _RUN, starts[i + 1])
            for a in range(0, rank, 4):
                for c in packs:
                    s0, s1 = load(block, a, c), load(block, a + 1, c)
                    s2, s3 = load(block, a + 2, c), load(block, a + 3, c)
                    for e in range(lo, hi):
                        if not a:
                            fetch(V, index[np.uintp(min(e + hi - lo, len(index) - 1))], c)
                        j = index[np.uintp(e)]
                        v = load(V, j, c)
                        if len(weights):
                            v = fma(splat(np.float32(weights[np.uintp(e)])), v, zero)
                        s0 = fma(splat(V[j, np.uintp(a)]), v, s0)
                        s1 = fma(splat(V[j, np.uintp(a + 1)]), v, s1)
                        s2 = fma(splat(V[j, np.uintp(a + 2)]), v, s2)
                        s3 = fma(splat(V[j, np.uintp(a + 3)]), v, s3)
                    store(block, a, c, s0)
                    store(block, a + 1, c, s1)
                    store(block, a + 2, c, s2)
                    store(block, a + 3, c, s3)
        for a in range(rank):
            block[a, a] += ridge[min(i, len(ridge) - 1), a]
            diagonal[a] = block[a, a]
        _invert(block, rank, identity, packs)
        for a in range(rank):
            if not 0 < diagonal[a] * block[a, a] * _LEAST_PIVOT < 1:
                return False
            for c in packs:
                store(out, i * rank + a, c, load(block, a, c))
    return True


@kernel
def times_blocks(first: int, stop: int, blocks: Array, x: Array, out: Array) -> None:
    rank = len(blocks) // len(x)
    for i in range(first, stop):
        _times_block(blocks, rank, x, i, i * rank, out, i)


@kernel
def eliminate(
    first: int,
    stop: int,
    starts: Ints,
    index: Index,
    weights: Floats,
    U: Array,
    V: Array,
    blocks: Array,
    x: Array,
    pull: Array,
    packs: Packs,
    entries: Array,
    pair: Array,
    rows: Array,
    out: Array,
) -> None:
    """Let each row take its best step y, given the columns' step x and its own `pull`.

    The steps go to `rows`, and `Rᵀ U` is added to `out`, where R is the sampled `U xᵀ + y Vᵀ`.
    With no pull, that is the product with the Schur complement. `entries` and `pair` are scratch.
    Any of `x`, `pull`, `rows` and `out` may be empty.
    """
    rank, zero, last = len(blocks) // len(U), splat(np.float32(0)), packs[-1]
    for i in range(first, stop):
        lo, hi = np.uintp(starts[i]), np.uintp(starts[i + 1])
        ahead = np.uintp(min(_AHEAD, len(index) - starts[i + 1]))
        u, high_u, sums, high_sums = load(U, i, 0), load(U, i, last), zero, zero
        if len(pull):
            sums, high_sums = load(pull, i, 0), load(pull, i, last)
        for e in range(lo, hi):
            j, coming, entry = index[e], index[e + ahead], np.float32(0)
            for c in packs:
                fetch(V, coming, c)
                if len(x):
                    fetch(x, coming, c)
                if len(out):
                    fetch(out, j, c)
            if len(x):
                entry = _dot(u, high_u, x, j, packs)
                weight = -entry if not len(weights) else -entry * np.float32(weights[e])
                sums = fma(splat(weight), load(V, j, 0), sums)
                high_sums = fma(splat(weight), load(V, j, last), high_sums)
            entries[e - lo] = entry
        if len(packs) > 1:
            store(pair, 0, last, high_sums)
        store(pair, 0, 0, sums)
        _times_block(blocks, rank, pair, 0, i * rank, pair, 1)
        y, high_y = load(pair, 1, 0), load(pair, 1, last)
        if len(rows):
            store(rows, i, 0, y)
            store(rows, i, last, high_y)
        if len(out):
            for e in range(lo, hi):
                j = index[e]
                entry = entries[e - lo] + _dot(y, high_y, V, j, packs)
                if len(weights):
                    entry *= np.float32(weights[e])
                store(out, j, 0, fma(splat(entry), u, load(out, j, 0)))
                if len(packs) > 1:
                    store(out, j, last, fma(splat(entry), high_u, load(out, j, last)))
