"""Write a stack a slab at a time. The output appears whole and checked, or the old one stays."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from barm._io.formats import choice
from barm._io.formats.choice import suffix_of
from barm._io.stacks import pages, stores
from barm._io.stacks.contents import FILL, Attributes, Contents, Variable, joined, library
from barm._io.stacks.datasets import New, Plan, format_of
from barm._io.stacks.source import StackFile
from barm._support.extras import need
from barm._support.guard import Part, Parts, guard
from barm._support.replacing import check_writable, replacing
from barm._support.types import Array

SUFFIXES = *choice.STACKS, ".npy"
# GDAL would take these files beside an output for its notes, its overviews and its mask.
_SIDECARS = ".aux.xml", ".ovr", ".msk"
# Gives these frames of an array.
Frames = Callable[[slice], Array]


def holds_variables(path: Path) -> bool:
    return suffix_of(path) in (*choice.NETCDF, *choice.ZARR)


def check_name(path: Path | None, allowed: tuple[str, ...] = SUFFIXES) -> None:
    if path is None:
        return
    if path.suffix.lower() not in allowed:
        raise ValueError(f"Cannot write a stack to {path}: use one of {', '.join(allowed)}.")
    if not (suffix_of(path) in choice.ZARR and stores.is_store(path)):
        check_writable(path)
    if holds_variables(path):
        library("zarr" if suffix_of(path) in choice.ZARR else "netCDF4")
    elif suffix_of(path) in choice.TIFF:
        need("tifffile", "images", "Writing a TIFF file")


def check(source: StackFile, path: Path, *, derived: bool, std: bool = False) -> None:
    """Fail before any work is done if the filled stack, or `derived` values, cannot go there."""
    ours, theirs = source.path.resolve(), path.resolve()
    if ours in theirs.parents or theirs in ours.parents or (derived and ours == theirs):
        raise ValueError(f"Cannot write {path}: it holds the input, or lies inside it.")
    if getattr(source.stored, "bands_differ", False) and (derived or not _repaints(source, path)):
        raise ValueError(
            f"The bands of {source.path} have different scales, so only a filled TIFF file can be "
            f"written, and not {path}."
        )
    if holds_variables(path) and derived:
        _derived_plan(source, path, source.values, source.name, {}).rehearse(path)
    elif holds_variables(path):
        _filled_plan(source, path, source.values, source.values if std else None).rehearse(path)


def _repaints(source: StackFile, path: Path) -> bool:
    return suffix_of(source.path) in choice.TIFF and suffix_of(path) in choice.TIFF


def _numbers(source: StackFile, new: Frames) -> Frames:
    def numbers(frames: slice) -> Array:
        stored, values = source.numbers(frames).copy(), new(frames)
        changed = ~np.isnan(values)
        stored[changed] = source.variable.held(source.coding.numbers(values[changed]))
        return stored

    return numbers


def _unpacked(source: StackFile, new: Frames) -> Frames:
    return lambda frames: np.where(np.isnan(values := new(frames)), source.values(frames), values)


def write_filled(source: StackFile, path: Path, new: Frames, std: Frames | None = None) -> None:
    """The source, with the `new` values where they are not NaN, and with `std` beside them."""
    if holds_variables(path):
        _filled_plan(source, path, new, std).write(path)
    elif _repaints(source, path):
        _repaint(source, path, _numbers(source, new))
    elif source.dataset or source.variable.attributes or getattr(source.stored, "masks", None):
        # These formats have no attributes, by which to unpack numbers or to know a marker.
        _write_plain(source, path, _unpacked(source, new), source.coding.kind)
    else:
        _write_plain(source, path, _numbers(source, new), source.variable.dtype)


def about_std(source: StackFile) -> tuple[str, Attributes]:
    """The name and the attributes of the variable that holds the error bars."""
    attributes = about(source, "standard deviation")
    if standard := source.variable.attributes.get("standard_name"):
        attributes["standard_name"] = f"{standard} standard_error"
    return f"{source.name}_std", attributes


def about(source: StackFile, what: str) -> Attributes:
    given, kept = source.variable.attributes, ("units", "coordinates", "grid_mapping")
    title = f"{what} of {given.get('long_name', source.name)}"
    return {"long_name": title} | {name: given[name] for name in kept if name in given}


def write_derived(
    source: StackFile, path: Path, values: Frames, name: str, attributes: Attributes
) -> None:
    """Values that the source's packing may not hold, on its coordinates."""
    if holds_variables(path):
        _derived_plan(source, path, values, name, attributes).write(path)
    else:
        _write_plain(source, path, values, _float(source))


def _float(source: StackFile) -> np.dtype[Any]:
    return np.result_type(source.variable.dtype, np.float32)


def _new(source: StackFile, values: Frames, kind: Any) -> New:
    return New(lambda at: np.moveaxis(values(at[-1]), 0, source.axis).astype(kind), source.axis)


def _like(source: StackFile, kind: np.dtype[Any], attributes: Attributes) -> Variable:
    attributes = attributes | {FILL: kind.type(np.nan)}
    return replace(source.variable, dtype=kind, attributes=attributes, unwritten=None)


