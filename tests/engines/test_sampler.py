"""Matrices with no exact rank, which the sampled posterior answers."""

import json
import time
import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse
from intervals import assert_honest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from sklearn.datasets import load_digits

import barm
from barm import Status

quiet = pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def fading(random, n, m, kind=float):
    """Singular values that fall as a power, so that no rank stands out."""
    U, V = (random.standard_normal((k, 30, 2)) @ [1, 1j * (kind is complex)] for k in (n, m))
    X = U / np.arange(1, 31) ** 1.2 @ V.T
    return X if kind is complex else X.real


def smooth(random, n, m):
    field = gaussian_filter(random.standard_normal((n, m)), 2.5)
    return field / field.std()


def panel(seed):
    """Units by years, with the last twelve years of ten units hidden."""
    random, years = np.random.default_rng(seed), np.arange(30)
    factors = np.cumsum(random.standard_normal((2, 30)), axis=1)
    X = 50 * random.standard_normal((40, 1)) + years + random.standard_normal((40, 2)) @ factors
    return X + random.standard_normal(X.shape), np.outer(np.arange(40) < 10, years >= 18)


def assert_calibrated(result, X, hidden):
    error = np.abs(result.matrix - X)[hidden]
    assert 0.83 < np.mean(error < 1.645 * result.predictive_std[hidden]) < 0.96
    assert 0.7 < result.expected_error / rms(error) < 1.4


@pytest.fixture(scope="module")
def filled():
    random = np.random.default_rng(0)
    X = smooth(random, 50, 40) + 0.1 * random.standard_normal((50, 40))
    hidden = random.random(X.shape) < 0.6
    return X, hidden, barm.complete(np.where(hidden, np.nan, X))


def test_an_order_is_learned_and_named(filled):
    X, hidden, result = filled
    assert result.status is Status.APPROXIMATE
    assert "the rows and the columns have an order" in result.advice
    assert rms((result.matrix - X)[hidden]) < 0.2
    assert_calibrated(result, X, hidden)
    assert_array_equal(barm.complete(np.where(hidden, np.nan, X)).matrix, result.matrix)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [float, complex])
def test_a_fading_spectrum_with_no_order(kind):
    random = np.random.default_rng(1)
    X, hidden = fading(random, 50, 40, kind).round(1), random.random((50, 40)) < 0.5
    given = np.where(hidden, np.nan, X)
    result = barm.complete(given)
    assert result.status is Status.APPROXIMATE
    assert "order" not in result.advice
    assert rms((result.matrix - X)[hidden]) < rms((barm.complete(given, rank=5).matrix - X)[hidden])
    assert 0.7 < result.expected_error / rms((result.matrix - X)[hidden]) < 1.4


@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("source", ["sampled", "one rank"])
def test_draws_have_the_mean_and_the_deviation(filled, source, noise):
    planted = barm.problems.completion((30, 20), 2, 400, noise=0.01, seed=0)
    result = filled[2] if source == "sampled" else barm.complete(planted.observed())
    draws = result.sample(400, noise=noise, random_state=0)
    std = result.predictive_std if noise else result.std
    assert draws.shape == (400, *result.shape)
    assert rms((draws.mean(axis=0) - result.matrix) / std) < 0.08
    assert_allclose(draws.std(axis=0), std, rtol=0.2)
    assert_array_equal(result.sample(1, noise=noise, random_state=0)[0], draws[0])


def test_draws_of_an_exact_answer_are_the_answer():
    result = barm.complete(barm.problems.completion((30, 20), 2, 400, seed=0).observed())
    assert_array_equal(result.sample(2, noise=True)[1], result.matrix)
    assert not result.predictive_std.any()
    with pytest.raises(ValueError, match="n_draws"):
        result.sample(0)


@pytest.mark.slow
def test_a_panel_is_extrapolated_with_honest_means():
    covered = []
    for seed in range(6):
        X, hidden = panel(seed)
        result = barm.complete(np.where(hidden, np.nan, X))
        assert rms((result.matrix - X)[hidden]) < 2.5
        means = result.sample(200, noise=True, random_state=0)[:, :10, 18:].mean(axis=2)
        low, high = np.quantile(means, [0.05, 0.95], axis=0)
        covered += list((low < X[:10, 18:].mean(axis=1)) & (X[:10, 18:].mean(axis=1) < high))
    assert 0.8 < np.mean(covered) < 0.98
    shifted = barm.complete(np.where(hidden, np.nan, X + 5000))
    assert rms((shifted.matrix - 5000 - result.matrix)[hidden]) < 0.5


@pytest.mark.slow
def test_empty_rows_stay_out_of_the_expected_error():
    random = np.random.default_rng(2)
    X, hidden = fading(random, 60, 40).round(1), random.random((60, 40)) < 0.4
    hidden[::6] = True
    result = barm.complete(np.where(hidden, np.nan, X))
    assert set(range(0, 60, 6)) <= set(result.undetermined_rows)
    assert not result.determined[::6].any()
    hidden[::6] = False
    assert_calibrated(result, X, hidden)


@quiet
def test_the_expected_error_of_values_that_stop_at_a_limit():
    X = load_digits().data[:500]
    hidden = np.random.default_rng(0).random(X.shape) < 0.3
    result = barm.complete(np.where(hidden, np.nan, X))
    assert "values stop at a limit" in result.advice
    assert result.expected_error == pytest.approx(rms((result.matrix - X)[hidden]), rel=0.12)


