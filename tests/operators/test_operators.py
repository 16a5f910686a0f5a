"""Every operator's fast paths against its dense matrix."""

import numpy as np
import pylops
import pytest
import scipy.fft
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.stats import ortho_group

import barm
from barm import operators, problems
from barm._inputs.measurements import as_operator
from barm._linalg import matrix_free
from barm._linalg.cg import conjugate_gradients
from barm._support import threads
from barm._support.types import Factors
from barm.metrics import relative_error

KINDS = ["entries", "dense", "dct", "orthogonal", "rank_one", "block_diagonal", "linear"]


def build(kind, n, m, p):
    """An operator, and its definition written out."""
    random = np.random.default_rng(0)
    rows, cols = np.divmod(random.choice(n * m, p, replace=False), m)
    A, u, v = (random.standard_normal((p, width)) for width in (n * m, n, m))
    P, Q = ortho_group.rvs(n, random_state=1), ortho_group.rvs(m, random_state=2)
    W, mask = random.standard_normal((n, n)), np.zeros((n, m), dtype=bool)
    mask[rows, cols] = True
    return {
        "entries": (operators.entries(rows, cols, (n, m)), lambda X: X[rows, cols]),
        "dense": (operators.dense(A, (n, m), order="F"), lambda X: A @ X.ravel("F")),
        "dct": (
            operators.dct(rows, cols, (n, m)),
            lambda X: scipy.fft.dctn(X, norm="ortho")[rows, cols],
        ),
        "orthogonal": (
            operators.orthogonal(rows, cols, P, aslinearoperator(Q)),
            lambda X: (P @ X @ Q.T)[rows, cols],
        ),
        "rank_one": (operators.rank_one(u, v), lambda X: np.diag(u @ X @ v.T)),
        "block_diagonal": (
            operators.block_diagonal([W[seen] for seen in mask.T]),
            lambda X: (W @ X).T[mask.T],
        ),
        "linear": (as_operator(aslinearoperator(A), (n, m), "F")[0], lambda X: A @ X.ravel("F")),
    }[kind]


@pytest.mark.parametrize("kind", KINDS)
def test_definition_adjoint_and_recovery(kind):
    operator, definition = build(kind, 24, 18, 240)
    truth = problems.completion((24, 18), 3, 1, seed=0).matrix
    assert_allclose(operator(truth), definition(truth), atol=1e-10)
    assert operators.check_adjoint(operator) < 1e-12
    result = barm.recover(operator, definition(truth), (24, 18))
    assert result.rank == 3
    assert relative_error(result, truth) < 1e-9


@pytest.mark.parametrize(("shape", "k"), [((13, 9), 1), ((9, 13), 4), ((13, 9), 6)])
@pytest.mark.parametrize("kind", ["entries", "dense", "rank_one", "block_diagonal", "linear"])
def test_step_equals_the_dense_ridge_solution(kind, shape, k, monkeypatch):
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)  # So that the threads are used.
    monkeypatch.setattr(matrix_free, "SMALL", 0)
    (n, m), random = shape, np.random.default_rng(1)
    operator = build(kind, n, m, 80)[0].reduce(np.zeros(80)).operator
    A = operator.as_array()
    U, _, V = Factors.of_product(random.standard_normal((n, k)), random.standard_normal((m, k)))
    damping, y = random.uniform(0.1, 1, k) * operator.gain, random.standard_normal(80)

    back, rows, cols = operator.backproject(y)
    R = np.tensordot(y, A, 1)
    assert_allclose(operator.measure(U, V), np.tensordot(A, U @ V.T), atol=1e-12)
    assert_allclose(np.r_[rows, cols], np.r_[np.sum(R**2, axis=1), np.sum(R**2, axis=0)])
    assert operator.gain == pytest.approx(np.sum(A**2) / (n * m), rel=0.2)

    J = np.hstack([(A @ V).reshape(80, -1), (A.mT @ U).reshape(80, -1)])
    expected = np.linalg.solve(J.T @ J + np.diag(np.tile(damping, n + m)), J.T @ y)
    system, descent = operator.step_system(U, V, (damping, damping)), (back @ V, back.T @ U)
    x = conjugate_gradients(
        system.product,
        system.pack(descent),
        system.precondition,
        min_steps=200,
        max_steps=200,
        tick=lambda: None,
    )
    step = np.vstack(system.unpack(x, descent)).ravel()
    assert_allclose(step, expected, atol=1e-5 if kind == "dense" else 1e-10)
    direct = operator.direct_solver(U, V, (damping, damping))(descent)
    assert_allclose(np.vstack(direct).ravel(), expected, atol=1e-10)


@pytest.mark.parametrize("shape", [(13, 9), (9, 13)])
def test_refit_solves_the_longer_side(shape):
    planted = problems.completion(shape, 2, 80, covered=True, seed=0)
    pattern, values = planted.operator.reduce(planted.values)[:2]
    U, s, Vt = planted.factors
    solved, fixed = (U, Vt.T) if shape[0] > shape[1] else (Vt.T, U)
    assert_allclose(pattern.refit(fixed, values, np.full(2, 1e-20)), solved * s, atol=1e-10)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(
    "wrap", [np.asarray, scipy.sparse.csr_array, aslinearoperator, pylops.MatrixMult]
)
def test_every_form_of_a_flat_operator(wrap, order):
    random = np.random.default_rng(0)
    X, A = (
        np.outer(random.standard_normal(8), random.standard_normal(6)),
        random.standard_normal((60, 48)),
    )
    for p in (60, 25):
        result = barm.recover(wrap(A[:p]), A[:p] @ X.ravel(order), (8, 6), order=order)
        assert result.rank == 1
        assert_allclose(result.matrix, X, atol=1e-9)


def test_a_large_linear_operator_is_not_made_dense():
    planted = problems.dct((300, 200), 2, 9000, seed=0)  # Dense, it would take 4 GB.
    calls = []

    def back(y):
        calls.append(1)
        return planted.operator.adjoint(y).ravel()

    A = LinearOperator(
        (9000, 60000), lambda x: planted.operator(x.reshape(300, 200)), back, dtype=float
    )
    assert relative_error(barm.recover(A, planted.values, (300, 200)), planted) < 1e-9
    assert len(calls) < 1000


def test_a_wrong_or_missing_adjoint_is_refused():
    A = np.random.default_rng(0).standard_normal((20, 12))
    wrong = LinearOperator(A.shape, lambda x: A @ x, lambda y: 2 * A.T @ y)
    with pytest.raises(ValueError, match="adjoint test"):
        operators.check_adjoint(wrong, (4, 3))
    with pytest.raises(ValueError, match="adjoint test"):
        barm.recover(wrong, np.ones(20), (4, 3))
    with pytest.raises(ValueError, match="rmatvec"):
        barm.recover(LinearOperator(A.shape, lambda x: A @ x), np.ones(20), (4, 3))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: operators.entries([0, 3], [0, 1], (3, 3)), "rows holds 3"),
        (lambda: operators.dct([0], [0, 1], (3, 3)), "one length"),
        (lambda: operators.orthogonal([0], [0], np.ones((2, 2)), np.eye(2)), "left must be"),
        (lambda: operators.rank_one(np.ones((2, 2)), np.ones((3, 2))), "pair up"),
        (lambda: operators.block_diagonal([np.ones((1, 2)), np.ones((1, 3))]), "same number"),
    ],
)
def test_bad_operators_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
