"""Rectification of chessboards, drawn or photographed, and how straight the results are."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import barm
from barm._io.formats import choice, images
from barm._io.options import ReadOptions
from barm._plots import draw_window, figure
from barm._reproduce.summary import Table
from barm._support.types import Floats

if TYPE_CHECKING:
    from barm._images.rectify import Rectification

METHODS = {"auto": "BARM", "nuclear": "Nuclear norm"}
SQUARES = (4, 1.8)
STRAIGHT = 1.5  # Degrees.


def drawn(rotation: float, skew: float, square: int = 24, side: int = 301) -> tuple[Floats, Floats]:
    """A board skewed in x and then turned by `rotation` degrees, and a grid of its corners."""
    c, s = np.cos(np.radians(rotation)), np.sin(np.radians(rotation))
    axes = square * np.array([[c, -s], [s, c]]) @ [[1, skew], [0, 1]]
    # Off centre, so that no symmetry helps.
    origin = (side - 1) / 2 + np.array([0.21, 0.13]) * square
    x, y = np.tensordot(
        np.linalg.inv(axes), np.indices((side, side))[::-1] - origin[:, None, None], 1
    )
    soft = np.tanh(square / 3 * np.sin(np.pi * x)) * np.tanh(square / 3 * np.sin(np.pi * y))
    return 0.5 + 0.4 * soft, np.moveaxis(np.indices((7, 7))[::-1] - 3, 0, -1) @ axes.T + origin


def photographed(folder: Path) -> Iterator[tuple[str, Any, Floats]]:
    """Each photograph that corners.csv lists, with its 6×9 grid of corners as (x, y)."""
    table = choice.read_table(folder / "corners.csv", ReadOptions())
    names, codes = table.labels(0)
    points = np.column_stack([table.values(table.find(axis)) for axis in "xy"])
    for code, name in enumerate(names):
        yield name, images.read_image(folder / name), points[codes == code].reshape(6, 9, 2)


def centred_window(corners: Floats, squares: float) -> tuple[int, int, int, int]:
    square = np.mean([np.linalg.norm(np.diff(corners, axis=a), axis=-1).mean() for a in (0, 1)])
    side = round(squares * square)
    x, y = np.round(corners.mean(axis=(0, 1)) - (side - 1) / 2)
    return int(x), int(y), side, side


def crookedness(result: "Rectification", corners: Floats) -> float:
    """The largest angle, in degrees, between the axes and a grid line through the window.

    Each line is fitted to its corners within half a square of the window.
    """
    mapped = np.dstack([corners, np.ones(corners.shape[:2])]) @ np.linalg.inv(result.transform).T
    half = (np.array(result.window[2:]) - 1) / 2
    points = mapped[..., :2] / mapped[..., 2:] - half
    square = np.median(np.linalg.norm(np.diff(points, axis=0), axis=-1))
    near = np.all(np.abs(points) <= half + square / 2, axis=-1)
    angles = []
    for line, keep in [
        *zip(points, near, strict=True),
        *zip(points.swapaxes(0, 1), near.T, strict=True),
    ]:
        if keep.sum() >= 2 and np.abs(line[keep].mean(axis=0)).max() <= half.max():
            dx, dy = np.linalg.svd(line[keep] - line[keep].mean(axis=0))[2][0]
            angles.append(abs((np.degrees(np.arctan2(dy, dx)) + 45) % 90 - 45))
    return float(max(angles, default=45.0))


def straighten(
    image: Any, corners: Floats, squares: float, **options: Any
) -> tuple["Rectification", float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", barm.RecoveryWarning)
        result = barm.rectify(image, centred_window(corners, squares), **options)
    return result, crookedness(result, corners)


def experiment(path: Path, folder: Path | None) -> Table:
    """Both methods on a large and a small window of each board. The figure shows the first."""
    boards = list(photographed(folder)) if folder else [("drawn", *drawn(20, 0.3))]
    rows: list[list[object]] = []
    with figure(path, 9, 4.6) as drawing:
        grid = iter(drawing.subplots(2, 4).T)
        for number, (name, image, corners) in enumerate(boards):
            for squares in SQUARES:
                for method, label in METHODS.items():
                    result, angle = straighten(image, corners, squares, method=method)
                    rows.append([name, squares, method, round(angle, 2)])
                    if number == 0:
                        above, below = next(grid)
                        draw_window(above, below, image, result)
                        above.set_title(f"{label}, {squares:g} squares", fontsize=10)
                        below.set_title(f"{angle:.1f}° from straight", fontsize=10)
    return ["image", "squares", "method", "degrees"], rows
