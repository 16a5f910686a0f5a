"""Which engine answers, and that the limits mean the same for all of them."""

import dask.array as da
import numpy as np
import pytest
from fields import clouds, weather
from numpy.testing import assert_allclose, assert_array_equal

import barm
from barm import Status, problems

pytestmark = pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def planted(shape, seen, seed=0, noise=0.0):
    random = np.random.default_rng(seed)
    truth = random.standard_normal((shape[0], 3)) @ random.standard_normal((3, np.prod(shape[1:])))
    truth = truth.reshape(shape)
    noisy = truth + noise * random.standard_normal(shape)
    return truth, np.where(random.random(shape) < seen, noisy, np.nan)


def intensities():
    """Skewed, with no plain rank and no order."""
    random = np.random.default_rng(3)
    logs = random.standard_normal((90, 12)) / np.arange(2, 14) @ random.standard_normal((12, 60))
    truth = np.exp(logs + random.standard_normal(60) + 0.1 * random.standard_normal(logs.shape))
    return truth, np.where(random.random(logs.shape) < 0.4, truth, np.nan)


def cloudy():
    truth = weather((20, 14, 16), seed=1)
    return truth, np.where(clouds(truth.shape), np.nan, truth)


@pytest.mark.slow
def test_digits_do_not_lengthen_the_search():
    X = intensities()[1]
    whole, rounded = barm.complete(X), barm.complete(X.round(3))
    assert whole.status is rounded.status is Status.APPROXIMATE
    assert whole.n_iter < 1.2 * rounded.n_iter


@pytest.mark.slow
def test_a_run_that_is_cut_short_has_honest_error_bars():
    truth, X = intensities()
    gaps, full = np.isnan(X), barm.complete(X)
    short = barm.complete(X, max_iter=full.n_iter // 2)
    error = rms((short.matrix - truth)[gaps])
    assert short.status is Status.MAX_ITER
    assert error < 1.2 * rms((full.matrix - truth)[gaps])
    assert 0.5 < short.expected_error / error < 2
    assert 0.8 < np.mean((np.abs(short.matrix - truth) < 1.645 * short.predictive_std)[gaps]) < 0.98


@pytest.mark.parametrize("solve", [barm.complete, barm.separate])
@pytest.mark.parametrize(
    "X", [planted((30, 8, 9), 0.4)[1], planted((60, 50), 0.3)[1], intensities()[1], cloudy()[1]]
)
def test_the_callback_sees_the_one_history(solve, X):
    seen = []
    result = solve(X, max_iter=7, callback=lambda step: seen.append((step.iteration, step.stage)))
    assert seen == [(step.iteration, step.stage) for step in result.history]
    assert [number for number, _ in seen] == list(range(1, len(seen) + 1))
    assert 0 < len(seen) <= 7


def test_a_dask_array_takes_the_same_route():
    X = cloudy()[1]
    assert_array_equal(barm.complete(da.from_array(X, 7)).matrix, barm.complete(X).matrix)


def test_a_constant_does_not_spoil_a_background():
    truth, X = planted((80, 60), 1, noise=0.2)
    plain = rms(barm.separate(X).matrix - truth)
    assert rms(barm.separate(X + 3e6).matrix - 3e6 - truth) < 1.05 * plain < 0.1


def test_a_constant_does_not_spoil_censored_values():
    truth = planted((200, 8), 1, noise=0.3)[1]
    X = np.where(truth < np.quantile(truth, 0.2, axis=0), np.nan, truth)
    plain, moved = (barm.BARMImputer(censored="below").fit_transform(X + c) - c for c in (0, 1e9))
    assert rms(moved - truth) < 1.05 * rms(plain - truth)


@pytest.mark.parametrize("seed", range(4))
def test_an_offset_with_a_fifth_of_the_entries_wild(seed):
    truth, X = planted((150, 170), 0.3, seed)
    random = np.random.default_rng([seed, 1])
    X = X + 5 + (random.random(X.shape) < 0.2) * random.uniform(-30, 30, X.shape)
    assert_allclose(barm.complete(X).matrix, truth + 5, atol=1e-6)


@pytest.mark.parametrize("shape", [(40, 30), (20, 6, 7)])
def test_one_giant_entry_is_named(shape):
    truth, X = planted(shape, 0.7)
    X[place := (3, 4, 5)[: len(shape)]] = 1e100
    result = barm.complete(X)
    assert tuple(axis.tolist() for axis in result.outliers) == tuple([n] for n in place)
    assert_allclose(result.matrix, truth, atol=1e-7)
    assert "1e+100 at index (3, " in barm.complete(X, outliers=False).advice


@pytest.mark.slow
def test_a_giant_does_not_spoil_a_field():
    truth, X = cloudy()
    plain = barm.complete(X)
    X[tuple(np.argwhere(~np.isnan(X))[100])] = 1e100
    result = barm.complete(X)
    assert rms(result.matrix - truth) < 1.05 * rms(plain.matrix - truth)
    assert rms(result.std) < 1.1 * rms(plain.std)


def test_an_exact_problem_near_the_limit_is_still_searched():
    problem = problems.completion((40, 40), 9, 730, covered=True, seed=0)
    assert_allclose(barm.complete(problem.observed()).matrix, problem.matrix, atol=1e-6)
