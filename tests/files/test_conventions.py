"""The corners of each format's specification, in which a file could be misread or damaged."""

import base64
import json
import re
import shlex
import struct
import zipfile
from pathlib import Path

import netCDF4
import numcodecs
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy
import tifffile
import xarray as xr
import zarr
import zarr.codecs.numcodecs
from openpyxl.worksheet.table import Table

import barm
from barm._io.cells.parsing import CellReader
from barm._io.stacks.coding import Coding

RANDOM = np.random.default_rng(0)
FULL = np.einsum("i,j,k", *(RANDOM.integers(1, 6, size) for size in (6, 8, 9))).astype(float)
GAPS = (RANDOM.random(FULL.shape) < 0.15) & (np.arange(6) > 0)[:, None, None]
GAPPY, DIMS = np.where(GAPS, np.nan, FULL), ("time", "y", "x")
TABLE = GAPPY[1]


def is_filled(values):
    return np.allclose(np.reshape(values, FULL.shape), FULL, atol=0.51)


def sea(**more):
    return xr.Dataset({"sst": (DIMS, GAPPY), **more})


def test_error_bars_never_replace_a_variable(cli):
    sea(sst_std=(DIMS, FULL)).to_netcdf("a.nc")
    arguments = "complete", "a.nc", "--variable", "sst", "-o", "b.nc", "--std"
    assert cli(*arguments).failed_with("has a variable sst_std already")
    assert not cli(*arguments, "s.nc").code
    assert np.array_equal(xr.load_dataset("b.nc").sst_std, FULL)


def test_bounds_are_no_data_and_go_with_their_coordinates(cli):
    data = xr.Dataset({"v": (DIMS[:2], TABLE), "time_bnds": (("time", "nv"), np.ones((8, 2)))})
    data["y"] = "y", np.arange(9), {"bounds": "edges"}
    data.assign(edges=(("y", "nv"), np.ones((9, 2)))).to_netcdf("a.nc")
    assert not cli("complete", "a.nc", "-o", "b.nc", "--std", "s.zarr").code
    assert set(xr.load_dataset("s.zarr").variables) == {"v_std", "y", "edges"}


@pytest.mark.parametrize(
    ("kind", "attributes", "absent", "stored", "gaps"),
    [
        ("f4", {"scale_factor": 0.01, "valid_range": [0.0, 40.0]}, [], [5, 3000, 4100], [2]),
        ("i2", {"scale_factor": 0.01, "valid_range": [0, 40]}, [], [5, 900, 3000, 4100], [3]),
        ("i2", {"add_offset": 273.0, "valid_range": [0.0, 40.0]}, [], [5, 9, 30, 41], [3]),
        ("i2", {"scale_factor": 0.5, "add_offset": 10.0}, ["0"], [-20, -3, 0, 7], [0]),
        ("i2", {"scale_factor": 0.5, "add_offset": 10.0}, ["0"], [-9, -3, 0, 7], []),
        ("i2", {"scale_factor": 0.5}, ["-999"], [-999, -3, 0, 7], [0]),
        ("i2", {"_Unsigned": "true", "scale_factor": 0.5}, [], [5, -32767, -5], []),
        ("i2", {"_Unsigned": "true", "scale_factor": 0.5}, [], [5, -32767, 9], [1]),
        ("f4", {"missing_value": np.float64(-99.9)}, [], [1, -99.9], [1]),
    ],
)
def test_which_stored_numbers_are_gaps(kind, attributes, absent, stored, gaps):
    stored, unwritten = np.array(stored, kind), netCDF4.default_fillvals[kind]
    coding = Coding.of(kind, attributes, absent, unwritten, lambda: stored)
    assert np.flatnonzero(np.isnan(coding.values(stored))).tolist() == gaps


def test_a_classic_file_that_lacks_its_last_bytes(cli):
    sea().to_netcdf("a.nc", format="NETCDF3_CLASSIC")
    Path("a.nc").write_bytes(Path("a.nc").read_bytes()[:-8])
    assert cli("complete", "a.nc", "-o", "b.nc").failed_with("cut short")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("target", ["b.zarr", "b.nc"])
def test_a_zarr_array_on_its_own(cli, version, target):
    values = np.where(GAPS, -9999, FULL)
    zarr.create_array("a.zarr", data=values, fill_value=-9999, zarr_format=version)
    assert not cli("complete", "a.zarr", "-o", target, *["--std"] * (version == 3)).code
    filled = (
        zarr.open(target) if (version, target) == (2, "b.zarr") else xr.load_dataset(target).data
    )
    assert is_filled(filled[:])


