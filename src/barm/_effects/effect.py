"""`effect`: hide the treated cells, fill them, and check the method on units that were not."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from barm import _plots
from barm._api import complete
from barm._effects.panel import Panel
from barm._support import checks
from barm._support.numbers import NORMAL_90
from barm._support.status import RecoveryWarning
from barm._support.types import Array, Bools, Floats

_BATCHES, _DRAWS = 8, 50
# The untreated units are placebos in this many groups. It takes the second number to say anything.
_FOLDS, _FEWEST = 6, 4
# Before a treatment, up to this many periods are held out, and at most half of them.
_LEADS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Effect:
    """What a treatment did. Its tables are pandas frames with `effect`, `low` and `high`."""

    estimate: float
    """The mean effect over the treated rows."""
    interval: tuple[float, float]
    """Its interval, at the `level`."""
    level: float
    """The share of such intervals that should hold the truth."""
    by_event_time: Any
    """By steps since the treatment began. Before 0 the periods were held out, and an effect there
    is a sign that the treated units were already going their own way."""
    by_unit: Any
    """The mean effect in each treated unit."""
    placebos: Any
    """The same for untreated units that were analysed as if treated. Their intervals are not
    widened."""
    widening: float
    """The factor by which the placebos widened the other intervals."""

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """Draw the effects and the placebos, and return the figure. With a `path`, it is saved."""
        _plots.check_plot(where := None if path is None else Path(path))
        with _plots.figure(where, 10, 4) as drawing:
            events, units = drawing.subplots(1, 2, width_ratios=[3, 2])
            for label, rows in (
                ("before, held out", self.by_event_time[self.by_event_time.index < 0]),
                ("treated", self.by_event_time[self.by_event_time.index >= 0]),
            ):
                reach = rows["high"] - rows["effect"]
                events.errorbar(
                    rows.index, rows["effect"], reach, fmt="o", markersize=4, label=label
                )
            events.axhline(0, color="0.5", linewidth=1)
            events.set(title=f"Effects, with {self.level:.0%} intervals", ylabel="effect")
            events.set_xlabel("steps since the treatment began")
            events.xaxis.get_major_locator().set_params(integer=True)
            sizes = [own["effect"].to_numpy() for own in (self.placebos, self.by_unit)]
            units.hist(sizes, 20, stacked=True, label=["placebos", "treated units"])
            units.set(title="Mean effect in each unit", xlabel="effect", ylabel="units")
            units.yaxis.get_major_locator().set_params(integer=True)
            for axes in (events, units):
                axes.legend(frameon=False)
        return drawing

    def __repr__(self) -> str:
        (low, high), count = self.interval, len(self.by_unit)
        lines = [
            f"The mean effect in {count:,} treated unit{'s' * (count != 1)} is "
            f"{self.estimate:.4g}, with a {self.level:.0%} interval from {low:.4g} to {high:.4g}."
        ]
        if len(placebos := self.placebos):
            error = np.sqrt(np.mean(placebos["effect"] ** 2))
            lines.append(f"In {len(placebos):,} placebo units, the typical error was {error:.3g}.")
        else:
            lines.append("Too few units were never treated to check the interval with placebos.")
        if self.widening > 1.005:
            lines.append(f"The placebos widened the intervals {self.widening:.2f} times.")
        before = self.by_event_time[self.by_event_time.index < 0]
        if 3 * (odd := int(np.sum(before["low"] * before["high"] > 0))) > max(len(before), 3):
            lines.append(
                f"Take care: {odd} of the {len(before)} periods before the treatment show an "
                "effect too, so the treated units may have differed already."
            )
        return "\n".join(lines)


def effect(
    table: Any,
    *,
    outcome: Any,
    unit: Any,
    time: Any,
    treated: Any,
    covariates: Sequence[Any] = (),
    level: float = 0.9,
) -> Effect:
    """Estimate what a treatment did, from a long table with a row for each unit and time.

    The treated rows' outcomes are hidden, and filled from the rest of the panel. Their effects are
    what was observed less what was filled. Units may be treated from different times.

    Parameters
    ----------
    table
        A frame of pandas, Polars or pyarrow. Rows may be absent, and outcomes may be missing.
    outcome, unit, time
        The names of those columns, or of levels of the index. Times are numbers or dates.
    treated
        The name of the column that is 1 or True in the rows that were treated.
    covariates
        The names of other things that move the outcome, and that the treatment does not move.
    level
        The share of the intervals that should hold the truth.
    """
    import pandas as pd

    level = checks.probability(level, "level")
    roles = {"outcome": outcome, "unit": unit, "time": time, "treated": treated}
    panel = Panel.of(table, roles, [covariates] if isinstance(covariates, str) else covariates)
    known, steps = ~np.isnan(panel.outcomes), panel.event_times
    owners = np.arange(len(known))[:, None] + 0 * steps
    earlier = known & (steps < 0)
    leads = np.minimum(np.sum(earlier, axis=1, keepdims=True) // 2, _LEADS)
    ahead = np.cumsum(earlier[:, ::-1], axis=1)[:, ::-1]
    whole, by_step, by_unit = _means(panel, panel.treated, 0 * steps, steps, owners)
    if (before := earlier & (ahead <= leads)).any():
        by_step = pd.concat([*_means(panel, before, steps), by_step])

    pretended = [_means(panel, cells, owners)[0] for cells in _placebos(panel) if cells.any()]
    placebos = pd.concat([by_unit[:0], *pretended])
    widening = _widening(placebos, by_unit)
    quantile = scipy.special.ndtri((1 + level) / 2)

    def labelled(means: Any, factor: float, labels: Any = None) -> Any:
        middle, reach = means["effect"], quantile * factor * means["error"]
        found = pd.DataFrame({"effect": middle, "low": middle - reach, "high": middle + reach})
        if labels is None:
            return found.rename_axis("event time")
        return found.set_axis(labels[found.index]).sort_values("effect")

    estimate, low, high = labelled(whole, widening).iloc[0].tolist()
    tables = labelled(by_step, widening), labelled(by_unit, widening, panel.units)
    return Effect(
        estimate, (low, high), level, *tables, labelled(placebos, 1, panel.units), widening
    )


def _widening(placebos: Any, treated: Any) -> float:
    """The placebos' errors are judged by their own stated errors, and by the treated units'."""
    if not len(placebos):
        return 1.0
    sizes, least = placebos["effect"].abs(), 1e-3 * placebos["effect"].abs().max() + 1e-300
    stated = placebos["error"], np.sqrt(np.mean(treated["error"] ** 2))
    scores = (np.quantile(sizes / np.maximum(own, least), 0.9) for own in stated)
    return float(max(*scores, NORMAL_90) / NORMAL_90)


def _means(panel: Panel, cells: Bools, *keys: Array) -> list[Any]:
    """For each set of keys, the mean effects in these cells, and their standard errors."""
    import pandas as pd

    given, cells = (
        np.where(cells | panel.treated, np.nan, panel.outcomes),
        cells & ~np.isnan(panel.outcomes),
    )
    with warnings.catch_warnings(action="ignore", category=RecoveryWarning):
        result = complete(given, covariates=panel.covariates or None)
    mean, random = result.matrix[cells], np.random.default_rng(0)
    errors: Floats = np.vstack(
        [
            result.sample(_DRAWS, noise=True, random_state=random)[:, cells] - mean
            for _ in range(_BATCHES)
        ]
    )
    rows = pd.DataFrame(np.column_stack([panel.outcomes[cells] - mean, errors.T]))
    means = [rows.groupby(own[cells]).mean() for own in keys]
    return [pd.DataFrame({"effect": own.pop(0), "error": own.std(axis=1)}) for own in means]


def _placebos(panel: Panel) -> list[Bools]:
    """Groups of untreated units, each of which borrows the times of a treated one."""
    known, ever = ~np.isnan(panel.outcomes), panel.treated.any(axis=1)
    pretended = np.zeros(known.shape, dtype=bool)
    pretended[~ever] = np.resize(panel.treated[ever], pretended[~ever].shape)
    usable = np.flatnonzero((pretended & known).any(axis=1) & (known & ~pretended).any(axis=1))
    if len(usable) < _FEWEST:
        return []
    rows = np.arange(len(known))[:, None]
    return [pretended & known & np.isin(rows, usable[fold::_FOLDS]) for fold in range(_FOLDS)]
