"""Find the rectangle of data in a grid of cells.

From the top, a file has a preamble, header rows, the body and notes; the body may have separators
and margins. Only the body's cells are read as data, and only they are ever written.
"""

import re
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from barm._io.cells.parsing import CellReader, Kind, detect_decimal
from barm._io.layout import headings
from barm._io.layout.grid import Grid, spread
from barm._io.layout.notes import Notes
from barm._io.layout.survey import Survey
from barm._io.options import ReadOptions
from barm._support.types import Bools, Ints

_SAMPLE_CELLS = 200_000
# A first column of numbers under such a heading names the rows.
_KEY = re.compile(r"(.*[ _.-])?(id|code|date|time|year|month|day|week|index|row|no\.?)|", re.I)
_MOST_TABLES = 1000


class Layout(NamedTuple):
    names: list[str]
    header: list[int]
    rows: Ints
    """The records that hold data."""
    first_column: int
    margins: frozenset[int]
    """The columns, counted from the first, that lie beside the table."""
    reader: CellReader
    below: int = 0
    """The line on which another table starts, if there is one."""


def find_layout(path: Path, grid: Grid, options: ReadOptions) -> Layout:
    """The grid is what `--skip-rows` and `--skip-footer` leave."""
    rows = np.flatnonzero(grid.counts)
    if not len(rows):
        cut = options.skip_rows or options.skip_footer
        raise ValueError(f"{path} is empty{' after --skip-rows and --skip-footer' * bool(cut)}.")
    survey = Survey(grid, rows, _reader(grid, rows, options))
    section = _section(survey, rows, options)
    if len(section) < len(rows):
        survey = Survey(grid, section, survey.reader)
    header, start = _top(survey, section, options)
    body = section[section >= start]
    if not len(body):
        advice = "If it has no header, pass --no-header."
        raise ValueError(f"{path} has a header but no data. {advice}")

    survey = Survey(grid, body, _reader(grid, body, options))
    names = headings.column_names(survey, header, grid.cells.shape[1])
    margins = _margins(survey, names, body)
    survey.without(margins)
    first = int(margins.argmin())
    keyed = bool(header) and (grid.unit == "row" or bool(_KEY.fullmatch(names[first])))
    keyed = keyed or (bool(header) and _counts_rows(survey, body, first, max(header)))
    notes = Notes(survey, header, labelled=bool(survey.labels.any()) or keyed)
    told = options.skip_footer is not None or not survey.numeric.any()
    end = int(body[-1]) + 1 if told else notes.end(body)
    if not header and start == rows[0] and grid.unit == "line" and survey.width > 1:
        start = 0  # Leading lines of empty cells are rows too.
    span = np.arange(start, end)
    rows = span[~notes.among(span)]
    if not len(rows):
        raise ValueError(f"{path} has no rows of data. See --skip-rows and --header-rows.")
    later = section[-1] + 1 + np.flatnonzero(grid.counts[section[-1] + 1 :])
    below = int(grid.lines[later[0]]) if len(later) else 0
    layout = Layout(names, header, rows, 0, frozenset(), survey.reader, below)
    return _rectangle(path, survey, layout)


def _counts_rows(survey: Survey, body: Ints, column: int, header: int) -> bool:
    """Whether a blank row is a separator, by a column that is never empty in any other row.

    That column must rise, or else the blank row must lie just under the header.
    """
    values = survey.values[:, column]
    rising = len(values) > 2 and np.all(np.diff(values) > 0) and not np.any(values % 1)
    return bool(survey.grid.filled[body, column].all() and (rising or body[0] > header + 1))


