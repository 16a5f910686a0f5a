"""Hermitian and positive semidefinite matrices."""

import json
import tracemalloc
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import barm
from barm import operators
from barm._support.numbers import normal
from barm.metrics import relative_error

kinds = pytest.mark.parametrize("kind", [float, complex])


def draw(seed, kind, *shape):
    return normal(np.random.default_rng(seed), shape, kind)


def planted(n, signs, kind):
    U = draw(1, kind, n, len(signs))
    return (U * signs) @ U.conj().T


def one_side(X, share):
    return np.where(np.triu(np.random.default_rng(3).random(X.shape) < share), X, np.nan)


@kinds
@pytest.mark.parametrize(("structure", "signs"), [("psd", [1, 1, 1]), ("hermitian", [1, -1, 1])])
def test_an_entry_counts_for_both_sides(kind, structure, signs):
    X = planted(40, signs, kind)
    result = barm.complete(one_side(X, 0.25), structure=structure)
    assert result.rank == 3 and relative_error(result, X) < 1e-9 and result.determined.all()
    assert np.array_equal(result.matrix, result.matrix.conj().T)
    U, _, Vt = result.factors
    assert np.array_equal(abs(Vt), abs(U.T))
    assert result.degrees_of_freedom == (117 if kind is float else 231)


@kinds
@pytest.mark.parametrize("sides", ["one", "both"])
def test_noise_and_error_bars(kind, sides):
    """A value that is listed on both sides is still one measurement."""
    X = planted(50, [1, 1], kind)
    seen = one_side(X + 0.1 * draw(2, kind, 50, 50), 0.5)
    np.fill_diagonal(seen, np.nan)
    if sides == "both":
        seen = np.where(np.isnan(seen), seen.T.conj(), seen)
    result = barm.complete(seen, structure="psd")
    assert result.rank == 2 and result.noise == pytest.approx(0.01, rel=0.15)
    assert np.mean(abs(result.matrix - X) ** 2 / result.std**2) == pytest.approx(1, abs=0.35)
    assert_allclose(result.std, result.std.T)


def test_an_outlier_is_named_where_it_was_given():
    X = planted(30, [1, -1], float)
    seen = one_side(X, 0.7)
    seen[4, 20] = 40
    result = barm.complete(seen, structure="hermitian")
    assert np.array_equal(result.outliers, [[4], [20]]) and relative_error(result, X) < 1e-9


def test_parts_that_can_be_mirrored_are_guesses():
    """Two blocks that share all but one of k lines are rigid, yet fit in two ways."""
    X, seen = planted(21, [1, 1], float), np.zeros((21, 21), dtype=bool)
    seen[:11, :11] = seen[10:, 10:] = True
    with pytest.warns(barm.RecoveryWarning):
        result = barm.complete(np.where(seen, X, np.nan), structure="psd")
    assert np.array_equal(result.determined, seen)


def test_halves_that_no_measurement_links_have_no_relative_sign():
    V, turn = draw(2, float, 40, 8), np.linalg.qr(draw(3, float, 8, 8))[0]
    V[:20, :4] = V[20:, 4:] = 0
    A = operators.quadratic(V @ turn)
    with pytest.warns(barm.RecoveryWarning, match="guess"):
        assert not barm.recover(A, A(planted(8, [1], float)), structure="psd").determined.any()


@pytest.mark.slow
def test_data_that_contradict_the_structure_are_noticed():
    u = draw(0, complex, 12)
    with pytest.warns(barm.RecoveryWarning, match="is the matrix Hermitian"):
        barm.complete(np.outer(u, u), structure="hermitian")


def test_psd_holds_even_against_the_data():
    result = barm.complete(planted(20, [3, 3, -1], float), structure="psd", outliers=False)
    assert np.linalg.eigvalsh(result.matrix)[0] > -1e-12
    assert result.status is barm.Status.APPROXIMATE


def test_symmetric_measurements_need_half_as_many():
    X, A = planted(16, [1, -1], float), draw(2, float, 42, 16, 16)
    A = operators.dense(A + A.mT)
    assert relative_error(barm.recover(A, A(X), structure="hermitian"), X) < 1e-9
    with pytest.warns(barm.RecoveryWarning, match='structure="hermitian"'):
        assert not barm.recover(A, A(X)).determined.any()  # Its transpose fits as well.


def test_complex_measurements_count_twice():
    X, A = planted(12, [1, -1], complex), operators.dense(draw(2, complex, 32, 12, 12))
    assert relative_error(barm.recover(A, A(X), structure="hermitian"), X) < 1e-9


def test_fourier_coefficients_of_a_hermitian_matrix():
    X = planted(12, [1], complex)
    A = operators.fourier(*np.divmod(np.random.default_rng(0).permutation(144)[:50], 12), X.shape)
    assert relative_error(barm.recover(A, A(X), structure="psd"), X) < 1e-9


