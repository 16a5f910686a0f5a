"""Ways to clean an estimate: turn it to a basis, and shrink each coefficient by its local energy.

The basis along the frames is always the estimate's own principal components, so that it is the
low rank that does the cleaning. The ways differ in what they assume within a frame.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial, reduce
from itertools import pairwise
from typing import Protocol

import numpy as np
from scipy import fft, ndimage

from barm._support.hermitian import Structure
from barm._support.numbers import squares
from barm._support.threads import over_rows, side_by_side
from barm._support.types import Array, Ints

Random = np.random.Generator
# Multiplies an array by a covariance, raised to the given power.
Covariance = Callable[[Array, float], Array]

# The cells in a block. Small blocks follow edges and large ones textures, so they take turns.
_BLOCKS, _WIDE_BLOCKS = (16, 64), (64, 256)
# Frequencies this far apart in a block still share much of their energy.
_SHARING = 0.7
# At most this many frames share their components, so that the work is linear in a film's length.
_WINDOW = 64
# Blocks are worked on this many numbers at a time, which the processor's cache can hold.
_BATCH = 2**16
# A matrix without an order is shrunk between the nuclear norm's way (1/2) and a block's way (1).
_POWER = 0.7


class Shrinkage(Protocol):
    @property
    def ordered(self) -> bool:
        """Whether it takes neighbouring cells to be alike."""

    def __call__(self, x: Array, threshold: float, step: int, random: Random) -> Array:
        """The estimate without what is weaker than the threshold."""

    def prior(self, x: Array, variance: Callable[[Array], Array], random: Random) -> Covariance:
        """Independent coefficients, each with the `variance` of its local energy in `x`."""

    def pooled(self, values: Array, count: float) -> Array:
        """For each cell, the mean of about `count` or more cells that are like it."""


def candidates(shape: tuple[int, ...], structure: Structure | None) -> list[Shrinkage]:
    """A matrix may be a picture, or a film whose frames were flattened."""
    if len(shape) > 2:
        return [Blocks(0), Unordered(None)]
    return [
        Blocks(None),
        Blocks(None, _WIDE_BLOCKS),
        Blocks(int(shape[0] > shape[1])),
        Unordered(structure),
    ]


def _gain(energies: Array, threshold: float, power: float = 1.0) -> Array:
    """Wiener's gain, if the energy is that of the signal plus noise of the threshold's size."""
    ratio = np.maximum(energies, threshold**2, out=energies)
    np.divide(threshold**2, ratio, out=ratio)
    return np.asarray(np.subtract(1, ratio if power == 1 else ratio**power, out=ratio))


def _components(table: Array) -> Array:
    """Orthonormal columns, strongest first, that span the table's columns."""
    count = table.size // (4 * _BATCH + len(table) ** 2) + 1
    tasks = [partial(_gram, part) for part in np.array_split(table, count, axis=1)]
    gram = np.sum(side_by_side(tasks, float(table.size * len(table))), axis=0)
    return np.asarray(np.linalg.eigh(gram)[1][:, ::-1].copy())


def _gram(table: Array) -> Array:
    return np.asarray(table @ table.conj().T)


