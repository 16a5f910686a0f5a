"""The model of rows in time order, as the arrays of a saved file."""

from collections.abc import Iterator
from itertools import count, takewhile
from typing import Any

import numpy as np

from barm._data.clock import Grid
from barm._data.gaps import CLASSES
from barm._data.transform import Transform
from barm._models.field.model import Prior
from barm._models.statespace.kalman import System
from barm._models.statespace.model import StateSpace
from barm._models.statespace.structure import Structure
from barm._select.calibration import Calibration
from barm._select.selection import Combiner
from barm._select.series import DEFAULT, REGRESSIONS, Learned
from barm._select.stacking import Stack
from barm._support.archive import Archive
from barm._tables.front import storage
from barm._tables.front.storage import mixture, require
from barm._tables.order.panel import Panel
from barm._tables.order.series import Series

_CANDIDATES = DEFAULT, "interpolation 0", "field", *REGRESSIONS
_TRANSFORM = "powers", "origin", "unit", "top", "knee"


def state(series: Series) -> dict[str, Any]:
    learned, space, (stack, _, _, calibration) = (
        series.learned,
        series.learned.space,
        series.learned.combiner,
    )
    weights, width = dict(zip(*stack, strict=True)), len(space.groups)
    arrays = {
        "grid": np.array(series.grid, float),
        "groups": space.groups,
        "rows": space.rows,
        **calibration._asdict(),
    }
    arrays |= {
        "cycles": np.array(series.cycles, np.intp),
        "nested": np.array(learned.nested, np.intp),
    }
    arrays["weights"] = [weights.get(name, 0 * stack.weights[0]) for name in _CANDIDATES]
    arrays["transforms"] = [
        [getattr(own, name) + np.zeros(width) for name in _TRANSFORM]
        for own in (learned.standard, learned.steady)
    ]
    arrays |= {f"profile_{number}": own for number, own in enumerate(space.profiles)}
    for number, system in enumerate(space.systems):
        parts = {
            "covariances": system.covariances,
            "levels": system.levels,
            "dispersion": system.dispersion,
        }
        arrays |= {
            f"system_{number}_{name}": own
            for name, own in (parts | system.structure._asdict()).items()
        }
    for name, own in learned.regressions.items():
        arrays |= {
            f"{name}_{part}": getattr(own, part) for part in ("weights", "means", "covariances")
        }
    arrays["lags"] = np.array(learned.lags, np.intp)
    if field := learned.field:
        arrays |= {"spectrum": field.variances, "miss": field.miss}
        arrays |= {f"basis_{axis}": own for axis, own in field.bases.items()}
    return {f"series_{name}": np.asarray(array) for name, array in arrays.items()}


def restored(whole: Archive, width: int) -> Series:
    saved = whole.part("series_")
    (step, wall), groups = (
        saved.array("grid", "f", (2,)).tolist(),
        saved.array("groups", "i", (width,)),
    )
    cycles, nested = (
        tuple(saved.array(name, "i", (None,)).tolist()) for name in ("cycles", "nested")
    )
    names = takewhile(saved.__contains__, map("profile_{}".format, count()))
    profiles = tuple(saved.array(name, "f", (None, width)) for name in names)
    space = StateSpace(
        profiles,
        groups,
        tuple(_systems(saved, np.bincount(groups).tolist())),
        int(saved.array("rows", "i", ())),
    )
    stack = Stack(_CANDIDATES, saved.array("weights", "f", (len(_CANDIDATES), CLASSES, width)))
    shapes = (5,), (3, 2), (3, CLASSES), (), ()
    parts = zip(Calibration._fields, shapes, strict=True)
    calibration = Calibration(*(saved.array(name, "f", shape)[()] for name, shape in parts))
    standard, steady = (
        Transform(*own)
        for own in saved.array("transforms", "f", (2, len(_TRANSFORM), width), finite=False)
    )
    lags = tuple(saved.array("lags", "i", (None,)).tolist())
    widths = zip(REGRESSIONS, (width, width * (1 + len(lags))), stack.weights[3:], strict=True)
    rows = {name: mixture(saved, count, f"{name}_") for name, count, own in widths if own.any()}
    field = _field(saved, 1 + len(nested) + (width > 1)) if stack.weights[2].any() else None
    require(min(cycles + nested, default=1) > 0 and step >= 0)
    combiner = Combiner(stack, DEFAULT, DEFAULT, calibration)
    return Series(
        Grid(step, bool(wall)),
        cycles,
        Learned(combiner, standard, steady, space, rows, lags, field, nested),
    )


def panel_state(panel: Panel) -> list[dict[str, Any]]:
    """Its arrays and its facts."""
    arrays, facts = storage.state(panel.fitted)
    parts = (
        arrays | state(panel.series) | {"columns": panel.columns, "blend": panel.weights},
        facts | {"labels": panel.labels},
    )
    return [{f"panel_{name}": own for name, own in part.items()} for part in parts]


def restored_panel(whole: Archive, width: int) -> Panel | None:
    if "columns" not in (saved := whole.part("panel_")):
        return None
    fitted, columns = storage.restored(saved), saved.array("columns", "i", (None,))
    labels = list(map(str, saved.fact("labels", list)))
    require(
        len(labels) * len(columns) == len(fitted.counts)
        and 0 <= columns.min() <= columns.max() < width
    )
    weights = saved.array("blend", "f", (width,))
    return Panel(labels, columns, fitted, restored(saved, len(fitted.numbers)), weights)


def _systems(saved: Archive, widths: list[int]) -> Iterator[System]:
    for number, g in enumerate(widths):
        own = saved.part(f"system_{number}_")
        covariances, d = (
            own.array("covariances", "f", (None, g, g)),
            own.array("observed", "f", (1, None)).size,
        )
        shapes = (d, d), (1, d), (len(covariances), d + 1), (len(covariances), d, d)
        parts = zip(Structure._fields, shapes, strict=True)
        structure = Structure(
            *(np.ascontiguousarray(own.array(name, "f", shape)) for name, shape in parts)
        )
        require(min(d, g) > 0)
        yield System(
            structure,
            covariances,
            own.array("levels", "f", (g, g)),
            float(own.array("dispersion", "f", ())),
        )


def _field(saved: Archive, axes: int) -> Prior:
    variances = saved.array("spectrum", "f", (None,) * axes, widen=False)
    lengths = {axis: n for axis, n in enumerate(variances.shape) if f"basis_{axis}" in saved}
    bases = {
        axis: saved.array(f"basis_{axis}", "f", (n, n), widen=False) for axis, n in lengths.items()
    }
    return Prior(bases, variances, float(saved.array("miss", "f", ())))
