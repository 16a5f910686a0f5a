"""The stack in a file: its stored numbers, read a slab of frames at a time, and what they mean."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from barm._files.formats import arrays, choice
from barm._files.formats.choice import suffix_of
from barm._files.options import ReadOptions
from barm._files.stacks import datasets, pages
from barm._files.stacks.coding import Coding
from barm._inputs.layout import time_axis
from barm._support.extras import need
from barm._support.io import is_packed, opened, parsing
from barm._support.types import Array

# Cells in a slab, and in a chunk for Dask.
_SLAB, _CHUNK = 2**24, 2**21


def _axes(stream: Any) -> int:
    old = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    return len(read(stream)[0])


def is_stack(path: Path, variable: str | None) -> bool:
    """By its extension; or for NumPy's files, by the axes of the array that would be read."""
    if (suffix := suffix_of(path)) in choice.STACKS or datasets.is_store(path):
        return True
    with suppress(Exception):  # The reader of matrices says what is wrong with it.
        if suffix == ".npy":
            with opened(path) as stream:
                return _axes(stream) > 2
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


@dataclass(frozen=True, eq=False)
class StackFile:
    path: Path
    stored: Any
    """Reads numbers when it is sliced."""
    coding: Coding
    name: str = "data"
    dataset: Any = None
    group: str | None = None
    axis: int = 0
    """The one that counts the frames."""
    attributes: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path, variable: str | None, options: ReadOptions) -> "StackFile":
        options.refuse_layout(path)
        suffix, stored = suffix_of(path), None
        if suffix in (*choice.NETCDF, *choice.ZARR) or path.is_dir():
            group, _, name = (variable or "").rpartition("/")
            stored = datasets.opened(path, group or None)
            if hasattr(stored, "data_vars"):
                name = datasets.variable_of(stored, name or None, path)
                array = stored[name]
                coding = Coding.of(array.dtype, datasets.attributes_of(array, path), options.na)
                axis = time_axis(array) * (array.ndim > 2)
                return cls(
                    path, array.variable, coding, name, stored, group or None, axis, array.attrs
                )
            attributes = dict(stored.attrs)
        elif suffix in choice.TIFF:
            attributes = (stored := pages.Pages(path)).attributes
        elif suffix == ".npy" and not is_packed(path):
            stored, attributes = _Mapped(path), {}
        else:
            found = arrays.read_arrays(path, suffix)
            names = [variable] if variable else [name for name in found if found[name].ndim > 2]
            if len(names) > 1:
                raise ValueError(f"{path} has several stacks: {', '.join(names)}. Pass --variable.")
            stored, attributes, variable = arrays.pick(found, names[0], path), {}, None
        if variable:
            raise ValueError(f"--variable does not apply to {path}, which holds one array.")
        return cls(
            path, stored, Coding.of(stored.dtype, attributes, options.na), attributes=attributes
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """With the frames first, as in all that follows."""
        shape = tuple(self.stored.shape)
        return shape[self.axis], *shape[: self.axis], *shape[self.axis + 1 :]

    @property
    def _kept_in(self) -> tuple[int, ...] | None:
        """The chunks that the file is stored in, in its own order."""
        encoding = getattr(
            self.stored, "encoding", {"chunks": getattr(self.stored, "chunks", None)}
        )
        found: tuple[int, ...] | None = encoding.get("chunks") or encoding.get("chunksizes")
        return found

    def slabs(self) -> Iterator[slice]:
        frames, size = self.shape[0], max(math.prod(self.shape[1:]), 1)
        step, chunk = max(_SLAB // size, 1), self._kept_in[self.axis] if self._kept_in else 1
        step = max(step // chunk, 1) * chunk if chunk * size < 4 * _SLAB else step
        return (slice(first, min(first + step, frames)) for first in range(0, frames, step))

    def index(self, frames: slice) -> tuple[slice, ...]:
        return *[slice(None)] * self.axis, frames

    def numbers(self, frames: slice) -> Array:
        return np.moveaxis(_read(self.path, self.stored, self.index(frames)), self.axis, 0)

    def values(self, frames: slice = slice(None)) -> Array:
        return self.coding.values(self.numbers(frames))

    def coordinate(self, name: str) -> Array | None:
        known = self.dataset is not None and name in self.dataset.coords
        return (
            self.dataset[name].values if known and self.dataset[name].dtype.kind in "iuf" else None
        )

    def lazy(self) -> Any:
        array = need("dask.array", "dask", "A stack that is larger than memory")
        shape, kind = self.stored.shape, self.coding.values(np.zeros(0, self.stored.dtype)).dtype
        before = self._kept_in or (1, *shape[1:])
        chunks = array.core.normalize_chunks("auto", shape, 8 * _CHUNK, "f8", before)
        source = _Values(self.path, self.stored, self.coding, shape, kind, len(shape))
        values = array.from_array(
            source, chunks, name=False, meta=np.zeros(0, kind), inline_array=True
        )
        return np.moveaxis(values, self.axis, 0)


def _read(path: Path, stored: Any, at: tuple[slice, ...]) -> Array:
    with parsing(path, "stack"):
        return np.asarray(stored[at])


@dataclass(frozen=True)
class _Values:
    """What a worker reads its chunks from."""

    path: Path
    stored: Any
    coding: Coding
    shape: tuple[int, ...]
    dtype: Any
    ndim: int

    def __getitem__(self, at: tuple[slice, ...]) -> Array:
        return self.coding.values(_read(self.path, self.stored, at))


class _Mapped:
    """An NPY file that can be sliced, and that travels as its name."""

    def __init__(self, path: Path) -> None:
        self._path = path.resolve()
        with parsing(path, "NumPy file"):
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        self.shape, self.dtype = array.shape, array.dtype

    def __getitem__(self, at: tuple[slice, ...]) -> Array:
        return np.array(np.load(self._path, mmap_mode="r", allow_pickle=False)[at])
