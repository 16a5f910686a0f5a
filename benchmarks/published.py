"""The imputer on two published benchmarks of tables, with miceforest run beside it."""

import warnings
from statistics import geometric_mean

import numpy as np
import pandas as pd
from common import data_folder, heading, main, row
from scipy.spatial.distance import cdist

import barm

MASKS = 3
# The best of GRAPE, HyperImpute and M3-Impute, as arXiv 2410.08794 gives them.
MAE = {"wine": 0.59, "airfoil": 1.09, "blood": 0.63, "iris": 0.82, "diabetes": 1.17, "breast": 0.33}
MAE |= {"steel": 0.39, "cmc": 1.81, "concrete": 0.71, "energy": 1.31, "german": 1.87}
# mice with trees, from Grzesiak, Muller, Josse and Näf (2025).
DRAWS = {"airfoil": 0.616, "concrete": 1.040, "energy": 0.471}


def _masked(name, share, masks):
    with np.load(data_folder() / "mixed" / "published.npz") as tables:
        X = tables[name].astype(float)
    for seed in range(masks):
        yield X, np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def miceforest(gappy):
    """One table, with the package's defaults."""
    from miceforest import ImputationKernel

    with warnings.catch_warnings(action="ignore"):
        kernel = ImputationKernel(pd.DataFrame(gappy).add_prefix("c"), random_state=0)
        kernel.mice(2)
        return kernel.complete_data().to_numpy()


def _mae(filled, X, gappy):
    return 10 * np.mean((np.abs(filled - X) / np.maximum(np.ptp(X, axis=0), 1e-9))[np.isnan(gappy)])


def medians():
    heading("Table", "MAE", "Best published", "Ratio", "miceforest")
    ratios = []
    for name, published in MAE.items():
        imputer, errors = barm.BARMImputer(statistic="median"), []
        for X, gappy in _masked(name, 0.3, MASKS):
            errors.append(_mae(imputer.fit_transform(gappy), X, gappy))
        ratios.append(np.mean(errors) / published)
        theirs = _mae(miceforest(gappy), X, gappy)
        row(name, f"{np.mean(errors):.2f}", published, f"{ratios[-1]:.2f}", f"{theirs:.2f}")
    row("Geometric mean", "", "", f"{geometric_mean(ratios):.2f}", "")


def _energy(drawn, X):
    a, b = ((own - X.mean(axis=0)) / X.std(axis=0) for own in (X, drawn))
    return len(X) / 2 * (2 * cdist(a, b).mean() - cdist(a, a).mean() - cdist(b, b).mean())


def draws():
    heading("Table", "Energy distance", "mice with trees, published", "Ratio", "miceforest")
    ratios = []
    for name, published in DRAWS.items():
        cases = list(_masked(f"draws_{name}", 0.2, 4 * MASKS))
        ours = np.mean(
            [
                _energy(barm.BARMImputer().fit(G).sample(G, 1, random_state=0)[0], X)
                for X, G in cases
            ]
        )
        theirs = np.mean([_energy(miceforest(G), X) for X, G in cases[:MASKS]])
        ratios.append(ours / published)
        row(name, f"{ours:.2f}", f"{published:.2f}", f"{ratios[-1]:.2f}", f"{theirs:.2f}")
    row("Geometric mean", "", "", f"{geometric_mean(ratios):.2f}", "")


def intervals():
    """In the columns of over 50 values. A truth that equals an end counts as covered."""
    levels = 0.5, 0.9, 0.98
    heading("Table", *(f"{level:.0%} covers" for level in levels))
    for name in ("diabetes", "breast", "german", "blood", "steel", "wine"):
        covered = []
        for X, gappy in _masked(name, 0.3, MASKS):
            imputer, cells = barm.BARMImputer().fit(gappy), np.isnan(gappy)
            cells &= [len(np.unique(own)) > 50 for own in X.T]
            ends = [
                [imputer.transform_quantile(gappy, (1 + side * level) / 2) for side in (-1, 1)]
                for level in levels
            ]
            covered.append([np.mean(((low <= X) & (high >= X))[cells]) for low, high in ends])
        row(name, *(f"{share:.0%}" for share in np.mean(covered, axis=0)))


if __name__ == "__main__":
    main(medians, draws, intervals)
