"""What the benchmarks share: timing, tables, and where the real data are."""

import os
import sys
import time
import warnings
from pathlib import Path

import barm
from barm.metrics import relative_error

warnings.simplefilter("ignore", barm.RecoveryWarning)


def data_folder():
    if not os.environ.get("BARM_DATA"):
        sys.exit("Set BARM_DATA to the folder of real data; see docs/benchmarks.md.")
    return Path(os.environ["BARM_DATA"])


def size_for(shape, rank, ratio):
    """The measurements that give this ratio of degrees of freedom to measurements (FR)."""
    return round(rank * (sum(shape) - rank) / ratio)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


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
    solve(barm.problems.completion((40, 40), 9, 800, seed=0))


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main(*sections):
    """Run the sections named on the command line, or all of them."""
    by_name = {section.__name__: section for section in sections}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"No section {', '.join(unknown)}. Choose from: {', '.join(by_name)}.")
    warm_up()
    for name in sys.argv[1:] or by_name:
        by_name[name]()
