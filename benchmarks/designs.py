"""The imputer on detection limits and stacked subjects, beside the usual remedies."""

import warnings

import numpy as np
import pandas as pd
from common import data_folder, heading, main, row
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

import barm

warnings.simplefilter("ignore")


def matrix(name):
    with np.load(data_folder() / "matrices.npz") as matrices:
        return matrices[name]


def rmse(fills, X, cells, unit=1.0):
    return float(np.sqrt(np.mean(((np.asarray(fills, float) - X) / unit)[cells] ** 2)))


def censored():
    heading("Lowest 20% hidden", "RMSE", "Limit, or half", "IterativeImputer", "Ratio", "Covered")
    for name in ("proteins", "metabolites"):
        X = matrix(name)
        X = X[~np.isnan(X).any(axis=1)]
        hidden, unit = np.quantile(X, 0.2, axis=0) > X, X.std(axis=0)
        given, imputer = np.where(hidden, np.nan, X), barm.BARMImputer(censored="below")
        fills, limits = imputer.fit_transform(given), np.nanmin(given, axis=0)
        ours = rmse(fills, X, hidden, unit)
        usual = min(rmse(limits * share, X, hidden, unit) for share in (1, 0.5))
        peer = rmse(IterativeImputer(max_iter=3).fit_transform(given), X, hidden, unit)
        covered = np.mean((np.abs(fills - X) < 1.645 * imputer.transform_std(given))[hidden])
        row(name, *(f"{v:.2f}" for v in (ours, usual, peer, ours / usual)), f"{covered:.0%}")


def stacked():
    """Each table's first column names the subject, and its second the time."""
    random = np.random.default_rng(0)
    subjects, weeks = np.divmod(np.arange(750), 5)
    values = 12 * random.standard_normal((150, 3))[subjects] + random.standard_normal((750, 3))
    yield "150 subjects × 5 weeks", np.c_[subjects, weeks, values]
    sales = matrix("cigarettes")
    yield "Cigarette sales", np.c_[*np.divmod(np.arange(sales.size), sales.shape[1]), sales.ravel()]


def groups():
    heading("20% hidden: RMSE", "`groups`", "Group means", "And `ordered`", "Interpolation")
    for name, X in stacked():
        hidden = (np.random.default_rng(1).random(X.shape) < 0.2) & (np.arange(X.shape[1]) > 1)
        given = pd.DataFrame(np.where(hidden, np.nan, X))
        fills = [
            barm.BARMImputer(groups=0).fit_transform(given),
            given.fillna(given.groupby(0).transform("mean")),
            barm.BARMImputer(groups=0, ordered=True).fit_transform(given),
            given.fillna(given.groupby(0).transform(pd.Series.interpolate, limit_direction="both")),
        ]
        hidden &= ~np.isnan(fills[1].to_numpy())
        row(name, *(f"{rmse(each, X, hidden):.2f}" for each in fills))


if __name__ == "__main__":
    main(censored, groups)
