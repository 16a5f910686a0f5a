"""`--flags` and `--add-missing-times`, which add columns and rows to a file."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

READERS = {"csv": pd.read_csv, "parquet": pd.read_parquet, "xlsx": pd.read_excel}


def log(freq="h", count=40, **options):
    times = pd.date_range("2024-01-31", periods=count, freq=freq, **options)
    return pd.DataFrame({"time": times, "a": np.arange(count) / 2, "b": 50.0 - np.arange(count)})


def test_flags_stand_beside_the_filled_columns_and_all_else_stays(cli):
    Path("in.csv").write_text('# Site 4\nname;a;b;c\n"x";1,5;2;1\ny;;4;2\nz;4,5;6;\nw;6;8;4\n')
    lines = cli("impute", "in.csv", "--flags").out.splitlines()
    assert lines[:3] == ["# Site 4", "name;a;a_filled;b;c;c_filled", '"x";1,5;0;2;1;0']
    assert [line.split(";")[2::3] for line in lines[3:]] == [["1", "0"], ["0", "1"], ["0", "0"]]
    Path("again.csv").write_text("\n".join(lines))
    assert cli("impute", "again.csv", "--flags").failed_with("a_filled")


@pytest.mark.slow_after(3)
@pytest.mark.parametrize(
    ("source", "target"),
    [*zip(READERS, READERS, strict=True), ("csv", "xlsx"), ("xlsx", "parquet")],
)
def test_absent_times_get_rows_in_every_format(cli, source, target):
    full = log(count=30).assign(site="north")
    given = full.drop([5, 6, 24])
    given.loc[10, "a"] = np.nan
    getattr(given, f"to_{source.replace('xlsx', 'excel')}")(f"in.{source}", index=False)
    outcome = cli("impute", f"in.{source}", "--add-missing-times", "--flags", "-o", f"o.{target}")
    assert "skipped 3 of its time steps" in outcome.err + outcome.out
    out = READERS[target](f"o.{target}")
    assert list(out) == ["time", "a", "a_filled", "b", "b_filled", "site"]
    assert list(pd.to_datetime(out["time"], format="mixed")) == list(full["time"])
    assert np.allclose(out[["a", "b"]], full[["a", "b"]], atol=0.1) and set(out["site"]) == {
        "north"
    }
    assert np.flatnonzero(out["a_filled"]).tolist() == [5, 6, 10, 24]


@pytest.mark.parametrize(
    ("form", "freq"),
    [
        ("%Y%m%d%H%M", "h"),
        ("%d/%m/%Y %H:%M", "7h"),
        ("%-m/%-d/%y %-I:%M %p", "5h"),
        ("%d-%b-%Y", "D"),
        ("%B %-d, %Y", "W"),
        ("%Y-%m", "MS"),
        ("%Y-%m-%d", "ME"),
        ("%Y-%m-%dT%H:%M:%S%z", "15min"),
    ],
)
def test_new_times_are_written_as_the_others_are(cli, form, freq):
    full = log(freq, 24, tz="Asia/Kolkata").drop(columns="b")[:: -1 if freq in ("7h", "ME") else 1]
    full["time"] = full["time"].dt.strftime(form)
    full.drop([1, 2, 13]).to_csv("in.csv", index=False)
    assert not cli("impute", "in.csv", "--add-missing-times", "-o", "out.csv").code
    assert list(pd.read_csv("out.csv", dtype=str)["time"]) == list(full["time"])


@pytest.mark.slow
def test_a_clock_in_several_columns_and_groups(cli):
    times = (one := log("7h", 24)).pop("time").dt
    one = one.assign(year=times.year, month=times.month, day=times.day, hour=times.hour)
    full = pd.concat([one.assign(site=name) for name in "xy"], ignore_index=True)
    full.drop([4, 30]).to_csv("in.csv", index=False)
    assert not cli("impute", "in.csv", "--add-missing-times", "--by", "site", "-o", "out.csv").code
    assert (
        pd.read_csv("out.csv")
        .iloc[:, 2:]
        .equals(full.iloc[:, 2:].astype(pd.read_csv("in.csv").dtypes[2:]))
    )


def test_a_long_file(cli):
    log().drop(7).melt("time").to_csv("in.csv", index=False)
    assert not cli(
        "impute", "in.csv", "--long", "--add-missing-times", "--flags", "-o", "o.csv"
    ).code
    new = pd.read_csv("o.csv").query("value_filled == 1")
    assert set(new["time"]) == {"2024-01-31 07:00:00"}
    assert np.allclose(new["value"], [3.5, 43], atol=0.1)


@pytest.mark.slow
def test_closed_hours_are_not_absent(cli):
    full = log(count=24 * 6).query("8 <= time.dt.hour < 18")
    full.drop(34).to_csv("in.csv", index=False)
    assert not cli("impute", "in.csv", "--add-missing-times", "-o", "out.csv").code
    assert len(pd.read_csv("out.csv")) == len(full)


def test_what_cannot_be_added_is_refused(cli):
    log().drop(7).to_excel("in.xlsx", index=False)
    before = Path("in.xlsx").read_bytes()
    assert cli("impute", "in.xlsx", "--flags", "-o", "in.xlsx").failed_with("another output")
    assert Path("in.xlsx").read_bytes() == before
    Path("in.csv").write_text("a,b\n1,2\n,4\n3,6\n")
    assert cli("impute", "in.csv", "--add-missing-times").failed_with("needs dates")