@dataclass(frozen=True)
class Unordered:
    """Neighbours mean nothing, so a component has one energy in all its cells."""

    structure: Structure | None
    ordered: bool = False

    def __call__(self, x: Array, threshold: float, step: int, random: Random) -> Array:
        table = x.reshape(len(x), -1)
        edge = threshold * sum(map(math.sqrt, table.shape))  # The largest that noise would give.
        if self.structure:
            values, U = np.linalg.eigh(table)
            values = np.maximum(values, 0) if self.structure == "psd" else values
            return np.asarray((U * (values * _gain(values**2, edge, _POWER))) @ U.conj().T)
        wide = table.T if (tall := len(table) > table.shape[1]) else table
        parts = (U := _components(wide)).conj().T @ wide
        wide = (U * _gain(squares(parts).sum(axis=1), edge, _POWER)) @ parts
        return np.asarray((wide.T if tall else wide).reshape(x.shape))

    def prior(self, x: Array, variance: Callable[[Array], Array], random: Random) -> Covariance:
        """The paper's symmetric form: the rows have a covariance, and the columns another."""
        U, s, Vt = np.linalg.svd(table := x.reshape(len(x), -1), full_matrices=False)
        rows, cols = s**2 / table.shape[1] / 2, s**2 / len(table) / 2
        inside, none = variance(np.add.outer(rows, cols)), variance(np.zeros(1, s.dtype))
        rows, cols = variance(rows), variance(cols)

        def times(other: Array, power: float) -> Array:
            flat, rest = other.reshape(table.shape), none**power
            left, right = U.conj().T @ flat, flat @ Vt.conj().T
            across, down = rows[:, None] ** power - rest, cols**power - rest
            core = (inside**power - rest - across - down) * (left @ Vt.conj().T)
            found = rest * flat + U @ (across * left + core @ Vt) + (right * down) @ Vt
            return np.asarray(found.reshape(x.shape))

        return times

    def pooled(self, values: Array, count: float) -> Array:
        table = values.reshape(len(values), -1)
        lines = np.outer(table.mean(axis=1), table.mean(axis=0) / (table.mean() or 1))
        return np.asarray((lines + (table - lines) / max(count, 1)).reshape(values.shape))


@cache
def _cosines(sides: tuple[int, ...]) -> tuple[Array, Array]:
    """A block's transform, and the weights with which each frequency borrows others' energy."""
    waves = reduce(np.kron, [fft.dct(np.eye(side), axis=0, norm="ortho") for side in sides])
    places = np.indices(sides).reshape(len(sides), -1, 1)
    weights = np.exp(-np.sum((places - places.mT) ** 2, axis=0) / (2 * _SHARING**2))
    weights[1:, 0] = 0  # A bright block need not be a busy one.
    return waves.astype(np.float32), (weights / weights.sum(axis=1)[:, None]).astype(np.float32)


def _mixed(matrix: Array, blocks: Array) -> Array:
    """A real matrix times the first axis. Real and imaginary parts go through as one array."""
    flat = blocks.reshape(len(blocks), -1).view(np.float32)
    return np.asarray((matrix @ flat).view(blocks.dtype).reshape(blocks.shape))


