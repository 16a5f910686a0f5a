"""Code pages, workbooks, Parquet, MAT and Matrix Market files mean what their formats say."""

import decimal
import gzip
import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import dask.dataframe
import h5py
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose

import barm
from barm._support import memory

FULL = np.outer([1.0, 2, 3, 4, 5, 6], [1, 2, 3])
GAPPY = FULL.copy()
GAPPY[2, 1] = np.nan


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("gbk", "城市 北京 上海 广州 深圳 天津"),
        ("shift_jis", "都道府県 北海道 さいたま市 ポスト 大阪府 沖縄県"),
        ("cp1251", "Город Москва Казань Самара Омск Пермь"),
        ("koi8-r", "Уфа a b c d e"),
        ("euc-kr", "도시 서울 부산 대구 인천 광주"),
        ("cp1250", "Łódź Kraków Gdańsk Poznań Wrocław Białystok"),
        ("cp1252", "Zoé Müller São Ærø °C µg/m³"),
    ],
)
def test_code_pages_give_the_right_letters_or_are_asked_for(cli, encoding, names):
    frame = pd.DataFrame(GAPPY, pd.Index(names.split(), name="s"), list("abc"))
    frame.to_csv("in.csv", encoding=encoding)
    assert cli("complete", "in.csv", "-o", "out.csv").code == 0
    assert Path("out.csv").read_bytes() == Path("in.csv").read_bytes().replace(b",,", b",6,")
    if (outcome := cli("complete", "in.csv", "-o", "out.xlsx")).code:
        assert outcome.failed_with("--encoding")
        cli("complete", "in.csv", "-o", "out.xlsx", "--encoding", encoding)
    assert pd.read_excel("out.xlsx")["s"].tolist() == names.split()


def table_on(sheet):
    sheet.append(["s", "a", "b", "c"])
    for label, row in zip("uvwxyz", GAPPY.tolist(), strict=True):
        sheet.append([label, *(None if value != value else value for value in row)])
    return sheet


@pytest.mark.parametrize("options", [["impute"], ["complete", "--denoise"]])
def test_formulas_merged_cells_and_blank_rows_are_no_gaps(cli, options):
    sheet = table_on((book := openpyxl.Workbook()).active)
    sheet["D2"], sheet["D3"], sheet["C2"].number_format = "=B2*3", "=1/0", "0.0%"
    sheet.merge_cells("C5:C6")
    sheet["B9"], sheet["A9"], sheet["C9"], sheet["D9"] = 7, "far", 14, 21
    book.save("in.xlsx")
    with zipfile.ZipFile("in.xlsx") as source, zipfile.ZipFile("error.xlsx", "w") as target:
        for name in source.namelist():  # As a spreadsheet stores a formula that failed.
            data = source.read(name).replace(b'<c r="D3"', b'<c r="D3" t="e"')
            target.writestr(name, data.replace(b"1/0</f><v />", b"1/0</f><v>#DIV/0!</v>"))
    for name in ("in.xlsx", "error.xlsx"):
        outcome = cli(options[0], name, "-o", "out.xlsx", *options[1:])
        out = openpyxl.load_workbook("out.xlsx").active
        assert [out[c].value for c in ("D2", "D3", "C6", "B8")] == ["=B2*3", "=1/0", None, None]
        assert (out["C4"].value, out["C4"].number_format) == (pytest.approx(6, abs=0.3), "0.0%")
        assert "neither used nor filled: 3" in outcome.err
    assert "u,1,2,'=B2*3" in cli("impute", "in.xlsx").out
    assert "Filled 1 cells" in cli("impute", "in.xlsx").err


@pytest.mark.parametrize("first", ["hidden", "cover", "empty"])
def test_the_first_visible_sheet_with_a_table_is_used(cli, first):
    book = openpyxl.Workbook()
    if first == "hidden":
        table_on(book.active).sheet_state = "hidden"
    elif first == "cover":
        for row in (["Annual report"], ["Year", 2020], ["Edition", 3]):
            book.active.append(row)
    table_on(book.create_sheet("Data"))
    book.active = 1
    book.save("in.xlsx")
    assert "sheet 'Data'" in cli("complete", "in.xlsx", "-o", "out.xlsx").err
    assert [s["C4"].value for s in openpyxl.load_workbook("out.xlsx")] == [None, pytest.approx(6)]


