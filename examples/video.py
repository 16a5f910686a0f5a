"""Two figures cross a scene whose light changes. The photograph ships with scikit-learn."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image

import barm

random = np.random.default_rng(0)
scene = load_sample_image("china.jpg").mean(axis=2)[::8, ::8]
still = np.linspace(0.7, 1, 40)[:, None, None] * scene
time, y, x = np.ogrid[:40, :54, :80]
frames = np.where(np.hypot((y - 20) / 2, x - 2 * time) < 4, 20, still)
frames = np.where(np.hypot(y - 42, x - 79 + 2 * time) < 5, 240, frames)
frames = frames + random.standard_normal(frames.shape)

result = barm.separate(frames)
foreground = np.full(frames.shape, np.nan)
foreground[result.outliers] = frames[result.outliers]
assert np.abs(result.matrix - still).mean() < 1

figure, axes = plt.subplots(1, 3, figsize=(10, 2.6), layout="constrained")
panels = {"A frame": frames, "Background": result.matrix, "Foreground": foreground}
for one, (title, video) in zip(axes, panels.items(), strict=True):
    one.imshow(video[27], "gray", vmin=0, vmax=255)
    one.set(title=title, xticks=[], yticks=[], facecolor="lightsteelblue")
figure.savefig("video.png", dpi=90)
