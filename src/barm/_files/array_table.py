"""A two-dimensional array in a NumPy file, as a table without a header."""

from pathlib import Path
from typing import Any

import numpy as np

from barm._files.arrays import read_arrays
from barm._files.delimited import STRING, Strings
from barm._files.numbers import NumberFormat, Parsed
from barm._files.table import ReadOptions, Table
from barm._support import checks


class ArrayTable(Table):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        array = next(iter(read_arrays(path, ".npy").values()), None)
        self._array = checks.real_array(array, str(path), gaps=True)
        if self._array.ndim != 2:
            raise ValueError(f"{path} must hold a table, but its shape is {self._array.shape}.")
        self.path, self.numbers = path, NumberFormat(".", options.na)
        self.length, self.names = len(self._array), [""] * self._array.shape[1]

    def text(self, column: int) -> Strings:
        return self._array[:, column].astype(STRING)

    def typed(self, column: int) -> list[Any]:
        return list(self._array[:, column].tolist())

    def parse(self, column: int) -> Parsed:
        values = self.numbers.without_markers(self._array[:, column])
        return Parsed(values, np.zeros(self.length, dtype=bool))

    def is_identifier(self, column: int) -> bool:
        return False

    def place(self, row: int) -> str:
        return f"row {row + 1}"
