"""Rank penalties along a line of matrices that all fit the observed entries (Figure 1)."""

import warnings
from itertools import count
from pathlib import Path

import numpy as np

import barm
from barm import metrics, problems
from barm._plots import figure
from barm._solvers import paper
from barm._solvers.problem import Problem
from barm._types import Floats


def _example() -> tuple[problems.Planted, Floats]:
    """The first recoverable 5×5 problem that the nuclear norm gets wrong, and its error."""
    for seed in count():
        planted = problems.completion((5, 5), 1, 10, seed=seed)
        if planted.recoverable:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", barm.RecoveryWarning)
                convex = barm.complete(planted.observed(), method="nuclear")
            if metrics.relative_error(convex, planted) > 0.1:
                break
    return planted, np.where(np.isnan(planted.observed()), convex.matrix - planted.matrix, 0)


def penalties(points: int) -> dict[str, Floats]:
    planted, direction = _example()
    problem = Problem(*planted.operator.reduce(planted.values)[:2])
    etas = np.linspace(-5, 5, points)
    line = planted.matrix + etas[:, None, None] * direction
    s = np.linalg.svd(line, compute_uv=False)
    return {
        "eta": etas,
        "nuclear norm": s.sum(axis=1),
        **{f"log, γ = {gamma:g}": np.log(s**2 + gamma).sum(axis=1) for gamma in (10, 1e-6)},
        "BARM": np.array([paper.implicit_penalty(problem, X, 1e-6) for X in line]),
    }


def draw(path: Path, columns: dict[str, Floats]) -> None:
    etas, *curves = columns.items()
    with figure(path, 10, 2.6) as drawing:
        for axes, (name, values) in zip(drawing.subplots(1, len(curves)), curves, strict=True):
            axes.plot(etas[1], values)
            axes.plot(etas[1][values.argmin()], values.min(), "C3o")
            axes.axvline(0, color="0.7", linewidth=0.8, zorder=0)
            axes.set(title=name, xlabel="η (the truth is at 0)")
