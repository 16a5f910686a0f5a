"""Split a text file into cells, keeping what is needed to write it back as it was."""

import codecs
import gzip
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np

from barm._support import memory
from barm._support.io import parsing
from barm._support.types import Array, Ints

Strings = Array
STRING = np.dtypes.StringDType()

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# In order of preference: a comma may also be a decimal mark, and a space part of a word.
_DELIMITERS = ("\t", ";", "::", "|", ",", " ")
_QUOTED = r' *"[^"]*(?:""[^"]*)*" *'
_SAMPLE, _CHUNK = 200, 20_000
# Bytes of memory that reading takes, for each byte of the file.
_EXPANSION = 12


@dataclass(frozen=True)
class Dialect:
    delimiter: str = ","
    newline: str = "\n"
    encoding: str = "utf-8"
    mark: bytes = b""

    def quote(self, text: str) -> str:
        special = any(character in text for character in (self.delimiter, '"', "\n", "\r"))
        return '"' + text.replace('"', '""') + '"' if special else text

    def write(self, stream: BinaryIO, records: Iterable[Iterable[str]]) -> None:
        """Write cells that are already quoted."""
        stream.write(self.mark)
        lines = (self.delimiter.join(record) + self.newline for record in records)
        while chunk := "".join(islice(lines, 1000)):
            stream.write(chunk.encode(self.encoding))


@dataclass(frozen=True)
class Grid:
    """Every record of a file."""

    cells: Strings
    """As typed, quotes included; short records are padded with empty cells."""
    widths: Ints
    """How many cells each record had."""
    lines: Ints
    """The line on which each record starts."""
    dialect: Dialect


def unquote(cells: Strings) -> Strings:
    """The text of cells, without surrounding space or quotes."""
    text = np.strings.strip(cells)
    quoted = np.strings.startswith(text, '"') & np.strings.endswith(text, '"')
    if quoted.any():
        text[quoted] = [cell[1:-1].replace('""', '"').strip() for cell in text[quoted].tolist()]
    return text


def read_grid(path: Path) -> Grid:
    text, encoding, mark = _decode(_read_bytes(path), path)
    ending = re.search(r"\r\n|\r|\n", text)
    delimiter = _sniff(text)
    dialect = Dialect(delimiter, ending.group() if ending else "\n", encoding, mark)

    blocks: list[Strings] = []
    widths: list[int] = []
    lines: list[int] = []
    records = _records(text, delimiter)
    while chunk := list(islice(records, _CHUNK)):
        lines += [line for line, _ in chunk]
        widths += [len(record) for _, record in chunk]
        width = max(widths[-len(chunk) :])
        memory.require(4.0 * width * len(widths), f"Reading {path}", "Split the file.")
        blocks.append(np.array([r + [""] * (width - len(r)) for _, r in chunk], dtype=STRING))
    del text, records
    cells = np.zeros((len(widths), max(widths, default=0)), dtype=STRING)
    for index in range(len(blocks)):
        block, blocks[index] = blocks[index], cells[:0]
        cells[index * _CHUNK : index * _CHUNK + len(block), : block.shape[1]] = block
    return Grid(cells, np.array(widths, dtype=np.intp), np.array(lines, dtype=np.intp), dialect)


def _read_bytes(path: Path) -> bytes:
    data = bytearray()
    with path.open("rb") as raw:
        packed = raw.peek(2)[:2] == b"\x1f\x8b"
        stream = gzip.GzipFile(fileobj=raw) if packed else raw
        while True:
            if packed:
                with parsing(path, "gzip file"):
                    chunk = stream.read(2**24)
            else:
                chunk = stream.read(2**24)
            if not chunk:
                return bytes(data)
            data += chunk
            size = max(len(data), path.stat().st_size)
            memory.require(_EXPANSION * size / 8, f"Reading {path}", "Split the file.")


def _decode(data: bytes, path: Path) -> tuple[str, str, bytes]:
    """The text, its encoding and its byte-order mark.

    The code page of a file that is not Unicode cannot be known. Numbers read the same in all of
    them, and the same bytes are written back, so Windows-1252 or Latin-1 stands in.
    """
    mark = next((mark for mark in _MARKS if data.startswith(mark)), b"")
    encodings = [_MARKS[mark]] if mark else ["utf-8", "cp1252", "latin-1"]
    head = data[:4096]
    if not mark and head.count(0) > len(head) / 4:
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for encoding in encodings:
        try:
            text = data[len(mark) :].decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.rstrip("\x1a"), encoding, mark
    raise ValueError(f"{path} is not a text file, or is damaged. Is its extension right?")


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record's first line and its cells. A quoted cell may hold delimiters and line ends."""
    separator = r"[ \t]+" if delimiter == " " else re.escape(delimiter)
    boundary = rf"(?={separator}|[\r\n]|\Z)"
    quoted = _QUOTED.removesuffix(" *") if delimiter == " " else _QUOTED
    cell = re.compile(rf"({quoted}{boundary}|.*?{boundary})({separator}|\r\n|\r|\n|\Z)")
    plain = re.compile(r"([^\r\n]*)(?:\r\n|\r|\n|\Z)")
    position, line = 0, 1
    while position < len(text) and (match := plain.match(text, position)):
        content, first = match[1], line
        if '"' not in content:
            record = (content.split() or [""]) if delimiter == " " else content.split(delimiter)
            position = match.end()
        else:
            record = []
            while found := cell.match(text, position):
                record.append(found[1])
                position, line = found.end(), line + found[1].count("\n")
                if found[2] in ("", "\n", "\r", "\r\n"):
                    break
            if delimiter == " ":
                record = [part for part in record if part]
        line += 1
        yield first, record


def _sniff(text: str) -> str:
    """The delimiter that gives the most records one width, of two or more."""
    if declared := re.match(r'"?sep=(.)"?\r?\n', text):
        return declared[1]

    def agreement(delimiter: str) -> float:
        sample = [r for _, r in islice(_records(text[: 2**22], delimiter), _SAMPLE) if r != [""]]
        widths = Counter(len(record) for record in sample)
        best = max((count for width, count in widths.items() if width > 1), default=0)
        # A few odd lines must not hand the file to a delimiter that is less preferred.
        return min(best / max(len(sample), 1), 0.6) if widths[1] <= best else 0.0

    best = max(_DELIMITERS, key=agreement)
    return best if agreement(best) else ";" if "," in text[:4096] else ","
