"""Find the header above a table's data, and the names of the columns in it."""

import re
from typing import NamedTuple

import numpy as np

from barm._io.cells.parsing import Kind
from barm._io.layout.survey import Survey
from barm._support.types import Ints

_UNITS = re.compile(r"[\[(]?(units?|unités?|einheit(en)?|unidad(es)?|uom)\W*", re.IGNORECASE)
# What may stand before a header whose names are parted by blanks: a comment's sign, or LAS's ~A.
_MARK = re.compile(r"[#%!;]+|//|~\w*")
_RULE = re.compile(r"[-=_*]{3,}")
# How many rows above the first numbers may belong to the header.
_REACH = 30


class Top(NamedTuple):
    header: list[int]
    """The header's records, the one with the names first."""
    start: int
    """The record at which the data start."""


def is_years(survey: Survey, index: int) -> bool:
    """Whether a row's numbers are years in order, which the other rows' numbers are not."""
    row, others = survey.row(index), survey.values[survey.sample != index]
    numbered = survey.numeric & np.isfinite(row.values)
    first, others = row.values[numbered], others[:, numbered]
    if not len(first) or np.any((first < 1700) | (first > 2200) | (first % 1 != 0)):
        return False
    steps, known = np.diff(first), others[np.isfinite(others)]
    if len(first) == 1:
        return len(known) > 0 and _is_hinted(survey, index) and not np.any(abs(known - 2e3) < 1e3)
    ordered = len(set(first)) < len(first) or np.all(steps > 0) or np.all(steps < 0)
    rare = len(known) > 0 and np.mean((known >= 1700) & (known <= 2200)) < 0.3
    even = len(first) >= 3 and steps[0] != 0 and np.all(steps == steps[0])
    apart = len(known) > 0 and np.mean((known >= first.min()) & (known <= first.max())) < 0.2
    hinted = _is_hinted(survey, index)
    return bool((ordered and rare and (hinted or np.any(steps))) or (even and (apart or hinted)))


def _is_hinted(survey: Survey, index: int) -> bool:
    row = survey.row(index)
    return bool(row.words or row.label or not row.cells[0])


def _is_scale(survey: Survey, index: int) -> bool:
    """Whether a row's numbers are headings: years, 0, 1, 2, months, or wavelengths."""
    if is_years(survey, index):
        return True
    row, others = survey.row(index), survey.values[survey.sample != index]
    numbered = survey.numeric & np.isfinite(row.values)
    first, others = row.values[numbered], others[:, numbered]
    steps, known, hinted = np.diff(first), others[np.isfinite(others)], _is_hinted(survey, index)
    if len(first) < 3 or not len(known) or not (np.all(steps > 0) or np.all(steps < 0)):
        return False
    if np.all(steps == steps[0]) and not np.any(first % 1):
        counting = steps[0] == 1 and first[0] == 0
        fractional = np.mean(known % 1 != 0) > 0.5
        if (counting and hinted) or ((counting or hinted) and fractional) or row.words:
            return True
    ordered = ~np.any(np.diff(others) * steps[0] < 0, axis=1)
    apart = np.mean((known >= first.min()) & (known <= first.max())) < 0.2
    return bool(len(first) >= 6 and apart and ordered.mean() < 0.2)


def _is_rule(survey: Survey, index: int) -> bool:
    cells = survey.row(index).cells
    return all(_RULE.fullmatch(cell) for cell in cells.tolist() if cell)


def _is_title(survey: Survey, index: int) -> bool:
    row, grid, width = survey.row(index), survey.grid, survey.width
    if width == 1:
        return bool(grid.widths[index] > 1 or row.cells[0].startswith("# "))
    alone = grid.counts[index] == 1 and (width > 2 or grid.filled[index, 0])
    return bool(alone and grid.counts[survey.sample].max() > 1)


def _is_subheading(survey: Survey, index: int) -> bool:
    """Whether a row under the names gives units or the like."""
    row = survey.row(index)
    if row.comment or _is_rule(survey, index) or _UNITS.fullmatch(row.label):
        return True
    unlabelled = bool(survey.labels.any()) and not row.label
    if row.numbers:
        return (unlabelled and (row.words > 0 or is_years(survey, index))) or (
            row.words > 2 * row.numbers
        )
    if row.label and _is_entry(survey, index):
        return False
    return row.words > 0 or (unlabelled and "NA" not in row.cells.tolist())


def _is_entry(survey: Survey, index: int) -> bool:
    """Whether a row with no numbers has a label that rows with numbers have too."""
    cells, others = survey.row(index).cells[survey.labels], survey.sample[survey.sample != index]
    return bool(np.any((survey.grid.cells[others][:, survey.labels] == cells) & (cells != "")))


