"""Split delimited text into records, and tell which delimiter it has."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

# In order of preference: a comma may also be a decimal mark, and a space part of a word.
_DELIMITERS = ("\t", ";", "::", "|", ",", " ")
_QUOTED = r'"[^"]*(?:""[^"]*)*"'
_NUMBER = re.compile(
    r'[ "]*[-+−<>$£€]?[.,]?(\d{1,3}([\s\'’]\d{3})+(,\d+|\.\d+)?|\d[\d.,]*)'
    r'([eE][-+]?\d+)?(\s?[%€*a-z])?[ "]*'
)
_SAMPLE, _SAMPLE_LENGTH = 200, 2**22
LINE = re.compile(r"([^\r\n]*)(?:\r\n|\r|\n|\Z)")


# Where it starts, how many lines it has, and its cells as typed, quotes included.
Record = tuple[int, int, list[str]]


class Splitter:
    """A quoted cell may hold delimiters and line ends. A space stands for any run of blanks."""

    def __init__(self, delimiter: str) -> None:
        self._delimiter = None if delimiter == " " else delimiter
        separator = re.escape(delimiter) if self._delimiter else r"[ \t]+"
        boundary = rf"(?={separator}|[\r\n]|\Z)"
        quoted = f" *{_QUOTED} *" if self._delimiter else _QUOTED
        self._cell = re.compile(rf"({quoted}{boundary}|.*?{boundary})({separator}|\r\n|\r|\n|\Z)")

    def records(self, text: str, position: int = 0, stop: int | None = None) -> Iterator[Record]:
        stop, width = len(text) if stop is None else stop, 0
        while position < stop and (line := LINE.match(text, position, stop)):
            start, position, count = position, line.end(), 1
            if '"' not in line[1]:
                cells = line[1].split(self._delimiter) or [""]
            else:
                cells, end = self._quoted(text, start, stop)
                spanned = [part for part in LINE.findall(text, start, end) if part]
                if self._is_stray(spanned, width or len(cells), len(cells)):
                    cells = self._alone(line[1], width or len(cells))
                elif end > position:
                    position, count = end, len(LINE.findall(text, start, end)) - 1
            width = len(cells) if len(cells) > 1 else width
            yield start, count, cells

    def cells(self, record: str, width: int) -> list[str]:
        """The cells of one record, which is known to have this many."""
        return self._alone(record, width) if '"' in record else record.split(self._delimiter)

    def _quoted(self, text: str, position: int, stop: int) -> tuple[list[str], int]:
        cells = []
        while found := self._cell.match(text, position, stop):
            cells.append(found[1])
            position = found.end()
            if found[2] in ("", "\n", "\r", "\r\n"):
                break
        return cells if self._delimiter else [cell for cell in cells if cell], position

    def _alone(self, line: str, width: int) -> list[str]:
        cells, plain = self._quoted(line, 0, len(line))[0], line.split(self._delimiter)
        return plain if len(cells) != width == len(plain) else cells

    def _is_stray(self, lines: list[str], width: int, found: int) -> bool:
        """Whether quotes that are only text would merge what are whole rows, or whole cells."""
        tabbed = self._delimiter == "\t"
        if len(lines) == 1 and (found == width or not tabbed):
            return False
        rows = [self._alone(line, width) for line in lines]
        whole = width > 1 and all(len(row) == width for row in rows)
        return whole and (tabbed or all(any(map(_NUMBER.fullmatch, row)) for row in rows))


class _Fit(NamedTuple):
    share: float
    """Of the records, those that have the usual width."""
    lone: bool
    """Whether most records stay whole."""
    numbers: float
    """How many of a usual record's cells are numbers."""
    digits: int


def _fit(text: str, delimiter: str, start: int, stop: int) -> _Fit:
    records = Splitter(delimiter).records(text, start, min(stop, start + _SAMPLE_LENGTH))
    sample = [cells for *_, cells in islice(records, 10 * _SAMPLE) if any(map(str.strip, cells))]
    sample = sample[:_SAMPLE] + sample[_SAMPLE::10]
    numbers = [[cell for cell in cells if _NUMBER.fullmatch(cell)] for cells in sample]
    votes: Counter[int] = Counter()
    for cells, own in zip(sample, numbers, strict=True):
        votes[len(cells)] += (1 + 10 * min(len(own), 2)) * (len(cells) > 1)
    width = max(votes, key=votes.__getitem__, default=1)
    usual = [own for cells, own in zip(sample, numbers, strict=True) if len(cells) == width > 1]
    whole = [own for cells, own in zip(sample, numbers, strict=True) if len(cells) == 1]
    count = sum(map(len, usual))
    return _Fit(
        len(usual) / max(len(sample), 1),
        (sum(map(bool, whole)) if count else len(whole)) > len(usual) or not usual,
        count / max(len(usual), 1),
        sum(len(cell.strip(' "')) for own in usual for cell in own),
    )


def sniff(text: str, start: int, stop: int) -> str:
    """The first delimiter that gives records of one width, and frees their numbers."""
    if declared := re.match(r'\ufeff?"?sep=(.)"?[,;]*\r?\n', text):
        return declared[1]
    head = text[start : start + _SAMPLE_LENGTH]
    fits = {d: _fit(text, d, start, stop) for d in _DELIMITERS if d in head}
    fits = {delimiter: fit for delimiter, fit in fits.items() if not fit.lone}
    if (
        " " in fits
        and fits[" "].numbers < 1.5
        and any(f.share >= 0.6 for f in [*fits.values()][:-1])
    ):
        del fits[" "]  # A number in a name, as in "Rocky 2".
    if not fits:
        return ";" if "," in head[:4096] else ","
    most = max(fit.digits for fit in fits.values())
    if not most:
        return max(fits, key=lambda delimiter: min(fits[delimiter].share, 0.6))
    sound = [d for d, fit in fits.items() if fit.share == 1 and fit.digits]
    return (sound or [d for d, fit in fits.items() if fit.digits >= 0.6 * most])[0]
