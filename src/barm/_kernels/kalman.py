"""The Kalman filter and the disturbance smoother (Durbin and Koopman 2012, chapter 4).

Each of g columns has the same d states, so there are s = dg, and state a of column i is at ag + i.
k series that share their gaps go through together: their means ride beside the covariance, as the
last k columns of a matrix that is padded to a square.
"""

import numpy as np

from barm._kernels.simd import inlined, kernel
from barm._support.types import Bools, Floats


@inlined
def _add(target: Floats, weight: float, source: Floats) -> None:
    for j in range(len(target)):
        target[j] += weight * source[j]


@inlined
def _mix(weights: Floats, source: Floats, target: Floats, g: int) -> None:
    """The rows of `target` become (weights ⊗ I) times those of `source`."""
    size, flat, out = g * source.shape[1], source.reshape(-1), target.reshape(-1)
    for a in range(len(weights)):
        block = out[a * size : (a + 1) * size]
        for j in range(size):
            block[j] = 0.0
        for b in range(weights.shape[1]):
            if weights[a, b] != 0:
                _add(block, weights[a, b], flat[b * size : (b + 1) * size])


@inlined
def _advance(transition: Floats, moments: Floats, spare: Floats, g: int) -> None:
    """[P | a] becomes [T P Tᵀ | T a]."""
    s = len(transition) * g
    _mix(transition, moments, spare, g)
    for i in range(s):
        for j in range(i):
            spare[i, j], spare[j, i] = spare[j, i], spare[i, j]
    _mix(transition, spare, moments, g)
    for i in range(s):
        for j in range(s, moments.shape[1]):
            moments[i, j] = spare[i, j]


@inlined
def _sweep(block: Floats, pivot: int) -> None:
    """Goodnight's sweep operator."""
    inverse = 1 / max(block[pivot, pivot], 1e-14)
    for i in range(len(block)):
        if i != pivot:
            factor = block[i, pivot] * inverse
            for j in range(len(block)):
                block[i, j] -= factor * block[pivot, j]
            block[i, pivot] = factor
    for j in range(len(block)):
        block[pivot, j] *= inverse
    block[pivot, pivot] = -inverse


@inlined
def _symmetrise(matrix: Floats, size: int) -> None:
    """Rounding would let the two halves drift apart."""
    for i in range(size):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = (matrix[i, j] + matrix[j, i]) / 2


@kernel
def filtered(
    transition: Floats,
    observed: Floats,
    initial: Floats,
    shocks: Floats,
    values: Floats,
    starts: Bools,
    weights: Floats,
    moments: Floats,
    blocks: Floats,
    gains: Floats,
    mean: Floats,
    variance: Floats,
    distances: Floats,
) -> None:
    """Goes on from the `moments`, and gives each gap its `mean` and `variance` from the past.

    `observed` is 1 × d, and `values` are n × g × k. `shocks` has a g × g covariance for each state
    and then for the noise, which each row multiplies by its own one of the `weights`. The
    `distances` are the squared lengths of the standardised innovations.
    """
    (n, g, k), d, s = values.shape, len(transition), len(initial)
    spare, known, taken = np.empty_like(moments), np.empty((g, s + k)), np.empty((g, s + k))
    for t in range(n):
        block, gain, count = blocks[t], gains[t], 0
        if starts[t]:
            for i in range(s):
                for j in range(s + k):
                    moments[i, j] = initial[i, j] if j < s else 0.0
        else:
            _advance(transition, moments, spare, g)
            for a in range(d):
                for i in range(g):
                    _add(moments[a * g + i, a * g : a * g + g], weights[t], shocks[a, i])
        _mix(observed, moments, gain, g)
        for i in range(g):
            for j in range(g):
                block[i, j] = weights[t] * shocks[d, i, j]
            for a in range(d):
                if observed[0, a] != 0:
                    _add(block[i], 1.0, gain[i, a * g :])
            seen = not np.isnan(values[t, i, 0])
            for j in range(s + k):
                known[i, j], gain[i, j] = (gain[i, j], 0.0) if seen else (0.0, gain[i, j])
            if seen:
                _add(known[i, s:], -1.0, values[t, i])
        for i in range(g):
            if not np.isnan(values[t, i, 0]):
                _sweep(block, i)
                count += 1
        if count:
            np.dot(block, known, taken)
            _add(gain.reshape(-1), -1.0, taken.reshape(-1))
            np.dot(known.T, gain, spare)
            _add(moments[:s].reshape(-1), -1.0, spare.reshape(-1))
        if t % 8 == 0:
            _symmetrise(moments, s)
        distances[t] = spare[s, s] if count else 0.0
        for i in range(g):
            variance[t, i] = block[i, i]
            for j in range(k):
                mean[t, i, j] = gain[i, s + j]


