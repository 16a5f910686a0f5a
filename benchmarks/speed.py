"""First runs, both cores, and how time and memory follow size."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import film_cases
import numpy as np
from common import HERE, data_folder, heading, main, row, timed
from features import matrix, series, stack, table
from PIL import Image
from ratings import million
from real import cases, scattered
from threadpoolctl import threadpool_limits

import barm


def _process(*arguments, **variables):
    options = {"env": os.environ | variables, "capture_output": True, "check": True}
    return timed(subprocess.run, [sys.executable, *arguments], **options)


def first_runs():
    heading("A whole process", "First, s", "Later, s")
    script = "import barm; barm.complete(barm.problems.completion({}, seed=0).observed())"
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(panel := Path(folder, "panel.csv"), _panel(), "%.3f", ",")
        for name, arguments in {
            "`complete`, exact 40×40": ["-c", script.format("(40, 40), 3, 700")],
            "`complete`, exact 200×200": ["-c", script.format("(200, 200), 5, 8000")],
            "`barm complete`, a real-like 30×40": ["-m", "barm", "complete", panel],
            "`make demo`, after the install": [HERE.parent / "examples" / "demo.py"],
        }.items():
            cache = tempfile.mkdtemp(dir=folder)
            first, *later = (_process(*arguments, NUMBA_CACHE_DIR=cache)[1] for _ in range(3))
            row(name, f"{first:.1f}", f"{min(later):.1f}")


def _panel():
    random = np.random.default_rng(0)
    X = random.standard_normal((30, 40)).cumsum(axis=0).cumsum(axis=1)
    return np.where(random.random(X.shape) < 0.3, np.nan, X)


def _proteins():
    return next(np.where(h, np.nan, X) for name, X, h in cases(scattered) if name == "proteins")


def cores():
    heading("Work", "Seconds", "One core ÷ two")
    random = np.random.default_rng(0)
    noisy = barm.problems.gaussian((40, 40), 4, 800, noise=0.1)
    photo = Image.open(data_folder() / "photos" / "building1.jpg").convert("L").resize((40, 40))
    A = barm.operators.dense(random.standard_normal((640, 40, 40)))
    film = film_cases.phantom((16, 96, 96)) + 0j
    scan = barm.operators.kspace(film_cases.rows_kept(film.shape, random))
    for name, (work, *arguments) in {
        "A real matrix, 1080×77": (barm.complete, _proteins()),
        "A noisy matrix, 600×300": (barm.complete, matrix(600, 300, random)),
        "A series, 100,000×5": (barm.complete, series(100_000, 5, random).iloc[:, :5].to_numpy()),
        "A cloudy field, 100×100×100": (barm.complete, stack(100, 100, random)),
        "A cloudy field in tiles, 200×150×150": (barm.complete, stack(200, 150, random)),
        "A table, 20,000×20": (barm.BARMImputer().fit_transform, table(20_000, 20, random)),
        "A scan, 16×96×96": (barm.recover, scan, film_cases.noisy(scan(film), random)),
        "A noisy 40×40 from 800 Gaussian measurements": (
            barm.recover,
            noisy.operator,
            noisy.values,
        ),
        "A 40×40 photograph from 640": (barm.recover, A, A(np.asarray(photo, float))),
        "MovieLens 1M": (barm.Recommender().fit, *million()),
    }.items():
        both = min(timed(work, *arguments)[1] for _ in range(2))
        with patch.dict(os.environ, NUMBA_NUM_THREADS="1"), threadpool_limits(1):
            row(name, f"{both:.1f}", f"{timed(work, *arguments)[1] / both:.2f}")


def _solved(side, noise, **variables):
    run = _process(HERE / "speed_run.py", str(side), str(noise), **variables)[0]
    return json.loads(run.stdout)


def entries():
    heading("Entries", "Noise", "Error", "Seconds", "÷ a million", "Peak GB", "One core ÷ two")
    for noise, sides in ((0, (10**4, 10**5, 10**6)), (0.3, (10**4, 10**5))):
        times = []
        for side in sides:
            times.append(seconds := (found := _solved(side, noise))["seconds"])
            alone = side < 10**6 and _solved(side, noise, NUMBA_NUM_THREADS="1")["seconds"]
            row(
                *(f"{100 * side:,}", noise, f"{found['error']:.0e}", f"{seconds:.1f}"),
                f"{seconds / times[0]:.1f}",
                *(f"{found['peak']:.1f}", f"{alone / seconds:.2f}" if alone else ""),
            )


if __name__ == "__main__":
    main(first_runs, cores, entries)
