"""The one transform for skew: a power, a unit, and a warp part of the way to normal scores."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from statistics import NormalDist

import numpy as np

from barm._data.interpolation import linear
from barm._data.order import steps
from barm._support.axes import unfolded
from barm._support.numbers import column_deviations, column_means
from barm._support.types import Array, Bools, Floats, Ints

KNOTS = 27
# The warp goes on in a straight line for this many deviations.
_FAR = 1e4
# With fewer values, a column has no shape to speak of.
_FEWEST = 20
# A power must raise the log-likelihood by this much a value.
WORTHWHILE = 0.02
_SAMPLE = 200_000


@cache
def _quadrature(count: int) -> tuple[Floats, Floats]:
    """The nodes and the weights of Gauss and Hermite's rule."""
    return np.polynomial.hermite_e.hermegauss(count)


def powered(values: Array, powers: Array | float) -> Array:
    """Each power is 1, ½, or 0 for the logarithm. A value outside its domain becomes a gap."""
    if np.all(powers == 1):
        return values
    with np.errstate(all="ignore"):
        logs = np.log(np.where(values > 0, values, np.nan)) if np.any(powers == 0) else 0
        return np.where(powers == 1, values, np.where(powers, np.sqrt(values), logs))


def unlogged(
    mean: Array, variance: Array | float, logs: Bools, most: float = 1.0
) -> tuple[Array, Array]:
    """The mean and the variance of columns whose `logs` are Gaussian.

    The mean lies at `most` this far above the median. With a wide variance, it would otherwise be
    that of a tail which the data do not show.
    """
    raised = np.exp(np.where(logs, mean + np.minimum(np.nan_to_num(variance) / 2, most), 0))
    widened = raised**2 * np.expm1(np.minimum(variance, 4))
    return np.where(logs, raised, mean), np.where(logs, widened, variance)


