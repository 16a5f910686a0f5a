"""A fitted model as the arrays and facts of a saved file."""

from dataclasses import fields
from typing import Any

import numpy as np

from barm._data.constraints import Ranges
from barm._data.transform import KNOTS, Transform
from barm._models.mixture.ensemble import Ensemble
from barm._models.mixture.gaussian import Mixture
from barm._models.mixture.low_rank import LowRank
from barm._support.archive import Archive
from barm._support.types import Ints
from barm._tables.columns.angles import Arc
from barm._tables.columns.censoring import Censoring
from barm._tables.columns.coding import Coding
from barm._tables.columns.dropout import Dropout
from barm._tables.columns.groups import Groups
from barm._tables.columns.preparation import Preparation
from barm._tables.columns.relations import Relations
from barm._tables.columns.scales import Columns
from barm._tables.model.calibration import Check
from barm._tables.model.donors import NEAREST, SIGNS, Donors
from barm._tables.model.equation import Equation
from barm._tables.model.fitted import Fitted
from barm._tables.model.screen import Screen
from barm._tables.model.shapes import LEVELS, Shapes

_MIXTURE = ("weights", "means", "covariances")
_FACTORS = ("calibration", "powers")


def state(fitted: Fitted) -> tuple[dict[str, Any], dict[str, Any]]:
    arrays = {name: getattr(fitted.columns, name) for name in ("counts", "centre", "scale")}
    plain, check = fitted.plain, fitted.check
    names = {Mixture: _MIXTURE, LowRank: ("loadings", "noise")}.get(type(plain), ())
    arrays |= {name: getattr(plain, name) for name in names}
    if isinstance(model := fitted.model, Mixture):
        model = Ensemble((model,), np.ones(1), np.full(1, np.nan))
    if isinstance(model, Ensemble):
        arrays |= {"shares": model.shares, "strengths": model.strengths}
        for number, member in enumerate(model.members):
            arrays |= {f"member_{number}_{name}": getattr(member, name) for name in _MIXTURE}
    arrays |= {name: getattr(check, name) for name in ("errors", "baseline", *_FACTORS)}
    arrays |= {"typo_limits": fitted.screen.limits, "knots": fitted.warp.knots}
    arrays |= {"levels": fitted.coding.levels, **vars(fitted.ranges)}
    arrays["arcs"] = np.array([(c, *arc) for c, arc in fitted.coding.arcs.items()]).reshape(-1, 3)
    arrays["links"] = np.zeros((0, 0), dtype=bool) if fitted.links is None else fitted.links
    arrays["ranks"] = np.array([*fitted.coding.ranks.items()], np.intp).reshape(-1, 2)
    for part in ("shapes", "donors", "equation"):
        arrays |= parts(part, getattr(fitted, part))
    kind = {Mixture: "mixture", LowRank: "low_rank"}.get(type(plain), "none")
    return arrays, {"model": kind, "rows": fitted.columns.rows}


def parts(prefix: str, record: Any) -> dict[str, Any]:
    names = [each.name for each in fields(record) if each.name != "labels"] if record else []
    return {f"{prefix}_{name}": np.asarray(getattr(record, name)) for name in names}


def preparation_state(preparation: Preparation) -> dict[str, Any]:
    arrays = {"logs": preparation.logs, "caps": preparation.caps + np.zeros(len(preparation.logs))}
    for part in ("censoring", "groups", "ranges", "relations"):
        arrays |= parts(part, getattr(preparation, part))
    return arrays


def restored_preparation(saved: Archive, width: int) -> Preparation:
    def columns(part: str, *names: str, kind: str = "f") -> list[Any]:
        finite = part != "ranges"
        return [saved.array(f"{part}_{name}", kind, (width,), finite=finite) for name in names]

    logs, censoring, groups, ranges = saved.array("logs", "b", (width,)), None, None, None
    if "censoring_sides" in saved:
        sides, limits, mean = columns("censoring", "sides", "limits", "mean")
        covariance = saved.array("censoring_covariance", "f", (width, width))
        pulls = saved.array("censoring_pulls", "f", (2, width))
        skewed = columns("censoring", "logs", kind="b")[0]
        dropout = Dropout(*saved.array("censoring_dropout", "f", (3,)).tolist())
        censoring = Censoring(sides, limits, skewed, mean, covariance, pulls, dropout)
    if "groups_totals" in saved:
        labels = list(map(str, saved.fact("group_labels", list)))
        totals = saved.array("groups_totals", "f", (3, len(labels), width))
        marks = saved.array("groups_marks", "i", (None,))
        centre, between, within = columns("groups", "centre", "between", "within")
        scales = saved.array("groups_scales", "f", (2, width))
        constant = saved.array("groups_constant", "b", (width,))
        groups = Groups(labels, totals, marks, centre, between, within, scales, constant)
    if "ranges_low" in saved:
        ranges = Ranges(*columns("ranges", "low", "high"), *columns("ranges", "whole", kind="b"))
    relations = Relations(
        saved.array("relations_sums", "f", (None, width + 1)),
        saved.array("relations_products", "f", (None, width + 2)),
        saved.array("relations_orders", "i", (None, 2)),
        saved.array("relations_fixed", "f", (None, 5), finite=False),
    )
    require(np.isin([*relations.orders.flat, *relations.fixed[:, :3:2].flat], range(width)).all())
    ordered = saved.fact("keeps_levels", bool)
    caps = saved.array("caps", "f", (width,), finite=False)
    return Preparation(logs, relations, censoring, groups, ranges, ordered, caps)


