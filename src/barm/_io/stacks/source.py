"""The stack in a file: its stored numbers, read a slab of frames at a time, and what they mean."""

import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from barm._inputs.layout import names_time
from barm._io.formats import arrays, choice
from barm._io.formats.choice import suffix_of
from barm._io.options import ReadOptions
from barm._io.stacks import datasets, pages, stores
from barm._io.stacks.coding import Coding
from barm._io.stacks.contents import Contents, Variable
from barm._support.extras import need
from barm._support.io import is_packed, opened, parsing
from barm._support.types import Array

# Cells in a chunk for Dask.
_CHUNK = 2**21


def _axes(stream: Any) -> int:
    old = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    return len(read(stream)[0])


def is_dataset(path: Path) -> bool:
    return suffix_of(path) in (*choice.NETCDF, *choice.ZARR) or stores.is_store(path)


def is_stack(path: Path, variable: str | None) -> bool:
    """By its extension; or for NumPy's files, by the axes of the array that would be read."""
    if (suffix := suffix_of(path)) in choice.TIFF or is_dataset(path):
        return True
    with suppress(Exception):  # The reader of matrices says what is wrong with it.
        if suffix == ".npy":
            with opened(path) as stream:
                return _axes(stream) not in (0, 2)
        if suffix == ".npz":
            with zipfile.ZipFile(path) as file:
                axes = {name[:-4]: _axes(file.open(name)) for name in file.namelist()}
            if "format" in axes:  # A sparse matrix, whose blocks may have three axes.
                return False
            return (
                axes[variable] > 2
                if variable
                else 2 not in axes.values() and max(axes.values()) > 2
            )
    return False


def dataset_at(path: Path) -> tuple[Path, Contents, Contents]:
    """The file or whole store that `path` is in, its contents, and those under `path`."""
    path, inner = stores.located(path) if path.is_dir() else (path, "")
    whole = datasets.listing(path)
    own = {n: v for n, v in whole.variables.items() if f"{n}/".startswith(f"{inner}/") or not inner}
    return path, whole, Contents(whole.groups, own)


