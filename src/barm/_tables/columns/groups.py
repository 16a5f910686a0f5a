"""Rows that belong to subjects or stations: a random effect for each group and column."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from barm._support.numbers import column_means, marks
from barm._support.types import Array, Bools, Floats, Ints

_WHOLE = re.compile(r"(-?\d+)\.0+")
# A sum of squares holds this share of rounding.
_ROUNDING = 1e-13
# A column never changes within a group once this many values have repeated their group's first.
_REPEATS = 8
# Even among series of one kind, the logarithms of their variances have this variance.
_WANDERING = 1.0
# Groups differ vastly if their logarithms have this variance. These must gain this much a cell.
_VAST, _LIKELIER = 1.0, 0.3
# With this many groups, a column that one lacks is foretold from those that it has.
# That must leave under this share of its variance.
_FEWEST_GROUPS, _TELLING, _RIDGES = 4, 0.5, np.geomspace(1e-6, 1e3, 19)


def labels_of(columns: Sequence[Any]) -> Array:
    """One text for each row. It is empty if a key is, and that row is then on its own."""
    import pandas as pd

    def text(value: Any) -> str:
        own = str(value).strip()
        return whole[1] if (whole := _WHOLE.fullmatch(own)) else own

    found = [pd.factorize(np.asarray(cells, dtype=object)) for cells in columns]
    texts = [np.array([*map(text, distinct), ""], object)[codes] for codes, distinct in found]
    joined = reduce(lambda first, second: first + "\x1f" + second, texts)
    return np.where(np.all([own != "" for own in texts], axis=0), joined, "")


def numbered(labels: Array) -> Ints:
    import pandas as pd

    return np.asarray(pd.factorize(labels, sort=True)[0])


def _numbered(labels: Array, known: Sequence[str] = ()) -> tuple[list[str], Ints]:
    """The `known` labels and then the new ones, and each row's place among them."""
    places = {label: number for number, label in enumerate(known)}
    keys = (label or f"\0{row}" for row, label in enumerate(labels.tolist()))
    codes = np.array([places.setdefault(key, len(places)) for key in keys], dtype=np.intp)
    return list(places), codes


def _totals(X: Floats, codes: Ints, count: int) -> Floats:
    """For each group and column, the number of values, their sum and that of their squares."""
    parts = ~np.isnan(X), np.nan_to_num(X), np.nan_to_num(X) ** 2
    return np.array(
        [[np.bincount(codes, own, count) for own in part.T] for part in parts], float
    ).mT


def _scatter(totals: Floats) -> Floats:
    """Each group's variance. It is 0 where only rounding is left, and NaN with under two values."""
    counts, sums, squares = totals
    left = squares - sums**2 / np.maximum(counts, 1)
    return np.where(left > _ROUNDING * squares, left, 0) / np.where(counts > 1, counts - 1, np.nan)


def _log_scatter(totals: Floats) -> tuple[Floats, Floats]:
    """The logarithms of those variances, and their own variances by chance."""
    scatter = _scatter(totals)
    return np.log(np.where(scatter > 0, scatter, np.nan)), 2 / np.maximum(totals[0] - 1.5, 0.5)


def _components(X: Floats, codes: Ints, count: int) -> tuple[Floats, Floats, Floats]:
    """Each column's mean, and its variances between groups and within, by analysis of variance."""
    counts, sums, _ = _totals(X, codes, count)
    total, present = np.maximum(counts.sum(axis=0), 1), np.count_nonzero(counts, axis=0)
    means, centre = sums / np.maximum(counts, 1), sums.sum(axis=0) / total
    whole = np.nansum((X - centre) ** 2, axis=0) / total
    within = np.nansum((X - means[codes]) ** 2, axis=0) / np.maximum(total - present, 1)
    within = np.where(total > present, within, whole)
    excess = np.sum(counts * (means - centre) ** 2, axis=0) - (present - 1) * within
    between = np.maximum(excess, 0) / np.maximum(total - np.sum(counts**2, axis=0) / total, 1)
    return centre, between, within + 1e-12 * whole + 1e-300


def explained(X: Floats, codes: Ints) -> float:
    """The share of the variance that lies between these groups, in a typical column."""
    _, between, within = _components(X, codes, int(codes.max()) + 1)
    return float(np.median(between / (between + within)))


def by_ratios(X: Floats, labels: Array) -> Bools:
    """The positive columns in which groups differ vastly, and vary in proportion to their size."""
    names, codes = _numbered(labels)
    positive = np.fmin.reduce(X) > 0
    logs = np.log(np.where(positive, X, 1))
    (_, _, plain), (centre, between, within) = (
        _components(T, codes, len(names)) for T in (X, logs)
    )
    likelier = np.log(plain / within) / 2 > centre + _LIKELIER
    return np.asarray(positive & (between > _VAST) & (likelier | (within < 1e-11 * between)))


