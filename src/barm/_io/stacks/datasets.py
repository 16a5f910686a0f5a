"""Write a NetCDF file or a Zarr store from a plan of its contents, and check it by that plan."""

import os
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from barm._io.formats import choice
from barm._io.stacks import netcdf, stores
from barm._io.stacks.contents import FILL, Contents, Index, Variable
from barm._support.guard import Part, Parts, guard
from barm._support.io import apart, parsing
from barm._support.replacing import remove, replacing, temporary_beside
from barm._support.types import Array


def _format_at(path: Path) -> Any:
    """The module that reads and writes what is there, whatever its name."""
    return stores if path.is_dir() else netcdf


def format_of(path: Path) -> Any:
    """The same for a path that may be yet to be written."""
    return stores if choice.suffix_of(path) in choice.ZARR else _format_at(path)


def listing(path: Path) -> Contents:
    with parsing(path, (own := _format_at(path)).KIND):
        own.require_whole(path)
        found: Contents = own.listing(path)
    return found


@dataclass(frozen=True)
class Stored:
    """A variable's numbers, which are read when it is sliced. It travels as its names."""

    path: Path
    name: str

    def __getitem__(self, at: Index) -> Array:
        own = _format_at(self.path)
        with own.opened(self.path) as root:
            return np.asarray(own.array(root, self.name)[at or ...])


class New(NamedTuple):
    """Numbers that the source does not have."""

    numbers: Callable[[Index], Array]
    axis: int
    """The one along which they come in slabs."""


@dataclass(frozen=True)
class Plan:
    contents: Contents
    new: dict[str, New]
    source: Path | None
    """The file from which the other variables come."""
    copied: Contents | None = None
    """All of that file, if the output starts as a copy of it."""

    def converted(self, path: Path) -> "Plan":
        """The same in the format of `path`. Raises `ValueError` if that cannot hold it."""
        own, variables = format_of(path), dict(self.contents.variables)
        for name, variable in variables.items():
            if not (self.copied and name in self.copied.variables):
                if not (adapted := own.adapted(self._marked(name, variable))):
                    raise ValueError(
                        f"Cannot write {path}: a {own.KIND} has no type for {name}, which is "
                        f"{variable.dtype}. Keep the input's format."
                    )
                variables[name] = adapted
        groups = {n: own.adapted_attributes(each) for n, each in self.contents.groups.items()}
        return replace(self, contents=Contents(groups, variables))

    def _marked(self, name: str, variable: Variable) -> Variable:
        """The other format does not know what this one reads where nothing was written."""
        attributes, marker = dict(variable.attributes), variable.unwritten
        if variable.dtype.kind not in "iuf":
            attributes.pop(FILL, None)
        elif self.source and FILL not in attributes and marker is not None and marker == marker:
            stored = Stored(self.source, name)
            if any(np.any(stored[at] == marker) for at in variable.slabs()):
                attributes[FILL] = marker
        return replace(variable, attributes=attributes)

    def _slabs(self, name: str) -> Iterator[Index]:
        axis = self.new[name].axis if name in self.new else 0
        return self.contents.variables[name].slabs(axis)

    def _numbers(self, names: list[str]) -> Iterator[tuple[str, Index, Array]]:
        for name in (name for name in names if name in self.new):
            yield from ((name, at, self.new[name].numbers(at)) for at in self._slabs(name))
        if self.source and (others := [name for name in names if name not in self.new]):
            yield from self._read(self.source, others)

    def _read(self, path: Path, names: list[str]) -> Iterator[tuple[str, Index, Array]]:
        with (own := _format_at(path)).opened(path) as root:
            for name in names:
                stored = own.array(root, name)
                yield from ((name, at, np.asarray(stored[at or ...])) for at in self._slabs(name))

    def _build(self, own: Any, path: Path, *, numbers: bool) -> None:
        variables, old = self.contents.variables, self.copied.variables if self.copied else {}
        if self.copied and self.source:
            _copy(self.source, path)
        else:
            own.create(path, self.contents.groups)
        if added := {name: each for name, each in variables.items() if name not in old}:
            own.add(path, added)
        for name in old.keys() & self.new.keys():
            before, after = old[name].attributes, variables[name].attributes
            if more := {key: value for key, value in after.items() if value is not before.get(key)}:
                own.describe(path, name, own.adapted_attributes(more))
        names = [name for name in variables if name in self.new or name not in old]
        with own.edited(path, names) as root:
            for name, at, values in self._numbers(names * numbers):
                own.store(own.array(root, name), at, values)

    def rehearse(self, path: Path) -> None:
        """Lay out an empty file beside `path`, to see that its names and attributes are allowed."""
        if not self.copied:
            try:
                self._build(format_of(path), trial := temporary_beside(path), numbers=False)
            except Exception as error:
                raise ValueError(f"Cannot write {path}: {error}") from error
            finally:
                remove(trial)

    def write(self, path: Path) -> None:
        own = format_of(path)
        names = sorted(self.contents.variables, key=lambda name: name not in self.new)

        def read(new: Path) -> Parts:
            return _parts(own.listing(new), self._read(new, names))

        with replacing(
            path, guard(lambda: _parts(self.contents, self._numbers(names)), read)
        ) as new:
            build = partial(self._build, own, new, numbers=True)
            apart(build) if own is netcdf else build()


def _parts(contents: Contents, numbers: Iterator[tuple[str, Index, Array]]) -> Parts:
    for name, attributes in sorted(contents.groups.items()):
        yield Part(f"the attributes of the group /{name}", attributes)
    for name, own in sorted(contents.variables.items()):
        layout = {"its axes": own.dims, "its shape": own.shape, "its type": own.dtype}
        yield Part(f"the variable {name}", layout | own.attributes)
    yield from (Part(f"the variable {name}", values) for name, _, values in numbers)


def _copy(source: Path, target: Path) -> None:
    """The copy can be written, even if the source cannot."""
    if source.is_dir():
        for folder, _, files in os.walk(source, followlinks=True):
            (own := target / Path(folder).relative_to(source)).mkdir()
            for name in files:
                shutil.copyfile(Path(folder, name), own / name)
    else:
        shutil.copyfile(source, target)
