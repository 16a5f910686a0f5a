"""The docs' examples run and do what they say, and imports point one way."""

import ast
import re
import runpy
import shlex
from collections import defaultdict
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import run
import scipy.io
import sklearn.datasets
import tifffile
import xarray as xr
from fields import clouds, weather

import barm
from barm._io.formats.images import write_image
from barm._reproduce.chessboard import drawn

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# From the top. A module may import from its own layer and from those below.
LAYERS = [
    "__main__ _cli",
    "_reproduce _evaluation",
    "_fill _effects",
    "_io _plots _load",
    "_migrations",
    "_tables",
    "_api",
    "_stacks",
    "_images _ratings _pooling metrics operators problems _families",
    "_engines",
    "_assessment",
    "_results",
    "_inputs",
    "_select",
    "_reference",
    "_models",
    "_data",
    "_linalg",
    "_kernels",
    "_support",
]
ENGINES = {"arrays", "background", "fixed_rank", "matrices", "operators", "published"}


@cache
def imports():
    """Each import within the package, as the dotted parts of the importer and of the imported."""
    package, found = Path(barm.__file__).parent, []
    for path in sorted(set(package.rglob("*.py")) - {package / "__init__.py"}):
        own = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "barm":
                found += [(own, (*node.module.split(".")[1:], a.name)) for a in node.names]
    return found


def test_imports_point_one_way():
    depth = {name: number for number, layer in enumerate(LAYERS) for name in layer.split()}
    assert [(own, other) for own, other in imports() if depth[other[0]] < depth[own[0]]] == []


def test_the_parts_of_every_package_import_each_other_one_way():
    """A part is a module or a subpackage."""
    graph = defaultdict(set)
    for own, other in imports():
        shared = next((n for n, (a, b) in enumerate(zip(own, other, strict=False)) if a != b), 9)
        if shared < min(len(own), len(other)) and own[-1] != "__init__":
            graph[own[: shared + 1]].add(other[: shared + 1])
    assert len(list(TopologicalSorter(graph).static_order())) > 100  # A cycle raises an error.


def test_only_the_route_imports_an_engine():
    users = {
        (own[1], other[1])
        for own, other in imports()
        if own[0] == other[0] == "_engines" and other[1] in ENGINES - {own[1]}
    }
    assert users == {("route", engine) for engine in ENGINES}


def test_a_model_knows_neither_the_selector_nor_another_model():
    shared = {"interface", "truncated", "variances"}
    used = [(own, other) for own, other in imports() if own[0] == "_models"]
    assert len({own[1] for own, _ in used} - shared) == 7
    for own, other in used:
        assert other[0] != "_select", own
        assert other[0] != "_models" or other[1] in {own[1], *shared}, (own, other)


def test_only_the_migrations_know_the_earlier_formats():
    sources = Path(barm.__file__).parent.rglob("*.py")
    knowing = [path.name for path in sources if "saved.version" in path.read_text(encoding="utf-8")]
    assert knowing == ["_migrations.py"]


def test_the_demo_beats_the_column_means(capsys, monkeypatch):
    some = SimpleNamespace(data=sklearn.datasets.load_digits().data[:250])
    monkeypatch.setattr(sklearn.datasets, "load_digits", lambda: some)
    runpy.run_path(str(ROOT / "examples" / "demo.py"))
    ours, means = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[-2:])
    assert ours < 0.7 * means


@pytest.mark.parametrize(
    "name", re.findall(r'--8<-- "(.*)"', (ROOT / "docs/gallery.md").read_text())
)
def test_the_gallery_runs_and_draws(name, tmp_path, monkeypatch):
    """Each script asserts what its picture shows."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    runpy.run_path(str(ROOT / "examples" / name))
    assert Path(name).with_suffix(".png").stat().st_size > 5000


def test_the_benchmark_page_is_what_the_results_say():
    assert run.rewritten() == run.PAGE.read_text(encoding="utf-8")
    assert "Not measured" not in run.rewritten()


@pytest.fixture
def files(cli):
    """The files that the docs' commands name."""
    planted = barm.problems.completion((60, 40), 2, 1500, noise=0.01, seed=0)
    X, sparse = planted.observed(), planted.observed(sparse=True)
    np.savetxt("matrix.csv", X, delimiter=",")
    np.savetxt("entries.csv", np.c_[sparse.row, sparse.col, sparse.data], delimiter=",")
    np.savetxt("ratings.dat", np.c_[sparse.row, sparse.col, sparse.data], fmt="%d::%d::%.1f")
    for name in ("wanted.csv", "pairs.csv"):
        Path(name).write_text("1,2\n3,4\n")
    Path("newcomers.csv").write_text("zoe,1,2\nzoe,2,-1\n")
    measured = barm.problems.gaussian((8, 6), 1, 30, seed=0)
    A = measured.operator.as_array().mT.reshape(30, -1)
    scipy.io.savemat("problem.mat", {"A": A, "b": measured.values})
    table = pd.DataFrame(X[:, :6] + 10, columns=["height", "weight", *"cdef"]).dropna(how="all")
    table.to_excel("survey.xlsx", index=False)
    table.to_csv("survey.csv", index=False)
    table.to_csv("new.csv", index=False)
    table.melt(ignore_index=False).to_csv("sales.csv", index_label="state")
    Path("readings").mkdir()
    table.to_parquet("readings/part.parquet")
    field = weather((12, 10, 10), seed=0)
    cloudy = np.where(clouds(field.shape, share=0.2), np.nan, field)
    xr.Dataset({"sst": (("time", "y", "x"), cloudy)}).to_netcdf("sst.nc")
    tifffile.imwrite("film.tif", field)
    write_image(Path("photo.jpg"), (255 * drawn(15, 0.2, side=400)[0]).astype(np.uint8))


def the_readme_fills_its_markers(names):
    truth = 15 + 5 * np.sin(names["hours"] * np.pi / 12)
    assert np.abs(names["filled"]["temperature"] - truth).max() < 0.2


def the_first_steps_change_only_the_gaps(names):
    for name, read in (
        ("panel.csv", lambda name: pd.read_csv(name, index_col="state").to_numpy()),
        ("sea.nc", lambda name: xr.load_dataset(name)["sst"].to_numpy()),
    ):
        given, filled = read(name), read(Path(name).with_stem("filled"))
        truth = names["sales" if name == "panel.csv" else "sea"]
        assert np.array_equal(np.where(np.isnan(given), filled, given), filled)
        assert np.abs(filled - truth)[np.isnan(given)].mean() < 0.15 * truth.std()


PROMISES = {
    "README.md": the_readme_fills_its_markers,
    "start.md": the_first_steps_change_only_the_gaps,
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, cli, files):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for language, block in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, namespace)
        for line in re.findall(r"^barm (.*)", block, re.MULTILINE) if language == "sh" else []:
            words = shlex.split(line, comments=True)
            if words[0] == "reproduce":  # One experiment at toy size; test_reproduce runs them all.
                words += ["convergence", "--tiny", "--jobs", "1"]
            outcome = cli(*words)
            assert outcome.code == 0, (line, outcome.err)
    if check := PROMISES.get(page.name):
        check(namespace)