class _Tiling:
    """Blocks that cover a frame from a random corner. Beyond its edges, the frame is mirrored."""

    def __init__(self, shape: tuple[int, ...], cells: int, random: Random) -> None:
        side = max(round(cells ** (1 / max(sum(length > 1 for length in shape), 1))), 2)
        sides = tuple(min(side, length) for length in shape)
        self.waves, self.sharing = _cosines(sides)
        self.cells: Ints = np.zeros((1, 1), np.intp)
        """For each place in a block and each block, which cell of the frame lies there."""
        self.inside = np.ones((1, 1), dtype=bool)
        for length, own in zip(shape, sides, strict=True):
            start = -random.integers(own) * (own < length)
            at = np.arange(own)[:, None] + np.arange(start, length, own)
            mirrored = np.minimum(np.maximum(at, -1 - at), 2 * length - 1 - at)
            count = len(self.cells) * own
            self.cells = (self.cells[:, None, :, None] * length + mirrored[:, None]).reshape(
                count, -1
            )
            self.inside = (self.inside[:, None, :, None] & (at == mirrored)[:, None]).reshape(
                count, -1
            )

    def each(self, frames: int, task: Callable[[slice], None]) -> None:
        """Call the task on batches of blocks, which do not depend on the number of threads."""
        size, blocks = self.cells.shape
        step = _BATCH // (size * frames) + 1

        def some(first: int, stop: int) -> None:
            for batch in range(first, stop):
                task(slice(batch * step, (batch + 1) * step))

        over_rows(some, -(-blocks // step), 30.0 * self.cells.size * frames)

    def analyse(self, cells: Array, U: Array, part: slice, *, mirror: bool = True) -> Array:
        """From cells × frames to frequencies × blocks × components."""
        blocks = cells[self.cells[:, part]]
        if not mirror:
            blocks[~self.inside[:, part]] = 0
        return _mixed(self.waves, (blocks.reshape(-1, len(U)) @ U.conj()).reshape(blocks.shape))

    def put_back(self, cells: Array, U: Array, part: slice, coefficients: Array) -> None:
        inside = self.inside[:, part]
        cells[self.cells[:, part][inside]] = _mixed(self.waves.T, coefficients)[inside] @ U.T


@dataclass(frozen=True)
class Blocks:
    """Neighbouring cells are alike, so each component is taken to cosines in small blocks."""

    axis: int | None
    """The one that counts the frames, or None for a single picture."""
    sizes: tuple[int, ...] = _BLOCKS
    ordered: bool = True

    def _frames(self, x: Array) -> Array:
        return x[None] if self.axis is None else np.moveaxis(x, self.axis, 0)

    def _windows(self, x: Array, random: Random) -> list[tuple[slice, Array]]:
        """Runs of frames that are cut at random places, each with its components."""
        sequence = self._frames(x)
        step = 2 * _WINDOW // 3
        shift = random.integers(step // 2, _WINDOW) if len(sequence) > _WINDOW else _WINDOW
        cuts = pairwise([0, *range(shift, len(sequence) - step // 2, step), len(sequence)])
        return [(slice(a, b), _components(sequence[a:b].reshape(b - a, -1))) for a, b in cuts]

    def _filtered(
        self,
        x: Array,
        tiling: _Tiling,
        windows: list[tuple[slice, Array]],
        change: Callable[[Array, int, slice], object],
        *,
        mirror: bool = True,
    ) -> Array:
        """`change` alters the coefficients of a window and a batch of blocks, in place."""
        result = np.empty_like(x)

        def window(number: int, frames: slice, U: Array) -> None:
            sequence = self._frames(x)[frames]
            cells = sequence.reshape(len(sequence), -1).T
            cleaned = np.empty(cells.shape, x.dtype)

            def batch(part: slice) -> None:
                coefficients = tiling.analyse(cells, U, part, mirror=mirror)
                change(coefficients, number, part)
                tiling.put_back(cleaned, U, part, coefficients)

            tiling.each(len(sequence), batch)
            self._frames(result)[frames] = cleaned.T.reshape(sequence.shape)

        for number, (frames, U) in enumerate(windows):
            window(number, frames, U)
        return result

    def __call__(self, x: Array, threshold: float, step: int, random: Random) -> Array:
        tiling = _Tiling(self._frames(x).shape[1:], self.sizes[step % len(self.sizes)], random)

        def shrink(coefficients: Array, window: int, part: slice) -> None:
            coefficients *= _gain(_mixed(tiling.sharing, squares(coefficients)), threshold)

        return self._filtered(x, tiling, self._windows(x, random), shrink)

    def prior(self, x: Array, variance: Callable[[Array], Array], random: Random) -> Covariance:
        tiling, windows = (
            _Tiling(self._frames(x).shape[1:], self.sizes[0], random),
            self._windows(x, random),
        )
        variances: dict[tuple[int, int], Array] = {}

        def learn(coefficients: Array, window: int, part: slice) -> None:
            variances[window, part.start] = variance(_mixed(tiling.sharing, squares(coefficients)))

        self._filtered(x, tiling, windows, learn)

        def times(other: Array, power: float) -> Array:
            def scale(coefficients: Array, window: int, part: slice) -> None:
                coefficients *= variances[window, part.start] ** power

            return self._filtered(other, tiling, windows, scale, mirror=False)

        return times

    def pooled(self, values: Array, count: float) -> Array:
        axes = sum(length > 1 for length in values.shape)
        reach = max(count, 1) ** (1 / max(axes, 1)) / math.sqrt(4 * math.pi)
        return np.asarray(ndimage.gaussian_filter(values, reach, truncate=2.5))
