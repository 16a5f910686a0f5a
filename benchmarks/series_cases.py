"""Kinds of series crossed with kinds of gap, and the simple remedies that a fill has to beat."""

from functools import cache
from itertools import product

import log_cases
import numpy as np
import pandas as pd
from common import data_folder
from scipy.signal import lfilter

ROWS = 360


def _memory(random, count, keep):
    """Autoregressions of variance 1."""
    shocks = random.standard_normal((ROWS + 200, count))
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], shocks, axis=0)[200:]


def _mixed(random, width, make):
    """Each column is a cause that all share, and a little of one of its own."""
    causes = make(1 + width)
    return causes[:, :1] * random.uniform(0.6, 1.4, width) + 0.3 * causes[:, 1:]


def _noise(random, width, size):
    return size * random.standard_normal((ROWS, width))


def seasonal(random, width):
    angles = np.arange(ROWS)[:, None] * np.pi / 12 + random.uniform(0, 1, width)
    weather = _mixed(random, width, lambda count: _memory(random, count, 0.95))
    return 15 + 5 * np.sin(angles) + np.cos(2 * angles) + 2 * weather + _noise(random, width, 0.4)


def wandering(random, width):
    walks = _mixed(random, width, lambda count: _noise(random, count, 1).cumsum(axis=0))
    return 1010 + walks + _noise(random, width, 0.3)


def growing(random, width):
    rates = _mixed(random, width, lambda count: 0.006 + 0.003 * _memory(random, count, 0.9))
    return 50 * np.exp(rates.cumsum(axis=0) + _noise(random, width, 0.004))


def stepped(random, width):
    def steps(count):
        return np.cumsum(_noise(random, count, 5) * (random.random((ROWS, count)) < 0.02), axis=0)

    return 40 + _mixed(random, width, steps) + _noise(random, width, 0.3)


def counts(random, width):
    busy = np.sin(np.arange(ROWS)[:, None] * np.pi / 12)
    luck = _mixed(random, width, lambda count: _memory(random, count, 0.9))
    return random.poisson(np.exp(1.5 + 0.8 * busy + 0.4 * luck)).astype(float)


def daylight(random, width):
    sun = np.sin((np.arange(ROWS)[:, None] - 6) * np.pi / 12).clip(0).round(9)
    clouds = _mixed(random, width, lambda count: _memory(random, count, 0.9))
    return 800 * sun / (1 + np.exp(-1 - clouds)) * (1 + _noise(random, width, 0.03))


def stations():
    frame = pd.read_csv(data_folder() / "series" / "stations.csv")
    first = frame[frame["station"] == frame["station"][0]].select_dtypes("number")
    return first.set_axis(pd.date_range("2015-01-01", periods=len(first), freq="h"))


MADE = seasonal, wandering, growing, stepped, counts, daylight
REAL = log_cases.beijing, log_cases.air_quality, log_cases.solar, log_cases.car_parks, stations


@cache
def _loaded(log):
    return log()


def series(kind, width, random):
    """A made series, or a window of a real one in which little is missing."""
    if kind in MADE:
        return pd.DataFrame(kind(random, width), pd.date_range("2024", periods=ROWS, freq="h"))
    frame = _loaded(kind)
    while True:
        start = random.integers(len(frame) - ROWS)
        window = frame.iloc[start : start + ROWS]
        window = window.loc[:, (window.isna().mean() < 0.1) & (window.nunique() > 20)]
        if window.shape[1] >= min(width, frame.shape[1]):
            return window.iloc[:, random.permutation(window.shape[1])[:width]]


def scattered(random, shape):
    return random.random(shape) < 0.2


def runs(random, shape):
    return np.repeat(random.random((ROWS // 12, shape[1])) < 0.2, 12, axis=0)


def _first_column(rows, shape):
    return rows[:, None] & (np.arange(shape[1]) == 0)


def late_start(random, shape):
    return _first_column(np.arange(ROWS) < random.uniform(0.2, 0.45) * ROWS, shape)


def early_end(random, shape):
    return _first_column(np.arange(ROWS) > random.uniform(0.7, 0.9) * ROWS, shape)


def every_kth_row(random, shape):
    return _first_column(np.arange(ROWS) % random.integers(3, 7) > 0, shape)


def blackouts(random, shape):
    starts = random.choice(np.arange(20, ROWS - 40, 40), 3, replace=False)
    return np.isin(np.indices(shape)[0], starts[:, None] + np.arange(random.integers(10, 30)))


GAPS = scattered, runs, late_start, early_end, every_kth_row, blackouts


def cases(kinds, seed=0):
    """Each case's name, its whole frame, and the known cells that are hidden."""
    for number, (kind, width, gaps) in enumerate(product(kinds, (1, 4), GAPS)):
        frame = series(kind, width, random := np.random.default_rng([seed, number]))
        hidden = gaps(random, frame.shape) & frame.notna().to_numpy()
        yield f"{kind.__name__} ×{width}, {gaps.__name__}".replace("_", " "), frame, hidden


def regressed(given):
    """Each column from the others, once those are interpolated."""
    lines, filled = log_cases.interpolated(given), given.to_numpy(copy=True)
    for column, gaps in enumerate(np.isnan(filled).T):
        design = np.column_stack([np.ones(len(lines)), np.delete(lines, column, axis=1)])
        filled[gaps, column] = (
            design[gaps] @ np.linalg.lstsq(design[~gaps], filled[~gaps, column])[0]
        )
    return filled


def best_remedy(frame, hidden):
    """The least error of the mean, interpolation, and a regression on the other columns."""
    given = frame.mask(hidden)
    fills = given.fillna(given.mean()), log_cases.interpolated(given), regressed(given)
    return min(log_cases.error(fill, frame, hidden) for fill in fills)
