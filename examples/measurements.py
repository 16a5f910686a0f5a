"""A 30×30 matrix of rank 3 has 171 degrees of freedom. Recover it from 190 random projections."""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import barm

random, t = np.random.default_rng(0), np.linspace(0, 1, 30)
X = sum(np.outer(np.sin(k * 4 * t), np.cos(k * 5 * t)) for k in (1, 2, 3))
A = barm.operators.dense(random.standard_normal((190, 30, 30)))

result = barm.recover(A, A(X))
assert result.rank == 3 and np.allclose(result.matrix, X)
with warnings.catch_warnings(action="ignore"):  # It warns that its answer is a guess.
    convex = barm.recover(A, A(X), method="nuclear", max_iter=500)

figure, axes = plt.subplots(1, 3, figsize=(9, 3.1), layout="constrained")
panels = {"Truth": X, "BARM": result.matrix, "Least nuclear norm": convex.matrix}
for one, (title, matrix) in zip(axes, panels.items(), strict=True):
    one.imshow(matrix, "RdBu_r", vmin=-2.5, vmax=2.5)
    one.set(title=title, xticks=[], yticks=[])
figure.savefig("measurements.png", dpi=90)
