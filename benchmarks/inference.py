"""Conclusions from pooled draws, in simulations whose truth is known."""

import numpy as np
import pandas as pd
import scipy.stats
from common import data_folder, heading, main, row
from joblib import Parallel, delayed
from scipy.signal import lfilter
from scipy.special import expit

import barm

REPEATS, DRAWS = 200, 4


def survey(kind, rows, seed):
    """Nine mixed columns. The gaps in four of them depend on the outcome."""
    random = np.random.default_rng(seed)
    x, a, b, c, d, e, f = (
        random.standard_normal((rows, 7)) + 0.5 * random.normal(size=(rows, 1))
    ).T
    treated = a + random.standard_normal(rows) > 0
    term = {"interaction": x * treated, "square": x**2, "logistic": x}[kind]
    mean = 0.5 * x * (kind != "logistic") + 0.5 * treated + 0.3 * b + 0.5 * term
    y = mean + random.standard_normal(rows)
    y = 1.0 * (random.random(rows) < expit(mean)) if kind == "logistic" else y
    table = pd.DataFrame(
        {"y": y, "x": x, "b": b, "income": np.exp(c), "visits": np.abs(2 * d).round()}
    )
    table["arm"], table["age"] = np.where(treated, "treated", "control"), 50 + 10 * e
    table["region"] = np.array(["north", "south", "west"])[np.digitize(f, [-0.5, 0.5])]
    table["smokes"] = np.where(a + e > 1, "yes", "no")
    chance = expit((y - y.mean()) / y.std() - 1.1)
    for name in ("x", "b", "arm", "income"):
        table[name] = table[name].mask(random.random(rows) < chance)
    return table


def _analysis(table, kind):
    """The last term's coefficient, and its variance."""
    x, treated, y = table["x"].to_numpy(), (table["arm"] == "treated").to_numpy(), table["y"]
    more = {"interaction": [x * treated], "square": [x**2], "logistic": []}[kind]
    design = np.column_stack([np.ones(len(x)), treated, table["b"], x, *more])
    if kind != "logistic":
        found, squares = np.linalg.lstsq(design, y)[:2]
        scale = squares[0] / (len(x) - design.shape[1])
        return found[-1], scale * np.linalg.inv(design.T @ design)[-1, -1]
    found = np.zeros(design.shape[1])
    for _ in range(8):
        chances = expit(design @ found)
        covariance = np.linalg.inv(design.T * chances * (1 - chances) @ design)
        found += covariance @ design.T @ (y - chances)
    return found[-1], covariance[-1, -1]


def trial(kind, rows, seed):
    table = survey(kind, rows, seed)
    draws = barm.BARMImputer().fit(table).sample(table, DRAWS, random_state=seed)
    pooled = barm.pool(*np.transpose([_analysis(own, kind) for own in draws]), df=rows - 5)
    return pooled.estimate, pooled.interval[0] < 0.5 < pooled.interval[1]


def regressions(repeats=REPEATS):
    heading("Term", "Rows", "Bias", "95% intervals cover")
    for kind, rows in (
        ("interaction", 500),
        ("interaction", 3000),
        ("square", 500),
        ("logistic", 500),
    ):
        trials = Parallel(2)(delayed(trial)(kind, rows, seed) for seed in range(repeats))
        estimate, covered = np.mean(trials, axis=0)
        row(kind, rows, f"{estimate / 0.5 - 1:+.0%}", f"{covered:.0%}")


def intensities(proteins, seed, *, dropout=True):
    """Two groups of eight samples, with gaps; without them; and which proteins differ."""
    random = np.random.default_rng(seed)
    X = proteins[random.permutation(len(proteins))[:16]]
    moved = random.random(X.shape[1]) < 1 / 7
    X[:8] += moved * random.choice([-1.5, 1.5], len(moved)) * np.median(proteins.std(axis=0))
    chances = 0.03 + 0.75 * expit((np.quantile(X, 0.25) - X) / 0.7)
    hidden = random.random(X.shape) < (chances if dropout else chances.mean())
    kept = np.mean(~hidden, axis=0) >= 0.4
    return np.where(hidden, np.nan, X)[:, kept], X[:, kept], moved[kept]


def _discoveries(proteins, seed, dropout):
    gappy, X, moved = intensities(proteins, seed, dropout=dropout)
    result = barm.fill(gappy)
    draws = np.array(result.sample(10)).reshape(10, 2, 8, -1)
    differences = draws[:, 0].mean(axis=1) - draws[:, 1].mean(axis=1)
    pooled = barm.pool(differences, draws.var(axis=2, ddof=1).sum(axis=1) / 8, df=14)
    plain = np.ma.filled(
        scipy.stats.mstats.ttest_ind(*np.ma.masked_invalid(gappy).reshape(2, 8, -1)).pvalue, 1
    )
    ours, theirs = (
        scipy.stats.false_discovery_control(np.nan_to_num(own, nan=1)) < 0.05
        for own in (pooled.p_value, plain)
    )
    errors = (result.data - X)[np.isnan(gappy)]
    counts = (
        np.sum(ours & ~moved) / max(ours.sum(), 1),
        np.sum(ours & moved),
        np.sum(theirs & moved),
    )
    return result.schema.dropout, errors.mean(), np.sqrt(np.mean(errors**2)), *counts


def proteomics(repeats=20):
    proteins = np.load(data_folder() / "tables" / "proteome.npz")["log2"].astype(float)
    proteins = proteins if len(proteins) < proteins.shape[1] else proteins.T
    heading(
        *("Gaps", "Dropout found", "Bias of the fills", "RMSE", "False discoveries"),
        "Power ÷ that of no filling",
    )
    for dropout in (True, False):
        trials = Parallel(2)(delayed(_discoveries)(proteins, n, dropout) for n in range(repeats))
        found, bias, error, false, ours, theirs = np.mean(trials, axis=0)
        row(
            "Of low values" if dropout else "At random",
            *(
                f"{found:.0%}",
                f"{bias:+.3f}",
                f"{error:.3f}",
                f"{false:.1%}",
                f"{ours / theirs:.2f}",
            ),
        )


def _sum_is_covered(seed):
    random, days = np.random.default_rng(seed), np.arange(365)
    flow = 50 + 10 * np.sin(days * 2 * np.pi / 365) + random.normal(0, 1, 365)
    flow += lfilter([2], [1, -0.8], random.standard_normal(365))
    lost = np.any((days - random.integers(10, 340, (3, 1))) // 14 == 0, axis=0)
    series = pd.Series(np.where(lost, np.nan, flow), pd.date_range("2023", periods=365))
    low, high = np.quantile(
        [own.sum() for own in barm.fill(series).sample(39)], [0.05, 0.95], method="weibull"
    )
    return low < flow.sum() < high


def sums(repeats=REPEATS):
    covered = Parallel(2)(delayed(_sum_is_covered)(seed) for seed in range(repeats))
    heading("A year of days", "90% intervals of the sum cover")
    row("Three outages of two weeks", f"{np.mean(covered):.0%}")


if __name__ == "__main__":
    main(regressions, proteomics, sums)
