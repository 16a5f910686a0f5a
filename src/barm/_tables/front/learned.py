"""What a fitted imputer holds, and how that is saved and restored."""

from dataclasses import replace
from datetime import timedelta
from typing import Any, Self

import numpy as np

from barm._support import archive
from barm._support.types import Bools
from barm._tables.columns.censoring import SIDES
from barm._tables.columns.schema import Schema
from barm._tables.front import series_storage, storage
from barm._tables.front.arguments import AUTO, SOFT, is_auto
from barm._tables.front.fill import Filler
from barm._tables.front.reading import Reader
from barm._tables.front.whole import Whole
from barm._tables.model.fitted import Fitted
from barm._tables.order import series
from barm._tables.order.layout import Layout
from barm._tables.order.panel import Panel
from barm._tables.order.rules import Rules


class Learned(Reader):
    _gappy: Bools
    _rules: Rules

    def _adopt(
        self,
        fitted: Fitted,
        order: series.Series | None,
        panel: Panel | None,
        whole: Whole | None = None,
    ) -> None:
        self._fitted, self._series, self._panel, self._whole = fitted, order, panel, whole
        levels, order = self._schema.levels, panel.series if panel else order
        self._weights = (panel.fitted if panel else fitted).shares
        self.uses_order_ = order is not None
        self.cycles_ = list(order.cycles) if order else []
        known = np.where((fitted.counts > 1) & [own != () for own in levels], 1.0, np.nan)
        self.holdout_error_, self.baseline_error_ = (
            known * fitted.check.errors * (np.minimum(whole.error, 1) if whole else 1),
            known * fitted.check.baseline,
        )
        straight = fitted.check.straight
        self._interpolation_error = known * (np.nan if straight is None else straight)
        if (effects := self._preparation.groups) and not self.ordered:  # Each has its own mean.
            self.baseline_error_ = np.sqrt(self.baseline_error_**2 + effects.between)
        if (logs := self._preparation.logs).any():  # As errors of a typical value.
            middle = effects.centre if effects else fitted.columns.centre[fitted.coding.first]
            for errors in (self.holdout_error_, self.baseline_error_, self._interpolation_error):
                errors[logs] *= np.exp(middle[logs])
        self.empty_columns_ = np.flatnonzero(fitted.counts == 0)
        self.categories_ = {number: list(own) for number, own in enumerate(levels) if own}

    def _state(self, filler: Filler) -> tuple[dict[str, Any], dict[str, Any]]:
        """The arrays and the facts of a saved file."""
        arrays, facts = storage.state(self._fitted)
        facts |= {
            "names": list(getattr(self, "feature_names_in_", [])),
            "missing_values": self._marker(),
            "add_indicator": bool(self.add_indicator),
            "empty_value": filler.empty,
            "round_whole": filler.rounded,
            "ordered": "past" if self._past else bool(self.ordered),
            "series": self._series is not None,
            "categories": self._stored_levels(),
            "categorical": self._positions("categorical"),
            "groups": list(self._layout.units),
            "keeps_levels": self._preparation.ordered,
            "counter": self._layout.counter,
            "statistic": self.statistic,
            "stated": is_auto(self.censored),
            "group_labels": self._preparation.groups.labels if self._preparation.groups else [],
            "censored": self._sides().tolist(),
            "max_gap": list(self._longest_gap()),
        }
        arrays |= vars(self._rules)
        arrays |= {"min_value": filler.low, "max_value": filler.high, "gappy": self._gappy}
        arrays |= storage.preparation_state(self._preparation)
        arrays |= series_storage.state(self._series) if self._series else {}
        arrays["markers"] = self._schema.markers.reshape(-1, self.n_features_in_)
        if self._panel:
            more, others = series_storage.panel_state(self._panel)
            arrays, facts = arrays | more, facts | others
        return arrays, facts

    @classmethod
    def _restore(cls, saved: archive.Archive) -> Self:
        fitted, names = storage.restored(saved), saved.fact("names", list)
        shape, arcs = fitted.counts.shape, fitted.coding.arcs
        bounds: dict[str, Any] = {
            n: saved.array(n, "f", shape, finite=False) for n in ("min_value", "max_value")
        }
        bounds = {n: float(b[0]) if np.all(b == b[0]) else b for n, b in bounds.items()}
        words, (rows, seconds) = (
            {side: word for word, side in SIDES.items()},
            saved.fact("max_gap", list),
        )
        sides, keys = saved.fact("censored", list), saved.fact("groups", list)
        censored = {number: words[side] for number, side in enumerate(sides) if side}
        imputer = cls(
            missing_values=saved.fact("missing_values", float),
            add_indicator=saved.fact("add_indicator", bool),
            empty_value=saved.fact("empty_value", float),
            categorical=saved.fact("categorical", list) or None,
            ordered=saved.fact("ordered", bool | str),
            statistic=saved.fact("statistic", str),
            round_whole=saved.fact("round_whole", bool),
            censored=AUTO if saved.fact("stated", bool) else censored or None,
            groups=[key for key in keys if key < shape[0]] or None,
            max_gap=timedelta(seconds=seconds)
            if seconds < np.inf
            else int(rows)
            if rows < np.inf
            else None,
            circular={number: arc.period for number, arc in arcs.items()} or None,
            **bounds,
        )
        markers = saved.array("markers", "f", (None, *shape), finite=False)
        schema = Schema.restored(saved.fact("categories", list))
        imputer._schema = replace(schema, arcs=arcs, markers=markers, ranked=[*fitted.coding.ranks])
        imputer._layout = Layout(
            bool(imputer.ordered), tuple(keys), saved.fact("counter", int | None)
        )
        imputer._stated = np.array(sides or [0] * shape[0], float).reshape(shape)
        if not np.array_equal(imputer._schema.coding.levels, fitted.coding.levels):
            raise ValueError("its categories do not match its model")
        imputer.n_features_in_ = shape[0]
        if names:
            imputer.feature_names_in_ = np.array(list(map(str, names)), object).reshape(shape)
        imputer._preparation = storage.restored_preparation(saved, shape[0])
        if imputer.censored is None and imputer._drops_out:
            imputer.censored = SOFT
        imputer._gappy = saved.array("gappy", "b", shape)
        rest = saved.array("rest", "f", (None, *shape), finite=False)
        imputer._rules = Rules(
            saved.array("trends", "f", shape),
            saved.array("restarts", "f", shape, finite=False),
            rest,
        )
        ordered = saved.fact("series", bool)
        order = series_storage.restored(saved, len(fitted.numbers)) if ordered else None
        imputer._adopt(fitted, order, series_storage.restored_panel(saved, shape[0]))
        imputer._caps = imputer._preparation.caps + np.zeros(shape)
        imputer._describe()
        return imputer
