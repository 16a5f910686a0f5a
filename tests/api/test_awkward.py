"""Inputs that trip up completion tools, and what a user is told about them."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import barm
from barm import RecoveryWarning, Status, problems
from barm.metrics import relative_error

_ = np.nan


@pytest.fixture
def planted():
    return problems.completion((40, 30), 3, 600, seed=0)


@pytest.mark.parametrize("deviation", [0, 0.01, 0.3])
def test_rank_and_noise_are_reported(deviation):
    planted = problems.completion((40, 30), 3, 600, noise=deviation**2, seed=1)
    result = barm.complete(planted.observed())
    assert (result.rank, result.converged) == (3, True)
    assert result.noise == pytest.approx(deviation**2, rel=0.25, abs=0)
    assert relative_error(result, planted) < 1e-10 + 0.6 * deviation
    assert "rank 3" in repr(result)


def test_rank_one_with_five_gaps():
    planted = problems.completion((12, 8), 1, 91, seed=0)
    result = barm.complete(planted.observed())
    assert result.rank == 1
    assert_allclose(result.matrix, planted.matrix, atol=1e-12)


def test_all_zero():
    result = barm.complete([[0, _, 0], [_, 0, 0]])
    U, s, Vt = result.factors
    assert (result.rank, result.converged) == (0, True)
    assert_array_equal(U * s @ Vt, np.zeros((2, 3)))
    assert result.predict(0, 1) == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_pure_noise(seed):
    random = np.random.default_rng(seed)
    X = np.where(random.random((60, 60)) < 0.2, random.standard_normal((60, 60)), _)
    with pytest.warns(RecoveryWarning, match="No low-rank structure"):
        result = barm.complete(X)
    assert result.status is Status.NO_STRUCTURE
    assert not result.matrix.any()
    assert result.noise == pytest.approx(1, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_thin_rows_shrink_and_are_reported(seed):
    random = np.random.default_rng(seed)
    truth = np.outer(random.standard_normal(120), random.standard_normal(40))
    seen = random.random((120, 40)).argsort(axis=1) < 3
    result = barm.complete(np.where(seen, truth + 0.2 * random.standard_normal((120, 40)), _))
    assert result.rank == 1
    assert len(result.thin_rows) == 120
    assert "entries are few" in result.advice
    assert np.linalg.norm(result.matrix) < np.linalg.norm(truth)
    assert relative_error(result, truth) < 0.4


def test_disconnected_pattern():
    X = np.array([[2, _], [5, _], [_, 30], [_, 70]])
    with pytest.warns(RecoveryWarning, match="disconnected"):
        result = barm.complete(X)
    assert result.status is Status.DISCONNECTED
    assert_allclose(result.matrix[~np.isnan(X)], [2, 5, 30, 70], rtol=1e-6)


def test_empty_and_short_lines_are_named(planted):
    X = planted.observed()
    X[4], X[:, 7], X[9] = _, _, _
    X[9, :2] = planted.matrix[9, :2]
    with pytest.warns(RecoveryWarning, match=r"2 rows \(4, 9\) and 1 column \(7\)"):
        result = barm.complete(X)
    assert (result.rank, result.converged) == (3, True)
    assert (result.undetermined_rows.tolist(), result.undetermined_columns.tolist()) == (
        [4, 9],
        [7],
    )
    error = np.delete(np.delete(result.matrix - planted.matrix, [4, 9], axis=0), 7, axis=1)
    assert np.abs(error).max() < 1e-9
    assert np.abs(result.matrix[9]).max() < 2 * np.abs(planted.matrix).max()


@pytest.mark.parametrize("noise", ["auto", 0])
def test_too_few_measurements_are_called_a_guess(noise):
    planted = problems.completion((40, 40), 9, 560, seed=0)
    with pytest.warns(RecoveryWarning, match="answer is a guess"):
        result = barm.complete(planted.observed(), noise=noise)
    assert result.status is not Status.CONVERGED
    assert noise == "auto" or (result.residual < 1e-6 and not result.converged)


def test_a_given_rank_beyond_the_measurements(planted):
    with pytest.warns(RecoveryWarning, match="Rank 14 has 784 degrees of freedom"):
        result = barm.complete(planted.observed() + np.eye(40, 30), rank=14, noise=0)
    assert (result.rank, result.status) == (14, Status.UNDERDETERMINED)


@pytest.mark.parametrize(
    "X", [[[3.0]], [[1, 2, 3]], [[1], [2], [4]], [[1, 2], [3, 4]], np.outer(range(1, 13), range(9))]
)
def test_no_gaps(X):
    result = barm.complete(X)
    assert result.converged
    assert_allclose(result.matrix, X, atol=1e-9)


def test_the_smallest_completions():
    assert barm.complete([[1, 2], [2, _]]).matrix[1, 1] == pytest.approx(4)
    assert barm.complete([[1, 2, 3], [2, 4, _], [_, 6, 9]]).matrix[1, 2] == pytest.approx(6)
    with pytest.warns(RecoveryWarning, match=r"1 column \(1\)"):
        assert_allclose(barm.complete([[1, _, 3]]).matrix, [[1, 0, 3]])


@pytest.mark.parametrize("method", ["auto", "symmetric", "column"])
def test_two_iterations_allowed(planted, method):
    with pytest.warns(RecoveryWarning, match="iteration limit"):
        result = barm.complete(planted.observed(), max_iter=2, method=method)
    assert (result.status, result.converged, result.n_iter) == (Status.MAX_ITER, False, 2)
    assert relative_error(result, planted) < 0.9


def test_time_limit(planted):
    with pytest.warns(RecoveryWarning, match="time limit"):
        assert barm.complete(planted.observed(), time_limit=0).status is Status.TIME_LIMIT


def test_callback_sees_each_estimate_and_can_stop(planted):
    errors = []

    def watch(progress):
        errors.append(relative_error(progress.matrix, planted))
        return errors[-1] < 1e-2

    with pytest.warns(RecoveryWarning, match="callback"):
        result = barm.complete(planted.observed(), callback=watch)
    assert (result.status, result.n_iter) == (Status.STOPPED, len(errors))
    assert relative_error(result, planted) == pytest.approx(errors[-1])


def test_progress_is_shown_only_on_request(planted, capsys):
    barm.complete(planted.observed())
    assert capsys.readouterr() == ("", "")
    barm.complete(planted.observed(), progress=True)
    assert "rank 3" in capsys.readouterr().err


def test_repeated_measurements():
    planted = problems.gaussian((8, 6), 1, 30, seed=0)
    A = planted.operator.as_array()
    A = np.concatenate([A, A[:10], A[:5] + A[5:10]])
    b = np.tensordot(A, planted.matrix)
    assert relative_error(barm.recover(A, b, (8, 6), noise=0), planted) < 1e-9
    b[-1] += 0.1
    assert barm.recover(A, b, (8, 6)).outliers[0].tolist() == [44]
    noisy = barm.recover(A, b, (8, 6), outliers=False)
    assert noisy.noise > 0
    assert relative_error(noisy, planted) < 0.01
    with pytest.raises(ValueError, match="contradict"):
        barm.recover(A, b, (8, 6), noise=0)


def test_repeated_entries(planted):
    X = planted.observed(sparse=True)
    rows, cols, values = (np.r_[part, part[:9]] for part in (X.row, X.col, X.data))
    assert (
        relative_error(barm.complete(scipy.sparse.coo_array((values, (rows, cols)))), planted)
        < 1e-9
    )
    values[-1] += 1
    with pytest.raises(ValueError, match="contradict"):
        barm.complete(scipy.sparse.coo_array((values, (rows, cols))), noise=0)


@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        lambda X: X.astype(np.float32),
        lambda X: np.ma.masked_array(np.nan_to_num(X, nan=99).astype(int), np.isnan(X)),
        lambda X: np.where(np.isnan(X), None, X).tolist(),
        pd.DataFrame,
        lambda X: pd.DataFrame(X).astype("Int64"),
        lambda X: pl.DataFrame(X, nan_to_null=True),
        *(
            lambda X, form=form: scipy.sparse.coo_array((X[X == X], np.nonzero(X == X))).asformat(
                form
            )
            for form in ("coo", "csr", "csc", "lil")
        ),
    ],
)
def test_every_form_of_input(convert):
    random = np.random.default_rng(0)
    truth = random.integers(-2, 3, (20, 2)) @ random.integers(-2, 3, (2, 15))  # Many are zero.
    X = np.where(random.random(truth.shape) < 0.7, truth, _)
    result = barm.complete(convert(X))
    assert result.n_measurements == np.sum(~np.isnan(X))
    assert_allclose(result.matrix, truth, atol=1e-9)


@pytest.mark.parametrize("noise", ["auto", 0])
def test_single_precision_keeps_its_rank(planted, noise):
    result = barm.complete(planted.observed().astype(np.float32), noise=noise)
    assert result.rank == 3
    assert relative_error(result, planted) < 1e-6


def solve(X):
    return barm.complete(X).matrix


def test_input_is_untouched_and_runs_repeat_in_threads_and_forks():
    X = problems.completion((400, 300), 8, 50_000, seed=0).observed()
    X.flags.writeable = False
    first = solve(X)
    with ThreadPoolExecutor(2) as threads:
        for again in threads.map(solve, [X, X]):
            assert_array_equal(again, first)
    if "fork" in multiprocessing.get_all_start_methods():
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert_array_equal(pool.apply_async(solve, [X]).get(60), first)


def test_predict(planted):
    result = barm.complete(planted.observed())
    assert_allclose(result.predict([[0], [-1]], [1, 2]), planted.matrix[[[0], [-1]], [1, 2]])
    with pytest.raises(IndexError, match="rows holds 40"):
        result.predict([40], [0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: barm.complete([[1, np.inf]]), r"X holds infinity at index \(0, 1\)"),
        (lambda: barm.complete([[1, 2]], weights=[[1j, 2]]), "weights holds complex"),
        (lambda: barm.complete(1), "X must be two-dimensional"),
        (lambda: barm.complete([[1, 2], [3]]), "X is not a rectangular"),
        (lambda: barm.complete([[_, _]]), "X has no observed"),
        (lambda: barm.complete(pd.DataFrame({"a": [1], "b": ["x"]})), "column 'b'"),
        (lambda: barm.complete([[1]], noise=-1), "noise must be"),
        (lambda: barm.complete([[1]], noise="low"), "noise must be"),
        (lambda: barm.complete([[1]], rank=2), "rank is 2"),
        (lambda: barm.complete([[1]], rank=0.5), "rank must be"),
        (lambda: barm.complete([[1]], method="magic"), "method must be one of"),
        (lambda: barm.complete([[1]], learn_scales=True), "learn_scales"),
        (lambda: barm.recover(np.ones((3, 5)), np.ones(3), (2, 2)), "A has 5 columns"),
        (lambda: barm.recover(np.ones((3, 2, 2)), np.ones(3), (4, 1)), "but shape is"),
        (lambda: barm.recover(np.ones((3, 4)), np.ones(2), (2, 2)), "b has 2 values"),
        (lambda: barm.recover(np.ones((3, 4)), [1, 2, _], (2, 2)), "b holds NaN"),
        (lambda: barm.recover(np.zeros((3, 4)), np.ones(3), (2, 2)), "A measures nothing"),
        (lambda: barm.recover(np.ones((3, 4)), np.ones(3), (2, 2), order="A"), "order must be"),
    ],
)
def test_errors_name_the_argument_and_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("method", ["symmetric", "column"])
def test_a_method_that_cannot_fit_is_refused(method):
    X = scipy.sparse.eye_array(300_000, format="coo")
    with pytest.raises(MemoryError, match=r'needs about [\d,.]+ GB.*method="auto"'):
        barm.complete(X, method=method)
