"""A delimited text file as a grid of cells, and the way to change cells and no other byte."""

import codecs
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from barm._io.formats.records import LINE, Splitter, sniff
from barm._io.layout.grid import Grid
from barm._io.options import ReadOptions
from barm._support import memory
from barm._support.io import unpacked
from barm._support.types import STRING, Ints, Strings

# Few enough records at a time that the garbage collector has little to look at.
_CHUNK = 500
# Bytes of memory that reading takes, for each byte of the file.
_EXPANSION = 12
_MARK = "\ufeff"


@dataclass(frozen=True)
class Dialect:
    delimiter: str = ","
    newline: str = "\n"
    encoding: str = "utf-8"

    def quote(self, text: str, *, always: bool = False) -> str:
        special = always or self.delimiter in text or '"' in text or "\n" in text or "\r" in text
        return '"' + text.replace('"', '""') + '"' if special else text

    def line(self, cells: Iterable[str]) -> str:
        return self.delimiter.join(map(self.quote, cells)) + self.newline

    def write(self, stream: BinaryIO, pieces: Iterator[str]) -> None:
        while chunk := list(islice(pieces, 1000)):
            stream.write("".join(chunk).encode(self.encoding))


class Edit(NamedTuple):
    """What changes in one record. All texts are as they are to be typed."""

    record: int
    cells: Mapping[int, str]
    beside: Mapping[int, str]
    """New cells, by the column that they follow."""
    lines: Sequence[str] = ()
    """New lines, which follow the record."""


def unquote(cell: str) -> str:
    cell = cell.strip()
    quoted = len(cell) > 1 and cell[0] == cell[-1] == '"'
    return cell[1:-1].replace('""', '"').strip() if quoted else cell


def _decoded(data: bytes, path: Path, told: str | None) -> tuple[str, str]:
    """The text with any byte-order mark, and the encoding that turns it into the same bytes."""
    from ftfy import guess_bytes

    try:
        name = codecs.lookup(told or guess_bytes(data)[1].removesuffix("-variants")).name
        if name in ("utf-16", "utf-32"):  # These would write the machine's order of bytes.
            name += "-be" if data.lstrip(b"\0").startswith(codecs.BOM_UTF16_BE) else "-le"
        text = data.decode(name := name.removesuffix("-sig"))
    except UnicodeError as error:
        raise ValueError(f"{path} is not such text: {error}. See --encoding.") from None
    if "\0" in text:
        raise ValueError(
            f"{path} is not a text file, or is damaged. Is its extension right? If it is UTF-16 "
            "with no byte-order mark, pass --encoding utf-16-le or utf-16-be."
        )
    return text, name


