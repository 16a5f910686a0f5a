"""Runs in the peers' environment: `peer_mixed.py TABLE.npz PEER`. Adds its fills and its time."""

import sys
import time
import warnings

import numpy as np
import pandas as pd

warnings.simplefilter("ignore")
saved = np.load(sys.argv[1])
X, categorical = saved["X"], saved["categorical"]
gaps = np.isnan(X)


def missforest():
    """Stekhoven and Bühlmann 2012, with 100 trees. It stops once the fills move further."""
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    modes = pd.DataFrame(X).mode().to_numpy()[0]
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


def miceforest():
    """Five rounds, with predictions in place of its default draws, which an RMSE would punish."""
    from miceforest import ImputationKernel

    frame = pd.DataFrame(X).add_prefix("c")
    frame = frame.astype(dict.fromkeys(frame.columns[categorical], "category"))
    kernel = ImputationKernel(frame, mean_match_candidates=0, random_state=0)
    kernel.mice(5)
    return kernel.complete_data().to_numpy(float)


start = time.perf_counter()
filled = globals()[sys.argv[2]]()
np.savez(
    sys.argv[1], X=X, categorical=categorical, filled=filled, seconds=time.perf_counter() - start
)