def _with_range(source: StackFile, variable: Variable, numbers: Frames) -> Variable:
    """`actual_range` grows to hold the fills. In a packed variable's own type, it is packed."""
    old = np.ravel(variable.attributes["actual_range"])
    ends = np.array(
        [
            [np.fmin.reduce(values, None), np.fmax.reduce(values, None)]
            for values in (source.coding.values(numbers(frames)) for frames in source.slabs())
        ]
    )
    ends = ends[~np.isnan(ends)]
    ends = source.coding.numbers(ends) if old.dtype == variable.dtype else ends
    if old.dtype.kind not in "iuf" or not len(ends):
        return variable
    new = np.array([min(*old, *ends), max(*old, *ends)], old.dtype)
    return replace(variable, attributes=variable.attributes | {"actual_range": new})


def _filled_plan(source: StackFile, path: Path, new: Frames, std: Frames | None) -> Plan:
    dataset, variable, values = source.dataset, source.variable, _numbers(source, new)
    same = format_of(path) is format_of(source.path) and not (std and not source.key)
    copied = dataset if same else None
    if getattr(source.stored, "masks", None):
        variable, values = _like(source, source.coding.kind, {}), _unpacked(source, new)
    elif not copied and variable.unwritten is not None:
        marked = source.coding.is_marker(np.array([variable.unwritten]))[0]
        variable = variable if marked else replace(variable, unwritten=None)
    if "actual_range" in variable.attributes:
        variable = _with_range(source, variable, values)
    key = source.key if copied else source.key or source.name
    variables = {name: own for name, own in (dataset or Contents()).variables.items() if name}
    fresh = {key: _new(source, values, variable.dtype)}
    if std:
        name, attributes = about_std(source)
        if (beside := joined(key.rpartition("/")[0], name)) in variables:
            raise ValueError(
                f"{source.path} has a variable {name} already. Give --std a file of its own."
            )
        variables[beside] = _like(source, _float(source), attributes)
        fresh[beside] = _new(source, std, _float(source))
        others = str(variable.attributes.get("ancillary_variables", "")).split()
        more = {"ancillary_variables": " ".join(dict.fromkeys([*others, name]))}
        variable = replace(variable, attributes=variable.attributes | more)
    if not source.key and not copied and variable.unwritten is not None:  # A lone Zarr array.
        variable = replace(variable, attributes={FILL: variable.unwritten} | variable.attributes)
    contents = Contents((dataset or Contents()).groups, variables | {key: variable})
    return Plan(contents, fresh, source.path if dataset else None, copied).converted(path)


def _derived_plan(
    source: StackFile, path: Path, values: Frames, name: str, attributes: Attributes
) -> Plan:
    """With the source's coordinates, and their bounds."""
    dataset, kind = source.dataset or Contents(), _float(source)
    key = joined(source.key.rpartition("/")[0], name)
    helpers = dataset.helpers(source.key, ancillary=False) if source.key else set()
    variables = {name: own for name, own in dataset.variables.items() if name in helpers}
    variables[key] = _like(source, kind, attributes)
    groups = {
        g: own
        for g, own in dataset.groups.items()
        if not g or any(name.startswith(f"{g}/") for name in variables)
    }
    new = {key: _new(source, values, kind)}
    return Plan(Contents(groups, variables), new, source.path if helpers else None).converted(path)


def _slab_parts(source: StackFile, values: Frames) -> Parts:
    for frames in source.slabs():
        found = values(frames)
        yield Part(name := f"the stack from frame {frames.start} on", np.asarray(found))
        yield Part(f"the mask of {name}", np.ma.is_masked(found))


def _repaint(source: StackFile, path: Path, numbers: Frames) -> None:
    def parts(file: Path, values: Frames) -> Parts:
        yield from source.stored.surroundings(file, path.name)
        yield from _slab_parts(source, values)

    def read(new: Path) -> Parts:
        stored = type(source.stored)(new)
        return parts(new, lambda frames: stored[frames,])

    with replacing(path, guard(lambda: parts(source.path, numbers), read), _SIDECARS) as new:
        source.stored.rewrite(new, map(numbers, source.slabs()))


def _write_plain(source: StackFile, path: Path, values: Frames, kind: Any) -> None:
    """An NPY file has the source's order of axes, and a TIFF file has the frames first."""
    is_npy = suffix_of(path) == ".npy"

    def meant(frames: slice) -> Array:
        return np.asarray(values(frames), kind)

    def read(new: Path) -> Parts:
        stored: Any = (
            np.moveaxis(np.load(new, "r"), source.axis, 0) if is_npy else pages.opened(new)
        )
        if stored.shape != source.shape:  # TIFF keeps no axis of length one.
            stored = np.reshape(stored[slice(None),], source.shape)
        return _slab_parts(source, lambda frames: stored[frames,])

    with replacing(path, guard(lambda: _slab_parts(source, meant), read), _SIDECARS) as new:
        if is_npy:
            target = np.lib.format.open_memmap(new, "w+", kind, source.variable.shape)
            if hasattr(os, "posix_fallocate"):  # A full disk under a mapped file would be a crash.
                with new.open("r+b") as stream:
                    os.posix_fallocate(stream.fileno(), 0, new.stat().st_size)
            for frames in source.slabs():
                np.moveaxis(target, source.axis, 0)[frames] = meant(frames)
            target.flush()
            del target
        elif suffix_of(source.path) in choice.TIFF:
            source.stored.write_like(new, map(meant, source.slabs()), kind)
        else:
            pages.write(new, map(meant, source.slabs()), source.shape, kind)
