"""The check of every output: what is read back must be what was meant, part by part.

Each format lists the contents of a file as parts, in pieces if they are large. Its writer gives
the parts that it means to write, which are the input's but for the cells that are filled.
"""

from collections.abc import Callable, Iterable, Mapping
from itertools import zip_longest
from numbers import Number
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from barm._support.replacing import Check
from barm._support.types import Bools


class Part(NamedTuple):
    name: str
    """What a message calls it."""
    content: Any
    """An array, a mapping, or any value that can be compared."""
    free: Bools | None = None
    """The cells of an array that may differ, because they are filled."""


Parts = Iterable[Part]


def guard(meant: Callable[[], Parts], read: Callable[[Path], Parts]) -> Check:
    def check(path: Path) -> None:
        for part, found in zip_longest(meant(), read(path)):
            if part is None:
                raise ValueError(f"{found.name} was added")
            if found is None or found.name != part.name:
                raise ValueError(f"{part.name} was lost")
            if how := _difference(part.content, found.content, part.free):
                raise ValueError(f"{part.name} changed{how.rstrip()}")

    return check


def _difference(meant: Any, found: Any, free: Bools | None = None) -> str:
    """Nothing if the two are the same; else the end of a sentence that says where they differ."""
    if meant is found:
        return ""
    if isinstance(meant, Mapping) and isinstance(found, Mapping):
        for key in {**meant, **found}:
            if key not in meant or key not in found or _difference(meant[key], found[key]):
                return f" in {key}"
        return ""
    if isinstance(meant, list | tuple) and isinstance(found, list | tuple):
        return next(
            filter(None, map(_difference, meant, found)), (" " if len(meant) != len(found) else "")
        )
    if not isinstance(meant, np.ndarray | np.generic) and not isinstance(found, np.ndarray):
        same = meant == found or (meant != meant and found != found)
        short = isinstance(meant, str | Number)
        return "" if same else f" from {meant!r:.40} to {found!r:.40}" if short else " "
    meant, found = np.asarray(meant), np.asarray(found)
    if meant.shape != found.shape:
        return f" its shape from {meant.shape} to {found.shape}"
    if meant.dtype.names and meant.dtype.names == found.dtype.names:
        return " " * any(_difference(meant[name], found[name]) for name in meant.dtype.names)
    if meant.dtype == object and meant.size and isinstance(meant.flat[0], np.ndarray):
        return _difference(list(meant.flat), list(found.flat))
    wrong = np.asarray(meant != found) & (True if free is None else ~free)
    meant, found = meant[wrong], found[wrong]
    wrong = (meant == meant) | (found == found)  # Two NaNs are the same.
    if not wrong.any():
        return ""
    old, new = (own[wrong][:1].tolist()[0] for own in (meant, found))
    return f" in {wrong.sum():,} of its cells, as from {old!r:.40} to {new!r:.40}"
