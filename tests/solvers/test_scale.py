"""Large problems, fixed ranks on real data, saving, and memory limits."""

import json
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import barm
from barm import problems
from barm._linalg.pattern import Pattern
from barm._models.lowrank.tangent import Tangent
from barm._support.monitor import Monitor
from barm._support.types import Factors
from barm.metrics import relative_error


@pytest.mark.slow
def test_sparse_completion_forms_nothing_dense():
    planted = problems.completion((20_000, 15_000), 2, 500_000, covered=True, seed=0)
    barm.complete([[1, 2], [2, np.nan]])  # Compiles, which allocates too.
    tracemalloc.start()
    result = barm.complete(planted.observed(sparse=True))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert relative_error(result, planted) < 1e-9
    assert peak < 15_000**2  # An eighth of the smallest dense matrix.


def test_two_tight_lines_that_share_an_entry_are_undetermined():
    planted = problems.completion((30, 30), 3, 700, seed=0)
    X = planted.observed()
    X[0], X[:, 0] = np.nan, np.nan
    X[0, :3], X[:3, 0] = planted.matrix[0, :3], planted.matrix[:3, 0]
    with pytest.warns(barm.RecoveryWarning, match=r"1 row \(0\) and 1 column \(0\)"):
        result = barm.complete(X)
    assert_allclose(result.matrix[1:, 1:], planted.matrix[1:, 1:], atol=1e-8)


@pytest.mark.slow
def test_best_fit_on_a_banded_pattern():
    random = np.random.default_rng(0)
    truth = Factors.of_product(
        random.standard_normal((40, 3)), random.standard_normal((150, 3))
    ).dense()
    first = random.integers(0, 33, 150)
    seen = (np.arange(40)[:, None] >= first) & (np.arange(40)[:, None] < first + 8)
    X = np.where(seen, truth + 0.01 * random.standard_normal(truth.shape), np.nan)
    result = barm.complete(X[2:-2], rank=3, noise=0)
    assert np.nanmean((result.matrix - X[2:-2]) ** 2) < 0.7 * np.nanmean((truth - X) ** 2)


@pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")
@pytest.mark.parametrize(
    ("name", "rank", "best"), [("dino_trimmed", 4, 1.084673), ("face", 4, 0.022259)]
)
def test_best_known_fits(data, name, rank, best):
    saved = scipy.io.loadmat(data / "vision" / f"{name}.mat")
    X = np.where(saved["W"] > 0, saved["M"], np.nan)
    result = barm.complete(X, rank=rank, noise=0)
    assert np.sqrt(np.nanmean((result.matrix - X) ** 2)) == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("base", [0, 1])
def test_triplets_in_and_factors_or_entries_out(cli, base):
    planted = problems.completion((60, 50), 2, 900, seed=0)
    X = planted.observed(sparse=True)
    np.savetxt("in.txt", np.c_[X.row + base, X.col + base, X.data], fmt="%d %d %.17g")
    assert cli("complete", "in.txt").failed_with("Pass --triplets")
    assert cli("complete", "in.txt", "--triplets", "-o", "out.npz").code == 0
    assert relative_error(barm.load("out.npz"), planted) < 1e-9

    Path("at.csv").write_text(f"row,col\n{59 + base},{base}\n{X.row[5] + base},{X.col[5] + base}\n")
    cli("complete", "in.txt", "--triplets", "--at", "at.csv", "-o", "out.csv")
    gap, observed = np.loadtxt("out.csv", delimiter=",", skiprows=1)
    assert_allclose(gap, [59 + base, base, planted.matrix[59, 0]])
    assert observed[2] == X.data[5]

    Path("at.csv").write_text("70,1\n")
    assert cli("complete", "in.txt", "--triplets", "--at", "at.csv").failed_with("70 is outside")


def test_a_dense_output_that_cannot_fit_is_refused_first(cli):
    Path("in.csv").write_text("0,0,1.5\n999999,999999,2.5\n")
    assert cli("complete", "in.csv", "--triplets").failed_with("Write the factors")


@pytest.fixture
def saved(tmp_path):
    result = barm.complete(problems.completion((40, 30), 3, 600, noise=0.01, seed=0).observed())
    result.save(tmp_path / "saved.npz")
    return result, tmp_path / "saved.npz"


