"""Change cells in an XLSX file, and no other byte of it: not a style, a chart or a stored value."""

import datetime
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from html import escape, unescape
from itertools import product
from typing import Any, BinaryIO, NamedTuple
from xml.etree import ElementTree

from barm._support.extras import need
from barm._support.guard import Part

# New values by row and column, which count from 1.
Edits = Mapping[int, Mapping[int, Any]]

_DATA = re.compile(r"<((?:[\w.-]+:)?)sheetData\b[^>]*>(.*)</\1sheetData\s*>", re.DOTALL)
_STYLE = re.compile(r"""\ss=["']([1-9]\d*)["']""")
_PLACE = re.compile(r"""\sr\s*=\s*["']([A-Z]*)(\d+)["']""")
_CALCULATION = re.compile(r"""<(\w+:)?calcPr\b(?![^>]*fullCalcOnLoad)""")
_RANGE = re.compile(r"""(\sref=["'][A-Z]+\d+:[A-Z]+)(\d+)""")
# What XML cannot hold, and what would be read as the escape for that.
_UNWRITABLE = re.compile("[\0-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


class _Element(NamedTuple):
    tag: str
    attributes: str
    content: str
    whole: str


def escaped(text: str) -> str:
    return _UNWRITABLE.sub(lambda found: f"_x{ord(found[0]):04X}_", text)


def _pattern(tag: str) -> re.Pattern[str]:
    """An element under any namespace prefix."""
    return re.compile(rf"<((?:[\w.-]+:)?{tag})((?:\s[^>]*?)?)(?:/>|>(.*?)</\1\s*>)", re.DOTALL)


_ROW, _CELL, _FORMULA, _VALUE = map(_pattern, ("row", "c", "f", "v"))
# A formula, or an error that was pasted as a value.
_SPECIAL = re.compile(r"""<(\w+:)?f[ >/]|t=["']e["']""")


def _elements(text: str, pattern: re.Pattern[str]) -> dict[int, _Element]:
    """Rows or cells, by their numbers. A row that gives none has that of its cells, if they do.

    Failing that, an element follows the one before.
    """
    number, elements = 0, {}
    for found in pattern.finditer(text):
        if not (place := _PLACE.search(found[0 if pattern is _ROW else 2])):
            number += 1
        elif pattern is _ROW:
            number = int(place[2])
        else:
            number = sum((ord(c) - 64) * 26**power for power, c in enumerate(reversed(place[1])))
        elements[number] = _Element(found[1], found[2], found[3] or "", found[0])
    return elements


def _targets(archive: zipfile.ZipFile, part: str) -> list[tuple[ElementTree.Element, str]]:
    """The links from a member, and the members that they lead to."""
    folder, name = posixpath.split(part)
    if (listing := posixpath.join(folder, "_rels", name + ".rels")) not in archive.namelist():
        return []
    links = ElementTree.fromstring(archive.read(listing))
    paths = (posixpath.normpath(posixpath.join(folder, link.attrib["Target"])) for link in links)
    return [(link, path.lstrip("/")) for link, path in zip(links, paths, strict=True)]


def _parts(archive: zipfile.ZipFile, sheet: str) -> tuple[str, str]:
    """The members that hold the workbook, and this sheet."""
    book = next(
        path
        for link, path in _targets(archive, "")
        if link.attrib["Type"].endswith("officeDocument")
    )
    listed = ElementTree.fromstring(archive.read(book)).iterfind(".//{*}sheet")
    own = next(each for each in listed if each.get("name") == sheet)
    key = next(value for name, value in own.items() if name.endswith("}id"))
    return book, next(path for link, path in _targets(archive, book) if link.get("Id") == key)


def formulas(archive: zipfile.ZipFile, sheet: str) -> Iterator[tuple[int, int, str]]:
    """The row and column, from 0, of each formula and each error value, with its text."""
    text = archive.read(_parts(archive, sheet)[1]).decode()
    for top, row in _elements(text, _ROW).items() if _SPECIAL.search(text) else ():
        for left, cell in (
            _elements(row.content, _CELL).items() if _SPECIAL.search(row.content) else ()
        ):
            if formula := _FORMULA.search(cell.content):
                ends = left, top, left, top
                if "shared" not in formula[2] and (own := re.search(r"ref=.([\w:]+)", formula[2])):
                    ends = need("openpyxl.utils", "tables", "A workbook").range_boundaries(own[1])
                for at in product(range(ends[1] - 1, ends[3]), range(ends[0] - 1, ends[2])):
                    yield *at, f"={unescape(formula[3] or '')}"
            elif _SPECIAL.search(cell.attributes) and (value := _VALUE.search(cell.content)):
                yield top - 1, left - 1, value[3] or ""


def _edited(text: str, edits: Edits, models: Mapping[int, int], serial: Callable[..., Any]) -> str:
    letters = need("openpyxl.utils", "tables", "Writing a workbook").get_column_letter
    data = _DATA.search(text)
    assert data
    p, rows = data[1], _elements(data[2], _ROW)
    styles = {}
    for column, at in models.items():
        model = _elements(rows[at].content, _CELL).get(column) if at in rows else None
        styles[column] = model and _STYLE.search(model.attributes)
    written = {number: row.whole for number, row in rows.items()}
    for number, new in edits.items():
        row = rows.get(number, _Element(f"{p}row", "", "", ""))
        old = _elements(row.content, _CELL)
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
                words = f'<{p}t xml:space="preserve">{escape(escaped(str(value)), False)}</{p}t>'
                cells[column] = f'{head} t="inlineStr"><{p}is>{words}</{p}is></{p}c>'
        attributes = re.sub(r"""\sspans=["'][^"']*["']""", "", row.attributes)
        if not _PLACE.search(attributes):
            attributes += f' r="{number}"'
        content = "".join(cells[column] for column in sorted(cells)) + _CELL.sub("", row.content)
        written[number] = f"<{row.tag}{attributes}>{content}</{row.tag}>"
    above = text[: data.start(2)]
    if written.keys() != rows.keys():  # Readers would stop at the stated extent.
        above = _pattern("dimension").sub("", above)
    return above + "".join(written[number] for number in sorted(written)) + text[data.end(2) :]


def write_edited(
    stream: BinaryIO,
    source: BinaryIO,
    sheet: str,
    edits: Edits,
    models: Mapping[int, int],
    last: int,
) -> None:
    """A cell with no style takes that of its column's cell in the row that `models` gives.

    A named table that ends in the row `last` grows to hold any rows that are added below it.
    """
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
        end = max([last, *edits])
        for name in _tables(old, own):
            changed[name] = _RANGE.sub(
                lambda at: f"{at[1]}{end}" if int(at[2]) == last else at[0], old.read(name).decode()
            )
        for name in old.namelist():
            new.writestr(name, changed[name] if name in changed else old.read(name))


def _tables(archive: zipfile.ZipFile, part: str) -> list[str]:
    return [to for link, to in _targets(archive, part) if link.attrib["Type"].endswith("/table")]


def surroundings(source: BinaryIO, sheet: str) -> Iterator[Part]:
    """All of a workbook but this sheet's cells, and what `write_edited` adjusts for them."""
    with zipfile.ZipFile(source) as archive:
        book, own = _parts(archive, sheet)
        tables = _tables(archive, own)
        for name in archive.namelist():
            content = archive.read(name)
            if name in (book, own, *tables):
                text = _pattern("dimension").sub("", _DATA.sub("", content.decode()))
                text = _RANGE.sub(r"\1", text) if name in tables else text
                content = text.replace(' fullCalcOnLoad="1"', "").encode()
            yield Part(f"the part {name}", content)
