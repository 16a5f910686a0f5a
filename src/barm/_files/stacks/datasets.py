"""NetCDF files and Zarr stores. They are opened undecoded, so that nothing else in them changes."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from barm._support.extras import need
from barm._support.io import parsing, rehearse

_ZARR_MARKS = "zarr.json", ".zgroup", ".zarray"
# Attributes that name variables which are about the data, and are not data themselves.
_HELPERS = "ancillary_variables", "bounds", "coordinates", "climatology"


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in _ZARR_MARKS)


def library(name: str) -> Any:
    return need(name, "stacks", "Reading or writing NetCDF and Zarr")


def opened(path: Path, group: str | None) -> Any:
    """A Dataset whose values are read on demand; or a Zarr array that stands alone."""
    xarray, options = library("xarray"), {"decode_cf": False, "group": group, "cache": False}
    if not path.is_dir():
        library("netCDF4")
        with parsing(path, "NetCDF file"):
            rehearse(lambda: xarray.open_dataset(path, engine="netcdf4", **options))
            dataset = xarray.open_dataset(path, engine="netcdf4", **options)
            with path.open("rb") as stream:  # The library reads zeros beyond the end of these.
                if stream.read(3) == b"CDF" and _bytes(dataset) > path.stat().st_size:
                    raise ValueError("it is cut short.")
            return dataset
    if not is_store(path):
        raise ValueError(f"{path} is a folder, but not a Zarr store.")
    zarr = library("zarr")
    with parsing(path, "Zarr store"):
        if isinstance(root := zarr.open(path.resolve(), mode="r"), zarr.Array):
            return root
        return xarray.open_dataset(path.resolve(), engine="zarr", **options)


def _bytes(dataset: Any) -> int:
    return sum(each.nbytes for each in dataset.variables.values())


def variable_of(dataset: Any, name: str | None, path: Path) -> str:
    """The one that was named, or else the only one that could be meant."""
    variables = dataset.data_vars
    if name is not None:
        if name not in variables:
            known = ", ".join(variables) or "none"
            raise ValueError(f"{path} has no variable {name!r}. It has: {known}.")
        return name
    attributes = (each.attrs.get(key, "") for each in variables.values() for key in _HELPERS)
    helpers = " ".join(map(str, attributes)).split()
    axes = {
        str(name): min(sum(length > 1 for length in each.shape), 3)
        for name, each in variables.items()
        if each.dtype.kind in "iuf" and name not in helpers and "flag_meanings" not in each.attrs
    }
    names = [name for name in axes if axes[name] == max(2, *axes.values())]
    if not names:
        raise ValueError(
            f"{path} has no numbers with two or more axes. If they are in a group, pass "
            "--variable GROUP/NAME."
        )
    if len(names) > 1:
        raise ValueError(f"{path} has several variables: {', '.join(names)}. Pass --variable.")
    return names[0]


def attributes_of(variable: Any, path: Path) -> dict[str, Any]:
    """With the marker that NetCDF leaves where nothing was written, unless another is named."""
    if path.is_dir() or variable.dtype.itemsize == 1:
        return dict(variable.attrs)
    default = library("netCDF4").default_fillvals.get(variable.dtype.str[1:], ())
    return {"_FillValue": np.array(default, variable.dtype)} | dict(variable.attrs)


def copy(source: Path, target: Path) -> None:
    """The copy can be written, even if the source cannot."""
    if source.is_dir():
        shutil.copytree(source, target, copy_function=shutil.copyfile)
        for folder in (target, *filter(Path.is_dir, target.rglob("*"))):
            folder.chmod(folder.stat().st_mode | 0o700)
    else:
        shutil.copyfile(source, target)


def save(dataset: Any, target: Path, *, zarr: bool) -> None:
    """In a format other than its own, so without its storage settings."""
    dataset = dataset.drop_encoding().copy()
    for variable in dataset.variables.values():
        variable.encoding["_FillValue"] = variable.attrs.pop("_FillValue", None)
    if zarr:
        library("zarr")
        dataset.to_zarr(target, mode="w-")
    else:
        library("netCDF4")
        dataset.to_netcdf(target, engine="netcdf4")


@contextmanager
def edited(path: Path, group: str | None) -> Iterator["Editor"]:
    if path.is_dir():
        zarr = library("zarr")
        root = zarr.open_group(path, mode="r+", use_consolidated=False)
        yield _ZarrEditor(root[group] if group else root)
        zarr.consolidate_metadata(path)
    else:
        with library("netCDF4").Dataset(path, "r+") as file:
            yield Editor(file[group] if group else file)


class Editor:
    """Writes variables a part at a time, which xarray does only through Dask."""

    def __init__(self, group: Any) -> None:
        self._group = group

    def variable(self, name: str) -> Any:
        self._group[name].set_auto_maskandscale(False)
        return self._group[name]

    def describe(self, name: str, attributes: dict[str, Any]) -> None:
        self._group[name].setncatts(attributes)

    def add(self, name: str, sizes: dict[str, int], kind: Any, fill: Any) -> None:
        for dimension, length in sizes.items():
            if not self._group.parent and dimension not in self._group.dimensions:
                self._group.createDimension(dimension, length)
        if name not in self._group.variables:
            self._group.createVariable(name, kind, tuple(sizes), fill_value=fill)


class _ZarrEditor(Editor):
    def variable(self, name: str) -> Any:
        return self._group[name]

    def describe(self, name: str, attributes: dict[str, Any]) -> None:
        self._group[name].attrs.update({n: np.asarray(a).tolist() for n, a in attributes.items()})

    def add(self, name: str, sizes: dict[str, int], kind: Any, fill: Any) -> None:
        """xarray lays out the array, since it knows how its reader wants the names."""
        if name in self._group:
            return
        xarray, group = library("xarray"), self._group
        empty = np.broadcast_to(np.array(fill or 0, kind), tuple(sizes.values()))
        empty = need("dask.array", "stacks", "Writing Zarr").from_array(empty, "16 MiB", name=False)
        dataset = xarray.Dataset({name: (tuple(sizes), empty)}, attrs=dict(group.attrs))
        dataset[name].encoding["_FillValue"] = fill
        options = {"mode": "a", "compute": False, "consolidated": False}
        dataset.to_zarr(group.store, group=group.path or None, **options)
