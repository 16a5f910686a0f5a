"""Where a sheet has formulas, which the fast reader of values does not tell."""

import zipfile
from collections.abc import Iterator
from typing import BinaryIO
from xml.etree import ElementTree

from barm._io.formats.sheet import formulas

_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_MOST_REPEATS = 10_000


def special_cells(stream: BinaryIO, sheet: str) -> Iterator[tuple[int, int, str]]:
    """The row and column, from 0, of each formula and each error value, with its text."""
    if not zipfile.is_zipfile(stream):  # XLS stores a value for every formula.
        return
    with zipfile.ZipFile(stream) as archive:
        if "content.xml" in archive.namelist():
            yield from _in_ods(archive.read("content.xml"), sheet)
        else:
            yield from formulas(archive, sheet)


def _in_ods(content: bytes, sheet: str) -> Iterator[tuple[int, int, str]]:
    if b":formula=" not in content:
        return
    tables = ElementTree.fromstring(content).iter(f"{_ODS}table")
    top = 0
    for row in next(t for t in tables if t.get(f"{_ODS}name") == sheet).iter(f"{_ODS}table-row"):
        height, left = int(row.get(f"{_ODS}number-rows-repeated", 1)), 0
        for cell in row:
            width = int(cell.get(f"{_ODS}number-columns-repeated", 1))
            if formula := cell.get(f"{_ODS}formula"):
                for r in range(top, top + min(height, _MOST_REPEATS)):
                    yield from (
                        (r, c, formula.removeprefix("of:")) for c in range(left, left + width)
                    )
            left += width
        top += height