@dataclass(frozen=True, eq=False)
class StackFile:
    path: Path
    stored: Any
    """Reads numbers when it is sliced."""
    variable: Variable
    absent: tuple[str, ...]
    """What the user calls gaps."""
    key: str = ""
    """The variable's name in the dataset, with its groups."""
    dataset: Contents | None = None

    @classmethod
    def read(cls, path: Path, variable: str | None, options: ReadOptions) -> "StackFile":
        options.refuse_layout(path)
        stored: Any
        suffix, attributes = suffix_of(path), {}
        if is_dataset(path):
            root, whole, part = dataset_at(path)
            if variable and root != path:
                variable = whole.near(f"{stores.located(path)[1]}/", variable) or variable
            return cls.within(
                root, whole, (whole if variable else part).chosen(variable, path), options
            )
        if suffix in choice.TIFF:
            attributes = (stored := pages.opened(path)).attributes
        elif suffix == ".npy" and not is_packed(path):
            stored = _Mapped(path)
        else:
            found = arrays.read_arrays(path, suffix)
            names = [variable] if variable else [name for name in found if found[name].ndim > 2]
            if len(names) > 1:
                raise ValueError(f"{path} has several stacks: {', '.join(names)}. Pass --variable.")
            stored, variable = arrays.pick(found, names[0], path), None
        if variable:
            raise ValueError(f"--variable does not apply to {path}, which holds one array.")
        dims = "frame", *(f"axis_{axis}" for axis in range(1, len(stored.shape)))
        about = Variable(dims, tuple(map(int, stored.shape)), np.dtype(stored.dtype), attributes)
        return cls(path, stored, about, tuple(options.na))

    @classmethod
    def within(cls, path: Path, dataset: Contents, key: str, options: ReadOptions) -> "StackFile":
        if not (variable := dataset.variables[key]).shape:
            raise ValueError(f"{key} in {path} is a single number.")
        stored = datasets.Stored(path.resolve(), key)
        return cls(path, stored, variable, tuple(options.na), key, dataset)

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2] or "data"

    @cached_property
    def coding(self) -> Coding:
        def sample() -> Array:
            slabs = list(self.slabs())
            return np.ma.compressed(self.numbers(slabs[len(slabs) // 2]))

        own = self.variable
        # Zero is what Zarr fills with unless it is told otherwise, so it is no sign of a gap.
        return Coding.of(own.dtype, own.attributes, self.absent, own.unwritten or None, sample)

    @cached_property
    def timed(self) -> list[int]:
        """The variable's axes that are time."""
        attributes = {name: own.attributes for name, (_, own) in self._coordinates.items()}
        dims = enumerate(self.variable.dims if self.dataset else ())
        return [axis for axis, name in dims if names_time(name, attributes.get(name, {}))]

    @cached_property
    def axis(self) -> int:
        """The one that counts the frames."""
        shape = self.variable.shape
        return max(self.timed if len(shape) > 2 else (), key=shape.__getitem__, default=0)

    def frames_first(self, each: tuple[Any, ...]) -> tuple[Any, ...]:
        return each[self.axis], *each[: self.axis], *each[self.axis + 1 :]

    @property
    def shape(self) -> tuple[int, ...]:
        """With the frames first, as in all that follows."""
        return self.frames_first(self.variable.shape)

    @property
    def dims(self) -> tuple[str, ...]:
        return self.frames_first(self.variable.dims)

    def slabs(self) -> Iterator[slice]:
        return (at[-1] for at in self.variable.slabs(self.axis))

    def numbers(self, frames: slice) -> Array:
        at = *[slice(None)] * self.axis, frames
        return np.moveaxis(_read(self.path, self.stored, at), self.axis, 0)

    def values(self, frames: slice = slice(None)) -> Array:
        return self.coding.values(self.numbers(frames))

    @cached_property
    def _coordinates(self) -> dict[str, tuple[str, Variable]]:
        found = {}
        for name, length in zip(self.variable.dims, self.variable.shape, strict=True):
            key = self.dataset and self.dataset.near(self.key, name)
            if self.dataset and key and self.dataset.variables[key].shape == (length,):
                found[name] = key, self.dataset.variables[key]
        return found

    def coordinate(self, name: str) -> Array | None:
        key, own = self._coordinates.get(name, ("", None))
        if not own or own.dtype.kind not in "iuf":
            return None
        return _read(self.path, datasets.Stored(self.path, key), (slice(None),))

    def lazy(self) -> Any:
        array = need("dask.array", "dask", "A stack that is larger than memory")
        shape, kind = self.variable.shape, self.coding.kind
        before = self.variable.chunks or (1, *shape[1:])
        chunks = array.core.normalize_chunks("auto", shape, 8 * _CHUNK, "f8", before)
        source = _Values(
            self.path, self.stored, self.coding, self.axis, self.shape, kind, len(shape)
        )
        chunks = chunks[self.axis], *chunks[: self.axis], *chunks[self.axis + 1 :]
        return array.from_array(
            source, chunks, name=False, meta=np.zeros(0, kind), inline_array=True
        )


def _read(path: Path, stored: Any, at: tuple[slice, ...]) -> Array:
    with parsing(path, "stack"):
        found: Array = np.asanyarray(stored[at])
    return found


@dataclass(frozen=True)
class _Values:
    """What a worker reads its chunks from, with the frames first.

    If Dask moved the axis instead, it would read whole chunks where a tile needs only a part.
    """

    path: Path
    stored: Any
    coding: Coding
    axis: int
    shape: tuple[int, ...]
    dtype: Any
    ndim: int

    def __getitem__(self, at: tuple[slice, ...]) -> Array:
        at = *at[1 : self.axis + 1], at[0], *at[self.axis + 1 :]
        return np.moveaxis(self.coding.values(_read(self.path, self.stored, at)), self.axis, 0)


class _Mapped:
    """An NPY file that can be sliced, and that travels as its name."""

    def __init__(self, path: Path) -> None:
        self._path = path.resolve()
        with parsing(path, "NumPy file"):
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        self.shape, self.dtype = array.shape, array.dtype

    def __getitem__(self, at: tuple[slice, ...]) -> Array:
        return np.array(np.load(self._path, mmap_mode="r", allow_pickle=False)[at])
