"""Public benchmarks for arrays, beside the published figures and the peers that run here."""

from itertools import permutations
from statistics import geometric_mean

import numpy as np
from array_cases import harmonic, linear, pictures, traffic
from common import heading, main, row, timed

import barm


def fill(given):
    return barm.complete(given, fill_unseen=True)


def parafac(given, error):
    """TensorLy's masked PARAFAC, at whichever of three ranks has the least true error."""
    from tensorly import cp_to_tensor
    from tensorly.decomposition import parafac

    seen = ~np.isnan(given)
    start, options = np.where(seen, given, np.nanmean(given)), {"init": "random", "random_state": 0}
    fits = (parafac(start, rank, 150, mask=seen, tol=0, **options) for rank in (5, 15, 30))
    return min(error(cp_to_tensor(fit)) for fit in fits)


def kriging(picture):
    """GPBoost's Gaussian process, with Matérn settings fitted on 5,000 cells."""
    from gpboost import GPModel

    seen = ~np.isnan(picture)
    places, values = np.argwhere(seen).astype(float), picture[seen] - np.nanmean(picture)
    options = {"cov_function": "matern_ard", "cov_fct_shape": 1.5, "gp_approx": "vecchia"}
    some = np.random.default_rng(0).permutation(len(values))[:5000]
    model = GPModel(gp_coords=places[some], **options).fit(values[some])
    settings, filled = np.ravel(model.get_cov_pars())[:4], picture.copy()
    found = GPModel(gp_coords=places, **options).predict(
        y=values, gp_coords_pred=np.argwhere(~seen).astype(float), cov_pars=settings
    )
    filled[~seen] = found["mu"] + np.nanmean(picture)
    return filled


def _scored(given, truth):
    cells = np.isnan(given) & ~np.isnan(truth)

    def error(estimate):
        return float(np.sqrt(np.mean((estimate - truth)[cells] ** 2)))

    result, seconds = timed(fill, given)
    inside = np.abs(result.matrix - truth) <= 1.645 * result.predictive_std
    lines = min(error(linear(given, axis)) for axis in range(given.ndim))
    axes = [axis for axis, length in enumerate(given.shape) if length > 3]
    simple = min(lines, error(harmonic(given, axes)))
    return error, error(result.matrix), simple, [f"{inside[cells].mean():.0%}", f"{seconds:.1f}"]


def public():
    fill(next(traffic())[1][:20, :9, :30])  # Compiles.
    heading(
        *("Traffic", "RMSE", "Best published", "Ratio", "Interpolation", "TensorLy"),
        *("Worst order of axes ÷ best", "90% covers"),
    )
    ratios = []
    for name, given, truth, published in traffic():
        error, ours, simple, more = _scored(given, truth)
        orders = list(permutations(range(3)))[2::3]
        turned = [
            ours,
            *(error(fill(given.transpose(o)).matrix.transpose(np.argsort(o))) for o in orders),
        ]
        ratios.append(ours / published)
        row(
            *(name, f"{ours:.2f}", published, f"{ratios[-1]:.2f}", f"{simple:.1f}"),
            *(f"{parafac(given, error):.1f}", f"{max(turned) / min(turned):.2f}", more[0]),
        )
    row("Geometric mean", "", "", f"{geometric_mean(ratios):.2f}", *[""] * 4)
    heading("Pictures", "RMSE", "Published", "Interpolation", "GPBoost", "90% covers", "Seconds")
    for name, given, truth, published in pictures():
        error, ours, simple, more = _scored(given, truth)
        layers = np.moveaxis(np.atleast_3d(given), 2, 0)
        kriged = len(layers) < 4 and np.dstack([kriging(own) for own in layers]).reshape(
            given.shape
        )
        rival = "" if kriged is False else f"{error(kriged):.4g}"
        row(name, f"{ours:.4g}", published or "", f"{simple:.4g}", rival, *more)


def speed():
    from tensorly.decomposition import parafac

    fill(next(traffic())[1][:20, :9, :30])  # Compiles.
    heading("Traffic", "Seconds", "÷ TensorLy")
    options, ratios = {"init": "random", "random_state": 0, "tol": 0}, []
    for name, given, *_ in traffic():
        start = np.where(seen := ~np.isnan(given), given, np.nanmean(given))
        seconds = timed(fill, given)[1]
        ratios.append(seconds / timed(parafac, start, 15, 150, mask=seen, **options)[1])
        row(name, f"{seconds:.1f}", f"{ratios[-1]:.2f}")
    row("Geometric mean", "", f"{geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main(public, speed)
