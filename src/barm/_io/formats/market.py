"""Matrix Market files. SciPy's parser silently stops at a character that it does not know."""

import io
import re
from pathlib import Path
from typing import Any

import scipy

from barm._support import memory
from barm._support.io import opened, parsing, rehearse, unpacked

_INTEGER = rb"[-+]?\d++"
# The format allows whatever Fortran and C print.
_REAL = rb"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:[eEdD][-+]?\d++)?|(?i:nan|inf(?:inity)?))"
_PREAMBLE = re.compile(rb"(?:[ \t]*(?:%.*)?\r?\n)*+.*\n?")


def is_hermitian(path: Path) -> bool:
    """Whether the file says so. A complex "symmetric" matrix is not conjugated, so it is not."""
    with opened(path) as stream:
        words = stream.readline(200).lower().split()
    return b"hermitian" in words or (b"symmetric" in words and b"complex" not in words)


def read_market(path: Path) -> Any:
    """A symmetric, skew-symmetric or Hermitian file gives each entry's mirror image too."""
    data = unpacked(path, 3).read().removeprefix(b"\xef\xbb\xbf")
    with parsing(path, "Matrix Market file"):
        rehearse(lambda: scipy.io.mminfo(io.BytesIO(data)))
        n, m, entries, layout, field, _ = scipy.io.mminfo(io.BytesIO(data))
        if field == "pattern":
            raise ValueError("it holds a pattern but no values.")
        memory.require(4.0 * entries + 16.0 * (n + m), f"A {n}×{m} matrix", "")
        start = preamble.end() if (preamble := _PREAMBLE.match(data)) else 0
        _check_lines(data, start, layout, field)
        body = data[start:].translate(bytes.maketrans(b"dD", b"ee"), b"+")
        data = data[:start] + body + b"\n"
        rehearse(lambda: scipy.io.mmread(io.BytesIO(data)))
        return scipy.io.mmread(io.BytesIO(data))


def _check_lines(data: bytes, start: int, layout: str, field: str) -> None:
    values = [_INTEGER] if "integer" in field else [_REAL] * (1 + (field == "complex"))
    entry = rb"[ \t]++".join([_INTEGER] * 2 * (layout == "coordinate") + values)
    good = re.compile(rb"(?:[ \t]*+(?:%s[ \t]*+)?(?:\r?\n|\Z))*+" % entry).match(data, start)
    if good and (end := good.end()) < len(data):
        number, line = data.count(b"\n", 0, end) + 1, data[end : end + 60].splitlines()[0]
        raise ValueError(
            f"line {number}, {line.decode('latin-1')!r}, is not an entry of type {field}."
        )