@kernel
def smoothed(
    reverse: Floats,
    observed: Floats,
    values: Floats,
    starts: Bools,
    weights: Floats,
    blocks: Floats,
    gains: Floats,
    scores: Floats,
    mean: Floats,
    variance: Floats,
    sums: Floats,
    initial: Floats,
) -> None:
    """Goes back from the `scores` [N | r], and adds what the future says.

    `reverse` is the transition's transpose. A known cell gets its score as its `mean`, and the
    `variance` of that. For each of the shocks and for the `initial` state, it sums the scores'
    squares, and what is expected of them. The log-likelihood's gradient is half their difference.
    """
    (n, g, k), d = values.shape, len(reverse)
    s, spare = d * g, np.empty_like(scores)
    pulled, precision, noise = np.empty((g, s + k)), np.empty((g, g)), np.empty(g)
    for t in range(n - 1, -1, -1):
        block, gain = blocks[t], gains[t]
        np.dot(gain, scores, pulled)
        for i in range(g):
            seen = not np.isnan(values[t, i, 0])
            for j in range(k):
                mean[t, i, j] += pulled[i, s + j]
                mean[t, i, j] *= -1 if seen else 1
                pulled[i, s + j] = 0
            noise[i] = mean[t, i, 0] if seen else 0.0
            for j in range(0 if seen else s):
                variance[t, i] -= pulled[i, j] * gain[i, j]
                pulled[i, j] = 0
        if not np.isnan(values[t, :, 0]).all():
            np.dot(pulled, gain.T, precision)
        for i in range(g):
            for j in range(g):
                both = not np.isnan(values[t, i, 0] + values[t, j, 0])
                precision[i, j] = precision[i, j] - block[i, j] if both else 0.0
            if precision[i, i]:
                variance[t, i] = precision[i, i]
            for a in range(d):
                _add(pulled[i, a * g : a * g + g], -observed[0, a] / 2, precision[i])
        for a in range(d):
            for i in range(g):
                if observed[0, a] != 0 and not np.isnan(values[t, i, 0]):
                    _add(scores[a * g + i, :s], -1.0, pulled[i])
                    _add(scores[a * g + i, s:], 1.0, mean[t, i])
        for j in range(s):
            for a in range(d):
                for i in range(g if observed[0, a] != 0 else 0):
                    scores[j, a * g + i] -= pulled[i, j]

        for i in range(g):
            _add(sums[0, d, i], weights[t] * noise[i], noise)
            _add(sums[1, d, i], weights[t], precision[i])
        own = scores[:s, s].copy()
        if starts[t]:
            for i in range(s):
                _add(initial[0, i], own[i], own)
                _add(initial[1, i], 1.0, scores[i])
            scores.fill(0.0)
            continue
        for a in range(d):
            for i in range(g):
                _add(sums[0, a, i], weights[t] * own[a * g + i], own[a * g :])
                _add(sums[1, a, i], weights[t], scores[a * g + i, a * g :])
        _advance(reverse, scores, spare, g)
        if t % 8 == 0:
            _symmetrise(scores, s)


@kernel
def simulated(transition: Floats, observed: Floats, starts: Bools, shocks: Floats) -> Floats:
    """What is seen of the states that these n × d × g shocks drive."""
    state, seen = np.zeros(shocks.shape[1:]), np.empty((len(shocks), shocks.shape[2]))
    for t in range(len(shocks)):
        for a in range(0 if starts[t] else len(transition)):
            for b in range(len(transition)):
                _add(shocks[t, a], transition[a, b], state[b])
        state = shocks[t]
        _mix(observed, state, seen[t : t + 1], 1)
    return seen
