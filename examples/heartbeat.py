"""A beating phantom, scanned as in dynamic MRI: each frame keeps a sixth of the rows of k-space."""

import matplotlib.pyplot as plt
import numpy as np

import barm

random = np.random.default_rng(0)
time, y, x = np.ix_(np.linspace(0, 1, 24), np.linspace(-1, 1, 96), np.linspace(-1, 1, 96))


def disc(row, column, radius):
    return (1 + np.tanh(40 * (radius - np.hypot(y - row, x - column)))) / 2


heart = disc(-0.15, 0.2, 0.24 + 0.07 * np.sin(5 * np.pi * time))
vessels = disc(0.4, -0.3, 0.12) * time + disc(-0.2, -0.45, 0.07) * (1 - time)
film = 0.4 * disc(0, 0, 0.85) + 0.6 * heart + 0.5 * vessels

# Low frequencies are kept more often than high ones, and the lowest in every frame.
frequency = np.abs(np.fft.fftfreq(96))
rows = (random.random((24, 96)) < 0.65 / (1 + (12 * frequency) ** 2)) | (frequency < 0.02)
A = barm.operators.kspace(np.broadcast_to(rows[:, :, None], film.shape))
b = A(film) + 0.005 * (random.standard_normal((A.size, 2)) @ [1, 1j])

result = barm.recover(A, b)
zero_filled = A.adjoint(b)
assert np.linalg.norm(result.matrix - film) < 0.2 * np.linalg.norm(zero_filled - film)

panels = {
    "Truth": (film, 1.0),
    "Zero-filling": (zero_filled, 1.0),
    "BARM": (result.matrix, 1.0),
    "Its error, × 20": (result.matrix - film, 0.05),
    "Its error bars, × 20": (result.std, 0.05),
}
figure, axes = plt.subplots(2, 5, figsize=(11, 3.6), height_ratios=[2, 1], layout="constrained")
for (above, below), (title, (frames, top)) in zip(axes.T, panels.items(), strict=True):
    above.imshow(np.abs(frames[11]), "gray", vmin=0, vmax=top, aspect="auto")
    below.imshow(np.abs(frames[:, 40]), "gray", vmin=0, vmax=top, aspect="auto")
    above.set(title=title, xticks=[], yticks=[])
    below.set(xticks=[], yticks=[])
axes[0, 0].set(ylabel="One frame")
axes[1, 0].set(ylabel="A row in time")
figure.savefig("heartbeat.png", dpi=90)
