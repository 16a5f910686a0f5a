"""`ordered=True` on sensor records, beside the same imputer without it."""

import numpy as np
import pandas as pd
from common import data_folder, heading, in_new_process, main, row, timed

import barm


def beijing():
    """The published test cells."""
    truth, given = (
        pd.read_csv(
            data_folder() / "series" / f"aqi36_{part}.csv.gz", index_col=0, parse_dates=True
        )
        for part in ("ground", "missing")
    )
    tested = np.isin(truth.index.month, (3, 6, 9, 12))[:, None] & given.isna() & truth.notna()
    yield truth.to_numpy(float), given.to_numpy(float), tested.to_numpy()


def _masked(X, hide, masks):
    for seed in range(masks):
        hidden = hide(np.random.default_rng(seed)) & ~np.isnan(X)
        yield X, np.where(hidden, np.nan, X), hidden


def parks(run):
    X = pd.read_csv(data_folder() / "series" / "birmingham.csv").to_numpy(float)
    shape = len(X) // run, X.shape[1]
    return _masked(X, lambda random: np.repeat(random.random(shape) < 0.4, run, axis=0), 5)


def air():
    """Standardised. Runs of 6 to 48 hours hide about a fifth of each column."""
    frame = pd.read_excel(data_folder() / "tables" / "AirQualityUCI.xlsx", engine="calamine")
    X = (
        frame.select_dtypes("number")
        .replace(-200, np.nan)
        .dropna(how="all", axis=1)
        .to_numpy(float)
    )

    def hide(random):
        hidden = np.zeros(X.shape, dtype=bool)
        for start, column in np.argwhere(random.random(X.shape) < 0.008):
            hidden[start : start + random.integers(6, 49), column] = True
        return hidden

    return _masked((X - np.nanmean(X, axis=0)) / np.nanstd(X, axis=0), hide, 2)


CASES = {
    "Beijing, MAE": (beijing, 1),
    "Birmingham, cells, RMSE": (lambda: parks(1), 2),
    "Birmingham, days, RMSE": (lambda: parks(18), 2),
    "AirQualityUCI, runs, RMSE": (air, 2),
}


def beijing_air():
    heading("Beijing PM2.5, `ordered=True`", "MAE", "90% covers", "Seconds")
    for truth, X, tested in beijing():
        filled, seconds = timed((imputer := barm.BARMImputer(ordered=True)).fit_transform, X)
        errors = np.abs(filled - truth)[tested]
        covered = np.mean(errors < 1.645 * imputer.transform_std(X)[tested])
        row("×".join(map(str, X.shape)), f"{errors.mean():.2f}", f"{covered:.0%}", f"{seconds:.1f}")


def real():
    heading("Record", "Ordered", "Not ordered", "Ratio", "90% covers", "Shuffled, ratio", "Seconds")
    for name, (cases, power) in CASES.items():
        figures = []
        for truth, X, tested in cases():
            imputer, order = (
                barm.BARMImputer(ordered=True),
                np.random.default_rng(0).permutation(len(X)),
            )
            filled, seconds = timed(imputer.fit_transform, X)
            inside = np.abs(filled - truth) < 1.645 * imputer.transform_std(X)
            fills = [filled, barm.BARMImputer().fit_transform(X)]
            for ordered in (True, False):
                fills.append(
                    barm.BARMImputer(ordered=ordered).fit_transform(X[order])[np.argsort(order)]
                )
            errors = [
                np.mean(np.abs(each - truth)[tested] ** power) ** (1 / power) for each in fills
            ]
            figures.append([*errors, inside[tested].mean(), seconds])
        ours, plain, shuffled, unordered, covered, seconds = np.mean(figures, axis=0)
        cells = f"{ours:.4g}", f"{plain:.4g}", f"{ours / plain:.2f}", f"{covered:.1%}"
        row(name, *cells, f"{shuffled / unordered:.3f}", f"{seconds:.1f}")


def synthetic(rows, columns):
    """Four drifting factors and a daily cycle, with a fifth of the cells in runs of ten."""
    from scipy.signal import lfilter

    random = np.random.default_rng(0)
    factors = lfilter([0.2], [1, -0.98], random.standard_normal((rows, 4)), axis=0)
    factors[:, 0] += np.sin(np.arange(rows) * 2 * np.pi / 24)
    X = factors @ random.standard_normal((4, columns)) + 0.3 * random.standard_normal(
        (rows, columns)
    )
    X[np.repeat(random.random((rows // 10, columns)) < 0.2, 10, axis=0)] = np.nan
    return timed(barm.BARMImputer(ordered=True).fit_transform, X)[1]


def sizes():
    heading("Record", "Seconds", "Peak GB")
    for shape in ((100_000, 20), (1_000_000, 20), (10_000, 500)):
        seconds, peak = in_new_process(synthetic, *shape)
        row(f"{shape[0]:,}×{shape[1]}", f"{seconds:.1f}", f"{peak:.2f}")


if __name__ == "__main__":
    main(beijing_air, real, sizes)
