"""`barm fill`, when the file holds arrays."""

import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

import barm
from barm._cli import matrices, options, report, stack_files
from barm._cli.flow import SAVED, Outputs, Source
from barm._fill import arrays
from barm._fill.arrays import Axes, FilledArray, Variable
from barm._fill.fill import DEFAULTS
from barm._io.formats import choice
from barm._io.options import ReadOptions
from barm._io.stacks import writer
from barm._io.stacks.source import StackFile, dataset_at, is_dataset, is_stack
from barm._stacks.solve import DOUBLES
from barm._support import memory
from barm._support.replacing import remove, temporary_beside
from barm._support.types import Array


def holds_arrays(path: Path, variable: str | None) -> bool:
    if (suffix := choice.suffix_of(path)) in (".npz", ".mat", ".mtx") or is_stack(path, variable):
        return True
    with suppress(Exception):  # The reader of tables says what is wrong with it.
        return suffix == ".npy" and arrays.is_a_field(np.load(path, "r", allow_pickle=False))
    return False


def _sources(given: Source) -> list[StackFile]:
    """Every variable that holds measurements, unless one is named."""
    if given.variable or not is_dataset(given.file):
        return [StackFile.read(given.file, given.variable, given.reading)]
    root, whole, part = dataset_at(given.file)
    left = [whole.chosen(name, given.file) for name in options.names(given.exclude) or ()]
    names = [n for n in part.data(classes=True) if n not in left and part.variables[n].shape]
    given.reading.refuse_layout(given.file)
    return [
        StackFile.within(root, whole, n, given.reading) for n in names or [part.chosen(None, root)]
    ]


def laid_out(source: StackFile) -> tuple[Variable, Axes, int]:
    """Also gives the axis of the source's values that was put first."""
    axis = max(source.timed, key=source.variable.shape.__getitem__, default=None)
    axis = 0 if axis is None or len(source.shape) > 2 else axis
    dims = source.dims[axis], *source.dims[:axis], *source.dims[axis + 1 :]
    coded = "flag_values" in source.variable.attributes
    variable = Variable(source.key or source.name, np.moveaxis(source.values(), axis, 0), coded)
    return variable, Axes(dims, tuple(map(source.coordinate, dims)), bool(source.timed)), axis


def run(given: Source, outputs: Outputs, settings: dict[str, Any], scheduler: str | None) -> None:
    sources = _sources(given) if is_stack(given.file, given.variable) else []
    doubles = DOUBLES * sum(math.prod(own.shape) for own in sources)
    if (
        not sources
        or scheduler
        or not memory.fits(doubles)
        or choice.suffix_of(outputs.main) == SAVED
    ):
        limits = {"time_limit": settings["time_limit"], "progress": report.on_terminal()}
        matrices.run(given, outputs, partial(barm.complete, method="auto", **limits), scheduler)
        return
    main = stack_files.check_names(replace(given, exclude=None), outputs)
    with report.working("Reading", given.file):
        together = defaultdict(list)
        for source in sources:
            variable, axes, axis = laid_out(source)
            together[axes.names, variable.values.shape].append((source, variable, axes, axis))
    gappy = [s for own in together.values() for s, v, *_ in own if arrays.has_gaps(v, settings)]
    wanted = [own for own in together.values() if any(s in gappy for s, *_ in own)]
    if not gappy:
        raise ValueError(
            f"{given.file} has no gaps to fill. If a number marks them, pass it as --na."
        )
    if len(gappy) > 1 and (not writer.holds_variables(main) or stack_files.std_apart(outputs)):
        raise ValueError(
            f"{', '.join(own.key for own in gappy)} all have gaps, and that output holds one "
            "array. Write NetCDF or Zarr, give --std no file, or pass --variable."
        )
    for source in gappy:
        stack_files.check_outputs(source, outputs)
    done = []
    with report.working("Filling", given.file):
        for own in wanted:
            used = [each for each in own if not np.isnan(each[1].values).all()]
            parts = arrays.filled(
                [variable for _, variable, *_ in used], own[0][2], DEFAULTS | settings
            )
            done += [
                (s, part, axes, axis)
                for (s, _, axes, axis), part in zip(used, parts, strict=True)
                if s in gappy
            ]
    with report.working("Writing", main):
        if outputs.plot:
            _, part, axes, _ = max(done, key=lambda own: np.isnan(own[1].given).sum())
            part.plot(outputs.plot, axes)
        apart = [("std", path) for path in [stack_files.std_apart(outputs)] if path]
        draws = [(f"draw{number}", path) for number, path in enumerate(outputs.drawn)]
        for kind, path in [*apart, *draws, ("main", main)]:
            _write([(source, part, axis) for source, part, _, axis in done], kind, path, outputs)
    parts = [part for _, part, *_ in done]
    filled, guessed = arrays.counts_of(parts)
    facts = {"variables": [part.name for part in parts], "filled": filled, "guessed": guessed}
    lines = [f"Read {report.listed([part.name for part in parts])}."] * bool(sources[0].dataset)
    facts["schema"] = arrays.roles_of(parts).as_dict()
    report.finish(facts, lines + arrays.lines_of(parts), as_json=outputs.as_json, output=main)


def _write(
    done: list[tuple[StackFile, FilledArray, int]], kind: str, path: Path, outputs: Outputs
) -> None:
    """The writer changes one variable, so the others go through temporary copies."""
    folder, before = temporary_beside(path.resolve()), None
    try:
        for number, (source, part, axis) in enumerate(done, 1):
            if before:
                source = StackFile.within(
                    before, dataset_at(before)[1], source.key, ReadOptions(na=source.absent)
                )
            marked = [value for own in part.roles.markers.values() for value in own]
            source = replace(source, absent=(*source.absent, *map(repr, marked)))
            before = path
            if number < len(done):
                folder.mkdir(exist_ok=True)
                before = folder / f"{number}{path.suffix}"
            stack_files.Written(source, outputs, _frames(part, axis, outputs.seed)).write(
                kind, before
            )
    finally:
        if folder.exists():
            remove(folder)


def _frames(part: FilledArray, axis: int, seed: int) -> Callable[[str, slice], Array]:
    @cache
    def whole(name: str) -> Array:
        if name.startswith("draw"):
            return part.draw(np.random.default_rng([seed, int(name[4:])]))
        if name == "determined":
            return ~part.guessed()
        return part.std() if name == "std" else part.data()

    return lambda name, frames: np.moveaxis(whole(name), 0, axis)[frames]
