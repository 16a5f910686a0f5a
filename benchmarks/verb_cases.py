"""One panel of stations in the layouts that people keep it in."""

import numpy as np
import pandas as pd
from common import data_folder


def stations():
    """The table, and a copy with runs of twelve hours hidden."""
    full = pd.read_csv(data_folder() / "series" / "stations.csv", parse_dates=["time"])
    hidden = np.repeat(np.random.default_rng(0).random((len(full) // 12, 6)) < 0.1, 12, 0)
    gappy = full.copy()
    gappy.iloc[:, 2:] = full.iloc[:, 2:].mask(hidden)
    return full, gappy


def layouts(table):
    """Each one's name, its data, and the way back. The table starts with `station` and `time`."""
    keys, names = ["station", "time"], list(table.columns[2:])
    index = table.set_index(keys).index

    def aligned(found):
        return found.reindex(index)[names].to_numpy(float)

    def untidy(found):
        return aligned(found.pivot(index=keys, columns="variable", values="value"))

    yield "table", table, lambda found: found[names].to_numpy()
    yield "shuffled", table.sample(frac=1, random_state=0), lambda f: aligned(f.set_index(keys))
    yield "tidy", table.melt(keys)[["value", "time", "variable", "station"]], untidy
    yield "MultiIndex", table.set_index(keys), aligned
    yield "with −9999", table.fillna(-9999), lambda found: found[names].to_numpy()
    yield "Dataset", table.set_index(keys).to_xarray(), lambda f: aligned(f.to_dataframe(keys))


def by_hand(table, imputer):
    keys, names = ["station", "time"], list(table.columns[2:])
    filled = imputer.fit_transform(table.pivot(index="time", columns="station"))
    stacked = filled.stack("station", future_stack=True).swaplevel()
    return stacked.reindex(table.set_index(keys).index)[names].to_numpy()


def error(found, full, gappy):
    truth = full.iloc[:, 2:].to_numpy(float)
    scaled = (found - truth) / np.nanstd(truth, axis=0)
    return float(np.sqrt(np.nanmean(scaled[gappy.iloc[:, 2:].isna()] ** 2)))