def mixture(saved: Archive, width: int, prefix: str = "") -> Mixture:
    weights = saved.array(f"{prefix}weights", "f", (None,))
    means = saved.array(f"{prefix}means", "f", shape := (len(weights), width))
    model = Mixture(weights, means, saved.array(f"{prefix}covariances", "f", (*shape, width)))
    require(bool(model.components) and weights.min() > 0)
    return model


def require(valid: bool | np.bool_) -> None:
    if not valid:
        raise ValueError("its model is not a valid one")


def restored(saved: Archive) -> Fitted:
    counts, levels = saved.array("counts", "i", (None,)), saved.array("levels", "i", (None,))
    centre, scale = (saved.array(name, "f", counts.shape) for name in ("centre", "scale"))
    columns = Columns(saved.fact("rows", int), counts, centre, scale)
    arcs = saved.array("arcs", "f", (None, 3)).tolist()
    ranks = dict(saved.array("ranks", "i", (None, 2)).tolist())
    coding = Coding(levels, {int(c): Arc(start, period) for c, start, period in arcs}, ranks)
    require(ranks.keys() <= set(range(len(levels))))
    require(0 <= levels.min() <= levels.max() <= len(counts) + 1)
    require(len(coding.owners) == len(counts) and coding.angles.sum() == len(arcs))
    width, kind, shape = int(columns.modelled.sum()), saved.fact("model", str), levels.shape
    plain: Mixture | LowRank | None = None
    model: Ensemble | LowRank | None = None
    if kind == "mixture":
        plain, shares = mixture(saved, width), saved.array("shares", "f", (None,))
        require(shares.min() > 0 and abs(shares.sum() - 1) < 1e-9)
        members = tuple(mixture(saved, width, f"member_{i}_") for i in range(len(shares)))
        model = Ensemble(members, shares, saved.array("strengths", "f", shares.shape, finite=False))
    elif kind == "low_rank":
        loadings = saved.array("loadings", "f", (width, None))
        model = plain = LowRank(loadings, saved.array("noise", "f", (width,)))
        require(loadings.size > 0 and plain.noise.min() > 0)
    else:
        require(not width)
    errors, baseline, low, high = (
        saved.array(name, "f", shape, finite=False)
        for name in ("errors", "baseline", "low", "high")
    )
    check = Check(errors, baseline, *(saved.array(name, "f", shape) for name in _FACTORS))
    screen = Screen(saved.array("typo_limits", "f", (3, width), finite=False))
    warp = Transform(knots=saved.array("knots", "f", (None, 2, KNOTS)))
    ranges, links = (
        Ranges(low, high, saved.array("whole", "b", shape)),
        saved.array("links", "b", (None, None)),
    )
    require(links.shape in ((0, 0), shape * 2) and len(warp.knots) in (0, width))
    others = screen, warp, ranges, check, links if links.size else None
    return Fitted(coding, columns, model, plain, *others, *_distributions(saved, levels, width))


def _distributions(
    saved: Archive, levels: Ints, width: int
) -> tuple[Shapes | None, Donors | None, Equation | None]:
    shapes, donors, equation, count = None, None, None, len(levels)
    if "shapes_errors" in saved:
        shapes = Shapes(
            saved.array("shapes_errors", "f", (count, len(LEVELS))),
            saved.array("shapes_values", "f", (count, None), finite=False),
            saved.array("shapes_floors", "f", (count,), finite=False),
        )
    if "donors_points" in saved:
        points = np.ascontiguousarray(saved.array("donors_points", "f", (count, None)))
        donors = Donors(
            points,
            np.ascontiguousarray(saved.array("donors_known", "b", points.shape)),
            saved.array("donors_relevance", "f", (count, count)),
            saved.array("donors_coefficients", "f", (count, SIGNS), finite=False),
        )
        require(np.all(donors.known.sum(axis=1)[donors.served] >= NEAREST))
        require(all(np.isin(points[c], range(levels[c])).all() for c in np.flatnonzero(levels)))
    if "equation_pairs" in saved:
        pairs = saved.array("equation_pairs", "i", (None, 2))
        equation = Equation(int(saved.array("equation_outcome", "i", ())), pairs)
        require(np.isin([equation.outcome, *pairs.flat], range(width)).all())
    return shapes, donors, equation
