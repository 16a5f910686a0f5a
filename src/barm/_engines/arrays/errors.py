"""Each cell's variance: foretold by twins, whose errors are known, and mended on held-out gaps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from barm._engines.arrays.basis import Blurs
from barm._engines.arrays.blend import Blend
from barm._statistics.calibration import NORMAL_90
from barm._statistics.gaps import EMPTY, SCATTERED
from barm._support.axes import other_axes
from barm._support.types import Array, Bools, Floats

# Widths in cells, over which the share that is seen says how deep a gap is.
_ALONG, _AROUND = (1.5, 6.0), (1.0, 3.0, 10.0)
# The width over which the data's roughness is compared with the twin's.
_NEARBY = 2.5
# One twin says too little about a small array, so it gets more, up to this many cells in all.
_TWIN_CELLS, _MOST_TWINS = 120_000, 6
_SAMPLE, _STEPS = 40_000, 12
# A regression counts this many cells as already agreeing with its prior.
_BELIEF = 30.0
# No gap is taken to be easier than this share of the held-out cells were.
_SUREST = 0.1
# A gap is deep if the twin leaves this share of the data's variance there.
_DEEP = 0.08
_BINS = 12
# A cell is remote if, within an eighth of the span, under this much of the usual share is seen.
_REACH, _REMOTE = 1 / 8, 0.05


class Errors(NamedTuple):
    """Arrays have the canvas's shape, and are in units of the data's deviation."""

    variances: Array
    """Of new measurements, such that 90% intervals hold 90% of them."""
    squares: Array
    """The squared errors to expect. Under long tails they are larger."""
    noise: Array
    """The part of the variances that is noise."""
    remote: Bools


class Filled(NamedTuple):
    """A whole canvas, and what is known of it."""

    mean: Array
    seen: Bools
    errors: Errors
    unit: float
    """The data's deviation."""
    later: Callable[[int], Array]
    """Makes so many draws that show how cells err together."""
    learned: tuple[str, ...]


def errors(blend: Blend, mean: Array) -> Errors:
    unit, held = blend.plain.unit, blend.held
    slope = _slope(blend, mean)
    before, after = _foretold(blend)
    apart = blend.mean(lambda form: ((form.fill - mean) / unit) ** 2).astype(np.float32)
    squares = (blend.missed() / unit) ** 2
    signs = [*_roughness(blend), slope, *([] if blend.doubt is None else [blend.doubt])]
    logs = [np.log(sign + np.float32(1e-12)) for sign in signs]
    prior = np.array([1.0, 0.5, 0.5, 1.0, 0.0][: len(logs) + 1])
    # The regression speaks only for depths that were tried. Beyond them, the twin does.
    low, high = np.quantile(before if len(before) else after, [_SUREST, 0.99]).astype(np.float32)
    design = [np.log(before), *(each[held] for each in logs)]
    features = [np.log(tried := np.clip(after, low, high)), *logs]
    weights = _regression(squares, np.array(design).T, prior)
    fitted = np.exp(weights[:-1] @ design + weights[-1])
    scores = np.sqrt(squares / fitted)
    local = slope * signs[1]
    surest = np.float32(np.quantile(fitted / local[held], _SUREST) if held.any() else 0)
    expected = np.maximum(_predicted(features, weights), surest * local)
    del features, logs, signs
    expected *= np.maximum(after / tried, 1)
    widening = np.full(3, overall := _widening(scores, 1.0))
    for kind in np.unique(blend.held_kind):
        widening[kind:] = _widening(scores[blend.held_kind == kind], overall)
    widening = (widening**2).astype(np.float32)[blend.kind]
    # Nor can the held-out cells discount what lies beyond them. And where little of the data's
    # variance is explained, or in an empty slice, the few that were tried may all have been lucky.
    credit = np.where(blend.kind == EMPTY, np.float32(1), (after / (after + _DEEP)) ** 2)
    least = np.maximum(after - high, credit * after) * _gains(blend)[blend.kind]
    least = np.maximum(least * local, apart) * (blend.kind != SCATTERED)
    variances = np.maximum(expected * widening, least)
    # The regression fits each error's ratio to its variance, which need not fit their sum.
    total = float(np.clip(squares.sum() / (fitted.sum() or 1.0), 0.4, 1.5)) if held.any() else 1.0
    expected = np.maximum(expected * total, least)

    best = blend.best_field.field
    assert best
    nearest = float(np.quantile(after[~blend.seen], 0.02)) if not blend.seen.all() else after.mean()
    floor = variances * np.minimum(nearest / after, 1)
    typical = float(np.mean(floor / slope)) + 1e-30
    noise = floor * min(best.noise / typical, 0.9)
    # A known cell is its measurement, less some of the noise.
    variances = np.where(blend.seen, np.minimum(variances, 2 * noise), variances)
    spans = [np.ptp(np.flatnonzero(blend.seen.any(other_axes(mean, a)))) for a in range(mean.ndim)]
    near = Blurs(blend.seen)([max(_REACH * span, 1) for span in spans])
    return Errors(variances, expected, noise, near < _REMOTE * near[blend.seen].mean())


def _slope(blend: Blend, mean: Array) -> Array:
    """What turns a variance on the model's scale into one on the data's."""
    if blend.scale.power == 1:
        return np.broadcast_to(np.float32(1), mean.shape)
    level = blend.scale(mean)
    slope = (blend.scale.back(level - 0.05) - blend.scale.back(level - 0.1)) / 0.05
    slope = np.maximum(slope, 0.05 * slope.mean()) / blend.plain.unit
    return np.asarray(slope**2 + 1e-12, np.float32)


