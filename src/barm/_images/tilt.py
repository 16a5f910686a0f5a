"""TILT's outer loops: a coarse search, then linearise and solve, from coarse to fine."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter

from barm._images import inner
from barm._images.geometry import Free, Level, allowed, homography, parameters_of
from barm._images.pyramid import Window, make_level
from barm._support.status import Status
from barm._support.types import Floats, Pixels

_ROTATIONS, _SHEARS = np.radians(np.arange(-45, 45, 5)), np.radians(np.arange(-48, 49, 8))
_STARTS = 3
# Samples along the window: to search, to finish, and for texture too fine for those.
_COARSE, _FINE, _FINEST = 48, 96, 160
# Limits on a result's contrast (see `_finish`). Noise scores 0.89 or more.
_PLAIN, _STRUCTURED = 0.75, 0.85
_MOST_STEPS, _TOLERANCE, _LONGEST_STEP = 50, 5e-4, 0.15


class Settings(NamedTuple):
    free: Free
    nuclear: bool
    sparse: bool
    search: bool


class Outcome(NamedTuple):
    parameters: Floats
    status: Status
    steps: int


def _score(patches: Floats) -> Floats:
    """The nuclear norm. A thin occlusion sways it less than it does BARM's cost."""
    score: Floats = np.linalg.svd(patches, compute_uv=False).sum(axis=-1)
    return score


def refine(
    level: Level,
    start: Outcome,
    settings: Settings,
    tolerance: float = _TOLERANCE,
    most: int = _MOST_STEPS,
) -> Outcome:
    parameters, last = start.parameters.copy(), np.zeros(4)
    for number in range(start.steps + 1, start.steps + most + 1):
        Y, J = level.linearised(parameters, settings.free)
        if Y.std() < 1e-9:
            return Outcome(parameters, Status.NO_STRUCTURE, number)
        delta = np.zeros(4)
        delta[list(settings.free)] = inner.step(
            Y, J, nuclear=settings.nuclear, sparse=settings.sparse
        )
        # A linearised image predicts only about a pixel ahead, so steps that agree add up.
        move = delta + 0.6 * last * (delta @ last > 0)
        last = move * min(1, _LONGEST_STEP / (np.abs(move).max() or 1))
        if not allowed(parameters + last):
            return Outcome(parameters, Status.NO_STRUCTURE, number)
        parameters += last
        if np.abs(last).max() < tolerance:
            return Outcome(parameters, Status.CONVERGED, number)
    return Outcome(parameters, Status.MAX_ITER, number)


def complexity(patch: Floats) -> float:
    """The nuclear norm at zero mean and unit norm."""
    centred = patch - patch.mean()
    return float(_score(centred) / (np.linalg.norm(centred) or 1.0))


def _candidates(level: Level, settings: Settings, count: int) -> list[Outcome]:
    """Search for `count` starts, and refine each roughly."""
    starts = [np.zeros(4)]
    if settings.search:
        shears = _SHEARS if 1 in settings.free else [0.0]
        grid = np.array([[[rotation, shear, 0, 0] for shear in shears] for rotation in _ROTATIONS])
        scores = _score(np.array([list(map(level.patch, line)) for line in grid]))
        lowest = scores == minimum_filter(scores, 3, mode="nearest")
        starts = list(grid[lowest][np.argsort(scores[lowest])[:count]])
    outcomes = (Outcome(start, Status.CONVERGED, 0) for start in starts)
    return [refine(level, outcome, settings, 4 * _TOLERANCE) for outcome in outcomes]


def _finish(level: Level, candidates: list[Outcome], settings: Settings) -> tuple[Outcome, float]:
    """Refine the best candidate. Also returns its complexity over that of a wrong transform."""

    def merit(outcome: Outcome) -> tuple[bool, float]:
        # A lattice is low rank along its diagonals too. Of near ties, take the least distorted.
        rotation, shear = np.abs(outcome.parameters[:2])
        score = float(_score(level.patch(outcome.parameters)))
        return outcome.status is Status.NO_STRUCTURE, score * (1 + 0.05 * shear + 0.01 * rotation)

    start = min(candidates, key=merit)._replace(steps=sum(each.steps for each in candidates))
    best = refine(level, start, settings)
    turns = np.outer(np.radians([0, -30, -20, -10, 10, 20, 30]), [1, 0, 0, 0])
    own, *wrong = (complexity(level.patch(best.parameters + turn)) for turn in turns)
    return best, own / (float(np.median(wrong)) or 1.0)


def solve(image: Pixels, window: Window, settings: Settings) -> tuple[Outcome, Level]:
    """With all the freedom allowed. Also returns the level at which it ended."""
    coarse = make_level(image, window, _COARSE)
    if coarse.patch(np.zeros(4)).std() < 1e-9 or coarse.image.std() < 1e-3:
        return Outcome(np.zeros(4), Status.NO_STRUCTURE, 0), coarse
    candidates = _candidates(coarse, settings, _STARTS)
    best, contrast = _finish(level := make_level(image, window, _FINE), candidates, settings)
    if contrast > _PLAIN and min(window.width, window.height) > 1.5 * _COARSE:
        # Fine texture vanishes at a coarse scale, so try what each quarter suggests.
        candidates = [best]
        for quarter in window.quarters():
            found = _candidates(make_level(image, quarter, _COARSE), settings, 1)[0]
            H = np.linalg.solve(window.to_pixels, quarter.to_pixels) @ homography(found.parameters)
            if allowed(parameters := parameters_of(H)):
                candidates.append(found._replace(parameters=parameters))
        best, contrast = _finish(level := make_level(image, window, _FINEST), candidates, settings)
    return (best._replace(status=Status.NO_STRUCTURE) if contrast > _STRUCTURED else best), level
