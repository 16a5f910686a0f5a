"""Zarr stores, with xarray's conventions. `netcdf` has the same functions for NetCDF."""

import base64
import json
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from barm._io.stacks.contents import FILL, Attributes, Contents, Variable, library

KIND = "Zarr store"
_MARKS, _DIMENSIONS = ("zarr.json", ".zgroup", ".zarray"), "_ARRAY_DIMENSIONS"


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in _MARKS)


def located(path: Path) -> tuple[Path, str]:
    """The whole store that this array or group belongs to, and its name there."""
    root = path.resolve()
    while is_store(root.parent) and root.parent != root:
        root = root.parent
    name = "/".join(path.resolve().relative_to(root).parts)
    return root if name else path, name


@contextmanager
def opened(path: Path, mode: str = "r") -> Iterator[Any]:
    """Consolidated metadata may be stale, and is not used."""
    zarr = library("zarr")
    root = zarr.open(path.resolve(), mode="r")
    if isinstance(root, zarr.Array):
        yield zarr.open_array(path.resolve(), mode=mode)
    else:
        yield zarr.open_group(path.resolve(), mode=mode, use_consolidated=False)


def array(root: Any, name: str) -> Any:
    return root[name] if name else root


def _variable(name: str, stored: Any) -> Variable:
    attributes, kind = dict(stored.attrs), np.dtype(stored.dtype)
    dims = attributes.pop(_DIMENSIONS, None) or getattr(stored.metadata, "dimension_names", None)
    last = name.rpartition("/")[2]
    unnamed = (f"{last}_axis_{axis}".lstrip("_") for axis in range(stored.ndim))
    dims = tuple(
        own or plain for plain, own in zip(unnamed, dims or [""] * stored.ndim, strict=True)
    )
    if isinstance(attributes.get(FILL), str) and kind.kind == "f":
        with suppress(ValueError, struct.error):
            attributes[FILL] = struct.unpack("<d", base64.b64decode(attributes[FILL]))[0]
    old, fill = stored.metadata.zarr_format == 2, stored.fill_value if kind.kind in "iuf" else None
    if old and fill != fill:
        attributes[FILL] = fill
    # Only to xarray, and in version 2, is a fill value of 0 the marker of gaps.
    marks = fill or (old and _DIMENSIONS in stored.attrs and dims != (last,))
    chunks, filters = tuple(stored.shards or stored.chunks), stored.filters
    filters = [own for own in filters if "Transpose" not in type(own).__name__]
    held = partial(_filtered, filters, stored.metadata.zarr_format) if filters else np.asarray
    return Variable(dims, stored.shape, kind, attributes, chunks, fill if marks else None, held)


def _filtered(filters: list[Any], version: int, numbers: Any) -> Any:
    options = {"filters": filters, "zarr_format": version}
    return library("zarr").create_array({}, data=numbers, **options)[:] if len(numbers) else numbers


def listing(path: Path) -> Contents:
    found = Contents()
    with opened(path) as root:
        members = sorted(root.members(None)) if hasattr(root, "members") else []
        for name, own in [("", root), *members]:
            if hasattr(own, "members"):
                found.groups[name] = dict(own.attrs)
            else:
                found.variables[name] = _variable(name, own)
    return found


def require_whole(path: Path) -> None:
    library("zarr")
    if not is_store(path):
        raise ValueError("it is a folder of another kind.")


def adapted_attributes(attributes: Attributes) -> Attributes:
    def plain(value: Any) -> Any:
        value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
        return value.decode("latin-1") if isinstance(value, bytes) else value

    return {name: plain(value) for name, value in attributes.items()}


def adapted(variable: Variable) -> Variable | None:
    """The variable as this format would hold it, if it can."""
    if variable.dtype.kind in "OV":
        return None
    return replace(variable, attributes=adapted_attributes(variable.attributes))


def create(path: Path, groups: dict[str, Attributes]) -> None:
    root = library("zarr").open_group(path, mode="w-")
    for name, attributes in groups.items():
        (root.require_group(name) if name else root).attrs.update(attributes)
    library("zarr").consolidate_metadata(path)


def add(path: Path, variables: dict[str, Variable]) -> None:
    with opened(path, "r+") as root:
        for name, own in variables.items():
            attributes, fill = dict(own.attributes), own.attributes.get(FILL)
            options: dict[str, Any] = {"fill_value": fill}
            if root.metadata.zarr_format == 2:
                attributes.pop(FILL, None)  # JSON has no NaN, but `fill_value` has.
                attributes[_DIMENSIONS] = list(own.dims)
            else:
                options["dimension_names"] = own.dims
                if fill is not None and own.dtype.kind == "f":
                    attributes[FILL] = base64.b64encode(struct.pack("<d", fill)).decode()
            kind = str if own.dtype.kind == "T" else own.dtype
            root.create_array(name, shape=own.shape, dtype=kind, attributes=attributes, **options)


def describe(path: Path, name: str, attributes: Attributes) -> None:
    with opened(path, "r+") as root:
        array(root, name).attrs.update(attributes)


@contextmanager
def edited(path: Path, names: list[str]) -> Iterator[Any]:
    """The store, open for writing. Any consolidated metadata is then brought up to date."""
    with opened(path, "r+") as root:
        yield root
    groups = {"/".join(name.split("/")[:n]) for name in names for n in range(name.count("/") + 1)}
    for group in sorted(groups, reverse=True):
        notes = path / group / "zarr.json"
        if (path / group / ".zmetadata").exists() or (
            notes.exists() and json.loads(notes.read_bytes()).get("consolidated_metadata")
        ):
            library("zarr").consolidate_metadata(path / group)


def store(target: Any, at: tuple[slice, ...], values: Any) -> None:
    if np.size(values):
        target[at] = values
