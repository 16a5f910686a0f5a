"""Categories, skewed and whole columns, and draws for multiple imputation."""

import json
from pathlib import Path

import dask.dataframe
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

import barm
from barm import BARMImputer, RecoveryWarning

_ = np.nan


def animals(n=150, seed=0):
    """A frame with gaps, and the same without."""
    random = np.random.default_rng(seed)
    kind = random.integers(3, size=n)
    full = pd.DataFrame(
        {
            "name": [f"animal {i}" for i in range(n)],
            "born": pd.date_range("2020", periods=n),
            "kind": np.array(["cat", "none", "owl"])[kind],
            "coat": pd.Categorical(
                np.array(["fur", "fur", "down"])[kind], ["fur", "scale", "down"]
            ),
            "flies": pd.array(kind == 2, "boolean"),
            "weight": np.array([4, 20, 1.5])[kind] + 0.3 * random.standard_normal(n),
            "legs": np.array([4, 6, 2])[kind],
        }
    )
    hidden = np.arange(n)[:, None] % 9 == np.arange(7)
    return full.mask(hidden), full


GAPPY, FULL = animals()
LEVELS = ["kind", "coat", "flies"]


@pytest.fixture(scope="module")
def imputer():
    return BARMImputer(categorical=["legs"]).fit(GAPPY)


def test_categories_get_their_own_values_and_keep_their_types(imputer):
    filled = imputer.transform(GAPPY)
    pd.testing.assert_frame_equal(filled[LEVELS], FULL[LEVELS])
    pd.testing.assert_frame_equal(filled[["name", "born"]], GAPPY[["name", "born"]])
    assert filled["legs"].tolist() == FULL["legs"].tolist()
    assert np.abs(filled["weight"] - FULL["weight"]).max() < 1.2
    assert imputer.holdout_error_[2] < 0.05 < 0.5 < imputer.baseline_error_[2]
    assert imputer.transform_proba(GAPPY)["kind"].min() > 0.8


def test_polars_dask_and_a_saved_model_agree(imputer, tmp_path):
    expected = imputer.transform(GAPPY)
    polars = pl.from_pandas(GAPPY)
    filled = BARMImputer(categorical=["legs"]).fit_transform(polars)
    assert filled.schema == polars.schema
    lazy = BARMImputer(categorical=["legs"]).fit_transform(dask.dataframe.from_pandas(GAPPY, 3))
    imputer.save(tmp_path / "m.npz")
    loaded = barm.load(tmp_path / "m.npz").transform(GAPPY)
    for other in (filled.to_pandas(), lazy.compute(scheduler="synchronous"), loaded):
        assert other[LEVELS].to_numpy().tolist() == expected[LEVELS].to_numpy().tolist()
        assert_allclose(other["weight"], expected["weight"], atol=1e-6)


def test_a_new_level_is_kept_and_says_nothing(imputer):
    rows = FULL.iloc[:2].assign(kind=["yak", None], weight=_)
    rows.iloc[1, 3:] = rows.iloc[0, 3:]
    filled = imputer.transform(rows)
    assert filled["kind"].iloc[0] == "yak"
    assert filled["weight"].iloc[0] == pytest.approx(filled["weight"].iloc[1])


def test_codes_in_an_array():
    X = np.c_[np.arange(40) % 2 + 1, np.arange(40) % 2 * 3 + np.linspace(0, 1, 40)]
    X[:4, 0] = _
    assert BARMImputer(categorical=[0]).fit_transform(X)[:4, 0].tolist() == [1, 2, 1, 2]


def test_a_probability_is_the_share_that_is_right():
    random = np.random.default_rng(0)
    x = random.standard_normal(3000)
    truth = np.digitize(x + random.standard_normal(3000), [-0.5, 1]).astype(float)
    X = np.c_[np.where(hidden := random.random(3000) < 0.4, _, truth), x]
    imputer = BARMImputer(categorical=[0]).fit(X)
    right = imputer.transform(X)[hidden, 0] == truth[hidden]
    assert imputer.transform_proba(X)[hidden, 0].mean() == pytest.approx(right.mean(), abs=0.05)


