"""Typos, spikes and uneven noise, in matrices and in tables."""

import json
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import barm
from barm import problems
from barm._linalg import matrix_free
from barm._models.lowrank.tangent import Tangent
from barm._support.monitor import Monitor
from barm.metrics import relative_error

quiet = pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")


def spoiled(planted, count, change=None):
    """The values with some replaced, by default uniformly within ±10 RMS; and which."""
    random, values = np.random.default_rng(1), planted.values.copy()
    bad = np.sort(random.choice(len(values), count, replace=False))
    wild = random.uniform(-10, 10, count) * np.sqrt(np.mean(values**2))
    values[bad] = change(values[bad]) if change else wild
    return values, bad


def as_matrix(planted, values):
    X = np.full(planted.shape, np.nan)
    X[planted.operator.rows, planted.operator.cols] = values
    return X


@pytest.mark.parametrize(
    ("shape", "rank", "size", "count", "change"),
    [
        ((200, 200), 5, 12000, 1, lambda x: 1000 * x),
        ((200, 200), 5, 12000, 120, lambda x: 10 * x),
        ((200, 200), 5, 12000, 3000, None),
        ((60, 40), 2, 1680, 10, lambda x: 500),
        ((60, 40), 2, 1680, 3, lambda x: 1e30),
        ((60, 40), 2, 2400, 1, None),
        ((80, 80), 12, 6400, 1280, None),
    ],
)
def test_outliers_are_named_and_the_rest_is_exact(shape, rank, size, count, change):
    planted = problems.completion(shape, rank, size, seed=0)
    X = as_matrix(planted, spoiled(planted, count, change)[0])
    result = barm.complete(X)
    assert (result.rank, result.noise, result.converged) == (rank, 0, True)
    assert relative_error(result, planted) < 1e-9
    assert_array_equal(result.outliers, np.nonzero(np.abs(X - planted.matrix) > 1e-9))


@pytest.mark.slow_after(1)
@quiet
@pytest.mark.parametrize(
    ("factors", "pattern"), [("units", "uniform"), ("gaussian", "band"), ("student", "popular")]
)
def test_outliers_among_real_gaps(factors, pattern):
    planted = problems.realistic((60, 50), 2, 1000, factors=factors, pattern=pattern, seed=0)
    values, bad = spoiled(planted, 15, lambda x: 10 * x)
    result = barm.recover(planted.operator, values)
    assert set(result.outliers[0]) <= set(bad)
    assert len(result.outliers[0]) >= 13
    assert result.determined.mean() > 0.9
    assert np.abs(result.matrix - planted.matrix)[result.determined].max() < 1e-6


@pytest.mark.filterwarnings("ignore")
def test_a_value_whose_square_dwarfs_all_others_is_no_crash():
    X = [[1, 2, 3.5], [2, np.nan, 7], [3, 6, -3.6e235], [4.00000342, 8, np.nan]]
    assert np.isfinite(barm.complete(X, max_iter=20).matrix).all()


def test_a_row_that_cannot_be_settled_is_a_guess():
    planted = problems.completion((60, 40), 2, 1500, seed=0)
    X = as_matrix(planted, spoiled(planted, 20)[0])
    X[7] = np.nan
    X[7, :3] = planted.matrix[7, :3] + np.array([0, 0, 9])  # Any two of the three fit.
    with pytest.warns(barm.RecoveryWarning, match=r"1 row \(7\)"):
        result = barm.complete(X)
    assert not result.determined[7].any()
    assert 7 not in result.outliers[0]
    assert np.abs(result.matrix - planted.matrix)[result.determined].max() < 1e-8


@pytest.mark.parametrize("kind", ["dense", "rank_one", "dct", "linear", "sparse"])
def test_every_operator(kind, monkeypatch):
    monkeypatch.setattr(matrix_free, "SMALL", 0)
    make = {"rank_one": problems.rank_one, "dct": problems.dct, "sparse": problems.completion}
    planted = make.get(kind, problems.gaussian)((24, 20), 2, 330, seed=0)
    (values, bad), A = spoiled(planted, 12), planted.operator
    if kind == "sparse":
        result = barm.complete(scipy.sparse.coo_array((values[::-1], (A.rows[::-1], A.cols[::-1]))))
        assert_array_equal(result.outliers, (A.rows[bad], A.cols[bad]))
    else:
        A = aslinearoperator(A.as_array().reshape(330, -1)) if kind == "linear" else A
        result = barm.recover(A, values, (24, 20))
        assert_array_equal(result.outliers, [bad])
    assert relative_error(result, planted) < 1e-8


@pytest.mark.slow
def test_under_noise_it_matches_being_told():
    planted = problems.completion((100, 80), 3, 3000, noise=0.01, seed=0)
    values, bad = spoiled(planted, 150)
    result, weights = barm.recover(planted.operator, values), ~np.isin(range(3000), bad)
    told = barm.recover(planted.operator, values, weights=weights, rank=3, noise=0)
    assert relative_error(result, planted) < 1.1 * relative_error(told, planted)
    assert set(result.outliers[0]) <= set(bad)
    assert result.noise == pytest.approx(0.01, rel=0.15)


