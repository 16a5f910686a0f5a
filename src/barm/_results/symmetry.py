"""Symmetries in the data: a structure that was not named, and answers that have a twin."""

import numpy as np

from barm._linalg.base import Operator, Reduction
from barm._linalg.pattern import Pattern
from barm._models.lowrank.problem import Problem
from barm._models.lowrank.solution import Solution
from barm._support.numbers import energy, is_complex, normal
from barm._support.types import Factors, Floats

# Mirror images are alike if they differ by this share of what unrelated cells would, in squares.
_ALIKE = 0.02
_CONTRADICTED = 0.3
_FEWEST_PAIRS, _SMALLEST, _CORNER = 5, 4, 300


def advice(reduction: Reduction, estimate: Factors) -> list[str]:
    """For a matrix with no named structure. `estimate` is of the matrix as it was given."""
    n, operator = reduction.rows.length, reduction.operator
    if n != reduction.columns.length or n < _SMALLEST:
        return []
    if isinstance(operator, Pattern):
        plain = reduction.rows.rotate is None
        seen = plain and (_one_sided(reduction) or _pairs_agree(reduction))
    else:
        seen = _is_blind(operator, reduction.values)
    if not (seen or _is_hermitian(estimate)):
        return []
    word = "Hermitian" if is_complex(reduction.values) else "symmetric"
    return [
        f'The data look {word}. If the matrix is, structure="hermitian" (or "psd"; the command\'s '
        "--structure) lets it be found from half as many entries."
    ]


def contradiction(problem: Problem) -> list[str]:
    mirrored = isinstance(problem.operator, Pattern) and problem.operator.structure
    warning = "Entries differ much from their mirror images: is the matrix Hermitian?"
    return [warning] if mirrored and problem.conflict > _CONTRADICTED else []


def has_mirror_solution(problem: Problem, solution: Solution) -> bool:
    """Whether a symmetry of general measurements turns the answer into another that fits as well.

    The certificate is local, and cannot see that.
    """
    operator, (n, m) = problem.operator, problem.shape
    if n != m or isinstance(operator, Pattern) or not solution.estimate.rank:
        return False
    alike = _ALIKE if solution.noise else 1e-10
    if operator.structure:
        return _between_parts(operator, solution.estimate) > alike
    return _is_blind(operator, problem.values) and _asymmetry(solution.estimate) > alike


def _between_parts(operator: Operator, estimate: Factors) -> float:
    """The share of ‖X‖² that lies between subspaces which no measurement links, so has no sign."""
    from scipy.sparse.csgraph import connected_components

    one, other = map(operator.adjoint, np.random.default_rng(0).standard_normal((2, operator.size)))
    Q = np.linalg.eigh(one)[1]
    links = np.abs(Q.conj().T @ other @ Q)
    parts = connected_components(links > 1e-9 * links.max(), directed=False)[1]
    X = Q.conj().T @ estimate.dense() @ Q
    return energy(X[parts[:, None] != parts]) / (energy(X) or 1.0)


def _one_sided(reduction: Reduction) -> bool:
    assert isinstance(reduction.operator, Pattern)
    side, rows, cols = reduction.operator.by_row, reduction.rows.used, reduction.columns.used
    first, last = cols[side.index[side.starts[:-1]]], cols[side.index[side.starts[1:] - 1]]
    ample = len(side.index) > 2 * reduction.rows.length
    return ample and bool(np.all(first >= rows) or np.all(last <= rows))


def _pairs_agree(reduction: Reduction) -> bool:
    """Among the pairs of mirror images in a corner of the matrix, if there are enough."""
    assert isinstance(reduction.operator, Pattern)
    side, size = reduction.operator.by_row, min(_CORNER, reduction.rows.length)
    count = int(np.searchsorted(reduction.rows.used, size))
    rows = np.repeat(reduction.rows.used[:count], side.counts[:count])
    cols = reduction.columns.used[side.index[: len(rows)]]
    corner, near = np.full((size, size), np.nan, reduction.values.dtype), cols < size
    corner[rows[near], cols[near]] = reduction.values[: len(rows)][near]
    upper = np.triu(~np.isnan(corner + corner.T), 1)
    if upper.sum() < _FEWEST_PAIRS:
        return False
    own, other = corner[upper], corner.T[upper].conj()
    spread = energy(own - own.mean()) + energy(other - other.mean())
    return energy(own - other) < _ALIKE * spread


def _is_blind(operator: Operator, values: Floats) -> bool:
    """Whether the measurements are those of the Hermitian part, whatever the rest."""
    u, v = normal(np.random.default_rng(0), (2, operator.shape[0], 1), values.dtype)
    own, mirrored = operator.measure(u, v), operator.measure(v.conj(), u.conj()).conj()
    real = energy(values.imag) < 1e-12 * energy(values)
    return real and energy(own - mirrored) < 1e-12 * energy(own)


def _asymmetry(estimate: Factors) -> float:
    """Half of ‖X − Xᴴ‖² over ‖X‖²."""
    U, s, V = estimate
    turned = (V.T @ U) * (s := s / s.max())
    return float(1 - np.sum(turned * turned.T).real / energy(s))


def _is_hermitian(estimate: Factors) -> bool:
    """Apart from its mean, which would make any matrix look so."""
    U, s, V = estimate
    if not s.any():
        return False
    s = s / s.max()
    varying = 1 - abs(U.sum(axis=0) * s @ V.sum(axis=0) / len(U)) ** 2 / energy(s)
    return bool(varying > 1e-12 and _asymmetry(estimate) < _ALIKE * varying)
