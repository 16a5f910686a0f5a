"""Turn the accepted forms of `X` and `A` into operators."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import scipy

from barm._linalg.base import Operator
from barm._linalg.dense import Dense
from barm._linalg.matrix_free import Folded, MatrixFree
from barm._linalg.sampled import Sampled
from barm._support import checks, frames, memory
from barm._support.numbers import normal
from barm._support.types import Bools, Cells, Factors, Floats, Ints, folded

_BATCH = 2**16
PADDING = (
    "The {} format pads its entries with zeros, which cannot be told from zeros that were "
    "observed. Give the entries as COO or CSR."
)


def is_padded(X: Any) -> bool:
    """Whether X is sparse in a format that stores whole blocks or diagonals, and holds zeros."""
    blocked = checks.is_sparse(X) and X.format in ("bsr", "dia")
    if not blocked or getattr(X, "blocksize", None) == (1, 1):
        return False
    return bool(np.any(_stored_entries(X)[2] == 0))


def observed_entries(X: Any) -> tuple[Sampled, Floats]:
    """The pattern and the values of what `complete` was given."""
    sparse = checks.is_sparse(X)
    if not sparse:
        X = checks.number_array(frames.matrix(X, "X"), "X", gaps=True)
    if X.ndim != 2:
        raise ValueError(f"X must be two-dimensional, but its shape is {X.shape}.")
    if sparse:
        rows, cols, values = _stored_entries(X)
    else:
        rows, cols = np.nonzero(~np.isnan(X))
        values = X[rows, cols]
    if not len(values):
        raise ValueError(f"X has no observed entries (its shape is {X.shape}).")
    return Sampled(rows, cols, (int(X.shape[0]), int(X.shape[1]))), values


def _stored_entries(X: Any) -> tuple[Any, Any, Floats]:
    """Explicit zeros are observations, repeats are repeated measurements, and NaN is a gap."""
    kind = checks.number_kind(X.dtype, "X")
    if X.format == "dia":  # Its own conversion drops the zeros.
        numbered = X.copy()
        numbered.data = np.arange(1.0, X.data.size + 1).reshape(X.data.shape)
        stored = numbered.tocoo()
        values = X.data.ravel()[stored.data.astype(np.intp) - 1].astype(kind)
    else:
        stored = X.tocoo(copy=False)
        values = stored.data.astype(kind, copy=False)
    if np.isinf(values).any():
        first = np.isinf(values).argmax()
        where = (int(stored.row[first]), int(stored.col[first]))
        raise ValueError(f"X holds infinity at index {where}; values must be finite.")
    seen = ~gaps if (gaps := np.isnan(values)).any() else slice(None)  # A slice copies nothing.
    return stored.row[seen], stored.col[seen], values[seen]


def measured_values(A: Any, operator: Operator, b: Any) -> Floats:
    """`b` may also have the shape that A gives to its results, by `kspace`'s name or PyLops's."""
    values = checks.number_array(b, "b")
    natural = getattr(A, "value_shape", None) or getattr(A, "dimsd", None)
    if values.size != max(values.shape, default=1) and values.shape != natural:
        raise ValueError(f"b must be a vector, but its shape is {values.shape}.")
    if values.size != operator.size:
        raise ValueError(f"b has {values.size} values, but A makes {operator.size} measurements.")
    if not values.size:
        raise ValueError("A and b hold no measurements.")
    if isinstance(operator, MatrixFree):
        adjoint_mismatch(operator, 1e-3)  # A wrong adjoint would give a wrong answer, silently.
    return values.ravel().astype(np.result_type(values, operator.kind), copy=False)


@dataclass(frozen=True, eq=False)
class Data:
    """The measurements that count, their precisions, and their places in the user's array."""

    operator: Operator
    values: Floats
    weights: Floats | None
    positions: tuple[Ints, ...]

    @classmethod
    def of(
        cls,
        operator: Operator,
        values: Floats,
        weights: Any,
        method: str,
        *,
        entries: bool,
        labels: Sequence[Any] = (),
    ) -> "Data":
        """`labels` are those of the columns of X, by which a frame of weights is matched."""
        places = _positions(operator, entries=entries)
        if weights is None:
            return cls(operator, values, None, places)
        found = precisions(frames.matrix(weights, "weights", labels), operator, entries=entries)
        if np.ptp(found[found > 0]) and method != "auto":
            raise ValueError(f'method="{method}" takes no unequal weights; use "auto".')
        return cls(operator, values, found, places).subset(found > 0)

    @classmethod
    def of_entries(cls, X: Any, weights: Any, method: str) -> "Data":
        labels = frames.labels_of(X)
        return cls.of(*observed_entries(X), weights, method, entries=True, labels=labels)

    def subset(self, keep: Bools) -> "Data":
        if keep.all():
            return self
        weights = None if self.weights is None else self.weights[keep]
        places = tuple(axis[keep] for axis in self.positions)
        return Data(self.operator.subset(keep), self.values[keep], weights, places)

    @property
    def are_entries(self) -> bool:
        return isinstance(self.operator, Sampled) and not self.operator.bases

    @property
    def cells(self) -> Cells:
        """Those of measurements that are entries."""
        assert isinstance(self.operator, Sampled)
        return Cells(self.operator.rows, self.operator.cols)

    @cached_property
    def flat(self) -> Floats:
        """The measurements of a matrix of ones. For entries, a single 1 stands for them all."""
        if self.are_entries:
            return np.ones(1)
        return self.operator.measure(*(np.ones((length, 1)) for length in self.operator.shape))

    def measure(self, estimate: Factors) -> Floats:
        left, right = estimate.U * estimate.s, estimate.V
        if not self.are_entries:
            return self.operator.measure(left, right)
        rows, cols, _ = self.cells
        parts = (slice(start, start + _BATCH) for start in range(0, len(rows), _BATCH))
        return np.concatenate([Cells(rows[part], cols[part]).of(left, right) for part in parts])


