"""Change cells in an XLSX file, and no other byte of it: not a style, a chart or a stored value."""

import datetime
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from html import escape
from typing import Any, BinaryIO, NamedTuple
from xml.etree import ElementTree

from barm._support.extras import need

# New values by row and column, which count from 1.
Edits = Mapping[int, Mapping[int, Any]]

_DATA = re.compile(r"<((?:\w+:)?)sheetData\b[^>]*>(.*)</\1sheetData>", re.DOTALL)
_STYLE = re.compile(r"""\ss=["']([1-9]\d*)["']""")
_PLACE = re.compile(r"""\sr=["']([A-Z]*)(\d+)["']""")
_CALCULATION = re.compile(r"""<(\w+:)?calcPr\b(?![^>]*fullCalcOnLoad)""")


class _Element(NamedTuple):
    attributes: str
    content: str
    whole: str


def _elements(text: str, tag: str) -> Iterator[tuple[int, _Element]]:
    """Rows or cells, with their numbers. One that gives none follows the one before."""
    number = 0
    for found in re.finditer(rf"<{tag}\b([^>]*?)(?:/>|>(.*?)</{tag}>)", text, re.DOTALL):
        if place := _PLACE.search(found[1]):
            digits = (ord(letter) - 64 for letter in reversed(place[1]))
            number = sum(d * 26**power for power, d in enumerate(digits)) or int(place[2])
        else:
            number += 1
        yield number, _Element(found[1], found[2] or "", found[0])


def _parts(archive: zipfile.ZipFile, sheet: str) -> tuple[str, str]:
    """The members that hold the workbook, and this sheet."""

    def targets(part: str) -> list[tuple[ElementTree.Element, str]]:
        folder, name = posixpath.split(part)
        links = ElementTree.fromstring(
            archive.read(posixpath.join(folder, "_rels", name + ".rels"))
        )
        paths = (posixpath.join(folder, link.attrib["Target"]) for link in links)
        return [
            (link, posixpath.normpath(p).lstrip("/")) for link, p in zip(links, paths, strict=True)
        ]

    book = next(
        path for link, path in targets("") if link.attrib["Type"].endswith("officeDocument")
    )
    listed = ElementTree.fromstring(archive.read(book)).iterfind(".//{*}sheet")
    own = next(each for each in listed if each.get("name") == sheet)
    key = next(value for name, value in own.items() if name.endswith("}id"))
    return book, next(path for link, path in targets(book) if link.get("Id") == key)


def _edited(text: str, edits: Edits, models: Mapping[int, int], serial: Callable[..., Any]) -> str:
    letters = need("openpyxl.utils", "tables", "Writing a workbook").get_column_letter
    data = _DATA.search(text)
    assert data
    p, rows = data[1], dict(_elements(data[2], f"{data[1]}row"))
    styles = {}
    for column, at in models.items():
        model = dict(_elements(rows[at].content, f"{p}c")).get(column) if at in rows else None
        styles[column] = model and _STYLE.search(model.attributes)
    written = {number: row.whole for number, row in rows.items()}
    for number, new in edits.items():
        row = rows.get(number, _Element(f' r="{number}"', "", ""))
        old = dict(_elements(row.content, f"{p}c"))
        cells = {column: cell.whole for column, cell in old.items()}
        for column, value in new.items():
            style = (column in old and _STYLE.search(old[column].attributes)) or styles[column]
            head = f'<{p}c r="{letters(column)}{number}"{style[0] if style else ""}'
            if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
                value = serial(value)
            if isinstance(value, bool):
                cells[column] = f'{head} t="b"><{p}v>{value:d}</{p}v></{p}c>'
            elif isinstance(value, int | float):
                cells[column] = f"{head}><{p}v>{value!r}</{p}v></{p}c>"
            else:
                words = f'<{p}t xml:space="preserve">{escape(str(value), quote=False)}</{p}t>'
                cells[column] = f'{head} t="inlineStr"><{p}is>{words}</{p}is></{p}c>'
        attributes = re.sub(r"""\sspans=["'][^"']*["']""", "", row.attributes)
        content = "".join(cells[column] for column in sorted(cells))
        written[number] = f"<{p}row{attributes}>{content}</{p}row>"
    above = text[: data.start(2)]
    if written.keys() != rows.keys():  # Readers would stop at the stated extent.
        above = re.sub(rf"<{p}dimension\b[^>]*/>", "", above)
    return above + "".join(written[number] for number in sorted(written)) + text[data.end(2) :]


def write_edited(
    stream: BinaryIO, source: BinaryIO, sheet: str, edits: Edits, models: Mapping[int, int]
) -> None:
    """A cell with no style takes that of its column's cell in the row that `models` gives."""
    dates = need("openpyxl.utils.datetime", "tables", "Writing a workbook")
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as new:
        book, own = _parts(old, sheet)
        settings = old.read(book).decode()
        epoch = (
            dates.MAC_EPOCH if re.search("date1904=.(1|true)", settings) else dates.WINDOWS_EPOCH
        )
        changed = {
            own: _edited(old.read(own).decode(), edits, models, lambda v: dates.to_excel(v, epoch)),
            book: _CALCULATION.sub(r'\g<0> fullCalcOnLoad="1"', settings),
        }
        for name in old.namelist():
            new.writestr(name, changed[name] if name in changed else old.read(name))
