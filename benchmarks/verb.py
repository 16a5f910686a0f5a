"""`fill` with no options, beside the best that options and work by hand give."""

from statistics import geometric_mean

import numpy as np
import pandas as pd
import verb_cases
from common import data_folder, heading, main, row, timed

import barm
from barm._fill.fill import DEFAULTS
from barm._fill.tables import TableImputer


def layouts():
    full, gappy = verb_cases.stations()
    pivot = verb_cases.by_hand(gappy, barm.BARMImputer(ordered=True))
    best = verb_cases.error(pivot, full, gappy)
    heading("Three stations", "RMSE", "÷ that of a pivot by hand")
    for name, data, back in verb_cases.layouts(gappy):
        error = verb_cases.error(back(barm.fill(data).data), full, gappy)
        row(name, f"{error:.3f}", f"{error / best:.2f}")


def _tables():
    with np.load(data_folder() / "matrices.npz") as matrices:
        yield from matrices.items()
    with np.load(data_folder() / "mixed" / "published.npz") as tables:
        yield from ((name, tables[name][:1500]) for name in ("wine", "concrete", "cmc", "breast"))
    for name in ("birmingham.csv", "solar.csv"):
        log = pd.read_csv(data_folder() / "series" / name).select_dtypes("number")
        yield name, log.to_numpy()[:1500]


def fronts():
    """The best of the other fronts is chosen by its true error."""
    heading("Data", "Scaled RMSE of `fill`", "Best other front", "Ratio")
    ratios = []
    for name, X in _tables():
        hidden = (np.random.default_rng(0).random(X.shape) < 0.3) & ~np.isnan(X)
        gappy, scale = np.where(hidden, np.nan, X), np.nanstd(X, axis=0) + 1e-300
        fills = {
            "fill": barm.fill(gappy).data,
            "`complete`": barm.complete(gappy).matrix,
            "imputer": barm.BARMImputer().fit_transform(gappy),
            "ordered imputer": barm.BARMImputer(ordered=True).fit_transform(gappy),
        }
        errors = {k: np.sqrt(np.nanmean(((v - X) / scale)[hidden] ** 2)) for k, v in fills.items()}
        ours, best = errors.pop("fill"), min(errors, key=errors.get)
        ratios.append(ours / errors[best])
        row(name, f"{ours:.3f}", best, f"{ratios[-1]:.2f}", shown=ratios[-1] > 1.05)
    row(f"Geometric mean of {len(ratios)}", "", "", f"{geometric_mean(ratios):.2f}")


def schema():
    random, rows = np.random.default_rng(0), 10**6
    values = random.standard_normal((rows, 2)) @ random.standard_normal((2, 5))
    values += 0.3 * random.standard_normal(values.shape)
    table = pd.DataFrame(np.where(random.random(values.shape) < 0.1, np.nan, values))
    table["kind"] = random.choice(["a", "b", "c"], rows)

    def read():
        imputer, X = TableImputer.of(table, DEFAULTS)
        imputer._read(X)

    barm.fill(table[:500])
    reading, whole = timed(read)[1], timed(barm.fill, table)[1]
    heading("Table", "Seconds to work out the schema", "Seconds in all")
    row("A million rows, six columns", f"{reading:.1f}", f"{whole:.1f}")


if __name__ == "__main__":
    main(layouts, fronts, schema)
