"""Hermitian matrices as `Factors`: V is the conjugate of U, times each eigenvalue's sign."""

from typing import Literal

import numpy as np

from barm._support.types import Factors, Numbers, Pair

Structure = Literal["hermitian", "psd"]
STRUCTURES = ("hermitian", "psd")


def decomposed(basis: Numbers, core: Numbers, structure: Structure) -> Factors:
    """The Hermitian part of `basis @ core @ basisᴴ`, for an orthonormal basis.

    The strongest direction comes first. Under "psd", a negative eigenvalue becomes zero.
    """
    values, vectors = np.linalg.eigh((core + core.conj().T) / 2)
    order = np.argsort(-values if structure == "psd" else -np.abs(values), kind="stable")
    U, values = basis @ vectors[:, order], values[order]
    values = np.maximum(values, 0) if structure == "psd" else values
    return Factors(U, np.abs(values), U.conj() * np.where(values < 0, -1, 1))


def nearest(left: Numbers, right: Numbers, structure: Structure, rank: int) -> Factors:
    """The matrix of this structure and rank that is nearest to `left @ right.T`."""
    Q, upper = np.linalg.qr(np.hstack([left, right.conj()]))
    core = upper[:, : left.shape[1]] @ upper[:, left.shape[1] :].conj().T
    return decomposed(Q, core, structure).leading(rank)


class Tie:
    """At a Hermitian matrix, the step `B Vᵀ + U Aᵀ` stays Hermitian if A follows from B."""

    def __init__(self, U: Numbers, V: Numbers) -> None:
        self.signs = U.T @ V

    def step(self, B: Numbers) -> Pair:
        return B, (B @ self.signs.T).conj()

    def fold(self, step: Pair) -> Numbers:
        """The B of the Hermitian part of any step."""
        return np.asarray((step[0] + (step[1] @ self.signs).conj()) / 2)

    def __call__(self, step: Pair) -> Pair:
        return self.step(self.fold(step))