@pytest.mark.parametrize("version", [2, 3])
def test_an_array_in_a_group_of_a_store_may_be_named_by_its_path(cli, version):
    tree = xr.DataTree.from_dict({"/": xr.Dataset({"ice": (DIMS, FULL)}), "/sea": sea()})
    tree.to_zarr("s.zarr", zarr_format=version, consolidated=True)
    assert cli("complete", "s.zarr/sea/sst", "-o", "b.nc", "--std", "s.zarr").failed_with("input")
    assert cli("complete", "s.zarr/sea/sst", "-o", "s.zarr/b.zarr").failed_with("inside it")
    assert not cli("complete", "s.zarr/sea/sst", "-o", "s.zarr", "--std").code
    after = xr.open_datatree("s.zarr", engine="zarr", consolidated=True)
    assert is_filled(after["sea/sst"].values) and np.array_equal(after["ice"], FULL)
    assert not after["sea/sst_std"].values[~GAPS].any()


def test_the_fill_value_zero_marks_no_gap(cli):
    root = zarr.open_group("a.zarr", zarr_format=2)
    root.create_array("v", data=GAPPY - 4, fill_value=0, attributes={"_ARRAY_DIMENSIONS": DIMS})
    assert not cli("complete", "a.zarr", "-o", "b.zarr").code
    zeros = GAPPY == 4
    assert zeros.any() and not zarr.open("b.zarr")["v"][:][zeros].any()


def test_between_netcdf_and_zarr(cli):
    sea(label=("y", [*"abcdefgh"])).to_netcdf("a.nc")
    with netCDF4.Dataset("a.nc", "r+") as file:
        file.createVariable("depth", "i2", ("y",))[:3] = 5
        file.createVariable("letter", "S1", ("y",))[:] = np.full(8, b"x")
    assert not cli("complete", "a.nc", "-o", "b.zarr").code
    assert int(xr.load_dataset("b.zarr").depth.isnull().sum()) == 5
    assert zarr.open("b.zarr")["letter"].shape == (8,)
    (root := zarr.open("b.zarr")).attrs["source"] = {"by": ["a", 1]}
    assert not (done := cli("complete", "b.zarr", "-o", "c.nc", "--denoise")).code, done.err
    with netCDF4.Dataset("c.nc") as file:
        assert json.loads(file.source) == {"by": ["a", 1]} and file["letter"].shape == (8,)
        assert list(file["label"][:]) == [*"abcdefgh"]
    root.create_array("wave", data=np.ones(8, complex), dimension_names=["y"])
    assert cli("complete", "b.zarr", "-o", "d.nc").failed_with("no type for wave")


def test_a_data_array_keeps_a_range_in_its_own_units_and_takes_weights_by_label(tmp_path):
    data = sea().assign_coords(y=np.arange(8))
    data.sst.attrs["valid_range"] = np.int16([0, 2000])
    data.to_netcdf(
        tmp_path / "a.nc", encoding={"sst": {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -1}}
    )
    given = xr.load_dataset(tmp_path / "a.nc").sst
    given[0, 0, 0], weights = 77, xr.ones_like(given)
    weights[0, 0, 0] = 0
    found = barm.complete(given, weights=weights[:, ::-1], outliers=False).matrix
    assert is_filled(found.values) and np.allclose(found.valid_range, [0, 200])
    with pytest.raises(ValueError, match="different labels along y"):
        barm.complete(given, weights=weights.assign_coords(y=np.arange(8) + 1))


def test_a_tiff_mask_and_scale(cli):
    notes = '<GDALMetadata><Item name="SCALE" sample="0" role="scale">0.5</Item></GDALMetadata>'
    tags = [(42112, "s", 0, notes, True), (274, "H", 1, 3, True)]
    with tifffile.TiffWriter("a.tif") as file:
        for frame, gaps in zip(FULL, GAPS, strict=True):
            file.write(np.uint8(2 * frame * ~gaps), extratags=tags, metadata=None)
            file.write(~gaps, subfiletype=4, photometric="mask", metadata=None)
    assert not cli("complete", "a.tif", "-o", "b.tif", "--std", "s.tif").code
    assert not cli("complete", "a.tif", "-o", "b.npy").code and is_filled(np.load("b.npy"))
    with tifffile.TiffFile("b.tif") as file, tifffile.TiffFile("s.tif") as bars:
        assert is_filled([page.asarray() / 2 for page in file.pages[::2]])
        assert all(page.asarray().all() for page in file.pages[1::2])
        assert file.pages[0].tags[42112].value == notes and 42112 not in bars.pages[0].tags
        assert file.pages[0].tags[274].value == bars.pages[0].tags[274].value == 3


