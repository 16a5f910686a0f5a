import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from sklearn.datasets import load_diabetes
from sklearn.impute import KNNImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import barm
from barm import BARMImputer, RecoveryWarning
from barm._linalg.row_patterns import Chunks
from barm._models.mixture.gaussian import Mixture
from barm._tables.model import learning

_ = np.nan


def table(shape, rank, deviation, gaps=0.3, seed=0):
    """A table with gaps, and the same without."""
    random = np.random.default_rng(seed)
    full = random.standard_normal((shape[0], rank)) @ random.standard_normal((rank, shape[1]))
    full += deviation * random.standard_normal(shape) + np.arange(shape[1]) % 7
    return np.where(random.random(shape) < gaps, _, full), full


def rmse(filled, X, full):
    return np.sqrt(np.mean((filled - full)[np.isnan(X)] ** 2))


@pytest.mark.parametrize("gaps", [0.2, 0.75], ids=["precision", "covariance"])
def test_e_step_against_the_textbook(gaps):
    random = np.random.default_rng(0)
    Z = np.where(random.random((60, 9)) < gaps, _, random.standard_normal((60, 9)))
    Z[:, 0] = random.standard_normal(60)
    roots = random.standard_normal((2, 9, 12)) / 3
    model = Mixture(np.array([0.3, 0.7]), random.standard_normal((2, 9)) / 3, roots @ roots.mT)
    counts, sums, squares, means = np.zeros(2), np.zeros((2, 9)), np.zeros((2, 9, 9)), []
    for z in Z:
        o, parts = ~np.isnan(z), list(zip(model.means, model.covariances, strict=True))
        shares = model.weights * [multivariate_normal(m[o], S[o][:, o]).pdf(z[o]) for m, S in parts]
        shares /= shares.sum()
        means.append(shares @ model.means)
        for c, (m, S) in enumerate(parts):
            gain = S[:, o] @ np.linalg.inv(S[o][:, o])
            d = gain @ (z - m)[o]
            counts[c] += shares[c]
            sums[c] += shares[c] * d
            squares[c] += shares[c] * (np.outer(d, d) + S - gain @ S[o])
            means[-1] += shares[c] * d
    for found, expected in zip(model.moments(Chunks(Z)), (counts, sums, squares), strict=True):
        assert_allclose(found, expected, atol=1e-8)
    assert_allclose(model.condition(Z).mean, means, atol=1e-8)


