"""Read the text of cells as numbers, gaps and words, and write numbers in the same forms."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from barm._support.checks import is_marker
from barm._support.types import STRING, Array, Bools, Floats, Strings

# These are gaps anywhere. The others, below, are gaps only in a column that has numbers.
PLAIN_GAPS = ("", "na", "n/a", "nan", "null", "none", "-", "?", "#n/a", "<na>", "–", "—", ".")
_GAP = re.compile(
    r"[-.…:–—−*?/·_]+|\. \.( \.)?|n\.\s?[av]\.?|k\.\s?a\.|\\n|missing|[-+]?nan(\(\w*\))?"
    r"|\[[cuwxz]\]|\((x|d|na)\)|#(div/0!|n/a|name\?|null!|num!|ref!"
    r"|value!|spill!|calc!|nv|wert!|zahl!)",
    re.IGNORECASE,
)
# Letters as Eurostat and Statistics Canada use them, signs, and marks of footnotes.
_FLAG = (
    r"\s*(?:[*#†‡§¹²³⁰⁴-⁹ᵃ-ᶻ]+|\[\w[\w ,]{0,9}\]|\([A-Za-z]{1,2}\))"
    r"|\s+(?:(?!bn)[bcdefnprsuz]{1,3}|[A-FPR])|[eprEPR]"
)
_FLAGGED_GAP = re.compile(rf"(?::|\.\.\.?|-+)(?P<flag>\s*[a-z]{{1,3}}|{_FLAG})")
_MONEY = r"[A-Z]{0,2}\$|[£€¥₹₩₽₺₪₫฿¢円元]|USD|EUR|GBP|CHF|JPY|[Kk]r\.?|zł|Kč"
_POWERS = {"K": 3, "k": 3, "M": 6, "B": 9, "bn": 9}
_SPACES = " \u00a0\u202f\u2009'’"
_DRESSED = re.compile(
    rf"(?P<bound>[<>]=?|[≤≥])?\s*(?P<open>\()?(?P<sign>[-+−])?(?P<prefix>(?:{_MONEY})\s?)?"
    rf"(?P<core>[-+−]?[.,]?\d(?:[\d.,{_SPACES}]*[\d.])?(?:[eE][-+]?\d+)?)"
    rf"(?P<suffix>\s?(?:%|‰|{_MONEY})|{'|'.join(_POWERS)})?(?(open)\))(?P<flag>{_FLAG})?",
    re.ASCII,
)
# Negative numbers as accounts write them. A whole number in brackets is more often a footnote.
_ACCOUNTING = re.compile(r"\(([.,]?\d[\d.,]*)\)|([.,]?\d[\d.,]*)[-−]", re.ASCII)
_COMMA_DECIMAL = re.compile(rf"[-+−]?(\d*|\d{{1,3}}([.{_SPACES}]\d{{3}})+),\d+([eE][-+]?\d+)?")
_COMMA_GROUPS = re.compile(r"[-+−]?[1-9](\d{0,2}(,\d{3})+|\d?(,\d\d)+,\d{3})(\.\d*)?")
_POINT_DECIMAL = re.compile(r"[-+−]?\d*\.\d+([eE][-+]?\d+)?")
_POINT_GROUPS = re.compile(r"[-+−]?[1-9]\d{0,2}(\.\d{3})+")
_SPACE_GROUPS = re.compile(rf"[-+−]?[1-9]\d{{0,2}}([{_SPACES}]\d{{3}})+(\.\d*)?")
_PLAIN = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_NARROW = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x3000: 32, 0xFFE5: 0xA5}
_NARROW |= {ord(space): 32 for space in "\u00a0\u202f\u2009"}
_WIDE = {code - 0xFEE0: code for code in range(0xFF0B, 0xFF1A)}
_SAMPLE = 5000


class Kind:
    """The first four are numbers. It is no enum, since NumPy drops a Ctrl-C while it probes one."""

    NUMBER = 0
    DRESSED = 1
    """With a percent sign, a currency or a K for thousands, or in full-width digits."""
    FLAGGED = 2
    BOUND = 3
    """Such as <0.01."""
    UNCLEAR = 4
    """A number if the decimal mark were known."""
    WORD = 5
    MARKER = 6
    EMPTY = 7


class Parsed(NamedTuple):
    values: Floats
    """NaN wherever a cell is not a number."""
    kinds: Array

    @classmethod
    def of(cls, values: Floats) -> "Parsed":
        return cls(values, np.where(np.isnan(values), Kind.EMPTY, Kind.NUMBER).astype(np.int8))

    @property
    def words(self) -> Bools:
        """The cells that are neither numbers nor gaps."""
        return np.isin(self.kinds, (Kind.WORD, Kind.UNCLEAR))


class Form(NamedTuple):
    """How a number is dressed."""

    prefix: str = ""
    suffix: str = ""
    wide: bool = False
    group: str = ""
    decimals: int = 0

    @property
    def scale(self) -> float:
        return 10.0 ** _POWERS.get(self.suffix, 0)


PLAIN = Form()


def folded(cell: str) -> str:
    """A marker matches whatever its capitals and its runs of blanks."""
    return " ".join(cell.lower().split())


class CellReader:
    """A file's decimal mark and its markers for a gap. `decimal` is None if it cannot be told."""

    def __init__(
        self, decimal: str | None, markers: Iterable[str] = (), *, told: bool = True
    ) -> None:
        self.decimal, self._told = decimal, told
        own = [*map(folded, markers)]
        self.markers = {*PLAIN_GAPS, *own}
        # A numeric marker also matches other spellings of its number, such as -200,0.
        numeric = (marker.replace(",", ".") for marker in own)
        self._gap_values = [float(marker) for marker in numeric if _PLAIN.fullmatch(marker)]

    def from_numbers(self, numbers: Array) -> Parsed:
        """`numbers` are in the type that the file has, since a marker is rounded to that."""
        return self._marked(Parsed.of(numbers.astype(np.float64)), numbers)

    def _marked(self, parsed: Parsed, numbers: Array) -> Parsed:
        for marker in self._gap_values:
            gaps = is_marker(numbers, marker)
            parsed.values[gaps], parsed.kinds[gaps] = np.nan, Kind.MARKER
        return parsed

    def parse(self, text: Strings) -> Parsed:
        values, kinds = np.full(text.shape, np.nan), np.full(text.shape, Kind.EMPTY, np.int8)
        rest = text != ""
        # NumPy reads the plain ones: all, or else all but those that end in no digit.
        for plain in (rest, None):
            plain = np.strings.isdigit(np.strings.slice(text, -1, None)) if plain is None else plain
            if (numbers := self._in_bulk(text[plain])) is not None:
                values[plain], kinds[plain], rest = numbers, Kind.NUMBER, rest & ~plain
                kinds[plain & np.isnan(values)] = Kind.MARKER
                break
        if cells := text[rest].tolist():
            known = {cell: self.read(cell) for cell in set(cells)}
            values[rest], kinds[rest] = np.array([known[cell] for cell in cells]).T
        return self._marked(Parsed(values, kinds), values)

    def _in_bulk(self, text: Strings) -> Floats | None:
        joined = "".join(text.tolist())
        # NumPy follows Python's rules, which allow underscores and any script's digits.
        if "_" in joined or not joined.isascii() or (self.decimal == "," and "." in joined):
            return None
        try:
            with np.errstate(over="ignore"):
                pointed = np.strings.replace(text, ",", ".") if self.decimal == "," else text
                return pointed.astype(np.float64)
        except ValueError:
            return None

    def read(self, cell: str) -> tuple[float, int]:
        narrow = cell if cell.isascii() else cell.translate(_NARROW)
        if folded(cell) in self.markers or _GAP.fullmatch(narrow) or _FLAGGED_GAP.fullmatch(narrow):
            return np.nan, Kind.MARKER
        if _PLAIN.fullmatch(cell) and not (self.decimal == "," and "." in cell):
            return float(cell), Kind.NUMBER
        if (minus := _ACCOUNTING.fullmatch(narrow)) and not (minus[1] or "").isdigit():
            size, kind = self.read(minus[1] or minus[2])
            return -size, kind
        parts = _DRESSED.fullmatch(narrow)
        if not parts or (parts["open"] and not (parts["prefix"] or parts["suffix"])):
            return np.nan, Kind.WORD
        core, money = parts["core"], _is_money(parts)
        value = self._number(core)
        if value is None or (money and self.decimal is None and _POINT_GROUPS.fullmatch(core)):
            forms = (_COMMA_DECIMAL, _COMMA_GROUPS, _POINT_DECIMAL, _POINT_GROUPS)
            unclear = not self._told and any(form.fullmatch(core) for form in forms)
            return np.nan, Kind.UNCLEAR if unclear else Kind.WORD
        if parts["suffix"] in _POWERS:
            value = float(Decimal(repr(value)).scaleb(_POWERS[parts["suffix"]]))
        if parts["open"] or parts["sign"] in ("-", "−"):
            value = -value
        if parts["bound"]:  # Half the limit of detection is the customary stand-in.
            return value / 2 if parts["bound"][0] in "<≤" and value > 0 else value, Kind.BOUND
        if parts["flag"]:
            return value, Kind.FLAGGED
        return value, Kind.DRESSED if self._form(cell) != PLAIN else Kind.NUMBER

    def _number(self, core: str) -> float | None:
        if self.decimal == ",":
            if _COMMA_DECIMAL.fullmatch(core) or (self._told and _POINT_GROUPS.fullmatch(core)):
                core = core.replace(".", "").replace(",", ".")
            elif "." in core:
                return None
        elif self.decimal == "." and _COMMA_GROUPS.fullmatch(core):
            core = core.replace(",", "")
        if _SPACE_GROUPS.fullmatch(core):
            core = re.sub(f"[{_SPACES}]", "", core)
        core = core.replace("−", "-")
        return float(core) if _PLAIN.fullmatch(core) else None

    def _form(self, cell: str) -> Form:
        parts = _DRESSED.fullmatch(cell.translate(_NARROW))
        if not parts:
            return PLAIN
        prefix, core, suffix = (cell[slice(*parts.span(n))] for n in ("prefix", "core", "suffix"))
        wide = any("０" <= digit <= "９" for digit in core)
        if not (prefix or suffix or wide):
            return PLAIN
        whole, _, fraction = parts["core"].partition(self.decimal or ".")
        group = next((core[i] for i in range(1, len(whole)) if not whole[i].isdigit()), "")
        return Form(prefix, suffix, wide, group * (group not in "eE"), len(fraction))

    def forms(self, numbers: Strings) -> list[Form]:
        """The forms of these cells, the most common first. Cells of one unit share a form."""
        found = [self._form(cell) for cell in numbers[:: len(numbers) // _SAMPLE + 1].tolist()]
        shared = []
        for unit, _ in Counter(form[:3] for form in found).most_common():
            own = [form for form in found if form[:3] == unit]
            shared.append(Form(*unit, max(f.group for f in own), max(f.decimals for f in own)))
        return shared or [PLAIN]

    def format(self, value: float, form: Form = PLAIN) -> str:
        """Twelve digits: all that a fill can claim, without the last digits' rounding noise.

        A dressed number is for people, and has its column's decimals, or else four digits.
        """
        if value != value:
            return ""
        if form == PLAIN:
            text = f"{value:.12g}"
            return text.replace(".", ",") if self.decimal == "," else text
        value /= form.scale
        decimals = max(form.decimals, 3 - math.floor(math.log10(abs(value) or 1)))
        whole, _, fraction = f"{abs(value):,.{min(decimals, 12)}f}".partition(".")
        fraction = fraction.rstrip("0").ljust(form.decimals, "0")
        text = whole.replace(",", form.group) + (self.decimal or ".") * bool(fraction) + fraction
        sign = "-" if value < 0 and bool(re.search("[1-9]", text)) else ""
        if form.wide:
            sign, text = sign.translate(_WIDE), text.translate(_WIDE)
        return f"{sign}{form.prefix}{text}{form.suffix}"


def flag_of_gap(cell: str) -> str:
    """The flag that a gap such as `: u` carries, with a space before it."""
    found = _FLAGGED_GAP.fullmatch(cell)
    return f" {found['flag'].strip()}" if found and not _GAP.fullmatch(cell) else ""


def _is_money(parts: re.Match[str]) -> bool:
    return bool(parts["prefix"] or (parts["suffix"] or "%").strip() not in ("%", "‰", *_POWERS))


def detect_decimal(text: Strings) -> str | None:
    """The decimal mark that more cells prove; None if no cell proves either."""
    votes = {",": 0.0, ".": 0.0}
    for mark in votes:
        marked = text[np.strings.find(text, mark) >= 0].astype(STRING)
        for cell in marked[:: max(1, len(marked) // _SAMPLE)].tolist():
            if not (parts := _DRESSED.fullmatch(cell.translate(_NARROW).rstrip("-−"))):
                continue
            core = parts["core"]
            as_comma = _COMMA_DECIMAL.fullmatch(core) or _POINT_GROUPS.fullmatch(core)
            as_point = _POINT_DECIMAL.fullmatch(core) or _COMMA_GROUPS.fullmatch(core)
            if bool(as_comma) != bool(as_point):
                votes["," if as_comma else "."] += 1
            elif as_point and re.search(r"(?<!R)\$|[£¥₹₩円元]", cell):  # Their custom.
                votes["."] += 0.01
    if not any(votes.values()):
        return None
    return "," if votes[","] > votes["."] else "."