def test_forms_and_flags_survive_a_conversion(cli):
    Path("in.csv").write_text("a,b,c\n10%,1 p,2\n,2,4\n30%,3,6\n40%,4,8\n")
    cli("complete", "in.csv", "-o", "out.xlsx")
    rows = list(openpyxl.load_workbook("out.xlsx").active.values)
    assert rows[1:3] == [("10%", "1 p", 2), ("20%", 2, 4)]


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("marker", [-999.9, 9.96921e36])
def test_markers_in_single_precision(cli, marker):
    X = np.nan_to_num(GAPPY, nan=marker).astype(np.float32)
    frame = pd.DataFrame(X, columns=list("abc")).astype({"a": float})
    frame.to_parquet("in.parquet")
    np.save("in.npy", X)
    for command in ("impute in.parquet", "impute in.npy", "complete in.npy"):
        cli(*command.split(), "--na", marker, "-o", "out.npy")
        assert_allclose(np.load("out.npy"), FULL, atol=0.1)
    for table in (X, frame, pl.from_pandas(frame), dask.dataframe.from_pandas(frame, 2)):
        result = barm.BARMImputer(missing_values=marker).fit_transform(table)
        assert_allclose(
            np.asarray(getattr(result, "compute", lambda r=result: r)()), FULL, atol=0.1
        )


@pytest.mark.parametrize("form", ["bsr", "dia"])
def test_padded_sparse_formats_are_not_trusted(cli, form):
    X = scipy.sparse.coo_array(np.nan_to_num(GAPPY))
    padded = X.tobsr((2, 3)) if form == "bsr" else X.todia()
    with pytest.warns(barm.RecoveryWarning) as caught:
        barm.complete(padded)
    assert "COO" in str(caught[0].message)
    scipy.sparse.save_npz("in.npz", padded)
    assert cli("complete", "in.npz").failed_with("COO")


def test_a_folder_is_read_as_arrow_reads_it(cli):
    Path("in").mkdir()
    a = np.arange(1.0, 11)
    pq.write_table(
        pa.table({"a": a, "b": pa.nulls(10), "s": pa.nulls(10), "c": -a}), "in/0.parquet"
    )
    pq.write_table(pa.table({"a": a, "b": 2 * a, "s": ["x"] * 10, "c": -a, "late": a}), "in/1")
    pq.write_table(pa.table({"b": 2 * a, "a": a.astype(int), "s": ["y"] * 10}), "in/2.parquet")
    Path("in/_SUCCESS").touch()
    assert "30 rows" in cli("inspect", "in").out
    assert "late: not in the first file" in cli("impute", "in", "-o", "out").err
    assert_allclose(pd.read_parquet("out")[list("abc")], np.outer([*a] * 3, [1, 2, -1]), atol=0.05)
    assert pd.read_parquet("out/1")["late"].tolist() == a.tolist()


def test_parquet_is_read_as_pandas_reads_it(cli):
    frame = pd.DataFrame(GAPPY, pd.RangeIndex(10, 22, 2, name="day"), list("abc"))
    frame.to_parquet("range.parquet")
    assert cli("complete", "range.parquet").out.startswith("day,a,b,c\n10,1.0,")
    frame.rename_axis(columns="what").stack().dropna().to_frame("v").to_parquet("long.parquet")
    cli("impute", "long.parquet", "--long", "-o", "out.csv")
    assert_allclose(pd.read_csv("out.csv").pivot(index="day", columns="what"), FULL, atol=0.1)
    frame["b"] = [None if v != v else decimal.Decimal(f"{v:.2f}") for v in frame["b"]]
    frame.to_parquet("in.parquet")
    cli("complete", "in.parquet", "-o", "out.parquet")
    assert pd.read_parquet("out.parquet").loc[14, "b"] == decimal.Decimal("6.00")
    assert pq.read_schema("out.parquet").types == pq.read_schema("in.parquet").types


