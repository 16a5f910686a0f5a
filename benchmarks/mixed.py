"""The imputer on tables with categories, beside forests; and its draws under Rubin's rules."""

import numpy as np
import pandas as pd
import scipy.stats
from common import data_folder, heading, main, row
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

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


def forests(X, categorical):
    """missForest (Stekhoven and Bühlmann 2012). It stops once the fills move more than before."""
    gaps, modes = np.isnan(X), pd.DataFrame(X).mode().to_numpy()[0]
    filled = np.where(gaps, np.where(categorical, modes, np.nanmean(X, axis=0)), X)
    last = np.full(2, np.inf)
    for _ in range(4):
        before = filled.copy()
        for j in np.argsort(gaps.sum(axis=0)):
            kind = RandomForestClassifier if categorical[j] else RandomForestRegressor
            columns = (
                pd.get_dummies(c) if own else c
                for c, own in zip(filled.T, categorical, strict=True)
            )
            others = np.column_stack([column for i, column in enumerate(columns) if i != j])
            forest = kind(100, max_features="sqrt" if categorical[j] else 1 / 3, random_state=0)
            forest.fit(others[~gaps[:, j]], X[~gaps[:, j], j])
            filled[gaps[:, j], j] = forest.predict(others[gaps[:, j]])
        moved = (filled - before) / np.nanstd(X, axis=0)
        change = np.array([np.sum(moved[:, ~categorical] ** 2), np.sum(moved[:, categorical] != 0)])
        if np.all(change >= last):
            return before
        last = change
    return filled


def missforest():
    heading(
        *("Table", "RMSE", "missForest", "Ratio", "90% covers"),
        *("Wrong categories", "missForest", "Ratio"),
    )
    ratios = []
    for name in TABLES:
        X, categorical = table(name)
        hidden = np.random.default_rng(0).random(X.shape) < 0.2
        gappy, imputer = np.where(hidden, np.nan, X), barm.BARMImputer(categorical=categorical)
        numbers, levels = hidden & ~categorical, hidden & categorical
        fills = imputer.fit_transform(gappy), forests(gappy, categorical)
        errors = [np.sqrt(np.mean(((each - X) / X.std(axis=0))[numbers] ** 2)) for each in fills]
        wrong = [np.sum((each != X)[levels]) / (levels.sum() or np.nan) for each in fills]
        inside = np.abs(fills[0] - X) < 1.645 * imputer.transform_std(gappy)
        ratios.append((errors[0] / errors[1], wrong[0] / wrong[1]))
        cells = *(f"{share:.1%}" for share in wrong), f"{ratios[-1][1]:.2f}"
        row(
            *(name, *(f"{error:.3f}" for error in errors), f"{ratios[-1][0]:.2f}"),
            *(f"{inside[numbers].mean():.0%}", *(cell * bool(levels.any()) for cell in cells)),
        )
    first, second = (f"{mean:.2f}" for mean in np.exp(np.nanmean(np.log(ratios), axis=0)))
    row("Geometric mean", "", "", first, "", "", "", second)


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
    heading("Table", "Gaps", "95% intervals cover, of 100")
    for shape, gaps in (((40, 2), 0.6), ((60, 5), 0.4), ((40, 8), 0.4)):
        share = np.mean([covers(shape, gaps, seed) for seed in range(100)])
        row("×".join(map(str, shape)), f"{gaps:.0%}", f"{share:.0%}")


if __name__ == "__main__":
    main(missforest, rubin)
