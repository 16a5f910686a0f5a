"""The compiled loops over a pattern agree with their plain versions."""

import subprocess
import sys

import numpy as np
import pytest

from barm._linalg.plain_side import DenseSide, PlainSide
from barm._linalg.sides import Side, padded
from barm._support.numbers import normal


@pytest.mark.parametrize(("kind", "weighted"), [(float, False), (float, True), (complex, True)])
def test_kernels_agree_with_plain_numpy(kind, weighted):
    random, (n, m, rank) = np.random.default_rng(0), (9, 7, 3)
    rows, cols = np.divmod(np.sort(random.integers(m, n * m, 70)), m)  # Repeats, and an empty row.
    counts, weights = np.bincount(rows), random.random(70) + 0.5 if weighted else None
    U, V, x = (padded(normal(random, (length, rank), kind)) for length in (n, m, m))
    values, ridge, found = normal(random, 70, kind), np.array([0.1, 0.2, 0.3]), []
    for side in (Side(counts, cols), DenseSide(counts, cols, m), PlainSide(counts, cols, m)):
        side = side.weighted(weights)
        blocks, matrix = side.inverse_grams(V, ridge), np.zeros((m * rank, m * rank + 8), kind)
        side.add_schur_matrix(np.arange(m), rank, U, side.orthogonalise(V, ridge)[0], matrix)
        found.append(
            [
                *(side.has_repeats, side.transposed(m).index, *side.energies(values, m), blocks),
                *(
                    side.sample(U, V, values),
                    side.multiply(values, V),
                    side.times_blocks(blocks, U),
                ),
                *(side.schur_product(U, V, blocks, x), side.quadratic_forms(V, blocks)),
                *(side.regress_stably(values, V[:, :rank], ridge), np.tril(matrix)),
            ]
        )
    for compiled, dense, plain in zip(*found, strict=True):
        assert np.allclose(compiled, plain) and np.allclose(dense, plain)


def test_a_small_exact_matrix_needs_no_compiler():
    script = (
        "import sys, barm; X = barm.problems.completion((40, 40), 3, 700, seed=0).observed();"
        "print(barm.complete(X).rank, 'numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "3 False\n"
