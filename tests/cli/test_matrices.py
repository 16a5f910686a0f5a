import io
import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import barm
from barm import problems
from barm._support import replacing

PLANTED = problems.completion((20, 14), 2, 180, seed=0)
READERS = {
    "csv": lambda name: np.loadtxt(name, delimiter=","),
    "npy": np.load,
    "mat": lambda name: next(v for k, v in scipy.io.loadmat(name).items() if k[0] != "_"),
    "mtx": scipy.io.mmread,
}


@pytest.fixture(autouse=True)
def _inputs(cli):
    X = PLANTED.observed()
    np.savetxt("in.csv", X, delimiter=",")
    np.save("in.npy", X)
    scipy.io.savemat("in.mat", {"M": np.nan_to_num(X), "W": 1.0 * ~np.isnan(X)})
    scipy.io.mmwrite("in.mtx", PLANTED.observed(sparse=True))


@pytest.mark.parametrize("target", READERS)
@pytest.mark.parametrize("source", READERS)
def test_complete_between_formats(cli, source, target):
    code, out, err = cli("complete", f"in.{source}", "-o", f"out.{target}")
    filled, X = READERS[target](f"out.{target}"), PLANTED.observed()
    assert (code, out) == (0, "")
    assert "rank 2" in err
    assert_allclose(filled, PLANTED.matrix, atol=1e-9)
    assert_array_equal(filled[X == X], X[X == X])


def test_data_goes_to_stdout_and_json_stays_apart(cli):
    _, out, err = cli("complete", "in.npy", "--json")
    assert_allclose(np.loadtxt(io.StringIO(out), delimiter=","), PLANTED.matrix, atol=1e-9)
    assert json.loads(err)["rank"] == 2
    facts = json.loads(cli("complete", "in.npy", "--json", "-o", "out.npy").out)
    assert (facts["status"], facts["shape"], facts["noise"]) == ("converged", [20, 14], 0)


def test_denoise_replaces_observed_entries(cli):
    np.save("noisy.npy", problems.completion((30, 20), 2, 450, noise=0.01, seed=0).observed())
    cli("complete", "noisy.npy", "-o", "out.npy", "--denoise")
    assert np.linalg.matrix_rank(np.load("out.npy")) == 2


def test_not_converged_has_its_own_exit_code(cli):
    code, _, err = cli("complete", "in.npy", "-o", "out.npy", "--max-iter", 2, "--plot", "p.png")
    assert code == 3
    assert "iteration limit" in err
    assert np.load("out.npy").shape == (20, 14)
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("layout", ["npz", "npz-F", "mat", "mat-stacked"])
def test_recover_minds_the_order(cli, layout):
    planted = problems.gaussian((8, 6), 1, 30, seed=0)
    A, b = planted.operator.as_array(), planted.values
    by_columns = A.mT.reshape(30, -1)
    np.savez("npz.npz", A=A.reshape(30, -1), b=b, shape=(8, 6))
    np.savez("npz-F.npz", A=by_columns, b=b, shape=(8, 6), order="F")
    scipy.io.savemat("mat.mat", {"A": by_columns, "b": b[:, None], "shape": [8.0, 6.0]})
    scipy.io.savemat("mat-stacked.mat", {"A": A.transpose(1, 2, 0), "b": b})
    assert cli("recover", f"{layout}.{layout[:3]}", "-o", "out.npy").code == 0
    assert_allclose(np.load("out.npy"), planted.matrix, atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("complete absent.csv", "absent.csv: No such file"),
        ("complete in.npy --noise -1", "noise must be"),
        ("complete in.npy --rank many", "--rank"),
        ("complete in.npy --plot p.doc", "Cannot plot"),
        ("complete junk.mat", "not a readable MAT file"),
        ("complete junk.npy", "not a readable NumPy file"),
        ("complete objects.npy", "allow_pickle=False"),
        ("complete two.npz", "name the matrix with --variable"),
        ("complete in.mat --variable Z", "no variable 'Z'"),
        ("recover two.npz", "--shape"),
        ("recover in.csv", "NPZ or MAT"),
        ("frobnicate", "No such command"),
    ],
)
def test_errors_are_one_line_and_leave_the_output_alone(cli, arguments, message):
    for name in ("junk.mat", "junk.npy", "out.csv"):
        Path(name).write_text("precious")
    np.save("objects.npy", np.array([[None]]))
    np.savez("two.npz", A=np.full((2, 4), 2), b=np.full((2, 4), 3))
    assert cli(*arguments.split(), "-o", "out.csv").failed_with(message)
    assert Path("out.csv").read_text() == "precious"


def test_bad_destinations(cli):
    assert cli("complete", "in.npy", "-o", "absent/out.csv").failed_with("does not exist")
    assert cli("complete", "in.npy", "-o", "out.doc").failed_with("extension")


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError(28, "No space left on device")])
def test_a_failed_write_leaves_the_old_file(failure):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises((KeyboardInterrupt, OSError)), replacing.atomic(Path("in.csv")) as stream:
        stream.write(b"half")
        raise failure
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_ctrl_c_stops_a_run():
    np.save("hard.npy", problems.completion((300, 300), 80, 40_000, seed=0).observed())
    announce = (
        "import barm._support.monitor as m; record = m.Monitor.record;"
        "m.Monitor.record = lambda *a: (print(flush=True), record(*a));"
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from barm._cli.main import main; main()"
    )
    command = [sys.executable, "-c", announce, "complete", "hard.npy", "-o", "out.npy"]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        _, err = process.communicate(timeout=60)
    assert (process.returncode, err) == (130, b"barm: interrupted.\n")
    assert not Path("out.npy").exists()


def test_ctrl_c_as_the_first_thread_starts_lets_python_end():
    script = """
import threading, barm._support.threads as threads
start = threading.Thread.start
def cut_short(thread):
    start(thread)
    raise KeyboardInterrupt
threading.Thread.start, threads.thread_count = cut_short, lambda: 2
threads.over_rows(max, 2, 1e9)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=30)
    assert done.stderr.endswith(b"KeyboardInterrupt\n")


def test_a_ctrl_c_that_a_library_swallowed_still_stops_the_solver(monkeypatch):
    monkeypatch.setattr(replacing.interrupted, "is_set", lambda: True)
    with pytest.raises(KeyboardInterrupt):
        barm.complete(problems.completion((30, 30), 3, 400, seed=0).observed())


def test_import_and_help_stay_light():
    script = (
        "import sys, barm; from barm._cli.main import run; run(['--help']);"
        "print({'numba', 'sklearn', 'matplotlib', 'scipy', 'numpy'} & set(sys.modules))"
    )
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "complete" in out
    assert out.endswith("set()\n")


def test_triplets_are_found_by_their_headings(cli):
    Path("in.csv").write_text("value,Column,Row\n1,1,1\n2,2,1\n3,3,1\n2,1,2\n4,2,2\n")
    Path("at.csv").write_text("col,row\n3,2\n")
    row, column, value = (
        cli("complete", "in.csv", "--triplets", "--at", "at.csv").out.split()[1].split(",")
    )
    assert (row, column, float(value)) == ("2", "3", pytest.approx(6))