def precisions(weights: Any, operator: Operator, *, entries: bool) -> Floats:
    """One weight for each measurement. With `entries`, they are given in the matrix's shape."""
    sparse = checks.is_sparse(weights)
    if sparse:
        checks.require_real(weights.dtype, "weights")
    given: Any = (
        scipy.sparse.csr_array(weights)
        if sparse
        else checks.real_array(weights, "weights", gaps=True)
    )
    shape = operator.shape if entries else (operator.size,)
    if entries and given.shape == shape and isinstance(operator, Sampled):
        found = np.asarray(given[operator.rows, operator.cols], dtype=np.float64).ravel()
        if sparse and (given.nnz != weights.nnz or not given.has_canonical_format):
            _pair_repeats(found, weights.tocoo(), operator)
    elif not entries and math.prod(given.shape) == max(given.shape, default=1) == operator.size:
        found = np.asarray(given.toarray() if sparse else given, dtype=np.float64).ravel()
    else:
        name = "X" if entries else "b"
        raise ValueError(f"weights has shape {given.shape}, but {name} has shape {shape}.")
    if (bad := ~(np.isfinite(found) & (found >= 0))).any():
        first = int(bad.argmax())
        where = tuple(int(axis[first]) for axis in _positions(operator, entries=entries))
        raise ValueError(
            f"weights holds {found[first]} at index {where}; the weight of a measurement must be "
            "a finite, non-negative number."
        )
    if not found.any():
        raise ValueError("weights is zero for every measurement.")
    return found


def _pair_repeats(found: Floats, weights: Any, entries: Sampled) -> None:
    """A cell that has several weights gives them to its measurements in turn."""
    width = entries.shape[1]
    theirs, ours = (
        rows.astype(np.intp) * width + cols
        for rows, cols in ((weights.row, weights.col), (entries.rows, entries.cols))
    )
    cells, counts = np.unique(theirs, return_counts=True)
    repeated = np.intersect1d(cells[counts > 1], ours)
    given, wanted = (
        own[np.argsort(keys[own], kind="stable")]
        for keys in (theirs, ours)
        for own in [np.flatnonzero(np.isin(keys, repeated))]
    )
    if not np.array_equal(theirs[given], ours[wanted]):
        raise ValueError("weights repeats a cell, but not as many times as X has values for it.")
    found[wanted] = weights.data[given]


