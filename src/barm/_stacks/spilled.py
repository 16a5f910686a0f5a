"""Solve a lazy result once, into files, so that its frames can be read back in any order."""

import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from barm._stacks.facts import Facts
from barm._stacks.piece import Piece
from barm._stacks.result import Tiled
from barm._stacks.tiles import Tile
from barm._support.progress import progress_bar
from barm._support.replacing import atomic
from barm._support.types import Array

# Each makes an array of a tile's core.
Makers = dict[str, Callable[[Piece], Array]]


def _file(folder: Path, name: str, tile: Tile) -> Path:
    return folder / f"{name}-{'-'.join(str(side.start) for side in tile.own)}.npy"


def _saved(folder: Path, makers: Makers, shape: tuple[int, ...], piece: Piece) -> Facts:
    for name, make in makers.items():
        with atomic(_file(folder, name, piece.tile)) as stream:
            np.save(stream, make(piece))
    return piece.facts(shape)


def spill(result: Tiled, makers: Makers, folder: Path, client: Any, *, progress: bool) -> None:
    """The workers must see the `folder`. One that is lost leaves no part of a file.

    Each finished task is released at once. Otherwise its worker would keep the task's arguments,
    and if that worker were lost, every tile that it had finished would be solved again.
    """
    futures = client.compute(result.each(partial(_saved, folder, makers, result.frames_first)))
    facts = {}
    with progress_bar(progress, "Solving", len(futures)) as advance:
        for done in sys.modules["distributed"].as_completed(futures):
            facts[done.key] = done.result()
            done.release()
            advance(f"tile {len(facts)} of {len(futures)}")
    result.learn([facts[future.key] for future in futures])


def read(folder: Path, name: str, tiles: Sequence[Tile], frames: slice) -> Array:
    out = None
    for tile in tiles:
        own, *others = tile.own
        if (first := max(own.start, frames.start)) < (stop := min(own.stop, frames.stop)):
            part = np.load(_file(folder, name, tile), mmap_mode="r")
            if out is None:
                sides = (side.stop for side in tiles[-1].own[1:])
                out = np.empty((frames.stop - frames.start, *sides), part.dtype)
            at = slice(first - frames.start, stop - frames.start)
            out[at, *others] = part[first - own.start : stop - own.start]
    assert out is not None
    return out