def _gains(blend: Blend) -> Array:
    """For each kind of gap, the share of the local field's squared error that the blend leaves."""
    ours, theirs = (
        np.bincount(blend.held_kind, missed**2, 3) + 1e-30
        for missed in (blend.missed(), blend.forms["field"].missed)
    )
    return np.minimum(ours / theirs, 1).astype(np.float32)


def _widening(scores: Floats, usual: float) -> float:
    """The factor that makes 90% intervals cover these errors; near the `usual` one for a few."""
    if not len(scores):
        return usual
    own = np.quantile(scores, min(0.9 + 0.3 / np.sqrt(len(scores)), 1)) / NORMAL_90
    return float(usual + (own - usual) * len(scores) / (len(scores) + _BELIEF))


def _depths(seen: Bools) -> list[Array]:
    blurs, axes = Blurs(seen), np.eye(seen.ndim)
    widths = [width * axis for width in _ALONG for axis in axes if seen.ndim > 1]
    shares = [blurs(each) for each in (*widths, *np.outer(_AROUND, axes.sum(axis=0)))]
    return [np.log(share / np.float32(seen.mean()) + np.float32(0.003)) for share in shares]


def _foretold(blend: Blend) -> tuple[Floats, Array]:
    """The local field's variances: at the held-out cells while they were hidden, and at all now.

    One squared error says little, so they are regressed on what is seen around each gap.
    """
    field, seen = blend.forms["field"].field, blend.seen
    assert field
    if seen.all():
        return np.ones(blend.held.sum()), np.ones(seen.shape, np.float32)
    squares = field.error**2
    if more := min(_TWIN_CELLS // seen.size, _MOST_TWINS) * (not blend.hurried):
        squares = (squares + np.sum(field.errors(more) ** 2 + field.noise, axis=0)) / (more + 1)
    cells = np.flatnonzero(blend.wanted if blend.wanted.any() else ~seen)
    cells, depths = cells[:: len(cells) // _SAMPLE | 1], [*_depths(seen), blend.kind == EMPTY]
    design = np.array([depth.ravel()[cells] for depth in depths]).T
    weights = _regression(squares.ravel()[cells], design, np.zeros(len(depths)))
    after = _predicted(depths, weights)
    depths = [depth[blend.held] for depth in _depths(blend.known)]
    before = _predicted([*depths, blend.held_kind == EMPTY], weights)
    # The regression ranks the gaps well, but is wrong at its ends. Means of its bins are not.
    order = cells[np.argsort(after.ravel()[cells])]
    bins = np.array_split(order, min(_BINS, len(order) // 50 + 1))
    said, found = (
        [np.log(own.ravel()[b].mean() + 1e-12) for b in bins] for own in (after, squares)
    )

    def mended(variances: Array) -> Array:
        logs = np.log(np.minimum(variances, np.exp(said[-1])))
        shifts = np.maximum.accumulate(found) - said
        return np.asarray(np.exp(logs + np.interp(logs, said, shifts)), np.float32)

    return mended(before), mended(after)


def _roughness(blend: Blend) -> list[Array]:
    """How much rougher the data are than the twin: near each cell, and in its slices.

    The held-out cells have no say in it, since it is to be judged on them.
    """
    form = blend.best_field
    assert form.fold and form.surprises
    data, twin = (form.fold.back(each) for each in form.surprises)
    twin = twin * np.float32(data.mean() / (twin.mean() or 1.0))
    floor, ordered = twin.mean() + np.float32(1e-20), blend.ordered
    near = [Blurs(each)(_NEARBY * ordered) + 0.2 * floor for each in (data, twin)]
    slices = np.ones(data.shape, np.float32)
    for axes in (other_axes(data, axis) for axis in range(data.ndim * (data.ndim > 1))):
        sums = [each.sum(axes, keepdims=True) + 10 * floor for each in (data, twin * slices)]
        slices *= sums[0] / sums[1]
    return [near[0] / near[1], slices]


def _regression(squares: Array, design: Array, prior: Floats) -> Floats:
    """A gamma regression with a logarithmic link. The last of its weights is the constant."""
    if not len(squares):
        return np.append(prior, 0)
    centre, squares = design.mean(axis=0, dtype=float), squares.astype(float) + 1e-20
    design = np.column_stack([design - centre, np.ones(len(design))])
    start = np.append(prior, np.log(np.mean(squares / np.exp(design[:, :-1] @ prior))))
    weights, ridge = start.copy(), np.append(np.full(len(prior), _BELIEF), 0)
    inverse = np.linalg.inv(design.T @ design + np.diag(ridge))
    for _ in range(_STEPS):
        # No one error counts for more than five deviations.
        ratios = np.minimum(squares / np.exp(design @ weights), 25)
        step = inverse @ (design.T @ (ratios - 1) - ridge * (weights - start))
        weights += step / max(np.abs(design @ step).max() / 2, 1)
    weights[-1] -= centre @ weights[:-1]
    return weights


def _predicted(features: list[Array], weights: Floats) -> Array:
    logs = np.full(features[0].shape, weights[-1], np.float32)
    for weight, feature in zip(weights.tolist(), features, strict=False):
        logs += weight * feature
    return np.asarray(np.exp(np.clip(logs, -40, 20)))
