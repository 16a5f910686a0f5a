"""Any bytes give a result or a clear error, and a failure leaves existing files whole."""

import gzip
import io
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import barm
from barm._support import memory

FIXTURES = Path(__file__).parents[1] / "fixtures"
X = np.array([[1, 2, 3.5], [2, np.nan, 7], [3, 6, 10.5], [4, 8, np.nan]])
CSV = b'name,a,b,c\n"x, y",1,2,3.5\nz,2,,7\nw,3,6,10.5\nv,4,8,NA\n'
BARM = [sys.executable, "-m", "barm"]


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def undated(data):
    """A zip archive stored plainly and without dates, so that damage reaches its members."""
    source, buffer = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as target:
        for name in source.namelist():
            target.writestr(zipfile.ZipInfo(name), source.read(name))
    return buffer.getvalue()


FRAME, SPARSE = pd.DataFrame(X, columns=list("abc")), scipy.sparse.csc_array(np.nan_to_num(X))
SAMPLES = {
    "csv": CSV,
    "csv.gz": gzip.compress(CSV, mtime=0),
    "npy": written(lambda stream: np.save(stream, X)),
    "npz": undated(written(lambda stream: np.savez(stream, X=X))),
    "mat": written(lambda stream: scipy.io.savemat(stream, {"X": SPARSE})),
    "mtx": written(lambda stream: scipy.io.mmwrite(stream, SPARSE)),
    "xlsx": undated(written(FRAME.to_excel)),
    "parquet": written(FRAME.to_parquet),
}
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.integers(0, 8), st.binary(max_size=8)), min_size=1, max_size=4
)


def damaged(data, edits):
    for place, removed, inserted in edits:
        at = int(place * len(data))
        data = data[:at] + inserted + data[at + (removed if removed % 2 else len(inserted)) :]
    return data


def check(cli, *command):
    Path("out.csv").write_text("precious")
    outcome = cli(*command, "-o", "out.csv")
    failed = outcome.code not in (0, 3)
    assert (Path("out.csv").read_bytes() == b"precious") == failed
    assert not failed or (
        outcome.failed_with("barm: error:") and "unexpected" not in outcome.err[:25]
    )
    assert not list(Path().glob(".barm-*"))


@pytest.mark.parametrize("suffix", SAMPLES)
@settings(max_examples=10)
@given(edits=EDITS)
def test_damaged_tables_and_arrays(cli, suffix, edits):
    Path(f"in.{suffix}").write_bytes(damaged(SAMPLES[suffix], edits))
    check(cli, "complete", f"in.{suffix}", "--max-iter", 20)


@settings(max_examples=50)
@given(data=st.binary(max_size=60) | st.text('019e.,;-"a \t\n\r', max_size=40).map(str.encode))
def test_any_bytes_as_text(cli, data):
    Path("in.csv").write_bytes(data)
    check(cli, "complete", "in.csv", "--max-iter", 20)
    check(cli, "impute", "in.csv")


@pytest.mark.parametrize("kind", ["imputer", "imputer-wide", "recommender"])
@settings(max_examples=25)
@given(edits=EDITS, member=st.integers(-1, 20))
def test_damaged_models(cli, kind, edits, member):
    """The damage is to the archive, or to one member under a valid checksum."""
    with (
        zipfile.ZipFile(FIXTURES / f"{kind}-1.npz") as source,
        zipfile.ZipFile("m.npz", "w") as target,
    ):
        for index, name in enumerate(names := source.namelist()):
            hit = member >= 0 and index == member % len(names)
            target.writestr(zipfile.ZipInfo(name), damaged(source.read(name), edits * hit))
    Path("m.npz").write_bytes(damaged(Path("m.npz").read_bytes(), edits * (member < 0)))
    if kind == "recommender":
        check(cli, "recommend", "top", "m.npz")
    else:
        Path("in.csv").write_bytes(CSV)
        check(cli, "impute", "in.csv", "--model", "m.npz")


def use(saved):
    if isinstance(saved, barm.BARMImputer):
        return saved.get_feature_names_out()
    return saved.matrix if hasattr(saved, "matrix") else repr(saved)


@pytest.mark.parametrize("fixture", sorted(FIXTURES.glob("*.npz")), ids=lambda path: path.stem)
def test_damaged_files_of_every_version_are_refused_clearly(fixture, tmp_path):
    """A member that is lost or misshapen may do no harm, but must not lead to an obscure error."""
    path, members, refused = tmp_path / "saved.npz", dict(np.load(fixture)), 0
    path.write_bytes(fixture.read_bytes()[:-30])
    with pytest.raises(ValueError, match=r"saved\.npz is not a readable"):
        barm.load(path)
    for name in (tried := list(members)[:: len(members) // 15 + 1]):
        for damage in ({}, {name: np.ravel(members[name])[1:]}, {name: np.array(["text"])}):
            np.savez(path, **{key: own for key, own in members.items() if key != name}, **damage)
            try:
                saved = barm.load(path)
            except ValueError as error:
                refused += 1
                assert "saved.npz" in str(error)
            else:
                use(saved)
    assert refused > len(tried) / 3


def test_sizes_that_cannot_fit_are_refused(cli, monkeypatch):
    Path("huge.mtx").write_text("%%MatrixMarket matrix array real general\n9000000 9000000\n1\n")
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    Path("huge.npy").write_bytes(written(lambda s: np.lib.format.write_array_header_1_0(s, header)))
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save("huge.xlsx")
    assert cli("complete", "huge.mtx").failed_with("too large")
    assert cli("complete", "huge.npy").failed_with("too large")
    assert cli("complete", "huge.xlsx").failed_with("huge.xlsx is")
    Path("bomb.csv.gz").write_bytes(gzip.compress(b"1,2\n" * 10**7))
    monkeypatch.setattr(memory, "available", lambda: 1e8)
    assert cli("impute", "bomb.csv.gz").failed_with("MB of memory")


def test_a_full_disk_leaves_the_old_file(cli):
    resource = pytest.importorskip("resource")
    np.savetxt("in.csv", np.outer(range(1, 200), [1, 2, 3]), delimiter=",")
    Path("out.csv").write_text("precious")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    assert cli("complete", "in.csv", "-o", "whole.csv").code == 0
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))  # Writes fail as on a full disk.
    try:
        outcome = cli("complete", "in.csv", "-o", "out.csv")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert outcome.failed_with("out.csv: File too large")
    assert Path("out.csv").read_text() == "precious"
    assert not list(Path().glob(".barm-*"))


def test_a_closed_pipe_is_quiet(cli):
    Path("in.csv").write_bytes(CSV)
    reader, writer = os.pipe()
    os.close(reader)
    run = subprocess.run([*BARM, "complete", "in.csv"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (run.returncode, run.stderr) == (141, b"")


@pytest.mark.parametrize(
    ("module", "command", "extra"),
    [
        ("matplotlib", "complete in.csv --plot p.png", "plot"),
        ("python_calamine", "impute in.xlsx", "tables"),
        ("pyarrow.parquet", "impute in.csv -o out.parquet", "tables"),
        ("PIL.Image", "rectify in.png -o out.png", "images"),
        ("distributed", "impute folder -o out", "dask"),
    ],
)
def test_a_missing_extra_names_itself(cli, monkeypatch, module, command, extra):
    Path("in.csv").write_bytes(CSV)
    Path("folder").mkdir()
    monkeypatch.setitem(sys.modules, module, None)
    assert cli(*command.split()).failed_with(f"'{extra}' extra")
