"""Tables whose gaps or rows are not independent: limits, groups, totals and clocks."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from intervals import assert_honest
from numpy.testing import assert_allclose, assert_array_equal

import barm
from barm import BARMImputer


def rms(values):
    return np.sqrt(np.mean(np.asarray(values, float) ** 2))


def intensities():
    """Told the true model, the sampler has an RMSE of 0.42 here."""
    random = np.random.default_rng(1)
    X = 10.5 + random.standard_normal((120, 2)) @ random.uniform(0.3, 1, (2, 12))
    X += 0.5 * random.standard_normal(X.shape)
    return X, X < 9.5


def subjects(count=150):
    random, (who, week) = np.random.default_rng(0), np.divmod(np.arange(5 * count), 5)
    X = 12 * random.standard_normal((count, 2))[who] + random.standard_normal((5 * count, 2))
    hidden = (random.random(X.shape) < 0.2) & (week > 1)[:, None]
    frame = pd.DataFrame(np.where(hidden, np.nan, X), columns=["a", "b"])
    return frame.assign(subject=[f"s{number}" for number in who]), X, hidden


@pytest.mark.parametrize(("side", "sign"), [("below", 1), ("above", -1)])
def test_gaps_beyond_a_limit(side, sign, tmp_path):
    X, hidden = intensities()
    imputer = BARMImputer(censored=side).fit(given := sign * np.where(hidden, np.nan, X))
    errors = (sign * imputer.transform(given) - X)[hidden]
    assert abs(errors.mean()) < 0.15
    assert rms(errors) < 0.45
    assert 0.85 < np.mean(np.abs(errors) < 1.645 * imputer.transform_std(given)[hidden]) < 0.95
    draw = sign * imputer.sample(given, 1, random_state=0)[0]
    assert np.all((draw <= np.nanmin(sign * given, axis=0))[hidden])
    imputer.save(tmp_path / "model.npz")
    assert_allclose(
        barm.load(tmp_path / "model.npz").transform(given[:9]), imputer.transform(given)[:9]
    )


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame])
def test_cells_give_their_own_limits_in_some_columns(make):
    X, hidden = intensities()
    texts = np.where(hidden[:, 0], np.where(X[:, 0] < 8.8, "<8.8", "ND"), X[:, 0].astype(str))
    frame = make({"a": texts.tolist(), "b": np.r_[np.nan, X[1:, 1]], "c": X[:, 2], "d": X[:, 3]})
    filled = BARMImputer(censored={"a": "below"}).fit_transform(frame).to_numpy()
    assert_array_equal(filled[~hidden[:, 0], 0], X[~hidden[:, 0], 0])
    assert filled[texts == "<8.8", 0].max() < 8.8 < filled[texts == "ND", 0].max() < 9.6
    assert filled[0, 1] == pytest.approx(X[0, 1], abs=1.5)


def test_the_command_finds_and_fills_limits(cli):
    X, hidden = intensities()
    for name, word in (("blank", ""), ("words", "BDL"), ("limits", "<9.5")):
        cells = np.where(hidden, word, X.round(3).astype(str))
        pd.DataFrame(cells).add_prefix("p").to_csv(f"{name}.csv")
        said = cli("impute", f"{name}.csv").err
        assert {"limits": "limits of detection", "words": "--censored below"}.get(
            name, "Low values are"
        ) in said
        assert not cli("impute", f"{name}.csv", "--censored", "below", "-o", "out.csv").code
        assert rms((pd.read_csv("out.csv", index_col=0).to_numpy() - X)[hidden]) < 0.45
    np.savetxt("random.csv", np.where(hidden[::-1], np.nan, X), delimiter=",")
    assert "Low values" not in cli("impute", "random.csv").err


def test_subjects(tmp_path):
    frame, X, hidden = subjects()
    imputer = BARMImputer(groups="subject").fit(frame[:-5])
    imputer.save(tmp_path / "model.npz")
    imputer = barm.load(tmp_path / "model.npz")
    errors = (imputer.transform(frame)[["a", "b"]] - X).to_numpy()[hidden]
    assert rms(errors) < 1.25
    std = imputer.transform_std(frame).to_numpy()[:, :2]
    assert 0.83 < np.mean(np.abs(errors) < 1.645 * std[hidden]) < 0.96
    assert (
        1.2
        < rms(
            imputer.sample(frame, 1, random_state=0)[0][["a", "b"]].to_numpy()[hidden] - X[hidden]
        )
        < 2
    )

    later = pd.DataFrame({"a": [np.nan] * 2, "b": [X[0, 1], 0], "subject": ["s0", "stranger"]})
    assert imputer.transform(later)["a"][0] == pytest.approx(X[:5, 0].mean(), abs=1.5)
    known, stranger = imputer.transform_std(later)["a"]
    assert known < 2 < 8 < stranger


@pytest.mark.slow
def test_short_groups_in_time_order_have_honest_errors():
    frame, X, hidden = subjects()
    imputer = BARMImputer(groups="subject", ordered=True).fit(frame)
    errors = (imputer.transform(frame)[["a", "b"]] - X).to_numpy()[hidden]
    assert rms(errors) < 1.3
    assert_honest(errors, imputer.transform_std(frame).to_numpy()[:, :2][hidden], 0.83)
    assert imputer.cycles_ == []
    assert np.all(imputer.baseline_error_[:2] > 10)


def test_the_command_finds_and_uses_groups(cli):
    frame, X, hidden = subjects(40)
    frame.to_csv("in.csv", index=False)
    assert "same subject belong together" in cli("impute", "in.csv").err
    for options in (["--by", "subject", "--save-model", "m.npz"], ["--model", "m.npz"]):
        assert not cli("impute", "in.csv", "-o", "out.csv", *options).code
        assert rms((pd.read_csv("out.csv")[["a", "b"]].to_numpy() - X)[hidden]) < 1.4


def test_stations_in_time_order():
    random, days = np.random.default_rng(0), pd.date_range("2024", periods=120)
    X = np.cumsum(0.3 * random.standard_normal((120, 6)), axis=0) + 5 * random.standard_normal(6)
    frame = pd.DataFrame({"day": days.repeat(6), "station": np.tile(range(6), 120), "x": X.ravel()})
    hidden = random.random(len(frame)) < 0.2
    given = frame.assign(x=frame["x"].mask(hidden))
    filled = BARMImputer(groups="station", ordered=True).fit_transform(given)
    assert rms((filled["x"] - frame["x"])[hidden]) < 0.3


@pytest.mark.parametrize("option", [{"censored": "below"}, {"groups": 0}])
def test_dask_is_refused_by_name(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}= needs a table in memory"):
        BARMImputer(**option).fit(da.ones((20, 3)))
    with pytest.raises(ValueError, match=next(iter(option))):
        BARMImputer(**dict.fromkeys(option, "sideways")).fit(np.eye(20, 3))


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("shape", [(12, 60), (24, 60), (12, 600)])
def test_short_tables_of_intensities(shape):
    random = np.random.default_rng(0)
    logs = 20 + 2 * random.standard_normal(shape[1]) + 0.25 * random.standard_normal(shape)
    logs += random.standard_normal((shape[0], 2)) @ random.standard_normal((2, shape[1])) * 0.7
    hidden = random.random(shape) < 0.15
    filled = BARMImputer().fit_transform(np.where(hidden, np.nan, 2**logs))
    assert filled.min() > 0
    assert rms((np.log2(filled) - logs)[hidden]) < 0.42


@pytest.mark.parametrize("digits", [0, 2])
def test_parts_add_up_to_their_total(digits):
    random = np.random.default_rng(0)
    parts = random.lognormal(3, 0.8, (80, 3)).round(digits)
    X = np.c_[parts, parts.sum(axis=1), random.standard_normal(80)]
    X[:6, :2] = X[6:9, 2:4] = np.nan
    imputer = BARMImputer(min_value=[0, 0, 0, 0, -9]).fit(X)
    for table in (imputer.transform(X), *imputer.sample(X, 3, random_state=0)):
        assert_allclose(table[:, :3].sum(axis=1), table[:, 3])
        assert table[:, :4].min() >= 0
    assert digits or not np.any(table[:, :4] % 1)


@pytest.mark.parametrize("seed", [0, 4])
def test_several_rounded_totals_stay_apart(seed):
    random = np.random.default_rng(seed)
    logs = 0.4 * random.normal(size=(150, 1)) + 0.3 * random.normal(size=(150, 8))
    parts = np.exp(logs) * [200, 600, 40, 200, 800, 60, 200, 400]
    X = np.c_[parts, np.add.reduceat(parts, [0, 3, 6], axis=1)].round()
    given = X.copy()
    given[:15, 1:] = given[15:30, :-1] = np.nan
    filled = BARMImputer(round_whole=True).fit_transform(given)
    assert_allclose(np.add.reduceat(filled[:, :8], [0, 3, 6], axis=1), filled[:, 8:], atol=2)
    assert np.all(np.abs(filled - X) < 6 * X.std(axis=0))


@pytest.mark.parametrize("seed", [0, 19, 23])
def test_totals_that_share_parts_do_not_magnify_their_rounding(seed):
    random = np.random.default_rng(seed)
    logs = 0.4 * random.normal(size=(160, 1)) + 0.3 * random.normal(size=(160, 7))
    parts = np.exp(logs) * 10 ** random.uniform(1.7, 3, 7)
    totals = parts[:, :2].round().sum(1), parts[:, [0, 2, 3]].sum(1), parts[:, 4:].sum(1)
    X = np.column_stack([parts, *totals]).round()
    hidden = (random.random(X.shape) < 0.4) & (np.arange(160) < 80)[:, None]
    filled = barm.fill(np.where(hidden, np.nan, X)).data
    assert_allclose(filled[:, 0] + filled[:, 1], filled[:, 7], atol=3)
    assert np.all(np.abs(filled - X) < 5 * X.std(axis=0))


STEPS = np.random.default_rng(0).permutation(200)
WAVE = np.sin(STEPS / 6)
GAPPY = np.where(np.arange(200) % 7 == 3, np.nan, WAVE)
DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(STEPS, "D")
HOURS = pd.Timestamp("2024-01-01") + pd.to_timedelta(STEPS, "h")
CLOCKS = {
    "packed": {"when": DAYS.strftime("%Y%m%d").astype(int)},
    "parts": {"Year": DAYS.year, "Month": DAYS.month, "Day": DAYS.day},
    "a blank time": {
        "date": HOURS.strftime("%Y-%m-%d"),
        "time": ["", *HOURS.strftime("%H:%M")[1:]],
    },
}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("name", CLOCKS)
def test_clocks_in_columns(cli, name):
    (frame := pd.DataFrame(CLOCKS[name] | {"x": GAPPY})).to_csv("in.csv", index=False)
    cli("impute", "in.csv", "--ordered", "-o", "out.csv")
    assert rms(pd.read_csv("out.csv")["x"] - WAVE) < 0.08
    assert rms(BARMImputer(ordered=True).fit_transform(frame)["x"] - WAVE) < 0.08


@pytest.mark.parametrize(
    "index", [DAYS - DAYS[0], DAYS.to_period("D"), pd.MultiIndex.from_arrays([STEPS % 2, DAYS])]
)
def test_clocks_in_an_index(index):
    filled = BARMImputer(ordered=True).fit_transform(pd.DataFrame({"x": GAPPY}, index))
    assert rms(filled["x"] - WAVE) < 0.05


def test_durations_are_no_clock():
    frame = pd.DataFrame({"took": pd.to_timedelta(STEPS, "s"), "x": GAPPY[np.argsort(STEPS)]})
    assert (
        rms(BARMImputer(ordered=True).fit_transform(frame)["x"] - np.sin(np.arange(200) / 6)) < 0.05
    )


@pytest.mark.slow
def test_a_long_empty_tail_is_unsupported(cli):
    X = np.r_[
        np.cumsum(np.random.default_rng(0).standard_normal((200, 2)), axis=0),
        np.full((80, 2), np.nan),
    ]
    with pytest.warns(barm.RecoveryWarning, match="had no values"):
        BARMImputer(ordered=True).fit_transform(X)
    np.savetxt("in.csv", X, delimiter=",")
    facts = json.loads(cli("impute", "in.csv", "--ordered", "-o", "out.csv", "--json").out)
    assert 0 < facts["unsupported"] < 160


def test_a_survey_of_text(cli):
    other = {3: "by boat", 9: "walks", 20: "walks"}
    rows = [
        f"{['yes', 'no'][n % 2]},{'' if n == 5 else ['car', 'bus'][n % 2]},{other.get(n, '')}"
        for n in range(40)
    ]
    Path("in.csv").write_text("\n".join(["Licence,Travel,Other (please specify)", *rows, ""]))
    lines = cli("impute", "in.csv").out.splitlines()
    assert lines[1:] == [*rows[:5], "no,bus,", *rows[6:]]


@pytest.mark.parametrize("shape", ["ring", "spread"])
def test_a_curved_boundary(shape, tmp_path):
    random = np.random.default_rng(1)
    X, classes = random.standard_normal((500, 20)), random.random(500) < 0.5
    if shape == "ring":
        classes = np.hypot(X[:, 0], X[:, 1]) > 1.2
    else:
        X[classes] *= 2
    hidden = np.arange(500) < 100
    given = np.c_[X, np.where(hidden, np.nan, classes)]
    BARMImputer(categorical=20).fit(given).save(tmp_path / "model.npz")
    imputer = barm.load(tmp_path / "model.npz")
    assert np.mean(imputer.transform(given)[hidden, 20] != classes[hidden]) < 0.12
    assert imputer.holdout_error_[20] < 0.15


@pytest.mark.parametrize("seed", [1, 2])
def test_typos_in_a_short_table_of_logarithms(data, seed):
    X, random = np.load(data / "matrices.npz")["cigarettes"], np.random.default_rng(seed)
    hidden = random.random(X.shape) < 0.3
    given = np.where(hidden, np.nan, X * np.where(random.random(X.shape) < 0.005, 10, 1))
    assert rms(((BARMImputer().fit_transform(given) - X) / X.std(axis=0))[hidden]) < 0.2
