"""Each cell's variance, from the errors of a single twin."""

import numpy as np

from barm._engines.field.model import Model
from barm._engines.field.spectrum import blur, transform
from barm._support.types import Array, Bools

# Widths in frames and in cells, over which the share that is seen says how deep a gap is.
_DEPTHS = (1, 0), (4, 0), (0, 1), (0, 3), (1, 2), (2, 6)
# Those over which the data's roughness is compared with the twin's, and how far that is believed.
_NEARBY, _LOCAL = (2, 4), 0.7
_SAMPLE, _STEPS = 40_000, 12


def variances(model: Model, errors: Array, seen: Bools) -> tuple[Array, Array]:
    """Those of the noise-free cells; and how rough the data are near each, where 1 is usual.

    One squared error says little, so they are regressed on what is seen around each cell.
    """
    shape, mask = model.shape, seen.astype(np.float32)

    def around(coefficients: Array, frames: float, cells: float) -> Array:
        gains = blur(shape, (frames, *[cells] * (len(shape) - 1)))
        return np.maximum(model.cells(coefficients * gains), 0)

    waves, (U, s, V) = transform(mask, shape), model.low_rank
    shares = [around(waves, *widths) for widths in _DEPTHS]
    shares += [mask.mean(axis=1, keepdims=True), mask.mean(axis=0)]
    shares += [np.sum(U**2, axis=1, keepdims=True), np.sum((V * s) ** 2, axis=1)]
    features = [np.log(share / (share.mean() or 1) + 0.01) for share in shares]
    features += shares[: len(_DEPTHS)]
    squared, found = errors**2, np.zeros(seen.shape, np.float32)
    for part in (seen, ~seen & seen.any(axis=0)):
        if part.any():
            np.copyto(found, _regressed(squared, features, np.flatnonzero(part)), where=part)

    whitener = (model.field.values + model.nugget) ** -0.5
    data, twin = (model.cells(left * whitener) ** 2 * mask for left in model.residuals)
    floor = 0.1 * twin.mean() + 1e-30
    data, twin = (around(transform(each, shape), *_NEARBY) + floor for each in (data, twin))
    roughness = (data / twin) ** _LOCAL
    return found * roughness, roughness


def _regressed(squares: Array, features: list[Array], cells: Array) -> Array:
    """A gamma regression with a logarithmic link, fitted on a sample of these cells."""
    if len(cells) > _SAMPLE:
        cells = cells[np.random.default_rng(0).integers(len(cells), size=_SAMPLE)]
    at = np.unravel_index(cells, squares.shape)
    design = np.column_stack([np.broadcast_to(each, squares.shape)[at] for each in features])
    centre, target = design.mean(axis=0), squares[at].astype(np.float64) + 1e-20
    design = np.column_stack([design - centre, np.ones(len(cells))])
    ridge = np.append(np.full(len(features), 20.0), 0)
    inverse = np.linalg.inv(design.T @ design + np.diag(ridge))
    weights = np.append(np.zeros(len(features)), np.log(target.mean()))
    for _ in range(_STEPS):
        step = inverse @ (design.T @ (target / np.exp(design @ weights) - 1) - ridge * weights)
        weights += step / max(np.abs(design @ step).max() / 2, 1)
    logs = np.full(squares.shape, weights[-1] - centre @ weights[:-1], np.float32)
    for weight, feature in zip(weights.tolist(), features, strict=False):
        logs += weight * feature
    return np.asarray(np.exp(np.minimum(logs, np.log(target.max()))))