def _merit(survey: Survey, index: int) -> tuple[bool, bool, int, int, int]:
    """How good a row is as the names: sound, not a comment, full, varied, and early."""
    row, grid, width = survey.row(index), survey.grid, survey.grid.widths[index]
    cells = [cell for cell in row.cells[: survey.width + 1].tolist() if cell]
    sound = 2 * len(cells) > np.sum(survey.numeric) and (
        not row.numbers or _is_scale(survey, index)
    )
    if (
        grid.spaced and cells and _MARK.fullmatch(cells[0])
    ):  # Of several comments, the last is the header.
        return bool(sound and width == survey.width + 1), False, 0, 0, index
    if grid.spaced:
        prose = any(cell[-1] in ":," for cell in cells) or "".join(cells).endswith(".")
        sound &= width <= survey.width and not prose
    sound &= width >= survey.width - 1 and grid.counts[index] <= survey.width + 1
    full, varied = (min(len(own), survey.width) for own in (cells, set(cells)))
    return bool(sound), not row.comment, full, varied, -index


def find_top(survey: Survey, rows: Ints) -> Top:
    """`rows` are the records that are not blank, from the top of the file or of its section."""
    grid = survey.grid
    if not survey.numeric.any():
        first = next((r for r in rows[:100] if not _is_title(survey, r)), rows[0])
        kinds = survey.reader.parse(grid.cells[first, : survey.width]).kinds
        return Top([first], first + 1) if np.all(kinds == Kind.WORD) else Top([], first)
    candidates = rows[survey.valued(rows[:5000]).nonzero()[0][:200]]
    first = next((r for r in candidates if survey.row(r).clean), rows[-1])
    block: list[int] = []
    for index in rows[rows < first][::-1][:_REACH].tolist():
        row, title = survey.row(index), _is_title(survey, index)
        named = bool(block) and _merit(survey, max(block, key=lambda r: _merit(survey, r)))[0]
        if named and (title or not grid.counts[index + 1]):
            break
        narrow = grid.widths[index] < survey.width - 1
        if row.comment and (row.cells[0] == "#") != (grid.widths[index] > survey.width):
            title |= grid.spaced or grid.counts[index] < survey.width
        if not (title or narrow) and 0 < row.words >= row.numbers:
            block.append(index)
    names = max(block, key=lambda index: _merit(survey, index), default=None)
    if names is not None and survey.row(names).comment and not grid.counts[names + 1 : first].all():
        names = names if grid.counts[names] == survey.width and not grid.spaced else None
    cells = set() if names is None else {*survey.row(names).cells[survey.numeric].tolist()} - {""}
    # Numbers are headings unless every column has been given its own name just above them.
    named = len(cells) == np.sum(survey.numeric) and _merit(survey, int(names or 0))[0]
    if not named and first < rows[-1] and _is_scale(survey, first):
        names = first
    if names is None:
        return Top([], _start_of_bare(survey, rows, first))
    below = rows[rows > names][:_REACH].tolist()
    header = [names]
    for index in below[:-1] if len(below) < _REACH else below:
        if _is_subheading(survey, index):
            header += [r for r in below if header[-1] < r <= index]
        elif survey.row(index).numbers:
            break
    if names == first:  # Years that span several columns are named further below.
        header.sort(key=lambda index: not grid.filled[index, survey.numeric].all())
    above = [index for index in block if index < names and _merit(survey, index)[1]]
    return Top(header + [r for r in above if grid.widths[r] == grid.widths[names]], max(header) + 1)


def _start_of_bare(survey: Survey, rows: Ints, first: int) -> int:
    """Without a header, the rows just above the first numbers are data unless they are prose."""
    for index in rows[rows < first][::-1].tolist():
        row = survey.row(index)
        bare = not np.any(survey.reader.parse(row.cells).words & ~survey.text)
        data = row.numbers or row.markers or (row.fits and survey.grid.counts[index] > 1)
        short = not row.fits and bool(row.label)
        if row.comment or not (bare and data) or short or _is_rule(survey, index):
            break
        if not row.fits and not survey.grid.counts[index + 1]:
            break
        first = index
    return first


def column_names(survey: Survey, header: list[int], width: int) -> list[str]:
    """Where the row of names has none, the header's other rows may have one."""
    grid, names = survey.grid, [""] * width
    for index in header:
        cells = grid.cells[index].tolist()
        if grid.spaced and _MARK.fullmatch(cells[0]) and grid.widths[index] > survey.width:
            cells = [*cells[1:], ""]
        elif grid.widths[index] == survey.width - 1 == width - 1 and index == header[0]:
            cells = ["", *cells]  # R leaves out the row names' heading.
        elif index != header[0] and (grid.widths[index] < survey.width or _is_rule(survey, index)):
            continue
        elif index != header[0]:
            cells = [cell * bool(keep) for cell, keep in zip(cells, survey.numeric, strict=True)]
        names = [name or cell for name, cell in zip(names, cells, strict=False)]
    return names