@pytest.mark.parametrize("style", ["imagej", "ome"])
def test_a_hyperstack_keeps_its_axes_and_metadata(cli, style):
    values = np.uint16(np.where(GAPS, 0, FULL)).reshape(3, 2, 8, 9)
    about = {"axes": "TCYX", **({"Labels": [*"abcdef"]} if style == "imagej" else {})}
    tifffile.imwrite("a.tif", values, metadata=about, photometric="minisblack", **{style: True})
    if style == "ome":
        named = '<TiffData IFD="0" PlaneCount="6"><UUID FileName="a.tif">{}</UUID></TiffData>'
        text = tifffile.tiffcomment("a.tif")
        text = re.sub("<TiffData[^>]*/>", named.format(re.search('UUID="(.*?)"', text)[1]), text)
        tifffile.tiffcomment("a.tif", text)
    outcome = cli("complete", "a.tif", "--na", 0, "-o", "b.tif", "--std", "s.tif", "--json")
    assert json.loads(outcome.out)["shape"] == [3, 2, 8, 9]
    with tifffile.TiffFile("b.tif") as file, tifffile.TiffFile("s.tif") as bars:
        assert file.series[0].axes == bars.series[0].axes == "TCYX" and file.asarray().all()
        if style == "ome":
            assert 'FileName="b.tif"' in file.ome_metadata and 'Type="float"' in bars.ome_metadata
        else:
            assert file.imagej_metadata["Labels"] == [*"abcdef"]


def test_a_lossy_tiff_with_alpha_loses_no_more(cli):
    picture = np.uint8(np.moveaxis(FULL[:4], 0, -1))
    tifffile.imwrite("a.tif", picture[..., :3], compression="jpeg")
    tifffile.imwrite("alpha.tif", picture, extrasamples=["assocalpha"])
    for name in ("a.tif", "alpha.tif"):
        marker = (before := tifffile.imread(name))[2, 2, 1]
        done = cli(
            "complete", name, "--na", marker, "-o", "b.tif", "--fill-unseen", "--max-iter", 1
        )
        assert done.code in (0, 3), done.err
        assert np.array_equal(tifffile.imread("b.tif")[before != marker], before[before != marker])
    with tifffile.TiffFile("b.tif") as file:
        assert file.pages[0].extrasamples == (1,)


def test_objects_in_a_mat_file_stay(cli):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def array(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    def numbers(name):
        return array(9, element(5, struct.pack("<ii", 1, 2)), element(1, name), element(2, b"ab"))

    scipy.io.savemat("a.mat", {"X": TABLE}, do_compression=True)
    names = ((name, b"MCOS", b"string") for name in (b"first", b"second"))
    objects = b"".join(array(17, *(element(1, n) for n in own), numbers(b"")) for own in names)
    content = bytearray(Path("a.mat").read_bytes() + objects)
    content[116:124] = struct.pack("<Q", len(content))
    Path("a.mat").write_bytes(content + numbers(b""))
    assert not cli("complete", "a.mat", "--variable", "X", "-o", "a.mat").code
    after = Path("a.mat").read_bytes()
    assert objects in after and after[struct.unpack("<Q", after[116:124])[0] :] == numbers(b"")
    assert not np.isnan(scipy.io.loadmat("a.mat", variable_names="X")["X"]).any()


def edit_sheet(path, change):
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name).decode() for name in file.namelist()}
    with zipfile.ZipFile(path, "w") as file:
        for name, text in members.items():
            file.writestr(name, change(text) if name.endswith("/sheet1.xml") else text)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: re.sub(r"<(/?)(c|v)\b(?!ol)", r"<\1x:\2", text).replace(
            " xmlns=", ' xmlns:x="http://schemas.openxmlformats.org/spreadsheetml/2006/main" xmlns='
        ),
        lambda text: re.sub(r'<row r="\d+"', "<row", text),
    ],
)
def test_other_spellings_of_a_sheet(cli, change):
    pd.DataFrame(TABLE).add_prefix("v").to_excel("a.xlsx", index=False, startrow=2)
    edit_sheet("a.xlsx", change)
    assert not cli("complete", "a.xlsx", "-o", "b.xlsx").code
    assert np.allclose(pd.read_excel("b.xlsx", header=2, engine="calamine"), FULL[1], atol=1e-3)


