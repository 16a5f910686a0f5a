"""An experiment's finished trials, as numbers."""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from barm import metrics
from barm._reproduce.experiments import Experiment, Panel
from barm._reproduce.trials import Result, Setting, Store, Trial

Table = tuple[list[str], list[list[object]]]

SUCCESS = 1e-3
LABELS = {
    "symmetric": "BARM, symmetric",
    "auto": "BARM, default",
    "irls0": "IRLS0",
    "nuclear": "Nuclear norm",
    "irnn": "IRNN",
    "vsbl": "VSBL",
    "niht": "NIHT",
    "altmin": "AltMin",
}


class Cell(NamedTuple):
    """One method on one setting. The figures are NaN if no trial has finished."""

    results: list[Result]
    success: float
    rank_success: float
    error: float


class Summary:
    def __init__(self, experiment: Experiment, store: Store, trials: int) -> None:
        self.experiment, self._store, self._trials = experiment, store, trials
        self.cell = cache(self._cell)

    def _cell(self, setting: Setting, method: str) -> Cell:
        found = (self._store.get(Trial(setting, method, number)) for number in range(self._trials))
        results = [result for result in found if result]
        if not results:
            return Cell([], np.nan, np.nan, np.nan)
        errors = [result["error"] for result in results]
        rank_success = metrics.frequency_of_rank_success(result["gap"] for result in results)
        success = metrics.frequency_of_success(errors, SUCCESS)
        return Cell(results, success, rank_success, float(np.mean(errors)))

    def table(self) -> Table:
        """A row for each setting and method."""
        names = "problem side rank measurements FR method trials unrecoverable FoS FoRS REL steps"
        rows: list[list[object]] = []
        for panel, setting, method in self._cells():
            results, *figures = self.cell(setting, method)
            hopeless = sum(not result["recoverable"] for result in results)
            problem = panel.title, *setting[1:4], round(setting.ratio, 3)
            rounded = (float(f"{figure:.3g}") for figure in figures)
            rows.append([*problem, method, len(results), hopeless, *rounded, _steps(results)])
        return names.split(), rows

    def curve(self, setting: Setting, method: str) -> list[float]:
        """For "spectra" the mean singular values of the failures, else the first trial's errors."""
        results, length = self.cell(setting, method).results, 2 * setting.rank + 5
        if self.experiment.view != "spectra":
            return list(results[0]["errors"]) if results else []
        failed = [result["spectrum"] for result in results if result["error"] >= SUCCESS]
        return list(np.mean([np.pad(s, (0, length - len(s))) for s in failed], 0)) if failed else []

    def curves(self) -> Table:
        return ["side", "rank", "method", "index", "value"], [
            [setting.side, setting.rank, method, index, float(f"{value:.4g}")]
            for _, setting, method in self._cells()
            for index, value in enumerate(self.curve(setting, method), start=1)
        ]

    def _cells(self) -> Iterator[tuple[Panel, Setting, str]]:
        for panel in self.experiment.panels:
            for setting, method in product(panel.settings, panel.methods):
                yield panel, setting, method


def _steps(results: list[Result]) -> float:
    """The median iterations to success, over the trials that succeeded and recorded their way."""
    paths = [np.array(result["errors"]) < SUCCESS for result in results]
    steps = [path.argmax() + 1 for path in paths if len(path) and path[-1]]
    return float(np.median(steps)) if steps else np.nan
