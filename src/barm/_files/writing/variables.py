"""Write one matrix into a copy of a MAT or NPZ file, and carry its other variables as they are."""

import io
import re
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy

from barm._support.extras import need
from barm._support.io import unpacked
from barm._support.numbers import is_complex
from barm._support.types import Floats

_HEADER, _SUBSYSTEM = 128, slice(116, 124)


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
    elif version == 1 and bytes(data.getbuffer()[126:128]) == np.uint16(0x4D49).tobytes():
        _into_classic(stream, data, name, matrix)
    else:  # Version 4, or the other byte order.
        scipy.io.savemat(stream, _loaded(data, name, matrix))


def _loaded(data: io.BytesIO, name: str, matrix: Floats, only: Any = None) -> dict[str, Any]:
    """The file's variables, with `matrix` in its place, which may be a field of a struct."""
    loaded = scipy.io.loadmat(data, variable_names=only)
    holder = found = {key: value for key, value in loaded.items() if not key.startswith("__")}
    *structs, last = name.split(".")
    for struct in structs:
        holder = holder[struct].flat[0]
    holder[last] = matrix
    return found


def _into_classic(stream: BinaryIO, data: io.BytesIO, name: str, matrix: Floats) -> None:
    """The file is a header and then each variable in turn, so the others are copied as bytes."""
    top, new = name.partition(".")[0], io.BytesIO()
    scipy.io.savemat(new, _loaded(data, name, matrix, [top]), long_field_names=True)
    parts = {own: part.getvalue()[_HEADER:] for own, part in scipy.io.matlab.varmats_from_mat(data)}
    objects = parts.pop("", b"")  # What strings, tables and the like refer to.
    body = b"".join((parts | {top: new.getvalue()[_HEADER:]}).values())
    header = bytearray(data.getbuffer()[:_HEADER])
    header[_SUBSYSTEM] = np.uint64((_HEADER + len(body)) * bool(objects)).tobytes()
    stream.writelines([bytes(header), body, objects])


def _into_hdf5(data: io.BytesIO, name: str, matrix: Floats) -> None:
    values: Any = np.ascontiguousarray(matrix.T)
    if is_complex(values):
        values = values.view([("real", float), ("imag", float)])
    with need("h5py", "tables", "Writing a v7.3 MAT file").File(data, "r+") as file:
        file.pop(path := name.replace(".", "/"), None)
        file.create_dataset(path, data=values).attrs["MATLAB_class"] = np.bytes_("double")
