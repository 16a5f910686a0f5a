"""That writing a file changes nothing but its gaps, and what the check of that costs."""

import contextlib
import io
import tempfile
from pathlib import Path
from unittest import mock

import file_cases
import numpy as np
import pandas as pd
import xarray as xr
from common import heading, main, row, timed
from fields import clouds, weather

from barm._cli.main import run
from barm._support import replacing


def _quietly(arguments):
    with contextlib.redirect_stderr(io.StringIO()):
        return run(arguments)


def round_trips():
    heading("Format", "Files", "Refused", "Changed in silence")
    for maker in file_cases.MAKERS:
        with tempfile.TemporaryDirectory() as folder:
            seeds = range(1000, 1125)  # The tests use other seeds.
            found = [file_cases.trial(maker, seed, Path(folder), _quietly) for seed in seeds]
        refused = found.count(["refused"])
        row(maker.__name__, len(found), refused, sum(map(bool, found)) - refused)


def guard():
    heading("Run", "Seconds", "Share spent on reading back")
    random, spent, check = np.random.default_rng(0), [], replacing._checked
    table = random.standard_normal((50_000, 3)) @ random.standard_normal((3, 12))
    table = pd.DataFrame(table + random.normal(0, 0.3, table.shape)).round(3).add_prefix("x")
    table = table.mask(random.random(table.shape) < 0.1)
    values = weather((60, 96, 96), seed=0)
    stack = xr.Dataset(
        {"sst": (("time", "y", "x"), np.where(clouds(values.shape), np.nan, values))}
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.object(replacing, "_checked", lambda *own: spent.append(timed(check, *own)[1])),
    ):
        table.to_csv("a.csv", index=False)
        table.to_parquet("a.parquet")
        table[:10_000].to_excel("a.xlsx", index=False)
        stack.to_netcdf("a.nc")
        for source, target in (
            ("csv", "csv"),
            ("parquet", "parquet"),
            ("csv", "parquet"),
            ("xlsx", "xlsx"),
            ("nc", "nc"),
            ("nc", "zarr"),
        ):
            spent.clear()
            command = "complete" if source == "nc" else "impute"
            seconds = timed(_quietly, [command, f"a.{source}", "-o", f"b.{target}"])[1]
            row(f"{source} to {target}", f"{seconds:.1f}", f"{sum(spent) / seconds:.1%}")


if __name__ == "__main__":
    main(round_trips, guard)
