"""Named arrays in NumPy, MATLAB and Matrix Market files."""

import io
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy

from barm._inputs.measurements import PADDING, is_padded
from barm._io.formats.market import read_market
from barm._io.formats.matlab import read_mat
from barm._support import checks
from barm._support.io import opened, parsing
from barm._support.types import Floats

SUFFIXES = (".npy", ".npz", ".mat", ".mtx")


def read_arrays(path: Path, suffix: str) -> dict[str, Any]:
    """Every array in the file, dense or sparse, by name. Pickles are never loaded."""
    if suffix == ".mat":
        return read_mat(path)
    if suffix == ".mtx":
        return {"X": read_market(path)}
    with parsing(path, "NumPy file"), opened(path) as stream:
        if stream.read(2) not in (b"\x93N", b"PK"):
            raise ValueError("it does not start as one does.")
        stream.seek(0)
        loaded = np.load(stream, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {"X": loaded}
        if {"format", "shape", "data"} <= set(loaded.files):
            stream.seek(0)
            matrix = scipy.sparse.load_npz(stream)
            if is_padded(matrix):
                raise ValueError(PADDING.format(matrix.format.upper()))
            if hasattr(matrix, "check_format"):
                matrix.check_format()
            return {"X": matrix}
        return {name: loaded[name] for name in loaded.files}


def pick(arrays: dict[str, Any], name: str, path: Path) -> Any:
    if name not in arrays:
        raise ValueError(f"{path} has no variable {name!r}. It has: {', '.join(arrays) or 'none'}.")
    return arrays[name]


def dense(array: Any) -> Any:
    return array.toarray() if checks.is_sparse(array) else array


def write_array(stream: BinaryIO, matrix: Floats, suffix: str, name: str) -> None:
    if suffix == ".npy":
        np.save(stream, matrix)
    elif suffix == ".mat":
        scipy.io.savemat(stream, {name: matrix})
    else:
        buffer = io.BytesIO()
        scipy.io.mmwrite(buffer, matrix, symmetry="general")
        stream.write(buffer.getbuffer())
