"""Half a sweep of the posterior's sampler: each row's factors, given those of the columns.

The pattern, the padding and the complex convention are those of `sparse`.
"""

import math
from typing import Any

import numpy as np

from barm._kernels import LANES
from barm._kernels.simd import (
    conjugate,
    fma,
    inlined,
    kernel,
    load,
    splat,
    store,
    total,
    zero,
)
from barm._kernels.sparse import Index
from barm._support.types import Floats, Ints

# Entries are taken this many at a time, so that their rows of the design stay in the cache.
RUN = 64


@inlined
def _add_panel(design: Floats, count: int, sign: float, system: Floats, a: int) -> None:
    """Add `sign · designᴴ design` to four rows of `system`, from the diagonal at `a` on."""
    width = system.shape[1]
    for b in range(a, width, 2 * LANES):
        c = min(b + LANES, width - LANES)
        s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = zero(system)
        for e in range(count):
            v, w, at = load(design, e, b), load(design, e, c), np.uintp(e)
            x = conjugate(splat(design[at, np.uintp(a)]))
            s0, t0 = fma(x, v, s0), fma(x, w, t0)
            x = conjugate(splat(design[at, np.uintp(a + 1)]))
            s1, t1 = fma(x, v, s1), fma(x, w, t1)
            x = conjugate(splat(design[at, np.uintp(a + 2)]))
            s2, t2 = fma(x, v, s2), fma(x, w, t2)
            x = conjugate(splat(design[at, np.uintp(a + 3)]))
            s3, t3 = fma(x, v, s3), fma(x, w, t3)
        for row, s, t in ((a, s0, t0), (a + 1, s1, t1), (a + 2, s2, t2), (a + 3, s3, t3)):
            second = fma(splat(sign), t, load(system, row, c))
            store(system, row, b, fma(splat(sign), s, load(system, row, b)))
            store(system, row, c, second)


@inlined
def _factorise(system: Floats) -> None:
    """Cholesky's upper factor, with reciprocals on its diagonal. The row after it is scratch.

    `system` is a precision, with its right-hand side as the last column.
    """
    width = system.shape[1]
    for a in range(width):
        system[np.uintp(width), np.uintp(a)] = 1e-13 * system[np.uintp(a), np.uintp(a)]
    for first in range(0, width, LANES):
        _add_panel(system, first, -1.0, system, first)
        for a in range(first, min(first + LANES, width - 1)):
            at = np.uintp(a)
            scale = 1 / math.sqrt(max(system[at, at].real, system[np.uintp(width), at].real))
            for b in range(a + 1, first + LANES):
                x = conjugate(splat(-scale * scale * system[at, np.uintp(b)]))
                for c in range(first, width, LANES):
                    store(system, b, c, fma(x, load(system, a, c), load(system, b, c)))
            for c in range(first, width, LANES):
                store(system, a, c, fma(splat(scale), load(system, a, c), zero(system)))
            system[at, at] = scale


@inlined
def _solve(system: Floats, shocks: Floats, share: float, U: Floats, i: int) -> None:
    """`U[i]` becomes the mean under a factorised `system`, with this `share` of a draw's error."""
    width = system.shape[1]
    for c in range(0, width, LANES):
        store(U, i, c, zero(U))
    for a in range(width - 2, -1, -1):
        at, lanes = np.uintp(a), zero(U)
        for c in range(a - a % LANES, width, LANES):
            lanes = fma(load(system, a, c), load(U, i, c), lanes)
        pull = system[at, np.uintp(width - 1)] + share * shocks[i, at]
        U[i, at] = (pull - total(lanes)) * system[at, at].real


@inlined
def _add_prior(U: Floats, i: int, lags: Floats, precisions: Floats, system: Floats) -> None:
    """Each factor is an autoregression along the rows. `lags` holds its mean, then two weights."""
    for a in range(U.shape[1] - 1):
        at, mean = np.uintp(a), lags[0, np.uintp(a)]
        U[i, at] = mean
        for step in range(min(3, len(U) - i)):
            t = np.uintp(i + step)
            shock, slope = U[t, at] - mean, 1.0 if step == 0 else 0.0
            if t >= 2:
                one, two = lags[1, at].real, lags[2, at].real
                shock -= one * (U[t - np.uintp(1), at] - mean)
                shock -= two * (U[t - np.uintp(2), at] - mean)
                slope = 1.0 if step == 0 else -one if step == 1 else -two
            weight = precisions[t, at] * slope
            system[at, at] += weight * slope
            system[at, np.uintp(U.shape[1] - 1)] += weight * (slope * mean - shock)


@inlined
def _dot(U: Floats, i: int, V: Floats, j: int) -> Any:
    lanes = zero(U)
    for c in range(0, U.shape[1], LANES):
        lanes = fma(load(U, i, c), load(V, j, c), lanes)
    return total(lanes)


@inlined
def _drift(field: Floats, i: int, across: float, along: float, own: Floats, out: Floats) -> float:
    """What the next rows predict of this row's innovations. Returns its share of their variance."""
    before, after = max(i - 1, 0), min(i + 1, len(field) - 1)
    share = 1 / (1 / own[i] + (after > i) * across**2 / own[after])
    up, down = (before < i) * across * share / own[i], (after > i) * across * share / own[after]
    previous = 0 * field[0, 0]
    for j in range(field.shape[1]):
        blend = up * field[before, np.uintp(j)] + down * field[after, np.uintp(j)]
        out[np.uintp(j)], previous = blend - along * previous, blend
    return float(share)


