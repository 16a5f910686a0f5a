"""What a file holds beside its gaps is kept, and advice leads to a result."""

import io
import json
import os
import re
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import barm
from barm._io.formats.images import read_image

TRUTH = np.outer(np.arange(1.0, 9), [1, 2, 5])
GAPPY = np.where(np.arange(24).reshape(8, 3) == 10, np.nan, TRUTH)


def write(text, name="in.csv", encoding="utf-8"):
    Path(name).write_bytes((text.replace(" / ", "\n") + "\n").encode(encoding))


def followed(cli, *command):
    """The outcome of the first option that an error suggests, with the cell that it names."""
    error = cli(*command).err
    option = re.search(r"(?:pass|Pass|with|as in) (--[\w-]+(?: [\w,-]+)?)", error)[1]
    cell = re.findall(r": '(.*?)' is not", error) if option == "--na" else []
    return cli(*command, *shlex.split(option), *cell)


@pytest.mark.parametrize(
    "text",
    [
        "Name,Alien,Brazil,Casino / Ann,5,3, / Bob,4,2,4 / Cy,4,,5",
        "userId,Alien,Brazil,Casino / 1,5,3, / 2,4,2,4 / 3,4,,5",
    ],
)
def test_a_grid_of_ratings(cli, text):
    write(text)
    outcome = cli("recommend", "fit", "in.csv", "-o", "model.npz")
    assert "7 ratings from 3 users on 3 items" in outcome.err
    assert barm.load("model.npz").items_.tolist() == ["Alien", "Brazil", "Casino"]


def test_a_word_in_the_first_row_of_a_long_table(cli):
    write("city,measure,value / Leeds,rent,ND / Leeds,wage,2118 / York,rent,910 / York,wage,2402")
    assert cli("impute", "in.csv", "--long").failed_with("line 2")
    lines = followed(cli, "impute", "in.csv", "--long").out.splitlines()
    assert (lines[1], len(lines)) == ("Leeds,rent,910", 5)


def test_a_second_table_is_left_and_named(cli):
    write(",A,B / 2001,1,2 / 2002,,4 / 2003,3,6 /  / ,A,B / 2001,400,90 / 2002,,180")
    first = cli("impute", "in.csv")
    assert 1 <= float(first.out.splitlines()[2].split(",")[1]) <= 3
    assert first.out.endswith("2002,,180\n")
    assert "line 6" in first.err
    second = followed(cli, "impute", "in.csv").out.splitlines()
    assert (second[2], second[-1]) == ("2002,,4", "2002,400,180")


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("Term,Dec,Jan / ,, / 1,5.1,4.1 / 2,5.3,4.4", 2),
        ("Term,Dec,Jan / 1,5.1,4.1 / ,, / 2,5.3,4.4 / 3,5.2,4.3 / 4,5,4", 3),
        ("Month,a,b / Jan,1,2 / Feb,2,4 / Mar,3, / Apr,4,8 / May,5,10 / ,, / Change %,0.7,", 8),
    ],
)
@pytest.mark.parametrize("command", ["impute", "complete"])
def test_rows_set_apart_are_left(cli, command, text, line):
    write(text)
    outcome = cli(command, "in.csv")
    assert outcome.out.splitlines()[line - 1] == text.split(" / ")[line - 1]
    assert f"Not data: line {line}." in outcome.err


def test_header_rows_count_from_the_first_line(cli):
    write(
        ",Number, / ,of jobs,Percentiles / Place,(thousand),10 / Leeds,250,15.0 / York,90, / "
        "Hull,110,14.1"
    )
    read = json.loads(cli("inspect", "in.csv", "--header-rows", 3, "--json").out)["read"]
    assert (read["header"], read["data"]) == ([1, 2, 3], [4, 6])


def test_thousands_and_millions(cli):
    write("a,b / 310,0.62K / 500,1K / 600000,1.2M / 750, / 2000000, / 450,900 / 1000,2K")
    assert cli("complete", "in.csv").out.splitlines()[4:6] == ["750,1.50K", "2000000,4.0M"]


def test_an_empty_column_stays_empty(cli):
    write("label,a,b / ,1,2 / ,2, / ,3,6")
    assert cli("complete", "in.csv").out == "label,a,b\n,1,2\n,2,4\n,3,6\n"


