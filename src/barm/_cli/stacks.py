"""`barm complete` and `barm separate`, when the file holds a stack."""

import math
import tempfile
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

import barm
from barm import _plots
from barm._cli import cluster, matrices, options, report
from barm._files.formats import choice
from barm._files.options import ReadOptions
from barm._files.stacks import writer
from barm._files.stacks.source import StackFile
from barm._files.writing.writer import write_columns
from barm._inputs.layout import Layout
from barm._stacks import spilled
from barm._stacks.piece import Piece
from barm._stacks.result import Tiled
from barm._stacks.solve import DOUBLES
from barm._support import memory
from barm._support.io import TEMPORARY
from barm._support.types import Array

_FACTORS = ".npz"


def refuse(path: Path, **given: object) -> None:
    for name, value in given.items():
        if value is not None and value is not False:
            raise ValueError(f"--{name} does not apply to a stack, which {path} holds.")


@dataclass
class _Solved:
    source: StackFile
    result: Tiled
    frames: Callable[[str, slice], Array]
    seconds: float

    def outliers(self, path: Path) -> None:
        """Places are numbered from 0, along the file's own axes."""
        places, source = self.result.facts.outliers, self.source
        seen, expected = np.zeros((2, places.shape[1]))
        for frames in source.slabs():
            here = (places[0] >= frames.start) & (places[0] < frames.stop)
            at = places[0, here] - frames.start, *places[1:, here]
            seen[here], expected[here] = (
                source.values(frames)[at],
                self.frames("matrix", frames)[at],
            )
        order = np.argsort(-np.abs(seen - expected), kind="stable")
        names = [*writer.sizes(source), "seen", "expected"]
        write_columns(path, names, [each[order] for each in (*self._places, seen, expected)])

    @property
    def _places(self) -> list[Array]:
        frames, *others = self.result.facts.outliers
        return [*others[: self.source.axis], frames, *others[self.source.axis :]]

    def finish(self, notes: list[str], more: dict[str, Any], output: Path, as_json: bool) -> None:
        result, source = self.result, self.source
        facts = matrices.facts_of(result, self.seconds, whole=len(result.tiles) == 1)
        facts |= {"variable": source.name, "shape": list(source.stored.shape)}
        facts["outliers"] = [axis.tolist() for axis in self._places]
        if source.dataset is not None and len(source.shape) > 2:
            notes = [
                f"Read {source.name}, with frames along {source.stored.dims[source.axis]}.",
                *notes,
            ]
        matrices.finish(result, facts | more, notes, output, as_json)


@contextmanager
def _solved(
    source: StackFile,
    solve: Callable[[Any], Any],
    makers: spilled.Makers,
    output: Path,
    scheduler: str | None,
) -> Iterator[_Solved]:
    """On Dask if that is asked for, or needed. The answer then waits in files beside the output."""
    doubles, start = DOUBLES * math.prod(source.shape), time.perf_counter()
    if not scheduler and not find_spec("distributed"):
        advice = "With the 'dask' extra it is solved in tiles: pip install 'barm-lowrank[dask]'"
        memory.require(doubles, f"The stack in {source.path}", advice)
    with ExitStack() as stack:
        lazy = scheduler or not memory.fits(doubles)
        client = stack.enter_context(cluster.client(scheduler)) if lazy else None
        with report.working("Reading", source.path):
            values = source.lazy() if lazy else source.values()
        result = solve(values)
        if result.is_lazy:
            prefix, suffix = TEMPORARY.split("*")
            scratch = tempfile.TemporaryDirectory(suffix, prefix, output.resolve().parent, True)
            folder = Path(stack.enter_context(scratch))
            stack.callback(client.close)  # type: ignore[union-attr]  # Before the folder goes.
            spilled.spill(result, makers, folder, client, progress=report.on_terminal())

            def frames(name: str, part: slice) -> Array:
                return spilled.read(folder, name, result.tiles, part)
        else:
            whole = {name: result.joined(make) for name, make in makers.items()}

            def frames(name: str, part: slice) -> Array:
                return np.asarray(whole[name][part])

        with report.working("Writing", output):
            yield _Solved(source, result, frames, time.perf_counter() - start)


def _draw(noise: bool, seed: tuple[int, int], piece: Piece) -> Array:
    return np.asarray(piece.sample(1, noise, [*seed, *(side.start for side in piece.tile.own)])[0])


def _save(solved: _Solved, path: Path) -> None:
    solved.result.relaid(Layout(tuple(solved.source.stored.shape), solved.source.axis)).save(path)


