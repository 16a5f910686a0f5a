"""`barm complete` and `barm separate`, when the file holds a stack."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from operator import methodcaller
from pathlib import Path
from typing import Any

import numpy as np

from barm import _plots
from barm._cli import cluster, flow, options, report
from barm._cli.flow import SAVED, Outputs, Solver, Source, Summary
from barm._inputs.layout import Layout, Placed
from barm._io.formats import choice
from barm._io.stacks import writer
from barm._io.stacks.source import StackFile
from barm._io.writing.writer import write_columns
from barm._stacks import spilled
from barm._stacks.piece import Piece
from barm._stacks.result import Tiled
from barm._stacks.solve import DOUBLES
from barm._support import memory
from barm._support.replacing import remove, temporary_beside
from barm._support.types import Array

_FOR_MATRICES = "weights", "triplets", "at", "mask", "shape", "columns", "exclude", "base"


@contextmanager
def solved(
    given: Source, outputs: Outputs, solve: Solver, scheduler: str | None
) -> Iterator["SolvedStack"]:
    """On Dask if that is asked for, or needed. The answer then waits in files beside the output."""
    beside = check_names(given, outputs)
    source = StackFile.read(given.file, given.variable, given.reading)
    check_outputs(source, outputs)
    if not outputs.denoise:
        _require_gaps(source, bool(solve.keywords.get("fill_unseen")))
    doubles, start = DOUBLES * math.prod(source.shape), time.perf_counter()
    if not scheduler and not find_spec("distributed"):
        advice = "With the 'dask' extra it is solved in tiles: pip install 'barm-lowrank[dask]'"
        memory.require(doubles, f"The stack in {source.path}", advice)
    with ExitStack() as stack:
        lazy, makers = scheduler or not memory.fits(doubles), _makers(outputs)
        client = stack.enter_context(cluster.client(scheduler)) if lazy else None
        with report.working("Reading", source.path):
            values = source.lazy() if lazy else source.values()
        result = solve(placed(source, values))
        if result.is_lazy:
            (folder := temporary_beside(beside.resolve())).mkdir()
            stack.callback(remove, folder)
            stack.callback(client.close)  # type: ignore[union-attr]  # Before the folder goes.
            spilled.spill(result, makers, folder, client, progress=report.on_terminal())

            def frames(name: str, part: slice) -> Array:
                return spilled.read(folder, name, result.tiles, part).reshape(-1, *source.shape[1:])
        else:
            whole = {name: result.joined(make) for name, make in makers.items()}

            def frames(name: str, part: slice) -> Array:
                return np.reshape(whole[name][part], (-1, *source.shape[1:]))

        yield SolvedStack(source, outputs, frames, result, time.perf_counter() - start)


def placed(source: StackFile, values: Any) -> Placed:
    return Placed(values, tuple(map(source.coordinate, source.dims)))


def refuse_options_of_matrices(given: Source) -> None:
    for name in _FOR_MATRICES:
        if (value := getattr(given, name)) is not None and value is not False:
            raise ValueError(f"--{name} does not apply to a stack, which {given.file} holds.")


def check_names(given: Source, outputs: Outputs) -> Path:
    """Returns the first of the outputs."""
    refuse_options_of_matrices(given)
    if (first := outputs.main or outputs.foreground) is None:
        ways = "Pass -o, --foreground or both" if outputs.background else "Name a file with -o"
        raise ValueError(f"A stack cannot go to standard output. {ways}.")
    writer.check_name(outputs.main, (*writer.SUFFIXES, SAVED))
    if outputs.std and not (std_apart(outputs) or writer.holds_variables(first)):
        raise ValueError(f"{first} holds one array, so --std needs a file of its own.")
    if choice.suffix_of(outputs.main) == SAVED and (
        outputs.draws or outputs.leave_guesses or first.resolve() == given.file.resolve()
    ):
        raise ValueError("An .npz output is the saved result. Write the stack as .npy or .nc.")
    writer.check_name(std_apart(outputs))
    writer.check_name(outputs.foreground)
    outputs.check(given.file, folders=True)
    return first


def std_apart(outputs: Outputs) -> Path | None:
    return None if outputs.std in (options.IN_THE_OUTPUT, outputs.main) else outputs.std


def check_outputs(source: StackFile, outputs: Outputs) -> None:
    if outputs.main and choice.suffix_of(outputs.main) != SAVED:
        writer.check(source, outputs.main, derived=False, std=_std_inside(source, outputs))
    for path in filter(None, (std_apart(outputs), outputs.foreground)):
        writer.check(source, path, derived=True)


def _std_inside(source: StackFile, outputs: Outputs) -> bool:
    """A file of variables gets the error bars too, unless that name is taken and they go apart."""
    wanted = bool(outputs.std and outputs.main and writer.holds_variables(outputs.main))
    taken = source.dataset and f"{source.key}_std" in source.dataset.variables
    return wanted and not (taken and std_apart(outputs))


def _makers(outputs: Outputs) -> spilled.Makers:
    """The arrays that the outputs need from each tile."""
    names = ["matrix", *(["std"] if outputs.std or outputs.plot else [])]
    names += ["determined"] * outputs.leave_guesses
    makers: spilled.Makers = {name: methodcaller("array", name) for name in names}
    for n in range(outputs.draws):
        makers[f"draw{n}"] = partial(_draw, not outputs.denoise, (outputs.seed, n))
    return makers | ({"wild": Piece.outlying} if outputs.foreground else {})


def _draw(noise: bool, seed: tuple[int, int], piece: Piece) -> Array:
    return np.asarray(piece.sample(1, noise, [*seed, *(side.start for side in piece.tile.own)])[0])


@dataclass
class Written:
    source: StackFile
    outputs: Outputs
    frames: Callable[[str, slice], Array]

    def write(self, kind: str, path: Path | None) -> None:
        assert path
        source, fill, std = self.source, partial(self._new, "matrix"), partial(self._new, "std")
        if kind.startswith("draw"):
            writer.write_filled(source, path, partial(self._new, kind))
        elif kind == "std":
            if std_apart(self.outputs):
                writer.write_derived(source, path, std, *writer.about_std(source))
        else:
            writer.write_filled(
                source, path, fill, std if _std_inside(source, self.outputs) else None
            )

    def _new(self, name: str, frames: slice) -> Array:
        """NaN where a cell stays as it is; and there its deviation is zero."""
        values = self.frames(name, frames)
        if self.outputs.leave_guesses and name != "std":
            values = np.where(self.frames("determined", frames), values, np.nan)
        if self.outputs.denoise:
            return values
        gaps = np.isnan(self.source.values(frames))
        return np.where(gaps, values, 0.0 if name == "std" else np.nan)


@dataclass
class SolvedStack(Written):
    result: Tiled
    seconds: float

    def write(self, kind: str, path: Path | None) -> None:
        assert path
        source = self.source
        if kind == "outliers":
            self._write_outliers(path)
        elif kind == "foreground":
            about = writer.about(source, "foreground")
            writer.write_derived(source, path, self._foreground, source.name, about)
        elif kind == "plot":
            _plot(path, self, partial(self._new, "matrix"), partial(self._new, "std"))
        elif choice.suffix_of(path) == SAVED:
            self.result.relaid(Layout(source.variable.shape, source.axis)).save(path)
        else:
            super().write(kind, path)

    def _foreground(self, frames: slice) -> Array:
        background = self.frames("matrix", frames)
        moved = np.where(self.frames("wild", frames), self.source.values(frames), background)
        return np.asarray(moved - background)

    def _write_outliers(self, path: Path) -> None:
        """Places are numbered from 0, along the file's own axes."""
        places, source = self.result.facts.outliers[: len(self.source.shape)], self.source
        seen, expected = np.zeros((2, places.shape[1]))
        for frames in source.slabs():
            here = (places[0] >= frames.start) & (places[0] < frames.stop)
            at = places[0, here] - frames.start, *places[1:, here]
            seen[here], expected[here] = (
                source.values(frames)[at],
                self.frames("matrix", frames)[at],
            )
        order = np.argsort(-np.abs(seen - expected), kind="stable")
        names = [*source.variable.dims, "seen", "expected"]
        write_columns(path, names, [each[order] for each in (*self._places, seen, expected)])

    @property
    def _places(self) -> list[Array]:
        frames, *others = self.result.facts.outliers[: len(self.source.shape)]
        return [*others[: self.source.axis], frames, *others[self.source.axis :]]

    def summary(self) -> Summary:
        result, source, notes = self.result, self.source, []
        facts = flow.facts_of(result, self.seconds, whole=len(result.tiles) == 1)
        facts |= {"variable": source.name, "shape": list(source.variable.shape)}
        facts["outliers"] = [axis.tolist() for axis in self._places]
        if source.dataset is not None and len(source.shape) > 2:
            notes.append(f"Read {source.name}, with frames along {source.dims[0]}.")
        if getattr(source.stored, "stale_previews", False):
            notes.append("The smaller previews in the TIFF file were not filled.")
        if self.outputs.background:
            return facts, notes
        gaps, guessed = result.facts.gaps, result.facts.guessed
        notes.append(report.guesses_line(guessed, gaps, left=self.outputs.leave_guesses))
        if land := math.prod(source.shape[1:]) - (gaps + result.n_measurements) // source.shape[0]:
            notes.append(
                f"No frame shows {land:,} of the places. They stay empty, and are not counted."
            )
        return facts | {"gaps": gaps, "guessed": guessed, "draws": self.outputs.draws}, notes


