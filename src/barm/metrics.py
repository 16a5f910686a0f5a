"""The paper's measures of difficulty and success.

A matrix argument may be an array, a tuple `(U, s, Vt)`, or anything with `.factors`, such as a
`Recovery` or a `Planted` problem. Factored matrices are never made dense.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from barm._support.types import Factors, Floats, Shape, freedom

__all__ = [
    "freedom_ratio",
    "frequency_of_rank_success",
    "frequency_of_success",
    "nmae",
    "relative_error",
    "spectral_gap",
]


def _factors(matrix: Any) -> Factors | None:
    parts = getattr(matrix, "factors", matrix)
    return Factors(parts[0], parts[1], parts[2].T) if isinstance(parts, tuple) else None


def _dense(matrix: Any) -> Floats:
    factors = _factors(matrix)
    return (
        np.asarray(matrix, dtype=complex if np.iscomplexobj(matrix) else float)
        if factors is None
        else factors.dense()
    )


def relative_error(estimate: Any, truth: Any) -> float:
    """REL: `‖estimate − truth‖ / ‖truth‖` in the Frobenius norm."""
    a, b = _factors(estimate), _factors(truth)
    if a is None or b is None:
        return float(
            np.linalg.norm(_dense(estimate) - _dense(truth)) / np.linalg.norm(_dense(truth))
        )
    difference = Factors.of_product(np.hstack([a.U * a.s, -b.U * b.s]), np.hstack([a.V, b.V]))
    return float(np.linalg.norm(difference.s) / np.linalg.norm(b.s))


def spectral_gap(estimate: Any, rank: int) -> float:
    """σ_r / σ_(r+1): infinite if `estimate` has exactly this rank, and 0 if it has less."""
    s = (_factors(estimate) or Factors.of_matrix(_dense(estimate))).s
    last, following = np.pad(s, (0, rank + 1))[rank - 1 : rank + 1]
    return float(last / following) if following else np.inf if last else 0.0


def frequency_of_success(errors: Iterable[float], threshold: float = 1e-3) -> float:
    """FoS: the share of trials whose `relative_error` is below `threshold`."""
    return float(np.mean([error < threshold for error in errors]))


def frequency_of_rank_success(gaps: Iterable[float], threshold: float = 1e3) -> float:
    """FoRS: the share of trials whose `spectral_gap` is above `threshold`.

    The paper counts only solutions that fit the measurements: pass 0 for any other.
    """
    return float(np.mean([gap > threshold for gap in gaps]))


def freedom_ratio(shape: Shape, rank: int, size: int) -> float:
    """FR: degrees of freedom over measurements. Nothing can be recovered above 1."""
    return freedom(shape, rank) / size


def nmae(predicted: ArrayLike, actual: ArrayLike, *, scale: float = 1.6) -> float:
    """The mean absolute error over `scale`.

    The customary 1.6 is the mean error of a uniform guess at ratings of 1 to 5. The paper prints
    the range, 4, but its table fits 1.6.
    """
    return float(np.mean(np.abs(np.asarray(predicted, float) - np.asarray(actual, float))) / scale)
