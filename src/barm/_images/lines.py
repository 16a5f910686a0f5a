"""A start for one family of parallel lines, such as lines of text, however fine they are."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from barm._images.geometry import Level, homography
from barm._images.pyramid import Window, make_level
from barm._support.types import Floats, Pixels

_SPECTRUM, _FEWEST_LINES = 400, 2.5
# Samples from one line to the next, and the limits on those along the window.
_PITCH, _SAMPLES = 6, (64, 256)
_TURNS, _PERSPECTIVES = np.radians(np.linspace(-2, 2, 9)), np.linspace(-0.24, 0.24, 25)


class Lines(NamedTuple):
    axis: int
    """0 if they are nearer to horizontal, else 1."""
    level: Level
    parameters: Floats


def _strongest_wave(level: Level) -> Floats:
    """In cycles along x and along y for each unit of window coordinates."""
    patch = level.patch(np.zeros(4))
    taper = np.outer(*(np.hanning(length + 2)[1:-1] for length in patch.shape))
    shape = 2 * patch.shape[0], 2 * patch.shape[1]
    power = np.abs(np.fft.fft2((patch - np.average(patch, weights=taper)) * taper, shape)) ** 2
    spacing = level.grid[0, 0, 1] - level.grid[0, 0, 0]
    waves = np.array(np.meshgrid(*(np.fft.fftfreq(n, spacing) for n in shape[::-1])))
    cycles = 2 * np.hypot(*waves)
    # Shading and paragraphs are slow waves, and strong ones.
    power = uniform_filter(power, 3, mode="wrap") * cycles * (cycles > _FEWEST_LINES)
    return np.asarray(waves.reshape(2, -1)[:, power.argmax()])


def _sharpness(level: Level, patch: Floats, parameters: Floats, axis: int) -> float:
    """The energy of the patch's sums along the lines that these parameters would straighten."""
    points = np.linalg.solve(homography(parameters), np.eye(3)) @ level.grid.reshape(3, -1)
    across = points[1 - axis] / points[2] / (level.grid[0, 0, 1] - level.grid[0, 0, 0])
    bins = (2 * (across - across.min())).astype(np.intp)
    return float(np.sum(np.bincount(bins, patch) ** 2 / (np.bincount(bins) + 10)))


def find(image: Pixels, window: Window, *, perspective: bool) -> Lines:
    """The spectrum gives their spacing and rough direction, and a search their vanishing point."""
    x, y = _strongest_wave(make_level(image, window, _SPECTRUM, evened=False))
    axis, rotation = int(abs(x) > abs(y)), (np.arctan2(y, x) + np.pi / 4) % (np.pi / 2) - np.pi / 4
    count = 2 * np.hypot(x, y) * np.sqrt(min(window[2:]) / max(window[2:]))
    level = make_level(image, window, np.clip(_PITCH * count, *_SAMPLES))
    patch, starts = level.patch(np.zeros(4)).ravel(), []
    for turn, term in product(_TURNS, _PERSPECTIVES if perspective else [0.0]):
        starts.append(np.array([rotation + turn, 0, term * (1 - axis), term * axis]))
    return Lines(axis, level, max(starts, key=lambda start: _sharpness(level, patch, start, axis)))
