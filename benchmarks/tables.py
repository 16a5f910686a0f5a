"""The imputer on eight real tables beside scikit-learn's and SoftImpute."""

import warnings
from statistics import geometric_mean

import numpy as np
import pandas as pd
from common import data_folder, heading, main, row, timed, timed_alone
from published import MAE, miceforest
from sklearn.exceptions import ConvergenceWarning
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from threadpoolctl import threadpool_limits

import barm

warnings.simplefilter("ignore", ConvergenceWarning)


def real_tables(*, standardise=True):
    """Each table's numeric columns, without its empty rows and columns."""
    folder = data_folder() / "tables"
    sales = pd.read_csv(folder / "california_prop99.csv", sep=None, engine="python")
    frames = {
        "Freeway speeds": pd.DataFrame(np.load(folder / "seattle_toy_data.npy")),
        "Spectra": pd.read_csv(folder / "gasoline_nir.csv").iloc[:, -401:],
        "Metabolites": pd.read_csv(folder / "metaboliteDataComplete.csv").iloc[:, -52:],
        "Cigarette sales": sales.pivot_table(sales.columns[2], sales.columns[0], sales.columns[1]),
        "Fertility": pd.read_csv(folder / "fertility.csv"),
        "Mouse proteins": pd.read_excel(folder / "Data_Cortex_Nuclear.xls", engine="calamine"),
        "Joke ratings": pd.read_csv(folder / "jester5k.csv").iloc[:, -100:],
        "Air quality": pd.read_excel(folder / "AirQualityUCI.xlsx", engine="calamine"),
    }
    for name, frame in frames.items():
        numbers = frame.select_dtypes("number").replace(-200, np.nan)
        X = numbers.dropna(how="all").dropna(how="all", axis=1).to_numpy(float)
        yield name, (X - np.nanmean(X, axis=0)) / np.nanstd(X, axis=0) if standardise else X


def scattered(shape, random):
    return random.random(shape) < 0.3


def soft_impute(X, shares=None, *, thorough=True):
    """Mazumder, Hastie and Tibshirani 2010, with the threshold tuned on a tenth of the cells.

    It stops at a relative change of 0.001. If `thorough`, that falls with the threshold.
    """

    def path(X, thresholds):
        Z, seen = np.zeros(X.shape), ~np.isnan(X)
        for threshold in thresholds:
            for _ in range(100):
                U, s, Vt = np.linalg.svd(np.where(seen, X, Z), full_matrices=False)
                previous, Z = Z, U * np.maximum(s - threshold, 0) @ Vt
                tolerance = 1e-3 * (threshold / s[0] if thorough else 1)
                if np.linalg.norm(Z - previous) <= tolerance * np.linalg.norm(previous):
                    break
            yield Z

    held = ~np.isnan(X) & (np.random.default_rng(99).random(X.shape) < 0.1)
    shares = np.geomspace(0.5, 5e-4, 14) if shares is None else shares
    thresholds, errors = np.linalg.norm(np.nan_to_num(X), 2) * shares, []
    for Z in path(np.where(held, np.nan, X), thresholds):
        errors.append(np.mean((Z - X)[held] ** 2))
        if errors[-1] > min(errors):
            break
    return list(path(X, thresholds[: np.argmin(errors) + 1]))[-1]


PEERS = {
    "KNN": KNNImputer().fit_transform,
    "Iterative": IterativeImputer().fit_transform,
    "SoftImpute": soft_impute,
}


def random_cells():
    heading("Table", "Shape", "BARM", *PEERS, "BARM ÷ best", "90% covers")
    ratios = []
    for name, X in real_tables():
        hidden = scattered(X.shape, np.random.default_rng(0)) & ~np.isnan(X)
        gappy, imputer = np.where(hidden, np.nan, X), barm.BARMImputer()
        with threadpool_limits(1, "blas"):  # The peers' many small products are quicker so.
            fills = [fill(gappy) for fill in (imputer.fit_transform, *PEERS.values())]
        errors = [np.sqrt(np.mean((filled - X)[hidden] ** 2)) for filled in fills]
        inside = np.abs(fills[0] - X) < 1.645 * imputer.transform_std(gappy)
        ratios.append(errors[0] / min(errors[1:]))
        cells = *(f"{error:.3f}" for error in errors), f"{ratios[-1]:.2f}"
        row(name, "×".join(map(str, X.shape)), *cells, f"{inside[hidden].mean():.0%}")
    row("Geometric mean", *[""] * (len(PEERS) + 2), f"{geometric_mean(ratios):.2f}", "")


def _timed_tables():
    for name, X in real_tables():
        yield name, np.random.default_rng(0).permutation(X)
    with np.load(data_folder() / "mixed" / "published.npz") as found:
        yield from ((name, found[name]) for name in MAE)


def speed():
    def one_row(imputer):
        return np.median([timed(imputer.transform, own[None])[1] for own in gappy[:25]])

    barm.BARMImputer().fit_transform(np.where(np.eye(300, 9), np.nan, np.tri(300, 9)))  # Compiles.
    heading(
        *("Table", "Seconds to fit", "÷ IterativeImputer", "÷ miceforest"),
        *("One row, ms", "÷ IterativeImputer"),
    )
    ratios = []
    for name, X in _timed_tables():
        gappy = np.where(scattered(X.shape, np.random.default_rng(0)), np.nan, X)
        ours, seconds = timed(barm.BARMImputer().fit, gappy)
        (theirs, taken), single = timed_alone(IterativeImputer().fit, gappy), one_row(ours)
        forests = timed(miceforest, gappy)[1] if X.shape[1] < 60 else np.nan
        ratios.append((seconds / taken, seconds / forests, single / one_row(theirs)))
        cells = ["" if np.isnan(own) else f"{own:.2f}" for own in ratios[-1]]
        name = f"{name}, {X.shape[0]}×{X.shape[1]}"
        slow = seconds > 2 * taken or ratios[-1][2] > 0.5
        row(name, f"{seconds:.2f}", *cells[:2], f"{1e3 * single:.1f}", cells[2], shown=slow)
    means = [f"{own:.2f}" for own in np.exp(np.nanmean(np.log(ratios), axis=0))]
    row(f"Geometric mean of {len(ratios)}", "", *means[:2], "", means[2])


if __name__ == "__main__":
    main(random_cells, speed)
