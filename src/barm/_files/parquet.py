"""Tables in Parquet files."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from barm._files.delimited import STRING, Strings
from barm._files.numbers import NumberFormat, Parsed
from barm._files.table import Changes, ReadOptions, Table
from barm._support import memory
from barm._support.extras import need
from barm._support.io import parsing

SUFFIXES = (".parquet", ".pq")


def arrow(module: str = "pyarrow") -> Any:
    return need(module, "tables", "Parquet")


class ParquetTable(Table):
    """A column's type says whether it holds numbers."""

    suffix = ".parquet"
    first_row = 0

    def __init__(self, path: Path, options: ReadOptions, data: Any = None) -> None:
        """`data` is a part of the file that has been read already."""
        if data is None:
            with parsing(path, "Parquet file"):
                file = arrow("pyarrow.parquet").ParquetFile(path)
                cells = file.metadata.num_rows * file.metadata.num_columns
                memory.require(6.0 * cells, "Reading it", "Put it in a folder, and name that.")
                data = file.read()
                data.validate(full=True)
        self.path, self.data, self.numbers = path, data, NumberFormat(".", options.na)
        self.names, self.length = data.column_names, data.num_rows

    def text(self, column: int) -> Strings:
        return np.array(["" if cell is None else str(cell) for cell in self.typed(column)], STRING)

    def typed(self, column: int) -> list[Any]:
        return list(self.data.column(column).to_pylist())

    def parse(self, column: int) -> Parsed:
        cells, types = self.data.column(column), arrow().types
        if not any(
            test(cells.type) for test in (types.is_floating, types.is_integer, types.is_null)
        ):
            return Parsed(np.full(self.length, np.nan), np.ones(self.length, dtype=bool))
        values = cells.cast("float64", safe=False).to_numpy()
        return Parsed(self.numbers.without_markers(values), np.zeros(self.length, dtype=bool))

    def is_identifier(self, column: int) -> bool:
        index = (self.data.schema.pandas_metadata or {}).get("index_columns", [])
        return self.names[column] in index or self.named_as_identifier(column)

    def place(self, row: int) -> str:
        return f"row {self.first_row + row + 1}"

    def filled(self, changes: Changes) -> Any:
        """The Arrow table with the changes made. Changed integer columns become doubles."""
        pa, data = arrow(), self.data
        for column, values in changes.items():
            cells = data.column(column)
            kind = cells.type if pa.types.is_floating(cells.type) else pa.float64()
            new = pa.array(values, from_pandas=True).cast(kind, safe=False)
            merged = arrow("pyarrow.compute").coalesce(new, cells.cast(kind))
            data = data.set_column(column, data.field(column).with_type(kind), merged)
        if notes := data.schema.pandas_metadata:  # pandas would cast those back to integers.
            recast = {
                new.name
                for new, old in zip(data.schema, self.data.schema, strict=True)
                if new != old
            }
            notes["columns"] = [c for c in notes["columns"] if c.get("field_name") not in recast]
            data = data.replace_schema_metadata(
                {**data.schema.metadata, b"pandas": json.dumps(notes)}
            )
        return data

    def write(self, stream: BinaryIO, changes: Changes) -> None:
        arrow("pyarrow.parquet").write_table(self.filled(changes), stream)


def write_parquet(stream: BinaryIO, names: Sequence[str], columns: Sequence[Sequence[Any]]) -> None:
    pa = arrow()

    def array(cells: Sequence[Any]) -> Any:
        try:
            return pa.array(cells, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # Cells of mixed types.
            return pa.array([None if cell is None else str(cell) for cell in cells])

    arrow("pyarrow.parquet").write_table(pa.table([*map(array, columns)], names=names), stream)
