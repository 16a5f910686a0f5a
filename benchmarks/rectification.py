"""Straightening chessboards, facades and pages of text, with BARM and with the nuclear norm."""

import warnings
from itertools import product

import numpy as np
import pages
import plain_tilt
from common import data_folder, heading, main, row
from joblib import Parallel, delayed

import barm
from barm._io.formats.images import read_image
from barm._reproduce.chessboard import METHODS, SQUARES, STRAIGHT, drawn, photographed, straighten

NEAR = ", from 5° off"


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


def page_errors(seed, perspective):
    image, to_page = pages.random_case(seed, perspective=perspective)
    with warnings.catch_warnings(action="ignore"):
        result = barm.rectify(image)
    lines, stems = pages.errors(result, to_page)
    return lines, stems, result.model == "rotation", lines < 2 * (result.angle_std[0] or 0)


def text():
    heading(
        "60 pages",
        "Within the limits",
        "Lines: median, worst",
        "Stems",
        "Rotation kept",
        "Lines within 2 `angle_std`",
    )
    for name, limits in (("Turned", (0.5, 2)), ("In perspective too", (1, 90))):
        found = np.array(
            Parallel(-1)(delayed(page_errors)(seed, name != "Turned") for seed in range(1000, 1060))
        )
        spreads = (f"{np.median(own):.2f}°, {own.max():.2f}°" for own in found.T[:2])
        row(
            name,
            np.all(found[:, :2] < limits, axis=1).sum(),
            *spreads,
            *found[:, 2:].sum(0).astype(int),
        )


def _at_a_corner(image, corners, squares):
    """A window about the middle corner of a board, and the directions of the two lines there."""
    i, j = np.array(corners.shape[:2]) // 2
    steps = (corners[i, j + 1] - corners[i, j - 1]) / 2, (corners[i + 1, j] - corners[i - 1, j]) / 2
    return _window(image, corners[i, j], squares * np.linalg.norm(steps, axis=1).mean(), steps)


def _window(image, centre, side, steps):
    x, y = np.round(centre - side / 2).astype(int)
    return (
        image,
        (x, y, round(side), round(side)),
        np.degrees([np.arctan2(*step[::-1]) for step in steps]),
    )


def _on_facades(side):
    """With no ground truth, the default's result on the whole middle half stands for it."""
    for name in ("building1.jpg", "building2.jpg", "opencv_building.jpg"):
        whole = barm.rectify(image := read_image(data_folder() / "photos" / name))
        for place in product((0.35, 0.5, 0.65), (0.4, 0.6)):
            point = np.multiply(place, whole.window[2:])
            x, y, w = whole.transform @ np.c_[point + np.eye(3, 2), np.ones(3)].T
            *ends, centre = np.c_[x / w, y / w]
            yield _window(image, centre, side, np.array(ends) - centre)


def _plain_error(image, window, truth, solver, near):
    start = truth - np.array([5, 95]) if near else (0, 0)
    found = plain_tilt.axes(image, window, solver, start) + np.array([0, 90])
    apart = np.subtract.outer(found, truth)
    apart = np.abs((apart + 90) % 180 - 90)
    return min(apart.diagonal().max(), apart[::-1].diagonal().max())


def as_published():
    boards = {
        "Drawn": [drawn(*pose) for pose in product((5, 10, 20, 30), (0, 0.2, 0.4))],
        "Photographed": [board[1:] for board in photographed(data_folder() / "chessboard")],
    }
    groups = {
        f"{name}, side {squares:g}": [_at_a_corner(*board, squares) for board in own]
        for (name, own), squares in product(boards.items(), (4, 2, 1.4, 1))
    } | {
        f"Facades, {side} pixels{how}": list(_on_facades(side))
        for how, side in product(("", NEAR), (96, 48, 24))
    }
    heading("Within 2°", "Of", *plain_tilt.SOLVERS)
    for name, cases in groups.items():
        errors = (
            Parallel(-1)(delayed(_plain_error)(*case, solver, NEAR in name) for case in cases)
            for solver in plain_tilt.SOLVERS
        )
        row(name, len(cases), *(np.sum(np.array(own) < 2) for own in errors))


if __name__ == "__main__":
    main(photographs, text, as_published)
