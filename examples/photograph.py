"""Straighten a photograph of a facade that was taken from one side."""

import matplotlib.pyplot as plt
import numpy as np

import barm

y, x = np.mgrid[-150:150, -200:200]
depth = 1 + 0.0012 * x
across, down = (x + 0.25 * y) / depth, (y - 0.15 * x) / depth
windows = (across % 40 > 16) & (down % 50 > 22)
photo = 0.75 - 0.5 * windows + 0.05 * np.random.default_rng(0).standard_normal(x.shape)

result = barm.rectify(photo, window=(110, 60, 180, 180))
assert result.converged

figure, axes = plt.subplots(1, 2, figsize=(8, 3.3), layout="constrained")
axes[0].imshow(photo, "gray")
axes[0].fill(*result.corners.T, fill=False, color="C1", linewidth=2)
axes[1].imshow(result.image, "gray")
for one, title in zip(axes, ("The photograph, and what was found", "result.image"), strict=True):
    one.set(title=title, xticks=[], yticks=[])
figure.savefig("photograph.png", dpi=90)
