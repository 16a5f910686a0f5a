"""Smooth squared errors, each of which says little, by a gamma regression with a log link."""

from collections.abc import Sequence

import numpy as np

from barm._support.types import Array, Floats

_STEPS = 12
# This many cells are taken to agree already with the prior.
_BELIEF = 30.0


def regression(
    squares: Array, features: Sequence[Array] | Array, prior: Floats, repeats: float = 1.0
) -> Floats:
    """A coefficient for each feature, and then the constant. So many cells count as one."""
    if not len(squares):
        return np.append(prior, 0)
    design = np.reshape(features, (len(prior), len(squares))).T
    centre, squares = design.mean(axis=0, dtype=float), squares.astype(float) + 1e-20
    design = np.column_stack([design - centre, np.ones(len(design))])
    start = np.append(prior, np.log(np.mean(squares / np.exp(design[:, :-1] @ prior))))
    weights, ridge = start.copy(), np.append(np.full(len(prior), _BELIEF * repeats), 0)
    inverse = np.linalg.inv(design.T @ design + np.diag(ridge))
    for _ in range(_STEPS):
        # No one error counts for more than five deviations.
        ratios = np.minimum(squares / np.exp(design @ weights), 25)
        step = inverse @ (design.T @ (ratios - 1) - ridge * (weights - start))
        weights += step / max(np.abs(design @ step).max() / 2, 1)
    weights[-1] -= centre @ weights[:-1]
    return weights


def predicted(features: Sequence[Array] | Array, weights: Floats) -> Array:
    logs = np.full(features[0].shape, weights[-1], np.float32)
    for weight, feature in zip(weights.tolist(), features, strict=False):
        logs += weight * feature
    return np.asarray(np.exp(np.clip(logs, -40, 40)))