def _foretold(means: Floats, column: int) -> tuple[Floats, float]:
    """A column of the groups' means from the others, and the share of its variance that is left.

    It is a ridge regression, whose shrinkage is chosen by leaving each group out.
    """
    known = ~np.isnan(means[:, column])
    others = np.delete(means, column, axis=1)
    others = np.nan_to_num(others - column_means(others[known]))
    others /= np.sqrt(column_means(others**2)) + 1e-300
    y = means[known, column] - (centre := means[known, column].mean())
    U, s, Vt = np.linalg.svd(others[known], full_matrices=False)
    gains = s**2 / (s**2 + len(y) * _RIDGES[:, None])
    misses = (y - gains * (y @ U) @ U.T) / (1 - 1 / len(y) - gains @ (U**2).T)
    best = int(np.argmin(errors := np.mean(misses**2, axis=1)))
    slopes = s / (s**2 + len(y) * _RIDGES[best]) * (y @ U) @ Vt
    return centre + others @ slopes, float(errors[best] / (errors[-1] or 1.0))


class Effects(NamedTuple):
    """For each cell. The model sees it less the `shift`, and divided by the `stretch`."""

    shift: Floats
    stretch: Floats
    carried: Floats
    """Its group's only value, in a column that never changes within a group; else NaN."""
    spoken: Bools
    """Whether its group says anything of it."""
    levels: Floats
    """In a column that its group lacks, the mean that the group's other columns foretell."""
    codes: Ints

    def levelled(self, values: Floats) -> Floats:
        """Fills that are moved to those `levels`."""
        if np.isnan(self.levels).all():
            return values
        counts, sums, _ = _totals(values, self.codes, self.codes.max() + 1)[:, self.codes]
        return np.where(np.isnan(self.levels), values, values - sums / counts + self.levels)


@dataclass(frozen=True, eq=False)
class Groups:
    labels: list[str]
    totals: Floats
    marks: Ints
    """Those of the rows in the `totals`, so that none is counted again."""
    centre: Floats
    between: Floats
    within: Floats
    scales: Floats
    """The mean of the logarithms of the groups' variances, and then their variance."""
    constant: Bools

    @classmethod
    def learned(cls, X: Floats, labels: Array, numbers: Bools, scaled: Bools) -> "Groups":
        """The groups may differ in level in the `numbers`, and in spread in the `scaled` ones."""
        names, codes = _numbered(labels, [label for label in dict.fromkeys(labels) if label])
        known = sum(not name.startswith("\0") for name in names)
        centre, between, within = _components(X, codes, len(names))
        totals = _totals(X, codes, len(names))[:, :known]
        logs, chance = _log_scatter(totals)
        middle = column_means(logs)
        unlike = np.maximum(column_means((logs - middle) ** 2 - chance) - _WANDERING, 0)
        repeats = np.maximum(totals[0] - 1, 0).sum(axis=0)
        constant = (repeats >= _REPEATS) & ~np.any(_scatter(totals) > 0, axis=0) & (between > 0)
        own, scales = np.unique(marks(X, codes)[codes < known]), np.array([middle, unlike * scaled])
        levels = centre * numbers, between * numbers
        return cls(names[:known], totals, own, *levels, within, scales, constant)

    def effects(
        self, X: Floats, labels: Array, random: np.random.Generator | None, *, ordered: bool
    ) -> Effects:
        """A cell has no say in its own shift, so that values and gaps are alike.

        If the rows are `ordered`, each group keeps its level, which the model of time follows.
        """
        names, codes = _numbered(labels, self.labels)
        new = ~np.isin(marks(X, codes), self.marks)
        totals = _totals(X[new], codes[new], len(names))
        totals[:, : len(self.labels)] += self.totals
        means = totals[1] / np.where(totals[0], totals[0], np.nan)
        carried = np.where(self.constant & ~(_scatter(totals) > 0), means, np.nan)[codes]
        (logs, chance), (middle, unlike) = _log_scatter(totals), self.scales
        scale = np.exp(np.nan_to_num(logs - middle) * unlike / (unlike + chance) / 2)[codes]
        levels, left = self._unreported(means)
        if random:
            levels += np.sqrt(left * self.between) * random.standard_normal(levels.shape)
        levels, left = levels[codes], left[codes]
        if ordered:
            shift = np.nan_to_num(means[codes]) * (1 - scale)
            return Effects(shift, scale, carried, ~np.isnan(carried), levels, codes)
        counts, sums = totals[0, codes] - ~np.isnan(X), totals[1, codes] - np.nan_to_num(X)
        within = np.where(unlike, np.exp(middle) * scale**2, self.within)
        doubt = self.between / (within + counts * self.between)
        mean = self.centre + doubt * (sums - counts * self.centre) * (counts > 0)
        stretch = scale * np.sqrt(1 + doubt * np.nan_to_num(left, nan=1))
        return Effects(mean, stretch, carried, counts * self.between > 0, levels, codes)

    def _unreported(self, means: Floats) -> Floats:
        """For a column that a group lacks, its level and the share of doubt left; else NaN."""
        found, varied = np.full((2, *means.shape), np.nan), np.flatnonzero(self.between)
        for place, column in enumerate(varied if len(varied) > 1 else ()):
            unseen = np.isnan(means[:, column])
            if unseen.any() and np.count_nonzero(~unseen) >= _FEWEST_GROUPS:
                foretold, left = _foretold(means[:, varied], place)
                if left < _TELLING:
                    found[0, unseen, column], found[1, unseen, column] = foretold[unseen], left
        return found
