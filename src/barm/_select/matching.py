"""Weights that make held-out cells stand for the real gaps.

A fill's error depends on a gap's traits: how far it is from known cells, how much of its lines is
known, and how much those lines vary. Held-out cells are weighted to agree with the real gaps.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from barm._data.gaps import distances
from barm._support.axes import other_axes
from barm._support.numbers import squares
from barm._support.types import Array, Bools, Floats

# Traits that differ by less than this are alike. The ridge trades some bias for evener weights.
_ALIKE, _RIDGE, _HEAVIEST, _STEPS = 0.2, 0.6, 15.0, 12
# With more held-out cells than this, less of that trade is needed.
_MANY = 6000
# A remoteness counts as tested if this many held-out cells are at least half as remote.
_FEWEST = 8


class Traits(NamedTuple):
    """Of some cells."""

    features: Array
    """A row for each trait."""
    remoteness: Array
    """Two rows: the distance to the nearest known cell along an ordered axis; and 1 for a cell in
    a wholly empty slice, else 0."""


def _features(values: Array, known: Bools, ordered: Sequence[int]) -> Iterator[Array]:
    """Each broadcasts to the array's shape."""
    for axis in range(known.ndim):
        if known.shape[axis] > 1:
            yield np.log(known.sum(axis, keepdims=True) + 0.5)
        seen, others = ~np.isnan(values), other_axes(known, axis)
        counts = np.maximum(seen.sum(others, keepdims=True), 1)
        means = np.sum(values, others, where=seen, keepdims=True) / counts
        sums = np.sum(squares(values - means), others, where=seen, keepdims=True)
        usual = float(sums.sum() / counts.sum()) or 1.0
        yield (sums + usual) / (counts + 1) / usual  # A slice with few cells is about usual.
    for axis in ordered:
        before, after = distances(known, axis)
        yield np.log(np.minimum(before, after).clip(1, known.shape[axis]))
        yield np.isinf(before) | np.isinf(after)


def traits(values: Array, known: Bools, ordered: Sequence[int], cells: Bools) -> Traits:
    """Those of the `cells`, when only the `known` ones of the values are given."""
    features = [
        np.broadcast_to(each, known.shape)[cells] for each in _features(values, known, ordered)
    ]
    near = [np.minimum(*distances(known, axis))[cells] for axis in ordered]
    empty = np.zeros(known.shape, dtype=bool)
    for axis in range(known.ndim):
        empty |= ~known.any(other_axes(known, axis), keepdims=True) & (
            known.size > known.shape[axis]
        )
    nearest = np.min(near, axis=0) if near else np.ones(cells.sum())
    return Traits(np.array(features, np.float32), np.array([nearest, empty[cells]]))


def weights(held: Array, real: Array) -> Floats:
    """The most even weights under which the features have about the means of the real gaps'.

    This is entropy balancing (Hainmueller 2012), with a ridge. The weights have a mean of 1.
    """
    apart = (held - real.mean(axis=1, keepdims=True)).astype(np.float64)
    apart /= np.sqrt(apart.var(axis=1, keepdims=True) + _ALIKE**2)
    tilt, found = np.zeros(len(apart)), np.ones(apart.shape[1])
    ridge = _RIDGE * min(_MANY / len(found), 1) ** 1.5
    for _ in range(_STEPS):
        means = apart @ found / len(found)
        spread = (apart * found) @ apart.T / len(found) - np.outer(means, means)
        step = np.linalg.solve(spread + ridge * np.eye(len(tilt)), means + ridge * tilt)
        tilt -= step / max(np.linalg.norm(step), 1)
        found = np.exp((logs := tilt @ apart) - logs.max())
        found /= found.mean()
    found = np.minimum(found, _HEAVIEST)
    return np.asarray(found / found.mean())


def matched(
    values: Array, folds: list[Bools], wanted: Bools, ordered: Sequence[int]
) -> Floats | float:
    """The `weights` of the cells of these folds, for the gaps that are `wanted`."""
    if not (wanted.any() and folds[0].any()):
        return 1.0
    seen = ~np.isnan(values)
    parts = (traits(values, seen & ~held, ordered, held) for held in folds)
    held = Traits(*map(np.hstack, zip(*parts, strict=True)))
    return weights(held.features, traits(values, seen, ordered, wanted).features)


def untested(held: Traits, real: Traits) -> float:
    """The share of the real gaps that are more remote than nearly all the held-out cells."""
    far, empty = np.sort(held.remoteness)[:, -min(_FEWEST, held.remoteness.shape[1])]
    return float(np.mean((real.remoteness[0] > 2 * far) | (real.remoteness[1] > empty)))
