"""The part of a photograph around a window, in grey, at a chosen scale."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from barm._images.geometry import Level
from barm._support.types import Floats, Pixels

_LUMA = np.array([0.299, 0.587, 0.114])
# How far from the centre a transformed window can usually reach, in window coordinates.
_REACH = 2.2


class Window(NamedTuple):
    x: int
    y: int
    width: int
    height: int

    @property
    def to_pixels(self) -> Floats:
        """From window coordinates to (x, y, 1) of the photograph."""
        half = max(self.width, self.height) / 2
        centre = self.x + (self.width - 1) / 2, self.y + (self.height - 1) / 2
        return np.array([[half, 0, centre[0]], [0, half, centre[1]], [0, 0, 1]])

    def quarters(self) -> list["Window"]:
        width, height = self.width // 2, self.height // 2
        return [
            Window(self.x + a, self.y + b, width, height) for a in (0, width) for b in (0, height)
        ]


def _grey(pixels: Pixels) -> Floats:
    values = pixels.astype(np.float64)
    if values.ndim == 3:
        values = values[..., :3] @ _LUMA if values.shape[2] >= 3 else values[..., 0]
    if not np.isfinite(values).all():
        raise ValueError("image holds NaN or infinity near the window.")
    return values


def _evened(grey: Floats, spacing: float) -> Floats:
    """Blurred for samples this far apart, without shading, and with the contrast evened out.

    Otherwise one bright beam, or the edge of the sky, outweighs the texture of a whole facade.
    """
    blurred = gaussian_filter(grey, 0.6 * spacing, mode="nearest")
    detail = blurred - gaussian_filter(grey, 2.5 * spacing, mode="nearest")
    local = gaussian_filter(detail**2, 3 * spacing, mode="nearest")
    floor = 0.2 * local.mean() + (1e-9 * np.abs(grey).max()) ** 2 + 1e-300
    return np.asarray(detail / np.sqrt(local + floor))


def make_level(image: Pixels, window: Window, samples: float, *, evened: bool = True) -> Level:
    """The window at about `samples` a side, or fewer. Only its surroundings are read."""
    spacing = max(np.sqrt(window.width * window.height) / samples, 1.0)
    (half, _, x), (_, _, y) = window.to_pixels[:2]
    left, top = (max(int(centre - _REACH * half), 0) for centre in (x, y))
    crop = image[top : int(y + _REACH * half) + 1, left : int(x + _REACH * half) + 1]

    # Average cells of `cell` pixels, from at most 4×4 of them, down to about half the spacing.
    cell = max(min(int(spacing / 2), *crop.shape[:2]), 1)
    rows, cols = (length // cell for length in crop.shape[:2])
    taps = np.unique(((np.arange(4) + 0.5) * cell / 4).astype(int))
    grey = np.mean(
        [_grey(crop[a::cell, b::cell][:rows, :cols]) for a in taps for b in taps], axis=0
    )
    to_cells = np.diag([1 / cell, 1 / cell, 1])
    to_cells[:2, 2] = -(np.array([left, top]) + taps.mean()) / cell

    counts = (max(round(length / spacing), 4) for length in (window.width, window.height))
    xs, ys = ((np.arange(count) - (count - 1) / 2) * spacing / half for count in counts)
    grid = np.array([*np.meshgrid(xs, ys), np.ones((len(ys), len(xs)))])
    grey = _evened(grey, spacing / cell) if evened else gaussian_filter(grey, 0.4 * spacing / cell)
    return Level(grey, to_cells @ window.to_pixels, grid)
