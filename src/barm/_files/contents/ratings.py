"""Tables of user, item and rating."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from barm._files.formats import choice
from barm._files.layout.grid_table import GridTable
from barm._files.options import ReadOptions
from barm._files.table import Table
from barm._ratings.columns import choose, named
from barm._ratings.evaluation import Ratings
from barm._ratings.ids import Labels

_ROLES = ("user", "item", "rating")


def _open(
    path: Path, options: ReadOptions, names: Sequence[str] | None, count: int
) -> tuple[Table, list[int]]:
    table = choice.read_table(path, options)
    table.require_letters()
    if _is_open(options) and not any(table.names) and _is_heading(table):
        table = choice.read_table(path, replace(options, header=True))
    columns = [table.find(name) for name in names[:count]] if names else choose(table.names, count)
    if len(columns) < count:
        raise ValueError(f"{path} must have the columns {', '.join(_ROLES[:count])}.")
    return table, columns


def _is_open(options: ReadOptions) -> bool:
    return options.header is None and options.header_rows is None


def _is_heading(table: Table) -> bool:
    first = [str(table.text(column)[0]) for column in range(len(table.names))]
    return None not in named(first)[:2]


def _ids(table: Table, column: int) -> Labels:
    """Identifiers are text as typed, so 007 and 7 differ."""
    names, codes = table.labels(column)
    return np.array(names, dtype=object)[codes]


def read_ratings(
    path: Path, options: ReadOptions, names: Sequence[str] | None = None
) -> tuple[Ratings, Table]:
    """The ratings, and their table, which may have further rows without one."""
    table, (user, item, rating) = _open(path, options, names, 3)
    ratings = Ratings(_ids(table, user), _ids(table, item), table.values(rating))
    given = ~np.isnan(ratings.values)
    if not given.any():
        raise ValueError(f"{path} holds no ratings.")
    return ratings.where(given), table


def read_pairs(
    path: Path, options: ReadOptions, names: Sequence[str] | None
) -> tuple[Labels, Labels]:
    """Two columns of text need not have a header, so one is assumed only if it reads like one."""
    table, columns = _open(path, options, names, 2)
    if _is_open(options) and isinstance(table, GridTable) and len(table.layout.header) > 1:
        # A pair of words among numbered ones is no row of units.
        table, columns = _open(path, replace(options, header_rows=1), names, 2)
    if _is_open(options) and not names and len(table.names) == 2 and any(table.names):
        plain = choice.read_table(path, replace(options, header=False))
        if not _is_heading(plain) and all(plain.parse(c).words[1:].all() for c in columns):
            table = plain
    return _ids(table, columns[0]), _ids(table, columns[1])
