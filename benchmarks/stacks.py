"""Cloudy fields beside DINEOF, and stacks that are larger than memory."""

import contextlib
import io
import logging
import subprocess
import sys
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from common import data_folder, heading, main, row, timed, timed_alone
from distributed import Client, LocalCluster
from distributed.diagnostics import MemorySampler
from fields import clouds, interpolated, weather

import barm

LIMIT = 750e6


def rmse(estimate, truth, cells):
    return float(np.sqrt(np.mean((estimate - truth)[cells] ** 2)))


def cases():
    yield "ERA5", xr.load_dataset(data_folder() / "stacks" / "era5_uk.nc").t2m.values[:240]
    yield "Made, persistent", weather((100, 40, 50), seed=10)
    yield "Made, independent frames", weather((60, 30, 48), seed=11, memory=0)
    yield "Made, independent and noisy", weather((50, 18, 30), seed=12, memory=0, noise=0.2)


def dineof(given):
    """With up to 20 modes. The package fills logarithms, so it is given exponentials."""
    from pydineof import run_2D

    level, unit = np.nanmean(given), np.nanstd(given)
    coords = {"time": np.arange(len(given)).astype("M8[D]").astype("M8[ns]")}
    array = xr.DataArray(np.exp((given - level) / unit), coords, ("time", "y", "x"))
    with contextlib.redirect_stdout(io.StringIO()):
        filled = run_2D(array, nev=20, ncv=26, alpha=0, seed=0)
    return np.log(filled.transpose("time", "y", "x").values) * unit + level


def covered(result, truth, cells):
    return f"{np.mean((np.abs(result.matrix - truth) <= 1.645 * result.predictive_std)[cells]):.0%}"


def cloudy():
    heading(
        *("Half under clouds", "RMSE", "÷ DINEOF", "Seconds", "÷ DINEOF", "90% covers"),
        *("Lost frames: RMSE ÷ interpolation", "90% covers"),
    )
    for name, truth in cases():
        given = np.where(hidden := clouds(truth.shape), np.nan, truth)
        (result, seconds), (other, theirs) = timed(barm.complete, given), timed_alone(dineof, given)
        error, rival = (rmse(each, truth, hidden) for each in (result.matrix, other))
        lost = np.zeros(truth.shape, dtype=bool)
        lost[5::10] = True
        again = barm.complete(given := np.where(lost, np.nan, truth))
        gain = rmse(again.matrix, truth, lost) / rmse(interpolated(given), truth, lost)
        row(
            f"{name}, {'×'.join(map(str, truth.shape))}",
            *(f"{error:.3f}", f"{error / rival:.2f}", f"{seconds:.1f}", f"{seconds / theirs:.2f}"),
            *(covered(result, truth, hidden), f"{gain:.2f}", covered(again, truth, lost)),
        )


def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    return LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=int(LIMIT), **options)


def growth():
    heading("Stack", "Solved", "Tiles", "RMSE", "Seconds")
    for frames in (40, 400):
        truth = weather((frames, 96, 96), seed=13)
        given = np.where(hidden := clouds(truth.shape), np.nan, truth)

        def report(how, X, truth=truth, hidden=hidden):
            (result, filled), seconds = timed(lambda: (r := barm.complete(X), np.asarray(r.matrix)))
            error = f"{rmse(filled, truth, hidden):.4f}"
            row(f"{len(X)}×96×96", how, len(result.tiles), error, f"{seconds:.1f}")

        report("In memory", given)
    with cluster() as workers, Client(workers), tempfile.TemporaryDirectory() as folder:
        da.from_array(given, (7, 50, 96)).to_zarr(folder)
        report("On Dask, in chunks of 7×50×96", da.from_zarr(folder))


def larger_than_memory():
    """One cloudy region is repeated side by side. No tile is wide enough to see it twice."""
    truth = weather((960, 180, 181), seed=14)
    given = np.where(hidden := clouds(truth.shape), np.nan, truth)
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.zarr"), Path(folder, "out.zarr")
        whole = da.tile(da.from_array(given, (8, 180, 181), name=False), (1, 4, 4))
        xr.Dataset({"sst": (("time", "y", "x"), whole)}).to_zarr(
            source, encoding={"sst": {"compressors": None}}
        )
        command = [sys.executable, "-m", "barm", "complete", source, "-o", target, "--scheduler"]
        with cluster() as workers, Client(workers), (sampler := MemorySampler()).sample("run"):
            command.append(workers.scheduler_address)
            seconds = timed(subprocess.run, command, check=True, stdout=subprocess.DEVNULL)[1]
        error = rmse(xr.open_zarr(target).sst[:, 180:360, 181:362].values, truth, hidden)
    heading(
        *("Zarr to Zarr", "GB", "Workers' limit, GB", "Their peak, GB", "RMSE", "Seconds"),
        "Worker-seconds a million cells",
    )
    peak = max(used for _, used in sampler.samples["run"])
    row(
        "×".join(map(str, whole.shape)),
        *(f"{size / 1e9:.1f}" for size in (whole.nbytes, 2 * LIMIT, peak)),
        *(f"{error:.3f}", f"{seconds:.0f}", f"{2e6 * seconds / whole.size:.1f}"),
    )


if __name__ == "__main__":
    main(cloudy, growth, larger_than_memory)
