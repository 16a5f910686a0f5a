"""Draws of the sampler's variances. In NumPy, their many small steps would outlast the sweep."""

import math
from typing import Any

import numpy as np

from barm._kernels.simd import inlined, kernel
from barm._support.types import Floats

# No line's variance is under this share of the median one: a constant line would take it to zero.
_FLOOR = 0.05


@inlined
def _gamma(shape: float, shock: float) -> float:
    """Nearly a gamma number, from a normal one (Wilson and Hilferty 1931)."""
    root = max(1 - 1 / (9 * shape) + shock / math.sqrt(9 * shape), 0.25)
    return shape * root * root * root


@kernel
def line_variances(sums: Floats, counts: Floats, least: float, shocks: Floats, out: Floats) -> None:
    """As `variances.line_variances`."""
    lines, total, first, second = 0, 0.0, 0.0, 0.0
    for i in range(len(sums)):
        if counts[i] > 0 and sums[i] > 0:
            half = counts[i] / 2
            log = math.log(sums[i] / half) + 1 / (2 * half) + 1 / (12 * half * half)
            lines, total, first = lines + 1, total + half, first + half * log
            second += half * log * log - 1 - 1 / (2 * half)
    excess = max(second / total - (first / total) ** 2, 1e-3) if lines > 1 else 1.0
    shape, low, high = max((1 + math.sqrt(1 + 2 * excess)) / (2 * excess), least), np.inf, 0.0
    for i in range(len(sums)):
        drawn = (shape + sums[i] / 2) / _gamma(shape + counts[i] / 2, shocks[i])
        # An empty line's draw has no finite mean, and nothing to hold it.
        out[i] = drawn if counts[i] > 0 and lines > 1 else 1.0
        low, high = min(low, out[i]), max(high, out[i])
    for _ in range(12):  # The median, by bisection.
        middle, above = math.sqrt(low * high), 0
        for i in range(len(out)):
            above += out[i] >= middle
        low, high = (middle, high) if 2 * above >= len(out) else (low, middle)
    for i in range(len(out)):
        out[i] = max(out[i], _FLOOR * low)


@inlined
def _shock(factors: Floats, lags: Floats, i: int, a: int) -> Any:
    row, at = np.uintp(i), np.uintp(a)
    shock = factors[row, at] - lags[0, at]
    if i >= 2:
        shock -= lags[1, at].real * (factors[row - np.uintp(1), at] - lags[0, at])
        shock -= lags[2, at].real * (factors[row - np.uintp(2), at] - lags[0, at])
    return shock


@kernel
def factor_prior(
    factors: Floats,
    scales: Floats,
    parts: int,
    moves: Floats,
    shocks: Floats,
    lags: Floats,
    variances: Floats,
    first: Floats,
    energies: Floats,
) -> None:
    """Draw each factor's mean, which is the first of its `lags`, and its innovations' variance.

    `moves` and `shocks` are normal numbers, and a value has so many real `parts`. It writes each
    innovation's energy. The two lines that have no past get the factor's whole variance, so their
    precision is multiplied by `first`.
    """
    n, width = factors.shape
    for a in range(width):
        whole, slope = 1e-12, 1 - lags[1, a].real - lags[2, a].real
        for i in range(n):
            apart = factors[np.uintp(i), a] - lags[0, a]
            whole += (apart.real**2 + apart.imag**2) / n
        first[a] = min(variances[a] / whole, 1.0) if lags[1, a] != 0 else 1.0
        precision, pull = variances[a] / whole, -lags[0, a] * variances[a] / whole * (n < 8)
        for i in range(n):
            weight = (slope if i >= 2 else first[a]) / scales[np.uintp(i)]
            precision += weight * (slope if i >= 2 else 1.0)
            pull += weight * _shock(factors, lags, i, a)
        lags[0, a] += pull / precision + moves[a] * math.sqrt(variances[a] / precision)
        total = 1e-12
        for i in range(n):
            shock = _shock(factors, lags, i, a)
            energy = (shock.real**2 + shock.imag**2) * (1.0 if i >= 2 else first[a])
            energies[np.uintp(i), a], total = energy, total + energy / scales[np.uintp(i)]
        variances[a] = parts * total / (2 * _gamma(parts * max(n - 1, 1) / 2, shocks[a]))
