"""Take only the freedom that the texture supports, and say how sure the result is."""

from typing import NamedTuple

import numpy as np

from barm._images import lines, tilt
from barm._images.geometry import MODELS, Free, Level, apart, turn
from barm._images.pyramid import Window
from barm._images.tilt import Outcome, Settings
from barm._support.status import Status
from barm._support.types import Floats, Pixels

_WRONG = np.radians([-20, -14, -8, 8, 14, 20])
# The `_support` at which there are lines. Across pages of text and in natural pictures it is mostly
# under 2.5; facades have 7 or more, and lines of text 20.
_SUPPORTED = 4.0
# Freedom is given up if that moves no line by over two deviations, within these limits.
_NEGLIGIBLE = np.radians([0.1, 0.35])
# Lines are taken to converge only if that makes them straighter by this factor. A few words gain
# nearly as much by chance.
_STRAIGHTER = 1.004
# A second direction with less support is kept if the patch's complexity falls by these factors
# with it. On text, chance brings it to 0.94.
_HINTED, _LOWER, _MUCH_LOWER = 3.0, 0.95, 0.85
# One beam across the window has an `_edge_count` of 5, and two lines of text 7.
_SEVERAL = 6.0
_HALF_STEPS = 6
# The end of a line is not placed to better than this share of a sample.
_SHARPEST = 0.1


class Choice(NamedTuple):
    outcome: Outcome
    model: str | None
    doubts: tuple[float | None, float | None]
    """In degrees, for the horizontal lines and for the vertical ones."""


def _ridges(level: Level, parameters: Floats, axis: int) -> Floats:
    """The squared steps in how much edge each row of samples holds, or each column."""
    edges = np.abs(np.diff(level.patch(parameters), axis=axis))
    return np.asarray(np.diff(edges.mean(axis=1 - axis) / (edges.mean() or 1.0)) ** 2)


def _support(level: Level, parameters: Floats, axis: int) -> float:
    """How much better the edges line up along this axis than they do when it is turned."""
    wrong = [_ridges(level, parameters + angle * turn(axis), axis).sum() for angle in _WRONG]
    return float(_ridges(level, parameters, axis).sum() / (np.median(wrong) or 1.0))


def _edge_count(level: Level, parameters: Floats, axis: int) -> float:
    ridges = _ridges(level, parameters, axis)
    return float(ridges.sum() ** 2 / (ridges @ ridges))


def _doubts(level: Level, found: Outcome, settings: Settings) -> Floats:
    """From how far opposite halves of the window disagree, each fitted alone."""
    differences = []
    for axis in (1, 2):
        one, other = (
            tilt.refine(level._replace(grid=half), found, settings, most=_HALF_STEPS)
            for half in np.array_split(level.grid, 2, axis)
        )
        differences.append(apart(one.parameters, other.parameters, level.reach))
    return np.asarray(np.sqrt(np.mean(np.square(differences), axis=0)) / 2)


def _only(parameters: Floats, free: Free, axes: list[int]) -> Floats:
    """The nearest parameters of a lesser model, as far as the lines along `axes` go."""
    kept = np.where(np.isin(range(4), free), parameters, 0.0)
    if 1 not in free and len(axes) == 1:
        kept[0] += parameters[1] * turn(axes[0])[1] / 2
    return kept


def _simplest(
    level: Level, found: Outcome, settings: Settings, axes: list[int], rival: Outcome | None = None
) -> Choice:
    """`rival` was nearly as good, and so widens the doubt."""
    doubts = _doubts(level, found, settings)
    if rival:
        doubts = np.hypot(doubts, apart(rival.parameters, found.parameters, level.reach) / 2)
    limits = np.clip(2 * doubts, *_NEGLIGIBLE)
    for model in MODELS:
        if (free := tuple(n for n in settings.free if n in MODELS[model])) == settings.free:
            break
        moved = apart(lesser := _only(found.parameters, free, axes), found.parameters, level.reach)
        if np.all(moved[axes] < limits[axes]):
            found, doubts = found._replace(parameters=lesser), np.hypot(doubts, moved)
            break
    doubts = np.hypot(doubts, _SHARPEST / (np.array(level.grid.shape[:0:-1]) / 2))
    across, down = (float(np.degrees(doubts[axis])) if axis in axes else None for axis in (0, 1))
    return Choice(found, model, (across, down))


def _along(start: lines.Lines, settings: Settings, steps: int) -> tuple[Outcome, Settings]:
    """Fit a turn, and the perspective that makes these lines converge."""
    lesser = settings._replace(free=tuple(n for n in settings.free if n in (0, 2 + start.axis)))
    first = Outcome(_only(start.parameters, lesser.free, [start.axis]), Status.CONVERGED, steps)
    return tilt.refine(start.level, first, lesser), lesser


def solve(image: Pixels, window: Window, settings: Settings) -> Choice:
    """Lines in two directions fix every parameter. Lines in one fix a turn and where they meet."""
    full, level = tilt.solve(image, window, settings)
    nothing = Choice(Outcome(np.zeros(4), Status.NO_STRUCTURE, full.steps), None, (None, None))
    if not full.steps:
        return nothing
    supports = [_support(level, full.parameters, axis) for axis in (0, 1)]
    structured = full.status is not Status.NO_STRUCTURE
    if structured and min(supports) > _SUPPORTED:
        return _simplest(level, full, settings, [0, 1])

    parallel = converging = lines.Lines(int(np.argmax(supports)), level, full.parameters)
    if settings.search:
        parallel, converging = lines.find(image, window)
    found, lesser = _along(parallel, settings._replace(free=(0,)), full.steps)
    rival = None
    if 2 in settings.free:
        other, freer = _along(converging, settings, found.steps)
        less, more = (parallel._replace(parameters=each.parameters) for each in (found, other))
        if other.status.converged and more.straightness > _STRAIGHTER * less.straightness:
            found, lesser = other, freer
        elif other.status.converged:
            rival = other
    axis, levels = parallel.axis, (level, parallel.level)
    own, without = (tilt.complexity(level.patch(each.parameters)) for each in (full, found))
    if structured and own / without < (_LOWER if min(supports) > _HINTED else _MUCH_LOWER):
        return _simplest(level, full, settings, [0, 1])
    shown = max(_support(each, found.parameters, axis) for each in levels) > _SUPPORTED
    if shown and (structured or _edge_count(parallel.level, found.parameters, axis) > _SEVERAL):
        return _simplest(parallel.level, found, lesser, [axis], rival)
    return _simplest(level, full, settings, [0, 1]) if structured else nothing
