"""Rank penalties along a line of matrices that all fit the observed entries."""

import warnings
from functools import cache
from itertools import count
from pathlib import Path

import numpy as np
from scipy.signal import argrelmin

import barm
from barm import metrics, problems
from barm._models.lowrank.paper import forms
from barm._models.lowrank.problem import Problem
from barm._plots import figure
from barm._support.types import Floats


def _line(planted: problems.Planted, direction: Floats, points: int) -> tuple[Floats, Floats]:
    etas = np.linspace(-5, 5, points)
    return etas, planted.matrix + etas[:, None, None] * direction


def _log_penalty(line: Floats, gamma: float) -> Floats:
    penalty: Floats = np.log(np.linalg.svd(line, compute_uv=False) ** 2 + gamma).sum(axis=1)
    return penalty


@cache
def _example() -> tuple[problems.Planted, Floats]:
    """A recoverable 5×5 problem, and the direction to the nuclear norm's answer.

    It is the first that misleads both rivals as in the paper: that answer is wrong, and the log
    penalty has a second minimum. BARM has no part in the choice.
    """
    for seed in count():
        planted = problems.completion((5, 5), 1, 10, seed=seed)
        if not planted.recoverable:
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", barm.RecoveryWarning)
            convex = barm.complete(planted.observed(), method="nuclear")
        direction = np.where(np.isnan(planted.observed()), convex.matrix - planted.matrix, 0)
        etas, line = _line(planted, direction, 201)
        ditches = etas[argrelmin(_log_penalty(line, 1e-6))]
        if metrics.relative_error(convex, planted) > 0.1 and np.sum(np.abs(ditches) < 4) > 1:
            break
    return planted, direction


def penalties(points: int) -> dict[str, Floats]:
    planted, direction = _example()
    problem = Problem(*planted.operator.reduce(planted.values)[:2])
    etas, line = _line(planted, direction, points)
    return {
        "eta": etas,
        "nuclear norm": np.linalg.svd(line, compute_uv=False).sum(axis=1),
        **{f"log, γ = {gamma:g}": _log_penalty(line, gamma) for gamma in (10, 1e-6)},
        "BARM": np.array([forms.implicit_penalty(problem, X, 1e-6) for X in line]),
    }


def draw(path: Path, columns: dict[str, Floats]) -> None:
    etas, *curves = columns.items()
    with figure(path, 10, 2.6) as drawing:
        for axes, (name, values) in zip(drawing.subplots(1, len(curves)), curves, strict=True):
            axes.plot(etas[1], values)
            axes.plot(etas[1][values.argmin()], values.min(), "C3o")
            axes.axvline(0, color="0.7", linewidth=0.8, zorder=0)
            axes.set(title=name, xlabel="η (the truth is at 0)")
