"""The variables of a MAT file. A struct's fields are named as MATLAB does: `Problem.A`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from barm._support import memory
from barm._support.extras import need
from barm._support.io import opened, parsing, rehearse

_DEEPEST = 8


def is_hdf5(path: Path) -> bool:
    with opened(path) as stream:
        return bool(scipy.io.matlab.matfile_version(stream)[0] == 2)


def read_mat(path: Path) -> dict[str, Any]:
    def read() -> dict[str, Any]:
        with opened(path) as stream:
            if scipy.io.matlab.matfile_version(stream)[0] < 2:
                return dict(_classic(scipy.io.loadmat(stream), ""))
            with need("h5py", "tables", "Reading a v7.3 MAT file").File(stream, "r") as file:
                return dict(_hdf5(file, ""))

    with parsing(path, "MAT file"):
        rehearse(read)
        found = read()
        for value in filter(scipy.sparse.issparse, found.values()):
            getattr(value, "check_format", lambda: None)()
    return found


def _classic(variables: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        fields = isinstance(value, np.ndarray) and value.size == 1 and value.dtype.names
        if fields:
            yield from _classic({f: value[f].flat[0] for f in fields}, f"{prefix}{name}.")
        elif not name.startswith("__"):
            yield prefix + name, value


def _hdf5(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    """Version 7.3 is HDF5 with the axes reversed. Links to other files are not followed."""
    for name in group:
        if name.startswith("#") or type(group.get(name, getlink=True)).__name__ != "HardLink":
            continue
        item = group[name]
        if "MATLAB_sparse" in item.attrs:
            starts = item["jc"][()].astype(np.int64)
            rows = item["ir"][()].astype(np.int64) if "ir" in item else np.zeros(0, np.int64)
            values = _numbers(item["data"]) if "data" in item else np.zeros(0)
            shape = int(item.attrs["MATLAB_sparse"]), len(starts) - 1
            yield prefix + name, scipy.sparse.csc_array((values, rows, starts), shape=shape)
        elif not hasattr(item, "dtype"):
            yield from _hdf5(item, f"{prefix}{name}.") if prefix.count(".") < _DEEPEST else ()
        elif item.dtype.kind != "O" and not (item.attrs.get("MATLAB_empty") or item.external):
            values = _numbers(item).T
            text = item.attrs.get("MATLAB_class") in (b"char", "char")
            yield prefix + name, np.array("".join(map(chr, values.flat))) if text else values


def _numbers(dataset: Any) -> Any:
    memory.require(2.0 * dataset.size, f"The variable {dataset.name}", "")
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
