"""What every known row obeys, and so what fills and draws should."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from barm._data.constraints import contradicted
from barm._support.numbers import decimals_of
from barm._support.types import Bools, Floats, Ints, Pair

# It takes this many complete rows beyond the number of columns to show one. A table that has more
# identities than the second number is of exact low rank, which the model sees for itself.
_SPARE, _MOST, _EXACT = 5, 8, 1e-7
# Rounding may blur an identity by up to this share of its columns' spread.
_BLURRED, _BLURRED_LOGS = 0.005, 0.03
# The other rules need this many rows, among which chance would have broken them this many times.
_ROWS, _BY_CHANCE = 20, 12.0
_NEAR = 0.2
# Rules say the same of a row's gaps if they differ there by less than this share.
_ALIKE = 0.05
_MOST_COLUMNS, _MOST_LEVELS = 100, 12
Allowed = Callable[[Floats, Bools], Floats]


@dataclass(frozen=True, eq=False)
class Relations:
    sums: Floats
    """Rows c, for which `c[:-1] @ x == c[-1]`, such as parts that add up to a total."""
    products: Floats
    """The same for the logarithms, and then the most by which rounding upsets that."""
    orders: Ints
    """Pairs of columns, of which the first is never above the second."""
    fixed: Floats
    """A column and one of its levels; another column and its one value there, or NaN if it never
    has any; and the other level if there are just two, or else the same."""

    @classmethod
    def none(cls, width: int) -> "Relations":
        sums = np.zeros((0, width + 1))
        return cls(sums, np.zeros((0, width + 2)), np.zeros((0, 2), np.intp), np.zeros((0, 5)))

    @classmethod
    def learned(cls, X: Floats, numbers: Bools, categories: Bools) -> "Relations":
        found, sums = cls.none(X.shape[1]), _identities(X, numbers, logs=False)
        if X.shape[1] > _MOST_COLUMNS:
            return cls(sums, found.products, found.orders, found.fixed)
        return cls(
            sums,
            _products(X, numbers & (np.fmin.reduce(X) > 0)),
            _orders(X, numbers),
            _fixed(X, numbers | categories),
        )

    @cached_property
    def _values(self) -> list[tuple[int, float, int, float, float]]:
        return [(int(a), b, int(c), d, e) for a, b, c, d, e in self.fixed.tolist() if d == d]

    def _values_with_gaps(self, X: Floats) -> list[tuple[int, float, int, float, float]]:
        gappy = set(np.flatnonzero(np.isnan(X).any(axis=0)).tolist())
        return [rule for rule in self._values if rule[0] in gappy or rule[2] in gappy]

    @property
    def binding(self) -> bool:
        return bool(len(self.sums) + len(self.products) + len(self.orders) + len(self._values))

    def unasked(self, X: Floats) -> Bools:
        """The cells of which no row of their level has any."""
        found = np.zeros(X.shape, dtype=bool)
        for key, level, column, *_ in self.fixed[np.isnan(self.fixed[:, 3])]:
            found[:, int(column)] |= X[:, int(key)] == level
        return found

    def bounds(self, X: Floats, estimate: Pair) -> tuple[Floats, Floats]:
        """What the known cells of each row leave to its gaps, of which there is an `estimate`."""
        low, high = np.full(X.shape, -np.inf), np.full(X.shape, np.inf)
        for column in np.unique(self.orders):
            low[:, column], high[:, column] = self._between(X, column, estimate)
        for key, level, column, value, _ in self._values_with_gaps(X):
            own = X[:, key] == level
            low[own, column] = high[own, column] = value
        for rule, slack in zip(self.products[:, :-1], self.products[:, -1], strict=True):
            used = np.flatnonzero(rule[:-1])
            logs = np.log(np.where(X[:, used] > 0, X[:, used], np.nan))
            rows = np.flatnonzero(np.isnan(logs).sum(axis=1) == 1)
            columns = used[np.isnan(logs[rows]).argmax(axis=1)]
            solved = (rule[-1] - np.nan_to_num(logs[rows]) @ rule[used]) / rule[columns]
            ends = np.exp(np.minimum(solved + np.outer([-1, 1], slack / abs(rule[columns])), 700))
            cells = rows, columns
            low[cells], high[cells] = np.clip(ends, low[cells], high[cells])
        return low, high

    def _between(self, X: Floats, column: int, estimate: Pair) -> Pair:
        """An order gives way where the rest of the row contradicts it."""
        first, second = self.orders.T
        high = np.fmin.reduce(X[:, second[first == column]], axis=1, initial=np.inf)
        low = np.fmax.reduce(X[:, first[second == column]], axis=1, initial=-np.inf)
        mean, deviation = (own[:, column] for own in estimate)
        void = (low > high) | contradicted(mean, deviation, np.clip(mean, low, high))
        return np.where(void, -np.inf, low), np.where(void, np.inf, high)

    def obeyed(self, values: Floats, known: Floats, deviations: Floats, allowed: Allowed) -> Floats:
        """Fills that keep the rules among themselves too. Each moves as its deviation lets it."""
        values, gaps, settled = values.copy(), np.isnan(known), known.copy()
        free = gaps * (np.nan_to_num(deviations) ** 2 + 1e-200)
        for key, level, column, value, other in self._values_with_gaps(known):
            broken = (values[:, key] == level) & (values[:, column] != value)
            values[broken & gaps[:, column], column] = value
            values[broken & ~gaps[:, column] & gaps[:, key], key] = other
        for column in (own for own in np.unique(self.orders) if gaps[:, own].any()):
            within = np.clip(
                values[:, column], *self._between(settled, column, (values, deviations))
            )
            settled[:, column] = values[:, column] = np.where(
                gaps[:, column], within, values[:, column]
            )
        if len(self.products):
            rules, used = self.products[:, :-1], self.products[:, :-2].any(axis=0)
            rows = np.all(values[:, used] > 0, axis=1)
            sizes = np.where(used & rows[:, None], values, 1)
            misses = np.abs(np.log(sizes) @ rules[:, :-1].T - rules[:, -1])
            rows &= np.any(misses > self.products[:, -1], axis=1)

            def plain(logs: Floats, some: Bools) -> Floats:
                return np.where(used, np.exp(np.minimum(logs, 700)), values[some])

            logs = _obeying(
                rules,
                np.log(sizes),
                free * rows[:, None] / sizes**2,
                lambda own, some: np.log(np.maximum(allowed(plain(own, some), some), 1e-300)),
            )
            values = np.where(gaps & used & rows[:, None], np.exp(logs * used), values)
        return _obeying(self.sums, values, free, allowed) if len(self.sums) else values


def _products(X: Floats, positive: Bools) -> Floats:
    """A rule is learned again from its own columns, without those that only blur it."""
    used = np.asarray(_identities(X, positive, logs=True)[:, :-1].any(axis=0))
    rules = _identities(X, used, logs=True)
    misses = np.log(X[:, used]) @ rules[:, :-1][:, used].T - rules[:, -1]
    slack = np.fmax.reduce(np.abs(misses), initial=0)
    return np.asarray(np.column_stack([rules, slack])[slack < 4 * _BLURRED_LOGS])


def _orders(X: Floats, numbers: Bools) -> Ints:
    found, used = [], np.flatnonzero(numbers)
    cells = np.ascontiguousarray(X[:, used].T)
    seen, shuffled = ~np.isnan(cells), cells[:, np.random.default_rng(0).permutation(len(X))]
    for place, own in enumerate(cells):
        for other in np.flatnonzero(~np.any(own > cells, axis=1)):
            both = np.sum(seen[place] & seen[other])
            if other != place and both >= _ROWS and np.sum(own > shuffled[other]) >= _BY_CHANCE:
                # A true bound is often nearly met. Two tails that merely miss each other are not.
                least, middle = np.nanquantile(cells[other] - own, [0.05, 0.5])
                found += [(used[place], used[other])] * bool(least <= _NEAR * middle)
    return np.array(found, np.intp).reshape(-1, 2)


def _fixed(X: Floats, used: Bools) -> Floats:
    found, seen = [], ~np.isnan(X)
    for key in np.flatnonzero(used):
        levels, counts = np.unique(X[seen[:, key], key], return_counts=True)
        for level in levels[(counts >= _ROWS) & (1 < len(levels) <= _MOST_LEVELS)]:
            own, rest = X[:, key] == level, seen[:, key] & (X[:, key] != level)
            low, high, known = np.fmin.reduce(X[own]), np.fmax.reduce(X[own]), seen[own].sum(axis=0)
            for column in np.flatnonzero(used & ~(low < high) & (np.arange(len(used)) != key)):
                differs = rest & seen[:, column] & (X[:, column] != low[column])
                trials = known[column] or own.sum()
                share = differs.sum() / max(
                    np.sum(rest & (seen[:, column] | (not known[column]))), 1
                )
                if trials >= _ROWS and trials * share >= _BY_CHANCE:
                    other = levels.sum() - level if len(levels) == 2 else level
                    found.append((key, level, column, low[column], other))
    return np.reshape(found, (-1, 5))


def _identities(X: Floats, numbers: Bools, *, logs: bool) -> Floats:
    none, used = np.zeros((0, X.shape[1] + 1)), np.flatnonzero(numbers & ~np.isnan(X).all(axis=0))
    whole = X[~np.isnan(X[:, used]).any(axis=1)][:2000]
    if len(whole) < _SPARE + 2:
        return none
    # A column with a few odd rows could meet another by chance.
    used = used[np.sum(whole[:, used] != np.median(whole[:, used], axis=0), axis=0) >= _SPARE]
    whole = np.unique(whole[:, used], axis=0)
    if len(whole) < len(used) + _SPARE or len(used) < 2:
        return none
    steps = 10 ** -decimals_of(whole)
    if logs:
        whole, steps = np.log(whole), steps * np.sqrt(np.mean(whole**-2.0, axis=0))
    centre, scale = whole.mean(axis=0), whole.std(axis=0)
    _, s, Vt = np.linalg.svd(Z := (whole - centre) / scale, full_matrices=False)
    blur = np.linalg.norm(Vt * steps / scale, axis=1) / np.sqrt(12)
    misfit = s / np.sqrt(len(whole))
    exact = s < _EXACT * s[0]
    kept = exact | (misfit < np.minimum(1.3 * blur, _BLURRED_LOGS if logs else _BLURRED))
    if not 0 < kept.sum() <= _MOST:
        return none
    null = Vt[:0]
    for own in (own for own in (exact, kept & ~exact) if own.any()):
        null = np.vstack([null, _sparse(Vt[own], Z, null)])
    found = np.zeros((len(null), X.shape[1] + 1))
    found[:, used] = null / scale
    found[:, -1] = found[:, used] @ centre
    return found


def _sparse(null: Floats, Z: Floats, exact: Floats) -> Floats:
    """The same identities, each with only its own columns. One that needs the others is dropped.

    Singular vectors mix the identities, so their small coefficients are real. Each is therefore
    first solved for a column of its own, and rid of any multiple of the `exact` ones.
    """
    pivots = scipy.linalg.qr(null, mode="r", pivoting=True)[1][: len(null)]
    null = np.asarray(np.linalg.solve(null[:, pivots], null), float)
    for rule in exact:
        choices = null[:, None] - (null[:, rule != 0] / rule[rule != 0])[..., None] * rule
        null = choices[np.arange(len(null)), np.abs(choices).sum(axis=2).argmin(axis=1)]
    null /= np.linalg.norm(null, axis=1, keepdims=True)
    noise = np.maximum(100 * _EXACT, 10 * np.std(Z @ null.T, axis=0))
    null = np.where(np.abs(null) > noise[:, None], null, 0)
    return np.asarray(null[null.any(axis=1) & (np.std(Z @ null.T, axis=0) < noise / 3)])


def _obeying(identities: Floats, values: Floats, freedom: Floats, allowed: Allowed) -> Floats:
    """`values` moved as little as their `freedom`, a variance, lets them meet the identities.

    A column at a time is then made `allowed` and held there, and the others take up the change.
    """
    columns = np.flatnonzero(identities[:, :-1].any(axis=0))
    for order in (columns, columns[::-1]):  # The last of one pass may be stopped by a bound.
        values = _passed(identities, values, freedom, allowed, order)
    return values


def _passed(
    identities: Floats,
    values: Floats,
    freedom: Floats,
    allowed: Allowed,
    columns: Ints,
) -> Floats:
    """A column that a later one pushes past its bound is caught on the way back."""
    C, targets, freedom = identities[:, columns], identities[:, -1], freedom.copy()
    rows, values = np.asarray(freedom[:, columns].any(axis=1)), values.copy()
    if not rows.any():
        return values
    scaled = C / np.abs(C).max(axis=0)

    def met(own: Floats) -> tuple[Floats, Floats]:
        """The rows once they meet the identities, and what is allowed of those."""
        free = freedom[rows][:, None, columns]
        mix = _distinct(scaled * (free > 0))
        rules, misses = mix @ C, mix @ (targets - own[:, columns] @ C.T)[..., None]
        shares = np.linalg.pinv((pull := free * rules) @ rules.mT, 1e-12, hermitian=True) @ misses
        own[:, columns] += (pull.mT @ shares)[..., 0]
        return own, allowed(own, rows)

    own, within = met(values[rows])
    for column in [*columns, *columns[::-1]]:
        if (moved := (freedom[rows, column] > 0) & (within[:, column] != own[:, column])).any():
            own[moved, column] = within[moved, column]
            freedom[rows, column] *= ~moved
            own, within = met(own)
    values[rows] = own
    return values


def _distinct(rules: Floats) -> Floats:
    """For each row, the mixtures of its rules that say different things of its gaps.

    To meet two that say nearly the same would magnify the rounding between them.
    """
    sizes = np.linalg.norm(rules, axis=2, keepdims=True)
    inverse = 1 / np.where(sizes > 0, sizes, np.inf)
    values, vectors = np.linalg.eigh((unit := rules * inverse) @ unit.mT)
    return np.asarray((vectors * inverse * (values > _ALIKE**2)[:, None]).mT)
