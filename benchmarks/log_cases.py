"""Real logs as frames with a clock, and runs of their cells to hide."""

import numpy as np
import pandas as pd
from common import data_folder


def _series(name, **options):
    return pd.read_csv(data_folder() / "series" / name, **options)


def beijing(part="ground"):
    return _series(f"aqi36_{part}.csv.gz", index_col=0, parse_dates=True).astype(float)


def car_parks():
    """Eighteen half-hours of each day. The file has no dates, so they are those of its source."""
    frame = _series("birmingham.csv").astype(float)
    days, halves = np.divmod(np.arange(len(frame)), 18)
    return frame.set_axis(
        pd.Timestamp("2016-10-04 08:00") + pd.to_timedelta(48 * days + halves, "m") * 30
    )


def solar():
    return _series("solar.csv", index_col=0, parse_dates=True)


def groundwater():
    frame = _series("groundwater.csv", skiprows=15, index_col=False).dropna(subset="Peildatum")
    dates = pd.to_datetime(frame["Peildatum"], dayfirst=True)
    return frame[["Stand (cm t.o.v. MP)"]].set_axis(dates).astype(float)


def air_quality():
    frame = pd.read_excel(data_folder() / "tables" / "AirQualityUCI.xlsx", engine="calamine")
    frame = frame.select_dtypes("number").replace(-200, np.nan).dropna(how="all", axis=1)
    return frame.set_axis(pd.date_range("2004-03-10 18:00", periods=len(frame), freq="h"))


LOGS = beijing, car_parks, solar, groundwater, air_quality


def runs(frame, length, *, blackouts=False, seed=0):
    """A tenth of the known cells, in runs: each column's own, or across all columns at once."""
    random, count = np.random.default_rng(seed), len(frame) // length
    hidden = np.zeros(frame.shape, dtype=bool)
    for columns in [slice(None)] if blackouts else range(frame.shape[1]):
        for start in length * random.choice(count, max(round(count / 10), 1), replace=False):
            hidden[start : start + length, columns] = True
    return hidden & frame.notna().to_numpy()


def interpolated(frame):
    return frame.interpolate("time", limit_direction="both").to_numpy()


def error(filled, frame, hidden):
    """The RMSE, in each column's standard deviations."""
    return float(
        np.sqrt(np.mean(((np.asarray(filled) - frame) / frame.std()).to_numpy()[hidden] ** 2))
    )
