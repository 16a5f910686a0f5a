"""Rows that belong to subjects or stations: a random effect for each group and column."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from barm._support.numbers import marks
from barm._support.types import Array, Bools, Floats, Ints

_WHOLE = re.compile(r"(-?\d+)\.0+")


def labels_of(columns: Sequence[Sequence[Any]]) -> Array:
    """One text for each row. It is empty if a key is, and that row is then on its own."""

    def text(value: Any) -> str:
        own = "" if value is None or value != value else str(value).strip()
        return whole[1] if (whole := _WHOLE.fullmatch(own)) else own

    keys = ([*map(text, row)] for row in zip(*columns, strict=True))
    return np.array(["\x1f".join(key) if all(key) else "" for key in keys], dtype=object)


def _numbered(labels: Array, known: Sequence[str] = ()) -> tuple[list[str], Ints]:
    """The `known` labels and then the new ones, and each row's place among them."""
    places = {label: number for number, label in enumerate(known)}
    keys = (label or f"\0{row}" for row, label in enumerate(labels.tolist()))
    codes = np.array([places.setdefault(key, len(places)) for key in keys], dtype=np.intp)
    return list(places), codes


def _totals(X: Floats, codes: Ints, count: int) -> Floats:
    """For each group and column, the number of values and their sum."""
    totals = np.zeros((2, count, X.shape[1]))
    np.add.at(totals[0], codes, ~np.isnan(X))
    np.add.at(totals[1], codes, np.nan_to_num(X))
    return totals


def _components(X: Floats, codes: Ints, count: int) -> tuple[Floats, Floats, Floats]:
    """Each column's mean, and its variances between groups and within, by analysis of variance."""
    counts, sums = _totals(X, codes, count)
    total, present = np.maximum(counts.sum(axis=0), 1), np.count_nonzero(counts, axis=0)
    means, centre = sums / np.maximum(counts, 1), sums.sum(axis=0) / total
    whole = np.nansum((X - centre) ** 2, axis=0) / total
    within = np.nansum((X - means[codes]) ** 2, axis=0) / np.maximum(total - present, 1)
    within = np.where(total > present, within, whole)
    excess = np.sum(counts * (means - centre) ** 2, axis=0) - (present - 1) * within
    between = np.maximum(excess, 0) / np.maximum(total - np.sum(counts**2, axis=0) / total, 1)
    return centre, between, within + 1e-12 * whole + 1e-300


def explained(X: Floats, labels: Array) -> float:
    """The share of the variance that lies between these groups, in a typical column."""
    names, codes = _numbered(labels)
    _, between, within = _components(X, codes, len(names))
    return float(np.median(between / (between + within)))


@dataclass(frozen=True, eq=False)
class Groups:
    labels: list[str]
    totals: Floats
    marks: Ints
    """Those of the rows in the `totals`, so that none is counted again."""
    centre: Floats
    between: Floats
    within: Floats

    @classmethod
    def learned(cls, X: Floats, labels: Array, numbers: Bools) -> "Groups":
        names, codes = _numbered(labels, [label for label in dict.fromkeys(labels) if label])
        known = sum(not name.startswith("\0") for name in names)
        centre, between, within = _components(X, codes, len(names))
        totals = _totals(X, codes, len(names))[:, :known]
        own = np.unique(marks(X, codes)[codes < known])
        return cls(names[:known], totals, own, centre * numbers, between * numbers, within)

    def effects(self, X: Floats, labels: Array, *, apart: bool) -> tuple[Floats, Floats]:
        """What its group predicts of each cell, and by how much that leaves more than noise.

        With `apart`, a cell has no say in its own prediction, so that values and gaps are alike.
        """
        names, codes = _numbered(labels, self.labels)
        new = ~np.isin(marks(X, codes), self.marks)
        totals = _totals(X[new], codes[new], len(names))
        totals[:, : len(self.labels)] += self.totals
        counts = totals[0, codes] - apart * ~np.isnan(X)
        sums = totals[1, codes] - apart * np.nan_to_num(X)
        doubt = self.between / (self.within + counts * self.between)
        mean = self.centre + doubt * (sums - counts * self.centre) * (counts > 0)
        return mean, np.sqrt(1 + doubt)
