"""Write a stack a slab at a time. The output appears whole, or the old one stays."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from barm._files.formats import choice
from barm._files.formats.choice import suffix_of
from barm._files.stacks import datasets, pages
from barm._files.stacks.source import StackFile
from barm._support import io
from barm._support.types import Array

SUFFIXES = *choice.STACKS, ".npy"
# Gives these frames of an array.
Frames = Callable[[slice], Array]


def check(path: Path | None, allowed: tuple[str, ...] = SUFFIXES) -> None:
    if path is None:
        return
    if path.suffix.lower() not in allowed:
        raise ValueError(f"Cannot write a stack to {path}: use one of {', '.join(allowed)}.")
    if not (path.suffix.lower() in choice.ZARR and datasets.is_store(path)):
        io.check_writable(path)
    if path.suffix.lower() in (*choice.ZARR, *choice.NETCDF):
        for name in ("xarray", "zarr" if path.suffix.lower() in choice.ZARR else "netCDF4"):
            datasets.library(name)


def write_filled(source: StackFile, path: Path, new: Frames, std: Frames | None = None) -> None:
    """The source, with the `new` values where they are not NaN, and with `std` beside them."""

    def numbers(frames: slice) -> Array:
        stored, values = source.numbers(frames).copy(), new(frames)
        changed = ~np.isnan(values)
        stored[changed] = source.coding.numbers(values[changed])
        return stored

    def unpacked(frames: slice) -> Array:
        return np.where(np.isnan(values := new(frames)), source.values(frames), values)

    if suffix_of(path) not in (*choice.NETCDF, *choice.ZARR):
        # These formats have no attributes, by which to unpack numbers or to know a marker.
        same = isinstance(source.stored, pages.Pages) and suffix_of(path) in choice.TIFF
        if same or not (source.dataset is not None or source.attributes):
            _write_plain(source, path, numbers, source.stored.dtype, marked=True)
        else:
            _write_plain(source, path, unpacked, source.values(slice(1)).dtype, marked=False)
        return
    with _dataset(source, path, whole=True) as editor:
        _store(source, editor.variable(source.name), numbers)
        if std:
            name, attributes = about_std(source)
            _add(source, editor, name, attributes, std)
            others = str(source.attributes.get("ancillary_variables", "")).split()
            names = " ".join(dict.fromkeys([*others, name]))
            editor.describe(source.name, {"ancillary_variables": names})


def about_std(source: StackFile) -> tuple[str, dict[str, Any]]:
    """The name and the attributes of the variable that holds the error bars."""
    attributes = about(source, "standard deviation")
    if standard := source.attributes.get("standard_name"):
        attributes["standard_name"] = f"{standard} standard_error"
    return f"{source.name}_std", attributes


def about(source: StackFile, what: str) -> dict[str, Any]:
    given, kept = source.attributes, ("units", "coordinates", "grid_mapping")
    title = f"{what} of {given.get('long_name', source.name)}"
    return {"long_name": title} | {name: given[name] for name in kept if name in given}


def write_derived(
    source: StackFile, path: Path, values: Frames, name: str, attributes: dict[str, Any]
) -> None:
    """Values that the source's packing may not hold, on its coordinates."""
    if suffix_of(path) not in (*choice.NETCDF, *choice.ZARR):
        _write_plain(source, path, values, _float(source), marked=False)
        return
    with _dataset(source, path, whole=False) as editor:
        _add(source, editor, name, attributes, values)


def _float(source: StackFile) -> Any:
    return np.result_type(source.stored.dtype, np.float32)


def sizes(source: StackFile) -> dict[str, int]:
    names = ["frame", *(f"axis_{axis}" for axis in range(1, len(source.shape)))]
    return dict(zip(getattr(source.stored, "dims", names), source.stored.shape, strict=True))


def _add(
    source: StackFile, editor: datasets.Editor, name: str, attributes: Any, values: Frames
) -> None:
    editor.add(name, sizes(source), _float(source), np.nan)
    editor.describe(name, attributes)
    _store(source, editor.variable(name), values)


def _store(source: StackFile, target: Any, values: Frames) -> None:
    for frames in source.slabs():
        target[source.index(frames)] = np.moveaxis(values(frames), 0, source.axis)


@contextmanager
def _dataset(source: StackFile, path: Path, *, whole: bool) -> Iterator[datasets.Editor]:
    """With all that the source holds if `whole`, and else with its coordinates."""
    zarr, dataset = suffix_of(path) in choice.ZARR, source.dataset
    copied = whole and dataset is not None and zarr == source.path.is_dir()
    with io.replacing(path) as temporary:
        if copied:
            datasets.copy(source.path, temporary)
        else:
            dataset = datasets.library("xarray").Dataset() if dataset is None else dataset
            large = [n for n, v in dataset.data_vars.items() if v.ndim > 2 and not whole]
            datasets.save(
                dataset.drop_vars([source.name, *large], errors="ignore"), temporary, zarr=zarr
            )
        with datasets.edited(temporary, source.group if copied else None) as editor:
            if whole and not copied:
                attributes = dict(source.attributes)
                fill = attributes.pop("_FillValue", None)
                editor.add(source.name, sizes(source), source.stored.dtype, fill)
                editor.describe(source.name, attributes)
            yield editor


def _write_plain(source: StackFile, path: Path, values: Frames, kind: Any, *, marked: bool) -> None:
    with io.replacing(path) as temporary:
        slabs = map(values, source.slabs())
        if suffix_of(path) == ".npy":
            shape = tuple(map(int, source.stored.shape))
            _store(source, np.lib.format.open_memmap(temporary, "w+", kind, shape), values)
        elif isinstance(source.stored, pages.Pages):
            source.stored.write_like(temporary, slabs, kind, marked=marked)
        else:
            pages.write(temporary, slabs, source.shape, kind)
