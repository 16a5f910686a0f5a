"""Wild values and uneven noise, with default arguments: no rank, and no count of outliers."""

import numpy as np
from common import heading, main, row, size_for, timed
from tables import real_tables, scattered

import barm
from barm import problems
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


def typos():
    heading("Table", "RMSE, clean", "With typos", "Ratio", "Typos named", "Clean cells named")
    for name, X in real_tables(standardise=False):
        results = []
        for seed in range(2):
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


if __name__ == "__main__":
    main(exact, noisy, typos)
