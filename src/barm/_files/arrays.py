"""Named arrays in NumPy, MATLAB and Matrix Market files."""

import io
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from barm._support import memory
from barm._support.io import parsing, rehearse
from barm._support.types import Floats

SUFFIXES = (".npy", ".npz", ".mat", ".mtx")


def read_arrays(path: Path, suffix: str) -> dict[str, Any]:
    """Every array in the file, dense or sparse, by name. Pickles are never loaded."""
    if suffix == ".mat":
        with parsing(path, "MAT file"), path.open("rb") as stream:
            if scipy.io.matlab.matfile_version(stream)[0] == 2:
                raise ValueError("it is in the v7.3 format. Save it with save(..., '-v7').")
            rehearse(lambda: scipy.io.loadmat(path))
            found = scipy.io.loadmat(stream)
            for value in filter(scipy.sparse.issparse, found.values()):
                getattr(value, "check_format", lambda: None)()
        return {name: value for name, value in found.items() if not name.startswith("__")}
    if suffix == ".mtx":
        with parsing(path, "Matrix Market file"):
            rehearse(lambda: _read_market(path))
            return {"X": _read_market(path)}
    with parsing(path, "NumPy file"), path.open("rb") as stream:
        if stream.peek(2)[:2] not in (b"\x93N", b"PK"):
            raise ValueError("it does not start as one does.")
        loaded = np.load(stream, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {"X": loaded}
        if {"format", "shape", "data"} <= set(loaded.files):
            matrix = scipy.sparse.load_npz(path)
            if hasattr(matrix, "check_format"):
                matrix.check_format()
            return {"X": matrix}
        return {name: loaded[name] for name in loaded.files}


def _read_market(path: Path) -> Any:
    n, m, entries, _, field, _ = scipy.io.mminfo(path)
    if field == "pattern":
        raise ValueError("it holds a pattern but no values.")
    memory.require(4.0 * entries + 16.0 * (n + m), f"A {n}×{m} matrix", "")
    return scipy.io.mmread(path)


def pick(arrays: dict[str, Any], name: str, path: Path) -> Any:
    if name not in arrays:
        raise ValueError(f"{path} has no variable {name!r}. It has: {', '.join(arrays) or 'none'}.")
    return arrays[name]


def write_array(stream: BinaryIO, matrix: Floats, suffix: str, name: str) -> None:
    if suffix == ".npy":
        np.save(stream, matrix)
    elif suffix == ".mat":
        scipy.io.savemat(stream, {name: matrix})
    else:
        buffer = io.BytesIO()
        scipy.io.mmwrite(buffer, matrix, symmetry="general")
        stream.write(buffer.getbuffer())