def _require_gaps(source: StackFile, fill_unseen: bool) -> None:
    first, fill_unseen = None, fill_unseen or len(source.shape) <= 2 or source.shape[0] == 1
    for frames in source.slabs():
        gaps = np.isnan(source.values(frames))
        first = gaps[0] if first is None else first
        if np.any(gaps != first) or (fill_unseen and 0 < first.mean() < 1):
            return
    if first is None or first.all():
        raise ValueError(f"{source.path} has no observed values: every cell is a gap.")
    but = ", but for cells that no frame shows, which --fill-unseen fills" if first.any() else ""
    raise ValueError(
        f"{source.path} has no gaps{but}. If a number marks them, pass it as --na; to estimate "
        "the observed cells again, pass --denoise."
    )


def _plot(path: Path, solved: SolvedStack, new: writer.Frames, std: writer.Frames) -> None:
    """Of a few frames, the one whose gaps are nearest to half of what could be seen."""
    source = solved.source
    if len(source.shape) == 1:
        columns = (own(slice(0, source.shape[0]))[:, None] for own in (source.values, new, std))
        _plots.plot_series(path, [source.name], None, *columns)
        return
    if len(source.shape) == 2:
        frames, title = slice(0, source.shape[0]), source.name
    else:
        numbers = np.unique(np.linspace(0, source.shape[0] - 1, 9).astype(int)).tolist()
        seen = [np.mean(~np.isnan(source.values(slice(n, n + 1)))) for n in numbers]
        whole = np.mean(~np.isnan(solved.frames("matrix", slice(0, 1))))
        number = numbers[int(np.argmin(np.abs(np.array(seen) - whole / 2)))]
        frames, title = slice(number, number + 1), f"{source.name}, frame {number}"
    given, values = source.values(frames), new(frames)
    panels = [given, np.where(np.isnan(values), given, values), std(frames)]
    # Of further axes, such as depth or colour, the first place is shown.
    kept = sorted(np.argsort([-length for length in given.shape], kind="stable")[:2])
    at = tuple(slice(None) if axis in kept else 0 for axis in range(given.ndim))
    places = {source.dims[axis]: source.coordinate(source.dims[axis]) for axis in kept}
    units = str(source.variable.attributes.get("units", ""))
    _plots.plot_frame(path, [panel[at] for panel in panels], places, title, units)
