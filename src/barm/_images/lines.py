"""A start for one family of parallel lines, such as lines of text, however fine they are."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from barm._images.geometry import Level
from barm._images.pyramid import Window, make_level
from barm._support.types import Floats, Pixels

_SPECTRUM, _FEWEST_LINES = 400, 2.5
# Samples from one line to the next, and the limits on those along the window.
_PITCH, _SAMPLES = 6, (64, 256)
_TURN_STEP, _TERM_STEP = np.radians(1.5), 0.05
_TURNS, _TERMS = _TURN_STEP * np.arange(-2, 3), np.linspace(-0.25, 0.25, 11, dtype=float)
# Lines are followed within strips, since two columns of text need not share their baselines.
_STRIPS = 4


class Lines(NamedTuple):
    axis: int
    """0 if they are nearer to horizontal, else 1."""
    level: Level
    parameters: Floats

    @property
    def straightness(self) -> float:
        """The share of the patch's energy that is constant along them."""
        strips = np.array_split(self.level.patch(self.parameters), _STRIPS, 1 - self.axis)
        return float(sum(np.mean(s.mean(axis=1 - self.axis) ** 2) * s.size for s in strips))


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


def find(image: Pixels, window: Window) -> tuple[Lines, Lines]:
    """The best start if they are parallel, and the best if they may converge.

    The spectrum gives their spacing and rough direction, and a search their vanishing point.
    """
    x, y = _strongest_wave(make_level(image, window, _SPECTRUM, evened=False))
    axis, rotation = int(abs(x) > abs(y)), (np.arctan2(y, x) + np.pi / 4) % (np.pi / 2) - np.pi / 4
    count = 2 * np.hypot(x, y) * np.sqrt(min(window[2:]) / max(window[2:]))
    level = make_level(image, window, np.clip(_PITCH * count, *_SAMPLES))

    def at(point: tuple[float, ...]) -> Lines:
        turn, term = point
        return Lines(axis, level, np.array([rotation + turn, 0, term * (1 - axis), term * axis]))

    def best(terms: Floats, term_step: float) -> Lines:
        turn, term = max(product(_TURNS, terms), key=lambda point: at(point).straightness)
        for near in np.outer(0.5 ** np.arange(1, 5), [-1, 0, 1]):
            points = product(turn + _TURN_STEP * near, np.unique(term + term_step * near))
            turn, term = max(points, key=lambda point: at(point).straightness)
        return at((turn, term))

    return best(np.zeros(1), 0.0), best(_TERMS, _TERM_STEP)