class DelimitedFile:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        data = unpacked(path, _EXPANSION, "Split the file.").read()
        text, encoding = _decoded(data, path, options.encoding)
        del data
        start, stop = _window(text, options.skip_rows or 0, options.skip_footer or 0)
        ending = re.search(r"\r\n|\r|\n", text)
        delimiter = options.delimiter or sniff(text, start, stop)
        self.dialect = Dialect(delimiter, ending[0] if ending else "\n", encoding)
        self._text, self._splitter = text, Splitter(delimiter)
        self.grid, self._starts = self._split(path, start, stop, options)

    def _split(self, path: Path, start: int, stop: int, options: ReadOptions) -> tuple[Grid, Ints]:
        blocks: list[Strings] = []
        facts = [np.zeros((3, 0), dtype=np.intp)]
        records, total = self._splitter.records(self._text, start, stop), 0
        while chunk := list(islice(records, _CHUNK)):
            starts, lines, rows = zip(*chunk, strict=True)
            widths = np.fromiter(map(len, rows), np.intp, len(rows))
            facts.append(np.array([starts, lines, widths]))
            # A few long lines of prose must not widen a large table.
            limit = 2 * int(np.sort(widths)[-10]) + 8 if len(rows) == _CHUNK else stop + 1
            width, total = min(int(widths.max()), limit), total + len(rows)
            memory.require(4.0 * width * len(rows), f"Reading {path}", "Split the file.")
            even = (row if len(row) == width else (row + [""] * width)[:width] for row in rows)
            quoted = self._text.find('"', starts[0], starts[-1]) >= 0 or '"' in "".join(rows[-1])
            cells = map(unquote if quoted else str.strip, chain.from_iterable(even))
            blocks.append(np.array(list(cells), dtype=STRING).reshape(-1, width))
        width = max((block.shape[1] for block in blocks), default=0)
        memory.require(3.0 * width * total, f"Reading {path}", "Split the file.")
        grid = np.zeros((total, width), dtype=STRING)
        for index in range(len(blocks)):
            block, blocks[index] = blocks[index], grid[:0]
            grid[index * _CHUNK : index * _CHUNK + len(block), : block.shape[1]] = block
        firsts, counts, widths = np.hstack(facts)
        numbers = 1 + (options.skip_rows or 0) + counts.cumsum() - counts
        written = (
            numbers if options.skip_footer else numbers[(widths > 1) | grid[:, :1].any(axis=1)]
        )
        last = int(written.max(initial=0)) + (options.skip_footer or 0)
        spaced = self.dialect.delimiter == " "
        return Grid(grid, widths, numbers, "line", last, spaced), np.append(firsts, stop)

    def _typed(self, record: int) -> list[str]:
        start, stop = self._starts[record : record + 2].tolist()
        line = self._text[start:stop].rstrip("\r\n")
        return self._splitter.cells(line, int(self.grid.widths[record]))

    def quotes(self, record: int) -> list[bool]:
        """For each cell, whether it was typed in quotes that it did not need."""
        cells = map(str.strip, self._typed(record))
        return [cell != self.dialect.quote(unquote(cell)) for cell in cells]

    def records(self, path: Path | None = None) -> Iterator[list[str]]:
        """The cells of each record as they are typed: of this file, or of one that is like it.

        The text above the first record and below the last comes as a record each.
        """
        text, (start, stop) = self._text, self._starts[[0, -1]].tolist()
        if path:
            text = unpacked(path).getvalue().decode(self.dialect.encoding)
            stop += len(text) - len(self._text)
        yield [text[:start]]
        yield from (cells for *_, cells in self._splitter.records(text, start, stop))
        yield [text[stop:]]

    def edited(self, edits: Iterable[Edit]) -> Iterator[str]:
        """The text with these edits, which come in the order of their records."""
        text, done, delimiter = self._text, 0, self.dialect.delimiter
        for record, new, beside, lines in edits:
            position = int(self._starts[record])
            for column, cell in enumerate(self._typed(record)[: max([-1, *new, *beside]) + 1]):
                if delimiter == " ":
                    position = text.index(cell, position)
                if column in new or column in beside:
                    yield text[done:position] + new.get(column, cell)
                    yield delimiter + beside[column] if column in beside else ""
                    done = position + len(cell)
                position += len(cell) + len(delimiter)
            if lines:
                end = int(self._starts[record + 1])
                yield text[done:end] + self.dialect.newline * (text[end - 1] not in "\r\n")
                yield from lines
                done = end
        yield text[done:]


def _window(text: str, above: int, below: int) -> tuple[int, int]:
    """The text without so many lines at the top and the bottom. Blank last lines do not count."""
    start, stop = int(text.startswith(_MARK)), len(text.rstrip("\x1a"))
    for line in islice(LINE.finditer(text, start), above):
        start = line.end()
    if below:
        stop = len(text[:stop].rstrip(" \r\n"))
    for _ in range(below):
        if stop <= start:
            break
        stop -= 2 if text.endswith("\r\n", 0, stop) else 1
        low = text.rfind("\n", 0, stop) + 1
        stop = max(low, text.rfind("\r", low, stop) + 1)
    return start, max(start, stop)