def _reader(grid: Grid, rows: Ints, options: ReadOptions) -> CellReader:
    sample = spread(rows, max(_SAMPLE_CELLS // grid.cells.shape[1], 24))
    decimal = options.decimal or detect_decimal(grid.cells[sample])
    return CellReader(decimal, options.na, told=options.decimal is not None)


def _section(survey: Survey, rows: Ints, options: ReadOptions) -> Ints:
    """Of several tables, or of one under a list of facts, the one with the most cells.

    A new table starts at a header that is set apart, or that has other columns than the rows above.
    """
    grid, valued = survey.grid, survey.valued(rows)
    if not valued.any() or options.header is False or options.header_rows == 0:
        return rows
    first, last = np.flatnonzero(valued)[[0, -1]]
    blanks = np.cumsum(np.append(False, np.diff(rows) > 1))
    if blanks[-1] > 0.6 * len(rows):  # Double spacing.
        blanks = np.cumsum(np.append(False, np.diff(rows) > 2))
    unvalued = first + np.flatnonzero(~valued[first:last])
    after_gap = np.flatnonzero(np.append(False, (np.diff(blanks) > 0) | ~valued[:-1]) & valued)
    early = np.flatnonzero(valued[:100])
    found = {*unvalued[survey.worded(rows[unvalued])][:_MOST_TABLES], *after_gap[:100], *early}
    cuts, seen = [0], {tuple(grid.cells[r].tolist()) for r in rows[: first + 1][-30:]}
    for position in sorted(found):
        row, above = (
            survey.row(rows[position]),
            cuts[-1] + np.flatnonzero(valued[cuts[-1] : position]),
        )
        cells = [cell for cell in row.cells.tolist() if cell]
        if not len(above) or position >= last or len(cells) < 2 or row.comment or row.markers:
            continue
        apart = blanks[position] > blanks[above[-1]]
        if tuple(row.cells.tolist()) in seen and not apart:
            continue  # The header again, as at the top of a printed page.
        wider = len(above) < 100 and np.all(grid.counts[rows[above]] < len(cells))
        other = len(above) < 3 and np.all(grid.counts[rows[above]] > len(cells))
        if row.numbers:
            heading = (apart or wider) and headings.is_years(survey, rows[position])
        else:
            heading = row.words > 0 and len(set(cells)) == len(cells)
            heading &= bool(apart or (row.fits and (wider or other) and row.words > 1))
        if heading and not all(headings.is_years(survey, r) for r in rows[above[:3]]):
            cuts.append(int(above[-1]) + 1)
    spans = list(pairwise([*cuts, len(rows)]))
    sizes = [np.sum(grid.counts[rows[a:b]] * valued[a:b]) for a, b in spans]
    start, stop = spans[0 if options.skip_rows is not None else int(np.argmax(sizes))]
    return rows[start : None if options.skip_footer is not None else stop]


def _top(survey: Survey, rows: Ints, options: ReadOptions) -> headings.Top:
    found = headings.find_top(survey, rows)
    count = 0 if options.header is False else options.header_rows
    if count is None and not (options.header and not found.header):
        return found
    count = 1 if count is None else count
    top = rows[0] if options.skip_rows is not None else min([*found.header, found.start])
    if count and found.header and np.sum(rows < found.start) == count:
        return found  # The user has counted the title too.
    header = rows[rows >= top][:count].tolist()
    if header and found.start <= header[-1] and survey.row(header[-1]).clean:
        from_first = rows[:count].tolist()  # A row of data is none of them, so a title is.
        header = from_first if from_first[-1] >= min([*found.header, top]) else header
    header.sort(key=lambda index: index not in found.header[:1])
    return headings.Top(header, max(header, default=top - 1) + 1)


def _margins(survey: Survey, names: list[str], body: Ints) -> Bools:
    """Mostly empty columns that have no name, or that an empty column parts from the table."""
    grid = survey.grid
    share = grid.filled[survey.sample].mean(axis=0)
    beyond = np.arange(len(names)) >= survey.width
    empty = ~grid.filled[body[0] : body[-1] + 1].any(axis=0)
    if not any(names):
        leading = np.logical_and.accumulate(empty) & (grid.unit == "row" or body[0] > 0)
        return np.asarray(beyond | leading | (survey.text & ~survey.labels))
    unnamed = np.array([not name for name in names])
    core = np.flatnonzero(share > 0.5)
    parted = np.zeros(len(names), dtype=bool)
    if len(core):
        parted[core[-1] :] = np.logical_or.accumulate((unnamed & empty)[core[-1] :])
    return np.asarray((beyond & unnamed) | (unnamed & (share <= 0.5)) | parted)


def _rectangle(path: Path, survey: Survey, layout: Layout) -> Layout:
    """Check that no row's cells have slipped, and drop the empty columns at either side."""
    grid, rows, names = survey.grid, layout.rows, layout.names
    used = grid.filled[rows[0] : rows[-1] + 1][rows - rows[0]].any(axis=0)
    used |= np.array([bool(name) for name in names])
    needed = np.flatnonzero(used & survey.inside).max(initial=0) + 1
    usual = max(survey.width, int(grid.widths[layout.header[0]]) if layout.header else 0)
    usual = survey.width if grid.spaced else usual
    odd = grid.widths[rows] < min(usual, needed)
    extra = np.flatnonzero(grid.filled[rows, usual:].any(axis=1))
    kinds = survey.reader.parse(grid.cells[rows[extra], usual:]).kinds
    odd[extra] |= np.any(kinds < Kind.WORD, axis=1)
    if odd.any():
        row = rows[odd.argmax()]
        advice = way_out(grid, layout, int(odd.argmax())) or "Correct it, or see --delimiter."
        raise ValueError(
            f"{path}, line {grid.lines[row]}: found {grid.widths[row]} cells where the table has "
            f"{usual}. {advice}"
        )
    first = int(min(used.argmax(), survey.inside.argmax()))
    stop = int(np.flatnonzero(used).max(initial=first)) + 1
    margins = frozenset(np.flatnonzero(~survey.inside[first:stop]).tolist())
    return layout._replace(names=names[first:stop], first_column=first, margins=margins)


def way_out(grid: Grid, layout: Layout, row: int) -> str:
    """The option that leaves out a faulty row of the body, if it is near the top or the end."""
    record, near = layout.rows[row], min(3, len(layout.rows) / 2)
    if row < near and layout.header:
        count = np.sum(grid.counts[min(layout.header) : record + 1] > 0)
        return f"If it belongs to the header, pass --header-rows {count}."
    if row < near:
        return (
            f"If it is above the table, pass --skip-rows {grid.lines[record]}"
            f"{'; if it is the header, --header' * (row == 0)}."
        )
    if len(layout.rows) - row <= near:
        count = grid.last_line - grid.lines[record] + 1
        return f"If it is below the table, pass --skip-footer {count}."
    return ""
