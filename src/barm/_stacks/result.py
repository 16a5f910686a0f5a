"""The `Recovery` of an array that was solved in tiles, or that has a form of its own."""

import sys
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from operator import getitem, methodcaller
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from barm._inputs.layout import Layout
from barm._results.recovery import Recovery
from barm._stacks.facts import Facts, merged
from barm._stacks.piece import ARRAYS, Piece
from barm._stacks.tiles import Plan, Tile
from barm._support import archive, checks, memory
from barm._support.types import Array, Factors, freedom

# Given a function of a tile's `Piece`, its result: at once, or delayed.
Task = Callable[[Callable[[Piece], Any]], Any]
_TYPES = {"std": float, "predictive_std": float, "determined": bool}


def _used(piece: Piece, use: Callable[[Piece], Any]) -> Any:
    return use(piece)


def _everything(shape: tuple[int, ...], piece: Piece) -> dict[str, Any]:
    return {name: piece.array(name) for name in ARRAYS} | {"facts": piece.facts(shape)}


class Tiled(Recovery):
    """Its arrays have the input's form. `factors`, lines and `predict` are of frames × cells."""

    def __init__(
        self,
        layout: Layout,
        plan: Plan,
        tasks: Sequence[Task],
        is_complex: bool,
        pieces: Sequence[Piece] = (),
    ) -> None:
        self._layout, self._plan, self._tasks, self._pieces = layout, plan, tasks, pieces
        self._type = complex if is_complex else float
        only = pieces[0].recovery if len(pieces) == 1 else None
        vars(self).update(method=only.method if only else "auto", structure=only and only.structure)
        vars(self)["_weights"] = only._weights if only else {}
        vars(self)["_cautioned"] = any(p.recovery and p.recovery._cautioned for p in pieces)

    @classmethod
    def of(cls, layout: Layout, plan: Plan, pieces: Sequence[Piece]) -> "Tiled":
        tasks = [partial(_used, piece) for piece in pieces]
        return cls(layout, plan, tasks, pieces[0].usual.dtype.kind == "c", pieces)

    @property
    def is_lazy(self) -> bool:
        """Whether the tiles are yet to be solved."""
        return not self._pieces

    @property
    def tiles(self) -> list[Tile]:
        return self._plan.tiles

    @property
    def frames_first(self) -> tuple[int, ...]:
        return self._layout.frames_first

    def relaid(self, layout: Layout) -> "Tiled":
        return Tiled(layout, self._plan, self._tasks, self._type is complex, self._pieces)

    def each(self, use: Callable[[Piece], Any]) -> list[Any]:
        return [task(use) for task in self._tasks]

    def joined(self, make: Callable[[Piece], Array]) -> Array:
        """For a result that is not lazy."""
        parts = self.each(make)
        return np.asarray(self._joined(parts, parts[0].dtype))

    @cached_property
    def _delayed(self) -> list[Any]:
        return self.each(partial(_everything, self.frames_first))

    def _joined(self, parts: list[Any], kind: type, before: tuple[int, ...] = ()) -> Any:
        """From each tile's core to the whole."""
        if len(parts) == 1:
            return parts[0]
        if not self.is_lazy:
            whole: Array = np.empty((*before, *self._layout.frames_first), kind)
            for tile, part in zip(self._plan.tiles, parts, strict=True):
                whole[(slice(None),) * len(before) + tile.own] = part
            return whole
        array, blocks = sys.modules["dask.array"], np.empty(len(parts), object)
        for number, (tile, part) in enumerate(zip(self._plan.tiles, parts, strict=True)):
            shape = *before, *(side.stop - side.start for side in tile.core)
            blocks[number] = array.from_delayed(part, shape, kind)
        return array.block(blocks.reshape(self._plan.counts).tolist())

    def bare(self, name: str) -> Any:
        """One of the four arrays, with the frames first, and a chunk for each tile if lazy."""
        if (found := vars(self).setdefault("_bare", {})).get(name) is None:
            parts = [piece.array(name) for piece in self._pieces]
            parts = parts or [everything[name] for everything in self._delayed]
            found[name] = self._joined(parts, _TYPES.get(name, self._type))
        return found[name]

    def learn(self, facts: Sequence[Facts]) -> None:
        """Take each tile's facts from a run that has just been made, to spare another."""
        vars(self)["facts"] = merged(list(facts))

    @cached_property
    def facts(self) -> Facts:
        facts = self.each(methodcaller("facts", self.frames_first))
        return merged(list(sys.modules["dask"].compute(*facts)) if self.is_lazy else facts)

    def __getattr__(self, name: str) -> Any:
        if name in ("undetermined_rows", "undetermined_columns", "thin_rows", "thin_columns"):
            return self.facts.lines[name]
        if name in Facts._fields:
            return getattr(self.facts, name)
        raise AttributeError(f"'Recovery' object has no attribute {name!r}")

    @cached_property
    def matrix(self) -> Any:
        return self._layout.dressed(self.bare("matrix"))

    @cached_property
    def std(self) -> Any:
        return self._layout.dressed(self.bare("std"))

    @cached_property
    def predictive_std(self) -> Any:
        return self._layout.dressed(self.bare("predictive_std"))

    @cached_property
    def determined(self) -> Any:
        return self._layout.dressed(self.bare("determined"), attributes=False)

    @cached_property
    def outliers(self) -> Any:
        frames, *others = self.facts.outliers
        places = np.array([*others[: self._layout.axis], frames, *others[self._layout.axis :]])
        return tuple(places[: len(self.shape), np.lexsort(places[::-1])])

    def _table(self, name: str) -> Any:
        return (values := self.bare(name)).reshape(len(values), -1)

    @cached_property
    def factors(self) -> Any:
        """A cell that no frame shows has zeros in Vt."""
        if len(self._pieces) == 1 and (only := self._pieces[0]).recovery:
            U, s, Vt = only.recovery.factors
            wide = np.zeros((len(s), len(only.solved)), Vt.dtype)
            wide[:, only.solved] = Vt
            return U, s, wide
        advice = "Use .matrix, which is built a tile at a time."
        memory.require(5.0 * np.prod(self.shape, dtype=float), "Factoring the whole", advice)
        whole = Factors.of_matrix(np.nan_to_num(np.asarray(self._table("matrix"))))
        U, s, V = whole.select(whole.s > 1e-10 * whole.s[0])
        return U, s, V.T

    @property
    def shape(self) -> Any:
        return self._layout.shape

    @property
    def degrees_of_freedom(self) -> int:
        U, _, Vt = self.factors
        symmetric = bool(self.structure) and self._type is float
        return freedom((len(U), Vt.shape[1]), self.rank, symmetric=symmetric)

    def sample(self, n_draws: int, *, noise: bool = False, random_state: Any = None) -> Any:
        count = checks.count(n_draws, "n_draws")
        if not self.is_lazy:
            size = 2.0 * count * np.prod(self.shape, dtype=float)
            memory.require(size, f"{count:,} draws of this array", "Ask for fewer at a time.")
        seeds = np.random.default_rng(random_state).integers(2**63, size=len(self._tasks))
        pairs = zip(self._tasks, seeds, strict=True)
        parts = [task(methodcaller("sample", count, noise, seed)) for task, seed in pairs]
        draws = np.moveaxis(self._joined(parts, self._type, (count,)), 1, 1 + self._layout.axis)
        return draws if len(self.shape) > 1 else draws[:, :, 0]

    def _cells(self, name: str, rows: Any, cols: Any) -> Any:
        frames, *others = self._layout.frames_first
        i, j = self._places(rows, cols, (frames, int(np.prod(others))))
        values, at = self.bare(name), (i.ravel(), *np.unravel_index(j.ravel(), others))
        return np.asarray(getitem(values.vindex if self.is_lazy else values, at)).reshape(i.shape)[
            ()
        ]

    def predict(self, rows: Any, cols: Any, return_std: bool = False) -> Any:
        values = self._cells("matrix", rows, cols)
        return (values, self._cells("std", rows, cols)) if return_std else values

    def is_determined(self, rows: Any, cols: Any) -> Any:
        return self._cells("determined", rows, cols)

    def save(self, path: str | PathLike[str]) -> None:
        """Coordinates and chunks are not saved: the result opens with plain arrays."""
        pieces = self._pieces
        if self.is_lazy:
            advice = "Write its arrays instead, with to_zarr."
            memory.require(12.0 * np.prod(self.shape, dtype=float), "Saving this result", advice)
            pieces = sys.modules["dask"].compute(*self.each(lambda piece: piece))
        arrays, facts = {"counts": np.array(self._plan.counts)}, {"axis": self._layout.axis}
        facts["axes"] = len(self.shape)
        for number, piece in enumerate(pieces):
            own, said = piece.recovery._state() if piece.recovery else ({}, {})
            ends = [[(side.start, side.stop) for side in part] for part in piece.tile]
            own |= {"tile": np.array(ends), "shown": piece.seen, "solved": piece.solved}
            own["usual"] = piece.usual
            arrays |= {f"{number}/{name}": array for name, array in own.items()}
            facts |= {f"{number}/{name}": fact for name, fact in said.items()}
        archive.write(Path(path), "stack", arrays, facts)

    @classmethod
    def _restore(cls, saved: archive.Archive) -> "Tiled":
        counts, pieces = saved.array("counts", "i", (None,)).tolist(), []
        for number in range(int(np.prod(counts))):
            part = saved.part(f"{number}/")
            ends = part.array("tile", "i", (2, len(counts), 2)).tolist()
            tile = Tile(*(tuple(slice(*side) for side in sides) for sides in ends))
            seen = part.array("shown", "b", tuple(side.stop - side.start for side in tile.whole))
            solved = part.array("solved", "b", (seen[0].size,))
            usual = part.array("usual", "fc", (2, len(solved)), finite=False)
            recovery = Recovery._restore(part) if solved.any() else None
            pieces.append(Piece(tile, seen, solved, recovery, usual))
        (frames, *others), axis = (side.stop for side in tile.whole), saved.fact("axis", int)
        layout = Layout((*others[:axis], frames, *others[axis:])[: saved.fact("axes", int)], axis)
        return cls.of(layout, Plan([piece.tile for piece in pieces], tuple(counts)), pieces)

    def __repr__(self) -> str:
        kind = {1: "-step series", 2: " matrix"}.get(len(self.shape), " stack")
        title = f"Recovery of a {'×'.join(map(str, self.shape))}{kind}"
        if self.is_lazy and "facts" not in vars(self):
            return f"{title}, in {len(self._tasks):,} tiles that are solved when it is computed"
        rank = f"rank {'up to ' * (len(self._tasks) > 1)}{self.facts.rank}"
        return self._summary(title, rank)
