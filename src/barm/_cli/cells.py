"""The imputer as `barm impute` uses it, on blocks of a file, here or on a cluster's workers."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from barm._cli import report
from barm._io.contents.categories import Levels
from barm._support import archive
from barm._support.io import parsing
from barm._support.status import marker_advice
from barm._support.types import Array, Bools, Floats, Ints
from barm._tables.columns.preparation import Context
from barm._tables.columns.schema import Schema, in_order
from barm._tables.front.engine import Imputer
from barm._tables.front.fill import Filler
from barm._tables.front.roles import Roles
from barm._tables.order.clock import Clock


class FileImputer(Imputer):
    """It is given categories as codes and dates apart, and saves the categories' own levels."""

    _knows_its_limits = True
    clock: Clock | None = None
    decimals: Floats | None = None
    context = Context()
    levels: Levels = MappingProxyType({})
    named: dict[str, Any] | None = None
    """The roles of the columns that it is not given."""

    @classmethod
    def load(cls, path: Path) -> Self:
        if (saved := archive.Archive(path)).kind != "imputer":
            raise ValueError(f"{path} holds a {saved.kind.capitalize()}, not a BARMImputer.")
        with parsing(path, "barm imputer file"):
            imputer = cls._restore(saved)
        own = imputer._schema.levels
        imputer.levels = {number: each for number, each in enumerate(own) if each is not None}
        imputer._schema = replace(
            imputer._schema, levels=tuple(each and tuple(range(len(each))) for each in own)
        )
        return imputer

    def _learned_schema(self, X: Any) -> Schema:
        counts = {number: tuple(range(len(own))) for number, own in self.levels.items()}
        ranked = [number for number, own in self.levels.items() if in_order(own)]
        return Schema(tuple(map(counts.get, range(X.shape[1]))), ranked=ranked)

    def _stored_levels(self) -> Any:
        return [self.levels.get(number, own) for number, own in enumerate(self._schema.levels)]

    def roles(self) -> Roles:
        """The file's own summary says which columns were not used."""
        self._describe()
        ordered = getattr(self, "uses_order_", bool(self.ordered))
        return replace(self.schema_, ordered=ordered, unused=(), **self.named or {})

    def _context(self, X: Any) -> Context:
        return self.context

    def _filler(self, X: Any = None) -> Filler:
        return replace(super()._filler(X), decimals=self.decimals)

    def left(self, X: Floats) -> Bools:
        """The gaps that `max_gap` keeps empty."""
        return self._filler(X).left(self._encoder()(X))

    def _clock(self, X: Any) -> Clock | None:
        return self.clock


@dataclass(frozen=True)
class ImputedCells:
    imputer: FileImputer
    leave_guesses: bool = False

    def _without_guesses(self, X: Floats, values: Floats) -> Floats:
        if not self.leave_guesses:
            return values
        return np.where(_quietly(self.imputer.unsupported, X), np.nan, values)

    def _gaps(self, X: Floats) -> Bools:
        gaps: Bools = np.isnan(self.imputer._encoder()(X))
        return gaps

    def only_fills(self, X: Floats, filled: Floats) -> Floats:
        """With NaN in the observed cells."""
        return self._without_guesses(X, np.where(self._gaps(X), filled[:, : X.shape[1]], np.nan))

    def fills(self, X: Floats) -> Floats:
        return self.only_fills(X, _quietly(self.imputer.transform, X))

    def deviation(self, X: Floats) -> Floats:
        std = _quietly(self.imputer.transform_std, X).astype(np.float64)
        std[:, [*self.imputer.levels, *self.imputer.categories_]] = np.nan
        return self._without_guesses(X, std)

    def probability(self, X: Floats) -> Floats:
        return self._without_guesses(X, _quietly(self.imputer.transform_proba, X))

    def outliers(self, X: Floats) -> Bools:
        return _quietly(self.imputer.outliers, X)

    def worst_outliers(self, X: Floats, place: Callable[[int, int], str]) -> list[str]:
        """Lines for the summary. `place` says where a cell is in the file."""
        rows, cols = np.nonzero(outliers := self.outliers(X))
        linked = self.imputer.ordered or any(own is not None for own in self.imputer.context)
        own = np.arange(len(X)) if linked else np.unique(rows)
        lines, at, without = [], np.searchsorted(own, rows), np.where(outliers[own], np.nan, X[own])
        values, expected = X[rows, cols], self.fills(without)[at, cols]
        scores = np.abs(values - expected) / np.fmax(self.deviation(without)[at, cols], 1e-300)
        for i in np.argsort(-scores, kind="stable")[: report.WORST]:
            lines.append(report.outlier_line(place(rows[i], cols[i]), values[i], expected[i]))
        return lines + marker_advice(values)

    def tally(self, X: Floats) -> Ints:
        """For each column, the gaps that get a value, the unsupported ones, and the typos."""
        marks = (
            self._gaps(X) & ~self.imputer.left(X),
            _quietly(self.imputer.unsupported, X),
            self.outliers(X),
        )
        counts = np.sum(marks, axis=1)
        if np.isnan(self.imputer.empty_value):
            counts[:, self.imputer.empty_columns_] = 0
        return np.asarray(counts)


def _quietly(method: Callable[[Floats], Array], X: Floats) -> Array:
    """The summary carries every caution."""
    with warnings.catch_warnings(action="ignore"):
        return method(X)
