"""Stata, SPSS and Feather files keep their labels, and declared missing codes are gaps."""

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

RANDOM = np.random.default_rng(0)
SEX = RANDOM.integers(1, 3, 120)
FULL = pd.DataFrame(
    {"sex": SEX * 1.0, "height": (150 + 15 * SEX + RANDOM.normal(size=120)).round(1)}
)
FULL["weight"] = (FULL.height - 100 + RANDOM.normal(size=120)).round(1)
FULL["name"], FULL["day"] = (
    [f"Zoë {n}" for n in range(120)],
    pd.date_range("2024", periods=120).date,
)
LABELS = {"column_labels": {"height": "Height in cm"}, "file_label": "Survey"}


def saved(suffix, rows=FULL.index):
    table = FULL.astype({"sex": object, "weight": object})
    table.loc[2, "height"] = np.nan
    if suffix == "sav":
        table.loc[3, "sex"], table.loc[4, "weight"] = 9.0, 998.0
        codes = {"missing_ranges": {"sex": [9], "weight": [{"lo": 990, "hi": 999}]}}
        values = {"sex": {1: "woman", 2: "man", 9: "refused"}, "weight": {998: "unknown"}}
    else:
        table.loc[3, "sex"], table.loc[4, "weight"] = "a", "b"
        codes = {"missing_user_values": {"sex": ["a"], "weight": ["b"]}}
        values = {"sex": {1: "woman", 2: "man", "a": "refused"}}
    write = getattr(pyreadstat, f"write_{suffix}")
    write(table.loc[rows], f"a.{suffix}", variable_value_labels=values, **codes, **LABELS)
    return lambda name: getattr(pyreadstat, f"read_{suffix}")(f"{name}.{suffix}", user_missing=True)


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_labels_and_missing_codes_survive(cli, suffix):
    read = saved(suffix)
    others = "--std", f"s.{suffix}", "--probabilities", f"p.{suffix}"
    assert "Filled 3 cells" in cli("impute", f"a.{suffix}", "-o", f"b.{suffix}", *others).err
    (_, before), (filled, after) = read("a"), read("b")
    assert (
        filled[["sex", "name", "day"]].to_numpy().tolist()
        == FULL.iloc[:, [0, 3, 4]].values.tolist()
    )
    assert np.count_nonzero(filled.iloc[:, 1:3] != FULL.iloc[:, 1:3]) == 2
    assert np.allclose(filled.iloc[:, 1:3], FULL.iloc[:, 1:3], atol=3)
    for name in ("variable_value_labels", "missing_ranges", "column_labels", "file_label"):
        assert getattr(after, name) == getattr(before, name)
    assert read("s")[0].height[2] > 0 and read("p")[0].sex[3] > 0.9
    # A code stays in a column that is not filled.
    assert not cli("complete", f"a.{suffix}", "-o", f"b.{suffix}").code
    assert read("b")[0].sex[3] == read("a")[0].sex[3]
    assert cli("impute", f"a.{suffix}").out.splitlines()[4].startswith(("woman,", "man,"))


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_rows_and_flags_can_be_added(cli, suffix):
    read = saved(suffix, FULL.index.drop(50))
    done = cli("impute", f"a.{suffix}", "-o", f"b.{suffix}", "--add-missing-times", "--flags")
    assert not done.code, done.err
    filled = read("b")[0]
    assert list(filled.day) == list(FULL.day) and filled.sex[50] in (1, 2)
    assert np.flatnonzero(filled.height_filled).tolist() == [2, 50]


def test_such_a_file_is_made_only_from_one(cli):
    FULL.to_csv("a.csv")
    assert cli("impute", "a.csv", "-o", "b.dta").failed_with("extension must be")


def test_feather(cli):
    table = pl.from_pandas(FULL.assign(height=FULL.height.mask(FULL.index == 2)))
    table.with_columns(kind=pl.col("sex").cast(str).cast(pl.Categorical)).write_ipc("a.feather")
    assert not cli("impute", "a.feather", "-o", "b.feather").code
    before, after = pl.read_ipc("a.feather"), pl.read_ipc("b.feather")
    assert after.schema == before.schema and after.drop("height").equals(before.drop("height"))
    assert after["height"][2] == pytest.approx(FULL.height[2], abs=3)
    FULL.to_csv("a.csv", index=False)
    assert not cli("impute", "a.csv", "-o", "c.feather").code
    assert pd.read_feather("c.feather").weight.equals(FULL.weight)
