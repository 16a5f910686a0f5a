"""Counterfactuals in public panels, beside synthetic difference in differences."""

import numpy as np
import pandas as pd
from common import data_folder, heading, main, row
from joblib import Parallel, delayed
from scipy.optimize import nnls

import barm

TRIALS = 20


def _simplex(A, b, ridge):
    """The weights, none negative and adding up to 1, with which A's columns follow b's changes."""
    A, b, count = A - A.mean(axis=0), b - b.mean(), A.shape[1]
    heavy = 1e4 * (np.abs(A).max() + ridge)
    system = np.vstack([A, ridge * np.eye(count), np.full(count, heavy)])
    return nnls(system, np.r_[b, np.zeros(count), heavy], maxiter=100 * count)[0]


def synthetic_differences(X, unit, start):
    """Arkhangelsky, Athey, Hirshberg, Imbens and Wager (2021), for one treated unit."""
    controls, after = np.delete(X, unit, axis=0), X.shape[1] - start
    noise = np.diff(controls[:, :start]).std(ddof=1)
    units = _simplex(controls[:, :start].T, X[unit, :start], after**0.25 * noise * start**0.5)
    late = controls[:, start:].mean(axis=1)
    times = _simplex(controls[:, :start], late, 1e-6 * noise * len(controls) ** 0.5)
    apart = X[unit] - units @ controls
    return apart[start:].mean() - times @ apart[:start]


def long(X, treated):
    columns = dict(zip(("unit", "time"), np.indices(X.shape), strict=True))
    return pd.DataFrame(
        {k: own.ravel() for k, own in (columns | {"y": X, "treated": treated}).items()}
    )


def ours(X, unit, start):
    """The effect and its 90% interval."""
    treated = np.zeros(X.shape, dtype=bool)
    treated[unit, start:] = True
    found = barm.effect(long(X, treated), outcome="y", unit="unit", time="time", treated="treated")
    return found.estimate, *found.interval


def cigarettes():
    sales = pd.read_csv(data_folder() / "tables" / "california_prop99.csv", sep=";")
    return sales.pivot_table("PacksPerCapita", "State", "Year")


def panels():
    yield "Cigarette sales", cigarettes().drop("California").to_numpy()
    with np.load(data_folder() / "matrices.npz") as matrices:
        yield "Fertility", (X := matrices["fertility"])[~np.isnan(X).any(axis=1)]
        yield "Freeway speeds", matrices["freeway"]


def placebos():
    heading(
        *("Placebos", "RMSE of the effect", "Synthetic difference in differences", "Ratio"),
        f"90% intervals that hold zero, of {TRIALS}",
    )
    for name, X in panels():
        units, start = (
            np.random.default_rng(0).permutation(len(X))[:TRIALS],
            round(0.7 * X.shape[1]),
        )
        errors, low, high = np.transpose(
            Parallel(2)(delayed(ours)(X, unit, start) for unit in units)
        )
        theirs = np.array([synthetic_differences(X, unit, start) for unit in units])
        error, rival = (np.sqrt(np.mean(each**2)) for each in (errors, theirs))
        row(
            f"{name}, {len(X)}×{X.shape[1]}",
            *(f"{error:.3g}", f"{rival:.3g}", f"{error / rival:.2f}"),
            np.sum((low < 0) & (high > 0)),
        )
    sales = cigarettes()
    case = sales.to_numpy(), sales.index.get_loc("California"), sales.columns.get_loc(1989)
    effect, low, high = ours(*case)
    heading("Proposition 99", "Effect", "90% interval", "Synthetic difference in differences")
    row(
        *("Packs a person, 1989 to 2000", f"{effect:.1f}", f"{low:.1f} to {high:.1f}"),
        f"{synthetic_differences(*case):.1f}",
    )


if __name__ == "__main__":
    main(placebos)
