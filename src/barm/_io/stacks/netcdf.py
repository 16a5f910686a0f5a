"""NetCDF files. `stores` has the same functions for Zarr."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from barm._io.stacks.contents import FILL, Attributes, Contents, Variable, joined, library
from barm._support.io import rehearse

KIND = "NetCDF file"
# The library must not be used by two threads at once.
_LOCK = threading.RLock()
# While a variable has such an attribute, the libraries round all that is written to it.
_ROUNDING = "least_significant_digit", "_Quantize"


@contextmanager
def opened(path: Path, mode: str = "r") -> Iterator[Any]:
    with _LOCK, library("netCDF4").Dataset(path, mode) as file:
        yield file


def array(file: Any, name: str) -> Any:
    found = file[name]
    found.set_auto_maskandscale(False)
    found.set_auto_chartostring(False)
    return found


def _attributes(owner: Any) -> Attributes:
    return {name: owner.getncattr(name) for name in owner.ncattrs()}


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for child in group.groups.values():
        yield from _groups(child)


def listing(path: Path) -> Contents:
    found, defaults = Contents(), library("netCDF4").default_fillvals
    with opened(path) as file:
        for group in _groups(file):
            found.groups[group.path.strip("/")] = _attributes(group)
            for name, own in group.variables.items():
                if type(own.datatype).__name__ == "VLType":
                    kind = np.dtype("T" if own.dtype is str else object)
                else:
                    kind = own.dtype.newbyteorder("=")
                # Bytes have no default marker, since all their values may be needed.
                unwritten = defaults.get(kind.str[1:]) if kind.itemsize > 1 else None
                chunks = own.chunking()
                found.variables[joined(group.path, name)] = Variable(
                    own.dimensions,
                    own.shape,
                    kind,
                    _attributes(own),
                    tuple(chunks) if isinstance(chunks, list) else None,
                    None if unwritten is None else kind.type(unwritten),
                )
    return found


def require_whole(path: Path) -> None:
    """The library may crash on a damaged file, and reads zeros beyond the end of a classic one."""
    library("netCDF4")
    rehearse(lambda: listing(path))
    with path.open("rb") as stream:
        if stream.read(3) != b"CDF":
            return
    sizes = (np.prod(own.shape) * own.dtype.itemsize for own in listing(path).variables.values())
    short = sum(sizes) > path.stat().st_size
    # From memory, it reads nothing beyond the end; but then it cannot open some small files.
    with _LOCK, suppress(OSError):
        memory = np.memmap(path, mode="r")
        with library("netCDF4").Dataset("in memory", memory=memory) as file:
            for name, own in file.variables.items():
                try:
                    array(file, name)[(slice(-1, None),) * own.ndim]
                except RuntimeError:
                    short = True
    if short:
        raise ValueError("it is cut short.")


def _attribute(value: Any) -> Any:
    """NetCDF has texts, numbers and flat lists of either. Anything else becomes JSON."""
    if isinstance(value, str | np.generic | np.ndarray):
        return value
    cells = value if isinstance(value, list) else [value]
    if len(cells) > 1 and all(isinstance(cell, str) for cell in cells):
        return value
    if cells and all(type(c) is float or (type(c) is int and abs(c) < 2**63) for c in cells):
        return np.array(cells).squeeze()[()]
    return json.dumps(value)


def adapted_attributes(attributes: Attributes) -> Attributes:
    return {name: _attribute(value) for name, value in attributes.items()}


def adapted(variable: Variable) -> Variable | None:
    """The variable as this format would hold it, if it can."""
    kind, attributes = variable.dtype, adapted_attributes(variable.attributes)
    kind = kind if kind.isnative else kind.newbyteorder("=")
    if kind.kind == "b":  # As xarray writes it.
        kind, attributes = np.dtype(np.int8), attributes | {"dtype": "bool"}
    elif kind.kind in "UT":
        kind = np.dtype("T")
    elif kind.kind == "f":
        kind = np.promote_types(kind, np.float32)
    elif kind.kind not in "iu" and kind != "S1":
        return None
    if FILL in attributes:
        attributes[FILL] = np.array(variable.attributes[FILL], kind)[()]
    return replace(variable, dtype=kind, attributes=attributes)


def create(path: Path, groups: dict[str, Attributes]) -> None:
    with opened(path, "w") as file:
        for name, attributes in groups.items():
            (file.createGroup(name) if name else file).setncatts(attributes)


def add(path: Path, variables: dict[str, Variable]) -> None:
    with opened(path, "r+") as file:
        for name, own in variables.items():
            above, _, last = name.rpartition("/")
            group, attributes = file[above] if above else file, dict(own.attributes)
            for dimension, length in zip(own.dims, own.shape, strict=True):
                owner = group
                while owner is not None and dimension not in owner.dimensions:
                    owner = owner.parent
                if owner is None or len(owner.dimensions[dimension]) != length:
                    group.createDimension(dimension, length)
            kind = str if own.dtype.kind == "T" else own.dtype
            new = group.createVariable(last, kind, own.dims, fill_value=attributes.pop(FILL, None))
            new.setncatts(attributes)


def describe(path: Path, name: str, attributes: Attributes) -> None:
    with opened(path, "r+") as file:
        file[name].setncatts(attributes)


@contextmanager
def edited(path: Path, names: list[str]) -> Iterator[Any]:
    """The file, open for these variables to be written without any rounding.

    The attributes that ask for it go by other names meanwhile, of the same length.
    """
    with opened(path, "r+") as file:
        rounding = [(n, a) for n in names for a in file[n].ncattrs() if a.startswith(_ROUNDING)]
        for name, attribute in rounding:
            file[name].renameAttribute(attribute, attribute.swapcase())
    with opened(path, "r+") as file:
        yield file
        for name, attribute in rounding:
            file[name].renameAttribute(attribute.swapcase(), attribute)


def store(target: Any, at: tuple[slice, ...], values: Any) -> None:
    if target.dtype is str:
        values = np.asarray(values).astype(object)
    if np.size(values):
        target[at or ...] = values