def complete(
    file: Path,
    output: Path | None,
    *,
    variable: str | None,
    reading: ReadOptions,
    settings: dict[str, Any],
    denoise: bool,
    leave_guesses: bool,
    std: Path | None,
    outliers: Path | None,
    draws: int,
    seed: int,
    plot: Path | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    if output is None:
        raise ValueError("A stack cannot go to standard output. Name a file with -o.")
    writer.check(output, (*writer.SUFFIXES, _FACTORS))
    inside = choice.suffix_of(output) in (*choice.NETCDF, *choice.ZARR)
    apart = None if std in (options.IN_THE_OUTPUT, output) else std
    if std and not (apart or inside):
        raise ValueError(f"{output} holds one array, so --std needs a file of its own.")
    if choice.suffix_of(output) == _FACTORS and (
        draws or leave_guesses or output.resolve() == file.resolve()
    ):
        raise ValueError("An .npz output is the saved result. Write the stack as .npy or .nc.")
    writer.check(apart)
    choice.check_output(outliers, choice.TABLES)
    _plots.check_plot(plot)
    options.check_apart(
        file, output, apart, outliers, plot, *(drawn := options.numbered(output, draws))
    )
    source = StackFile.read(file, variable, reading)
    if not denoise:
        _require_gaps(source)

    names = ["matrix", *["std"] * bool(std or plot), *["determined"] * leave_guesses]
    makers: spilled.Makers = {name: methodcaller("array", name) for name in names}
    makers |= {f"draw{n}": partial(_draw, not denoise, (seed, n)) for n in range(draws)}
    with _solved(source, partial(barm.complete, **settings), makers, output, scheduler) as solved:

        def where_new(name: str, elsewhere: float, frames: slice) -> Array:
            values = solved.frames(name, frames)
            if leave_guesses and name != "std":
                values = np.where(solved.frames("determined", frames), values, np.nan)
            return (
                values if denoise else np.where(np.isnan(source.values(frames)), values, elsewhere)
            )

        deviations = partial(where_new, "std", 0.0)
        if apart:
            writer.write_derived(source, apart, deviations, *writer.about_std(source))
        if outliers:
            solved.outliers(outliers)
        for number, path in enumerate(drawn):
            writer.write_filled(source, path, partial(where_new, f"draw{number}", np.nan))
        if plot:
            _plot(plot, solved, partial(where_new, "matrix", np.nan), deviations)
        if choice.suffix_of(output) == _FACTORS:
            _save(solved, output)
        else:
            new = partial(where_new, "matrix", np.nan)
            writer.write_filled(source, output, new, deviations if std and inside else None)
    gaps, guessed = solved.result.facts.gaps, solved.result.facts.guessed
    notes = [report.guesses_line(guessed, gaps, left=leave_guesses)]
    if (
        land := math.prod(source.shape[1:])
        - (gaps + solved.result.n_measurements) // source.shape[0]
    ):
        notes.append(f"No frame shows {land:,} of the cells, so they stay gaps.")
    solved.finish(notes, {"gaps": gaps, "guessed": guessed, "draws": draws}, output, as_json)


def _require_gaps(source: StackFile) -> None:
    first = None
    for frames in source.slabs():
        gaps = np.isnan(source.values(frames))
        first = gaps[0] if first is None else first
        if np.any(gaps != first) or (gaps.ndim == 2 and 0 < first.mean() < 1):
            return
    if first is None or first.all():
        raise ValueError(f"{source.path} has no observed values: every cell is a gap.")
    but = ", but for cells that no frame shows" * bool(first.any())
    raise ValueError(
        f"{source.path} has no gaps{but}. If a number marks them, pass it as --na; to estimate "
        "the observed cells again, pass --denoise."
    )


def _plot(path: Path, solved: _Solved, new: writer.Frames, std: writer.Frames) -> None:
    """Of a few frames, the one whose gaps are nearest to half of what could be seen."""
    source = solved.source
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
    axes = [(name, length) for name, length in writer.sizes(source).items()]
    axes.insert(0, axes.pop(source.axis))
    # Of further axes, such as depth or colour, the first place is shown.
    kept = sorted(np.argsort([-length for length in given.shape], kind="stable")[:2])
    at = tuple(slice(None) if axis in kept else 0 for axis in range(given.ndim))
    places = {axes[axis][0]: source.coordinate(axes[axis][0]) for axis in kept}
    units = str(source.attributes.get("units", ""))
    _plots.plot_frame(path, [panel[at] for panel in panels], places, title, units)


def separate(
    file: Path,
    output: Path | None,
    *,
    foreground: Path | None,
    outliers: Path | None,
    variable: str | None,
    reading: ReadOptions,
    settings: dict[str, Any],
    scheduler: str | None,
    as_json: bool,
) -> None:
    if (main := output or foreground) is None:
        raise ValueError("A stack cannot go to standard output. Pass -o, --foreground or both.")
    writer.check(output, (*writer.SUFFIXES, _FACTORS))
    writer.check(foreground)
    choice.check_output(outliers, choice.TABLES)
    options.check_apart(file, None, output, foreground, outliers)
    source = StackFile.read(file, variable, reading)
    makers: spilled.Makers = {"matrix": methodcaller("array", "matrix"), "wild": Piece.wild}
    with _solved(source, partial(barm.separate, **settings), makers, main, scheduler) as solved:

        def apart(frames: slice) -> Array:
            background = solved.frames("matrix", frames)
            moved = np.where(solved.frames("wild", frames), source.values(frames), background)
            return np.asarray(moved - background)

        if outliers:
            solved.outliers(outliers)
        if foreground:
            about = writer.about(source, "foreground")
            writer.write_derived(source, foreground, apart, source.name, about)
        if output and choice.suffix_of(output) == _FACTORS:
            _save(solved, output)
        elif output:
            writer.write_filled(source, output, partial(solved.frames, "matrix"))
    share = solved.result.facts.outliers.shape[1] / solved.result.n_measurements
    solved.finish([f"The foreground is {share:.1%} of the entries."], {}, main, as_json)
