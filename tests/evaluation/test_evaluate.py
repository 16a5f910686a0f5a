import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from fields import clouds, weather
from sklearn.impute import KNNImputer, SimpleImputer

import barm
from barm._data.interpolation import harmonic, linear


def straight(X):
    return linear(np.asarray(X), 0)


def walks(seed=0, shape=(600, 12)):
    return np.random.default_rng(seed).standard_normal(shape).cumsum(axis=0)


def with_runs(X, length, seed=0):
    starts = np.random.default_rng(seed).random((len(X) // length, X.shape[1])) < 0.15
    return np.where(np.repeat(starts, length, axis=0), np.nan, X)


def rmse(filled, truth, gappy):
    return np.sqrt(np.mean((filled - truth)[np.isnan(gappy)] ** 2))


@pytest.mark.parametrize("length", [1, 5, 20])
def test_the_error_on_the_real_gaps_is_foretold(length):
    gappy = with_runs(X := walks(), length)
    before, check = gappy.copy(), barm.evaluate(gappy, straight)
    assert check.scores["barm"]["rmse"] == pytest.approx(rmse(straight(gappy), X, gappy), rel=0.25)
    assert check.reliable and check.scores["barm"]["coverage"] is None
    assert np.array_equal(gappy, before, equal_nan=True)


def test_ends_are_checked_on_ends():
    X, random = walks(1, (40, 300)), np.random.default_rng(0)
    lost = (np.arange(40)[:, None] >= random.integers(20, 40, 300)) & (random.random(300) < 0.5)
    check = barm.evaluate(gappy := np.where(lost, np.nan, X), straight)
    assert check.scores["barm"]["rmse"] == pytest.approx(rmse(straight(gappy), X, gappy), rel=0.2)
    errors = [own["barm"] for own in check.by_gap_size.values()]
    assert errors[-1] > 1.5 * errors[0]


def test_the_default_wins_on_a_low_rank_matrix_and_its_intervals_are_scored():
    planted = barm.problems.completion((60, 50), 3, 1800, noise=0.1, seed=0)
    check = barm.evaluate(planted.observed())
    assert check.best == "barm" and check.advice.startswith("Use barm")
    assert "larger than the spread" in check.advice and "interpolation" not in check.scores
    assert 0.82 < check.scores["barm"]["coverage"] < 0.96
    assert check.scores["SoftImpute"]["rmse"] < 0.5 * check.scores["mean"]["rmse"]


def test_a_panel_is_compared_with_interpolation_and_its_empty_rows_are_named():
    random = np.random.default_rng(0)
    levels = random.lognormal(5, 1, (20, 1)) * np.exp(random.normal(0.02, 0.02, (20, 20)).cumsum(1))
    panel = pd.DataFrame(levels).mask(random.random(levels.shape) < 0.15)
    check = barm.evaluate(panel, SimpleImputer(), repeats=1)
    assert check.scores["interpolation"]["rmse"] < 0.1 * check.scores["mean"]["rmse"]
    assert "no known value" not in check.advice
    panel.loc[3] = np.nan
    assert "1 row has no known value" in barm.evaluate(panel, SimpleImputer(), repeats=1).advice


def test_a_loss_is_stated_and_a_failing_rival_is_reported():
    rivals = {"KNN": KNNImputer(), "broken": lambda X: 1 / 0, "short": lambda X: X[1:]}
    check = barm.evaluate(with_runs(walks(), 5), SimpleImputer(), rivals=rivals)
    assert check.advice.startswith("barm loses") and check.best in ("interpolation", "neighbours")
    assert check.scores["barm"]["rmse"] == pytest.approx(check.scores["mean"]["rmse"])
    assert set(check.failures) == {"broken", "short"} and "ZeroDivisionError" in check.advice
    assert "KNN" in check.scores and not hasattr(rivals["KNN"], "n_features_in_")


def test_a_filler_that_writes_into_its_input_harms_nothing():
    gappy = with_runs(walks(), 5)
    check = barm.evaluate(gappy, lambda X: np.nan_to_num(X, copy=False), rivals={"own": straight})
    assert np.isnan(gappy).any()
    assert check.scores["own"]["rmse"] == pytest.approx(check.scores["interpolation"]["rmse"])


def test_gaps_that_are_too_remote_to_test_are_named():
    gappy = walks(2, (1000, 1))[:, 0]
    gappy[150:] = np.nan
    check = barm.evaluate(gappy, lambda x: straight(x))
    assert not check.reliable and "cannot speak for" in check.advice


def test_data_without_gaps_get_scattered_ones():
    check = barm.evaluate(walks(), straight, repeats=1)
    assert "no gaps" in check.advice
    assert "One repeat cannot say" in barm.evaluate(walks(), np.nan_to_num, repeats=1).advice
    assert check.scores["barm"]["rmse"] == pytest.approx(0.5**0.5, rel=0.15)


def test_a_mirror_image_does_not_give_a_cell_away():
    noise = np.random.default_rng(0).standard_normal((40, 40))
    check = barm.evaluate(noise + noise.T, lambda X: np.nan_to_num(np.fmax(X, X.T)))
    assert check.scores["barm"]["rmse"] > 1


def test_the_time_limit_drops_repeats():
    assert "allowed 1 of the 3" in barm.evaluate(walks(), straight, time_limit=0).advice


def survey():
    random = np.random.default_rng(0)
    size, kind = random.standard_normal(200), random.integers(2, size=200)
    table = {
        "kind": np.where(random.random(200) < 0.1, None, np.array(["a", "b"])[kind]).tolist(),
        "count": (5 * kind + random.integers(3, size=200)).tolist(),
        "grams": np.where(random.random(200) < 0.1, np.nan, 1000 * size).tolist(),
        "metres": (size + 0.2 * random.standard_normal(200)).tolist(),
    }
    return table | {"id": [f"row {n}" for n in range(200)]}


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
def test_a_table_with_categories(library):
    check = barm.evaluate(library(survey()), rivals={"mode": SimpleImputer()}, repeats=2)
    ours, mean = check.scores["barm"], check.scores["mean"]
    assert ours["wrong_categories"] < 0.2 < mean["wrong_categories"]
    assert ours["scaled_rmse"] < 0.6 * mean["scaled_rmse"] and 0.8 < ours["coverage"] < 0.98
    assert list(check.by_column) == ["kind", "count", "grams", "metres"]
    # Of the numbers, only grams have real gaps.
    assert ours["rmse"] == pytest.approx(check.by_column["grams"]["barm"], rel=0.1)


def test_interpolation_follows_the_clock_of_shuffled_rows():
    random = np.random.default_rng(0)
    hours = random.permutation(np.cumsum(random.integers(1, 9, 120)))
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h")
    check = barm.evaluate(pd.DataFrame({"level": 2.0 * hours}, times), SimpleImputer())
    assert check.scores["interpolation"]["mae"] < 0.5


def test_a_stack_with_its_time_last_and_with_land(tmp_path):
    field = weather((20, 16, 16), seed=0)
    gappy = np.where(clouds(field.shape, share=0.3), np.nan, field)
    gappy[:, :3, :3] = np.nan
    X = xr.DataArray(gappy, dims=("time", "y", "x")).transpose("y", "x", "time")
    check = barm.evaluate(X, lambda own: own.fillna(own.mean("time")))
    assert check.scores["barm"]["rmse"] == pytest.approx(check.scores["mean"]["rmse"])
    assert check.scores["neighbours"]["rmse"] < check.scores["mean"]["rmse"]
    assert "left" not in check.advice and len(check.plot(tmp_path / "a.png").axes) == 3


def test_harmonic_fills_a_plane():
    plane = np.add.outer(np.arange(40.0), 2 * np.arange(50))
    gappy = plane.copy()
    gappy[10:25, 12:30] = np.nan
    assert np.abs(harmonic(gappy, [0, 1]) - plane).max() < 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": np.full((5, 5), np.nan)}, "no known cells"),
        ({"X": np.ones((2, 2))}, "too few"),
        ({"repeats": 0}, "repeats"),
        ({"rivals": {"barm": straight}}, "rivals must be"),
        ({"rivals": {"class": KNNImputer}}, "must be a function"),
        ({"filler": barm.BARMImputer(censored="below")}, "limit of detection"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        barm.evaluate(**{"X": walks()} | arguments)


def test_the_command_checks_fill_unless_an_option_says_otherwise(cli):
    pd.DataFrame(survey()).to_csv("survey.csv", index=False)
    facts = json.loads(cli("evaluate", "survey.csv", "--repeats", 1, "--json").out)
    assert facts["command"] == "fill" and "kind" in facts["by_column"]
    outcome = cli("evaluate", "survey.csv", "--command", "impute", "--repeats", 1)
    assert "wrong categories" in outcome.err and "Use barm" in outcome.err
    np.save("exact.npy", barm.problems.completion((30, 30), 2, 600, seed=0).observed())
    free, low = (
        json.loads(cli("evaluate", "exact.npy", "--json", *more).out)
        for more in ([], ["--rank", 1])
    )
    assert free["scores"]["barm"]["rmse"] < 1e-8 < low["scores"]["barm"]["rmse"]
    assert cli("evaluate", "survey.csv", "--ordered", "--rank", 2).failed_with("is an option of")


def test_the_summary_of_an_ordered_fill_compares_with_interpolation(cli):
    np.savetxt("log.csv", with_runs(walks(shape=(300, 3)), 2), delimiter=",")
    column = json.loads(cli("impute", "log.csv", "--ordered", "-o", "out.csv", "--json").out)[
        "columns"
    ][0]
    assert column["interpolation_error"] < 0.5 * column["mean_error"]


def test_a_tie_is_no_loss():
    X = walks(shape=(200, 3))
    X[20:25] = np.nan
    nudged = barm.evaluate(X, lambda gappy: straight(gappy) + 1e-9, rivals={"same": straight})
    assert nudged.best == "barm" and "as good as equal" in nudged.advice


def test_angles_are_scored_the_shorter_way_round(cli):
    wind = pd.DataFrame({"wind": (8 * np.random.default_rng(0).standard_normal(200) % 360).round()})
    wind["speed"], wind.iloc[5::9, 0] = walks(shape=200).round(2), np.nan
    wind.to_csv("a.csv", index=False)
    told = cli("evaluate", "a.csv", "--circular", "wind", "--repeats", 1, "--json")
    check = barm.evaluate(wind, barm.BARMImputer(circular=["wind"]), repeats=1)
    for errors in (json.loads(told.out)["by_column"]["wind"], check.by_column["wind"]):
        assert len(errors) > 3 and max(errors.values()) < 20


def test_an_evaluation_can_be_pickled_and_draws_headings_as_typed(tmp_path):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(60, 1)) + random.normal(0, 0.1, (60, 3)))
    table = table.set_axis(["$ per_unit_$", "b", "c"], axis=1).mask(random.random((60, 3)) < 0.1)
    result = barm.evaluate(table, barm.BARMImputer())
    again = pickle.loads(pickle.dumps(result))
    assert again.scores == result.scores
    again.plot(tmp_path / "a.svg")
    assert "per_unit_" in (tmp_path / "a.svg").read_text()
