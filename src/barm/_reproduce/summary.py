"""An experiment's finished trials, as numbers."""

from functools import cache
from typing import NamedTuple

import numpy as np

from barm import metrics
from barm._reproduce.experiments import Experiment
from barm._reproduce.trials import Result, Setting, Store, Trial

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
        return Cell(
            results, metrics.frequency_of_success(errors), rank_success, float(np.mean(errors))
        )

    def table(self) -> tuple[list[str], list[list[object]]]:
        """A header, and a row for each setting and method."""
        names = "problem side rank measurements FR method trials unrecoverable FoS FoRS REL"
        rows: list[list[object]] = []
        for panel in self.experiment.panels:
            for setting in panel.settings:
                for method in panel.methods:
                    results, *figures = self.cell(setting, method)
                    hopeless = sum(not result["recoverable"] for result in results)
                    problem = panel.title, *setting[1:4], round(setting.ratio, 3)
                    rounded = (float(f"{figure:.3g}") for figure in figures)
                    rows.append([*problem, method, len(results), hopeless, *rounded])
        return names.split(), rows
