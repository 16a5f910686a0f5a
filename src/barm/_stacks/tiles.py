"""Cut an array into overlapping tiles. The cuts follow its shape alone, never its chunks."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

# A tile has about this many cells. Solving it takes 270 bytes for each.
CELLS = 750_000
# How far a tile of a field sees beyond its edges: in frames, and along the other axes.
_MARGINS = 2, 5


class Tile(NamedTuple):
    whole: tuple[slice, ...]
    """What it reads."""
    core: tuple[slice, ...]
    """What it answers for, within that."""

    @property
    def own(self) -> tuple[slice, ...]:
        """The core, within the array."""
        pairs = zip(self.whole, self.core, strict=True)
        return tuple(slice(a.start + b.start, a.start + b.stop) for a, b in pairs)


class Plan(NamedTuple):
    tiles: list[Tile]
    counts: tuple[int, ...]
    """Along each axis."""

    @classmethod
    def of(cls, shape: Sequence[int], *, most: float, field: bool) -> "Plan":
        """An array of up to `most` cells stays whole. Only a `field` needs margins."""
        margins = np.array([_MARGINS[axis > 0] * field for axis in range(len(shape))])
        # Tiles are as near to cubes as may be: in margins, or else as frames × cells.
        sides = [CELLS ** (0.5 / (len(shape) - 1))] * (len(shape) - 1)
        scales = margins if field else np.array([CELLS**0.5, *sides])
        lengths, counts = np.array(shape), np.ones(len(shape), int)
        while math.prod(shape) > most:
            cores = -(-lengths // counts)
            if math.prod(np.minimum(cores + 2 * margins, lengths).tolist()) <= CELLS:
                break
            if np.all(cores <= 2 * margins):  # With many axes, the margins alone are too much.
                margins, counts = margins // 2, counts * 0 + 1
            counts[np.argmax(cores / scales)] += 1
        cuts = []
        for length, count, margin in zip(shape, counts.tolist(), margins.tolist(), strict=True):
            step, along = -(-length // count), []
            size = min(step + 2 * margin, length)
            for first in range(0, length, step):
                start, stop = max(min(first - margin, length - size), 0), min(first + step, length)
                whole = slice(start, start + size)
                along.append((whole, slice(first - start, stop - start)))
            cuts.append(along)
        tiles = [Tile(*zip(*parts, strict=True)) for parts in product(*cuts)]
        return cls(tiles, tuple(map(len, cuts)))
