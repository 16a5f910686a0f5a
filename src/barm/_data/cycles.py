"""The periods with which a series repeats."""

import numpy as np

from barm._data.interpolation import linear
from barm._data.order import steps
from barm._support.axes import unfolded
from barm._support.types import Array, Floats

_LONGEST_CYCLE = 2500
_CALENDAR = 86_400, 7 * 86_400, 365.2422 * 86_400
# A period of the calendar must explain this many times as much as these multiples of it do.
_STANDS_OUT, _MEANINGLESS = 2.0, (0.73, 0.83, 1.17, 1.31)
# A cycle is looked for along the longest axis, and along any other of this length.
_LONG = 96
# An array is folded by a cycle that it holds this many times. A longer cycle must also bring the
# values back to within this share of their usual distance.
_REPEATS, _NEARER = 3, 0.8


def cycles(T: Floats) -> list[int]:
    """A period such as a day, and a longer one such as a week, if the changes repeat with them."""
    changes, longest = (
        np.diff(T[:, :: T.shape[1] // 64 + 1], axis=0),
        min(len(T) // 3, _LONGEST_CYCLE),
    )
    if longest < 8:
        return []
    sums, pairs = (
        np.fft.irfft(np.sum(np.abs(np.fft.rfft(own, 2 * len(T), axis=0)) ** 2, axis=1))[:longest]
        for own in (np.nan_to_num(np.clip(changes, -2, 2)), 1.0 * ~np.isnan(changes))
    )
    if pairs[0] < 1 or not sums[0] > 0:
        return []
    likeness = sums / np.maximum(pairs, 0.2 * pairs[0]) / (sums[0] / pairs[0])
    # A peak counts for as much as it rises above the trough before it.
    rise = np.minimum(likeness, likeness - np.minimum.accumulate(likeness))[:-1]
    peaks = 4 + np.flatnonzero((likeness[4:-1] >= likeness[3:-2]) & (likeness[4:-1] > likeness[5:]))
    if not len(peaks) or rise[peaks].max() < max(0.03, 5 / np.sqrt(len(T))):
        return []
    day = int(peaks[np.argmax(rise[peaks] > 0.5 * rise[peaks].max())])
    # A peak is broad, and its multiples say better where it lies. Chance would not repeat it.
    near = [own for own in range(day - 1 - day // 20, day + 2 + day // 20) if 3 < own < longest]
    count = min((longest - 1) // near[-1], 8)
    day = max(near, key=lambda own: likeness[own::own][:count].sum())
    multiples = likeness[day::day][:14]
    if len(multiples) > 1 and multiples[1:4].mean() < 0.4 * multiples[0]:
        return []
    if len(multiples) < 4:
        return [day]
    week = 3 + int(np.argmax(multiples[2:] > multiples[2:].max() - 0.1 * np.ptp(multiples)))
    stands_out = multiples[week - 1] > 1.05 * np.median(multiples)
    return [day, week * day] if stands_out else [day]


def strength(T: Floats, period: float) -> float:
    """The share of what varies within a `period` that its phases explain, in a typical column."""
    from scipy.ndimage import uniform_filter1d

    seen, values = ~np.isnan(T), np.nan_to_num(T)
    sums, counts = (uniform_filter1d(own, round(period), 0) for own in (values, 1.0 * seen))
    left = np.clip(values - sums / np.maximum(counts, 1e-9), -3, 3) * seen
    phases = (np.arange(len(T)) % period).astype(np.intp)
    shares = []
    for own, known in zip(left.T, seen.T, strict=True):
        total, count = np.bincount(phases, own), np.bincount(phases, known)
        shares.append(np.sum(total**2 / np.maximum(count, 1)) / (own @ own + 1e-12))
    return float(np.mean(shares))


def profile(T: Floats, period: int) -> Floats:
    """What a cycle adds to each column at each phase. The first row has the phase 0.

    Each harmonic is shrunk by how much the repeats disagree about it.
    """
    from scipy.ndimage import uniform_filter1d

    found, phases = np.zeros((period, T.shape[1])), np.arange(len(T)) % period
    for _ in range(3):  # A trend and a cycle are each seen better without the other.
        level = uniform_filter1d(linear(T - found[phases], 0), period, 0, mode="nearest")
        folded = np.pad(T - level, ((0, -len(T) % period), (0, 0)), constant_values=np.nan)
        folded = folded.reshape(-1, *found.shape)
        counts = np.sum(~np.isnan(folded), axis=0)
        means = np.nansum(folded, axis=0) / np.where(counts, counts, np.nan)
        found = np.nan_to_num(linear(np.tile(means, (3, 1)), 0)[period:-period])
    apart = np.where(counts > 1, folded - means, folded) / np.sqrt(
        np.maximum(counts**2 - counts, 1)
    )
    noise = np.sum(np.abs(np.fft.rfft(np.nan_to_num(apart), axis=1)) ** 2, axis=0)
    waves = np.fft.rfft(found - found.mean(axis=0), axis=0)
    # Columns are shrunk alike, or the relations between them would be broken.
    ratios = np.mean(np.abs(waves) ** 2 / (noise + 1e-30), axis=1, keepdims=True)
    # One harmonic says little of its own size, so its neighbours are heard too.
    ratios = np.maximum(ratios / 2, np.minimum(uniform_filter1d(ratios, 5, 0), 3 * ratios))
    return np.fft.irfft(waves * (1 - 1 / np.maximum(ratios, 1)), period, axis=0)


def periods_of(T: Floats, step: float = 0.0) -> list[int]:
    """Those of a day, a week and a year that the rows follow, if they are `step` seconds apart.

    Each must explain more than periods that mean nothing do. Only if none does are others sought.
    """
    found: list[int] = []
    some = T[:, :: T.shape[1] // 64 + 1]
    for period in (seconds / step for seconds in _CALENDAR if step):
        if not 1.9 < period <= len(T) / 1.9:
            continue
        chance = np.mean([strength(some, max(period * odd, 2 + odd)) for odd in _MEANINGLESS])
        if strength(some, period) > min(_STANDS_OUT * chance, (1 + chance) / 2):
            found.append(round(period))
            # What is left may have a longer one.
            some = some - profile(some, found[-1])[np.arange(len(T)) % found[-1]]
    found = found or list(cycles_along(T)[1]) or cycles(T)
    return [*found, *_longer(T[:, :: T.shape[1] // 64 + 1], found[0])] if len(found) == 1 else found


def cycles_along(values: Array) -> tuple[int, tuple[int, ...]]:
    """The longest axis of an array that has cycles, and their periods. Gaps are NaN."""
    for axis in np.argsort(values.shape, kind="stable")[::-1].tolist():
        if (length := values.shape[axis]) ** 3 < values.size or length < min(
            _LONG, max(values.shape)
        ):
            break
        series = unfolded(values, axis)
        series = series[:, :: series.shape[1] // 64 + 1]
        series = series / (np.sqrt(np.nan_to_num(steps(series, 0))) or 1.0) / 2
        if (found := cycles(series)) and _REPEATS * found[0] <= length:
            return axis, (found[0], *_longer(series, found[0]))
    return 0, ()


def _longer(series: Array, period: int) -> tuple[int, ...]:
    """The multiple of the `period`, if any, after which the values come back much nearer."""
    lags = period * np.arange(1, min(len(series) // period // (_REPEATS + 1), 12) + 1)
    apart = [steps(np.stack([series[lag:], series[:-lag]]), 0) for lag in lags]
    for number in range(2, len(lags)):
        nearest = apart[number] <= min(apart[1 : number + 2])
        if nearest and apart[number] < _NEARER * np.median(apart[1:]):
            return (int(lags[number]),)
    return ()