@quiet
def test_skewed_intensities_are_no_outliers():
    random = np.random.default_rng(3)
    X = np.exp(0.5 * fading(random, 120, 30)) * np.geomspace(1, 1000, 30)
    result = barm.complete(np.where(random.random(X.shape) < 0.4, X, np.nan))
    assert len(result.outliers[0]) < 0.01 * result.n_measurements


def test_typos_are_set_aside(filled):
    X, hidden, clean = filled
    typos = (np.random.default_rng(4).random(X.shape) < 0.01) & ~hidden
    given = np.where(hidden, np.nan, (X + 5) * np.where(typos, 10, 1))
    result = barm.complete(given)
    assert_array_equal(result.outliers, np.nonzero(typos))
    assert rms((result.matrix - 5 - X)[hidden]) < 1.1 * rms((clean.matrix - X)[hidden])
    with warnings.catch_warnings(action="ignore"):
        assert not len(barm.complete(given, outliers=False).outliers[0])


@pytest.mark.slow
def test_weights_say_which_entries_to_trust(filled):
    X, hidden, _ = filled
    random = np.random.default_rng(5)
    deviations = np.where(random.random(X.shape) < 0.5, 0.1, 1.5)
    given = np.where(hidden, np.nan, X + deviations * random.standard_normal(X.shape))
    with warnings.catch_warnings(action="ignore"):
        plain, told = barm.complete(given), barm.complete(given, weights=deviations**-2)
    assert rms(told.matrix - X) < 0.7 * rms(plain.matrix - X)


@pytest.mark.parametrize("strengths", [np.ones(3), 0.75 ** np.arange(12)])
def test_the_diagonal_of_a_correlation_matrix(strengths):
    random = np.random.default_rng(6)
    common = random.standard_normal((300, len(strengths))) * strengths
    samples = common @ random.standard_normal((len(strengths), 40))
    X = np.corrcoef((samples + 1.5 * random.standard_normal(samples.shape)).T)
    hidden = np.triu(random.random(X.shape) < 0.3, 1)
    result = barm.complete(np.where(hidden | hidden.T, np.nan, X.round(3)), structure="psd")
    assert "the diagonal has noise of its own" in result.advice
    assert "--na" not in result.advice
    assert rms((result.matrix - X)[hidden]) < 0.06
    assert np.linalg.eigvalsh(result.matrix).min() > -1e-9
    draw = result.sample(1, random_state=0)[0]
    assert_allclose(draw, draw.T)


@pytest.mark.slow
def test_a_large_sparse_matrix_is_never_dense():
    random, (n, m) = np.random.default_rng(8), (2500, 2000)
    U, V = (random.standard_normal((k, 12)) / np.arange(1, 13) ** 0.7 for k in (n, m))
    rows, cols = np.divmod(random.choice(n * m, 50_000, replace=False), m)
    values = np.einsum("ij,ij->i", U[rows], V[cols]).round(1)
    given = scipy.sparse.coo_array((values[5000:], (rows[5000:], cols[5000:])), shape=(n, m))
    tracemalloc.start()
    result = barm.complete(given)
    mean, std = result.predict(rows[:5000], cols[:5000], return_std=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status is Status.APPROXIMATE
    assert peak < 8 * n * m * 4  # Draws of the factors take most of it; dense sums would take 50.
    assert 0.8 < result.expected_error / rms(mean - values[:5000]) < 1.25
    assert 0.3 < rms(std) / result.expected_error < 1


@pytest.mark.parametrize("stages", [("factors", "refit"), ("refit",)])
def test_limits_hold_while_sampling(filled, stages, monkeypatch):
    X, hidden, _ = filled
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def watch(progress):
        clock[0] += progress.stage in stages
        assert progress.matrix.shape == X.shape

    with pytest.warns(barm.RecoveryWarning, match="time limit"):
        result = barm.complete(np.where(hidden, np.nan, X), time_limit=9.5, callback=watch)
    assert sum(step.stage in stages for step in result.history) == 10
    assert result.history[-1].stage == "refit"
    assert rms(result.matrix - X) < 0.7
    assert not result.determined.any()


def test_the_posterior_survives_saving(filled, tmp_path):
    result = filled[2]
    result.save(tmp_path / "result.npz")
    again = barm.load(tmp_path / "result.npz")
    for name in ("matrix", "std", "predictive_std", "determined"):
        assert_array_equal(getattr(again, name), getattr(result, name))
    assert_array_equal(*(each.sample(2, noise=True, random_state=1) for each in (again, result)))


def test_the_command_writes_draws(cli, filled):
    X, hidden, _ = filled
    np.savetxt("in.csv", np.where(hidden, np.nan, X), delimiter=",")
    outcome = cli("complete", "in.csv", "-o", "out.csv", "--draws", 2, "--json")
    assert json.loads(outcome.out)["draws"] == 2
    one, other = (np.loadtxt(f"out-{number}.csv", delimiter=",") for number in (1, 2))
    assert_array_equal(one[~hidden], X[~hidden])
    assert np.all(one[hidden] != other[hidden])
    assert rms(one - X) < 0.3
    assert cli("complete", "in.csv", "--draws", 2).failed_with("--draws")


def test_real_matrices(data):
    """The bounds are a tuned SoftImpute's errors, less a fifth."""
    with np.load(data / "matrices.npz") as matrices:
        for name, bound in {"freeway": 4.7, "cigarettes": 12.6, "fertility": 0.15}.items():
            X = matrices[name]
            hidden = (np.random.default_rng(0).random(X.shape) > 0.4) & ~np.isnan(X)
            result = barm.complete(np.where(hidden, np.nan, X))
            error = np.abs(result.matrix - X)[hidden]
            assert rms(error) < bound
            assert_honest(error, result.predictive_std[hidden], least=0.85, widest=1.7)