def _positions(operator: Operator, *, entries: bool) -> tuple[Ints, ...]:
    """Where each measurement is in the user's X, or else in b."""
    if entries and isinstance(operator, Sampled):
        return operator.rows, operator.cols
    return (np.arange(operator.size),)


def adjoint_mismatch(operator: Operator, tolerance: float) -> float:
    """How far `adjoint` is from the true adjoint; an error if that exceeds `tolerance`."""
    random = np.random.default_rng(0)
    X, y = (normal(random, size, operator.kind) for size in (operator.shape, operator.size))
    try:
        measured = operator(X)
        y = y + measured / (np.std(measured) or 1.0)
        back = operator.adjoint(y)
    except NotImplementedError as error:
        raise ValueError("A needs an adjoint: give the LinearOperator an rmatvec.") from error
    size = np.linalg.norm(measured) * np.linalg.norm(y)
    mismatch = float(abs(np.vdot(measured, y) - np.vdot(X, back)) / (size or 1.0))
    if not mismatch <= tolerance:
        raise ValueError(
            f"A fails the adjoint test: <A(X), y> and <X, A*(y)> differ by {mismatch:.1e} of "
            f"their size. Check that rmatvec is the {'conjugate ' * (operator.kind is complex)}"
            "transpose of matvec."
        )
    return mismatch


def as_operator(A: Any, shape: Any, order: Literal["C", "F"]) -> tuple[Operator, tuple[int, ...]]:
    """An operator on a matrix of frames × cells, and the shape of the array that A measures."""
    checks.choice(order, ("C", "F"), "order")
    shape = None if shape is None else checks.array_shape(shape)
    operator: Operator
    if isinstance(A, Operator):
        if not isinstance(A, Sampled):  # That one is worked with through its entries alone.
            _require_products(A.shape, A.kind)
        operator, own = Folded(A) if len(A.shape) > 2 else A, tuple(A.shape)
    elif checks.is_sparse(A):
        from scipy.sparse.linalg import aslinearoperator

        matrix = scipy.sparse.csr_array(A, dtype=checks.number_kind(A.dtype, "A"))
        checks.number_array(matrix.data, "A's stored data")
        operator = MatrixFree(aslinearoperator(matrix), own := _flattened(A.shape, shape), order)
    elif hasattr(A, "matvec"):
        if shape is None and len(dims := getattr(A, "dims", ())) > 1:  # As PyLops gives it.
            shape = checks.array_shape(dims)
        operator = MatrixFree(A, own := _flattened(A.shape, shape), order)
    else:
        array = checks.number_array(A, "A")
        own = array.shape[1:] if array.ndim > 2 else _flattened(array.shape, shape)
        if array.ndim == 2 and order == "F":
            array = np.moveaxis(array.reshape(len(array), *own[::-1]).T, -1, 0)
        operator = Dense(np.ascontiguousarray(array).reshape(len(array), *folded(own)))
    if shape is not None and own not in (shape, folded(shape)):
        raise ValueError(f"A measures arrays of shape {own}, but shape is {shape}.")
    return operator, shape or own


def _flattened(given: tuple[int, ...], shape: tuple[int, ...] | None) -> tuple[int, ...]:
    """`shape`, once it is known to suit an A of shape `given` that acts on flattened arrays."""
    if len(given) != 2:
        raise ValueError(f"A must have shape (p, n, m) or (p, n*m), but its shape is {given}.")
    if shape is None:
        raise ValueError("shape is needed when A acts on the flattened matrix.")
    if given[1] != math.prod(shape):
        raise ValueError(f"A has {given[1]} columns, but shape {shape} needs {math.prod(shape)}.")
    _require_products(shape, float)
    return shape


def _require_products(shape: tuple[int, ...], kind: type) -> None:
    doubles = 8.0 * math.prod(shape) * (1 + (kind is complex))
    memory.require(doubles, f"An answer of shape {shape}", "Recover a smaller part at a time.")