@pytest.mark.filterwarnings("ignore")
@estimator_checks.parametrize_with_checks([BARMImputer(), BARMImputer(add_indicator=True)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name",
    [
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_output_transform_pandas",
        "check_global_set_output_transform_polars",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_get_feature_names_out_error",
        "check_dataframe_column_names_consistency",
    ],
)
def test_scikit_learn_checks_of_names_and_output(name):
    getattr(estimator_checks, name)("BARMImputer", BARMImputer())


def test_in_a_pipeline_under_cross_validation():
    X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    X = X.mask(np.random.default_rng(0).random(X.shape) < 0.3)
    ours, nearest = (
        cross_val_score(make_pipeline(imputer, Ridge()), X, y, cv=3).mean()
        for imputer in (BARMImputer(), KNNImputer())
    )
    assert ours > nearest > 0.2


def test_exactly_low_rank():
    X, full = table((200, 30), 3, 0)
    filled = BARMImputer().fit_transform(X)
    assert np.abs(filled - full).max() < 1e-3
    assert_array_equal(filled[X == X], X[X == X])


def test_new_rows_whatever_the_batch():
    imputer = BARMImputer().fit(np.outer(range(1, 13), [1, 2, 5]))
    alone = imputer.transform([[20, _, 100]])
    assert alone[0, 1] == pytest.approx(40, abs=0.01)
    assert_allclose(imputer.transform([[1, 1e6, _], [20, _, 100], [_, 3, 3]])[1], alone[0])


def test_an_empty_column_is_kept_and_named():
    X = pd.DataFrame([[4, _, 1], [8, _, 2], [6, _, _]], columns=list("abc"))
    with pytest.warns(RecoveryWarning, match="column b"):
        imputer = BARMImputer().fit(X)
    filled = imputer.transform(X)
    assert filled["b"].isna().all()
    assert filled.loc[2, "c"] == pytest.approx(1.5, abs=0.05)
    assert imputer.empty_columns_.tolist() == [1]
    assert (imputer.set_params(empty_value=-1).transform(X)["b"] == -1).all()


def test_constant_columns():
    X = [[9, _, 1], [9, 0.1, 2], [_, _, 4], [9, _, 3]]
    imputer = BARMImputer().fit(X)
    assert_array_equal(imputer.transform(X)[:, :2], [[9, 0.1]] * 4)
    assert imputer.unsupported(X).sum(axis=0).tolist() == [0, 3, 0]


def test_an_empty_row_gets_the_means_and_is_marked():
    X = 170 + np.random.default_rng(0).standard_normal((30, 3))
    X[4] = _
    imputer = BARMImputer().fit(X)
    with pytest.warns(RecoveryWarning, match="column means"):
        assert_allclose(imputer.transform(X)[4], np.nanmean(X, axis=0))
    assert np.flatnonzero(imputer.unsupported(X).any(axis=1)).tolist() == [4]


def test_rescaling_a_column_rescales_only_it():
    random = np.random.default_rng(0)
    a = random.standard_normal(300)
    X = np.c_[a, a + 1e-6 * random.standard_normal(300), a + random.standard_normal(300)]
    X[np.arange(90), np.arange(90) % 3] = _
    plain, scaled = (BARMImputer().fit_transform(X * [1, 1, factor]) for factor in (1, 1e4))
    assert_allclose(scaled / [1, 1, 1e4], plain, atol=1e-6)
    assert_allclose(plain[:, 0], a, atol=3e-3)


def test_pandas_and_polars_come_back_as_they_went_in():
    columns = {
        "k": [1, 2, None, 4, 5, 6],
        "big": [2**60 + 1, 3, 4, 5, 6, 7],
        "x": [2.0, 4, 6, None, 10, 12],
    }
    X = pd.DataFrame(
        {n: pd.array(v) for n, v in columns.items()}, pd.date_range("2020", periods=6)[::-1]
    )
    filled = BARMImputer().fit_transform(X)
    assert filled.index.equals(X.index)
    assert filled["big"].equals(X["big"])
    assert_allclose(filled["k"].to_numpy(float), range(1, 7), atol=0.4)
    polars = BARMImputer().fit_transform(pl.DataFrame(columns))
    assert polars["big"].to_list() == columns["big"]
    assert_allclose(polars["k"], filled["k"].to_numpy(float))
    converted = BARMImputer().set_output(transform="pandas").fit_transform(pl.DataFrame(columns))
    assert_allclose(converted["k"], polars["k"])


def test_bounds_hold_for_fills_only():
    X = [[1, 9], [4, 6], [8, 2], [13, _]]
    assert BARMImputer().fit_transform(X)[3, 1] < 0
    imputer = BARMImputer(min_value=[5, 0]).fit(X)
    assert_array_equal(imputer.transform(X), [[1, 9], [4, 6], [8, 2], [13, 0]])
    assert min(draw[3, 1] for draw in imputer.sample(X, 20, random_state=0)) >= 0


def test_markers_and_indicators():
    X = pd.DataFrame({"a": [1, 2, 3, 4, 5], "b": [2, -1, 6, 8, 10]})
    filled = BARMImputer(missing_values=-1, add_indicator=True).fit_transform(X)
    assert filled["b"][1] == pytest.approx(4, abs=0.1)
    assert filled["missingindicator_b"].tolist() == [0, 1, 0, 0, 0]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("shape", [(600, 12), (40, 520)], ids=["tall", "wide"])
def test_uncertainty_and_saving(shape, tmp_path):
    X, full = table(shape, 2, 0.3)
    imputer, gaps = BARMImputer(min_value=-50).fit(X), np.isnan(X)
    filled, std = imputer.transform(X), imputer.transform_std(X)
    assert rmse(filled, X, full) < 0.42
    assert 0.86 < np.mean((np.abs(filled - full) < 1.645 * std)[gaps]) < 0.94
    assert not std[~gaps].any()

    draws = np.array(imputer.sample(X, 10, random_state=1))
    assert_array_equal(draws[0], imputer.sample(X, 1, random_state=1)[0])
    assert np.all(draws[:, ~gaps] == X[~gaps])
    apart = (draws - filled)[:, gaps]
    assert apart.mean() == pytest.approx(0, abs=0.02)
    assert apart.std() == pytest.approx(rmse(filled, X, full), rel=0.1)

    imputer.save(tmp_path / "model.npz")
    loaded = barm.load(tmp_path / "model.npz")
    assert loaded.get_params()["min_value"] == -50
    assert_array_equal(loaded.transform(X), filled)
    assert_array_equal(loaded.transform_std(X), std)


@pytest.mark.slow
def test_clusters_get_a_mixture():
    random = np.random.default_rng(0)
    full = 3 * random.standard_normal((15, 8))[random.integers(15, size=1500)]
    full += 0.3 * random.standard_normal(full.shape)
    X = np.where(random.random(full.shape) < 0.2, _, full)
    assert rmse(BARMImputer().fit_transform(X), X, full) < rmse(
        KNNImputer().fit_transform(X), X, full
    )


def test_rows_beyond_the_sample_are_used(monkeypatch):
    X, full = table((5000, 20), 3, 0.3)
    whole = rmse(BARMImputer().fit_transform(X), X, full)
    monkeypatch.setattr(learning, "_SAMPLE_ROWS", 100)
    assert rmse(BARMImputer().fit_transform(X), X, full) < 1.01 * whole


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        ([[_, _]], {}, "no observed values"),
        ([[1, np.inf]], {}, "infinity"),
        (pd.DataFrame({"a": [1, 2], "b": [3, "x"]}), {}, "column 'b'"),
        ([[1, 2]], {"categorical": ["town"]}, "not a column"),
        ([[1, 2]], {"min_value": [1, 2, 3]}, "one for each column"),
        ([[1, 2]], {"min_value": 2, "max_value": 1}, "must not exceed"),
        ([[1, 2]], {"missing_values": "?"}, "missing_values"),
    ],
)
def test_errors(X, options, message):
    with pytest.raises(ValueError, match=message):
        BARMImputer(**options).fit(X)
