import datetime
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

K = np.arange(1.0, 17) / 3
FULL = pd.DataFrame(
    {
        "code": [f"{i:03}" for i in range(16)],
        "note": ["=1+1", *"abcdefghijklmno"],
        "a": K,
        "b": 2 * K + 1,
        "c": -5 * K,
    }
)
GAPPY = FULL.copy()
GAPPY.loc[3, "a"] = GAPPY.loc[7, "b"] = np.nan
TEXT = {"dtype": {"code": str}, "float_precision": "round_trip"}
READERS = {
    "csv": lambda name: pd.read_csv(name, **TEXT),
    "tsv": lambda name: pd.read_csv(name, sep="\t", **TEXT),
    "xlsx": lambda name: pd.read_excel(name, dtype={"code": str}),
    "parquet": pd.read_parquet,
}


@pytest.fixture(autouse=True)
def _inputs(cli):
    GAPPY.to_csv("in.csv", index=False)
    GAPPY.to_csv("in.tsv", index=False, sep="\t")
    GAPPY.to_parquet("in.parquet")
    book = openpyxl.Workbook()
    for row in [list(GAPPY), *GAPPY.astype(object).where(GAPPY.notna(), None).to_numpy().tolist()]:
        book.active.append(row)
    book.active["B2"].data_type = "s"
    book.save("in.xlsx")


@pytest.mark.slow_after(6)
@pytest.mark.parametrize("target", READERS)
@pytest.mark.parametrize("source", READERS)
def test_between_formats(cli, source, target):
    code, _, err = cli("impute", f"in.{source}", "-o", f"out.{target}")
    before, after = READERS[source](f"in.{source}"), READERS[target](f"out.{target}")
    assert code == 0
    assert "Filled 2 cells" in err
    assert "Passed through unchanged: code, note" in err
    if source in ("xlsx", "parquet") and target in ("csv", "tsv"):
        assert "has an apostrophe in front" in err
        before = before.replace("=1+1", "'=1+1")
    assert after.where(before.notna()).to_csv() == before.to_csv()
    assert_allclose(after[["a", "b"]], FULL[["a", "b"]], atol=1e-3)


def test_a_workbook_keeps_its_other_contents(cli):
    book = openpyxl.Workbook()
    book.active["A1"] = "=2+2"
    sheet = book.create_sheet("data")
    sheet.append([None, "Readings"])
    sheet.append([None, "day", "x", "y"])
    for k in range(1, 9):
        sheet.append([None, datetime.datetime(2020, 1, k), k, "#N/A" if k == 4 else 2 * k])
    book.save("in.xlsx")
    assert cli("impute", "in.xlsx", "--sheet", "data", "-o", "out.xlsx").code == 0
    book = openpyxl.load_workbook("out.xlsx")
    assert (book.active["A1"].value, book["data"]["B1"].value) == ("=2+2", "Readings")
    assert [c.value for c in book["data"][6][1:]] == [
        datetime.datetime(2020, 1, 4),
        4,
        pytest.approx(8, abs=0.01),
    ]


def test_parquet_keeps_its_index_and_types(cli):
    columns = {"a": pd.array([1, 2, None, 5, 6], "Int64"), "b": np.array([2, 4, 7, 10, 12], "i1")}
    pd.DataFrame(columns, pd.Index([9, 5, 7, 1, 0], name="key")).to_parquet("in.parquet")
    cli("impute", "in.parquet", "-o", "out.parquet", "--no-round")
    after = pd.read_parquet("out.parquet")
    assert (after.index.tolist(), after["b"].dtype) == ([9, 5, 7, 1, 0], "i1")
    assert after.loc[7, "a"] == pytest.approx(3.5, abs=0.1)


def test_selection_bounds_deviations_and_plot(cli):
    options = ["--columns", "a,5", "--max", "a=1", "--std", "std.csv", "--plot", "p.png", "--json"]
    facts = json.loads(cli("impute", "in.csv", "-o", "out.csv", *options).out)
    after, std = READERS["csv"]("out.csv"), READERS["csv"]("std.csv")
    assert [(c["name"], c["filled"]) for c in facts["columns"]] == [("a", 1), ("c", 0)]
    assert facts["columns"][0]["error"] < facts["columns"][0]["mean_error"]
    assert after.loc[3, "a"] == 1
    assert np.isnan(after.loc[7, "b"])
    assert np.flatnonzero(std["a"]).tolist() == [3]
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_a_saved_model_finds_its_columns_by_name(cli):
    cli("impute", "in.csv", "--save-model", "model.npz")
    Path("new.csv").write_text("c,extra,b,a\n-10,7,,2\n")
    cli("impute", "new.csv", "--model", "model.npz", "-o", "out.csv")
    assert_allclose(pd.read_csv("out.csv"), [[-10, 7, 5, 2]], atol=1e-3)
    Path("new.csv").write_text("c,b\n1,2\n")
    assert cli("impute", "new.csv", "--model", "model.npz").failed_with("no column 'a'")


@pytest.mark.parametrize("target", ["csv", "parquet"])
def test_long_form(cli, target):
    long = GAPPY.drop(columns="note").melt("code").drop(index=3)
    long.to_csv("long.csv", index=False)
    assert cli("impute", "long.csv", "--long", "-o", f"out.{target}").code == 0
    after = READERS[target](f"out.{target}").pivot(index="code", columns="variable", values="value")
    assert_allclose(after, FULL[["a", "b", "c"]], atol=1e-3)
    pd.concat([long, long[:1]]).to_csv("long.csv", index=False)
    assert cli("impute", "long.csv", "--long").failed_with(
        "line 49: the pair 000, a is listed twice"
    )


def test_an_empty_column_is_named(cli):
    Path("in.csv").write_text("a,b,c\n4,,1\n8,,2\n6,,\n")
    _, out, err = cli("impute", "in.csv")
    assert out.startswith("a,b,c\n4,,1\n8,,2\n6,,1")
    assert "hold no values: b" in err


def test_outputs_must_differ(cli):
    assert cli("impute", "in.csv", "--std", "in.csv").failed_with("named twice")


@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("seattle_toy_data.npy", [], (75, 72)),
        ("gasoline_nir.csv", [], (60, 401)),
        ("metaboliteDataComplete.csv", [], (154, 52)),
        ("california_prop99.csv", ["--long"], (39, 31)),
        ("fertility.csv", [], (219, 54)),
        ("Data_Cortex_Nuclear.xls", [], (1080, 81)),
        ("jester5k.csv", [], (5000, 100)),
        ("AirQualityUCI.xlsx", ["--na", "-200"], (9357, 13)),
        ("AirQualityUCI_decimal_comma.csv", ["--na", "-200"], (9357, 14)),
    ],
)
def test_real_files(cli, data, name, options, shape):
    facts = json.loads(
        cli("impute", data / "tables" / name, "-o", "out.csv", "--json", *options).out
    )
    assert (facts["rows"], len(facts["columns"])) == shape
