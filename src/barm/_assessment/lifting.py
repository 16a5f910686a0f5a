"""Carry error bars from the reduced problem back to the one that was given."""

import numpy as np

from barm._linalg.base import Embedding, Reduction
from barm._models.lowrank.certificate import Certificate
from barm._results.uncertainty import Side, Uncertainty
from barm._support.numbers import normal

# A deviation from this many draws is off by 9%.
_DRAWS = 64


def embedded(found: Uncertainty, reduction: Reduction) -> Uncertainty:
    """With the rows and columns that have no entry put back, all guesses."""
    rows, cols = (Embedding(side.length, side.used) for side in (reduction.rows, reduction.columns))
    shape = rows.length, cols.length
    if shape == found.certificate.shape:
        return found
    moves = [(rows(left), cols(right)) for left, right in found.certificate.moves]
    empty_rows, empty_cols = (side(np.zeros(len(side.used)), 1.0) for side in (rows, cols))
    random = np.random.default_rng(0)
    left, right = (random.uniform(1, 2, (2, length)) for length in shape)
    moves.append(
        (
            left.T * np.c_[empty_rows, np.ones(shape[0])],
            right.T * np.c_[np.ones(shape[1]), empty_cols],
        )
    )
    prior = [
        side(size, np.sqrt(np.mean(size**2)))
        for side, size in zip((rows, cols), found.prior, strict=True)
    ]
    i, j = np.divmod(found.seen, len(cols.used))
    return Uncertainty(
        Certificate(shape, tuple(moves)),
        (prior[0], prior[1]),
        Side._make(rows(part) for part in found.rows),
        Side._make(cols(part) for part in found.columns),
        rows.used[i] * shape[1] + cols.used[j],
        found.relief,
        found.sharp,
    )


def rotated(found: Uncertainty, reduction: Reduction) -> Uncertainty:
    """From the bases in which entries were sampled to the matrix's own."""
    if not (reduction.rows.rotate and reduction.columns.rotate):
        return found
    rows, cols = (
        side._replace(used=np.arange(side.length)) for side in (reduction.rows, reduction.columns)
    )
    random, sides = np.random.default_rng(0), []
    for embedding, (factor, blocks, draws, hidden) in ((rows, found.rows), (cols, found.columns)):
        if blocks.size:  # A rotation mixes the lines, so their own errors become draws too.
            values, vectors = np.linalg.eigh(blocks)
            half = vectors * np.sqrt(np.maximum(values, 0) / _DRAWS)[:, None]
            own = normal(random, (len(factor), _DRAWS, factor.shape[1]), half.dtype) @ half.mT
            draws = np.concatenate([draws, own], axis=1)
        sides.append(
            Side(embedding(factor), blocks[:, :0, :0], embedding(draws), embedding(hidden))
        )
    moves = tuple((rows(left), cols(right)) for left, right in found.certificate.moves)
    prior = [np.full(len(size), np.sqrt(np.mean(size**2))) for size in found.prior]
    certificate = Certificate(found.certificate.shape, moves)
    return Uncertainty(
        certificate,
        (prior[0], prior[1]),
        sides[0],
        sides[1],
        found.seen[:0],
        found.relief[:0],
        found.sharp,
    )
