"""`barm complete` and `barm separate` on NetCDF, Zarr, NPY and TIFF."""

import json
import os
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from fields import clouds, weather

import barm
from barm._cli import stack_files as stacks
from barm._io.stacks.coding import Coding
from barm._stacks import tiles
from barm._support import memory, replacing

TRUTH = weather((24, 14, 16), seed=2)
GAPS = clouds(TRUTH.shape, share=0.3)
PACKED = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}


def dataset():
    values = np.where(GAPS, np.nan, TRUTH)
    values[:, :2, :2] = np.nan
    attributes = {"units": "K", "standard_name": "sea_surface_temperature"}
    variables = {"sst": (("time", "lat", "lon"), values, attributes), "depth": ("lat", range(14))}
    coords = {"time": pd.date_range("2020", periods=24), "lat": 50 - np.arange(14.0)}
    return xr.Dataset(variables, coords, {"title": "Sea"})


def save(data, name, **options):
    (data.to_zarr if name.endswith(".zarr") else data.to_netcdf)(name, **options)


def is_filled(values, tolerance=0.5):
    return (
        np.sqrt(np.nanmean((values - TRUTH)[GAPS] ** 2)) < tolerance
        and not np.isnan(values[:, 2:]).any()
    )


@pytest.mark.parametrize(
    ("source", "target", "options"),
    [
        ("a.nc", "b.nc", {"unlimited_dims": ["time"]}),
        ("a.nc", "a.nc", {"format": "NETCDF3_CLASSIC"}),
        ("a.zarr", "b.zarr", {"zarr_format": 2}),
        ("a.zarr", "a.zarr", {"zarr_format": 3}),
        ("a.nc", "b.zarr", {}),
        ("a.zarr", "b.nc", {}),
    ],
)
def test_only_the_gaps_change(cli, source, target, options):
    save(dataset().transpose("lat", "time", "lon"), source, encoding={"sst": PACKED}, **options)
    before = xr.load_dataset(source, decode_cf=False)
    outcome = cli("complete", source, "--std", "-o", target, "--json")
    assert outcome.code == 0, outcome.err
    after, seen = xr.load_dataset(target, decode_cf=False), before.sst != -32767
    assert after.sst.attrs.pop("ancillary_variables") == "sst_std" and after.sst.dtype == np.int16
    after["sst"] = after.sst.copy(data=after.sst.where(seen, -32767))
    xr.testing.assert_identical(after.drop_vars("sst_std"), before)
    filled = xr.load_dataset(target).transpose("time", ...)
    assert is_filled(filled.sst.values) and filled.sst[:, :2, :2].isnull().all()
    assert filled.sst_std.standard_name == "sea_surface_temperature standard_error"
    assert np.array_equal(filled.sst_std > 0, GAPS & filled.sst.notnull())
    assert json.loads(outcome.out)["gaps"] == int((filled.sst_std > 0).sum())
    assert {path.name for path in Path().iterdir()} == {source, target}


def test_the_cf_markers_and_ranges_are_gaps_in_a_group(cli):
    stored, kind = np.where(GAPS, -999, TRUTH), np.arange(24)[:, None, None] % 3
    with netCDF4.Dataset("a.nc", "w") as file:
        for name, length in zip("tyx", TRUTH.shape, strict=True):
            file.createDimension(name, length)
        variable = file.createGroup("sea").createVariable("sst", "f4", tuple("tyx"))
        variable.setncatts({"missing_value": np.float32(-999), "valid_max": np.float32(400)})
        variable.set_auto_mask(False)
        variable[:] = np.where(
            GAPS & (kind > 0), np.where(kind > 1, 500, 9.969209968386869e36), stored
        )
    assert cli("complete", "a.nc", "-o", "b.nc", "--variable", "sea/sst").code == 0
    assert is_filled(xr.load_dataset("b.nc", group="sea").sst.values)


@pytest.mark.parametrize(
    ("kind", "attributes", "expected"),
    [
        ("i1", {"_FillValue": np.int8(-128)}, [-127, 0, 127]),
        ("i1", {"_FillValue": np.int8(-1), "_Unsigned": "true"}, [0, 0, 254]),
        ("u1", {"missing_value": [0, 1]}, [2, 2, 255]),
        ("i2", {"valid_range": np.int16([-5, 30]), "scale_factor": 0.5}, [-2.5, 0, 15]),
        ("i2", {"valid_range": [-2.0, 40.0], "scale_factor": 0.5}, [-2, 0, 40]),
        ("f4", {"valid_min": 0.0, "_FillValue": 0.0}, [0, 0, 1e4]),
    ],
)
def test_a_fill_never_wraps_around_or_becomes_a_gap(kind, attributes, expected):
    coding = Coding.of(kind, attributes, ())
    assert np.allclose(coding.values(coding.numbers(np.array([-1e4, 0, 1e4]))), expected)


