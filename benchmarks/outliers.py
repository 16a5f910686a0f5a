"""Wild values and uneven noise, with default arguments: no rank, and no count of outliers."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import HERE, heading, main, peer_python, row, size_for, timed
from families import KINDS, drawn
from tables import real_tables, scattered

import barm
from barm import problems
from barm._plots import figure
from barm.metrics import relative_error

SEEDS = range(10)


def spoiled(planted, seed, count, times=None):
    """Some values multiplied, or else replaced uniformly within ±10 RMS; and which."""
    random, values = np.random.default_rng([seed, 1]), planted.values.copy()
    bad = np.sort(random.choice(len(values), count, replace=False))
    wild = random.uniform(-10, 10, count) * np.sqrt(np.mean(values**2))
    values[bad] = values[bad] * times if times else wild
    return values, bad


def standard(seed, **options):
    return problems.completion((200, 200), 5, 12_000, seed=seed, **options)


def exact():
    heading(
        "Problem", "Below 1e-6 of 10", "Exactly those named", "Wrong yet determined", "Median s"
    )
    sparse = size_for((500, 500), 5, 1 / 2.5)
    for name, make, count, times in [
        ("200×200 rank 5, 30% seen: one entry × 1,000", standard, 1, 1000),
        ("The same: ten × 100", standard, 10, 100),
        ("The same: 1% × 10", standard, 120, 10),
        ("The same: 25% outliers", standard, 3000, None),
        (
            "500×500 rank 5, oversampling 2.5, 5%",
            lambda s: problems.completion((500, 500), 5, sparse, seed=s),
            sparse // 20,
            None,
        ),
        (
            "200×200 rank 40, no gaps, 25%",
            lambda s: problems.completion((200, 200), 40, 40_000, seed=s),
            10_000,
            None,
        ),
        (
            "30×30 rank 3, 500 Gaussian, 5%",
            lambda s: problems.gaussian((30, 30), 3, 500, seed=s),
            25,
            None,
        ),
    ]:
        results = []
        for seed in SEEDS:
            values, bad = spoiled(planted := make(seed), seed, count, times)
            result, seconds = timed(barm.recover, planted.operator, values)
            wrong = np.any(result.determined & (np.abs(result.matrix - planted.matrix) > 1e-4))
            named = np.array_equal(result.outliers[0], bad)
            results.append((relative_error(result, planted) < 1e-6, named, wrong, seconds))
        *counts, seconds = zip(*results, strict=True)
        row(name, *map(sum, counts), f"{np.median(seconds):.2f}")


def noisy():
    heading("200×200 rank 5, 30% seen", "Against least squares", "Ratio of errors: mean", "Worst")
    ratios = {}
    for seed in SEEDS:
        planted, random = standard(seed), np.random.default_rng([seed, 2])
        values, bad = spoiled(standard(seed, noise=0.01), seed, 600)
        deviations = (0.02 * 30 ** random.random(200))[planted.operator.cols]
        tails, uneven = 0.1 * random.standard_t(2, 12_000), deviations * random.normal(size=12_000)
        for names, b, weights in [
            (
                ("Noise 0.1 and 5% outliers", "Told the rank and the outliers"),
                values,
                ~np.isin(range(12_000), bad),
            ),
            (
                ("Student's t noise, 2 degrees of freedom", "`outliers=False`"),
                planted.values + tails,
                None,
            ),
            (
                ("Deviations that vary 30-fold by column", "Told the rank and the weights"),
                planted.values + uneven,
                deviations**-2,
            ),
        ]:
            told = (
                {"outliers": False}
                if weights is None
                else {"weights": weights, "rank": 5, "noise": 0}
            )
            ours, other = (
                relative_error(barm.recover(planted.operator, b, **o), planted) for o in ({}, told)
            )
            ratios.setdefault(names, []).append(ours / other)
    for names, each in ratios.items():
        row(*names, f"{np.mean(each):.2f}", f"{max(each):.2f}")


def clean():
    heading("Clean families", "Entries named", "Error / `outliers=False`", "Time / the same")
    for name, noise, count in (("Exact", 0, 200), ("Noise of 5%", 0.05**2, 80)):
        named, entries, errors, times = 0, 0, [], []
        for planted in (drawn(KINDS, seed, noise=noise) for seed in range(count)):
            runs = [timed(barm.complete, planted.observed(), outliers=o) for o in (True, False)]
            named, entries = named + len(runs[0][0].outliers[0]), entries + len(planted.values)
            errors.append([max(relative_error(result, planted), 1e-6) for result, _ in runs])
            times.append([seconds for _, seconds in runs])
        error = np.exp(np.mean(np.log(np.divide(*np.transpose(errors)))))
        row(
            name,
            f"{named} of {entries:,}",
            f"{error:.3f}",
            f"{np.divide(*np.sum(times, axis=0)):.2f}",
        )


def typos():
    heading("Table", "RMSE, clean", "With typos", "Ratio", "Typos named", "Clean cells named")
    for name, X in real_tables(standardise=False):
        results = []
        for seed in range(3):
            random = np.random.default_rng(seed)
            hidden = scattered(X.shape, random) & ~np.isnan(X)
            given = np.where(hidden, np.nan, X)
            bad = (random.random(X.shape) < 0.005) & ~np.isnan(given)
            errors, marks = [], []
            for table in (given, np.where(bad, 10 * given, given)):
                imputer = barm.BARMImputer().fit(table)
                squares = ((imputer.transform(table) - X) / np.nanstd(X, axis=0)) ** 2
                errors.append(np.sqrt(squares[hidden].mean()))
                marks.append(imputer.outliers(table))
            results.append([*errors, marks[1][bad].mean(), marks[0][~np.isnan(given)].mean()])
        before, after, found, false = np.mean(results, axis=0)
        row(
            name,
            f"{before:.3f}",
            f"{after:.3f}",
            f"{after / before:.2f}",
            f"{found:.0%}",
            f"{false:.3%}",
        )


def _rpca(cases):
    """The error and the seconds of PyPI's `rpca` on each (matrix, truth, rank)."""
    with tempfile.TemporaryDirectory() as folder:
        for number, (X, truth, rank) in enumerate(cases):
            np.savez(Path(folder, f"{number:04}.npz"), X=X, truth=truth, rank=rank)
        command = [peer_python(), HERE / "peer_outliers.py", folder]
        lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return np.array([line.split() for line in lines.splitlines()], dtype=float)


