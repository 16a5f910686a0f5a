"""`barm fill` needs no options either."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from fields import clouds, weather
from scipy.ndimage import gaussian_filter


def test_a_long_file_whose_value_comes_first(cli):
    random = np.random.default_rng(0)
    sales = np.outer(random.uniform(50, 150, 12), 1 + random.normal(0, 0.05, 15).cumsum())
    keys = pd.MultiIndex.from_product([[f"s{n}" for n in range(12)], range(2000, 2015)])
    table = pd.Series(sales.ravel(), keys).rename_axis(["state", "year"]).reset_index(name="sales")
    table["sales"] = table["sales"].mask(random.random(len(table)) < 0.15)
    table[["sales", "year", "state"]].to_csv("in.csv", index=False)
    for options in ([], ["--long"]):
        assert not cli("fill", "in.csv", "-o", "out.csv", *options).code
        assert np.abs(pd.read_csv("out.csv")["sales"] / sales.ravel() - 1).mean() < 0.005


def test_a_triangle_of_claims_stays_positive(cli):
    random = np.random.default_rng(0)
    rows = [
        f"{2010 + year},{lag},{1e4 * 0.5**lag * random.lognormal(0, 0.4):.1f}"
        for year in range(10)
        for lag in range(10 - year)
    ]
    Path("in.csv").write_text("\n".join(["origin,lag,claims", *rows]))
    assert not cli("fill", "in.csv", "--long", "-o", "out.csv").code
    claims = pd.read_csv("out.csv")["claims"]
    assert len(claims) == 100 and claims.min() >= 0


def test_limits_and_text_are_filled(cli):
    random = np.random.default_rng(0)
    lead = random.lognormal(-3, 1, 80)
    table = pd.DataFrame({"zinc": 3 * lead * random.lognormal(0, 0.1, 80)})
    table["lead"] = np.where(lead < 0.02, "<0.02", lead.round(4).astype(str))
    table["soil"] = np.where(lead > 0.05, "clay", "sand")
    table.loc[lead.argmax(), "soil"] = None
    table.to_csv("in.csv", index=False)
    facts = json.loads(cli("fill", "in.csv", "-o", "out.csv", "--json").out)
    out, low = pd.read_csv("out.csv"), lead < 0.02
    assert facts["schema"]["censored"] == ["lead"] and out["soil"][lead.argmax()] == "clay"
    assert out["lead"][low].max() <= 0.02 and np.corrcoef(out["lead"][low], lead[low])[0, 1] > 0.8


def test_every_variable_of_a_file_is_filled(cli):
    field, dims = weather((10, 12, 12), seed=0), ("time", "y", "x")
    gaps = clouds(field.shape, share=0.2)
    cover = 10.0 + 30 * (gaussian_filter(np.random.default_rng(0).normal(size=(12, 12)), 3) > 0)
    variables = {
        "t": (dims, np.where(gaps, np.nan, field)),
        "p": (dims, np.where(gaps[::-1], np.nan, 1000 - 5 * field)),
        "cover": (dims[1:], np.where(gaps[0], np.nan, cover), {"flag_values": [10, 40]}),
    }
    xr.Dataset(variables).to_netcdf("in.nc")
    assert not cli("fill", "in.nc", "-o", "out.nc", "--std").code
    out = xr.load_dataset("out.nc")
    assert np.abs(out["t"] - field).to_numpy()[gaps].mean() < 0.2 * field.std()
    assert out["p"].notnull().all() and "p_std" in out
    assert set(np.unique(out["cover"])) == {10, 40}
    assert cli("fill", "in.nc", "--by", "t").failed_with("applies to tables")