@pytest.mark.parametrize("variable", ["X", "Problem.X"])
def test_other_variables_of_a_mat_file(cli, variable):
    others = {"note": "kept", "ids": np.array([[2**60 + 1]]), "cells": np.array([1, "a"], object)}
    own = {"X": GAPPY} if variable == "X" else {"Problem": {"X": GAPPY, "year": 2020}}
    scipy.io.savemat("a.mat", others | own, do_compression=True)
    before = dict(scipy.io.matlab.varmats_from_mat(io.BytesIO(Path("a.mat").read_bytes())))
    assert not cli("complete", "a.mat", "-o", "a.mat", "--variable", variable).code
    after = dict(scipy.io.matlab.varmats_from_mat(io.BytesIO(Path("a.mat").read_bytes())))
    assert all(after[name].getvalue()[128:] == before[name].getvalue()[128:] for name in others)
    found = scipy.io.loadmat("a.mat", simplify_cells=True)
    assert_allclose(found.get("Problem", found)["X"], TRUTH)
    assert variable == "X" or found["Problem"]["year"] == 2020


def test_other_variables_of_a_mat_file_in_hdf5(cli):
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file["X"], file["ids"] = GAPPY.T, [[2**60 + 1]]
    with Path("a.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert not cli("complete", "a.mat", "-o", "a.mat").code
    with h5py.File("a.mat") as file:
        assert_allclose(file["X"][()].T, TRUTH)
        assert file["ids"][0, 0] == 2**60 + 1


def test_other_variables_of_an_npz_file(cli):
    np.savez("a.npz", _X=GAPPY, ids=[2**60 + 1])
    assert "_X is named X" in cli("complete", "a.npz", "-o", "out.mat").err
    assert_allclose(scipy.io.loadmat("out.mat")["X"], TRUTH)
    assert not cli("complete", "a.npz", "-o", "a.npz").code
    assert_allclose(np.load("a.npz")["_X"], TRUTH)
    assert np.load("a.npz")["ids"] == 2**60 + 1
    np.savez("b.npz", A=np.eye(24).reshape(24, 8, 3), b=TRUTH.ravel())
    assert not cli("recover", "b.npz", "-o", "b.npz").code
    assert np.load("b.npz").files == ["A", "b", "X"]


def test_a_workbook_changes_only_in_its_gaps(cli):
    book = openpyxl.Workbook()
    for row in [["a", "b", "c"], *np.where(np.isnan(GAPPY), None, GAPPY).tolist()]:
        book.active.append(row)
    chart, other = openpyxl.chart.BarChart(), book.create_sheet("dates")
    chart.add_data(openpyxl.chart.Reference(book.active, 1, 1, 3, 9))
    book.active.add_chart(chart)
    for number, serial in enumerate((20240101, 60), 1):
        other.cell(number, 1, serial).number_format = "yyyy-mm-dd"
    book.save("in.xlsx")
    assert not cli("complete", "in.xlsx", "-o", "out.xlsx").code
    with zipfile.ZipFile("in.xlsx") as old, zipfile.ZipFile("out.xlsx") as new:
        differ = [name for name in old.namelist() if old.read(name) != new.read(name)]
        assert differ == ["xl/worksheets/sheet1.xml"]
        gap = re.compile(rb'<c r="B5".*?</c>|<c r="B5"[^>]*/>')
        assert gap.sub(b"", new.read(differ[0])) == re.sub(
            rb'<c r="B5"[^>]*/>', b"", old.read(differ[0])
        )
    assert openpyxl.load_workbook("out.xlsx").active["B5"].value == pytest.approx(8)


def test_large_integers_are_exact_or_refused(cli):
    keys = [2**60 + 1 + 7 * n for n in range(8)]
    pd.DataFrame(GAPPY, columns=[*"abc"]).assign(serial=keys).to_csv("in.csv", index=False)
    for suffix in ("parquet", "xlsx"):
        said = cli("impute", "in.csv", "-o", f"out.{suffix}").err
        assert ("Written as text" in said) == (suffix == "xlsx")
        assert not cli("impute", f"out.{suffix}", "-o", "back.csv").code
        assert pd.read_csv("back.csv")["serial"].tolist() == keys
    assert cli("impute", "in.csv", "-o", "out.npy").failed_with("would round")


@pytest.mark.parametrize("suffix", ["parquet", "xlsx"])
def test_added_rows_keep_the_types(cli, suffix):
    grades = pd.Categorical(["lo", "hi", "lo", "hi", "lo"], ["lo", "hi"], ordered=True)
    frame = pd.DataFrame({"year": [1, 1, 2, 2, 3], "grade": grades, "value": [1, 2, 2, 4, 3.0]})
    if suffix == "xlsx":
        with pd.ExcelWriter("in.xlsx", engine="openpyxl") as book:
            frame.to_excel(book, index=False)
            frame[:0].to_excel(book, sheet_name="other")
    else:
        frame.to_parquet("in.parquet")
    assert not cli("impute", f"in.{suffix}", "--long", "-o", f"out.{suffix}").code
    if suffix == "xlsx":
        result, _ = pd.read_excel("out.xlsx", None, engine="openpyxl").values()
    else:
        result = pd.read_parquet("out.parquet")
    assert result.iloc[5].tolist()[:2] == [3, "hi"]
    assert suffix == "xlsx" or result.dtypes.equals(frame.dtypes)
    assert cli("impute", f"in.{suffix}", "--long").out.splitlines()[1].startswith("1,lo,")


def test_cyrillic_in_iso_8859_5(cli):
    names = ["Москва", "Казань", "Самара", "Пермь", "Омск", "Ростов"]
    rows = (f"{name},{n + 1},{2 * n + 2}" for n, name in enumerate(names))
    write(" / ".join(["Город,a,b", *rows]), encoding="iso8859_5")
    command = "impute", "in.csv", "-o", "out.parquet"
    if cli(*command).failed_with("--encoding"):
        cli(*command, "--encoding", "iso8859_5")
    assert pq.read_table("out.parquet").column(0).to_pylist() == names


def test_inspect_prints_to_any_terminal(cli):
    write("北京,b / 1,2 / 2,4")
    command = [sys.executable, "-m", "barm", "inspect", "in.csv"]
    run = subprocess.run(
        command, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True
    )
    assert (run.returncode, b"Columns used: \\u5317" in run.stdout) == (0, True)


def test_a_saved_header_is_valid_json(tmp_path):
    barm.BARMImputer().fit(GAPPY).save(path := tmp_path / "model.npz")
    json.loads(np.load(path)["barm"].tobytes(), parse_constant=pytest.fail)
    assert np.isnan(barm.load(path).missing_values)


def test_an_empty_folder_is_replaced_where_renaming_cannot(cli, monkeypatch):
    def replace(self, target):
        if Path(target).is_dir():
            raise PermissionError("Access is denied")
        return os.replace(self, target)  # noqa: PTH105

    for name in ("in", "out"):
        Path(name).mkdir()
    pq.write_table(pa.table(dict(zip("abc", GAPPY.T, strict=True))), "in/part.parquet")
    monkeypatch.setattr(Path, "replace", replace)
    assert not cli("impute", "in", "-o", "out").code
    assert not pd.read_parquet("out").isna().any().any()


RAMP = np.arange(256, dtype=np.uint8).reshape(16, 16)
COLOUR = np.dstack([RAMP, RAMP.T, RAMP[::-1]])


@pytest.mark.parametrize(
    ("stored", "options", "shown"),
    [
        (RAMP.astype(np.uint16) * 16, {"bitspersample": 12}, (RAMP * 16.0 * 65535 / 4095).round()),
        (RAMP.view(np.int8), {}, RAMP.view(np.int8)),
        (
            np.dstack([COLOUR // 5, np.full_like(RAMP, 51)]),
            {"extrasamples": ["assocalpha"]},
            np.dstack([COLOUR // 5 * 5, np.full_like(RAMP, 51)]),
        ),
        (COLOUR, {"bigtiff": True, "byteorder": ">"}, COLOUR),
        *((COLOUR, {"compression": name}, COLOUR) for name in ("zstd", "lzw", "png", "jpeg2000")),
    ],
)
def test_kinds_of_tiff(tmp_path, stored, options, shown):
    try:
        tifffile.imwrite(tmp_path / "in.tif", stored, **options)
    except NotImplementedError:
        pytest.skip("This version of imagecodecs cannot write such a file.")
    assert_array_equal(read_image(tmp_path / "in.tif"), shown)


def test_a_transparent_colour_and_a_large_picture(tmp_path, monkeypatch):
    Image.fromarray(COLOUR).save(tmp_path / "in.png", transparency=tuple(COLOUR[2, 3].tolist()))
    assert np.argwhere(read_image(tmp_path / "in.png")[..., 3] == 0).tolist() == [[2, 3]]
    Image.fromarray(COLOUR).save(tmp_path / "in.jpg")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert read_image(tmp_path / "in.jpg").shape == COLOUR.shape
    assert Image.MAX_IMAGE_PIXELS == 10


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("geo,year,item,value", "{geo},{year},{item},{value}"),
        ("TIME,GEO,UNIT,Value", "{geo}{year},{item},EUR,{value}"),
        ("value,item,place", "{value},{item},{geo}{year}"),
    ],
)
def test_long_tables_of_other_shapes(cli, header, line):
    cells = [
        {"geo": geo, "year": year, "item": item, "value": (year - 2000 + 9 * i) * factor}
        for i, geo in enumerate(("AT", "BE", "CZ"))
        for year in range(2001, 2007)
        for item, factor in (("rent", 1), ("wage", 3))
    ]
    lines = [line.format(**cell) for cell in cells]
    write(" / ".join([header, *lines[:9], lines[10].replace("rent", "Rent "), *lines[11:]]))
    outcome = cli("impute", "in.csv", "--long", "--round")
    assert outcome.out.splitlines()[len(cells) :] == [lines[9]]
    assert "Taken as one label: 'Rent' and 'rent'" in outcome.err
