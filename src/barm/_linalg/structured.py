"""Measurements of a matrix that is known to be Hermitian."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from barm._linalg.base import Backprojection, LinearSystem, Operator, Reduction, Whitening
from barm._linalg.cholesky import BLAS_SPEED, MOST_UNKNOWNS, cholesky_solver
from barm._linalg.dense import Dense
from barm._linalg.matrix_free import SMALL
from barm._linalg.rank_one import RankOne
from barm._linalg.sampled import Sampled
from barm._linalg.tempering import MOST_MIXED, spectrum, tempering
from barm._support import memory
from barm._support.hermitian import Structure, Tie
from barm._support.numbers import energy, is_complex, normal, squares
from barm._support.types import Bools, Floats, Ints, Pair

# Relative differences below this are rounding error, of single precision at worst.
_SAME = 1e-6
# Relative eigenvalues of AAᴴ below this are zero but for rounding.
_DEPENDENT = 1e-12


def reduce(operator: Operator, values: Floats, structure: Structure) -> Reduction:
    """As `Operator.reduce`. One given measurement can become two."""
    if isinstance(operator, Sampled) and not operator.bases:
        return _mirrored(operator, values, structure)
    kind, n = complex if is_complex(values) else float, operator.shape[0]
    memory.require(12.0 * n * n * (1 + (kind is complex)), f"A {n}×{n} matrix with a structure", "")
    if not isinstance(operator, RankOne | Dense) and operator.size * n * n <= SMALL:
        operator = Dense(operator.as_array())
    # A part, real or imaginary, that is zero for every Hermitian matrix is no measurement.
    probes = normal(np.random.default_rng(0), (4, n, n), kind)
    seen = np.array([operator(X + X.conj().T) for X in probes])
    sizes = np.array([squares(seen.real).sum(axis=0), squares(seen.imag).sum(axis=0)])
    live = sizes > _SAME**2 * sizes.sum(axis=0)
    live[0] |= ~live[1]
    imaginary, order = np.nonzero(live)
    if imaginary.any():  # Each of two parts has half of the noise variance.
        turn = np.where(imaginary, -1j, 1) * np.sqrt(live.sum(axis=0))[order]
        operator, values = operator.subset(order).scaled(turn), values[order] * turn
    whole = Hermitian(operator, structure, kind).reduce(values.real.copy())
    return whole._replace(order=order)


def _mirrored(given: Sampled, values: Floats, structure: Structure) -> Reduction:
    """Add each entry's mirror image, unless that is there already with the same value."""
    from barm._linalg.pattern import Pattern

    rows, cols, n = given.rows.astype(np.intp), given.cols.astype(np.intp), given.shape[0]
    values = np.where(rows == cols, values.real, values)  # The rest can only be noise.
    order = np.argsort(keys := rows * n + cols, kind="stable")
    other = order[np.searchsorted(keys[order], cols * n + rows) % len(keys)]
    there = (rows[other] == cols) & (cols[other] == rows)
    there &= np.abs(values[other] - values.conj()) <= _SAME * np.abs(values)
    values = np.where(there, (values + values[other].conj()) / 2, values)
    source = np.append(np.arange(given.size), added := np.flatnonzero(~there))
    both = Sampled(np.append(rows, cols[added]), np.append(cols, rows[added]), given.shape)
    found = both.reduce(np.append(values, values[added].conj()))
    assert isinstance(found.operator, Pattern)
    return found._replace(
        operator=found.operator.with_structure(structure), order=source[found.order]
    )


class _HermitianPart:
    def __init__(self, matrix: Backprojection, *, transposed: bool = False) -> None:
        self._matrix, self._transposed = matrix, transposed

    def __matmul__(self, other: Floats, /) -> Floats:
        own, turned = (self._matrix, self._matrix.T)[:: -1 if self._transposed else 1]
        return (own @ other + (turned @ other.conj()).conj()) / 2

    @property
    def T(self) -> "_HermitianPart":
        return _HermitianPart(self._matrix, transposed=not self._transposed)