@dataclass(frozen=True, eq=False)
class Transform:
    """Each of its arrays has one number for all the values, or one for each column."""

    powers: Array | float = 1.0
    origin: Array | float = 0.0
    unit: Array | float = 1.0
    top: Array | float = np.inf
    """No transformed fill may pass it: a power would make too much of that."""
    knee: Array | float = 1.0
    """Below it, a power goes on in a straight line, so that later values may have either sign."""
    knots: Floats = field(default_factory=lambda: np.zeros((0, 2, KNOTS)))
    """For each column, values and their images; zeros if it is not warped."""

    @classmethod
    def of(
        cls, values: Array, powers: Array | float = 1.0, *, by_column: bool, centred: bool = False
    ) -> "Transform":
        """Unless `centred`, the origin is near the least value, where products have theirs."""
        table = values if by_column else values[~np.isnan(values)][:, None]
        positive = np.where(table > 0, table, np.nan)
        low, mean = np.fmin.reduce(table), column_means(positive)
        knee = np.where(low > 0, low / 2, np.where(mean, mean, 1) / 100)
        table = cls(powers, knee=knee)(table).astype(np.float64, copy=False)
        low, high = (np.nan_to_num(own.reduce(table)) for own in (np.fmin, np.fmax))
        known, origin = ~np.isnan(table), column_means(table)
        unit, used = column_deviations(table), known.any(axis=0)
        usual = (table[known].mean(), table[known].std()) if used.any() > used.all() else (0, 1)
        origin = np.where(used, origin, usual[0])
        if not centred:
            origin = low if by_column else np.nanquantile(table[:: len(table) // _SAMPLE | 1], 0.01)
        unit = np.where(unit > 0, unit, np.where(used, 1, usual[1] or 1))
        top = np.where(np.less(powers, 1), (2 * high - low - origin) / unit, np.inf)
        return cls(powers, origin, unit, top, knee)

    @classmethod
    def by_ranks(cls, Z: Floats, numbers: Bools) -> "Transform":
        """A warp for each of these standardised columns that is clearly not normal."""
        knots = np.zeros((Z.shape[1], 2, KNOTS))
        for column in np.flatnonzero(numbers):
            if (found := _knots(np.sort(Z[~np.isnan(Z[:, column]), column]))) is not None:
                knots[column] = found
        return cls(knots=knots)

    @cached_property
    def warped(self) -> Ints:
        return np.flatnonzero(self.knots.any(axis=(1, 2)))

    @cached_property
    def _bend(self) -> tuple[Array, Array]:
        """The power of the knee, and its slope there."""
        knee = np.asarray(self.knee, float)
        return powered(knee, self.powers), np.where(self.powers, self.powers, 1) * knee ** (
            self.powers - 1
        )

    @property
    def straight(self) -> bool:
        return bool(np.all(self.powers == 1)) and not len(self.warped)

    def __call__(self, values: Array) -> Array:
        if np.any(self.powers != 1):
            below = np.minimum(values - self.knee, 0) * self._bend[1]
            values = np.where(
                self.powers == 1,
                values,
                powered(np.maximum(values, self.knee), self.powers) + below,
            )
        found = np.asarray((values - self.origin) / self.unit)
        for column in self.warped:
            found[..., column] = np.interp(found[..., column], *self.knots[column])
        return found

    def inverse(self, values: Array) -> Array:
        values = np.minimum(values, self.top, dtype=np.float64)
        for column in self.warped:
            values[..., column] = np.interp(values[..., column], *self.knots[column, ::-1])
        values = self.origin + self.unit * values
        if np.all(self.powers == 1):
            return values
        (bend, slope), logs = self._bend, self.powers == 0
        above = np.maximum(values, bend)
        above = np.where(logs, np.exp(above * logs), above**2) if np.any(logs) else above**2
        return np.where(self.powers == 1, values, above + np.minimum(values - bend, 0) / slope)

    def back(self, mean: Array, variance: Array | float = 0.0) -> tuple[Array, Array]:
        """The mean and the variance, on the data's scale, of a Gaussian on this one."""
        if self.straight or not np.any(variance):
            return self.inverse(mean), np.asarray(variance * np.square(self.unit))
        nodes, weights = _quadrature(7 if len(self.warped) else 3)
        middle, spread, first, second = self.inverse(mean), np.sqrt(np.maximum(variance, 0)), 0, 0
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            if abs(node) > 0.1:
                step = self.inverse(mean + node * spread) - middle
                first, second = first + weight * step, second + weight * step**2
        return middle + first, np.maximum(second - first**2, 0)


def power_gains(X: Floats, *, steps: bool) -> Floats:
    """By how much 1, ½ and 0 raise each column's log-likelihood a value (Box and Cox 1964).

    With `steps`, it is the steps between its known values that are taken for Gaussian. Zeros heap
    up, and so have no say.
    """
    low, gains = np.fmin.reduce(X), np.zeros((3, X.shape[1]))
    logs = column_means(np.log(X := np.where(X > 0, X, np.nan)))
    if steps:
        X = np.take_along_axis(X, np.argsort(np.isnan(X), axis=0, kind="stable"), axis=0)
    for row, power in enumerate((1.0, 0.5, 0.0)):
        changed = powered(X, power)
        spread = column_deviations(np.diff(changed, axis=0) if steps else changed)
        spread, slope = (
            spread + 1e-9 * column_deviations(changed),
            (power - 1) * logs + np.log(power or 1),
        )
        gains[row] = np.where(spread > 0, slope - np.log(np.where(spread > 0, spread, 1)), -1e9)
    gains -= gains[0]
    gains[1:, ~(low >= 0)] = gains[2, low == 0] = -np.inf
    return gains


def steadying_powers(X: Floats) -> Floats:
    """For series side by side, the powers under which their steps are together likeliest.

    Powers that differ would bend a straight relation between columns, so alike ones compete too.
    """
    X = X[: _SAMPLE // X.shape[1] + _FEWEST]
    gains, counts = power_gains(X, steps=True), np.sum(~np.isnan(X), axis=0)
    gains[1:] -= WORTHWHILE + 2 / np.maximum(counts, 1)
    gains[1:, counts < _FEWEST] = -np.inf
    allowed, columns = np.isfinite(gains).sum(axis=0) - 1, np.arange(X.shape[1])

    def likelihood(rows: Ints) -> float:
        changes = np.diff(np.nan_to_num(linear(powered(X, 1 - rows / 2), 0)), axis=0)
        changes -= changes.mean(axis=0)
        changes /= np.linalg.norm(changes, axis=0) + 1e-300
        ridge = (X.shape[1] / len(X)) ** 2 * np.eye(X.shape[1])
        return float(
            gains[rows, columns].sum() - np.linalg.slogdet(changes.T @ changes + ridge)[1] / 2
        )

    choices = [*(np.minimum(row, allowed) for row in range(3)), gains.argmax(axis=0)]
    return np.asarray(1 - (max(choices, key=likelihood) if allowed.any() else allowed) / 2)


def steadying_power(values: Array) -> float:
    """The same for an array, as one series along its smoothest axis."""
    axis = np.argmin(np.nan_to_num([steps(values, a) for a in range(values.ndim)], nan=np.inf))
    fibres = unfolded(values, int(axis))
    fibres = fibres[:, :: fibres.size // _SAMPLE + 1]
    gains = power_gains(fibres.T.reshape(-1, 1), steps=True)[:, 0] - [0, WORTHWHILE, WORTHWHILE]
    return (
        1.0
        if np.nanmin(values) < 0
        else float(max(1 - gains.argmax() / 2, 0.5 * (np.nanmin(values) == 0)))
    )


def _knots(ordered: Floats) -> Floats | None:
    """Half way to normal scores, and further for a column with one long tail."""
    if (count := len(ordered)) < _FEWEST:
        return None
    levels = np.array([NormalDist().cdf(z) for z in np.linspace(-3, 3, KNOTS - 2)])
    values = np.unique(ordered[np.round(levels * (count - 1)).astype(np.intp)])
    ranks = sum(np.searchsorted(ordered, values, side) for side in ("left", "right")) / (2 * count)
    scores = np.array([NormalDist().inv_cdf(rank) for rank in np.asarray(ranks).tolist()])
    centred = (ordered - ordered.mean()) / (ordered.std() or 1.0)
    skew, kurtosis = np.mean(centred**3), np.mean(centred**4) - 3
    jarque_bera = count * (skew**2 / 6 + max(kurtosis, 0) ** 2 / 24)
    if len(values) < 5 or jarque_bera < 9:
        return None
    share = np.clip(0.4 * abs(skew), 0.5, 0.9)
    images = (1 - share) * values + share * scores
    images = images / np.interp(ordered, values, images).std()
    outer = max(len(values) // 4, 1)
    low, high = (
        (images[a] - images[b]) / (values[a] - values[b]) for a, b in ((outer, 0), (-1, -1 - outer))
    )
    values = np.r_[values[0] - _FAR, values, values[-1] + _FAR]
    images = np.r_[images[0] - _FAR * low, images, images[-1] + _FAR * high]
    return np.pad([values, images], ((0, 0), (0, KNOTS - len(values))), "edge")
