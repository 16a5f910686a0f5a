"""Straight lines between the known cells along one axis."""

import numpy as np

from barm._support.types import Array


def linear(values: Array, axis: int) -> Array:
    """Gaps are NaN. Beyond the ends the last value is repeated, and an empty fibre stays NaN."""
    along = np.moveaxis(values, axis, -1)
    length, gaps = along.shape[-1], np.isnan(along)
    place = np.arange(length, dtype=np.int32)
    before = np.maximum.accumulate(np.where(gaps, -1, place), axis=-1)
    after = np.minimum.accumulate(np.where(gaps, length, place)[..., ::-1], axis=-1)[..., ::-1]
    before, after = np.where(before < 0, after, before), np.where(after == length, before, after)
    low, high = (np.take_along_axis(along, own.clip(0, length - 1), -1) for own in (before, after))
    shares = ((place - before) / np.maximum(after - before, 1)).astype(values.dtype)
    return np.asarray(np.moveaxis(low + shares * (high - low), -1, axis))
