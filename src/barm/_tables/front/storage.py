"""A fitted model as the arrays and facts of a saved file."""

from collections.abc import Iterator
from dataclasses import fields
from itertools import count, takewhile
from typing import Any

import numpy as np

from barm._engines.arrays.dynamics import Dynamics
from barm._engines.arrays.timing import Timing
from barm._engines.arrays.views import TERMS
from barm._statistics.warp import KNOTS, Warp
from barm._support.archive import Archive
from barm._tables.columns.angles import Arc
from barm._tables.columns.censoring import Censoring
from barm._tables.columns.coding import Coding
from barm._tables.columns.groups import Groups
from barm._tables.columns.preparation import Preparation
from barm._tables.columns.ranges import Ranges
from barm._tables.columns.scales import Columns
from barm._tables.model.boundary import Boundary
from barm._tables.model.calibration import Check
from barm._tables.model.ensemble import Ensemble
from barm._tables.model.fitted import Fitted
from barm._tables.model.gaussian import Mixture
from barm._tables.model.low_rank import LowRank
from barm._tables.model.recall import Recall
from barm._tables.model.typos import Screen
from barm._tables.order.grid import Grid
from barm._tables.order.series import Series

_MIXTURE = ("weights", "means", "covariances")
_FIRST_TERMS = 7


def state(fitted: Fitted) -> tuple[dict[str, Any], dict[str, Any]]:
    arrays = {name: getattr(fitted.columns, name) for name in ("counts", "centre", "scale")}
    plain, check = fitted.plain, fitted.check
    names = {Mixture: _MIXTURE, LowRank: ("loadings", "noise")}.get(type(plain), ())
    arrays |= {name: getattr(plain, name) for name in names}
    if isinstance(model := fitted.model, Ensemble):
        arrays |= {"shares": model.shares, "strengths": model.strengths}
        for number, member in enumerate(model.members):
            arrays |= {f"member_{number}_{name}": getattr(member, name) for name in _MIXTURE}
    arrays |= {"errors": check.errors, "baseline": check.baseline, "powers": check.powers}
    arrays |= {"typo_limits": fitted.screen.limits, "knots": fitted.warp.knots}
    arrays |= {"levels": fitted.coding.levels, **vars(fitted.ranges)}
    arrays["arcs"] = np.array([(c, *arc) for c, arc in fitted.coding.arcs.items()]).reshape(-1, 3)
    arrays["links"] = np.zeros((0, 0), dtype=bool) if fitted.links is None else fitted.links
    for number, boundary in enumerate(fitted.boundaries):
        arrays |= {f"boundary_{number}_{name}": own for name, own in vars(boundary).items()}
    if fitted.recall:
        arrays |= {f"recall_{name}": own for name, own in vars(fitted.recall).items()}
    kind = {Mixture: "mixture", LowRank: "low_rank"}.get(type(plain), "none")
    return arrays, {"model": kind, "rows": fitted.columns.rows, "calibration": check.calibration}


def series_state(series: Series) -> dict[str, Any]:
    timing, grid = series.timing, series.grid
    arrays = {"cycles": timing.cycles, "knots": timing.warp.knots, **vars(timing.dynamics)}
    arrays |= {"trusts": timing.trust, "spreads": timing.spread}
    arrays |= {"step": np.array(grid.step), "shortest": np.array(float(timing.shortest))}
    arrays |= {"rules": np.array([grid.wall, grid.loose])}
    return {f"series_{name}": array for name, array in arrays.items()}


def restored_series(saved: Archive, width: int) -> Series:
    def array(name: str, *shape: int | None, kind: str = "f") -> Any:
        return saved.array(f"series_{name}", kind, shape, finite=name != "shortest")

    lags, directions = array("lags", None, kind="i"), array("directions", width, None)
    _require(len(lags) > 0 and lags.min() > 0)
    shared = array("shared", None, directions.shape[1], width)
    dynamics = Dynamics(
        lags, array("own", len(lags), width), directions, shared, array("root", width, width)
    )
    if "series_trusts" in saved:
        trust = array("trusts", None, TERMS + width)
        _require(len(trust) > 0)
        stages = trust, array("spreads", *trust.shape), float(array("shortest"))
        grid = Grid(float(array("step")), *array("rules", 2, kind="b").tolist())
    else:  # There was one stage, and it had fewer terms.
        trust, spread = (
            np.insert(array(name, _FIRST_TERMS + width), [_FIRST_TERMS] * (TERMS - _FIRST_TERMS), 0)
            for name in ("trust", "spread")
        )
        stages, grid = (trust[None], spread[None], np.inf), Grid(float(array("step")), loose=True)
    warp = Warp(array("knots", width, 2, KNOTS))
    return Series(
        grid, Timing(array("cycles", None, kind="i"), warp, dynamics, *stages, not grid.loose)
    )


def _recall(saved: Archive) -> Recall | None:
    if "recall_marks" not in saved:
        return None
    marks = saved.array("recall_marks", "i", (None,))
    starts = saved.array("recall_starts", "i", (len(marks) + 1,))
    _require(len(marks) > 0 and starts[0] == 0 and np.diff(starts).min() >= 0)
    return Recall(marks, starts, saved.array("recall_estimates", "f", (2, int(starts[-1]))))


def preparation_state(preparation: Preparation) -> dict[str, Any]:
    arrays = {"logs": preparation.logs, "identities": preparation.identities}
    arrays["skew"] = np.array(preparation.skew)
    for part in ("censoring", "groups", "ranges"):
        own = getattr(preparation, part)
        names = [each.name for each in fields(own) if each.name != "labels"] if own else []
        arrays |= {f"{part}_{name}": getattr(own, name) for name in names}
    return arrays


