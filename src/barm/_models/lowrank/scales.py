"""A scale for each row and each column: of the values, or of the noise in them."""

from typing import NamedTuple

import numpy as np

from barm._linalg.pattern import Pattern
from barm._support import numbers
from barm._support.types import Floats, Pair

# Twice the log-likelihood ratio at which lines are taken to differ. For one parameter, chance
# passes it once in 16,000 times.
_SIGNIFICANT = 16.0
# No line is weighed over 10⁴ times more, or less, than the median one, so none is ignored.
_WIDEST = 2 * np.log(1e4)
_SWEEPS, _EM_STEPS = 3, 12


class Scales(NamedTuple):
    """Cell (i, j) has the scale `rows[i] * cols[j]`."""

    rows: Floats
    cols: Floats
    price: float = 0.0
    """What learning them adds to the cost, in twice the negative log-likelihood."""

    @property
    def sides(self) -> Pair:
        return self.rows, self.cols

    def suited(self, pattern: Pattern) -> "Scales":
        """A Hermitian matrix stays so only if each row is scaled as its column is."""
        if not pattern.structure:
            return self
        both = np.sqrt(self.rows * self.cols)
        return Scales(both, both, self.price)

    def at(self, pattern: Pattern) -> Floats:
        return self.rows[pattern.rows] * self.cols[pattern.cols]

    @property
    def spread(self) -> float:
        """The standard deviation of the logarithm of a cell's scale."""
        return float(np.sqrt(np.log(self.rows).var() + np.log(self.cols).var()))


def line_scales(
    pattern: Pattern, values: Floats, freedom: Floats | None = None, like: Scales | None = None
) -> Scales:
    """The deviations of `values`, up to one factor. A side whose lines are alike gets ones.

    Each value has `freedom` degrees of freedom. The scales may follow a power of `like`.
    """
    parts, columns = 2.0 if numbers.is_complex(values) else 1.0, pattern.shape[1]
    by_row, logs = pattern.by_row, [np.zeros(length) for length in pattern.shape]
    counts: list[Floats] = [parts * side.counts.astype(float) for side in pattern.sides]
    if freedom is not None or not values.all():
        roots = np.sqrt(parts * (values != 0) * (1.0 if freedom is None else freedom))
        counts = list(by_row.energies(roots, columns))
    plain = by_row.energies(values, columns)
    prices = [0.0, 0.0]
    for sweep in range(2 * _SWEEPS):
        side = (sweep + (pattern.shape[0] >= pattern.shape[1])) % 2
        sums = plain[side]
        if logs[1 - side].any():
            units = np.exp(-logs[1 - side] / 2)
            units = np.repeat(units, by_row.counts) if side else units[by_row.index]
            sums = by_row.energies(values * units, columns)[side]
        hint = np.log(like.sides[side]) if like else np.zeros(len(sums))
        logs[side], prices[side] = _log_variances(sums, counts[side], hint)
        if sweep and not logs[side].any():
            break
    return Scales(np.exp(logs[0] / 2), np.exp(logs[1] / 2), sum(prices)).suited(pattern)


def evening_units(pattern: Pattern) -> Scales:
    """Units in which the entries of each row and each column have a mean weight of about 1."""
    weights, units = pattern.by_row.scale**2, [np.ones(length) for length in pattern.shape]
    for side in (1, 0) * _SWEEPS:
        index, counts = (pattern.rows, pattern.cols)[side], pattern.sides[side].counts
        factor = counts / numbers.sums(index, weights, len(counts))
        weights, units[side] = weights * factor[index], units[side] * np.sqrt(factor)
    return Scales(units[0], units[1]).suited(pattern)


def _log_variances(sums: Floats, counts: Floats, hint: Floats) -> tuple[Floats, float]:
    """Empirical Bayes for χ² `sums`, whose log-variances are normal about a line in `hint`.

    Returns the posterior modes, centred, and their price; or zeros if one variance explains all.
    """
    if np.count_nonzero(counts) < 2 or not sums.sum() > 0:
        return np.zeros(len(sums)), 0.0
    sums = sums * (counts.sum() / sums.sum())
    logs = np.log((sums + 1e-30) / np.maximum(counts, 1e-30))
    hint, known = hint - hint.mean(), counts >= min(1.0, counts.max())
    logs[~known] = logs[known].mean()
    posterior = np.zeros(len(sums))
    for _ in range(_EM_STEPS):
        centre = logs.mean() + hint * (hint @ logs) / (hint @ hint or 1.0)
        variance = np.mean((logs - centre) ** 2 + posterior) + 1e-6
        for _ in range(2):
            fit = sums * np.exp(-logs)
            posterior = 1 / (fit / 2 + 1 / variance)
            logs += np.clip(posterior * ((fit - counts) / 2 - (logs - centre) / variance), -2, 2)
    price = float(np.sum((logs - centre) ** 2 / variance + np.log(variance / posterior)))
    gain = counts.sum() - np.sum(counts * logs + sums * np.exp(-logs)) - price
    logs = np.clip(logs - np.median(logs), -_WIDEST, _WIDEST)
    return (logs - logs.mean(), price) if gain > _SIGNIFICANT else (np.zeros(len(sums)), 0.0)
