"""The imputer on tables with categories, beside forests; and its draws under Rubin's rules."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.stats
from common import HERE, data_folder, heading, main, peer_python, row, timed

import barm

TABLES = ("penguins", "abalone", "german_credit", "letters", "concrete", "energy")


def table(name):
    """Complete, distinct rows: 3,000 at most. Text becomes codes."""
    path = data_folder() / "mixed" / f"{name}.csv"
    frame = pd.read_csv(path, keep_default_na=False, na_values=["", "NA"])
    frame = frame.dropna().drop_duplicates().iloc[:3000]
    categorical = np.array([kind.kind not in "if" for kind in frame.dtypes])
    pairs = zip(frame.items(), categorical, strict=True)
    return np.array(
        [pd.factorize(c)[0] if own else c for (_, c), own in pairs], float
    ).T, categorical


def peer(name, X, categorical):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "table.npz"), X=X, categorical=categorical)
        subprocess.run([peer_python(), HERE / "peer_mixed.py", path, name], check=True)
        with np.load(path) as saved:
            return saved["filled"], float(saved["seconds"])


def beside(name):
    heading("Table", "RMSE", name, "Wrong", name, "Seconds", name, "90% covers", "Stated wrong")
    barm.BARMImputer().fit_transform(np.where(np.eye(200, 20), np.nan, np.tri(200, 20)))
    ratios = []
    for own in TABLES:
        (X, categorical), figures = table(own), []
        for seed in range(2):
            hidden = np.random.default_rng(seed).random(X.shape) < 0.2
            gappy, imputer = np.where(hidden, np.nan, X), barm.BARMImputer(categorical=categorical)
            numbers, levels = hidden & ~categorical, hidden & categorical
            fills, times = zip(
                timed(imputer.fit_transform, gappy), peer(name, gappy, categorical), strict=True
            )
            errors = [
                np.sqrt(np.mean(((each - X) / X.std(axis=0))[numbers] ** 2)) for each in fills
            ]
            count = levels.sum() or np.nan
            wrong = [np.sum((each != X)[levels]) / count for each in fills]
            inside = np.abs(fills[0] - X) < 1.645 * imputer.transform_std(gappy)
            stated = 1 - imputer.transform_proba(gappy)[levels].sum() / count
            figures.append([*errors, *wrong, *times, inside[numbers].mean(), stated])
        means = np.mean(figures, axis=0)
        ratios.append(means[:6:2] / means[1:6:2])
        row(own, *("" if value != value else f"{value:.3g}" for value in means))
    means = np.exp(np.nanmean(np.log(ratios), axis=0))
    row(
        "Geometric mean of the ratio",
        *(cell for value in means for cell in (f"{value:.3f}", "")),
        "",
        "",
    )


def missforest():
    beside("missforest")


def miceforest():
    beside("miceforest")


def covers(shape, gaps, seed, draws=20):
    """Whether the pooled 95% interval holds the slope of the first column on the others."""
    random, (n, d) = np.random.default_rng(seed), shape
    covariance = 0.6 + 0.4 * np.eye(d)
    X = random.multivariate_normal(np.zeros(d), covariance, n)
    X[random.random(shape) < gaps] = np.nan
    slopes, variances = [], []
    for Z in barm.BARMImputer().fit(X).sample(X, draws, random_state=seed):
        design = np.c_[Z[:, 1:], np.ones(n)]
        found, squares = np.linalg.lstsq(design, Z[:, 0])[:2]
        slopes.append(found[0])
        variances.append(squares[0] / (n - d) * np.linalg.inv(design.T @ design)[0, 0])
    between = (1 + 1 / draws) * np.var(slopes, ddof=1)
    share = between / (total := np.mean(variances) + between)
    # Barnard and Rubin 1999.
    degrees = 1 / (share**2 / (draws - 1) + (n - d + 3) / ((n - d + 1) * (n - d) * (1 - share)))
    truth = np.linalg.solve(covariance[1:, 1:], covariance[0, 1:])[0]
    return abs(np.mean(slopes) - truth) < scipy.stats.t.ppf(0.975, degrees) * np.sqrt(total)


def rubin():
    heading("Table", "Gaps", "95% intervals cover, of 300")
    for shape, gaps in (((40, 2), 0.6), ((60, 5), 0.4), ((40, 8), 0.4)):
        share = np.mean([covers(shape, gaps, seed) for seed in range(300)])
        row("×".join(map(str, shape)), f"{gaps:.0%}", f"{share:.1%}")


if __name__ == "__main__":
    main(missforest, miceforest, rubin)
