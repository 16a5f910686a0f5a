"""Generated files of every format change only in their gaps; and the guard that sees to that."""

import contextlib
import json
import signal
import subprocess
import sys
from pathlib import Path

import file_cases
import numpy as np
import pytest

from barm._cli import main
from barm._cli.main import run
from barm._io.formats import delimited, elements, parquet, sheet
from barm._io.stacks import netcdf, raster, repainting, stores
from barm._io.writing import writer
from barm._support import replacing

EACH = pytest.mark.parametrize("maker", file_cases.MAKERS, ids=lambda maker: maker.__name__)


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def made(maker):
    case = maker(np.random.default_rng(0), Path(maker.__name__))
    return ["complete", str(case.path), "-o", str(case.path), "--max-iter", "1", *case.options]


@EACH
def test_only_the_gaps_change(maker, tmp_path):
    assert [file_cases.trial(maker, seed, tmp_path, run) for seed in range(5)] == [[]] * 5


def spoiled(owner, name, spoil):
    """A patch under which the function `name` gets other arguments than it should."""
    plain = getattr(owner, name)
    return owner, name, lambda *given, **more: plain(*spoil(*given), **more)


BREAKS = {
    "netcdf": spoiled(netcdf, "store", lambda to, at, values: (to, at, values // 2)),
    "store": spoiled(stores, "store", lambda to, at, values: (to, at, values[::-1])),
    "tiff": spoiled(repainting, "_repaint", lambda a, b, samples, c: (a, b, samples // 2, c)),
    "geotiff": spoiled(raster.Raster, "_update", lambda own, to, X, n: (own, to, X // 2, n)),
    "matlab": spoiled(elements.Classic, "with_matrix", lambda own, name, X: (own, name, X + 1)),
    "array": spoiled(writer.arrays, "write_array", lambda to, X, *more: (to, X.T, *more)),
    "text": spoiled(
        delimited.DelimitedFile,
        "edited",
        lambda own, edits: (own, (edit._replace(cells={0: "", **edit.cells}) for edit in edits)),
    ),
    "workbook": spoiled(sheet, "_edited", lambda text, edits, *more: (text, {1: {2: 0}}, *more)),
    "parquet": spoiled(
        parquet.ArrowTable,
        "filled",
        lambda own, new, data: (own, new, data.set_column(4, "d", data["a"])),
    ),
}


@EACH
def test_a_broken_writer_is_caught_and_nothing_is_lost(cli, monkeypatch, maker):
    arguments = made(maker)
    if maker is file_cases.array:
        np.save("array.npy", np.load("array.npy").reshape(-1, 7))
    before = snapshot()
    monkeypatch.setattr(*BREAKS[maker.__name__])
    outcome = cli(*arguments)
    assert outcome.failed_with("wrong when it was read back"), outcome.err
    assert snapshot() == before


def test_a_conversion_that_loses_something_is_caught(cli, monkeypatch):
    arguments = made(file_cases.text)
    monkeypatch.setattr(*spoiled(parquet, "_array", lambda cells: (cells[::-1],)))
    assert cli(*arguments, "-o", "out.parquet").failed_with("row 2 changed")
    arguments = made(file_cases.netcdf)
    monkeypatch.setattr(*spoiled(stores, "create", lambda path, groups: (path, {})))
    assert cli(*arguments, "-o", "out.zarr").failed_with("changed in title")
    assert not list(Path().glob("*out*")) + list(Path().glob(".barm*"))


# Each file is written in a child of one process, since starting Python takes longer than a run.
_FAILING = """
import os, resource, signal, sys, json
import warnings
warnings.simplefilter("ignore")
from barm._cli import main, flow, matrix_files, stack_files
import gc, dask.array, netCDF4, xarray, zarr, tifffile, openpyxl, pyarrow.parquet, scipy.io
import barm, numpy
barm.complete(numpy.random.default_rng(0).random((12, 8, 9)).cumsum(0), max_iter=12)
deliver = flow.deliver
def limited(*given):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
    if kill:
        signal.signal(signal.SIGXFSZ, lambda *_: os.killpg(0, signal.SIGKILL))
    deliver(*given)
flow.deliver = limited
main._commands(), gc.freeze()
for size, kill, arguments in json.loads(sys.argv[1]):
    if not (child := os.fork()):
        os.setpgrp()
        sys.argv[1:] = arguments
        main.main()
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It needs limits on a file's size.")
@pytest.mark.parametrize("kill", [False, True])
def test_a_full_disk_or_a_kill_leaves_every_format_whole(cli, kill):
    runs = [[200, kill, made(maker)] for maker in file_cases.MAKERS]
    runs += [[200, kill, [*runs[5][2], "-o", name]] for name in ("new.xlsx", "new.parquet")]
    runs += [
        [200, kill, [*runs[0][2], "-o", "new.zarr"]],
        [200, kill, [*runs[1][2], "-o", "new.nc"]],
    ]
    before = snapshot()
    done = subprocess.run(
        [sys.executable, "-c", _FAILING, json.dumps(runs)], capture_output=True, text=True
    )
    assert done.stdout.split() == [str(-signal.SIGKILL if kill else 1)] * len(runs), done.stderr
    outputs = (words[-words[::-1].index("-o")] for *_, words in runs)
    expected = [f"barm: error: {name}: File too large." for name in outputs]
    assert done.stderr.splitlines() == expected * (not kill)
    assert bool(list(Path().glob(".barm-*"))) == kill
    assert not replacing.tidy(Path()) and snapshot() == before


def test_leftovers_of_other_runs_are_named_and_kept(cli):
    arguments, live = made(file_cases.text), replacing.temporary_beside(Path("x").resolve())
    for path in (live, Path(".barm-0123456789ab.tmp")):
        path.touch()
    assert ".barm-0123456789ab.tmp was left by another run" in cli(*arguments).err
    assert len(list(Path().glob(".barm-*"))) == 2


def test_nothing_is_replaced_after_an_interrupt_that_a_library_swallowed(cli, monkeypatch):
    def swallowing(*given):
        with contextlib.suppress(KeyboardInterrupt):
            main._interrupt()
        return write(*given)

    arguments, before, write = made(file_cases.text), snapshot(), delimited.Dialect.write
    monkeypatch.setattr(delimited.Dialect, "write", swallowing)
    try:
        assert cli(*arguments).code == 130
    finally:
        replacing.interrupted.clear()
    assert snapshot() == before
