"""Frames and arrays as other libraries hand them over."""

import os
import subprocess
import sys

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pylops
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import barm
from barm import BARMImputer

pytestmark = pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")

TRUTH = np.outer(np.arange(1.0, 31), [1, 2, 5])
GAPPY = np.where(np.arange(90).reshape(30, 3) % 11 == 4, np.nan, TRUTH)
COLUMNS = dict(zip("abc", GAPPY.T, strict=True))
IDS = 2**60 + 1 + 3 * np.arange(30)
MAKERS = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "lazy": pl.LazyFrame,
    "pyarrow": pa.table,
    "dask": lambda columns: dd.from_pandas(pd.DataFrame(columns), 2),
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_every_library_is_completed_and_matched_by_name(make):
    assert_allclose(barm.complete(make(COLUMNS)).matrix, TRUTH)
    wrong = make(COLUMNS | {"a": np.r_[50, GAPPY[1:, 0]]})
    weights = make({"c": np.ones(30), "b": np.ones(30), "a": np.r_[0, np.ones(29)]})
    assert_allclose(barm.complete(wrong, weights=weights, outliers=False).matrix, TRUTH)
    with pytest.raises(ValueError, match="same order"):
        BARMImputer().fit(make(COLUMNS)).transform(make({name: COLUMNS[name] for name in "cab"}))
    ratings = {"rating": [5.0, 3, 4, 1], "item": list("xyxy"), "user": IDS[[0, 0, 1, 1]]}
    assert_array_equal(barm.Recommender().fit(make(ratings)).users_, IDS[:2])


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_false_is_no_gap(make):
    flags = np.arange(30) % 3 == 0
    result = BARMImputer(missing_values=0).fit_transform(make(COLUMNS | {"flag": flags}))
    assert_array_equal(np.asarray(result["flag"]), flags)


@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame])
def test_large_integers_survive_set_output(make, output):
    imputer = BARMImputer().set_output(transform=output)
    assert imputer.fit_transform(make(COLUMNS | {"key": IDS}))["key"].to_list() == IDS.tolist()


def test_large_integers_survive_dask_and_objects():
    frame = pd.DataFrame(COLUMNS | {"key": IDS})
    lazy = BARMImputer(missing_values=-1).fit_transform(dd.from_pandas(frame, 3))
    assert lazy.compute()["key"].tolist() == IDS.tolist()
    filled = BARMImputer().fit_transform(frame.to_numpy(object))
    assert filled[:, 3].tolist() == IDS.tolist()
    assert_allclose(filled[:, :3].astype(float), TRUTH, rtol=0.2)


def test_masked_blocks_are_gaps():
    masked = np.ma.masked_array(np.nan_to_num(GAPPY, nan=999), np.isnan(GAPPY))
    result = barm.complete(da.from_array(masked, 10, asarray=False), outliers=False)
    assert_allclose(result.matrix, TRUTH)


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_bounds_go_by_label(kind):
    imputer = BARMImputer(min_value=kind({"c": 500, "a": 0}))
    filled = imputer.fit_transform(pd.DataFrame(COLUMNS)).to_numpy()
    assert np.all(filled[np.isnan(GAPPY[:, 2]), 2] == 500)
    assert filled[:, :2].max() < 70
    with pytest.raises(ValueError, match="min_value names 'z'"):
        BARMImputer(min_value=kind({"z": 1})).fit(pd.DataFrame(COLUMNS))


@pytest.mark.parametrize("dtype", ["string", "string[pyarrow]", "boolean", "category", "float64"])
def test_a_category_with_no_values(dtype):
    levels = [True, False] if dtype == "boolean" else ["low", "high"]
    frame = pd.DataFrame(COLUMNS | {"k": np.repeat(levels, 15)})
    empty = pd.Series([None] * 30, dtype=dtype)
    assert BARMImputer().fit_transform(frame.assign(k=empty))["k"].isna().all()
    filled = BARMImputer().fit(frame).transform(frame.assign(k=empty))["k"]
    assert filled.tolist()[::29] == levels
    assert dtype == "float64" or str(filled.dtype) == str(empty.dtype)