def test_npy_and_tiff_keep_their_type_and_tags(cli):
    grey = np.where(GAPS, 0, (TRUTH - 260) * 100).astype(np.uint16)
    np.save("a.npy", grey)
    tags = [(42113, "s", 0, "0", True), (33550, "d", 3, (0.5, 0.5, 0), True)]
    tifffile.imwrite("a.tif", grey, photometric="minisblack", extratags=tags)
    assert cli("complete", "a.npy", "-o", "b.npy").failed_with("--na")
    assert cli("complete", "a.npy", "-o", "b.npy", "--na", 0, "--draws", 1).code == 0
    assert cli("complete", "a.tif", "-o", "b.tif", "--std", "s.tif", "--plot", "p.png").code == 0
    filled = np.load("b.npy")
    assert filled.dtype == np.uint16 and np.array_equal(filled[~GAPS], grey[~GAPS])
    assert is_filled(filled / 100 + 260) and is_filled(np.load("b-1.npy") / 100 + 260, 0.8)
    with tifffile.TiffFile("b.tif") as file:
        assert np.array_equal(file.asarray(), filled)
        assert file.pages[0].tags[33550].value == (0.5, 0.5, 0)
    assert np.array_equal(tifffile.imread("s.tif") > 0, GAPS) and Path("p.png").stat().st_size


@pytest.mark.parametrize("suffix", ["tif", "npy", "nc"])
def test_separate_writes_both_parts_of_a_colour_video(cli, suffix):
    background = np.random.default_rng(0).integers(40, 120, (10, 12, 3), dtype=np.uint8)
    frames = np.repeat(background[None], 20, axis=0)
    for number, frame in enumerate(frames):
        frame[3:6, number // 2 : number // 2 + 2] = 0
    tifffile.imwrite("a.tif", frames, photometric="rgb")
    names = f"b.{suffix}", f"f.{suffix}"
    outcome = cli(
        "separate", "a.tif", "-o", names[0], "--foreground", names[1], "--outliers", "o.csv"
    )
    assert outcome.code == 0, outcome.err
    back, fore = map(
        {"tif": tifffile.imread, "npy": np.load, "nc": xr.load_dataarray}[suffix], names
    )
    assert back.dtype == np.uint8 and np.all(back == background)
    assert np.allclose(back + fore, frames, atol=1e-3)
    assert len(pd.read_csv("o.csv")) == np.sum(frames == 0)


def test_an_npz_output_is_the_saved_result(cli):
    np.savez("a.npz", frames=np.where(GAPS, np.nan, TRUTH), rate=25)
    assert cli("complete", "a.npz", "-o", "b.npz").code == 0
    assert is_filled(barm.load("b.npz").matrix)


def test_bad_stacks_are_named(cli, monkeypatch):
    data = dataset()
    save(data.assign(ice=data.sst), "two.nc")
    save(data.fillna(1), "full.nc")
    save(data.assign(sst=data.sst * np.nan), "empty.nc")
    save(data, "classic.nc", format="NETCDF3_CLASSIC")
    save(data, "a.zarr")
    for name in ("two.nc", "classic.nc"):
        Path(f"cut-{name}").write_bytes(Path(name).read_bytes()[:20_000])
    for arguments, message in [
        (["two.nc"], "several variables: sst, ice"),
        (["two.nc", "--variable", "salt"], "It has: sst, depth, ice"),
        (["full.nc"], "no gaps"),
        (["empty.nc"], "no observed values"),
        (["cut-two.nc"], "not a readable NetCDF file"),
        (["cut-classic.nc"], "cut short"),
        (["a.zarr", "--triplets"], "does not apply to a stack"),
    ]:
        assert cli("complete", *arguments, "-o", "b.nc").failed_with(message), message
    assert cli("complete", "a.zarr", "-o", "b.csv").failed_with("use one of .nc")
    Path("mine.zarr").mkdir()
    assert cli("complete", "a.zarr", "-o", "mine.zarr").failed_with("it is a folder")
    next(filter(Path.is_file, Path("a.zarr/sst/c").rglob("*"))).write_bytes(b"damaged")
    assert cli("complete", "a.zarr", "-o", "b.nc").failed_with("a.zarr is not a readable")
    monkeypatch.setattr(memory, "fits", lambda doubles: False)
    monkeypatch.setattr(stacks, "find_spec", lambda name: None)
    assert cli("complete", "classic.nc", "-o", "b.nc").failed_with("'dask' extra")


@pytest.mark.parametrize("name", ["b.zarr", "b.nc"])
def test_an_interrupted_write_leaves_the_old_output(cli, monkeypatch, name):
    save(dataset(), "a.zarr")
    save(old := dataset().fillna(1), name)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(replacing, "_put", interrupt)
    assert cli("complete", "a.zarr", "-o", name).code == 130
    xr.testing.assert_identical(xr.load_dataset(name), old)
    assert {path.name for path in Path().iterdir()} == {"a.zarr", name}


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_answer_in_memory(cli, monkeypatch):
    from distributed import Client, WorkerPlugin
    from distributed.deploy import LocalCluster  # With a process of its own, which can die.

    class Fatal(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and "tile" in str(key) and not died.exists():
                died.touch()
                os._exit(1)

    died = Path("died").resolve()
    monkeypatch.setattr(tiles, "CELLS", 1_300)
    save(dataset().chunk(time=5), "a.zarr")
    assert cli("complete", "a.zarr", "-o", "memory.nc", "--std").code == 0
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as workers,
        Client(workers) as client,
    ):
        client.register_plugin(Fatal())
        address = workers.scheduler_address
        outcome = cli("complete", "a.zarr", "-o", "b.nc", "--std", "--scheduler", address)
    assert outcome.code == 0 and "tiles" in outcome.err and died.exists()
    xr.testing.assert_allclose(xr.load_dataset("b.nc"), xr.load_dataset("memory.nc"), atol=1e-3)
    assert not list(Path().glob(".barm-*"))
