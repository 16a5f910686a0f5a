"""TILT's inner problem: the δ that makes Y + Σₐ δₐ Jₐ lowest in rank."""

from collections import deque
from itertools import islice

import numpy as np

from barm._models.lowrank.paper import forms
from barm._models.lowrank.proximal import shrink_spectrum, shrink_values
from barm._support.types import Factors, Floats

# A photograph has full rank. BARM takes this fraction of the patch's variance to be noise.
NOISE = 0.02
_BARM_STEPS = 3
# An error counts as gross beyond this fraction of the patch's standard deviation.
_GROSS = 0.5


class Projected:
    """The paper's terms for A = the projector away from every Jₐ, and b = A(Y).

    With K the prior covariance plus λI, AᵀΣ_b⁻¹A = K⁻¹ − K⁻¹J (JᵀK⁻¹J)⁻¹ JᵀK⁻¹. K is diagonal in
    the eigenvectors of Ψc and Ψr, so the projector is never formed.
    """

    def __init__(self, Y: Floats, J: Floats) -> None:
        self._stack = np.concatenate([Y[None], J])
        self.delta = np.zeros(len(J))

    @staticmethod
    def _solve(stack: Floats, weighted: Floats) -> tuple[Floats, Floats, Floats]:
        """δ, K⁻¹(Y + Jδ) and (JᵀK⁻¹J)⁻¹, from Y and J stacked, and K⁻¹ times them."""
        gram = stack.reshape(len(stack), -1) @ weighted.reshape(len(stack), -1).T
        inverse = np.linalg.pinv(gram[1:, 1:], rcond=1e-10, hermitian=True)
        delta = -inverse @ gram[1:, 0]
        return delta, weighted[0] + np.tensordot(delta, weighted[1:], 1), inverse.astype(np.float64)

    def information(self, psi: Floats, lam: float, *, rows: bool = False) -> Floats:
        stack = self._stack.mT if rows else self._stack
        precision = np.linalg.inv(psi + lam * np.eye(len(psi)))
        weighted = precision @ stack
        mixed = np.tensordot(self._solve(stack, weighted)[2], weighted[1:], 1)
        return np.asarray(stack.shape[2] * precision - np.sum(mixed @ weighted[1:].mT, axis=0))

    def symmetric_mean(self, psi_c: Floats, psi_r: Floats, lam: float) -> Floats:
        (a, U), (c, V) = np.linalg.eigh(psi_c), np.linalg.eigh(psi_r)
        prior, stack = (a[:, None] + c) / 2, U.T @ self._stack @ V
        self.delta, dual, _ = self._solve(stack, stack / (prior + lam))
        return np.asarray(U @ (prior * dual) @ V.T)


def barm_step(Y: Floats, J: Floats) -> Floats:
    """A few steps of the symmetric form are enough, since the outer loop linearises again."""
    terms, lam = Projected(Y, J), NOISE * float(Y.var())
    deque(islice(forms.symmetric_updates(terms, Y.shape, lam, lam), _BARM_STEPS), maxlen=0)
    return terms.delta


def convex_split(Y: Floats, J: Floats, *, sparse: bool) -> tuple[Floats, Floats]:
    """δ and E that minimise ‖X‖* + ‖E‖₁/√m with X + E = Y + Jδ, or with E = 0 unless `sparse`.

    This is the augmented Lagrangian method of Zhang, Ganesh, Liang and Ma (2012).
    """
    flat = J.reshape(len(J), -1)
    solve = np.linalg.pinv(flat.T)
    delta, E, dual = np.zeros(len(J)), np.zeros_like(Y), np.zeros_like(Y)
    threshold, moved = np.linalg.norm(Y, 2) / 1.25, Y
    for _ in range(200):
        X = shrink_spectrum(Factors.of_matrix(moved - E + dual), threshold).dense()
        if sparse:
            E = shrink_values(moved - X + dual, threshold / np.sqrt(Y.shape[0]))
        delta = solve @ (X + E - Y - dual).ravel()
        moved = Y + (delta @ flat).reshape(Y.shape)
        gap = moved - X - E
        if np.linalg.norm(gap) < 1e-4:
            break
        dual, threshold = (dual + gap) / 1.25, threshold / 1.25
    return delta, E


def step(Y: Floats, J: Floats, *, nuclear: bool, sparse: bool) -> Floats:
    if nuclear:
        return convex_split(Y, J, sparse=sparse)[0]
    if sparse:
        # BARM has no sparse term of its own. Pixels with a gross error are replaced by their
        # low-rank estimate, and no longer pull on the transform.
        E = convex_split(Y, J, sparse=True)[1]
        gross = np.abs(E) > _GROSS * Y.std()
        Y, J = Y - E * gross, J * ~gross
    return barm_step(Y, J)