class Hermitian(Operator):
    """The real parts of another operator's measurements, mixed by a matrix if there is one.

    It acts on Hermitian matrices alone. Its unknowns and its measurements are real numbers.
    """

    structure: Structure

    def __init__(
        self, inner: Operator, structure: Structure, kind: type, mixing: Floats | None = None
    ) -> None:
        self.shape, self.size = inner.shape, inner.size if mixing is None else len(mixing)
        self.structure, self.kind, self.line_freedom = structure, kind, 0.5 if kind is float else 1
        self._inner, self._mixing = inner, mixing

    def _mixed(self, values: Floats) -> Floats:
        return values if self._mixing is None else self._mixing @ values

    def _unmixed(self, values: Floats) -> Floats:
        return values if self._mixing is None else values @ self._mixing

    def _with(self, mixing: Floats) -> "Hermitian":
        """`mixing` acts on the inner measurements."""
        other = Hermitian(self._inner, self.structure, self.kind, mixing)
        other._gram = self._gram
        return other

    def __call__(self, matrix: Floats) -> Floats:
        return self._mixed(self._inner(matrix).real)

    def measure(self, left: Floats, right: Floats) -> Floats:
        return self._mixed(self._inner.measure(left, right).real)

    def adjoint(self, values: Floats) -> Floats:
        matrix = self._inner.adjoint(self._unmixed(values))
        return np.asarray((matrix + matrix.conj().T) / 2, self.kind)

    def spread(self, values: Floats, *, roughly: bool = False) -> Backprojection:
        return _HermitianPart(self._inner.spread(self._unmixed(values)))

    def subset(self, keep: Bools | Ints) -> "Hermitian":
        if self._mixing is not None:
            return self._with(self._mixing[keep])
        return Hermitian(self._inner.subset(keep), self.structure, self.kind)

    def scaled(self, scale: Floats) -> "Hermitian":
        if self._mixing is not None:
            return self._with(self._mixing * scale[:, None])
        return Hermitian(self._inner.scaled(scale), self.structure, self.kind)

    def freedoms(self) -> Ints:
        ranks = np.arange(self.shape[0] + 1)
        return (super().freedoms() + ranks) // 2 if self.kind is float else super().freedoms()

    @property
    def dimension(self) -> int:
        return self.freedom(self.shape[0])

    @cached_property
    def gain(self) -> float:
        if self._gram is None:
            return super().gain * self.shape[0] ** 2 / self.dimension
        if self._mixing is None:
            return float(np.trace(self._gram)) / self.dimension
        return float(np.vdot(self._mixing @ self._gram, self._mixing)) / self.dimension

    @cached_property
    def _gram(self) -> Floats | None:
        """AAᴴ before the mixing, if it is affordable."""
        if (inner := self._inner).size > MOST_MIXED or not isinstance(inner, Dense | RankOne):
            return None
        if isinstance(inner, RankOne):
            u, v = inner.vectors
            crossed = u @ v.T
            both = (u @ u.conj().T) * (v @ v.conj().T) + crossed * crossed.T
            return np.asarray(both.real / 2)
        array = inner.as_array()
        flat = (array + array.conj().mT).reshape(inner.size, -1).view(np.float64)
        return flat @ flat.T / 4

    @cached_property
    def _spectrum(self) -> Pair | None:
        return None if self._gram is None or self._mixing is not None else spectrum(self._gram)

    def whiten(self, values: Floats) -> Whitening:
        if self._gram is None or self._mixing is not None:
            return super().whiten(values)
        norms = np.sqrt(np.maximum(self._gram.diagonal(), 0))
        norms[norms <= _SAME**2 * norms.max()] = norms.max()
        powers, Q = spectrum(self._gram / norms / norms[:, None])
        Q, powers = Q[:, (keep := powers > _DEPENDENT * powers[-1])], powers[keep]
        conflict = 0.0 if keep.all() else energy(values - norms * (Q @ (values / norms @ Q))) ** 0.5
        mixing = (Q / np.sqrt(powers)).T / norms
        return Whitening(self._with(mixing), mixing @ values, conflict)

    def temper(self, values: Floats, residual: Floats) -> tuple[Operator, Floats] | None:
        if self._spectrum is None or (mixing := tempering(self._spectrum, residual)) is None:
            return None
        return self._with(mixing), mixing @ values

    def workspace(self, rank: int) -> float:
        return 2 * self._inner.workspace(rank)

    def _unknowns(self, rank: int) -> float:
        return sum(self.shape) * rank * self.line_freedom

    def product_work(self, rank: int) -> float:
        mixing = 0 if self._mixing is None else self._mixing.size / BLAS_SPEED
        if isinstance(self._inner, Dense):
            return self._inner.size * self._unknowns(rank) / 2 + mixing
        return 4 * self._inner.product_work(rank) + mixing

    def direct_work(self, rank: int) -> float:
        unknowns = self._unknowns(rank)
        if (
            not isinstance(self._inner, Dense | RankOne)
            or self.size * unknowns > MOST_UNKNOWNS**2 / 4
        ):
            return np.inf
        mixing = 0 if self._mixing is None else self._mixing.size
        return ((self.size / 2 + unknowns / 6) * unknowns + mixing) * unknowns / BLAS_SPEED

    def _tied_jacobian(self, U: Floats, V: Floats, tie: Tie) -> Floats:
        """From the real numbers in B to the measurements before their mixing."""
        by_b, by_a = np.split(self._inner.jacobian(U, V).reshape(-1, 2, *U.shape), 2, axis=1)
        J = (by_b.conj() + by_a @ tie.signs.conj()).astype(self.kind, copy=False)
        return np.asarray(J.reshape(len(J), -1).view(np.float64))

    def step_system(self, U: Floats, V: Floats, ridges: Pair) -> LinearSystem:
        """In B alone."""
        tie, ridge = Tie(U, V), (ridges[0] + ridges[1]) / 2
        J = self._tied_jacobian(U, V, tie) if isinstance(self._inner, Dense) else None

        def product(B: Floats) -> Floats:
            if J is not None:
                seen = self._mixed(J @ B.ravel().view(np.float64))
                pull = (self._unmixed(seen) @ J / 2).view(self.kind).reshape(B.shape)
            else:
                seen = self.measure(np.hstack([B, U]), np.hstack([V, tie.step(B)[1]]))
                pull = self.spread(seen) @ V.conj()
            return np.asarray(pull + ridge * B)

        return LinearSystem(
            product, lambda B: B / (self.gain + ridge), tie.fold, lambda B, _: tie.step(B)
        )

    def direct_solver(self, U: Floats, V: Floats, ridges: Pair) -> Callable[[Pair], Pair]:
        J = self._mixed(self._tied_jacobian(U, V, tie := Tie(U, V)))
        ridge = np.repeat((ridges[0] + ridges[1]) / 2, J.shape[1] // U.size)
        solve = cholesky_solver(J.T @ J / 2, np.tile(ridge, len(U)))

        def solver(descent: Pair) -> Pair:
            pull = np.ascontiguousarray(tie.fold(descent))
            return tie.step(solve(pull.view(np.float64)).view(self.kind))

        return solver