def _corrupted(side, rank, share, seed):
    planted = problems.completion((side, side), rank, side**2, seed=seed)
    X = spoiled(planted, seed, round(share * side**2))[0].reshape(side, side)
    return X, planted.matrix, rank


def phase():
    ranks, shares = (2, 5, 10, 15, 20), (0.05, 0.15, 0.25, 0.35)
    cases = [_corrupted(60, r, share, seed) for share in shares for r in ranks for seed in range(2)]
    errors = {
        name: [relative_error(barm.complete(X, method=method), truth) for X, truth, _ in cases]
        for name, method in (("BARM", "auto"), ("Pursuit", "pcp"))
    }
    errors["rpca, told the rank"] = _rpca(cases)[:, 0]
    heading("Method", f"Below 1e-3, of {len(cases)}")
    with figure(Path(tempfile.gettempdir(), "outliers.png"), 10, 3.2) as drawing:
        for axes, (name, each) in zip(drawing.subplots(1, 3), errors.items(), strict=True):
            success = np.reshape(each, (len(shares), len(ranks), -1)) < 1e-3
            image = axes.imshow(success.mean(axis=2), "Blues", vmin=0, vmax=1, origin="lower")
            axes.set_xticks(range(len(ranks)), ranks)
            axes.set_yticks(range(len(shares)), [f"{share:.0%}" for share in shares])
            axes.set(title=name, xlabel="rank of a 60×60 matrix", ylabel="outliers")
            row(name, success.sum())
        drawing.colorbar(image, ax=axes, label="share recovered", shrink=0.8)


def speed():
    heading("1000×1000, no gaps: seconds (error)", "BARM", "Pursuit", "rpca, told the rank")
    for rank, share in ((10, 0.1), (20, 0.25)):
        X, truth, _ = case = _corrupted(1000, rank, share, 0)
        runs = (timed(barm.complete, X, method=method) for method in ("auto", "pcp"))
        results = [*((relative_error(r, truth), t) for r, t in runs), _rpca([case])[0]]
        row(f"Rank {rank}, {share:.0%} outliers", *(f"{t:.1f} ({e:.0e})" for e, t in results))


if __name__ == "__main__":
    main(exact, noisy, clean, typos, phase, speed)
