"""Logs as their owners write them: clocks, habits, long gaps and markers."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import barm
from barm._tables.order import clock

_ = np.nan


def hourly(count=480, **columns):
    return pd.DataFrame(columns, pd.date_range("2024-01-01", periods=count, freq="h"))


@pytest.mark.parametrize(
    "form", ["%Y%m%d%H%M", "%Y%m%d%H%M%S", "%d %b %Y %H:%M", "%d-%b-%Y %H:%M", "%B %d, %Y, %H:%M"]
)
def test_ways_to_write_a_time(form):
    times = pd.date_range("2024-01-30 22:30", periods=9, freq="7h")
    found = clock.seconds(list(times.strftime(form)))
    assert np.array_equal(found, [time.timestamp() for time in times])


def test_a_spreadsheet_counts_days():
    found = clock.from_columns(["x", "Date"], lambda c, rows: ["45313", "45313.5"][rows], [])
    assert found[1] == [1] and found[0][1] == pd.Timestamp("2024-01-22 12:00").timestamp()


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
    for words in ("Filled 3 cells", "7 of the clock's", "3 of the fills lie", "10 gaps were left"):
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
    assert "3 cells hold -9999" in cli("inspect", "t.csv").out
    assert "--na -9999" in cli("impute", "t.csv", "-o", "out.csv").err
    assert "--na -9999" not in cli("impute", "t.csv", "-o", "out.csv", "--na", "-9999").err


@pytest.mark.parametrize("named", [False, True])
def test_order_is_not_advised_for_rows_that_have_names(cli, named):
    table = pd.DataFrame(
        np.random.default_rng(0).standard_normal((50, 3)).cumsum(axis=0), columns=[*"abc"]
    )
    if named:
        table.insert(0, "country", [f"{a}{b}land" for a in "ABCDE" for b in "abcdefghij"])
    table.to_csv("t.csv", index=False)
    assert ("--ordered" in cli("impute", "t.csv", "-o", "out.csv").err) != named


def test_a_category_with_too_many_levels_gets_a_warning():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"code": [f"c{n}" for n in random.integers(400, size=1600)]})
    table["x"], table.loc[::9, "code"] = random.random(1600), None
    with pytest.warns(barm.RecoveryWarning, match="too many for a category"):
        barm.BARMImputer().fit(table)
