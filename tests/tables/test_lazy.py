"""On a cluster on loopback. Its workers are threads, except where one must be killed."""

import json
import os
import signal
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from barm import BARMImputer
from barm._tables.model import learning

OPTIONS = {"host": "127.0.0.1", "n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(processes=False, protocol="tcp", **OPTIONS) as running:
        yield running


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        yield connected


@pytest.fixture(autouse=True)
def _small_sample(monkeypatch):
    """So that EM runs over the blocks, as it does for a large table."""
    monkeypatch.setattr(learning, "_SAMPLE_ROWS", 400)


def table(rows=3000):
    random = np.random.default_rng(0)
    X = random.standard_normal((rows, 2)) @ random.standard_normal((2, 6))
    X += 0.3 * random.standard_normal(X.shape)
    X[:, 1:][random.random((rows, 5)) < 0.2] = np.nan
    return X


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("chunks", [(1500, 4), ((1, 0, 2999), (6,))])
def test_arrays_give_the_in_memory_result(client, chunks):
    X, lazy = table(), da.from_array(table(), chunks)
    expected, imputer = BARMImputer(add_indicator=True).fit(X), BARMImputer(add_indicator=True)
    filled = imputer.fit_transform(lazy)
    assert isinstance(filled, da.Array)
    assert_allclose(filled.compute(), expected.transform(X), atol=1e-6)
    assert_allclose(imputer.transform_std(lazy).compute(), expected.transform_std(X), atol=1e-6)


@pytest.mark.slow
def test_frames_give_the_in_memory_result(client):
    X = pd.DataFrame(table(), columns=list("abcdef"), index=np.arange(3000) * 2)
    X["g"] = pd.array([None, *range(2999)], "Int64")
    filled = BARMImputer().fit_transform(dd.from_pandas(X, npartitions=7))
    assert isinstance(filled, dd.DataFrame)
    pd.testing.assert_frame_equal(filled.compute(), BARMImputer().fit_transform(X), atol=1e-6)


def test_transform_computes_nothing():
    def fail(block):
        raise AssertionError("computed")

    lazy = da.zeros((10, 6)).map_blocks(fail, meta=np.empty((0, 0)))
    filled = BARMImputer().fit(table()).transform(lazy)
    with pytest.raises(AssertionError, match="computed"):
        filled.compute()


@pytest.mark.slow
def test_a_killed_worker_changes_nothing(tmp_path):
    def read(block, block_id=None):
        """The sixth read of one block, which is during EM, kills its worker."""
        if block_id[0] == 3:
            with (tmp_path / "reads").open("a") as log:
                log.write("x")
            if (tmp_path / "reads").read_text() == "x" * 6:
                os.kill(os.getpid(), signal.SIGKILL)
        return block

    X = table()
    lazy = da.from_array(X, (500, 6)).map_blocks(read, meta=np.empty((0, 0)))
    with LocalCluster(**OPTIONS) as processes, Client(processes):
        imputer = BARMImputer().fit(lazy)
    assert len((tmp_path / "reads").read_text()) > 6
    assert_allclose(imputer.transform(X), BARMImputer().fit_transform(X), atol=1e-6)


def test_a_parquet_folder(cli, cluster):
    X = pd.DataFrame(table(), columns=list("abcdef")).assign(
        town="x", n=pd.array([None, *range(2999)], "Int64")
    )
    for number in range(3):
        Path(f"in/part={number}").mkdir(parents=True)
        X[1000 * number :][:1000].to_parquet(f"in/part={number}/data.parquet", row_group_size=600)
    options = "--scheduler", cluster.scheduler_address, "--std", "std", "--plot", "p.png", "--json"
    facts = json.loads(cli("impute", "in", "-o", "out", *options).out)
    assert facts["filled"] == X.isna().to_numpy().sum()
    filled, numeric = pd.read_parquet("out"), X.drop(columns="town")
    keyed = numeric.assign(part=(np.arange(3000) // 1000).astype(str))
    expected = BARMImputer(round_whole=True).fit_transform(keyed)[numeric.columns].to_numpy(float)
    assert facts["columns"][-1]["name"] == "part" and list(pd.read_parquet("out/part=1")) == list(X)
    assert_allclose(filled[numeric.columns], expected, atol=1e-6)
    assert (filled["town"] == "x").all()
    assert np.array_equal(pd.read_parquet("std")[numeric.columns] > 0, numeric.isna())
    assert cli("impute", "in", "-o", "out").failed_with("exists already")
    assert sorted(path.name for path in Path().iterdir()) == ["in", "out", "p.png", "std"]


@pytest.mark.slow
def test_reproduce_sends_its_trials_to_the_cluster(cli, cluster):
    before = cluster.scheduler.n_tasks
    cli(
        "reproduce",
        "convergence",
        "--tiny",
        "-o",
        "there",
        "--scheduler",
        cluster.scheduler_address,
    )
    cli("reproduce", "convergence", "--tiny", "-o", "here", "--jobs", 1)
    assert cluster.scheduler.n_tasks > before
    pd.testing.assert_frame_equal(
        *(pd.read_csv(f"{where}/convergence.csv") for where in ("there", "here"))
    )
