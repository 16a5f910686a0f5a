"""What the benchmarks share: timing, tables, and where the real data are."""

import multiprocessing
import os
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from threadpoolctl import threadpool_limits

import barm
from barm._support.types import freedom
from barm.metrics import relative_error

HERE = Path(__file__).parent
PEERS_FOLDER = Path(os.environ.get("BARM_PEERS") or HERE.parent / ".venv-peers")
FIGURES = HERE.parent / "docs" / "figures"

warnings.simplefilter("ignore", barm.RecoveryWarning)


def data_folder():
    if not os.environ.get("BARM_DATA"):
        sys.exit("Set BARM_DATA to the folder of real data; see docs/data.md.")
    return Path(os.environ["BARM_DATA"])


def size_for(shape, rank, ratio):
    """The measurements that give this ratio of degrees of freedom to measurements (FR)."""
    return round(freedom(shape, rank) / ratio)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def timed_alone(function, *arguments):
    """On one BLAS thread, where a peer's many small factorisations are quicker than on two."""
    with threadpool_limits(1, "blas"):
        return timed(function, *arguments)


def solve(planted, **options):
    return barm.recover(planted.operator, planted.values, **options)


def trace(planted, target, **options):
    """(seconds, error) at each step, until `target`. Time spent on the error is not counted."""
    points, start = [], time.perf_counter()

    def watch(progress):
        nonlocal start
        now = time.perf_counter()
        points.append((now - start, relative_error(progress, planted)))
        start += time.perf_counter() - now
        return points[-1][1] < target

    solve(planted, callback=watch, **options)
    return points


def seconds_to(points, target):
    return next((seconds for seconds, error in points if error < target), float("inf"))


def warm_up():
    solve(barm.problems.completion((70, 70), 5, 1500, seed=0))


def _with_peak(function, arguments):
    warm_up()
    result = function(*arguments)
    # Linux's own figure: getrusage would inherit the parent's peak.
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return result, int(status["VmHWM"].split()[0]) * 1024 / 1e9


def in_new_process(function, *arguments):
    """The function's result, and the peak memory in GB of a process that did nothing else."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def peer_python():
    """The peers' own environment, made on first use: fancyimpute needs an older scikit-learn."""
    folder, python = PEERS_FOLDER, PEERS_FOLDER / "bin" / "python"
    if not (folder / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "-qr", HERE / "peers.txt"], check=True)
        (folder / "installed").touch()
    return python


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def row(*cells, shown=True):
    """One that is not `shown` is indented. It is kept in the results, and left off the page."""
    print("|" if shown else " |", " | ".join(map(str, cells)), "|", flush=True)


def main(*sections):
    """Run the sections named on the command line, or all of them."""
    by_name = {section.__name__: section for section in sections}
    if set(sys.argv[1:]) - set(by_name):
        sys.exit(f"The sections are: {', '.join(by_name)}.")
    warm_up()
    for name in sys.argv[1:] or by_name:
        by_name[name]()
