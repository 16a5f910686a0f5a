"""Complex matrices get all that real ones do."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import barm
from barm import operators
from barm._linalg.base import Operator
from barm._support.numbers import normal
from barm.metrics import relative_error


def draw(seed, *shape):
    return normal(np.random.default_rng(seed), shape, complex)


def planted(n, m, rank):
    return draw(1, n, rank) @ draw(2, rank, m)


def hidden(X, share):
    return np.where(np.random.default_rng(3).random(X.shape) < share, X, np.nan)


def test_completion_near_the_limit():
    X, pattern = (
        planted(40, 50, 5),
        barm.problems.completion((40, 50), 5, 480, covered=True, seed=0),
    )
    result = barm.recover(pattern.operator, pattern.operator(X))
    assert result.rank == 5 and relative_error(result, X) < 1e-9 and result.determined.all()
    assert_allclose(result.factors[1], np.linalg.svd(X, compute_uv=False)[:5])


@pytest.mark.slow
def test_a_band_with_a_row_that_is_a_guess():
    X, i = planted(70, 70, 2), np.arange(70)
    seen = np.where(abs(i[:, None] - i) < 6, X, np.nan)
    seen[9, 5:] = np.nan
    with pytest.warns(barm.RecoveryWarning, match=r"1 row \(9\)"):
        result = barm.complete(seen)
    assert_allclose(np.delete(result.matrix, 9, 0), np.delete(X, 9, 0), atol=1e-7)
    assert result.determined.sum() == 69 * 70 + 1 and result.std[9, 50] > 0.5


def test_every_form_of_input():
    X = planted(12, 10, 1)
    seen = hidden(X, 0.6)
    where = np.nonzero(~np.isnan(seen))
    for given in (
        pd.DataFrame(seen),
        np.ma.masked_invalid(seen),
        np.where(np.isnan(seen), None, seen),
        scipy.sparse.coo_array((X[where], where), X.shape),
    ):
        assert_allclose(barm.complete(given).matrix, X, atol=1e-8)


def test_noise_outliers_and_error_bars(tmp_path):
    X = planted(40, 30, 2)
    seen = hidden(X + 0.1 * draw(4, 40, 30), 0.6)
    wild = tuple(axis[::97] for axis in np.nonzero(~np.isnan(seen)))
    seen[wild] += 9j
    result = barm.complete(seen)
    assert result.rank == 2 and np.array_equal(result.outliers, wild)
    assert result.noise == pytest.approx(0.01, rel=0.15)
    assert np.mean(abs(result.matrix - X) ** 2 / result.std**2) == pytest.approx(1, abs=0.25)
    result.save(tmp_path / "result.npz")
    again = barm.load(tmp_path / "result.npz").predict(3, 4, return_std=True)
    assert again == pytest.approx((result.matrix[3, 4], result.std[3, 4]))


def linear(A):
    """With no stated type, as users write them."""
    return LinearOperator(A.shape, lambda x: A @ x, lambda y: A.conj().T @ y, dtype=float)


SHAPE = 9, 7
CELLS = np.divmod(np.random.default_rng(0).permutation(63)[:50], 7)
FLAT = draw(5, 40, 63)
OPERATORS = {
    "dense": lambda: operators.dense(FLAT, SHAPE),
    "real dense": lambda: operators.dense(FLAT.real, SHAPE),
    "fourier": lambda: operators.fourier(*CELLS, SHAPE),
    "dct": lambda: operators.dct(*CELLS, SHAPE),
    "unitary": lambda: operators.orthogonal(
        *CELLS, *(np.linalg.qr(draw(n, n, n))[0] for n in SHAPE)
    ),
    "rank one": lambda: operators.rank_one(draw(6, 45, 9), draw(7, 45, 7)),
    "blocks": lambda: operators.block_diagonal(draw(8, 7, 6, 9)),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_operators(name):
    A, X = OPERATORS[name](), planted(*SHAPE, 2)
    assert operators.check_adjoint(A) < 1e-12
    assert_allclose(Operator.as_array(A).reshape(A.size, -1) @ X.ravel(), A(X), atol=1e-12)
    assert_allclose(barm.recover(A, A(X)).matrix, X, atol=1e-8)


def test_what_the_operators_measure():
    X, V = planted(*SHAPE, 2), draw(6, 4, 7)
    assert_allclose(operators.fourier(*CELLS, SHAPE)(X), np.fft.fft2(X, norm="ortho")[CELLS])
    assert_allclose(operators.quadratic(V)(X[:7]), [v.conj() @ X[:7] @ v for v in V])


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, linear])
@pytest.mark.parametrize("A", [FLAT, FLAT.real], ids=["complex", "real"])
def test_a_measurement_has_no_conjugate(form, A):
    X = planted(*SHAPE, 2)
    assert_allclose(barm.recover(form(A), A @ X.ravel("F"), SHAPE, order="F").matrix, X, atol=1e-8)


def test_an_adjoint_without_the_conjugate_is_refused():
    A = LinearOperator(FLAT.shape, lambda x: FLAT @ x, lambda y: FLAT.T @ y, dtype=complex)
    with pytest.raises(ValueError, match="conjugate transpose"):
        operators.check_adjoint(A, SHAPE)


def test_error_bars_through_a_transform():
    X, cells = planted(24, 20, 2), np.divmod(np.random.default_rng(0).permutation(480)[:330], 20)
    A = operators.fourier(*cells, X.shape)
    result = barm.recover(A, A(X) + 0.05 * draw(9, 330))
    assert np.mean(abs(result.matrix - X) ** 2) == pytest.approx(np.mean(result.std**2), rel=0.35)


@pytest.mark.parametrize("name", ["fourier", "dense"])
@pytest.mark.parametrize("method", ["symmetric", "column", "nuclear", "niht"])
def test_the_papers_forms_and_two_baselines(name, method):
    A = OPERATORS[name]() if name == "fourier" else operators.dense(draw(5, 58, *SHAPE))
    X = planted(*SHAPE, 1)
    result = barm.recover(A, A(X), method=method, rank=1 if method == "niht" else None)
    assert relative_error(result, X) < 1e-3


@pytest.mark.parametrize("method", ["irls0", "irnn", "vsbl", "pcp", "altmin", "gnmr"])
def test_the_other_baselines_say_that_they_are_real(method):
    with pytest.raises(ValueError, match="real numbers only"):
        barm.complete(planted(5, 5, 1), method=method, rank=1)


def test_the_error_counts_imaginary_parts():
    assert relative_error(np.eye(2) * (1 + 1j), np.eye(2)) == pytest.approx(1)


FORMATS = {
    "npy": (np.save, np.load),
    "mat": (lambda path, X: scipy.io.savemat(path, {"X": X}), lambda p: scipy.io.loadmat(p)["X"]),
    "mtx": (scipy.io.mmwrite, scipy.io.mmread),
    "npz": (lambda path, X: np.savez(path, M=X), lambda path: barm.load(path).matrix),
}


@pytest.mark.parametrize("suffix", FORMATS)
def test_files(cli, suffix):
    X, (write, read) = planted(12, 10, 1), FORMATS[suffix]
    write(f"in.{suffix}", np.nan_to_num(hidden(X, 0.6), nan=-99))
    outcome = cli("complete", f"in.{suffix}", "--na", "-99", "-o", f"out.{suffix}", "--json")
    assert outcome.code == 0, outcome.err
    assert "12×10 complex128" in cli("inspect", f"in.{suffix}").out
    assert_allclose(read(f"out.{suffix}"), X, atol=1e-8)


def test_tables_hold_complex_numbers_as_text(cli):
    X = planted(20, 15, 1)
    seen = X.copy()
    seen[0, 0], seen[3, 4] = np.nan, 50j
    np.save("in.npy", seen)
    outcome = cli("complete", "in.npy", "--denoise", "-o", "out.csv", "--outliers", "wild.csv")
    assert "row 3, column 4: 0+50j" in outcome.out + outcome.err
    assert_allclose(np.loadtxt("out.csv", complex, delimiter=","), X, atol=1e-8)
    assert complex(pd.read_csv("wild.csv")["seen"][0]) == 50j
