"""The imputer on eight real tables beside scikit-learn's and SoftImpute, and on tall tables."""

import warnings

import numpy as np
import pandas as pd
from common import data_folder, heading, in_new_process, main, row, timed
from sklearn.ensemble import RandomForestRegressor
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


def runs(shape, random):
    """In each row, one unbroken run of 30% of the columns."""
    offsets = np.arange(shape[1]) - random.integers(shape[1], size=(shape[0], 1))
    return offsets % shape[1] < 0.3 * shape[1]


def soft_impute(X, shares=None):
    """Mazumder, Hastie and Tibshirani 2010, with the threshold tuned on a tenth of the cells."""

    def path(X, thresholds):
        Z, seen = np.zeros(X.shape), ~np.isnan(X)
        for threshold in thresholds:
            for _ in range(100):
                U, s, Vt = np.linalg.svd(np.where(seen, X, Z), full_matrices=False)
                previous, Z = Z, U * np.maximum(s - threshold, 0) @ Vt
                if (
                    np.linalg.norm(Z - previous)
                    <= 1e-3 * np.linalg.norm(previous) * threshold / s[0]
                ):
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


def forest(X):
    """Cut down, so that it finishes: 20 trees on a third of the columns, two rounds."""
    trees = RandomForestRegressor(
        20, max_features=0.33, max_samples=min(len(X) // 2, 1000), random_state=0
    )
    return IterativeImputer(trees, max_iter=2).fit_transform(X)


PEERS = {
    "KNN": KNNImputer().fit_transform,
    "Iterative": IterativeImputer().fit_transform,
    "SoftImpute": soft_impute,
}


def compare(pattern, masks, peers):
    heading("Table", "Shape", "BARM", *peers, "BARM / best", "90% covers")
    ratios, seconds = [], dict.fromkeys(["BARM", *peers], 0.0)
    for name, X in real_tables():
        errors, covered = {method: [] for method in seconds}, []
        for seed in range(masks):
            hidden = pattern(X.shape, np.random.default_rng(seed)) & ~np.isnan(X)
            gappy, imputer = np.where(hidden, np.nan, X), barm.BARMImputer()
            for method, fill in {"BARM": imputer.fit_transform, **peers}.items():
                # The peers' many small BLAS calls are quicker on one thread.
                with threadpool_limits(1, "blas"):
                    filled, taken = timed(fill, gappy)
                errors[method].append(np.sqrt(np.mean((filled - X)[hidden] ** 2)))
                seconds[method] += taken
            inside = np.abs(imputer.transform(gappy) - X) < 1.645 * imputer.transform_std(gappy)
            covered.append(inside[hidden].mean())
        means = [np.mean(each) for each in errors.values()]
        ratios.append(means[0] / min(means[1:]))
        cells = (f"{value:.3f}" for value in (*means, ratios[-1]))
        row(name, "×".join(map(str, X.shape)), *cells, f"{np.mean(covered):.1%}")
    row("Geometric mean", *[""] * (len(seconds) + 1), f"{np.exp(np.mean(np.log(ratios))):.3f}", "")
    row("Seconds, all tables, a mask", "", *(f"{s / masks:.1f}" for s in seconds.values()), "", "")


def random_cells():
    compare(scattered, 1, PEERS)


def runs_of_cells():
    compare(runs, 1, PEERS)


def forests():
    compare(scattered, 1, {"Iterative with forests": forest})


def synthetic(shape, rank, deviation):
    random = np.random.default_rng(0)
    truth = random.standard_normal((shape[0], rank)) @ random.standard_normal((rank, shape[1]))
    X = truth + deviation * random.standard_normal(shape)
    X[hidden := scattered(shape, random)] = np.nan
    barm.BARMImputer().fit_transform(X[:50, :20])
    filled, seconds = timed(barm.BARMImputer().fit_transform, X)
    return np.linalg.norm((filled - truth)[hidden]) / np.linalg.norm(truth[hidden]), seconds


def sizes():
    heading("Table", "Noise", "Relative error", "Seconds", "Peak GB")
    for shape, rank, deviation in [
        ((200, 30), 3, 0),
        ((100_000, 20), 5, 0.3),
        ((1_000_000, 20), 5, 0.3),
        ((60, 20_000), 5, 0.3),
    ]:
        (error, seconds), peak = in_new_process(synthetic, shape, rank, deviation)
        name = f"{shape[0]:,}×{shape[1]:,} rank {rank}"
        row(name, deviation, f"{error:.1e}", f"{seconds:.1f}", f"{peak:.2f}")


if __name__ == "__main__":
    main(random_cells, runs_of_cells, forests, sizes)
