"""Read the text of cells as numbers and gaps."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from barm._files.delimited import STRING, Strings
from barm._support.types import Bools, Floats

GAP_MARKERS = ("", "na", "n/a", "nan", "null", "none", "-", "?", "#n/a", "<na>", "–", "—", ".")

_SPACES = " \u00a0\u202f'’"
_COMMA_DECIMAL = re.compile(r"[-+−]?(\d*|\d{1,3}([. \u00a0\u202f'’]\d{3})+),\d+([eE][-+]?\d+)?")
_COMMA_GROUPS = re.compile(r"[-+−]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_POINT_DECIMAL = re.compile(r"[-+−]?\d*\.\d+([eE][-+]?\d+)?")
_POINT_GROUPS = re.compile(r"[-+−]?[1-9]\d{0,2}(\.\d{3})+")
_PLAIN = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_SAMPLE = 5000


class Parsed(NamedTuple):
    values: Floats
    """NaN wherever a cell is a gap or a word."""
    words: Bools
    """The cells that are neither numbers nor gaps."""


class NumberFormat:
    """A file's decimal mark and its markers for a gap. `decimal` is None if it cannot be told."""

    def __init__(
        self, decimal: str | None, markers: Iterable[str] = (), *, told: bool = True
    ) -> None:
        self.decimal, self._told = decimal, told
        own = [marker.strip().lower() for marker in markers]
        self._markers = {*GAP_MARKERS, *own}
        # A numeric marker also matches other spellings of its number, such as -200,0.
        numeric = (marker.replace(",", ".") for marker in own)
        self._gap_values = [float(marker) for marker in numeric if _PLAIN.fullmatch(marker)]

    def without_markers(self, values: Floats) -> Floats:
        return np.where(np.isin(values, self._gap_values), np.nan, values)

    def parse(self, text: Strings) -> Parsed:
        values, filled = np.full(text.shape, np.nan), text != ""
        try:
            if self.decimal == "," or np.any(np.strings.find(text, "_") >= 0):
                raise ValueError  # NumPy would read these by Python's rules.
            with np.errstate(over="ignore"):
                values[filled] = text[filled].astype(np.float64)
            return Parsed(self.without_markers(values), np.zeros(text.shape, dtype=bool))
        except ValueError:
            numbers = _each_distinct(self._number, text.ravel().tolist())
        words = np.array([number is None for number in numbers], dtype=bool).reshape(text.shape)
        values = np.array(numbers, dtype=np.float64).reshape(text.shape)
        return Parsed(self.without_markers(values), words)

    def _number(self, cell: str) -> float | None:
        if cell.lower() in self._markers:
            return np.nan
        if self.decimal == ",":
            if _COMMA_DECIMAL.fullmatch(cell) or (self._told and _POINT_GROUPS.fullmatch(cell)):
                cell = cell.replace(".", "").replace(",", ".")
            elif "." in cell:
                return None
        elif self.decimal == "." and _COMMA_GROUPS.fullmatch(cell):
            cell = cell.replace(",", "")
        if re.fullmatch(rf"[-+−]?[1-9]\d{{0,2}}([{_SPACES}]\d{{3}})+(\.\d*)?", cell):
            cell = re.sub(f"[{_SPACES}]", "", cell)
        cell = cell.replace("−", "-")
        return float(cell) if _PLAIN.fullmatch(cell) else None

    def ambiguous(self, cell: str) -> bool:
        """Whether `cell` would be a number if the decimal mark were known to be the right one."""
        forms = (_COMMA_DECIMAL, _COMMA_GROUPS, _POINT_DECIMAL, _POINT_GROUPS)
        return not self._told and any(form.fullmatch(cell) for form in forms)

    def format(self, values: Floats) -> list[str]:
        """Twelve digits: all that a fill can claim, without the last digits' rounding noise."""
        texts = ["" if value != value else f"{value:.12g}" for value in values.tolist()]
        return [text.replace(".", ",") for text in texts] if self.decimal == "," else texts


def _each_distinct(read: Callable[[str], float | None], cells: list[str]) -> list[float | None]:
    known = {cell: read(cell) for cell in set(cells)}
    return [known[cell] for cell in cells]


def detect_decimal(text: Strings) -> str | None:
    """The decimal mark that more cells prove; None if no cell proves either."""
    votes = {",": 0, ".": 0}
    for mark in votes:
        marked = text[np.strings.find(text, mark) >= 0].astype(STRING)
        for cell in marked[:: max(1, len(marked) // _SAMPLE)].tolist():
            as_comma = _COMMA_DECIMAL.fullmatch(cell) or _POINT_GROUPS.fullmatch(cell)
            as_point = _POINT_DECIMAL.fullmatch(cell) or _COMMA_GROUPS.fullmatch(cell)
            if bool(as_comma) != bool(as_point):
                votes["," if as_comma else "."] += 1
    if not any(votes.values()):
        return None
    return "," if votes[","] > votes["."] else "."
