"""Tell a table's rows from the notes, totals and separators among and below them."""

import re

import numpy as np

from barm._io.layout.survey import Survey
from barm._support.types import Bools, Ints

_NOTE = re.compile(
    r"(data )?(sources?|notes?|footnotes?|quellen?|fuentes?|fonte|bron|legend|key)\s*[:.\d]"
    r"|[*†‡©#¹²³※]|\(\w\)\s|\[\w+\]\s|\w\)\s|\W{1,3}\s+\w|.*(https?://|www\.|[^\W\d]\s?(:\s|:$|：))",
    re.IGNORECASE,
)
_NOTE_ALONE = re.compile(r"(sources?|notes?|footnotes?|legend|symbols?|end)\b|copyright", re.I)
# A last row labelled so sums up the others. The second kind does only in company: Max is a name.
_TOTAL = re.compile(
    r"((grand )?totals?|sum(me)?|mean|average|gesamt|insgesamt|合计|合計|итого):?", re.I
)
_STATISTIC = re.compile(r"(min(imum)?|max(imum)?|median|std?\.?( ?dev\.?)?|sd|count|n):?", re.I)
_LAST, _FOOTER = 200, 3


class Notes:
    """`labelled` says that the rows have names, so that a blank one is not among them."""

    def __init__(self, survey: Survey, header: list[int], *, labelled: bool) -> None:
        self._survey, self._grid, self._labelled = survey, survey.grid, labelled
        self._header = [tuple(survey.grid.cells[index].tolist()) for index in header]
        labels = survey.usual_labels
        self._telling = sum(bool(_NOTE.match(label)) for label in labels) <= max(1, len(labels) / 2)
        self._usual_words = np.percentile([len(label.split()) for label in labels] or [0], 75)
        blank = self._grid.counts == 0
        if not labelled:  # Here a line of empty cells is a row of gaps.
            blank &= (self._grid.widths == 1) & (survey.width > 1)
        self.blank: Bools = blank
        self._apart: Bools = np.append(False, blank[:-1])
        if np.mean(self._apart[survey.sample]) > 0.6 and len(survey.sample) > 3:  # Double spacing.
            self._apart &= np.append(False, self._apart[:-1])

    def _first(self, index: int) -> str:
        row = self._survey.row(index)
        return row.label or next((cell for cell in row.cells.tolist() if cell), "")

    def _is_note(self, index: int) -> bool:
        row = self._survey.row(index)
        starred = self._grid.spaced and row.cells[0] == "*" and row.words > row.numbers
        return row.comment or starred or (self._telling and bool(_NOTE.match(self._first(index))))

    def _is_prose(self, index: int) -> bool:
        """Names of places are long too, but most of their words have capitals."""
        row, grid = self._survey.row(index), self._grid
        words = " ".join(cell for cell in row.cells.tolist() if cell).split()
        small = sum(word[0].islower() for word in words)
        if grid.counts[index] > 1 and not (row.words or not row.fits):
            return False
        if row.fits and max(len(cell.split()) for cell in row.cells.tolist()) < 3:
            return False
        long = len(words) > max(2, self._usual_words + 1)
        return long and (2 * small >= len(words) or len(words) > 6 or words[-1].endswith("."))

    def _matches(self, pattern: re.Pattern[str], index: int) -> bool:
        return any(pattern.fullmatch(cell) for cell in self._survey.row(index).cells[:3].tolist())

    def end(self, rows: Ints) -> int:
        """One past the last record of data. `rows` are those that are not empty."""
        apart = np.flatnonzero(self._apart[rows[1:]]) + 1
        end = self._end_of_numbers(rows)
        inside = apart[rows[apart] < end]
        # A few rows under the table's only blank one sum it up, or may: they are left.
        if len(inside) == 1 and self._labelled:
            below = int(np.sum(rows[inside[0] :] < end))
            if below < inside[0] and below <= _FOOTER:
                return self._end_of_numbers(rows[: inside[0]])
        return end

    def _end_of_numbers(self, rows: Ints) -> int:
        survey, last = self._survey, rows[-_LAST:].tolist()
        if not any(survey.row(index).clean for index in last):
            valued = np.flatnonzero(survey.valued(rows))
            last = rows[max(valued[-1] - _LAST, 0) if len(valued) else 0 :].tolist()
        full = np.median(np.sum(~np.isnan(survey.values[:, survey.numeric]), axis=1))
        sums = [self._matches(_TOTAL, r) or self._matches(_STATISTIC, r) for r in last]
        summing = [
            position >= 2
            and own
            and 2 * sum(sums) <= len(sums) + 2
            and (self._matches(_TOTAL, r) or self._apart[r] or sum(sums[position - 1 :][:3]) > 1)
            for position, (r, own) in enumerate(zip(last, sums, strict=True))
        ]
        full = np.minimum(full, max(2, int(survey.numeric.sum()) // 2 + 1))
        # The last row that is plainly data. Below a note, only a fairly full row is that.
        sure, noted = 0, False
        for position, index in enumerate(last):
            row = survey.row(index)
            if row.comment:
                continue
            if summing[position] or self._is_note(index):
                noted = noted or summing[position] or not row.clean or row.numbers < full
                if summing[position] or noted:
                    continue
            if row.clean and (not noted or row.numbers >= full):
                sure, noted = position, False
        for position, index in enumerate(last[sure + 1 :], sure + 1):
            row = survey.row(index)
            bare = not row.numbers and (row.words > 0 or not row.markers)
            if (
                summing[position]
                or self._is_note(index)
                or self._is_prose(index)
                or (self._apart[index] and (not row.numbers or row.words or not row.fits))
                or (bare and (not row.fits or bool(_NOTE_ALONE.match(self._first(index)))))
                or (not row.numbers and self._is_aside(index))
            ):
                return int(last[position - 1]) + 1
        return int(last[-1]) + 1

    def _is_aside(self, index: int) -> bool:
        """Whether a row with no numbers repeats the header, rules a line, or heads a section."""
        row = self._survey.row(index)
        unnamed = self._survey.labels.any() and not row.label
        if unnamed and (row.words or not row.markers):
            return True
        ruled = all(re.fullmatch(r"[-=_]{3,}", cell) for cell in row.cells.tolist() if cell)
        return (
            tuple(row.cells.tolist()) in self._header
            or (ruled and bool(row.label or row.words))
            or (not row.fits and not row.markers and self._grid.counts[index] == 1)
        )

    def among(self, rows: Ints) -> Bools:
        """Which of these consecutive records, within the table, are not data."""
        survey, grid = self._survey, self._grid
        skip: Bools = self.blank[rows]
        if self._labelled:  # Nothing but the margins is filled.
            skip |= ~grid.filled[rows[0] : rows[-1] + 1, survey.inside].any(axis=1)
        if not survey.numeric.any():
            return skip
        first = grid.column(rows, 0)
        for position in np.flatnonzero(np.strings.startswith(first, "#")):
            skip[position] |= survey.row(rows[position]).comment
        for index in self._header:
            for position in np.flatnonzero(first == index[0] if index[0] else []):
                skip[position] |= tuple(grid.cells[rows[position]].tolist()) == index
        doubtful = np.flatnonzero(~skip & ~survey.valued(rows) & (grid.counts[rows] > 0))
        own = rows[doubtful]
        labels = grid.cells[own, survey.labels.argmax()].tolist()
        noted = np.array([bool(_NOTE.match(label)) or not label for label in labels], dtype=bool)
        odd = noted | self._apart[own] | survey.worded(own) | (grid.widths[own] < survey.width)
        sections = False
        for position, index in zip(doubtful[odd], own[odd].tolist(), strict=True):
            heading = self._apart[index] and not survey.row(index).markers
            skip[position] = heading or self._is_note(index) or self._is_aside(index)
            sections |= bool(heading and grid.counts[index] == 1)
        if sections and len(own) and own[0] == rows[0] and grid.counts[own[0]] == 1:
            skip[0] = True  # The first section's heading needs no blank row above it.
        return skip
