"""Linear measurements, as files hold them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from barm._io.formats import arrays, choice
from barm._linalg import kspace
from barm._support import checks


@dataclass
class MeasurementFile:
    A: Any
    b: Any
    shape: tuple[int, ...]
    order: str
    flattened: bool = False
    """Whether A acts on the flattened array, so that the order matters."""


def read_measurements(
    path: Path, shape: Sequence[int] | None, order: str | None
) -> MeasurementFile:
    """The variables A, b and, if they are there, shape and order. The arguments override those.

    In place of A, a file may hold the mask and the coils of `barm.operators.kspace`.
    """
    suffix = choice.suffix_of(path)
    if suffix not in (".npz", ".mat"):
        raise ValueError(f"{path} must be an NPZ or MAT file that holds A and b.")
    found = arrays.read_arrays(path, suffix)
    if shape is None and ("shape" in found or {"n", "m"} <= set(found)):
        parts = [found["shape"]] if "shape" in found else [found["n"], found["m"]]
        sizes = np.concatenate([checks.real_array(part, "shape").ravel() for part in parts])
        shape = [int(n) if n % 1 == 0 else n for n in sizes.tolist()]
    axes = None if shape is None else checks.array_shape(shape)
    if "A" not in found and "mask" in found:
        return _scanned(found, path, axes)
    A, b = arrays.pick(found, "A", path), arrays.dense(arrays.pick(found, "b", path))
    if order is None:
        order = str(np.squeeze(found.get("order", "F" if suffix == ".mat" else "C")))
    if np.ndim(A) > 2 and A.shape[0] != np.size(b) == A.shape[-1]:  # MATLAB stacks along the end.
        A = np.moveaxis(A, -1, 0)
    if axes is None and np.ndim(A) == 2:
        raise ValueError(f"{path} does not give the matrix's shape; pass it as --shape N,M.")
    own = checks.array_shape(np.shape(A)[1:]) if np.ndim(A) > 2 else (1, 1)
    return MeasurementFile(A, b, axes or own, order, np.ndim(A) == 2)


def _scanned(found: dict[str, Any], path: Path, axes: tuple[int, ...] | None) -> MeasurementFile:
    """b may be the whole of k-space. From MATLAB it must be, since that lists cells by columns."""
    mask, b = arrays.dense(found["mask"]), arrays.dense(arrays.pick(found, "b", path))
    A = kspace.checked(mask, found.get("coils"))
    if b.shape[-mask.ndim :] == mask.shape:
        b = b[..., mask != 0].ravel()
    elif choice.suffix_of(path) == ".mat":
        raise ValueError(
            f"b in {path} must have the mask's shape {mask.shape}, after an axis for the coils if "
            f"there are any, but its shape is {b.shape}."
        )
    return MeasurementFile(A, b, axes or A.shape, "C")