@kinds
def test_phase_retrieval(kind):
    X = planted(32, [1], kind)
    A = operators.quadratic(draw(2, kind, 112, 32))
    exact = barm.recover(A, A(X).real, structure="psd")
    assert exact.rank == 1 and relative_error(exact, X) < 1e-9 and exact.determined.all()
    A = operators.quadratic(draw(2, kind, 250, 32))
    noisy = barm.recover(A, A(X).real + draw(4, float, 250), structure="psd")
    assert noisy.rank == 1 and noisy.noise == pytest.approx(1, rel=0.25)
    assert np.mean(abs(noisy.matrix - X) ** 2) == pytest.approx(np.mean(noisy.std**2), rel=0.5)


def test_quadratic_builds_no_dense_operator():
    X, A = planted(120, [1], float), operators.quadratic(draw(2, float, 500, 120))
    tracemalloc.start()
    result = barm.recover(A, A(X), structure="psd")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert relative_error(result, X) < 1e-9 and peak < 500 * 120**2 * 8 / 2


def test_counts_of_a_mixed_state_show_its_tail():
    bases = np.array([[[1, 1], [1, -1]], [[1, 1j], [1, -1j]], np.eye(2) * 2**0.5]) / 2**0.5
    V = np.vstack([reduce(np.kron, bases[list(word)]) for word in np.ndindex(3, 3, 3)])
    A, pure = operators.quadratic(V), np.zeros((8, 8))
    pure[::7, ::7] = 0.5
    for share, rank in ((0.0, 1), (0.05, 8)):
        state = (1 - share) * pure + share * np.eye(8) / 8
        counts = np.random.default_rng(0).poisson(300 * A(state).real.clip(0))
        result = barm.recover(A, counts / 300, structure="psd")
        assert result.rank == rank and relative_error(result, state) < 0.08
        assert result.factors[1][1:].sum() == pytest.approx(share * 7 / 8, abs=0.015)


def test_the_advice_mentions_symmetry_only_where_it_shows():
    X = planted(20, [1, -1], float)
    keep = np.random.default_rng(0).random(X.shape) < 0.7
    assert "look symmetric" in barm.complete(np.where(keep, X, np.nan)).advice
    with pytest.warns(barm.RecoveryWarning, match="look symmetric"):
        barm.complete(one_side(X, 0.5))
    assert "symmetric" not in barm.complete(np.where(keep, X[::-1], np.nan)).advice
    assert "symmetric" not in barm.complete(X, structure="hermitian").advice


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (np.ones((3, 4)), {"structure": "psd"}, "needs a square matrix"),
        (np.eye(3), {"structure": "symmetric"}, "must be one of 'hermitian', 'psd'"),
        (np.eye(3), {"structure": "psd", "method": "nuclear"}, "takes no structure"),
        ([[1, 2], [3, 4]], {"structure": "hermitian", "noise": 0}, "contradict"),
    ],
)
def test_bad_requests(X, options, message):
    with pytest.raises(ValueError, match=message):
        barm.complete(X, **options)


@pytest.mark.parametrize(
    ("field", "symmetry", "structure"),
    [
        ("real", "symmetric", "hermitian"),
        ("complex", "hermitian", "hermitian"),
        ("complex", "symmetric", None),
    ],
)
def test_matrix_market_says_what_the_other_side_holds(cli, field, symmetry, structure):
    u = draw(0, float if field == "real" else complex, 12)
    X = np.outer(u, u.conj() if structure else u)
    cells = np.argwhere(~np.isnan(one_side(X, 0.6)))
    lines = [f"%%MatrixMarket matrix coordinate {field} {symmetry}", f"12 12 {len(cells)}"]
    for j, i in cells:
        imaginary = f" {X[i, j].imag}" * (field == "complex")
        lines.append(f"{i + 1} {j + 1} {X[i, j].real}{imaginary}")
    Path("in.mtx").write_text("\n".join(lines))
    assert (
        json.loads(cli("complete", "in.mtx", "-o", "x.npy", "--json").out)["structure"] == structure
    )
    assert_allclose(np.load("x.npy"), X, atol=1e-8)


def test_the_commands_take_a_structure(cli):
    X = planted(14, [1], complex)
    np.save("in.npy", one_side(X + np.triu(0.01 * draw(2, complex, 14, 14), 1), 0.7))
    assert cli("complete", "in.npy", "--structure", "psd", "-o", "x.npy").code == 0
    assert_allclose(np.load("x.npy"), np.load("x.npy").conj().T, atol=1e-12)
    A = draw(2, complex, 30, 14, 14)
    scipy.io.savemat("problem.mat", {"A": A, "b": (A * X).sum(axis=(1, 2))})
    assert cli("recover", "problem.mat", "--structure", "psd", "-o", "x.mat").code == 0
    assert_allclose(scipy.io.loadmat("x.mat")["X"], X, atol=1e-8)
