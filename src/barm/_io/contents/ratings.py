"""Tables of user, item and rating."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from barm._io.formats import choice
from barm._io.layout.grid_table import GridTable
from barm._io.options import ReadOptions
from barm._io.table import Table
from barm._ratings.columns import choose, named
from barm._ratings.evaluation import Ratings
from barm._ratings.ids import Labels

_ROLES = ("user", "item", "rating")


def _open(
    path: Path, options: ReadOptions, names: Sequence[str] | None, count: int
) -> tuple[Table, list[int]]:
    table = choice.read_table(path, options := replace(options, gappy=False))
    if _is_open(options) and not any(table.names) and _is_heading(table):
        table = choice.read_table(path, replace(options, header=True))
    columns = [table.find(name) for name in names[:count]] if names else choose(table.names, count)
    if len(columns) < count:
        raise ValueError(f"{path} must have the columns {', '.join(_ROLES[:count])}.")
    table.require_letters(columns[:2])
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


def _from_grid(table: Table) -> Ratings | None:
    """The ratings, if each user has one row and each item one column, all on one scale."""
    items, users = table.names[1:], table.text(0)
    if not all(items) or any(named(table.names)):
        return None
    if len(set(users[:10_000].tolist())) < min(table.length, 10_000):
        return None
    parsed = [table.parse(column + 1) for column in range(len(items))]
    if any(own.words.any() for own in parsed):
        return None
    X = np.column_stack([own.values for own in parsed])
    spans = np.fmax.reduce(X) - np.fmin.reduce(X)
    alike = np.fmax.reduce(X, None) - np.fmin.reduce(X, None) <= 3 * np.nanmedian(spans)
    if not (np.isnan(X).any(axis=0).sum() > 1 or (alike and table.parse(0).words.any())):
        return None
    table.require_letters(range(len(table.names)))
    table.remarks.append("Read as a grid of users by items. For a list of ratings, pass --columns.")
    X = np.column_stack([table.values(c + 1, own) for c, own in enumerate(parsed)])
    rows, cols = np.nonzero(~np.isnan(X))
    return Ratings(_ids(table, 0)[rows], np.array(items, dtype=object)[cols], X[rows, cols])


def read_ratings(
    path: Path, options: ReadOptions, names: Sequence[str] | None = None
) -> tuple[Ratings, Table]:
    """The ratings, and their table, which may have further rows without one."""
    table, (user, item, rating) = _open(path, options, names, 3)
    ratings = None if names else _from_grid(table)
    ratings = ratings or Ratings(_ids(table, user), _ids(table, item), table.values(rating))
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
