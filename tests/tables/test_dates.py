"""Dates as people write them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import barm
from barm._tables.order import clock, dates


def seconds(times):
    return [time.timestamp() for time in pd.DatetimeIndex(times)]


def found(**columns):
    texts = [list(map(str, own)) for own in columns.values()]
    return clock.find(list(columns), lambda c, rows: texts[c][rows], range(len(texts)))


def log(times, name="when"):
    wave = np.sin(np.arange(len(times)) / 5).round(3)
    return pd.DataFrame({name: times, "a": wave + 2, "b": 2 * wave + 5})


@pytest.mark.parametrize(
    "form",
    [
        "%Y%m%d%H%M",
        "%Y%m%d%H%M%S",
        "%d %b %Y %H:%M",
        "%d-%b-%y %H:%M",
        "%B %d, %Y, %H:%M",
        "%Y%m%dT%H%M%SZ",
        "%-m/%-d/%y %-I:%M %p",
        "%d.%m.%Y %H.%M.%S",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%Y-%m-%d %H:%M:%S.%f+00",
        "%d/%m/%Y %H:%M+00",
        "%Y年%-m月%-d日 %H:%M",
        "%Y/%-m/%-d %-H:%M UTC",
    ],
)
def test_ways_to_write_a_time(form):
    times = pd.date_range("2024-01-30 22:30", periods=30, freq="223h")
    assert dates.read([time.strftime(form) for time in times]).times.tolist() == seconds(times)


@pytest.mark.parametrize(
    ("texts", "meant"),
    [
        ("31/12/99|01/01/00", "1999-12-31|2000-01-01"),
        ("31/12/68|01/01/69", "1968-12-31|1969-01-01"),
        ("Jan 2018|May 2018|June 2018|Sept 2018", "2018-01|2018-05|2018-06|2018-09"),
        ("Jan-18|Feb-18", "2018-01|2018-02"),
        ("11/2018|12/2018", "2018-11|2018-12"),
        ("2018Q4|2019Q1", "2018-10|2019-01"),
        ("2024-01-31 23:00|2024-01-31 24:00", "2024-01-31 23:00|2024-02-01"),
        ("31/01/2024|31/01/2024 01:00", "2024-01-31|2024-01-31 01:00"),
        ("2024-01-31 14:30:00+01|2024-01-31 14:30:00+02", "2024-01-31 13:30|2024-01-31 12:30"),
    ],
)
def test_what_dates_mean(texts, meant):
    assert dates.read(texts.split("|")).times.tolist() == seconds(meant.split("|"))


@pytest.mark.parametrize(
    "texts", ["1.5|2.5", "1-2|3-4", "2018|2019", "May|June", "A1|A2", "12:30|13:30"]
)
def test_what_are_no_dates(texts):
    assert dates.read(texts.split("|")) is None


def test_clocks_of_numbers_and_of_several_columns():
    meant = seconds(["2024-02-01 13:30", "2024-02-01 14:30"])
    for columns in (
        {"Date": [45323.5625, 45323.6041666667]},
        {"time": [int(time) for time in meant]},
        {"timestamp": [int(1000 * time) for time in meant]},
        {"year": [2024] * 2, "DOY": [32] * 2, "hour": [13.5, 14.5]},
        {"Year": [2024] * 2, "Day": [32] * 2, "Hour": [1330, 1430]},
        {"YYYYMMDD": [20240201] * 2, "HH": [13, 14], "minute": [30] * 2},
        {"day": ["2024-02-01"] * 2, "at": ["14:30:00+01", "15:30:00+01"]},
    ):
        assert found(**columns).times.tolist() == meant, columns


def test_a_period_index_is_a_clock():
    months = pd.period_range("2018-01", periods=80, freq="M").delete(slice(30, 42))
    series = pd.Series(np.sin(months.asi8 / 9), months).mask(np.arange(68) == 30)
    stamped = series.to_timestamp()
    for fill in (lambda s: barm.complete(s).matrix, barm.BARMImputer(ordered=True).fit_transform):
        frames = (own.to_frame() if hasattr(fill, "__self__") else own for own in (series, stamped))
        assert_allclose(*map(fill, frames))


@pytest.mark.parametrize("form", ["{m}/1/{y}", "1/{m}/{y}"])
def test_months_are_not_taken_for_days(cli, form):
    full = log([form.format(m=n % 12 + 1, y=2018 + n // 12) for n in range(36)])
    full.drop(17).to_csv("a.csv", index=False)
    assert not cli("impute", "a.csv", "--add-missing-times", "-o", "b.csv").code
    assert pd.read_csv("b.csv").when.equals(full.when)
    full[:12].drop(5).to_csv("a.csv", index=False)
    assert "--date-order mdy" in cli("impute", "a.csv", "--ordered").err
    assert cli("impute", "a.csv", "--add-missing-times").failed_with("--date-order")
    order = "mdy" if form[0] == "{" else "dmy"
    assert not cli(
        "impute", "a.csv", "--add-missing-times", "--date-order", order, "-o", "b.csv"
    ).code
    assert pd.read_csv("b.csv").when.equals(full.when[:12])


@pytest.mark.parametrize("spelling", ["fixed", "short", "unix"])
def test_rows_that_are_added_at_ten_hertz_get_their_own_times(cli, spelling):
    times = pd.date_range("2024-01-31 14:30", periods=60, freq="100ms")
    texts = {
        "fixed": [time.isoformat(" ", "milliseconds") for time in times],
        "short": [str(time).removesuffix("00000") for time in times],
        "unix": [f"{time:.1f}" for time in seconds(times)],
    }[spelling]
    log(texts, "time").drop([21, 22, 43]).to_csv("a.csv", index=False)
    assert not (done := cli("impute", "a.csv", "--add-missing-times", "-o", "b.csv")).code, done.err
    assert pd.read_csv("b.csv", dtype=str).time.tolist() == texts


def test_a_stray_date_is_named_before_any_work(cli):
    table = log(pd.date_range("2020", periods=99, freq="h").astype(str))
    table.loc[40, "when"] = "1970-01-01 00:00:00"
    table.to_csv("a.csv", index=False)
    assert cli("impute", "a.csv", "--add-missing-times").failed_with("line 42, column 1")


def test_one_unreadable_date_does_not_cost_the_clock(cli):
    table = log(pd.date_range("2020", periods=99).delete([50, 51]).astype(str))
    table.loc[[40, 50], "a"] = np.nan
    clean = barm.BARMImputer(ordered=True).fit_transform(table)
    table.loc[40, "when"] = "2020-02-3O"
    with pytest.warns(barm.RecoveryWarning, match="no date in row 40"):
        assert barm.BARMImputer(ordered=True).fit_transform(table).a.equals(clean.a)
    with pytest.raises(ValueError, match="no date in row"):
        barm.BARMImputer(ordered=True).fit(table.sample(frac=1, random_state=0))
    table.to_csv("a.csv", index=False)
    assert "no date in line 42" in cli("impute", "a.csv", "--ordered", "-o", "b.csv").err
    assert "2020-02-3O" in Path("b.csv").read_text()
