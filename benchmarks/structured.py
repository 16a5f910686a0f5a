"""Complex, Hermitian and positive semidefinite matrices. No rank is given anywhere."""

from functools import partial, reduce

import numpy as np
from common import data_folder, heading, main, row

import barm
from barm import operators, problems
from barm._support.numbers import normal
from barm._support.types import freedom
from barm.metrics import relative_error

SEEDS = range(100, 110)
PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# The rows are each basis's eigenvectors, for +1 and then for −1.
BASES = {"X": [[1, 1], [1, -1]] / np.sqrt(2), "Y": [[1, 1j], [1, -1j]] / np.sqrt(2), "Z": np.eye(2)}


def planted(random, side, rank, kind, *, psd=False):
    left = normal(random, (side, rank), kind)
    return left @ (left.conj().T if psd else normal(random, (rank, side), kind))


def entries(random, kind):
    size = round(freedom((100, 100), 10) / 0.9)
    A = problems.completion((100, 100), 10, size, covered=True, seed=random).operator
    return A, planted(random, 100, 10, kind), 10, None


def gaussian(random):
    A = normal(random, (round(freedom((40, 40), 4) / 0.9), 40, 40), complex)
    return operators.dense(A), planted(random, 40, 4, complex), 4, None


def one_side(random, kind):
    rows, cols = np.triu_indices(100)
    unknowns = freedom((100, 100), 5, symmetric=kind is float)
    worth = np.where(rows == cols, 1, 1 if kind is float else 2)
    while True:
        order = random.permutation(len(rows))
        seen = order[np.cumsum(worth[order]) <= unknowns / 0.7]
        i, j = rows[seen], cols[seen]
        if np.bincount(np.append(i, j[i != j]), minlength=100).min() >= 6:
            X = planted(random, 100, 5, kind, psd=True)
            return operators.entries(i, j, (100, 100)), X, 5, "psd"


def intensities(random, ratio):
    A = operators.quadratic(normal(random, (round(64 * ratio), 64), complex))
    return A, planted(random, 64, 1, complex, psd=True), 1, "psd"


def pauli(random):
    words = np.unravel_index(random.permutation(4**6)[: round(0.15 * 4**6)], [4] * 6)
    A = [reduce(np.kron, PAULI[list(word)]).T for word in zip(*words, strict=True)]
    return operators.dense(A), planted(random, 64, 2, complex, psd=True), 2, "psd"


CASES = {
    "Real 100×100, rank 10, FR 0.9": partial(entries, kind=float),
    "Complex 100×100, rank 10, FR 0.9": partial(entries, kind=complex),
    "Complex 40×40, rank 4, Gaussian measurements, FR 0.9": gaussian,
    "Real PSD 100×100, rank 5, one side, FR 0.7": partial(one_side, kind=float),
    "Complex PSD 100×100, rank 5, one side, FR 0.7": partial(one_side, kind=complex),
    **{f"Phase retrieval, n = 64, {r:g}n": partial(intensities, ratio=r) for r in (4, 3.5, 3)},
    "Six qubits, rank 2, 15% of the Pauli expectations": pauli,
}


def exact():
    heading("Problem", "Solved, of 10")
    for name, make in CASES.items():
        solved = 0
        for seed in SEEDS:
            A, X, rank, structure = make(np.random.default_rng(seed))
            result = barm.recover(A, A(X), structure=structure)
            solved += relative_error(result, X) < 1e-6 and result.rank == rank
        row(name, solved)


def likeliest(A, frequencies):
    """Maximum likelihood by the RρR iteration (Hradil 1997)."""
    state = np.eye(8) / 8
    for _ in range(3000):
        R = A.adjoint(frequencies / np.maximum(A(state).real, 1e-14))
        state = R @ state @ R
        state /= np.trace(state).real
    return state


def tomography():
    import pandas as pd

    errors = []
    for _, state in pd.read_csv(data_folder() / "tomography" / "ions.csv").groupby("state"):
        vectors = np.array([reduce(np.kron, map(BASES.get, word)) for word in state["bases"]])
        counts = state.iloc[:, 2:].to_numpy(float)
        shares = counts / counts.sum(axis=1, keepdims=True)
        for seed in SEEDS:
            (A, b), (test, held) = (
                (operators.quadratic(vectors[part].reshape(-1, 8)), shares[part].ravel())
                for part in np.split(np.random.default_rng(seed).permutation(27), [12])
            )
            for X in barm.recover(A, b, structure="psd").matrix, likeliest(A, b):
                errors.append(np.sqrt(np.mean((test(X).real - held) ** 2)))
    ours, theirs = np.reshape(errors, (-1, len(SEEDS), 2)).T
    heading("RMSE", "Maximum likelihood", "Median ratio", "Fits won")
    means = f"{ours.mean():.4f}", f"{theirs.mean():.4f}", f"{np.median(ours / theirs):.3f}"
    row(*means, f"{np.sum(ours < theirs)} of {ours.size}")


if __name__ == "__main__":
    main(exact, tomography)
