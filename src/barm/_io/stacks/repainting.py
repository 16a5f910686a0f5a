"""Put new samples into a copy of a TIFF file, so that all its tags and other pages stay."""

import io
import shutil
from collections import deque
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from barm._io.formats import tiff
from barm._support.extras import need
from barm._support.guard import Part, Parts
from barm._support.types import Array

# None, LZW, Deflate twice, PackBits, LZMA and Zstandard. Any other becomes Deflate.
_LOSSLESS, _DEFLATE = (1, 5, 8, 32946, 32773, 34925, 50000), 8
_BITS, _COMPRESSION, _MEANING, _BIT_ORDER, _DESCRIPTION, _PREDICTOR = 258, 259, 262, 266, 270, 317
_STRIPS, _TILES, _SUBSAMPLING, _RGB = (273, 279), (324, 325), 530, 2
_STORAGE = {_BITS, _COMPRESSION, _MEANING, _BIT_ORDER, _PREDICTOR, _SUBSAMPLING, *_STRIPS, *_TILES}


class _Room:
    """The bytes that the old samples took are used again, in order; and then the file's end."""

    def __init__(self, handle: Any, pages: list[Any]) -> None:
        self._handle, self._free = handle, deque[list[int]]()
        places = (zip(page.dataoffsets, page.databytecounts, strict=True) for page in pages)
        for start, size in sorted(place for own in places for place in own if all(place)):
            if self._free and start <= self._free[-1][1]:
                self._free[-1][1] = max(self._free[-1][1], start + size)
            else:
                self._free.append([start, start + size])

    def put(self, data: bytes) -> int:
        free = self._free
        if len(free) > 1 and free[0][1] - free[0][0] < len(data):
            free.popleft()
        if free and free[0][1] - free[0][0] >= len(data):
            self._handle.seek(free[0][0])
            free[0][0] += len(data)
        else:
            self._handle.seek(0, io.SEEK_END)
        start = int(self._handle.tell())
        self._handle.write(data)
        return start


def _repaint(tifffile: Any, page: Any, samples: Array, room: _Room) -> None:
    kept, buffer = page.compression in _LOSSLESS, io.BytesIO()
    tifffile.imwrite(
        buffer,
        samples,
        byteorder=page.parent.byteorder,
        photometric="minisblack",
        planarconfig=page.planarconfig if page.samplesperpixel > 1 else None,
        compression=page.compression if kept else _DEFLATE,
        predictor=page.predictor if kept and page.predictor > 1 else None,
        tile=(page.tilelength, page.tilewidth) if page.is_tiled else None,
        rowsperstrip=None if page.is_tiled else page.rowsperstrip,
        metadata=None,
    )
    buffer.seek(0)
    with tifffile.TiffFile(buffer) as file:
        new, data = file.pages[0], buffer.getvalue()
    places = zip(new.dataoffsets, new.databytecounts, strict=True)
    starts = [room.put(data[start : start + size]) for start, size in places]
    wide = "Q" if page.parent.is_bigtiff else "I"
    for code, value in zip(
        _TILES if page.is_tiled else _STRIPS, (starts, new.databytecounts), strict=True
    ):
        page.tags[code].overwrite(value, dtype=wide)
    stored = {_BITS: (new.bitspersample,) * page.samplesperpixel, _BIT_ORDER: 1}
    stored |= {_COMPRESSION: new.compression, _PREDICTOR: new.predictor}
    stored |= {} if kept else {_SUBSAMPLING: (1, 1)}
    stored |= {_MEANING: _RGB} if page.photometric.name == "YCBCR" and not kept else {}
    for code, value in stored.items():
        if code in page.tags and np.any(np.not_equal(page.tags[code].value, value)):
            page.tags[code].overwrite(value)


def _renamed(description: str, old: str, new: str) -> str:
    """OME's metadata names its own file."""
    return description.replace(f'FileName="{escape(old)}"', f'FileName="{escape(new)}"')


def write(
    source: Path,
    path: Path,
    samples: Iterator[tuple[int, Array]],
    numbers: list[int],
    masks: dict[int, int],
) -> None:
    """`samples` come with the `numbers` of their pages, some of which have pages as `masks`."""
    tifffile = need("tifffile", "images", "Writing a TIFF file")
    shutil.copyfile(source, path)
    with tifffile.TiffFile(path, mode="r+b") as file:
        pages = list(file.pages)
        room = _Room(file.filehandle, [pages[n] for n in (*numbers, *masks.values())])
        for number, own in samples:
            _repaint(tifffile, page := pages[number], np.asarray(own), room)
            if number in masks:
                mask, shown = pages[masks[number]], ~np.ma.getmaskarray(own)
                shown = shown.all(page.axes.index("S")) if shown.ndim > mask.ndim else shown
                _repaint(
                    tifffile, mask, shown if mask.dtype == bool else shown * np.uint8(255), room
                )
        old = pages[0].description
        if (new := _renamed(old, source.name, path.name)) != old:
            pages[0].tags[_DESCRIPTION].overwrite(new.encode())


def surroundings(path: Path, old: str, name: str) -> Parts:
    """All of a file, or of its new copy, but the samples and how they are stored."""
    with tiff.opened(path) as file:
        for number, page in enumerate(file.pages):
            tags = {tag.name: tag.value for tag in page.tags if tag.code not in _STORAGE}
            if _DESCRIPTION in page.tags:
                tags["ImageDescription"] = _renamed(page.description, old, name)
            yield Part(f"page {number + 1}", tags)
            if page.is_reduced:
                places = page.dataoffsets, page.databytecounts
                yield Part(f"page {number + 1}", sorted(file.filehandle.read_segments(*places)))
