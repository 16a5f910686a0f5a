"""Mix general measurements so that a residual which holds noise becomes white."""

import numpy as np

from barm._support.numbers import squares
from barm._support.types import Floats, Pair

# The eigenvectors of a larger AAᴴ take over ten seconds.
MOST_MIXED = 4000
# Twice the log-likelihood ratio at which noise is taken to be present.
_SIGNIFICANT = 12.0


def spectrum(gram: Floats) -> Pair:
    """The eigenvalues of AAᴴ, rising, and its eigenvectors."""
    powers, vectors = np.linalg.eigh(gram)
    return np.maximum(powers, 1e-14 * powers[-1]), vectors


def likeliest(errors: Floats, shapes: Floats) -> tuple[int, float]:
    """Which row of `shapes`, times any factor, is likeliest as the variances of squared `errors`.

    Also returns twice its log-likelihood ratio to the first row.
    """
    costs = len(errors) * np.log(np.mean(errors / shapes, axis=1)) + np.log(shapes).sum(axis=1)
    return int(costs.argmin()), float(costs[0] - costs.min())


def tempering(spectrum: Pair, residual: Floats) -> Floats | None:
    """Whitening amplifies noise, and without it the unfitted signal is coloured.

    Along an eigenvector of AAᴴ with eigenvalue d, the residual has variance λ(1 + d/τ). This finds
    τ by maximum likelihood, and returns the mixing that divides by the root of the bracket.
    """
    powers, back = spectrum[0] / spectrum[0][-1], spectrum[1].conj().T
    shapes = 1 + powers / np.geomspace(1e-16, 1, 49)[:, None]
    best, evidence = likeliest(squares(back @ residual), shapes)
    return np.asarray(back / np.sqrt(shapes[best])[:, None]) if evidence > _SIGNIFICANT else None
