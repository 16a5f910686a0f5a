"""Checks on arguments, with errors that name the argument and the cause."""

import math
import sys
from numbers import Integral, Real
from typing import Any

import numpy as np

from barm._support.types import Array, Bools, Floats, Ints, Numbers, Shape

# A double holds every whole number below this.
EXACT = 2**53


def real_array(value: Any, name: str, *, gaps: bool = False) -> Floats:
    """`value` as float64, which may share its memory. With `gaps`, NaN and masks mark gaps."""
    return number_array(value, name, gaps=gaps, real=True)


def number_array(value: Any, name: str, *, gaps: bool = False, real: bool = False) -> Numbers:
    """The same, but complex values stay complex unless they must be `real`."""
    try:
        value = _joined(value) if has_masks(value) else value
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(
            f"{name} is not a rectangular array: its rows differ in length."
        ) from error
    mask = np.ma.getmask(value) if np.ma.isMaskedArray(value) else np.ma.nomask
    if array.dtype == object:
        array = _from_objects(array, name)
    if real:
        require_real(array.dtype, name)
    result: Numbers = array.astype(number_kind(array.dtype, name), copy=False)
    if mask is not np.ma.nomask:
        result = np.where(mask, np.nan, result)
    bad = np.isinf(result) if gaps else ~np.isfinite(result)
    if bad.any():
        where = tuple(np.argwhere(bad)[0].tolist())
        kind = "NaN" if np.isnan(result[where]) else "infinity"
        hint = " Mark a gap with NaN." if gaps else ""
        raise ValueError(f"{name} holds {kind} at index {where}; values must be finite.{hint}")
    return result


def has_masks(value: Any) -> bool:
    """Whether it is a masked array, or lists some at any depth."""
    if not isinstance(value, list | tuple):
        return np.ma.isMaskedArray(value)
    return any(has_masks(part) for part in value if type(part) not in (float, int))


def _joined(value: Any) -> Any:
    return np.ma.stack([*map(_joined, value)]) if isinstance(value, list | tuple) else value


def number_kind(dtype: Any, name: str) -> type:
    """The type of double precision that holds numbers of this one."""
    if (kind := np.dtype(dtype).kind) not in "biufc":
        raise ValueError(f"{name} must hold numbers, but its type is {dtype}.")
    return complex if kind == "c" else float


def require_real(dtype: Any, name: str) -> None:
    if number_kind(dtype, name) is complex:
        raise ValueError(f"{name} holds complex values, but must be real.")


def is_sparse(value: Any) -> bool:
    """Told without importing SciPy's sparse matrices, which is slow."""
    return "scipy.sparse" in sys.modules and bool(sys.modules["scipy.sparse"].issparse(value))


def is_absent(item: object) -> bool:
    """None, or pandas' NA, told without importing pandas."""
    return item is None or type(item).__name__ == "NAType"


def is_marker(values: Array, marker: float) -> Bools:
    """Where `values` hold `marker`, or what single precision made of it on their way here."""
    with np.errstate(over="ignore"):
        found: Bools = values == marker
        if marker == marker and (
            marker % 1 or abs(marker) > EXACT
        ):  # Otherwise it could round to a true whole number.
            found |= values == float(np.float32(marker))
    return found


def fits_doubles(values: Array) -> bool:
    """Whether none of these numbers would be rounded on its way into double precision."""
    if values.dtype.kind in "iu":
        return not values.size or -EXACT <= values.min() <= values.max() <= EXACT
    cells = values.flat if values.dtype == object else ()
    exact = (v.item() if isinstance(v, np.generic) else v for v in cells if not is_absent(v))
    odd = (v for v in exact if not isinstance(v, float | complex | str) and v == v)
    return all(abs(v) <= EXACT and float(v) == v for v in odd)


def rounded_among(fills: Floats, seen: Array) -> list[int | None]:
    """As whole numbers within the range of those `seen`, which their type can hold."""
    low, high = (int(end) for end in (seen.min(), seen.max())) if len(seen) else (-EXACT, EXACT)
    return [None if v != v else min(max(round(v), low), high) for v in fills.tolist()]


def _from_objects(array: Array, name: str) -> Numbers:
    imaginary = any(isinstance(item, complex | np.complexfloating) for item in array.flat)
    kind = complex if imaginary else float
    result: Numbers = np.empty(array.shape, kind)
    for where, item in np.ndenumerate(array):
        if is_absent(item):
            result[where] = np.nan
        elif isinstance(item, complex) or hasattr(item, "__float__"):
            result[where] = kind(item)
        else:
            place = f" at index {where}" if where else ""
            raise ValueError(f"{name} must hold numbers, but has {item!r:.60}{place}.")
    return result


def indices(value: Any, length: int, name: str, *, from_end: bool = False) -> Ints:
    """Integer positions along an axis. With `from_end`, negative ones count back, as in NumPy."""
    array = np.asarray(value)
    if array.size and array.dtype.kind not in "iu":
        raise ValueError(f"{name} must hold integers, but its type is {array.dtype}.")
    outside = (array < (-length if from_end else 0)) | (array >= length) if array.size else array
    if outside.any():
        error = IndexError if from_end else ValueError
        raise error(f"{name} holds {array[outside].flat[0]}, outside the range 0 to {length - 1}.")
    return array.astype(np.intp)


def count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def non_negative(value: Any, name: str, alternative: str = "") -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(
            f"{name} must be {alternative}a finite, non-negative number, not {value!r}."
        )
    return float(value)


def matrix_shape(value: Any) -> Shape:
    try:
        n, m = value
        return count(n, "shape"), count(m, "shape")
    except (TypeError, ValueError):
        raise ValueError(f"shape must be two positive integers, not {value!r}.") from None


def array_shape(value: Any) -> tuple[int, ...]:
    try:
        n, m, *others = value
        return tuple(count(length, "shape") for length in (n, m, *others))
    except (TypeError, ValueError):
        raise ValueError(f"shape must be two or more positive integers, not {value!r}.") from None


def choice(value: Any, options: Any, name: str) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r:.60}.")
    return bool(value)


def probability(value: Any, name: str) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ValueError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)
