"""Columns of a file as a pandas frame, and the files that say more of a matrix's lines."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from barm._io.contents.problems import MatrixFile
from barm._io.formats import choice
from barm._io.options import ReadOptions
from barm._io.table import Table


def _holds_text(table: Table, column: int) -> bool:
    parsed = table.parse(column)
    return bool(parsed.words.sum() > np.sum(~np.isnan(parsed.values)))


def frame_of(table: Table, names: Sequence[str], texts: Sequence[str] = ()) -> Any:
    """Columns of numbers are read as such, unless they are among the `texts`."""
    import pandas as pd

    def cells(name: str) -> Any:
        if name in texts or _holds_text(table, table.find(name)):
            return [own or None for own in table.text(table.find(name)).tolist()]
        return table.values(table.find(name))

    return pd.DataFrame({name: cells(name) for name in names})


def read_features(path: Path, options: ReadOptions, matrix: MatrixFile, side: int) -> Any:
    """A row for each of the matrix's lines. A first column of names is matched with theirs."""
    table, own = choice.read_table(path, ReadOptions(decimal=options.decimal)), matrix.table
    numbers = [str(column + 1) for column in range(len(table.names))]
    unique = len({*table.names} - {""}) == len(numbers)
    frame, labels = frame_of(table, table.names if unique else numbers), []
    if own and side:
        labels = [own.names[column] for column in matrix.columns]
    elif own and matrix.reasons:
        labels = own.text(min(matrix.reasons)).tolist()
    keys = table.text(0).tolist()
    named = _holds_text(table, 0) and len({*keys}) == len(keys)
    if not (any(labels) and (named or {*labels} <= {*keys})):
        return frame
    places = {key: row for row, key in enumerate(keys)}
    for label in (label for label in labels if label not in places):
        raise ValueError(f"{path} has no row for {label!r}.")
    return frame.iloc[[places[label] for label in labels], 1:].reset_index(drop=True)
