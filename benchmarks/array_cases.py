"""The public benchmarks for arrays, with the masks that their published figures were made with."""

import math

import numpy as np
import xarray as xr
from common import data_folder
from fields import clouds
from matplotlib import cbook
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import cg

# The best RMSE in Xinyu Chen's transdim and its papers, with settings chosen for each set.
TRAFFIC = {
    ("hangzhou", "points", 0.3): 24.95,
    ("hangzhou", "points", 0.7): 28.25,
    ("hangzhou", "points", 0.9): 34.44,
    ("hangzhou", "days", 0.3): 47.4,
    ("hangzhou", "hours", 0.3): 28.64,
    ("birmingham", "points", 0.4): 18.19,
    ("birmingham", "points", 0.6): 25.90,
    ("birmingham", "days", 0.4): 69.53,
}


def _kept(name, pattern, rate, shape):
    (places, days, times), rand = shape, np.random.RandomState(1000).rand
    if pattern == "days":
        u = rand(places, days)[:, :, None]
    elif pattern == "hours":
        u = np.repeat(rand(days * times // 6), 6).reshape(1, days, times)
    else:
        u = rand(places, times, days).transpose(0, 2, 1) if name == "hangzhou" else rand(*shape)
    return np.round(u + 0.5 - rate) == 1


def traffic():
    """Each case's name, what is given, the truth, and the best published RMSE."""
    for (name, pattern, rate), published in TRAFFIC.items():
        counts = np.load(data_folder() / "arrays" / f"{name}.npz")["counts"]
        truth = np.where(counts > 0, counts.astype(float), np.nan)
        given = np.where(_kept(name, pattern, rate, truth.shape), truth, np.nan)
        yield f"{name.capitalize()}, {pattern} {rate:.0%}", given, truth, published


def pictures():
    with np.load(data_folder() / "arrays" / "highd.npz") as speeds:
        yield "HighD", speeds["given"].astype(float), speeds["truth"].astype(float), 1.772
    truth = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    hidden = gaussian_filter(np.random.default_rng(0).standard_normal(truth.shape), 5) > 0
    yield "Terrain", np.where(hidden, np.nan, truth), truth, None
    truth = xr.load_dataset(data_folder() / "stacks" / "era5_uk.nc").t2m.values[:240].astype(float)
    yield "ERA5", np.where(clouds(truth.shape), np.nan, truth), truth, None


def linear(given, axis):
    """Along one axis. A fibre with no value gets the mean."""
    filled = np.moveaxis(given, axis, -1).copy()
    places = np.arange(filled.shape[-1])
    for fibre in filled.reshape(-1, len(places)):
        seen = ~np.isnan(fibre)
        fibre[:] = np.interp(places, places[seen], fibre[seen]) if seen.any() else np.nanmean(given)
    return np.moveaxis(filled, -1, axis)


def harmonic(given, axes=None):
    """Each gap is the mean of its neighbours along these axes."""
    laplacian = 1e-9 * sparse.eye_array(given.size)
    for axis in range(given.ndim) if axes is None else axes:
        n = given.shape[axis]
        step = sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1)
        before, after = (
            sparse.eye_array(math.prod(s)) for s in (given.shape[:axis], given.shape[axis + 1 :])
        )
        laplacian = laplacian + sparse.kron(sparse.kron(before, step.T @ step), after)
    gaps, mean = np.isnan(given).ravel(), np.nanmean(given)
    filled, rows = np.nan_to_num(given.ravel() - mean), laplacian.tocsr()[gaps]
    filled[gaps] = cg(rows[:, gaps], -rows @ filled, rtol=1e-6, maxiter=3000)[0]
    return filled.reshape(given.shape) + mean