@pytest.mark.parametrize(("name", "pad"), [("missing", 0), ("M", -1)])
def test_a_mask_of_the_gaps(cli, name, pad):
    gaps = np.eye(6, 3, dtype=bool)
    scipy.io.savemat("in.mat", {"X": np.where(gaps, pad, FULL), name: gaps})
    cli("complete", "in.mat", "-o", "out.npy")
    assert_allclose(np.load("out.npy"), FULL)
    assert cli("complete", "in.mat", "--mask", name).failed_with(f"--mask '~{name}'")
    scipy.io.savemat("in.mat", {"X": FULL + gaps * [1, 2, 3], "missing": gaps})
    assert cli("complete", "in.mat").failed_with("say what missing marks")


def test_mat_version_7_3_and_fields(cli):
    sparse = scipy.sparse.csc_array(np.nan_to_num(GAPPY))
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        file["X"] = GAPPY.T
        A = file.create_group("Problem/A")
        A["data"], A["ir"], A["jc"] = sparse.data, sparse.indices, sparse.indptr
        A.attrs["MATLAB_sparse"] = 6
    with Path("new.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    scipy.io.savemat("old.mat", {"Problem": {"A": sparse, "name": "x"}})
    for command in ("new.mat", "new.mat --variable Problem.A", "old.mat --variable Problem.A"):
        assert cli("complete", *command.split(), "-o", "out.mat").code == 0
        assert_allclose([*scipy.io.loadmat("out.mat").values()][-1], FULL)
    assert json.loads(cli("inspect", "new.mat", "--json").out)["variables"]["X"]["shape"] == [6, 3]


@pytest.mark.parametrize(
    ("typed", "value"), [("1.5D+02", 150), ("+1.5", 1.5), ("25d-1", 2.5), ("2,75", 0), ("3x", 0)]
)
def test_numbers_in_matrix_market(cli, typed, value):
    banner = "%%MatrixMarket matrix coordinate real general\n% a comment\n2 2 3\n"
    Path("in.mtx").write_text(f"{banner}1 1 1\n1 2 {typed}\n2 1 1\n")
    outcome = cli("complete", "in.mtx")
    if value:
        assert outcome.out.startswith(f"1.0,{value:.1f}\n")
    else:
        assert outcome.failed_with(f"line 5, '1 2 {typed}'")


@pytest.mark.parametrize("suffix", ["mat", "xlsx", "npy", "mtx", "parquet"])
def test_every_format_can_be_gzipped(cli, suffix):
    np.save("in.npy", GAPPY)
    assert cli("complete", "in.npy", "-o", f"x.{suffix}.gz").code == 0
    assert gzip.decompress(Path(f"x.{suffix}.gz").read_bytes())
    assert cli("complete", f"x.{suffix}.gz", "-o", "out.npy").code == 0
    assert_allclose(np.load("out.npy"), FULL)


@pytest.mark.parametrize(
    ("line", "folder", "names"),
    [
        ("0::/jobs/mine", "jobs", "memory.max memory.current inactive_file"),
        (
            "4:cpu,memory:/jobs/mine",
            "memory/jobs/mine",
            "memory.limit_in_bytes memory.usage_in_bytes total_inactive_file",
        ),
    ],
)
def test_a_nested_memory_limit(tmp_path, monkeypatch, line, folder, names):
    limit, usage, cache = names.split()
    (tmp_path / folder).mkdir(parents=True)
    for name, text in ((limit, "9000"), (usage, "5000"), ("memory.stat", f"anon 1\n{cache} 700")):
        (tmp_path / folder / name).write_text(text)
    (tmp_path / "own").write_text(line)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "own")
    assert memory.available() == 4700


@pytest.mark.slow
def test_a_truncated_cache_is_compiled_again(tmp_path):
    script = tmp_path / "double.py"
    script.write_text(
        "from barm._kernels.simd import kernel\n@kernel\ndef f(x): return 2 * x\nprint(f(21))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for pattern in ("*.nbc", "*.nbi", "*.nbi"):
        assert subprocess.check_output([sys.executable, script], env=environment).strip() == b"42"
        (cached,) = tmp_path.rglob(pattern)
        assert cached.stat().st_size > 40
        cached.write_bytes(cached.read_bytes()[:40])
    full = "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (50, 50))\n"
    script.write_text(full + script.read_text())
    assert subprocess.check_output([sys.executable, script], env=environment).strip() == b"42"