@quiet
def test_long_tailed_noise():
    planted = problems.completion((100, 80), 3, 3000, seed=0)
    values = planted.values + 0.1 * np.random.default_rng(1).standard_t(2, 3000)
    result, plain = (barm.recover(planted.operator, values, outliers=o) for o in (True, False))
    assert relative_error(result, planted) < 0.7 * relative_error(plain, planted)
    assert 0.84 < np.mean(np.abs(result.matrix - planted.matrix) < 1.645 * result.std) < 0.96
    assert not len(plain.outliers[0])


@pytest.mark.slow
@pytest.mark.parametrize("known", [False, True])
def test_noise_that_differs_by_column(known):
    planted, random = problems.completion((100, 80), 3, 3000, seed=0), np.random.default_rng(1)
    deviations = np.broadcast_to(0.02 * 30 ** random.random(80), (100, 80))
    X = planted.observed() + deviations * random.standard_normal((100, 80))
    result = barm.complete(X, weights=deviations**-2 if known else None)
    told = barm.complete(X, weights=deviations**-2, rank=3, noise=0)
    assert relative_error(result, planted) < 1.1 * relative_error(told, planted)
    assert relative_error(result, planted) < 0.85 * relative_error(
        barm.complete(X, outliers=False), planted
    )
    assert 0.84 < np.mean(np.abs(result.matrix - planted.matrix) < 1.645 * result.std) < 0.96
    assert not known or result.noise == pytest.approx(1, rel=0.15)


@pytest.mark.slow
def test_error_bars_of_a_rough_fit_do_not_depend_on_the_scale_of_the_weights():
    """A few heavy entries make all other weights small beside the largest."""
    X = problems.completion((36, 30), 15, 650, decay=1.5, seed=0).observed().round(1)
    weights = np.where(np.random.default_rng(0).random(X.shape) < 0.02, 4.0, 1.0)
    plain, weighted = barm.complete(X), barm.complete(X, weights=weights)
    assert weighted.std[np.isnan(X)].mean() == pytest.approx(
        plain.std[np.isnan(X)].mean(), rel=0.25
    )


@pytest.mark.slow
def test_a_weight_is_a_number_of_repeats():
    planted, random = (
        problems.completion((20, 15), 2, 200, noise=0.01, seed=0),
        np.random.default_rng(1),
    )
    A, counts = planted.operator, random.integers(0, 4, 200)
    repeated = barm.operators.entries(A.rows.repeat(counts), A.cols.repeat(counts), A.shape)
    expected = barm.recover(repeated, planted.values.repeat(counts), rank=2, noise=0)
    for operator in (A, A.as_array()):
        result = barm.recover(operator, planted.values, weights=counts, rank=2, noise=0)
        assert relative_error(result, expected) < 1e-4
        assert result.n_measurements == np.count_nonzero(counts)


@pytest.mark.parametrize("stiff", [False, True])
def test_a_weighted_step_equals_the_dense_one(stiff):
    planted, random = problems.completion((9, 13), 2, 80, seed=0), np.random.default_rng(1)
    pattern = planted.operator.reduce(planted.values).operator.scaled(random.uniform(0.1, 3, 80))
    (U, _, Vt), y = planted.factors, random.standard_normal(80)
    tangent = Tangent(pattern, U, Vt.T, (np.ones(2),) * 2, Monitor(), stiff=stiff)
    J = pattern.jacobian(U, Vt.T)
    expected = np.linalg.solve(J.T @ J + np.eye(44), J.T @ y)
    assert_allclose(np.vstack(tangent.solve(tangent.back(y))).ravel(), expected, atol=1e-9)


@quiet
@pytest.mark.parametrize("factors", ["student", "lognormal", "units", "integers"])
def test_clean_data_have_no_outliers(factors):
    for noise in (0, 0.05**2):
        planted = problems.realistic((60, 50), 2, 900, factors=factors, noise=noise, seed=0)
        assert not len(barm.complete(planted.observed()).outliers[0])


@quiet
def test_counts_that_are_mostly_zero_are_not_outliers():
    random = np.random.default_rng(0)
    X = random.poisson(0.5 * np.outer(random.random(60), random.random(50)) + 0.1).astype(float)
    assert len(barm.complete(np.where(random.random(X.shape) < 0.7, X, np.nan)).outliers[0]) < 30


def test_exact_constraints_have_no_outliers():
    planted = problems.completion((20, 15), 1, 300, seed=0)
    result = barm.complete(as_matrix(planted, spoiled(planted, 1)[0]), noise=0)
    assert (result.rank, len(result.outliers[0])) == (2, 0)


