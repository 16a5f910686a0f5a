"""Exact to the digits that were written; never exact by chance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import barm
from barm import Status, problems
from barm._models.lowrank.rounding import rounding_of

quiet = pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")


@pytest.mark.parametrize(
    ("unit", "write"),
    [
        (1, lambda values: values.round(3)),
        (1e5, lambda values: values.round(-3)),
        (1, lambda values: np.array([float(f"{value:.4g}") for value in values])),
        (1, lambda values: values.astype(np.float32).astype(float)),
        (1 + 2j, lambda values: values.round(4)),
    ],
)
def test_the_rounding_is_read_from_the_numbers(unit, write):
    planted = problems.completion((60, 50), 3, 2000, seed=0)
    operator = planted.operator.reduce(planted.values).operator
    error = (written := write(unit * planted.values)) - unit * planted.values
    deviations = rounding_of(operator, written, 1.0).deviations
    assert np.sqrt(np.mean(deviations**2)) == pytest.approx(np.std(error), rel=0.15)
    assert rounding_of(operator, planted.values, 1.0).deviations is None


@quiet
@pytest.mark.parametrize("written", ["%.5g", "%.4f"])
@pytest.mark.parametrize(
    ("factors", "pattern"), [("gaussian", "band"), ("units", "runs"), ("positive", "uniform")]
)
def test_a_rounded_matrix_has_its_rank_and_its_last_digit(factors, pattern, written):
    options = {"factors": factors, "pattern": pattern, "written": written, "seed": 0}
    planted = problems.realistic((50, 40), 3, 900, **options)
    result, gaps = barm.complete(planted.observed()), np.isnan(planted.observed())
    gaps &= result.determined
    error = np.abs(result.matrix - planted.matrix)[gaps]
    assert result.determined.mean() > 0.9
    assert (result.rank, result.status) == (3, Status.CONVERGED)
    assert "exact to the digits" in result.advice
    assert np.median(error) < 1e-4
    assert 0.75 < np.mean(error < 1.645 * result.std[gaps]) < 0.99


def test_outliers_in_a_rounded_matrix():
    planted = problems.realistic((60, 50), 3, 1500, written="%.5g", seed=1)
    X = planted.observed()
    wild = (np.random.default_rng(0).random(X.shape) < 0.03) & ~np.isnan(X)
    result = barm.complete(np.where(wild, np.round(X + 3, 4), X))
    assert np.array_equal(result.outliers, np.nonzero(wild))
    assert_allclose(result.matrix, planted.matrix, atol=5e-4)


def test_whole_numbers_keep_a_direction_as_faint_as_rounding():
    random = np.random.default_rng(0)
    X = np.outer(random.integers(100, 999, 40), random.integers(100, 999, 30))
    X = X + np.outer(random.integers(2, size=40), random.integers(2, size=30))
    result = barm.complete(np.where(random.random(X.shape) < 0.7, X, np.nan))
    assert (result.rank, result.noise) == (2, 0)
    assert_allclose(result.matrix, X, atol=1e-4, rtol=0)


@pytest.mark.slow
@quiet
def test_genotypes_are_noisy():
    random = np.random.default_rng(0)
    shares = np.repeat(random.beta(0.5, 0.8, (3, 700)), 30, axis=0)
    X, hidden = random.binomial(2, shares), random.random(shares.shape) < 0.05
    result = barm.complete(np.where(hidden, np.nan, X))
    assert result.noise > 0.1
    assert len(result.outliers[0]) < 1e-3 * X.size
    errors = (np.sqrt(np.mean((each - X)[hidden] ** 2)) for each in (result.matrix, 2 * shares))
    assert next(errors) < 1.04 * next(errors)


@pytest.mark.slow_after(2)
@quiet
@pytest.mark.parametrize("law", ["binomial", "poisson", "rare", "bernoulli", "stars"])
def test_discrete_data_are_not_exact(law):
    result = barm.complete(problems.discrete((40, 30), 2, 600, law=law, seed=0).observed())
    assert result.noise > 0
    assert len(result.outliers[0]) <= 6


def test_the_generators_name_a_bad_argument():
    with pytest.raises(ValueError, match="written"):
        problems.realistic((5, 5), 1, 20, written="five")
    with pytest.raises(ValueError, match="law"):
        problems.discrete((5, 5), 1, 20, law="dice")
