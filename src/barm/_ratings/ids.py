"""Users' own identifiers, and their positions in the model."""

import re
from typing import Any

import numpy as np

from barm._linalg.sampled import compact
from barm._support.types import Array, Ints

Labels = Array
# What a column of integers becomes once it has held a gap, or been through a spreadsheet.
_WHOLE = re.compile(r"(-?[1-9]\d*|0)\.0+")


def key(label: Any) -> str:
    """The same for identifiers that are one: 12, "12" and "12.0"."""
    whole = _WHOLE.fullmatch(text := str(label))
    return whole[1] if whole else text


def labels(value: Any, name: str) -> Labels:
    """Identifiers as int64 if all are integers, else as text. 12 and "12" are one identifier."""
    value = value.to_numpy() if hasattr(value, "to_numpy") else value
    array = value if isinstance(value, np.ndarray) else np.array(value, dtype=object)
    if array.ndim > 1:
        raise ValueError(
            f"{name} must be one identifier or a list, but its shape is {array.shape}."
        )
    kind = array.dtype.kind
    if kind == "i" or (kind in "uf" and np.all((array == np.floor(array)) & (abs(array) < 2**63))):
        return array.astype(np.int64)
    if kind in "UT":
        return array.astype(object)
    cells = array.ravel().tolist()
    plain = {cell: _plain(cell, name) for cell in set(cells)}
    if all(isinstance(cell, int) and abs(cell) < 2**63 for cell in plain.values()):
        return np.array([plain[cell] for cell in cells], dtype=np.int64).reshape(array.shape)
    plain = {cell: str(label) for cell, label in plain.items()}
    return np.array([plain[cell] for cell in cells], dtype=object).reshape(array.shape)


def _plain(cell: Any, name: str) -> int | str:
    if isinstance(cell, str):
        return str(cell)
    if isinstance(cell, int | np.integer) or (isinstance(cell, float) and cell.is_integer()):
        return int(cell)
    raise ValueError(f"{name} must hold strings or integers, but has {cell!r:.60}.")


def distinct(ids: Labels, *, as_typed: bool = False) -> tuple[Labels, Ints]:
    """The distinct identifiers, sorted, and each element's position among them.

    Of spellings with one `key` the shortest is kept, unless they are to stay `as_typed`.
    """
    if ids.dtype == object:
        spellings, kept = sorted(set(cells := ids.tolist())), dict[str, tuple[int, str]]()
        position = {
            cell: kept.setdefault(cell if as_typed else key(cell), (len(kept), cell))[0]
            for cell in spellings
        }
        texts = [cell for _, cell in kept.values()]
        return np.array(texts, dtype=object), np.array([position[c] for c in cells], dtype=np.intp)
    if len(ids) and int(ids.max()) - int(low := ids.min()) < 4 * len(ids):  # A table beats a sort.
        used, codes, _ = compact(ids - low)
        return used + low, codes
    found = np.unique(ids)
    return found, np.searchsorted(found, ids)


class Index:
    def __init__(self, ids: Labels) -> None:
        self.ids = ids
        self._positions = {str(label): position for position, label in enumerate(ids.tolist())}
        for text, position in list(self._positions.items()) if ids.dtype == object else ():
            self._positions.setdefault(key(text), position)

    def find(self, ids: Labels) -> Ints:
        """Positions, with -1 for an unknown identifier."""
        found, codes = distinct(ids.ravel(), as_typed=True)  # An early model may know both.
        known = self._positions.get
        positions = [known(str(label), known(key(label), -1)) for label in found.tolist()]
        return np.array(positions, dtype=np.intp)[codes].reshape(ids.shape)

    def extended(self, ids: Labels) -> "Index":
        if ids.dtype == self.ids.dtype:
            return Index(np.concatenate([self.ids, ids]))
        return Index(
            np.array([*map(str, self.ids.tolist()), *map(str, ids.tolist())], dtype=object)
        )
