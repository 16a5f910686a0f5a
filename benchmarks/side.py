"""Features of rows and columns, and effects in planted panels."""

import numpy as np
import pandas as pd
from common import heading, main, row, timed
from joblib import Parallel, delayed

import barm

ROLES = {"outcome": "y", "unit": "unit", "time": "time", "treated": "treated"}


def featured(share, seed, seen=0.03):
    """200×150 of rank 3, with ten features a side that explain this share of each factor."""
    random = np.random.default_rng(seed)
    features = [random.standard_normal((length, 10)) for length in (200, 150)]
    U, V = (
        share**0.5 * own @ random.normal(0, 10**-0.5, (10, 3))
        + (1 - share) ** 0.5 * random.standard_normal((len(own), 3))
        for own in features
    )
    X = U @ V.T / (U @ V.T).std()
    noisy = X + 0.1 * random.standard_normal(X.shape)
    return X, np.where(random.random(X.shape) < seen, noisy, np.nan), *features


def ridge(gappy, rows, columns):
    """On the products of the features, with its shrinkage chosen by leaving each entry out."""
    from sklearn.linear_model import RidgeCV

    i, j = np.nonzero(~np.isnan(gappy))
    design = (rows[i, :, None] * columns[j, None]).reshape(len(i), -1)
    model = RidgeCV(np.geomspace(1e-3, 1e5, 17)).fit(design, gappy[i, j])
    return rows @ model.coef_.reshape(rows.shape[1], -1) @ columns.T + model.intercept_


def features(seeds=3):
    heading(
        "The features explain",
        "Seen",
        "RMSE",
        "Without them",
        "Ridge",
        "Pasted on",
        "Time ÷ that without",
    )
    for share, seen in ((1, 0.03), (0.7, 0.03), (0, 0.03), (0, 0.1)):
        found = []
        for seed in range(seeds):
            X, gappy, rows, columns = featured(share, seed, seen)
            ours, seconds = timed(barm.complete, gappy, row_features=rows, column_features=columns)
            plain, before = timed(barm.complete, gappy)
            pasted = np.block([[gappy, rows], [columns.T, np.full((10, 10), np.nan)]])
            fills = (
                ours.matrix,
                plain.matrix,
                ridge(gappy, rows, columns),
                barm.complete(pasted).matrix[:200, :150],
            )
            found.append(
                [
                    *(np.sqrt(np.mean((own - X)[np.isnan(gappy)] ** 2)) for own in fills),
                    seconds / before,
                ]
            )
        *errors, ratio = np.mean(found, axis=0)
        row(f"{share:.0%}", f"{seen:.0%}", *(f"{own:.3f}" for own in errors), f"{ratio:.1f}")


def staggered(seed, trend=0.0):
    """Ten of 40 units gain 1 from different times, when a covariate of theirs rises too.

    With a `trend`, they also rise by that much in each of the five steps before.
    """
    random, times = np.random.default_rng(seed), np.arange(30)
    steps = times - np.r_[random.integers(16, 25, 10), np.full(30, 99)][:, None]
    price = random.standard_normal(steps.shape) + random.standard_normal((40, 1)) + (steps >= 0)
    y = random.standard_normal((40, 2)) @ random.normal(0, 0.5, (2, 30)).cumsum(axis=1)
    y += random.normal(10, 2, (40, 1)) + price + random.normal(0, 0.5, y.shape)
    y += (steps >= 0) + trend * np.clip(steps + 6, 0, 5)
    columns = {"y": y, "price": price, "treated": steps >= 0}
    columns |= dict(zip(("unit", "time"), np.indices(y.shape), strict=True))
    return pd.DataFrame({name: own.ravel() for name, own in columns.items()})


def _trial(seed):
    found = barm.effect(staggered(seed), **ROLES, covariates=["price"])
    return found.estimate, found.interval[0] < 1 < found.interval[1]


def effects(repeats=60):
    estimate, covered = np.mean(Parallel(2)(map(delayed(_trial), range(repeats))), axis=0)
    trends = (barm.effect(staggered(n, 0.3), **ROLES, covariates=["price"]) for n in range(5))
    shown = np.mean([own.by_event_time["effect"].loc[-5:-1].mean() / 0.9 for own in trends])
    heading(
        "Planted panels", "Bias", "90% intervals cover", "Share of an earlier trend that is shown"
    )
    row(repeats, f"{estimate - 1:+.0%}", f"{covered:.0%}", f"{shown:.0%}")


if __name__ == "__main__":
    main(features, effects)
