"""A month of sea temperatures, half of them under clouds, beside an island."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

import barm

random, shape = np.random.default_rng(0), (30, 40, 50)
y, x = np.ogrid[:40, :50]
sea = 18 - y / 10 + 25 * gaussian_filter(random.standard_normal(shape), (2, 3, 3), mode="wrap")
sea = xr.DataArray(sea + 0.03 * random.standard_normal(shape), dims=("time", "y", "x"))
sea = sea.where(np.hypot(y - 28, x - 12)[None] > 6)
cloudy = sea.where(gaussian_filter(random.standard_normal(shape), (1, 3, 3)) < 0)

result = barm.complete(cloudy)
assert abs(result.matrix - sea).mean() < 0.1

figure, axes = plt.subplots(1, 4, figsize=(12, 2.6), layout="constrained")
panels = {"Seen": cloudy, "Filled": result.matrix, "Truth": sea, "Error bar": result.std}
for one, (title, stack) in zip(axes, panels.items(), strict=True):
    style = {"cmap": "magma"} if title == "Error bar" else {"vmin": 13, "vmax": 19}
    image = one.imshow(stack[15], **style)
    one.set(title=title, xticks=[], yticks=[], facecolor="0.85")
    if title in ("Truth", "Error bar"):
        figure.colorbar(image, label="°C")
figure.savefig("clouds.png", dpi=90)