def test_draws_look_like_their_columns():
    random = np.random.default_rng(0)
    z = random.standard_normal(600)
    full = np.c_[np.exp(0.7 * z + random.standard_normal(600)), random.poisson(np.exp(z / 2)), z]
    X = np.where((random.random(full.shape) < 0.3) & [True, True, False], _, full)
    imputer, gaps = BARMImputer().fit(X), np.isnan(X)
    draws = np.array(imputer.sample(X, 5, random_state=0))
    incomes, counts = (draws[:, gaps[:, j], j] for j in (0, 1))
    levels = [0.1, 0.5, 0.9]
    assert_allclose(np.quantile(incomes, levels), np.quantile(full[:, 0], levels), rtol=0.35)
    assert min(incomes.min(), counts.min(), imputer.transform(X)[:, :2].min()) >= 0
    assert not np.any(counts % 1)
    assert np.any(imputer.transform(X)[:, 1] % 1)
    assert not np.any(imputer.set_params(round_whole=True).transform(X)[:, 1] % 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")
def test_draws_carry_the_doubt_of_the_model():
    """Twenty values fix a mean only so well, however many gaps are drawn around them."""
    X = np.random.default_rng(0).standard_normal((420, 2))
    X[20:, 0] = _
    means = [draw[:, 0].mean() for draw in BARMImputer().fit(X).sample(X, 40, random_state=0)]
    assert 0.6 < np.std(means) / (np.nanstd(X[:, 0]) / np.sqrt(20)) < 1.5


def test_columns_never_seen_together_are_unsupported():
    X = [[2, _], [5, _], [_, 30], [_, 70]]
    assert np.array_equal(BARMImputer().fit(X).unsupported(X), np.isnan(X))


def test_rows_in_different_units_are_named(cli):
    with pytest.warns(RecoveryWarning, match="transpose"):
        BARMImputer().fit([[41, 42, _], [3e6, 3.1e6, 3.3e6], [8e9, 9e9, 9.5e9]])
    Path("in.csv").write_text("share,41,42,\npeople,3e6,3.1e6,3.3e6\ngdp,8e9,9e9,9.5e9\n")
    assert "use barm complete" in cli("impute", "in.csv").err
    assert 40 < float(cli("complete", "in.csv").out.split()[0].split(",")[3]) < 48


def test_indicators_beside_numbered_columns():
    X = pd.DataFrame([[1, 2], [2, _], [3, 6], [4, 8]])
    pipeline = make_pipeline(BARMImputer(add_indicator=True), Ridge(1e-6)).fit(X, [1, 2, 3, 4])
    assert_allclose(pipeline.predict(X), [1, 2, 3, 4], atol=0.01)


def test_a_dask_column_with_gaps_only_later_has_one_type(tmp_path):
    full = pd.DataFrame({"a": pd.array(range(20), "Int64"), "b": np.arange(20.0)})
    later = dask.dataframe.from_pandas(full.mask(np.eye(20, 2, -15, bool) & [True, False]), 2)
    filled = BARMImputer().fit(full).transform(later)
    filled.to_parquet(tmp_path / "out", compute_kwargs={"scheduler": "synchronous"})
    assert_allclose(pd.read_parquet(tmp_path / "out")["a"].to_numpy(float), range(20), atol=0.01)


def test_pure_noise_is_no_better_than_the_mean():
    imputer = BARMImputer().fit(np.random.default_rng(0).standard_normal((6, 200)))
    assert np.linalg.norm(imputer.holdout_error_) > 0.97 * np.linalg.norm(imputer.baseline_error_)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_the_command_learns_from_categories_and_fills_them_unless_told_not_to(cli, suffix):
    frame, name = GAPPY.drop(columns="born"), f"in.{suffix}"
    kind = {"xlsx": "excel"}.get(suffix, suffix)
    getattr(frame, f"to_{kind}")(name, index=False)
    read = getattr(pd, f"read_{kind}")
    options = "--save-model", "m.npz", "--exclude", "legs", "--categorical", "none"
    outcome = cli("impute", name, "-o", f"out.{suffix}", *options)
    assert "gaps were left in categories" in outcome.err
    out = read(f"out.{suffix}")
    assert out["kind"].isna().any()
    assert np.abs(out["weight"] - FULL["weight"]).max() < 1.2
    more = ["--draws", 2, "--probabilities", "p.csv", "--plot", "p.png", "--json"]
    for options in (["--model", "m.npz"], more):
        outcome = cli("impute", name, "-o", f"out.{suffix}", *options)
        out = read(f"out.{suffix}")
        assert out[LEVELS].to_numpy().tolist() == FULL[LEVELS].to_numpy().tolist()
        assert out["name"].isna().any()
    assert json.loads(outcome.out)["columns"][0]["category"]
    assert 0.5 < pd.read_csv("p.csv")["kind"].min() < 1
    assert not read(f"out-1.{suffix}")["weight"].equals(read(f"out-2.{suffix}")["weight"])
    filled = barm.load("m.npz").transform(
        GAPPY[["kind", "coat", "weight"]].assign(flies=None)[[*LEVELS, "weight"]]
    )
    assert filled["kind"].tolist() == FULL["kind"].tolist()