@pytest.mark.parametrize("size", [10_000, 9000])
def test_pursuit(size):
    planted = problems.completion((100, 100), 2, size, seed=0)
    result = barm.recover(planted.operator, spoiled(planted, 500)[0], method="pcp")
    assert relative_error(result, planted) < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, 2]}, r"weights has shape \(2,\), but X has shape \(2, 2\)"),
        ({"weights": [[1, -1], [1, 1]]}, r"weights holds -1.0 at index \(0, 1\)"),
        ({"weights": [[np.nan, 1], [1, 1]]}, "weights holds nan"),
        ({"weights": [[0, 0], [0, 1]]}, "zero for every measurement"),
        ({"weights": [[1, 2], [1, 1]], "method": "nuclear"}, "no unequal weights"),
        ({"outliers": "yes"}, "outliers must be True or False"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        barm.complete([[1, 2], [2, np.nan]], **options)


def test_the_command_names_and_repairs_outliers(cli):
    planted = problems.completion((60, 40), 2, 1680, seed=0)
    X = as_matrix(planted, spoiled(planted, 50, lambda x: -9999)[0])
    np.savetxt("in.csv", X, delimiter=",")
    err = cli("complete", "in.csv", "-o", "out.npy", "--outliers", "wild.csv").err
    assert "--na -9999" in err
    assert err.count("-9999, where about") == 5
    wild = pd.read_csv("wild.csv")
    assert_allclose(wild["expected"], planted.matrix[wild["row"], wild["column"]], atol=1e-8)
    assert (len(wild), (wild["expected"] - wild["seen"]).is_monotonic_decreasing) == (50, True)
    assert np.sum(np.load("out.npy") == -9999) == 50

    facts = json.loads(cli("complete", "in.csv", "-o", "out.npy", "--denoise", "--json").out)
    assert_allclose(np.load("out.npy"), planted.matrix, atol=1e-8)
    assert_array_equal(facts["outliers"], np.nonzero(X == -9999))
    cli("complete", "in.csv", "-o", "saved.npz")
    assert_array_equal(barm.load("saved.npz").outliers, facts["outliers"])

    np.savetxt("w.csv", 2.0 * (X != -9999), delimiter=",")
    cli("complete", "in.csv", "-o", "out.npy", "--weights", "w.csv", "--keep-outliers")
    assert_allclose(np.load("out.npy"), planted.matrix, atol=1e-8)


@pytest.fixture
def people():
    random = np.random.default_rng(0)
    height = random.normal(172, 9, 200)
    columns = {
        "height": height,
        "weight": height - 100 + random.normal(0, 7, 200),
        "span": height + random.normal(0, 3, 200),
    }
    frame = pd.DataFrame(columns).round(1).mask(random.random((200, 3)) < 0.1).dropna(how="all")
    frame.iloc[3] = [1750, 74, np.nan]
    return frame


def test_a_typo_in_a_table_is_as_good_as_a_gap(people, tmp_path):
    imputer, gapped = barm.BARMImputer().fit(people), people.replace(1750, np.nan)
    filled, expected = imputer.transform(people), barm.BARMImputer().fit_transform(gapped)
    assert_array_equal(imputer.outliers(people), people == 1750)
    assert filled.iloc[3, 0] == 1750
    assert_allclose(
        filled.to_numpy()[people != 1750], expected.to_numpy()[people != 1750], atol=1e-6
    )
    imputer.save(tmp_path / "model.npz")
    new = pd.DataFrame([[17.5, 75, 176], [205, 104, 207]], columns=people.columns)
    assert barm.load(tmp_path / "model.npz").outliers(new).to_numpy().tolist() == [
        [True, False, False],
        [False] * 3,
    ]


def test_typos_in_blocks(people):
    X = people.to_numpy()
    imputer, lazy = barm.BARMImputer(), dask.array.from_array(X, (70, 3))
    assert_array_equal(imputer.fit(lazy).outliers(lazy).compute(), X == 1750)


def test_typos_in_a_wide_table():
    random = np.random.default_rng(0)
    X = 5 + random.standard_normal((40, 2)) @ random.standard_normal((2, 600))
    X += 0.1 * random.standard_normal(X.shape)
    X[[3, 3, 20], [7, 90, 8]] += 60
    assert np.argwhere(barm.BARMImputer().fit(X).outliers(X)).tolist() == [[3, 7], [3, 90], [20, 8]]


def test_long_tails_and_rare_values_are_not_typos():
    random = np.random.default_rng(0)
    z, noise = random.standard_normal((2, 2000))
    income, rare = np.exp(10 + 0.7 * z + 0.8 * noise), random.random(2000) < 0.02
    X = np.c_[z + noise, income, rare, random.poisson(0.3, 2000), z]
    assert barm.BARMImputer().fit(X).outliers(X).sum() <= 1


def test_the_imputing_command_names_typos(cli, people):
    people.to_csv("in.csv", index=False)
    err = cli("impute", "in.csv", "-o", "out.csv").err
    assert "line 5, height: 1750, where about 17" in err
    assert Path("out.csv").read_text().splitlines()[4].startswith("1750.0,74.0,17")


@pytest.mark.parametrize("count", [0, 20_000])
def test_a_sample_settles_long_lines(count):
    planted = problems.completion((800, 800), 2, 640_000, seed=0)
    values, bad = spoiled(planted, count)
    result = barm.recover(planted.operator, values)
    assert relative_error(result, planted) < 1e-9
    assert_array_equal(result.outliers, [bad])