def test_escapes_in_a_workbook(cli):
    names = ["a\vb", "_x000B_", *"cdefgh"]
    pd.DataFrame(TABLE).add_prefix("v").assign(name=names).to_csv("a.csv", index=False)
    assert not cli("complete", "a.csv", "-o", "b.xlsx").code
    assert list(pd.read_excel("b.xlsx", engine="calamine")["name"]) == names


def test_a_named_table_grows_with_its_rows(cli):
    book = openpyxl.Workbook()
    book.active.append(["site", "kind", "value"])
    for row, column in np.argwhere(~GAPS[1]).tolist():
        book.active.append([f"s{row}", f"k{column}", TABLE[row, column]])
    book.active.add_table(Table(displayName="Log", ref=book.active.dimensions))
    book.save("a.xlsx")
    assert not cli("impute", "a.xlsx", "--long", "-o", "b.xlsx").code
    assert openpyxl.load_workbook("b.xlsx").active.tables["Log"].ref == "A1:C73"


def test_metadata_in_an_arrow_schema_alone(cli):
    table = pa.table(pd.DataFrame(TABLE).add_prefix("v")).replace_schema_metadata()
    packed = table.schema.with_metadata({"from": "buoy"}).serialize()
    with pq.ParquetWriter("a.parquet", table.schema, store_schema=False) as file:
        file.write_table(table)
        file.add_key_value_metadata({"ARROW:schema": base64.b64encode(packed), "also": "this"})
    assert not cli("complete", "a.parquet", "-o", "b.parquet").code
    assert pq.read_schema("b.parquet").metadata == {b"from": b"buoy", b"also": b"this"}


def test_negative_numbers_of_accounts():
    assert [CellReader(".").read(cell)[0] for cell in ("(0.33)", "0.33-")] == [-0.33] * 2
    assert np.isnan(CellReader(".").read("(1)")[0])


@pytest.mark.parametrize("name", ["a.nc", "a.zarr", "a.tif"])
def test_inspect_gives_the_command_that_fills_a_stack(cli, name):
    data = sea(ice=(DIMS, FULL)).fillna(-9999)
    save = {"nc": data.to_netcdf, "zarr": data.to_zarr}.get(name[2:])
    save(name) if save else tifffile.imwrite(name, data.sst.values, photometric="minisblack")
    facts = json.loads(cli("inspect", name, "--na", -9999, "--json").out)["variables"]
    assert facts["sst" if save else "data"]["gaps"] == GAPS.sum()
    command = re.search("To fill it: barm (.*)", cli("inspect", name).out)[1]
    assert "--na -9999" in command and not cli(*shlex.split(command)).code


def test_zeros_that_mark_gaps_in_another_variable_do_so_in_netcdf_too(cli):
    data = sea(count=("y", [np.nan, *range(1, 8)])).assign_coords(y=np.arange(8))
    data.to_zarr("a.zarr", zarr_format=2, encoding={"count": {"dtype": "i2", "_FillValue": 0}})
    assert not cli("complete", "a.zarr", "-o", "b.nc").code
    assert xr.load_dataset("b.nc")["count"].equals(data["count"])


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_that_rounds_its_numbers_is_written_with_valid_json(cli, version):
    rounding = (numcodecs if version == 2 else zarr.codecs.numcodecs).BitRound(keepbits=8)
    sea().to_zarr("a.zarr", zarr_format=version, encoding={"sst": {"filters": [rounding]}})
    assert not (done := cli("complete", "a.zarr", "-o", "b.zarr", "--std")).code, done.err
    assert is_filled(xr.load_dataset("b.zarr").sst.values)
    for path in (*Path("b.zarr").rglob(".z*"), *Path("b.zarr").rglob("*.json")):
        json.loads(path.read_text(), parse_constant=pytest.fail)


def test_signs_ranges_and_coordinates_in_other_groups(cli):
    with netCDF4.Dataset("a.nc", "w") as file:
        for name, length in zip(DIMS, FULL.shape, strict=True):
            file.createDimension(name, length)
        file.createVariable("geo/lat", "f4", DIMS[1:])[:] = FULL[0]
        own, gaps = file.createVariable("sea/sst", "u1", DIMS), GAPS | (FULL.max() == FULL)
        own.set_auto_maskandscale(False)
        own.setncatts(
            {"_Unsigned": "false", "missing_value": np.uint8(128), "coordinates": "../geo/lat"}
        )
        own.actual_range = np.float32([-FULL[~gaps].max(), -1])
        own[:] = np.where(gaps, 128, 256 - FULL)
    assert not cli("complete", "a.nc", "-o", "b.nc", "--std", "s.nc", "--fill-unseen").code
    filled = xr.load_dataset("b.nc", group="sea").sst
    assert is_filled(-filled.values) and filled.actual_range.tolist() == [-FULL.max(), -1]
    assert np.array_equal(xr.load_dataset("s.nc", group="geo").lat, FULL[0])


