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
# The `_support` at which there are lines. Across pages of text and in natural pictures it is under
# 2.5; facades have 7 or more, and lines of text 20.
_SUPPORTED = 4.0
# Freedom is given up if that moves no line by over two deviations, within these limits.
_NEGLIGIBLE = np.radians([0.1, 0.35])
_HALF_STEPS, _HALF_TOLERANCE, _LEAST_DOUBT = 6, 5e-4, np.radians(0.03)


class Choice(NamedTuple):
    outcome: Outcome
    model: str | None
    doubts: tuple[float | None, float | None]
    """In degrees, for the horizontal lines and for the vertical ones."""


def _support(level: Level, parameters: Floats, axis: int) -> float:
    """How much better the edges line up along this axis than they do when it is turned."""

    def alignment(angle: float) -> float:
        edges = np.abs(np.diff(level.patch(parameters + angle * turn(axis)), axis=axis))
        return float(np.mean(np.diff(edges.mean(axis=1 - axis)) ** 2) / (edges.mean() ** 2 or 1.0))

    return alignment(0.0) / (float(np.median([alignment(angle) for angle in _WRONG])) or 1.0)


def _doubts(level: Level, found: Outcome, settings: Settings) -> Floats:
    """From how far opposite halves of the window disagree, each fitted alone."""
    differences = []
    for axis in (1, 2):
        one, other = (
            tilt.refine(level._replace(grid=half), found, settings, _HALF_TOLERANCE, _HALF_STEPS)
            for half in np.array_split(level.grid, 2, axis)
        )
        differences.append(apart(one.parameters, other.parameters, level.reach))
    return np.asarray(np.hypot(np.sqrt(np.mean(np.square(differences), axis=0)) / 2, _LEAST_DOUBT))


def _only(parameters: Floats, free: Free, axes: list[int]) -> Floats:
    """The nearest parameters of a lesser model, as far as the lines along `axes` go."""
    kept = np.where(np.isin(range(4), free), parameters, 0.0)
    if 1 not in free and len(axes) == 1:
        kept[0] += parameters[1] * turn(axes[0])[1] / 2
    return kept


def _simplest(level: Level, found: Outcome, settings: Settings, axes: list[int]) -> Choice:
    doubts = _doubts(level, found, settings)
    limits = np.clip(2 * doubts, *_NEGLIGIBLE)
    for model in MODELS:
        if (free := tuple(n for n in settings.free if n in MODELS[model])) == settings.free:
            break
        moved = apart(lesser := _only(found.parameters, free, axes), found.parameters, level.reach)
        if np.all(moved[axes] < limits[axes]):
            found, doubts = found._replace(parameters=lesser), np.hypot(doubts, moved)
            break
    across, down = (float(np.degrees(doubts[axis])) if axis in axes else None for axis in (0, 1))
    return Choice(found, model, (across, down))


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

    starts = [lines.Lines(int(np.argmax(supports)), level, full.parameters)]
    if settings.search:
        starts.append(lines.find(image, window, perspective=2 in settings.free))
    fits = []
    for axis, own, parameters in starts:
        lesser = settings._replace(free=tuple(n for n in settings.free if n in (0, 2 + axis)))
        start = Outcome(_only(parameters, lesser.free, [axis]), Status.CONVERGED, full.steps)
        found = tilt.refine(own, start, lesser)
        score = max(_support(each.level, found.parameters, axis) for each in starts)
        fits.append((score * (found.status is not Status.NO_STRUCTURE), own, found, lesser, axis))
    score, own, found, lesser, axis = max(fits, key=lambda fit: fit[0])
    if score > _SUPPORTED:
        return _simplest(own, found, lesser, [axis])
    return _simplest(level, full, settings, [0, 1]) if structured else nothing
