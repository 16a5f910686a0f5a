"""Loops that eliminate each row of a pattern by orthogonalisation, for stiff problems.

Inverting a row's k×k block squares its condition number. These loops do not, so they stay accurate
where the factors are smooth or degenerate. The pattern is in CSR form, as in `sparse`, and each
entry is measured times its `scale`.
"""

import math
from typing import Any

from barm._kernels import LANES
from barm._kernels.simd import (
    conjugate,
    fma,
    inlined,
    kernel,
    load,
    splat,
    store,
    total,
    zero,
)
from barm._kernels.sparse import Index
from barm._support.types import Floats, Ints


@inlined
def _dot(left: Floats, a: int, right: Floats, b: int, length: int) -> Any:
    lanes = zero(left)
    for c in range(0, length, LANES):
        lanes = fma(load(left, a, c), conjugate(load(right, b, c)), lanes)
    return total(lanes)


@inlined
def _add(work: Floats, a: int, factor: float, b: int, length: int) -> None:
    """`work[a] += factor · work[b]`."""
    for c in range(0, length, LANES):
        store(work, a, c, fma(splat(factor), load(work, b, c), load(work, a, c)))


@kernel
def orthogonalise(
    first: int,
    stop: int,
    starts: Ints,
    index: Index,
    scale: Floats,
    V: Floats,
    roots: Floats,
    work: Floats,
    Q: Floats,
    T: Floats,
) -> None:
    """For each row, the triangular T that makes `[V[seen]; diag(roots)] @ T` orthonormal.

    `T[row] T[row]ᴴ` is then the inverse of its block. Q, a row for each entry, gets
    `V[seen] @ T`. `work` has k rows, each long enough for k and the entries of any row.
    """
    rank = len(roots)
    for i in range(first, stop):
        lo, count = starts[i], starts[i + 1] - starts[i]
        length = rank + count + -(rank + count) % LANES
        for a in range(rank):
            for c in range(0, length, LANES):
                store(work, a, c, zero(work))
            work[a, a] = roots[a]
            for e in range(count):
                work[a, rank + e] = scale[lo + e] * V[index[lo + e], a]
            for step in range(2 * a):  # Twice is enough (Giraud, Langou and Rozložník 2005).
                _add(work, a, -_dot(work, a, work, step % a, length), step % a, length)
            shrink = 1 / math.sqrt(_dot(work, a, work, a, length).real)
            for c in range(length):
                work[a, c] *= shrink
            for b in range(rank):
                T[i, b, a] = work[a, b] / roots[b]
            for e in range(count):
                Q[lo + e, a] = work[a, rank + e]


@kernel
def schur_matrix(
    starts: Ints, index: Index, scale: Floats, rank: int, U: Floats, Q: Floats, out: Floats
) -> None:
    """Add the lower block triangle of the Schur complement of the rows to `out`.

    Unknown `index[e] · k + a` is direction a of that column. Cell (i, j) is at `i · width + j` of
    `out`, which may be narrower than the matrix if that is a band.
    """
    width = U.shape[1]
    for i in range(len(starts) - 1):
        for e in range(starts[i], starts[i + 1]):
            for f in range(starts[i], e + 1):
                top, left = max(index[e], index[f]) * rank, min(index[e], index[f]) * rank
                weight = ((e == f) - _dot(Q, e, Q, f, width)) * scale[e] * scale[f]
                if f < e and top == left:  # A repeat adds to the diagonal both ways.
                    weight += weight.conjugate()
                elif index[e] < index[f]:
                    weight = weight.conjugate()
                for c in range(0, width, LANES):
                    u = load(U, i, c)
                    for a in range(rank):
                        old = load(out, top + a, left + c)
                        factor = splat(weight * U[i, a].conjugate())
                        store(out, top + a, left + c, fma(factor, u, old))
