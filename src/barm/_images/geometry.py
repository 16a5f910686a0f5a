"""The transforms, and patches sampled through them.

A transform acts on window coordinates, in which the window's centre is 0 and its longer side runs
from -1 to 1. Moving or stretching along the axes does not change a patch's rank, so TILT needs side
constraints to stop the window from collapsing. Here they are built into the parameters: the centre,
the aspect and the area at the centre are fixed, which leaves a rotation, a shear (the angle by
which the axes are not square) and two perspective terms.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates

from barm._support.types import Floats

# Which of (rotation, shear, x perspective, y perspective) each model frees. The x perspective makes
# horizontal lines converge, and the y perspective vertical ones.
Free = tuple[int, ...]
MODELS: dict[str, Free] = {"rotation": (0,), "affine": (0, 1), "homography": (0, 1, 2, 3)}
_MOST_SHEAR, _MOST_PERSPECTIVE = np.radians(60), 0.6


def allowed(parameters: Floats) -> bool:
    return bool(
        abs(parameters[1]) < _MOST_SHEAR and np.abs(parameters[2:]).sum() < _MOST_PERSPECTIVE
    )


def _axes(a: float, b: float) -> Floats:
    return np.array([[np.cos(a), -np.sin(b)], [np.sin(a), np.cos(b)]])


def homography(parameters: Floats) -> Floats:
    rotation, shear = parameters[:2]
    H = np.eye(3)
    H[:2, :2] = _axes(rotation - shear / 2, rotation + shear / 2) / np.sqrt(np.cos(shear))
    H[2, :2] = parameters[2:]
    return H


def parameters_of(H: Floats) -> Floats:
    """The parameters whose homography has the same two vanishing points as H."""
    a, b = np.arctan2(H[1, 0], H[0, 0]), np.arctan2(-H[0, 1], H[1, 1])
    lengths = np.hypot(H[0, :2], H[1, :2]) * np.sqrt(abs(np.cos(b - a)))
    return np.array([(a + b) / 2, b - a, *H[2, :2] / lengths])


def turn(axis: int) -> Floats:
    """The change of parameters that turns the horizontal lines (axis 0), or the vertical, alone."""
    return np.array([0.5, 1.0 if axis else -1.0, 0, 0])


def apart(one: Floats, other: Floats, reach: Floats) -> Floats:
    """The largest angle between their horizontal lines, and their vertical ones, in a window.

    `reach` is half of its width and height.
    """
    rotation, shear, *perspective = one - other
    centre = np.abs([rotation - shear / 2, rotation + shear / 2])
    return np.asarray(centre + np.abs(perspective) * reach[::-1])


def derivatives(parameters: Floats) -> Floats:
    """The derivative of `homography` by each parameter."""
    rotation, shear = parameters[:2]
    turned = rotation + np.pi / 2
    by_rotation = _axes(turned - shear / 2, turned + shear / 2) / np.sqrt(np.cos(shear))
    result = np.zeros((4, 3, 3))
    result[0, :2, :2] = by_rotation
    result[1, :2, :2] = (by_rotation * [-1, 1] + homography(parameters)[:2, :2] * np.tan(shear)) / 2
    result[2, 2, 0] = result[3, 2, 1] = 1
    return result


class Level(NamedTuple):
    """One level of the pyramid: a blurred grey image, and a grid of window coordinates on it."""

    image: Floats
    to_pixels: Floats
    """From window coordinates to (x, y, 1) of `image`."""
    grid: Floats
    """(x, y, 1) in window coordinates, of shape (3, rows, columns)."""

    @property
    def reach(self) -> Floats:
        return np.asarray(np.abs(self.grid[:2]).max(axis=(1, 2)))

    def _points(self, matrix: Floats) -> Floats:
        return np.tensordot(self.to_pixels @ matrix, self.grid, 1)

    def patch(self, parameters: Floats) -> Floats:
        """The window seen through the transform, scaled to unit norm."""
        x, y, w = self._points(homography(parameters))
        values: Floats = map_coordinates(self.image, [y / w, x / w], order=1, mode="nearest")
        return values / (np.linalg.norm(values) or 1.0)

    def linearised(self, parameters: Floats, free: Free) -> tuple[Floats, Floats]:
        """`patch`, and its derivatives by the `free` parameters."""
        x, y, w = self._points(homography(parameters))
        x, y = x / w, y / w

        def at(dy: float, dx: float) -> Floats:
            return np.asarray(
                map_coordinates(self.image, [y + dy, x + dx], order=1, mode="nearest")
            )

        # Differences across one pixel give the slope, continuously in the position.
        values, slope_x, slope_y = at(0, 0), at(0, 0.5) - at(0, -0.5), at(0.5, 0) - at(-0.5, 0)
        norm = np.linalg.norm(values) or 1.0
        Y, J = values / norm, []
        for derivative in derivatives(parameters)[list(free)]:
            dx, dy, dw = self._points(derivative)
            change = (slope_x * (dx - x * dw) + slope_y * (dy - y * dw)) / (w * norm)
            J.append(change - Y * np.vdot(Y, change))
        return Y, np.array(J)
