"""A two-dimensional array in a NumPy file, as a table without a header."""

from pathlib import Path
from typing import Any

from barm._io.cells.parsing import CellReader, Parsed
from barm._io.formats.arrays import read_arrays
from barm._io.options import ReadOptions
from barm._io.table import Table
from barm._support import checks
from barm._support.types import STRING, Ints, Strings


class ArrayTable(Table):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        options.refuse_layout(path)
        array: Any = next(iter(read_arrays(path, ".npy").values()), None)
        checks.real_array(array, str(path), gaps=True)
        if array.ndim != 2:
            raise ValueError(f"{path} must hold a table, but its shape is {array.shape}.")
        self._array = array if array.dtype.kind in "fiu" else array.astype(float)
        super().__init__(path, [""] * array.shape[1], len(array), CellReader(".", options.na))

    def text(self, column: int, rows: Ints | slice = slice(None)) -> Strings:
        cells: Strings = self._array[rows, column].astype(STRING)
        return cells

    def typed(self, column: int) -> list[Any]:
        return list(self._array[:, column].tolist())

    def parse(self, column: int) -> Parsed:
        return self.reader.from_numbers(self._array[:, column])

    def role(self, column: int) -> str:
        return ""

    def place(self, row: int) -> str:
        return f"row {row + 1}"
