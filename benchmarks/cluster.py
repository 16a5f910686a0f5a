"""The imputer and `complete` on a `distributed` cluster of two worker processes on loopback."""

import logging
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from common import heading, main, row, timed
from distributed import Client, LocalCluster
from distributed.diagnostics import MemorySampler

import barm
from barm._stacks import shared

COLUMNS, LIMIT = 20, 600e6


def block(rows, seed):
    """Rank 5 with noise, and 10% gaps."""
    random, loadings = (
        np.random.default_rng(seed),
        np.random.default_rng(0).standard_normal((5, COLUMNS)),
    )
    X = random.standard_normal((rows, 5)) @ loadings + 0.3 * random.standard_normal((rows, COLUMNS))
    X[random.random(X.shape) < 0.1] = np.nan
    return X


def cluster(**options):
    options |= {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    return LocalCluster(n_workers=2, threads_per_worker=1, **options)


def larger_than_memory():
    rows, names = 100_000, [f"x{column}" for column in range(COLUMNS)]
    parts = round(1.4 * 2 * LIMIT / (8 * rows * COLUMNS))
    with tempfile.TemporaryDirectory() as folder, cluster(memory_limit=int(LIMIT)) as workers:
        source, target = Path(folder, "in"), Path(folder, "out")
        source.mkdir()
        for part in range(parts):
            table = pa.table(list(block(rows, 1 + part).T), names=names)
            pq.write_table(
                table, source / f"{part:03}.parquet", use_dictionary=False, compression="none"
            )
        command = [sys.executable, "-m", "barm", "impute", source, "-o", target, "--scheduler"]
        with Client(workers), (sampler := MemorySampler()).sample("run"):
            run = timed(
                subprocess.run,
                [*command, workers.scheduler_address],
                check=True,
                capture_output=True,
            )
        last = pq.read_table(target / f"{parts - 1:03}.parquet").to_pandas()
        assert len(list(target.iterdir())) == parts and not last.isna().any(axis=None)
    heading("Rows", "Table, GB", "Workers' limit, GB", "Workers' peak, GB", "Seconds")
    peak = max(used for _, used in sampler.samples["run"])
    sizes = (f"{size / 1e9:.1f}" for size in (8 * rows * COLUMNS * parts, 2 * LIMIT, peak))
    row(f"{rows * parts:,}", *sizes, f"{run[1]:.0f}")


def few_entries():
    """Rank 5 with noise, of which 2% is seen. The error is from the noise-free matrix."""
    heading("12,000×6,000", "Error ÷ that in memory", "90% covers", "Seconds")
    random = np.random.default_rng(0)
    truth = random.standard_normal((12_000, 5)) @ random.standard_normal((5, 6000))
    X, seen = np.full(truth.shape, np.nan), random.random(truth.shape, np.float32) < 0.02
    X[seen] = truth[seen] + random.normal(0, 0.3, seen.sum())
    best = np.linalg.norm(barm.complete(X).matrix[:1000] - truth[:1000])
    with tempfile.TemporaryDirectory() as folder, cluster() as workers:
        da.from_array(X, (1000, 2000), name=False).to_zarr(folder)
        for name, most in (
            ("Entries gathered", seen.sum()),
            ("A fifth, then sweeps", seen.sum() / 5),
        ):
            with Client(workers), patch.object(shared, "GATHERED", int(most) + 1):
                result, seconds = timed(barm.complete, da.from_zarr(folder))
                missed, std = da.compute(result.matrix[:1000] - truth[:1000], result.std[:1000])
            covered = np.mean(np.abs(missed) < 1.645 * std)
            row(name, f"{np.linalg.norm(missed) / best:.3f}", f"{covered:.0%}", f"{seconds:.1f}")


if __name__ == "__main__":
    main(larger_than_memory, few_entries)
