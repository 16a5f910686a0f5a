"""Turn a file's bytes into text, in a way that can be undone."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_CODE_PAGES = (
    "cp1250 cp1251 cp1252 cp1253 cp1254 cp1255 cp1256 cp1257 cp850 cp866 cp874 koi8_r iso8859_5 "
    "mac_roman gb18030 cp932 euc_jp cp950 cp949"
)
# What Western text does not have: rare letters, runs of accents, or symbols inside its words.
_FOREIGN = re.compile(
    r"[\x80-\x9fƒˆ˜‹›¤¦¨¬¯¸ÐÞ]|[À-ÿ]{3}|(?<![A-Za-z])[¡-¯¶-ÿ]{2}(?![A-Za-z])"
    r"|[a-zà-ÿ][¡-©«®-³¶¹»-¿×÷‚„†‡‰Ÿ][a-zà-ÿ]|[a-z][À-Þ]|[a-z][‚„†‡‰][A-Za-z]"
)
# How far the detector's best reading must lead, in its noise or its likeness to a language.
_LEAD = 0.1
_SAMPLE = 2**16


class Encoding(NamedTuple):
    name: str = "utf-8"
    mark: bytes = b""
    doubt: str = ""
    """If the letters may be wrong, the likeliest code page. The bytes still go back unchanged."""


def decode(data: bytes, path: Path, told: str | None) -> tuple[str, Encoding]:
    mark = next((mark for mark in _MARKS if data.startswith(mark)), b"")
    name = told and codecs.lookup(told).name.removesuffix("-sig")
    head = data[:4096]
    if mark:
        name = _MARKS[mark]
    elif name in ("utf-16", "utf-32") or (not name and head.count(0) > len(head) / 4):
        order = "le" if head[1::2].count(0) > head[::2].count(0) else "be"
        name = f"{name or 'utf-16'}-{order}"
    try:
        encoding = Encoding(name or "utf-8", mark)
        text = data[len(mark) :].decode(encoding.name)
    except UnicodeError:
        if name:
            advice = "Name another with --encoding." if told else "Is its extension right?"
            raise ValueError(f"{path} is not a text file in {name}. {advice}") from None
        encoding = _code_page(data)
        text = data.decode(encoding.name)
    if "\0" in text:
        raise ValueError(f"{path} is not a text file, or is damaged. Is its extension right?")
    return text, encoding


def _reversible(data: bytes, name: str) -> bool:
    try:
        return data.decode(name).encode(name) == data
    except UnicodeError:
        return False


def _code_page(data: bytes) -> Encoding:
    """The detector sees only the words that are not ASCII, since numbers say nothing."""
    from charset_normalizer import from_bytes

    start = data.rfind(b"\n", 0, _first_foreign(data)) + 1
    words = dict.fromkeys(re.split(rb"[\s,;\"]+", data[start : start + 2**22]))
    foreign = [word for word in words if not word.isascii()][: _SAMPLE // 8]
    western = "cp1252" if _reversible(data, "cp1252") else "latin-1"
    odd = sum(bool(_FOREIGN.search(word.decode(western))) for word in foreign)
    if odd <= len(foreign) / 10:
        return Encoding(western)
    found = from_bytes(b" ".join(foreign), cp_isolation=_CODE_PAGES.split())
    matches = [match for match in found if _reversible(data, match.encoding)]
    if not matches:
        return Encoding(western, doubt="cp1251")
    best, *others = matches
    clear = best.encoding != western and all(
        other.chaos >= best.chaos + _LEAD or other.coherence <= best.coherence - _LEAD
        for other in others
    )
    return Encoding(best.encoding, doubt="" if clear else best.encoding)


def _first_foreign(data: bytes) -> int:
    found = re.search(rb"[\x80-\xff]", data)
    return found.start() if found else 0