@kernel
def draw_rows(
    starts: Ints,
    index: Index,
    values: Floats,
    weights: Floats,
    V: Floats,
    lags: Floats,
    precisions: Floats,
    shocks: Floats,
    U: Floats,
    residual: Floats,
    field: Floats,
    across: float,
    along: float,
    row_variances: Floats,
    column_variances: Floats,
    field_shocks: Floats,
    scratch: Floats,
    spreads: Floats,
    expected: Floats,
    expected_field: Floats,
) -> None:
    """Draw each row of U in turn, and of `field` unless that is empty; and give the `residual`.

    The last column of U and V is spare. The field is an autoregression down the rows (`across`)
    and along them, whose innovations have a row's variance times a column's. A Kalman filter
    takes it out of the row's regression, so the two are drawn jointly. `scratch` has the type of
    U, and `RUN + width + 2` rows; `spreads` is real, and as long as a row of the field. Unless they
    are empty, `expected` and `expected_field` get the means that the rows were drawn about.
    """
    width, length = U.shape[1], field.shape[1]
    design, system, carried = scratch[:RUN], scratch[RUN:-1], scratch[-1:]
    means = field_shocks[-1]
    for i in range(len(U)):
        for a in range(RUN, len(scratch)):
            for c in range(0, width, LANES):
                store(scratch, a, c, zero(V))
        share = _drift(field, i, across, along, row_variances, means) if length else 0.0
        state, variance, place, count = 0 * V[0, 0], 0.0, 0, 0
        for e in range(starts[i], starts[i + 1]):
            j, weight, decay = index[np.uintp(e)], weights[np.uintp(e)], 1.0
            while place < length and place <= j:
                state, decay = along * state + means[np.uintp(place)], along * decay
                variance = along**2 * variance + share * column_variances[np.uintp(place)]
                place += 1
            weight /= 1 + weight * variance
            root, gain, news = math.sqrt(weight), weight * variance, values[np.uintp(e)] - state
            for c in range(0, width, LANES):
                old = fma(splat(decay), load(carried, 0, c), zero(V))
                new = fma(splat(-1.0), old, load(V, j, c))
                store(carried, 0, c, fma(splat(gain), new, old))
                store(design, count, c, fma(splat(root), new, zero(V)))
            design[count, width - 1] = root * news
            state, variance, count = state + gain * news, variance * (1 - gain), count + 1
            if count == RUN or e + 1 == starts[i + 1]:
                for a in range(0, width, LANES):
                    _add_panel(design, count, 1.0, system, a)
                count = 0
        _add_prior(U, i, lags, precisions, system)
        _factorise(system)
        for turn in range(0 if len(expected) else 1, 2):
            factors, cells = U if turn else expected, field if turn else expected_field
            _solve(system, shocks, float(turn), factors, i)
            if not (turn or length):
                continue
            for e in range(starts[i], starts[i + 1]):
                residual[np.uintp(e)] = values[np.uintp(e)] - _dot(
                    factors, i, V, index[np.uintp(e)]
                )

            # Backwards, what the later entries say of each cell; then forwards, the cells.
            e, said, sure = starts[i + 1] - 1, 0 * V[0, 0], 0.0
            for place in range(length - 1, -1, -1):
                at = np.uintp(place)
                while e >= starts[i] and index[np.uintp(e)] == place:
                    said += weights[np.uintp(e)] * residual[np.uintp(e)]
                    sure += weights[np.uintp(e)]
                    e -= 1
                variance = share * column_variances[at]
                kept = 1 / (1 + variance * sure)
                shock = turn * math.sqrt(variance * kept) * field_shocks[i, at]
                cells[i, at], spreads[at] = (
                    kept * (means[at] + variance * said) + shock,
                    kept * along,
                )
                said, sure = spreads[at] * (said - sure * means[at]), spreads[at] * along * sure
            for place in range(1, length):
                cells[i, np.uintp(place)] += (
                    spreads[np.uintp(place)] * cells[i, np.uintp(place - 1)]
                )
        for e in range(starts[i], starts[i + 1] if length else 0):
            residual[np.uintp(e)] -= field[i, index[np.uintp(e)]]


@kernel
def draw_slices(
    grams: Floats,
    targets: Floats,
    mean: Floats,
    precision: Floats,
    lags: Floats,
    shocks: Floats,
    side: Floats,
    scratch: Floats,
) -> None:
    """Draw each row of `side` in turn, given its neighbours and the upper triangle of its Gram.

    The rows are an autoregression about the `mean`, whose innovations have this `precision`.
    `scratch` has a padded width, with a column to spare, and two more rows than that.
    """
    (length, count), width = side.shape, scratch.shape[1]
    system, drawn, noise = scratch[:-1], scratch[-1:], np.zeros((1, width))
    before, after = np.zeros(count), np.zeros(count)
    for i in range(length):
        first, follows = 1.0 if i else 1 - np.sum(lags**2) / count, 1.0 * (i + 1 < length)
        scratch[:] = 0
        for a in range(count):
            before[a] = mean[a] + (i > 0) * lags[a] * (side[i - 1, a] - mean[a])
            after[a] = side[min(i + 1, length - 1), a] - (1 - lags[a]) * mean[a]
            noise[0, a] = shocks[i, a]
        at = 0
        for a in range(count):
            later, pull = follows * lags[a], 0.0
            for b in range(count):
                pull += precision[a, b] * (first * before[b] + later * after[b])
            for b in range(a, count):
                system[a, b] = grams[i, at + b - a] + precision[a, b] * (first + later * lags[b])
            system[a, a] += 1e-5 * grams[i, at]  # The Gram has only single precision.
            system[a, width - 1], at = targets[i, a] + pull, at + count - a
        for a in range(count, width - 1):
            system[a, a] = 1
        _factorise(system)
        _solve(system, noise, 1.0, drawn, 0)
        for a in range(count):
            side[i, a] = drawn[0, a]