@pytest.mark.parametrize("suffix", ["nc", "npy"])
def test_a_single_series_in_a_file(cli, suffix):
    full = np.sin(np.arange(300) / 9)
    gappy = np.where(np.arange(300) % 50 == 7, np.nan, full)
    np.save("a.npy", gappy)
    xr.Dataset({"level": ("time", gappy)}, {"time": np.arange(300)}).to_netcdf("a.nc")
    assert "6 gaps" in cli("inspect", f"a.{suffix}").out
    others = "--std", f"s.{suffix}", "--plot", "p.png", "--outliers", "o.csv", "--draws", 1
    assert not (done := cli("complete", f"a.{suffix}", "-o", f"b.{suffix}", *others)).code, done.err
    read = np.load if suffix == "npy" else lambda name: next(iter(xr.load_dataset(name).values()))
    assert np.allclose(read(f"b.{suffix}"), full, atol=0.02) and read(f"s.{suffix}").shape == (300,)


def test_int96_times_keep_their_nanoseconds_and_views_can_be_filled(cli):
    table = pa.table(pd.DataFrame(TABLE).add_prefix("v"))
    table = table.append_column("at", pa.array(np.arange(8) + 10**18, pa.timestamp("ns")))
    table = table.append_column("kind", pa.array([*"aabbaab", None], pa.string_view()))
    pq.write_table(table, "a.parquet", use_deprecated_int96_timestamps=True)
    assert not cli("impute", "a.parquet", "-o", "b.parquet", "--categorical", "kind").code
    after = pq.read_table("b.parquet")
    assert after.schema == table.schema and after["at"] == table["at"]
    assert not after["kind"].null_count


def test_the_sheet_with_gaps_is_taken(cli):
    with pd.ExcelWriter("a.xlsx") as book:
        contents = pd.DataFrame({"table": [*"abcd"], "page": range(2, 6), "rows": [8, 9, 7, 8]})
        contents.to_excel(book, sheet_name="Contents", index=False)
        pd.DataFrame(TABLE).add_prefix("v").to_excel(book, sheet_name="Data", index=False)
    assert re.search("sheet 'Data'.*also has Contents", cli("inspect", "a.xlsx").out, re.DOTALL)


def test_a_strict_workbook_with_a_formula(cli):
    frame = pd.DataFrame(TABLE).add_prefix("v").assign(twice="=A2*2")
    frame.to_excel("plain.xlsx", index=False, engine="openpyxl")
    with zipfile.ZipFile("plain.xlsx") as old, zipfile.ZipFile("a.xlsx", "w") as new:
        for name in old.namelist():
            kinds = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006"
            new.writestr(name, re.sub(kinds, rb"purl.oclc.org/ooxml/\1", old.read(name)))
    assert not (done := cli("complete", "a.xlsx", "-o", "b.xlsx")).code, done.err
    assert np.allclose(pd.read_excel("b.xlsx", engine="calamine").iloc[:, :9], FULL[1], atol=1e-3)
    assert b"<f>A2*2</f>" in zipfile.ZipFile("b.xlsx").read("xl/worksheets/sheet1.xml")


@pytest.mark.parametrize(
    ("text", "used"),
    [
        ("~A  DEPTH  GAMMA  DENS\n1.5 2 3\n2.5 4 6\n3.5 6 9\n", ["DEPTH", "GAMMA", "DENS"]),
        ("# From a station\n# STN,TEMP,WIND\n\n260,1.5,3\n260,2.5,\n", ["# STN", "TEMP", "WIND"]),
        ("a;b\n1 058,9;2 000,5\n1 158,9;\n2 058,9;4 000,5\n", ["a", "b"]),
        ("a,b\n1.5,no  data\n2.5,4\n3.5,6\n", ["a", "b"]),
    ],
)
def test_headers_numbers_and_markers_as_they_are_typed(cli, text, used):
    Path("a.txt").write_text(text)
    assert (
        json.loads(cli("inspect", "a.txt", "--na", "no data", "--json").out)["read"]["used"] == used
    )
