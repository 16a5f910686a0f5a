"""Logs as their owners write them: clocks, habits, long gaps and markers."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import barm
from barm._support import memory

_ = np.nan


def hourly(count=480, **columns):
    return pd.DataFrame(columns, pd.date_range("2024-01-01", periods=count, freq="h"))


@pytest.mark.slow
def test_a_meter_never_counts_backwards(tmp_path):
    random = np.random.default_rng(0)
    log = hourly(meter=np.cumsum(random.exponential(size=480) ** 2), other=random.random(480))
    log.loc[np.repeat(random.random(48) < 0.3, 10), "meter"] = _
    barm.BARMImputer(ordered=True).fit(log).save(tmp_path / "model.npz")
    imputer = barm.load(tmp_path / "model.npz")
    for table in (imputer.transform(log), *imputer.sample(log, 3, random_state=0)):
        assert table["meter"].is_monotonic_increasing
        assert table["meter"][log["meter"].notna()].equals(log["meter"].dropna())


def test_a_panel_gives_nothing_at_night():
    random, sun = (
        np.random.default_rng(0),
        np.sin((np.arange(480) - 6) * np.pi / 12).clip(0).round(9),
    )
    log = hourly(power=sun * np.repeat(random.uniform(0.3, 1, 20), 24))
    log.iloc[200:290] = _
    imputer = barm.BARMImputer(ordered=True).fit(log)
    for table in (imputer.transform(log), imputer.sample(log, 1, random_state=0)[0]):
        assert not table["power"][sun == 0].any()
    assert imputer.transform(log)["power"].iloc[228] > 0.3


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("longest", [3, "3h", "180 min", pd.Timedelta(hours=3)])
def test_longer_runs_stay_wholly_empty(longest, tmp_path):
    log = hourly(60, a=np.sin(np.arange(60) / 5), kind=["x", "y"] * 30)
    log.iloc[[10, 11, 12, 30, 31, 32, 33, 57, 58, 59]] = _
    barm.BARMImputer(ordered=True, max_gap=longest).fit(log).save(tmp_path / "model.npz")
    imputer = barm.load(tmp_path / "model.npz")
    for table in (imputer.transform(log), imputer.transform(log[::-1])[::-1]):
        assert [np.flatnonzero(table[c].isna()).tolist() for c in log] == [[30, 31, 32, 33]] * 2
    assert np.flatnonzero(imputer.transform_std(log)["a"].isna()).tolist() == [30, 31, 32, 33]


def test_a_duration_counts_absent_rows_and_groups_are_apart():
    log = hourly(60, a=np.sin(np.arange(60) / 5), who=["p"] * 30 + ["q"] * 30)
    log.iloc[[10, 28, 29, 30, 31], 0] = _
    log = log.drop(log.index[11:15])
    filled = barm.BARMImputer(ordered=True, groups="who", max_gap="2h").fit_transform(log)
    assert np.flatnonzero(filled["a"].isna()).tolist() == [10]


@pytest.mark.parametrize(
    ("longest", "message"), [("6m", "such as"), (-1, "such as"), ("6h", "no dates")]
)
def test_a_bad_longest_gap_is_named(longest, message):
    with pytest.raises(ValueError, match=message):
        barm.BARMImputer(max_gap=longest).fit_transform(np.array([[1, 2], [_, 3], [2, 5]]))


def test_the_summary_names_absent_steps_forecasts_and_gaps_that_were_left(cli):
    log = hourly(200, a=np.sin(np.arange(200) / 5))
    log.iloc[[*range(50, 60), 197, 198, 199]] = _
    log.drop(log.index[100:107]).to_csv("log.csv", index_label="time")
    said = cli("impute", "log.csv", "--ordered", "--max-gap", "6h", "-o", "out.csv").err
    for words in ("Filled 3 cells", "skips 7 of its", "3 of the fills lie", "10 gaps were left"):
        assert words in said
    assert pd.read_csv("out.csv")["a"].isna().sum() == 10


def test_guesses_can_be_left(cli):
    Path("t.csv").write_text("a,b\n1,2\n2,4\n3,\n4,8\nNA,NA\n5,10\n6,12\n")
    facts = json.loads(cli("impute", "t.csv", "--leave-guesses", "-o", "out.csv", "--json").out)
    assert (facts["filled"], facts["unsupported"]) == (1, 2)
    assert pd.read_csv("out.csv").isna().sum(axis=1).tolist() == [0, 0, 0, 0, 2, 0, 0]


def test_a_marker_is_named(cli):
    rows = "t,TA,RH 1,5.1,80 2,-9999,81 3,5.3, 4,-9999,79 5,5.6,-9999 6,,78 7,5.9,77"
    Path("t.csv").write_text(rows.replace(" ", "\n"))
    assert "-9999 marks a gap in TA, RH" in cli("inspect", "t.csv").out
    assert "-9999" not in cli("impute", "t.csv").out
    assert cli("impute", "t.csv", "--keep-markers").out.count("-9999") >= 3


@pytest.mark.parametrize("shuffled", [False, True])
def test_an_order_is_found_from_the_values_alone(cli, shuffled):
    table = pd.DataFrame(
        np.random.default_rng(0).standard_normal((50, 3)).cumsum(axis=0), columns=[*"abc"]
    )
    (table.sample(frac=1, random_state=0) if shuffled else table).to_csv("t.csv", index=False)
    assert ("are a series" in cli("impute", "t.csv", "-o", "out.csv").err) != shuffled


def test_a_category_with_too_many_levels_gets_a_warning():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"code": [f"c{n}" for n in random.integers(700, size=1600)]})
    table["x"], table.loc[::9, "code"] = random.random(1600), None
    with pytest.warns(barm.RecoveryWarning, match="too many for a category"):
        barm.BARMImputer().fit(table)


@pytest.mark.parametrize("count", [12, 20, 50])
def test_a_short_trend(count):
    log = hourly(count, v=np.where(np.arange(count) == 2, _, np.arange(count)))
    assert barm.BARMImputer(ordered=True).fit_transform(log)["v"].iloc[2] == pytest.approx(2, 0.01)


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_cycles_follow_the_clock_through_closed_hours_and_daylight_saving(zone):
    random, times = (
        np.random.default_rng(0),
        pd.date_range("2024-02-20", "2024-05-01", freq="h", tz=zone),
    )
    times = times[(times.hour >= 9) & (times.hour < 19)]
    effects = 8 * random.standard_normal(24)[times.hour] + 6 * random.random(7)[times.day_of_week]
    sales, lost = 50 + effects + random.normal(0, 2, len(times)), times.day % 9 == 4
    log = pd.DataFrame({"sales": np.where(lost, _, sales)}, times)
    filled = barm.BARMImputer(ordered=True).fit_transform(log)["sales"]
    assert np.sqrt(np.mean((filled - sales)[lost] ** 2)) < 2.5


def test_the_wind_goes_round(cli):
    Path("in.csv").write_text("t,wind_dir\n1,8\n2,356\n3,\n4,\n5,\n6,359\n")
    assert "Angles: wind_dir" in cli("impute", "in.csv").err
    assert not cli("impute", "in.csv", "--ordered", "--circular", "wind_dir", "-o", "out.csv").code
    assert np.all(np.cos(np.radians(pd.read_csv("out.csv")["wind_dir"][2:5] - 358)) > 0.99)
    assert cli("impute", "in.csv", "--circular", "rain").failed_with("'rain'")


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("ordered", [False, True])
def test_angles_of_any_period_have_fills_draws_and_error_bars(ordered, tmp_path):
    random = np.random.default_rng(0)
    turns = np.cumsum(random.normal(0, 0.04, 600))[:, None] + random.normal(0, 0.01, (600, 2))
    full = np.c_[turns[:, 0] % 1 * 24, (turns[:, 1] + 0.5) % 1 * 360 - 180]
    X = full.copy()
    X[::7, 0] = X[3::7, 1] = _
    barm.BARMImputer(ordered=ordered, circular={0: 24, 1: 360}).fit(X).save(tmp_path / "m.npz")
    imputer, periods = barm.load(tmp_path / "m.npz"), np.array([24, 360])
    for table, most in (
        (imputer.sample(X, 1, random_state=0)[0], 0.03),
        (imputer.transform(X), 0.02),
    ):
        misses = np.abs((table - full + periods / 2) % periods - periods / 2)
        assert np.mean((misses / periods)[np.isnan(X)]) < most
        assert np.all((table >= [0, -180]) & (table <= [24, 180]))
    assert 0.85 < np.mean((misses < 1.645 * imputer.transform_std(X))[np.isnan(X)]) < 0.99
    assert np.all(imputer.holdout_error_ < 0.7 * imputer.baseline_error_)


@pytest.mark.parametrize("setting", [{"ordered": True}, {"groups": "site"}])
def test_limits_of_detection_use_time_and_groups(setting):
    random, site = np.random.default_rng(0), np.arange(600) // 15
    full = np.exp(random.standard_normal(40)[site] + random.normal(0, 0.3, 600))
    low = full < np.quantile(full, 0.3)
    table = pd.DataFrame({"lead": np.where(low, _, full), "site": site.astype(str)})
    alone = barm.BARMImputer(censored="below").fit_transform(table[["lead"]])["lead"]
    given = table if "groups" in setting else table[["lead"]]
    filled = barm.BARMImputer(censored="below", **setting).fit_transform(given)["lead"]
    assert filled[low].max() <= full[~low].min()
    assert np.linalg.norm(filled - full) < 0.92 * np.linalg.norm(alone - full)


@pytest.mark.parametrize("decimals", [2, 15])
def test_shares_stay_positive_and_add_up(decimals):
    random = np.random.default_rng(0)
    X = np.round(100 * random.dirichlet([0.7, 1, 2, 3, 0.5], 200), decimals)
    X[(random.random(X.shape) < 0.2) & [1, 1, 1, 1, 0] > 0] = _
    imputer = barm.BARMImputer().fit(X)
    for table in (imputer.transform(X), *imputer.sample(X, 3, random_state=0)):
        assert table.min() >= 0 and np.abs(table.sum(axis=1) - 100).max() < 0.05


@pytest.mark.slow
def test_a_category_of_many_levels():
    random = np.random.default_rng(0)
    codes = np.arange(720) % 90
    table = pd.DataFrame(
        3 * random.standard_normal((90, 4))[codes] + random.normal(0, 0.05, (720, 4))
    )
    names, hidden = np.char.mod("L%d", codes), random.random(720) < 0.1
    table = table.add_prefix("x").assign(kind=np.where(hidden, None, names))
    assert np.mean(barm.BARMImputer().fit_transform(table)["kind"][hidden] == names[hidden]) > 0.9


@pytest.mark.slow
def test_intensities_are_filled_in_logarithms():
    random = np.random.default_rng(0)
    logs = 5 + random.standard_normal((16, 2)) @ random.standard_normal((2, 400))
    logs += random.normal(0, 0.2, logs.shape)
    hidden = random.random(logs.shape) < 0.2
    filled = barm.BARMImputer().fit_transform(np.where(hidden, _, np.exp(logs)))
    assert np.sqrt(np.mean((np.log(filled) - logs)[hidden] ** 2)) < 0.33


def test_fills_have_no_more_digits_than_are_of_use(cli):
    log = hourly(60, heat=np.round(15 + 4 * np.sin(np.arange(60) / 5), 1))
    log.iloc[[7, 20, 21]] = _
    log.to_csv("in.csv")
    lines = cli("impute", "in.csv", "--ordered").out.splitlines()[1:]
    assert max(len(line.split(",")[1]) for line in lines) == len("12.34")


def test_too_many_columns_to_follow_through_time_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 3e8)
    X = np.random.default_rng(0).standard_normal((6, 3000)).cumsum(axis=0)
    with pytest.raises(MemoryError, match="3,000 columns through time"):
        barm.BARMImputer(ordered=True, time_limit=1).fit(X)