def test_a_saved_result_comes_back_whole(saved):
    result, path = saved
    loaded = barm.load(path)
    assert_array_equal(loaded.matrix, result.matrix)
    assert (repr(loaded), loaded.history, loaded.noise) == (
        repr(result),
        result.history,
        result.noise,
    )


def test_truncated_foreign_and_newer_files_are_refused(saved):
    path = saved[1]
    whole, members = path.read_bytes(), dict(np.load(path))
    newer = json.dumps({**json.loads(members["barm"].tobytes()), "version": 99}).encode()
    for write, message in [
        (lambda: path.write_bytes(whole[:-40]), "truncated"),
        (lambda: path.write_bytes(b"\x80\x04N."), "not saved by barm"),
        (lambda: np.savez(path, U=members["U"]), "not saved by barm"),
        (lambda: np.savez(path, **{**members, "s": np.ones(7)}), "s has the wrong shape"),
        (lambda: np.savez(path, **{**members, "s": np.array([None])}), "allow_pickle=False"),
        (lambda: np.savez(path, **{**members, "barm": np.frombuffer(newer, "u1")}), "newer barm"),
    ]:
        write()
        with pytest.raises(ValueError, match=message):
            barm.load(path)


CAPPED = """
import resource, psutil, barm, numpy as np
planted = barm.problems.completion((12_000, 12_000), 1, 250_000, covered=True, seed=0)
X = planted.observed(sparse=True)
result = barm.complete(X)
cap = psutil.Process().memory_info().vms + 400_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
print(barm.complete(X).rank)
for call in (lambda: result.matrix, lambda: barm.complete(X, method="column")):
    try:
        call()
    except MemoryError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
@pytest.mark.slow
def test_refusals_under_a_memory_cap():
    run = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True, check=True)
    rank, dense, column = run.stdout.splitlines()
    assert rank == "1"
    assert "needs about 1.2 GB" in dense
    assert "Use .predict" in dense
    assert 'Use method="auto"' in column


@pytest.mark.parametrize(("shape", "rank"), [((900, 300), 5), ((300, 700), 19)])
@pytest.mark.parametrize("weighted", [False, True])
def test_single_precision_steps_agree_with_double(shape, rank, weighted, monkeypatch):
    monkeypatch.setattr("barm._linalg.single_precision.LEAST_ENTRIES", 50_000)
    random = np.random.default_rng(0)
    rows, cols = np.nonzero(random.random(shape) < 0.3)
    pattern = Pattern(rows, cols, shape)
    pattern = pattern.scaled(random.uniform(0.5, 2, len(rows))) if weighted else pattern
    U, V = (np.linalg.qr(random.standard_normal((n, rank)))[0] for n in shape)
    values, ridges = 1e-12 * random.standard_normal(len(rows)), (np.full(rank, 0.01),) * 2
    rough, precise = (Tangent(pattern, U, V, ridges, Monitor()) for _ in range(2))
    precise.sharpen()
    steps = [each.solve(each.back(values, roughly=each.rough)) for each in (rough, precise)]
    assert rough.rough
    for ours, exact in zip(*steps, strict=True):
        assert np.linalg.norm(ours - exact) < 1e-3 * np.linalg.norm(exact)


def test_a_large_problem_with_a_short_row_is_exact_and_marks_it():
    planted = barm.problems.completion((700, 600), 4, 60_000, condition=1e4, seed=0)
    X = planted.observed()
    X[3, np.flatnonzero(~np.isnan(X[3]))[2:]] = np.nan
    with pytest.warns(barm.RecoveryWarning, match="1 row"):
        result = barm.complete(X)
    assert result.undetermined_rows.tolist() == [3]
    error = np.abs(result.matrix - planted.matrix)[result.determined]
    assert error.max() < 1e-9 * np.abs(planted.matrix).max()


@pytest.mark.slow
def test_two_large_batches_that_share_too_little_are_marked():
    random = np.random.default_rng(0)
    X = random.standard_normal((600, 3)) @ random.standard_normal((3, 601))
    gappy = np.where(random.random(X.shape) < 0.4, X, np.nan)
    gappy[:300, 301:] = gappy[300:, :300] = np.nan
    with pytest.warns(barm.RecoveryWarning):
        result = barm.complete(gappy, rank=3, noise=0, time_limit=20)
    assert not result.determined[:300, 301:].any()
    assert np.abs(result.matrix - X)[result.determined].max(initial=0) < 1e-6
