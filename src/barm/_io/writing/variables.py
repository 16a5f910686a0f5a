"""Write one matrix into a copy of a MAT or NPZ file, and carry its other variables as they are."""

import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy

from barm._io.formats.arrays import dense
from barm._io.formats.elements import Classic
from barm._support.extras import need
from barm._support.guard import Part
from barm._support.io import unpacked
from barm._support.numbers import is_complex
from barm._support.types import Floats


def matlab_name(name: str) -> str:
    """One that MATLAB allows: a letter, then letters, digits and underscores."""
    name = re.sub(r"\W", "_", name.rpartition(".")[2], flags=re.ASCII).lstrip("_")
    return (name if name[:1].isalpha() else f"X{name}")[:63]


def write_among(stream: BinaryIO, source: Path, name: str, matrix: Floats) -> None:
    data = unpacked(source)
    if bytes(data.getbuffer()[:2]) == b"PK":
        with zipfile.ZipFile(data) as old, zipfile.ZipFile(stream, "w") as new:
            for member in old.infolist():
                if member.filename != f"{name}.npy":
                    new.writestr(member, old.read(member))
            with new.open(f"{name}.npy", "w", force_zip64=True) as own:
                np.save(own, matrix)
    elif (version := scipy.io.matlab.matfile_version(data)[0]) == 2:
        _into_hdf5(data, name, matrix)
        stream.write(data.getbuffer())
    elif version == 1:
        stream.writelines(Classic(data.getvalue()).with_matrix(name, matrix))
    else:
        scipy.io.savemat(stream, _loaded(data) | {name: matrix}, format="4")


def _loaded(data: io.BytesIO) -> dict[str, Any]:
    return {key: value for key, value in scipy.io.loadmat(data).items() if key[:2] != "__"}


def others(path: Path, name: str) -> Iterator[Part]:
    """All that such a file holds beside the matrix of this name."""
    data, found = unpacked(path), dict[str, Any]()
    if bytes(data.getbuffer()[:2]) == b"PK":
        with zipfile.ZipFile(data) as file:
            found = {own: file.read(own) for own in file.namelist() if own != f"{name}.npy"}
    elif (version := scipy.io.matlab.matfile_version(data)[0]) == 2:
        with need("h5py", "tables", "Writing a v7.3 MAT file").File(data) as file:
            file.visit(found.setdefault)
            own = name.replace(".", "/") + "/"
            found = {key: _stored(file[key]) for key in found if not f"{key}/".startswith(own)}
    elif version == 1:
        found = dict(Classic(data.getvalue()).others(name))
    else:
        found = {key: dense(value) for key, value in _loaded(data).items() if key != name}
    return (Part(f"the variable {key}", content) for key, content in found.items())


def _stored(item: Any) -> Any:
    """An HDF5 object's attributes, and its numbers. References between objects are left out."""
    numbers = item[()] if hasattr(item, "dtype") and item.dtype.kind != "O" else None
    return {key: repr(value) for key, value in item.attrs.items()}, numbers


def _into_hdf5(data: io.BytesIO, name: str, matrix: Floats) -> None:
    values: Any = np.ascontiguousarray(matrix.T)
    if is_complex(values):
        values = values.view([("real", float), ("imag", float)])
    with need("h5py", "tables", "Writing a v7.3 MAT file").File(data, "r+") as file:
        file.pop(path := name.replace(".", "/"), None)
        file.create_dataset(path, data=values).attrs["MATLAB_class"] = np.bytes_("double")
