"""Find the matrix among a file's arrays, and the mask that goes with it, the right way round."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from barm._io.formats.arrays import dense, pick
from barm._support import checks
from barm._support.types import Bools

_GAP_NAMES = re.compile(r"miss|gap|nan|hid|unob|unkn|unseen|hole|absent|invalid|bad", re.IGNORECASE)


def _is_padding(values: Any) -> bool:
    """Whether cells hold only what stands in for a value: NaN, or one number."""
    known = values[~np.isnan(values)] if values.dtype.kind in "fc" else values
    return bool(values.size and np.all(known == known[:1]) and (values.size > 1 or not known.any()))


def choose(found: dict[str, Any], mask: str | None, path: Path) -> tuple[str, str | None]:
    """The only matrix in the file, and its mask if it comes with one of zeros and ones."""
    if len(found) == 1:
        return next(iter(found)), mask
    matrices = {
        name: array
        for name, array in found.items()
        if len(getattr(array, "shape", ())) == 2
        and min(array.shape) > 1
        and array.dtype.kind in "biufc"
        and name != (mask or "").removeprefix("~")
    }
    matrices = {name: array for name, array in matrices.items() if "." not in name} or matrices
    if mask is None and len(matrices) == 2 and len({a.shape for a in matrices.values()}) == 1:
        binary = [name for name, array in matrices.items() if np.isin(dense(array), (0, 1)).all()]
        if len(binary) == 1:
            ones = dense(matrices.pop(binary[0])) > 0
            mask = _oriented(dense(next(iter(matrices.values()))), ones, binary[0], path)
    if len(matrices) != 1:
        raise ValueError(
            f"{path} holds {', '.join(found) or 'nothing'}; name the matrix with --variable "
            "(and its mask, if any, with --mask)."
        )
    return next(iter(matrices)), mask


def _oriented(X: Any, ones: Bools, name: str, path: Path) -> str:
    under_ones, under_zeros = _is_padding(X[ones]), _is_padding(X[~ones])
    if under_ones != under_zeros:
        return f"~{name}" if under_ones else name
    if _GAP_NAMES.search(name):
        raise ValueError(
            f"{path}: say what {name} marks. Pass --mask '~{name}' if it is the gaps, or "
            f"--mask {name} if it is the observed cells."
        )
    return name


def observed_where(found: dict[str, Any], variable: str, mask: str, path: Path) -> Bools:
    """`mask` names the variable that is positive where observed, or with ~, in the gaps."""
    name, X = mask.removeprefix("~"), dense(found[variable])
    weights = checks.real_array(dense(pick(found, name, path)), name)
    if weights.shape != X.shape:
        raise ValueError(f"{name} has shape {weights.shape}, but {variable} has {X.shape}.")
    seen: Bools = (weights > 0) == (name == mask)
    if _is_padding(X[seen]) and not seen.all() and not _is_padding(X[~seen]):
        other = f"'~{name}'" if name == mask else name
        raise ValueError(
            f"{variable} in {path} has no values where --mask {mask} says that it is observed. "
            f"Pass --mask {other} to turn the mask round."
        )
    return seen
