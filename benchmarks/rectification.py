"""Straightening photographed and drawn chessboards, with BARM and with the nuclear norm."""

from itertools import product

import numpy as np
from common import FIGURES, data_folder, heading, main, row, timed
from joblib import Parallel, delayed

import barm
from barm._plots import draw_window, figure
from barm._reproduce.chessboard import METHODS, SQUARES, STRAIGHT, drawn, photographed, straighten

ROTATIONS, SKEWS = np.arange(0, 41, 10), np.linspace(0, 1, 6)


def angle(*case, **options):
    return straighten(*case, **options)[1]


def photographs():
    boards = list(photographed(data_folder() / "chessboard"))
    heading("Window", "Method", f"Within {STRAIGHT}° of {len(boards)}", "Median", "Worst")
    for squares, (method, label) in product(SQUARES, METHODS.items()):
        angles = Parallel(-1)(
            delayed(angle)(*board[1:], squares, method=method) for board in boards
        )
        count = sum(each < STRAIGHT for each in angles)
        row(
            f"{squares:g} squares", label, count, f"{np.median(angles):.2f}°", f"{max(angles):.2f}°"
        )


def success_map():
    heading("Window", "Search", *(f"{label}, of 30" for label in METHODS.values()))
    with figure(FIGURES / "rectification-map.png", 9, 4.4) as drawing:
        grid = drawing.subplots(2, 4, sharex=True, sharey=True)
        for column, (squares, search) in zip(grid.T, product(SQUARES, (True, False)), strict=True):
            counts = []
            for axes, (method, label) in zip(column, METHODS.items(), strict=True):
                angles = Parallel(-1)(
                    delayed(angle)(*drawn(*pose), squares, method=method, search=search)
                    for pose in product(ROTATIONS, SKEWS)
                )
                good = np.reshape(angles, (len(ROTATIONS), -1)) < STRAIGHT
                axes.pcolormesh(SKEWS, ROTATIONS, good, vmin=0, vmax=1)
                axes.set_title(
                    f"{label}\n{squares:g} squares, {'search' if search else 'no search'}",
                    fontsize=9,
                )
                counts.append(good.sum())
            row(f"{squares:g} squares", "yes" if search else "no", *counts)
        drawing.supxlabel("skew (yellow: straightened)", fontsize=10)
        drawing.supylabel("rotation, degrees", fontsize=10)


def speed():
    small = (255 * drawn(20, 0.3, square=50, side=501)[0]).astype(np.uint8)
    large = np.dstack(
        [(255 * drawn(20, 0.3, square=400, side=4000)[0][500:3500]).astype(np.uint8)] * 3
    )
    inset = large.copy()
    inset[1000:1501, 1000:1501] = small[..., None]
    heading("Seconds, best of 3", *METHODS.values())
    for name, *case in [
        ("200-pixel window", small, (150, 150, 200, 200)),
        ("12 megapixels in colour, the same window", inset, (1150, 1150, 200, 200)),
        ("12 megapixels in colour, default window", large, None),
    ]:
        times = (min(timed(barm.rectify, *case, method=m)[1] for _ in range(3)) for m in METHODS)
        row(name, *(f"{seconds:.2f}" for seconds in times))


def picture():
    image = drawn(20, 0.4, square=30)[0]
    with figure(FIGURES / "rectify.png", 5, 2.5) as drawing:
        draw_window(*drawing.subplots(1, 2), image, barm.rectify(image))


if __name__ == "__main__":
    main(photographs, success_map, speed, picture)
