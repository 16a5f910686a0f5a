"""Rows in time order."""

import json
from dataclasses import replace
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import barm
from barm import BARMImputer
from barm._data.clock import Grid
from barm._tables.order import dates, series


def record(n=900, d=4, seed=0):
    random = np.random.default_rng(seed)
    drift = lfilter([0.2], [1, -0.97], random.standard_normal((n, d)), axis=0)
    full = drift @ random.standard_normal((d, d)) + 0.05 * random.standard_normal((n, d)) + 20
    full += 2 * (np.arange(n) % 24 < 9)[:, None]
    hidden = np.repeat(random.random((n // 5, d)) < 0.15, 5, axis=0)
    hidden[300:321] = True
    return np.where(hidden, np.nan, full), full, hidden


X, FULL, HIDDEN = record()


@pytest.fixture(scope="module")
def imputer():
    return BARMImputer(ordered=True, max_value=25).fit(X)


def test_neighbours_and_cycles_fill_outages(imputer):
    filled, std = imputer.transform(X), imputer.transform_std(X)
    lines = pd.DataFrame(X).interpolate(limit_direction="both").to_numpy()
    assert imputer.cycles_[0] == 24
    assert np.linalg.norm(filled - FULL) < 0.7 * np.linalg.norm(lines - FULL)
    assert_array_equal(filled[~HIDDEN], X[~HIDDEN])
    assert 0.84 < np.mean((np.abs(filled - FULL) < 1.645 * std)[HIDDEN]) < 0.96
    assert np.all(std[310] > 1.2 * np.minimum(std[300], std[320]))
    assert not imputer.unsupported(X).any()


def test_draws_bounds_and_saving(imputer, tmp_path):
    draws, filled = np.array(imputer.sample(X, 4, random_state=0)), imputer.transform(X)
    assert draws[:, HIDDEN].max() <= 25
    assert 0.8 < np.std(((draws - filled)[:, HIDDEN]) / imputer.transform_std(X)[HIDDEN]) < 1.2
    imputer.save(tmp_path / "m.npz")
    assert_array_equal(barm.load(tmp_path / "m.npz").transform(X), filled)


def test_windows_join_up(imputer, monkeypatch):
    whole = imputer.transform(X)
    monkeypatch.setattr(series, "_WINDOW", 400)
    monkeypatch.setattr(series, "_MARGIN", 50)
    monkeypatch.setattr(imputer, "_series", replace(imputer._series, cycles=(24,)))
    parts = imputer.transform(X)
    assert not np.array_equal(parts, whole)
    assert np.linalg.norm(parts - FULL) < 1.15 * np.linalg.norm(whole - FULL)


def test_dates_give_the_order_and_the_spacing(imputer):
    frame = pd.DataFrame(X, pd.date_range("2021", periods=len(X), freq="h", tz="Asia/Tokyo"))
    expected = pd.DataFrame(imputer.transform(X), frame.index)
    jumbled = frame.dropna(how="all").sample(frac=1, random_state=0)
    jumbled = pd.concat([jumbled, jumbled.iloc[:3]])
    filled = imputer.transform(jumbled)
    assert filled.index.equals(jumbled.index)
    assert np.abs(filled - expected.loc[jumbled.index]).to_numpy().mean() < 0.005


def test_an_order_that_means_nothing_does_no_harm():
    shuffled = np.random.default_rng(0).permutation(X[~HIDDEN.all(axis=1)][:400])
    ordered = BARMImputer(ordered=True).fit(shuffled)
    assert not ordered.uses_order_
    assert_array_equal(ordered.transform(shuffled), BARMImputer().fit_transform(shuffled))


def test_dask_is_refused():
    with pytest.raises(ValueError, match="in memory"):
        BARMImputer(ordered=True).fit(dask.array.from_array(X))


@pytest.mark.parametrize(
    ("texts", "places"),
    [
        ("01/02/2020,02/02/2020,04/02/2020", [0, 1, 3]),
        ("02/01/2020,02/02/2020,02/04/2020", [0, 1, 3]),
        ("2020-01,2020-02,2020-03,2020-05", [0, 1, 2, 4]),
        ("1/1/20 11:00 pm,1/2/20 12:00 am,1/2/20 2:00 am", [0, 1, 3]),
        ("2020-03-29T01:00+01:00,2020-03-29T03:00+02:00,2020-03-29T01:00Z", [0, 1, 1]),
    ],
)
def test_spellings_of_dates(texts, places):
    times = dates.read(texts.split(",")).times
    assert Grid.of(times).places(times, None, len(times)).tolist() == places


def test_the_command(cli):
    stamps = pd.date_range("2021", periods=600, freq="h")
    frame = pd.DataFrame({"Date": stamps.strftime("%d/%m/%Y"), "Time": stamps.strftime("%H.%M.%S")})
    frame[list("abcd")] = X[:600]
    frame[:200].to_csv("in.csv", index=False)
    assert "order and spacing of Date and Time" in cli("impute", "in.csv").err
    frame.sample(frac=1, random_state=0).to_csv("in.csv", index=False)
    outcome = cli("impute", "in.csv", "--ordered", "-o", "out.csv", "--plot", "p.png", "--json")
    assert json.loads(outcome.out)["cycles"][0] == 24
    out = pd.read_csv("out.csv").set_index(frame.sample(frac=1, random_state=0).index).sort_index()
    assert np.std((out[list("abcd")] - FULL[:600]).to_numpy()[HIDDEN[:600]]) < 0.8
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_a_short_record():
    full = np.c_[np.arange(40.0), np.sin(np.arange(40) / 5)]
    gappy = np.where(np.arange(40)[:, None] == 25, np.nan, full)
    assert_allclose(BARMImputer(ordered=True).fit_transform(gappy)[25], full[25], rtol=0.1)
