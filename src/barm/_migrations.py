"""Bring a file that an earlier release saved to the present format, as it is loaded.

Nothing else in the package knows of the earlier formats. Each step adds what a format lacked.
"""

from typing import Any

import numpy as np

from barm._support.archive import VERSIONS, Archive

# An autoregression is replaced by the model that this many simulated rows give, after as many more.
_SIMULATED, _FORGOTTEN = 1500, 300
# A kernel regression with less weight than this seldom changed a fill, and is just dropped.
_LEADING = 0.4


def migrate(saved: Archive) -> None:
    if saved.version < VERSIONS[saved.kind]:
        steps = {
            "recovery": _recovery,
            "stack": _stack,
            "imputer": _imputer,
            "recommender": _recommender,
        }
        steps[saved.kind](saved, saved.version)


def _recovery(saved: Archive, version: int) -> None:
    rows, columns = (
        len(saved.array("U", "fc", (None, None))),
        saved.array("Vt", "fc", (None, None)).shape[1],
    )
    none = np.zeros(0, np.intp)
    if version < 2:
        saved.arrays["outliers"], saved.facts["error_bars"] = none[None], False
    if version < 3:
        saved.facts["structure"] = None
    if version < 4:
        saved.facts["sampled"] = False
        saved.arrays |= {
            "noise_rows": np.full(rows, saved.fact("noise", float) ** 0.5),
            "noise_keys": none,
        }
        saved.arrays |= {"noise_columns": np.ones(columns), "noise_own": np.zeros(0)}
    if version < 5:
        saved.arrays["axes"] = none


def _stack(saved: Archive, version: int) -> None:
    counts = saved.array("counts", "i", (None,))
    if version < 2:
        saved.facts["axes"] = len(counts)
    saved.arrays |= {
        name.replace("/U", "/axes"): counts[:0] for name in saved.arrays if name.endswith("/U")
    }


def _recommender(saved: Archive, version: int) -> None:
    sides = (saved.array(f"{side}_precisions", "f", (None,)) for side in ("users", "items"))
    saved.arrays["typical_precisions"] = np.array([np.median(own) for own in sides])
    saved.arrays["ratings"] = np.full(len(saved.array("rated", "i", (None,))), np.nan)


def _imputer(saved: Archive, version: int) -> None:
    arrays, facts, counts = saved.arrays, saved.facts, saved.array("counts", "i", (None,))
    width = np.count_nonzero(saved.array("scale", "f", counts.shape) > 0)
    count = len(counts) if version < 3 else len(saved.array("levels", "i", (None,)))
    arrays["calibration"] = np.full(count, saved.fact("calibration", float))
    if "panel_levels" in saved:
        shape = saved.array("panel_levels", "i", (None,)).shape
        arrays["panel_calibration"] = np.full(shape, saved.fact("panel_calibration", float))
        arrays["panel_blend"] = np.ones(count)
    for name in ("series_coefficients", "panel_series_coefficients"):
        if name in saved and version > 5:
            arrays[name] = np.insert(saved.array(name, "f", (4,)), 3, 0)
    if version == 7:
        return
    if version < 2:
        arrays["typo_limits"] = np.repeat([[-np.inf], [np.inf], [np.inf]], width, axis=1)
    if version < 3:
        facts |= {"categorical": [], "categories": [None] * count}
        facts |= dict.fromkeys(("ordered", "round_whole", "series"), False)
        arrays |= {"levels": 0 * counts, "powers": np.ones(count), "knots": np.zeros((0, 2, 27))}
        arrays |= {"low": np.full(count, -np.inf), "high": np.full(count, np.inf)}
        arrays |= {"whole": np.zeros(count, bool), "links": np.zeros((0, 0), bool)}
        arrays |= {"shares": np.ones(1), "strengths": np.full(1, np.nan)}
        arrays |= {
            f"member_0_{name}": arrays.get(name) for name in ("weights", "means", "covariances")
        }
    if version < 4:
        widths = np.where(arrays["levels"] > 2, arrays["levels"], 1)
        facts |= {"groups": [], "censored": []}
        arrays |= {"logs": np.zeros(count, bool), "identities": np.zeros((0, count + 1))}
        arrays["gappy"] = counts[np.cumsum(widths) - widths] < saved.fact("rows", int)
    if version < 5:
        facts["max_gap"] = [np.inf, np.inf]
        arrays |= {"trends": np.zeros(count), "rest": np.zeros((0, count))}
    arrays.setdefault("restarts", np.full(count, np.nan))
    facts |= {"counter": None, "stated": False, "statistic": "mean", "keeps_levels": False}
    arrays |= {"markers": np.zeros((0, count)), "caps": np.full(count, np.nan)}
    if "groups_totals" in saved:
        totals = saved.array("groups_totals", "f", (2, None, count))
        arrays["groups_totals"] = np.concatenate([totals, 0 * totals[:1]])
        arrays |= {"groups_scales": np.zeros((2, count)), "groups_constant": np.zeros(count, bool)}
    arrays |= {"relations_sums": arrays["identities"], "relations_fixed": np.zeros((0, 5))}
    arrays["relations_products"] = np.zeros((0, count + 2))
    arrays |= dict.fromkeys(("relations_orders", "ranks"), np.zeros((0, 2), np.intp))
    arrays["censoring_dropout"] = np.array([0.0, 0, 1])
    arrays.setdefault("arcs", np.zeros((0, 3)))
    arrays.setdefault("censoring_pulls", np.zeros((2, count)))
    shares = [name for name in arrays if name.startswith("boundary_") and name.endswith("_share")]
    if any(saved.array(name, "f", ()) > _LEADING for name in shares):
        arrays |= _without_boundaries(saved)
    if version < 6 and saved.fact("series", bool):
        arrays |= _state_space(saved, int(width))
        arrays["calibration"] = np.ones(count)


