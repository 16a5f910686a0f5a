"""Real logs with runs of gaps, beside interpolation; and both entry points on the same data."""

from statistics import geometric_mean

import log_cases
import numpy as np
import real
from common import heading, main, row, timed

import barm


def beijing_air():
    """The published test cells: those hidden in March, June, September and December."""
    heading("Beijing PM2.5, `ordered=True`", "MAE", "90% covers", "Seconds")
    truth, given = log_cases.beijing(), log_cases.beijing("missing")
    tested = np.isin(truth.index.month, (3, 6, 9, 12))[:, None] & given.isna() & truth.notna()
    filled, seconds = timed((imputer := barm.BARMImputer(ordered=True)).fit_transform, given)
    errors, bars = (
        own.to_numpy()[tested] for own in (filled - truth, imputer.transform_std(given))
    )
    covered = np.mean(np.abs(errors) < 1.645 * bars)
    size = "×".join(map(str, truth.shape))
    row(size, f"{np.abs(errors).mean():.2f}", f"{covered:.0%}", f"{seconds:.1f}")


def _trial(frame, length, seed):
    """The errors of the imputer, of `complete` and of interpolation; and the imputer's coverage."""
    hidden = log_cases.runs(frame, length, seed=seed)
    imputer = barm.BARMImputer(ordered=True).fit(given := frame.mask(hidden))
    fills = imputer.transform(given), barm.complete(given).matrix, log_cases.interpolated(given)
    inside = (fills[0] - frame).abs() <= 1.645 * imputer.transform_std(given)
    return *(log_cases.error(own, frame, hidden) for own in fills), inside.to_numpy()[hidden].mean()


def logs():
    heading("Log", "Run", "Imputer ÷ interpolation", "90% covers", "`complete` ÷ imputer")
    found = []
    for log in log_cases.LOGS:
        name, frame = log.__name__.replace("_", " ").capitalize(), log()
        for length in (1, 10, 100):
            # A log of one column has few runs, so it is tried several times.
            seeds = range(6 if frame.shape[1] == 1 else 1)
            trials = np.array([_trial(frame, length, seed) for seed in seeds])
            ours, other, straight = np.sqrt(np.mean(trials[:, :3] ** 2, axis=0))
            found.append((ours / straight, trials[:, 3].mean(), other / ours))
            row(name, length, *_figures(*found[-1]), shown=ours > 0.9 * straight)
    row(f"Geometric mean of {len(found)}", "", *_figures(*map(geometric_mean, np.transpose(found))))


def _figures(ratio, covered, other):
    return f"{ratio:.2f}", f"{covered:.0%}", f"{other:.2f}"


def entry_points():
    heading("Imputer's RMSE ÷ that of `complete`", "Scattered", "Ends")
    for cases in zip(real.cases(real.scattered), real.cases(real.ends), strict=True):
        ratios = []
        for _, X, hidden in cases:
            given = np.where(hidden, np.nan, X)
            fills = barm.BARMImputer().fit_transform(given), barm.complete(given).matrix
            ratios.append(np.divide(*(real.rmse(own, X, hidden) for own in fills)))
        row(cases[0][0], *(f"{ratio:.2f}" for ratio in ratios))


if __name__ == "__main__":
    main(beijing_air, logs, entry_points)