@pytest.mark.parametrize("known", [True, False])
def test_dask_categories(known):
    frame = pd.DataFrame(COLUMNS | {"k": ["low"] * 14 + [None] + ["high"] * 14 + [None]})
    lazy = dd.from_pandas(frame.astype({"k": "category"}) if known else frame, 3)
    filled = BARMImputer().fit_transform(lazy.astype({"k": "category"})).compute()["k"]
    assert (filled.iloc[-1], str(filled.dtype)) == ("high", "category")


def test_wide_integers_and_labelled_arrays():
    frame = pl.DataFrame(COLUMNS).with_columns(
        key=pl.Series([None, *range(2, 31)], dtype=pl.Int128)
    )
    assert BARMImputer().fit_transform(frame)["key"][1:].to_list() == list(range(2, 31))
    xr = pytest.importorskip("xarray")
    assert_allclose(BARMImputer().fit_transform(xr.DataArray(GAPPY)), TRUTH, rtol=0.2)
    with pytest.raises(ValueError, match="Dataset"):
        BARMImputer().fit(xr.Dataset({"a": xr.DataArray(GAPPY)}))


def test_a_repeated_cell_keeps_each_weight(cli):
    rows, cols = (np.append(0, index) for index in np.nonzero(~np.isnan(GAPPY)))
    values, weights = np.append(99, GAPPY[~np.isnan(GAPPY)]), np.sign(np.arange(len(rows)))
    X, W = (scipy.sparse.coo_array((own, (rows, cols))) for own in (values, 1.0 * weights))
    assert_allclose(barm.complete(X, weights=W, outliers=False).matrix, TRUTH)
    for name, own in (("in.csv", values), ("w.csv", weights)):
        np.savetxt(name, np.c_[rows, cols, own], delimiter=",")
    assert not cli("complete", "in.csv", "--triplets", "--weights", "w.csv", "-o", "out.npy").code
    assert_allclose(np.load("out.npy"), TRUTH)


@pytest.mark.parametrize("dtype", ["complex64", "complex128", complex])
@pytest.mark.parametrize("unit", [1, 1 + 1j])
def test_a_complex_restriction(dtype, unit):
    seen = np.flatnonzero(~np.isnan(GAPPY))
    result = barm.recover(
        pylops.Restriction(90, seen, dtype=dtype), unit * TRUTH.flat[seen], (30, 3)
    )
    assert_allclose(result.matrix, unit * TRUTH)


def test_the_cache_follows_every_kernel_file(monkeypatch, tmp_path):
    from barm._kernels import cache

    monkeypatch.setattr(cache, "_HERE", tmp_path)
    folders = set()
    for text in ("one", "two", "one"):
        (tmp_path / "helper.py").write_text(text)
        folders.add(cache._folder.__wrapped__())
    assert len(folders) == 2


def test_without_the_compiler_it_says_why():
    command = [sys.executable, "-c", "import barm, numpy; barm.complete(numpy.ones((70, 70)))"]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert "cannot run with NUMBA_DISABLE_JIT" in run.stderr.splitlines()[-1]


def test_lists_of_masked_arrays_keep_their_masks():
    full = np.einsum("i,j,k", [1.0, 2, 3, 4], [1, 2, 4, 5], [1, 3, 4, 7])
    stack = np.ma.masked_equal(np.where(np.arange(64).reshape(4, 4, 4) == 21, -1, full), -1)
    assert np.allclose(barm.complete(list(stack)).matrix, full)
    assert np.allclose(barm.complete(list(stack[1])).matrix, full[1])
    assert barm.BARMImputer().fit_transform(list(stack[1]))[1, 1] == pytest.approx(12, rel=0.1)


@pytest.mark.parametrize("series", [pl.Series, pa.array])
def test_a_series_of_any_library(series):
    full = np.sin(np.arange(80) / 6)
    gappy = series([None if row == 30 else value for row, value in enumerate(full.tolist())])
    assert np.allclose(barm.complete(gappy).matrix, full, atol=0.02)