def _without_boundaries(saved: Archive) -> dict[str, Any]:
    """Up to format 6, a category could have a kernel regression. Its own rows teach a new model."""
    from dataclasses import replace

    from barm._inputs.run import Run
    from barm._linalg.row_patterns import Chunks
    from barm._models.mixture.ensemble import Ensemble
    from barm._tables.columns.rows import ArrayRows
    from barm._tables.front import storage
    from barm._tables.model.learning import learn

    fitted, random = storage.restored(saved), np.random.default_rng(0)
    if not isinstance(model := fitted.model, Ensemble):
        raise ValueError("its model is not a valid one")
    coding, (centre, scale), width = fitted.coding, fitted.units, len(fitted.numbers)
    parts = [
        member.draw(Chunks(np.full((int(2 * _SIMULATED * share) + 1, width), np.nan)), random)[0]
        for member, share in zip(model.members, model.shares, strict=True)
    ]
    Z = fitted.warp.inverse(np.vstack(parts))
    wide = fitted.in_range(fitted.columns.centre + fitted.columns.spread(Z))
    for number in (n for n in range(width) if f"boundary_{n}_share" in saved):
        old = saved.part(f"boundary_{number}_")
        own = np.isin(range(width), old.array("columns", "i", (None,)))
        relevance, centres = (
            old.array("relevance", "f", own.shape),
            old.array("centres", "f", (None, len(own))),
        )
        points, share = np.clip(Z, -4, 4) * relevance, old.array("share", "f", ())
        distances = np.sum(points**2, 1)[:, None] + np.sum(centres**2, 1) - 2 * points @ centres.T
        near = (np.exp(-2 * distances) + np.exp(-distances / 2)) / np.sqrt(len(centres) / 20)
        features = np.c_[
            np.full(len(Z), 10), points, points * np.clip(Z, -2, 2) - relevance / 2, near
        ]
        guesses = features @ old.array("coefficients", "f", (features.shape[1], int(own.sum())))
        places = np.flatnonzero(fitted.columns.modelled)[own]
        usual = fitted.predicted(np.where(own, np.nan, Z))[0][:, places]
        wide[:, places] = (1 - share) * usual + share * (centre[own] + scale[own] * guesses)
    X = coding.collapsed(wide)
    for column in coding.categories:
        X[:, column] = coding.shares(wide, column).argmax(axis=1)
    with Run.of(None, None, None, False).monitor() as monitor:
        new = learn(ArrayRows(X, np.nan), coding, monitor)
    columns = replace(new.columns, counts=fitted.columns.counts)
    check = fitted.check._replace(powers=new.check.powers)
    kept = replace(new, columns=columns, check=check, ranges=fitted.ranges, links=fitted.links)
    return storage.state(kept)[0]


def _state_space(saved: Archive, width: int) -> dict[str, Any]:
    """Up to format 5, time was modelled by a vector autoregression. Its own rows teach the new one.

    Its cycles had no saved profile, so they start flat, and follow the table that is filled.
    """
    from dataclasses import replace

    from barm._data.clock import Grid
    from barm._data.transform import KNOTS, Transform
    from barm._models.statespace import model
    from barm._select.series import Learned
    from barm._tables.front import series_storage, storage
    from barm._tables.order.series import Series

    old, (centre, scale) = saved.part("series_"), storage.restored(saved).units
    cycles = tuple(old.array("cycles", "i", (None,)).tolist())
    Z = Transform(knots=old.array("knots", "f", (width, 2, KNOTS))).inverse(_simulated(old, width))
    *_, fitted = model.fit(Z, Z, cycles, model.Clock.plain(len(Z)))
    assert fitted
    space = replace(fitted.predictor(), profiles=tuple(np.zeros((own, width)) for own in cycles))
    learned = Learned.alone(space, Transform(np.ones(width), centre, scale))
    wall = "rules" in old and bool(old.array("rules", "b", (2,))[0])
    grid = Grid(float(old.array("step", "f", ())), wall)
    return series_storage.state(Series(grid, cycles, learned))


def _simulated(old: Archive, width: int) -> Any:
    lags, directions = old.array("lags", "i", (None,)), old.array("directions", "f", (width, None))
    own, shared = (
        old.array("own", "f", (len(lags), width)),
        old.array("shared", "f", (None, directions.shape[1], width)),
    )
    if not 0 < lags.min() <= lags.max() < 1e6:
        raise ValueError("its model is not a valid one")
    start = max(lags.max(), len(shared))
    rows = np.random.default_rng(0).standard_normal((start + _FORGOTTEN + _SIMULATED, width))
    rows = rows @ np.linalg.inv(old.array("root", "f", (width, width)))
    for t in range(start, len(rows)):
        common = np.einsum("lk,lkj->j", rows[t - 1 - np.arange(len(shared))] @ directions, shared)
        rows[t] = np.clip(rows[t] + np.sum(own * rows[t - lags], axis=0) + common, -10, 10)
    return rows[-_SIMULATED:]
