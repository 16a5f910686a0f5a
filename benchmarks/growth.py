"""How time and memory follow size, beside a released commit. BARM_RELEASE names it."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import HERE, heading, main, row, timed

RELEASE = os.environ.get("BARM_RELEASE", "1d6f79f")


def released():
    """The environment in which Python imports the released code. It is kept, for its cache."""
    folder = Path(tempfile.gettempdir(), f"barm-{RELEASE}")
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "src"], cwd=HERE.parent)
        folder.mkdir()
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return {"PYTHONPATH": str(folder / "src")}


def solved(side, noise, **variables):
    command = [sys.executable, HERE / "growth_run.py", str(side), str(noise)]
    return json.loads(subprocess.check_output(command, env=os.environ | variables))


def entries():
    heading("Entries", "Noise", "Seconds", "Peak GB", "÷ a million", f"÷ {RELEASE}", "Two cores")
    old = released()
    for noise in (0, 0.3):
        times = []
        for side in (10_000, 100_000):
            ours, theirs = solved(side, noise), solved(side, noise, **old)
            alone = solved(side, noise, NUMBA_NUM_THREADS="1")
            times.append(seconds := ours["seconds"])
            ratios = seconds / times[0], seconds / theirs["seconds"], alone["seconds"] / seconds
            cells = (f"{value:.2f}" for value in (seconds, ours["peak"], *ratios))
            row(f"{100 * side:,}", noise, *cells)


def hundred_million():
    heading("Entries", "Error", "Seconds", "Peak GB")
    found = solved(1_000_000, 0)
    row("100,000,000", f"{found['error']:.0e}", f"{found['seconds']:.0f}", f"{found['peak']:.1f}")


def _commands(arguments, repeats):
    """The best times of a command, here and in the release, taken in turns."""
    old = released()
    options = {"capture_output": True, "check": True}
    times = [
        timed(subprocess.run, [sys.executable, *arguments], env=os.environ | own, **options)[1]
        for own in ({}, old) * repeats
    ]
    ours, theirs = min(times[::2]), min(times[1::2])
    return f"{ours:.2f}", f"{ours / theirs:.2f}"


def files():
    heading("Command", "Seconds", f"÷ {RELEASE}")
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.csv"), Path(folder, "large.csv")
        for path, (n, m) in ((small, (20, 5)), (large, (700_000, 20))):
            X = random.normal(size=(n, 2)) @ random.normal(size=(2, m))
            X += 0.1 * random.normal(size=(n, m))
            X[random.random(X.shape) < 0.1] = np.nan
            np.savetxt(
                path, X, "%.4f", ",", header=",".join(f"c{j}" for j in range(m)), comments=""
            )
            path.write_text(path.read_text().replace("nan", ""))
        for name in ("complete", "impute"):
            row(f"`barm {name}`, 20 rows", *_commands(["-m", "barm", name, small], 5))
        read = "import sys; from barm._cli.main import run; run(['inspect', sys.argv[1]])"
        row("Reading 100 MB of CSV", *_commands(["-c", read, large], 1))


if __name__ == "__main__":
    main(entries, hundred_million, files)
