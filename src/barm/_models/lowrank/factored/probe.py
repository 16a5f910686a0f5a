"""The strongest directions of a residual outside an estimate, from warm-started block iterations.

Rows and columns are weighted to even out their noise, as in a regularised Laplacian.
"""

import numpy as np

from barm._linalg.base import Backprojection
from barm._support.hermitian import Structure, decomposed
from barm._support.linalg import inner, orthonormal, times
from barm._support.types import Factors, Floats, Pair

_POWER_STEPS, _KRYLOV_STEPS = 3, 4
# A random start holds less of each direction the longer the side is. So the first probe takes this
# many more steps for each factor of ten beyond this length, which is far cheaper than a late rank.
_COLD_STEPS, _LONG = 2.5, 5000


def singular(R: Backprojection, estimate: Factors, W: Floats, weights: Pair) -> Factors:
    """As many singular triplets as the start W has columns."""
    U, _, V = estimate
    more = 0 if estimate.rank else round(_COLD_STEPS * max(np.log10(len(W) / _LONG), 0))
    for _ in range(_POWER_STEPS + more):
        Z = weights[0] * (R @ W.conj())
        Z -= times(U, inner(U, Z))
        W = weights[1] * (R.T @ Z.conj())
        W = orthonormal(W - times(V, inner(V, W)))
    Z = orthonormal(Z)
    core = Factors.of_matrix(Z.conj().T @ (R @ W.conj()))
    return Factors(Z @ core.U, core.s, W @ core.V)


def eigen(
    R: Backprojection, estimate: Factors, W: Floats, weights: Pair, structure: Structure
) -> Factors:
    """The same for a Hermitian R. Power steps cannot tell the two ends of its spectrum apart."""
    U, root, width = estimate.U, np.sqrt(weights[0]), W.shape[1]

    def outside(Z: Floats) -> Floats:
        return np.asarray(np.linalg.qr(np.hstack([U, Z]))[0][:, estimate.rank :])

    def ritz(Z: Floats, scale: Floats | float) -> Factors:
        return decomposed(Z, inner(Z, scale * (R @ (scale * Z))), structure)

    blocks = [outside(W.conj() / root)]
    for _ in range(_KRYLOV_STEPS):
        blocks.append(outside(root * (R @ (root * blocks[-1]))))
    return ritz(outside(root * ritz(outside(np.hstack(blocks)), root).U[:, :width]), 1.0)
