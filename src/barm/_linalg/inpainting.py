"""The mean of an array's gaps, if its coefficients in a basis are independent Gaussians."""

import numpy as np

from barm._linalg.basis import Basis, Filter
from barm._support.types import Array

_SETTLED = 1e-9
# The factors by which the system and its preconditioner may be off. The next round mends that.
_SLACK, _LOOSE = 1.5, 4.0


def inpainted(
    basis: Basis,
    variances: Array,
    gaps: Array,
    filled: Array,
    steps: int,
    power: float,
    weights: Array | None = None,
    least: float = 0.0,
) -> tuple[Array, Array]:
    """Conjugate gradients on the gaps of `filled`, towards their mean given the other cells.

    The preconditioner is the variances to this `power`, between `weights` that are 0 outside gaps.
    It stops early after a step whose squared length is under the `least`.

    Returns the move, and the *score*: the coefficients after it, over their variances.
    """
    precisions, smooth = 1 / variances, len(basis.learned) < filled.ndim
    move, direction, turn, descent, *buffers = np.zeros((6, *filled.shape), filled.dtype)
    buffers = [each.ravel() for each in buffers]
    system = Filter(basis, precisions, _SLACK, buffers)
    smoother = Filter(basis, variances**power, _LOOSE, buffers) if smooth else None
    gradient, last, settled = basis(basis(filled) * precisions, back=True) * gaps, 1.0, 1e-20
    weights = gaps if weights is None else weights
    for _ in range(steps):
        if smoother:
            np.multiply(smoother(np.multiply(gradient, weights, turn), descent), weights, descent)
        else:
            descent = gradient
        size = float(np.vdot(gradient, descent))
        if not size > (settled := max(settled, _SETTLED * size)):
            break
        direction *= size / last
        direction -= descent
        np.multiply(system(direction, turn), gaps, turn)
        # The slope is measured, not assumed, so that rounding can never make a step go uphill.
        slope, last = -float(np.vdot(direction, gradient)), size
        if not (curvature := float(np.vdot(direction, turn))) > 0:
            break
        gradient += np.multiply(turn, slope / curvature, out=turn)
        move += np.multiply(direction, slope / curvature, out=turn)
        if np.vdot(turn, turn) < least:
            break
    return move.copy(), basis(filled + move) * precisions
