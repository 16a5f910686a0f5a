"""GeoTIFF files are read as GDAL reads them, and stay valid."""

import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

Y, X = np.ogrid[:48, :64]
FULL = np.round(100 + 2 * Y + X + 20 * np.sin(X / 9) * np.cos(Y / 7))
GAPS = (abs(Y - 23.5) < 8) & (abs(X - 23.5) < 8)
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
TILED = {"tiled": True, "blockxsize": 16, "blockysize": 16}


def write(values, name="a.tif", **profile):
    size = {"count": 1, "height": 48, "width": 64, "dtype": values.dtype}
    with rasterio.open(name, "w", "GTiff", **size, **profile) as file:
        file.write(values, 1)


def assert_filled(name="b.tif"):
    with rasterio.open(name) as file:
        found = file.read(1, masked=True)
    assert not found.mask.any() and np.array_equal(found[~GAPS], FULL[~GAPS])
    assert np.abs(found - FULL).max() < 8


@pytest.mark.parametrize("place", [PLACE, {}])
def test_nan_under_lerc_and_omitted_tiles_are_gaps(cli, place):
    write(np.where(GAPS, np.nan, FULL).astype("f4"), compress="lerc", **place)
    assert not cli("complete", "a.tif", "-o", "b.tif").code
    assert_filled()
    write(np.where(GAPS, 32767, FULL).astype("i2"), nodata=32767, sparse_ok=True, **TILED, **place)
    with tifffile.TiffFile("a.tif") as file:
        assert 0 in file.pages[0].databytecounts
    assert not cli("complete", "a.tif", "-o", "b.tif").code
    assert_filled()


def test_sidecars_go_with_the_file_and_old_ones_go_away(cli):
    write(np.where(GAPS, 0, FULL).astype("u2"), nodata=0, profile="baseline", tfw=True, **PLACE)
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open("a.tif", "r+") as file:
        file.build_overviews([2])
    Path("b.tif.msk").write_bytes(b"of an older output")
    assert not cli("complete", "a.tif", "-o", "b.tif", "--std", "s.tif").code
    assert_filled()
    assert sorted(p.name for p in Path().glob("[b.]*")) == [
        f"b.{ending}" for ending in ("tfw", "tif", "tif.aux.xml", "tif.ovr")
    ]
    for name in ("b.tif", "s.tif"):
        with rasterio.open(name) as file:
            assert (file.crs, file.transform) == tuple(PLACE.values())
    with rasterio.open("b.tif", overview_level=0) as file:
        assert file.read(1).all()


@pytest.mark.parametrize("packing", ["deflate", "jpeg"])
def test_a_cloud_optimised_file_is_one_again(cli, packing):
    write(np.where(GAPS, 0, FULL // 2).astype("u1"), "plain.tif", **PLACE)
    with rasterio.open("plain.tif", "r+") as file:
        file.write_mask(~GAPS)
        file.update_tags(1, STATISTICS_MEAN=1, STATISTICS_MINIMUM=0, STATISTICS_MAXIMUM=1)
    rasterio.shutil.copy("plain.tif", "a.tif", "COG", blocksize=16, compress=packing)
    assert not (done := cli("complete", "a.tif", "-o", "b.tif")).code, done.err
    with rasterio.open("a.tif") as old, rasterio.open("b.tif") as new:
        assert np.array_equal(old.read(1)[~GAPS], new.read(1)[~GAPS]) and new.read_masks().all()
        assert new.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert new.overviews(1) == old.overviews(1) == [2, 4]
        assert float(new.tags(1)["STATISTICS_MEAN"]) == pytest.approx(new.read(1).mean())
    with rasterio.open("b.tif", overview_level=1) as small, tifffile.TiffFile("b.tif") as file:
        assert small.read_masks().all() and small.read(1).min() > 40
        starts = [min(page.dataoffsets) for page in file.pages if not page.is_mask]
        assert max(page.offset for page in file.pages) < starts[2] < starts[1] < starts[0]


@pytest.mark.parametrize("place", [PLACE, {}])
def test_the_codes_of_a_palette_are_read(cli, place):
    write(np.where(GAPS, 0, FULL // 2).astype("u1"), nodata=0, photometric="palette", **place)
    with rasterio.open("a.tif", "r+") as file:
        file.write_colormap(1, {code: (code, 0, 9, 255) for code in range(256)})
    assert json.loads(cli("complete", "a.tif", "-o", "b.tif", "--json").out)["gaps"] == GAPS.sum()
    with rasterio.open("b.tif") as file:
        assert file.colormap(1)[7] == (7, 0, 9, 255) and abs(file.read(1) - FULL / 2).max() < 5