def restored_preparation(saved: Archive, width: int) -> Preparation:
    def columns(part: str, *names: str, kind: str = "f") -> list[Any]:
        finite = part != "ranges"
        return [saved.array(f"{part}_{name}", kind, (width,), finite=finite) for name in names]

    logs, censoring, groups, ranges = saved.array("logs", "b", (width,)), None, None, None
    if "censoring_sides" in saved:
        sides, limits, mean = columns("censoring", "sides", "limits", "mean")
        covariance = saved.array("censoring_covariance", "f", (width, width))
        pulls = np.zeros((2, width))
        if "censoring_pulls" in saved:
            pulls = saved.array("censoring_pulls", "f", pulls.shape)
        skewed = columns("censoring", "logs", kind="b")[0]
        censoring = Censoring(sides, limits, skewed, mean, covariance, pulls)
    if "groups_totals" in saved:
        labels = list(map(str, saved.fact("group_labels", list)))
        totals = saved.array("groups_totals", "f", (2, len(labels), width))
        marks = saved.array("groups_marks", "i", (None,))
        groups = Groups(labels, totals, marks, *columns("groups", "centre", "between", "within"))
    if "ranges_low" in saved:
        ranges = Ranges(*columns("ranges", "low", "high"), *columns("ranges", "whole", kind="b"))
    identities = saved.array("identities", "f", (None, width + 1))
    skew = float(saved.array("skew", "f", ())) if "skew" in saved else 2.0
    ordered = saved.fact("ordered", bool)
    return Preparation(logs, identities, censoring, groups, ranges, ordered, skew)


def _mixture(saved: Archive, width: int, prefix: str = "") -> Mixture:
    weights = saved.array(f"{prefix}weights", "f", (None,))
    means = saved.array(f"{prefix}means", "f", shape := (len(weights), width))
    model = Mixture(weights, means, saved.array(f"{prefix}covariances", "f", (*shape, width)))
    _require(bool(model.components) and weights.min() > 0)
    return model


def _require(valid: bool | np.bool_) -> None:
    if not valid:
        raise ValueError("its model is not a valid one")


def restored(saved: Archive) -> Fitted:
    """Before version 3 there were only numbers, with no warp or range, under one mixture."""
    counts, old = saved.array("counts", "i", (None,)), saved.version in (1, 2)
    centre, scale = (saved.array(name, "f", counts.shape) for name in ("centre", "scale"))
    columns = Columns(saved.fact("rows", int), counts, centre, scale)
    levels = np.zeros(len(counts), dtype=np.intp) if old else saved.array("levels", "i", (None,))
    arcs = saved.array("arcs", "f", (None, 3)).tolist() if "arcs" in saved else []
    coding = Coding(levels, {int(column): Arc(start, period) for column, start, period in arcs})
    _require(0 <= levels.min() <= levels.max() <= len(counts) + 1)
    _require(len(coding.owners) == len(counts) and coding.angles.sum() == len(arcs))
    width, kind, shape = int(columns.modelled.sum()), saved.fact("model", str), levels.shape
    plain: Mixture | LowRank | None = None
    model: Ensemble | LowRank | None = None
    if kind == "mixture":
        plain = _mixture(saved, width)
        model = Ensemble((plain,), np.ones(1), np.full(1, np.nan))
        if not old:
            shares = saved.array("shares", "f", (None,))
            _require(shares.min() > 0 and abs(shares.sum() - 1) < 1e-9)
            members = tuple(_mixture(saved, width, f"member_{i}_") for i in range(len(shares)))
            model = Ensemble(
                members, shares, saved.array("strengths", "f", shares.shape, finite=False)
            )
    elif kind == "low_rank":
        loadings = saved.array("loadings", "f", (width, None))
        model = plain = LowRank(loadings, saved.array("noise", "f", (width,)))
        _require(loadings.size > 0 and plain.noise.min() > 0)
    else:
        _require(not width)
    errors, baseline = (saved.array(n, "f", shape, finite=False) for n in ("errors", "baseline"))
    powers = np.ones(shape) if old else saved.array("powers", "f", shape)
    check = Check(errors, baseline, saved.fact("calibration", float), powers)
    screen, warp, ranges, links = (
        Screen.open(width),
        Warp.none(width),
        Ranges.open(len(levels)),
        None,
    )
    if saved.version != 1:
        screen = Screen(saved.array("typo_limits", "f", (3, width), finite=False))
    if not old:
        warp = Warp(saved.array("knots", "f", (width, 2, KNOTS)))
        low, high = (saved.array(name, "f", shape, finite=False) for name in ("low", "high"))
        ranges, links = (
            Ranges(low, high, saved.array("whole", "b", shape)),
            saved.array("links", "b", (None, None)),
        )
        _require(links.shape in ((0, 0), shape * 2))
        links = links if links.size else None
    parts = screen, warp, ranges, check, links, tuple(_boundaries(saved, width)), _recall(saved)
    return Fitted(coding, columns, model, plain, *parts)


def _boundaries(saved: Archive, width: int) -> Iterator[Boundary]:
    for name in takewhile(
        lambda name: f"{name}share" in saved, map("boundary_{}_".format, count())
    ):
        columns = saved.array(f"{name}columns", "i", (None,))
        _require(len(columns) > 0 and 0 <= columns.min() <= columns.max() < width)
        centres = saved.array(f"{name}centres", "f", (None, width))
        shape = 1 + 2 * width + len(centres), len(columns)
        yield Boundary(
            columns,
            saved.array(f"{name}relevance", "f", (width,)),
            centres,
            saved.array(f"{name}coefficients", "f", shape),
            float(saved.array(f"{name}share", "f", ())),
        )
