"""A map of heights, with gaps. It ships with Matplotlib, and is from the US Geological Survey."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.cbook import get_sample_data

import barm

heights = get_sample_data("jacksboro_fault_dem.npz")["elevation"][::3, ::3].astype(float)
gappy = np.where(np.random.default_rng(0).random(heights.shape) < 0.6, np.nan, heights)
gappy[40:55, 60:80] = np.nan

result = barm.complete(gappy)
errors = np.abs(result.matrix - heights)[np.isnan(gappy)]
print(f"RMSE {np.sqrt(np.mean(errors**2)):.0f} m; expected {result.expected_error:.0f} m")
assert np.mean(errors < 1.645 * result.predictive_std[np.isnan(gappy)]) > 0.85

figure, axes = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
style = {"cmap": "viridis", "vmin": heights.min(), "vmax": heights.max()}
axes[0].imshow(gappy, interpolation="nearest", **style)
figure.colorbar(axes[1].imshow(result.matrix, **style), label="metres")
figure.colorbar(axes[2].imshow(result.std, cmap="magma", vmin=0), label="metres")
for one, title in zip(axes, ("Given", "result.matrix", "result.std"), strict=True):
    one.set(title=title, xticks=[], yticks=[])
figure.savefig("terrain.png", dpi=90)
