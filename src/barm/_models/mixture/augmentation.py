"""Draws of a mixture's own parameters, by data augmentation (Tanner and Wong 1987; Schafer 1997).

Multiple imputation is proper only if each completed table comes from its own draw of the model.
"""

import numpy as np

from barm._linalg.row_patterns import Chunks
from barm._models.mixture.gaussian import Mixture
from barm._support.types import Floats

# A chain forgets its start by the share of information that is missing, at each step.
_FEWEST_STEPS, _MOST_STEPS, _WORK = 3, 30, 2e7
# Shrinkage that is best for predicting would bias an analysis of the draws, so it is capped at this
# many rows for each column.
_STRENGTH = 0.25


def drawn_model(
    model: Mixture,
    chunks: Chunks,
    floor: Floats,
    strength: float,
    earlier: float | None,
    random: np.random.Generator,
) -> Mixture:
    """Given the rows in `chunks`, and the `earlier` count of others that `model` was learned from.

    If that is None, it was learned from these very rows, with this `strength` of shrinkage.
    """
    (rows, width), size = chunks.shape, len(model.weights)
    if earlier is not None:
        targets, strengths = model.covariances, earlier * model.weights + 1
    elif size == 1:
        targets, strengths = np.eye(width)[None], np.array([min(strength, _STRENGTH * width)])
    else:
        targets = np.broadcast_to(model.judge().covariance, model.covariances.shape)
        strengths = np.full(size, strength)
    anchors, centres = np.ones(size) / 100 if earlier is None else strengths, model.means
    steps = np.clip(_WORK / (size * (rows * width * 8 + width**3 / 20)), _FEWEST_STEPS, _MOST_STEPS)
    # With d + 1 more degrees, the draws' mean is the shrunk estimate. Without, as under Jeffreys'
    # prior, intervals cover well for two columns but are far too wide for five.
    added = np.clip(1.5 * (width - 2), 0, width + 1)
    for _ in range(int(steps)):
        (completed, labels), means, covariances = model.draw(chunks, random), [], []
        labels = np.where(chunks.counts > 0, labels, -1)  # An empty row would only slow the chain.
        counts = np.bincount(labels + 1, minlength=size + 1)[1:]
        for k, total in enumerate(counts + anchors):
            apart = completed[labels == k] - centres[k]
            shift = apart.sum(axis=0) / total
            scatter = apart.T @ apart - total * np.outer(shift, shift) + strengths[k] * targets[k]
            scatter += np.diag(floor * counts[k] + 1e-11 * (counts[k] + 1))
            degrees = max(counts[k] + max(strengths[k], 1) + added, width + 1)
            root = _inverse_wishart_root(scatter, degrees, random)
            wander = root @ random.standard_normal(width) / np.sqrt(max(total, 1))
            means.append(centres[k] + shift + wander)
            covariances.append(root @ root.T + 1e-11 * np.eye(width))
        weights = random.dirichlet(counts + anchors + 1)
        model = Mixture(weights, np.array(means), np.array(covariances))
    return model


def _inverse_wishart_root(scatter: Floats, degrees: float, random: np.random.Generator) -> Floats:
    """Bartlett's decomposition."""
    width = len(scatter)
    A = np.tril(random.standard_normal((width, width)), -1)
    A[np.diag_indices(width)] = np.sqrt(random.chisquare(degrees - np.arange(width)))
    return np.asarray(np.linalg.solve(A, np.linalg.cholesky(scatter).T).T)
