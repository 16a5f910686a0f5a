"""A classic MAT file as a tree of elements, in which one matrix is replaced and no other byte."""

import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from barm._support.numbers import is_complex
from barm._support.types import Floats

HEADER, _SUBSYSTEM = 128, slice(116, 124)
# The format's numbers for types of data, and for classes of array.
_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _COMPRESSED = 1, 5, 6, 9, 14, 15
_STRUCT_CLASS, _OBJECT_CLASS, _DOUBLE_CLASS, _OPAQUE_CLASS, _COMPLEX_FLAG = 2, 3, 6, 17, 0x800


class _Element(NamedTuple):
    kind: int
    data: bytes
    whole: bytes


class Classic:
    def __init__(self, content: bytes) -> None:
        self._content, self._order = content, "<" if content[126:128] == b"IM" else ">"

    def _split(self, data: bytes, at: int = 0) -> Iterator[_Element]:
        while at + 8 <= len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, at)
            start, end = at + 8, at + 8 + size + -size % 8 * (kind != _COMPRESSED)
            if kind >> 16:  # Up to four bytes may share the tag's eight.
                kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            yield _Element(kind, data[start : start + size], data[at:end])
            at = end

    def _made(self, kind: int, data: bytes) -> bytes:
        padding = bytes(-len(data) % 8 * (kind != _COMPRESSED))
        return struct.pack(f"{self._order}II", kind, len(data)) + data + padding

    def _inside(self, array: _Element) -> tuple[list[_Element], int, list[str]]:
        """An array's elements, its class, and the names of the last ones if they are fields."""
        if array.kind == _COMPRESSED:
            array = next(self._split(zlib.decompress(array.data)))
        if not (parts := list(self._split(array.data))):
            return [], 0, []
        kind = struct.unpack_from(f"{self._order}I", parts[0].data)[0] & 0xFF
        if kind not in (_STRUCT_CLASS, _OBJECT_CLASS):
            return parts, kind, []
        size, names = parts[3 + (kind == _OBJECT_CLASS) :][:2]
        length = struct.unpack(f"{self._order}i", size.data)[0] or 1
        fields = (names.data[at : at + length] for at in range(0, len(names.data), length))
        return parts, kind, [field.split(b"\0")[0].decode("latin-1") for field in fields]

    def _variables(self) -> Iterator[tuple[str, _Element]]:
        for element in self._split(self._content, HEADER):
            parts, kind, _ = self._inside(element)
            name = parts[1 if kind == _OPAQUE_CLASS else 2].data if parts else b""
            yield name.decode("latin-1"), element

    def others(self, name: str) -> Iterator[tuple[str, bytes]]:
        """The bytes of all that is not this variable or field, by name."""
        level, prefix = list(self._variables()), ""
        for step in name.split("."):
            yield from ((prefix + own, each.whole) for own, each in level if own != step)
            parts, _, fields = self._inside(dict(level)[step])
            level = list(zip(fields, parts[len(parts) - len(fields) :], strict=True))
            prefix += f"{step}."

    def _replaced(self, array: _Element, fields: list[str], matrix: Floats) -> bytes:
        parts, _, names = self._inside(array)
        pieces, order = [part.whole for part in parts], self._order
        if fields:
            at = names.index(fields[0]) - len(names)
            pieces[at] = self._replaced(parts[at], fields[1:], matrix)
        else:
            sides = (matrix.real, matrix.imag) if is_complex(matrix) else (matrix,)
            flags = _DOUBLE_CLASS | _COMPLEX_FLAG * is_complex(matrix)
            pieces = [
                self._made(_UINT32, struct.pack(f"{order}II", flags, 0)),
                self._made(_INT32, struct.pack(f"{order}ii", *matrix.shape)),
                self._made(_INT8, parts[2].data),
                *(self._made(_DOUBLE, np.asarray(s, f"{order}f8").tobytes("F")) for s in sides),
            ]
        new = self._made(_MATRIX, b"".join(pieces))
        return self._made(_COMPRESSED, zlib.compress(new)) if array.kind == _COMPRESSED else new

    def with_matrix(self, name: str, matrix: Floats) -> list[bytes]:
        """The pieces of the new file. Its header says where the data of objects have moved to."""
        (top, *fields), header = name.split("."), bytearray(self._content[:HEADER])
        objects = struct.unpack(f"{self._order}Q", header[_SUBSYSTEM])[0]
        pieces, old_place = list[bytes](), HEADER
        for own, element in self._variables():
            if old_place == objects:
                header[_SUBSYSTEM] = struct.pack(f"{self._order}Q", HEADER + sum(map(len, pieces)))
            pieces.append(self._replaced(element, fields, matrix) if own == top else element.whole)
            old_place += len(element.whole)
        return [bytes(header), *pieces]
