"""Statistics of a pattern's rows and columns that wild values cannot sway."""

import numpy as np

from barm._linalg.pattern import Pattern
from barm._support.numbers import is_complex
from barm._support.types import Floats, Ints

# The median size of Gaussian noise, in deviations.
MEDIAN = 0.6745
_MOST_PAIRS = 200_000


def by_line(pattern: Pattern, side: int, values: Floats) -> Floats:
    """`values`, from the order of the rows to that of this side's lines."""
    return values[pattern.column_order] if side else values


def line_of(pattern: Pattern, side: int) -> Ints:
    return pattern.cols if side else pattern.rows


def medians(pattern: Pattern, side: int, values: Floats) -> Floats:
    """Of each row, or each column; zero if it is empty."""
    if is_complex(values):
        return medians(pattern, side, values.real) + 1j * medians(pattern, side, values.imag)
    lines, values = pattern.sides[side], by_line(pattern, side, values)
    if lines.counts.min() == lines.longest > 0:
        table = np.sort(values.reshape(-1, lines.longest))
        return (table[:, (lines.longest - 1) // 2] + table[:, lines.longest // 2]) / 2
    out, sizes = np.zeros(len(lines.counts)), np.frexp(lines.counts)[1]
    for size in np.unique(sizes[sizes > 0]):  # Lines of like length are sorted as one table.
        counts = lines.counts[chosen := sizes == size]
        table = np.full((len(counts), counts.max()), np.inf)
        table[np.arange(counts.max()) < counts[:, None]] = values[np.repeat(chosen, lines.counts)]
        table.sort()
        row = np.arange(len(counts))
        out[chosen] = (table[row, (counts - 1) // 2] + table[row, counts // 2]) / 2
    return out


def polish(pattern: Pattern, values: Floats) -> tuple[Floats, Floats, Floats]:
    """Tukey's median polish: an offset for each row, one for each column, and what they leave."""
    offsets = [np.zeros(length, values.dtype) for length in pattern.shape]
    first = int(pattern.shape[0] >= pattern.shape[1])
    for side in (first, 1 - first) * 2:
        change = medians(pattern, side, values)
        offsets[side] += change
        values = values - change[line_of(pattern, side)]
    return offsets[0], offsets[1], values


def has_runs(pattern: Pattern) -> bool:
    """Whether an entry is followed by a gap far less often than scattered gaps would be."""
    gaps = 1 - pattern.size / np.prod(pattern.shape)
    return any(
        np.mean(np.diff(side.index[:_MOST_PAIRS]) != 1) < 0.7 * gaps for side in pattern.sides
    )
