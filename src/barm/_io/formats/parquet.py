"""Tables in Parquet and Feather files, which Arrow reads."""

import base64
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from barm._io.cells.parsing import CellReader, Kind, Parsed
from barm._io.options import ReadOptions
from barm._io.table import FLAG, Additions, Changes, Table, changed
from barm._support import memory
from barm._support.checks import EXACT, fits_doubles, rounded_among
from barm._support.extras import need
from barm._support.guard import Part, Parts, guard
from barm._support.io import opened, parsing
from barm._support.replacing import Check
from barm._support.types import STRING, Array, Bools, Floats, Ints, Strings

SUFFIXES, FEATHER = (".parquet", ".pq"), (".feather", ".arrow", ".ipc")


def arrow(module: str = "pyarrow") -> Any:
    return need(module, "tables", "This format")


def is_parquet(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(4) == b"PAR1"


class Parquet:
    """A file that is open for reading, and the writer's `options` that keep its kinds of time."""

    def __init__(self, source: Any) -> None:
        opening = arrow("pyarrow.parquet").ParquetFile
        self.file = opening(source)
        leaves = [(own, str(own.logical_type)) for own in self.file.schema]
        utc = {"isAdjustedToUTC=true" in kind for _, kind in leaves if kind.startswith("Time(")}
        old = [own.path for own, _ in leaves if own.physical_type == "INT96"]
        alone = bool(old) and not any(kind.startswith("Timestamp") for _, kind in leaves)
        self.options = {"write_time_adjusted_to_utc": any(utc)}
        self.options["use_deprecated_int96_timestamps"] = alone
        self.loses = "which of its times of day are in UTC" if len(utc) > 1 else ""
        if old:  # In nanoseconds, a year beyond 2262 wraps around. In microseconds, digits are cut.
            wide = opening(source, coerce_int96_timestamp_unit="us")
            fine, coarse = self.file.read(old), wide.read(old)
            if coarse.cast(fine.schema, safe=False).equals(fine):
                self.file = wide
            elif not fine.cast(coarse.schema, safe=False).equals(coarse):
                raise ValueError("its INT96 times have both nanoseconds and years beyond 2262.")
        # Some writers put metadata in the Arrow schema, and some beside that.
        self.notes = dict(self.file.metadata.metadata or {})
        if packed := self.notes.pop(b"ARROW:schema", None):
            with suppress(arrow().ArrowException, ValueError):
                schema = arrow("pyarrow.ipc").read_schema(
                    arrow().py_buffer(base64.b64decode(packed))
                )
                self.notes = dict(schema.metadata or {}) | self.notes

    def read(self, group: int | None = None) -> Any:
        data = self.file.read() if group is None else self.file.read_row_group(group)
        return data.replace_schema_metadata(self.notes)


def read_arrow(path: Path, suffix: str) -> Any:
    with opened(path) as stream:
        feather = suffix in FEATHER
        return arrow("pyarrow.feather").read_table(stream) if feather else Parquet(stream).read()


def write_arrow(stream: BinaryIO, data: Any, suffix: str, **options: Any) -> None:
    if suffix in FEATHER:
        arrow("pyarrow.feather").write_feather(data, stream)
    else:
        arrow("pyarrow.parquet").write_table(data, stream, **options)


def _taken(cells: Any, rows: Array) -> Any:
    """These rows of a column or a table. Arrow cannot pick from views of strings or of bytes."""
    if hasattr(cells, "schema"):
        return arrow().table([_taken(own, rows) for own in cells.columns], cells.schema)
    plain = {"string_view": "large_string", "binary_view": "large_binary"}.get(str(cells.type))
    return cells.cast(plain).take(rows).cast(cells.type) if plain else cells.take(rows)


@dataclass
class _Cells:
    """Compares by its values, whatever their type."""

    cells: Any

    def __eq__(self, other: Any) -> bool:
        ours, theirs, types = self.cells, other.cells, arrow().types
        if ours.equals(theirs):
            return True
        if types.is_floating(theirs.type):  # NaN equals nothing, and whole numbers may be doubles.
            return bool(np.array_equal(ours.to_numpy(), theirs.to_numpy(), equal_nan=True))
        return [*map(str, ours.to_pylist())] == [*map(str, theirs.to_pylist())]


def parts(data: Any, filled: Mapping[str, Bools]) -> Iterator[Part]:
    """Those of an Arrow table, without the cells that are `filled`, by their column's name."""
    notes = data.schema.metadata or {}  # Those of pandas name types, which a fill may change.
    yield Part("the metadata", {key: own for key, own in notes.items() if key != b"pandas"})
    for field, cells in zip(data.schema, data.columns, strict=True):
        yield Part(name := f"the column {field.name}", field.metadata or {})
        kept = _taken(cells, np.flatnonzero(~filled[field.name])) if field.name in filled else cells
        yield Part(name, _Cells(kept))


class ArrowTable(Table):
    """A column's type says whether it holds numbers. Named levels of a pandas index come first."""

    first_row = 0

    def __init__(self, path: Path, options: ReadOptions, data: Any, *, whole: bool = True) -> None:
        levels = (data.schema.pandas_metadata or {}).get("index_columns", [])
        named = [n for n in levels if n in data.column_names and not n.startswith("__index_")]
        self._fields: list[Any] = [data.column_names.index(name) for name in named]
        self._fields += [c for c, name in enumerate(data.column_names) if name not in named]
        names = [data.column_names[field] for field in self._fields]
        for level in levels if whole else []:  # A RangeIndex is stored as its ends alone.
            if isinstance(level, dict) and level.get("name") is not None:
                steps = range(level["start"], level["stop"], level["step"])
                if len(steps) == data.num_rows:
                    self._fields.insert(0, steps)
                    names.insert(0, str(level["name"]))
        self.data, self._levels, self._options = data, levels, dict[str, bool]()
        super().__init__(path, names, data.num_rows, CellReader(".", options.na))

    @classmethod
    def of(cls, path: Path, options: ReadOptions, suffix: str) -> "ArrowTable":
        options.refuse_layout(path)
        with (
            parsing(path, "Feather file" if suffix in FEATHER else "Parquet file"),
            opened(path) as stream,
        ):
            if stored := None if suffix in FEATHER else Parquet(stream):
                cells = stored.file.metadata.num_rows * stored.file.metadata.num_columns
                memory.require(6.0 * cells, "Reading it", "Put it in a folder, and name that.")
            (data := stored.read() if stored else read_arrow(path, suffix)).validate(full=True)
            table = cls(path, options, data)
        table.suffix = suffix or SUFFIXES[0]
        if stored:
            table._options, table.loses = stored.options, stored.loses
        return table

    def _column(self, column: int) -> Any:
        field = self._fields[column]
        return arrow().array(field) if isinstance(field, range) else self.data.column(field)

    def text(self, column: int, rows: Ints | slice = slice(None)) -> Strings:
        cells = _taken(self._column(column), np.arange(self.length)[rows]).to_pylist()
        return np.array(["" if cell is None else str(cell) for cell in cells], STRING)

    def typed(self, column: int) -> list[Any]:
        return list(self._column(column).to_pylist())

    def parse(self, column: int) -> Parsed:
        cells, types = self._column(column), arrow().types
        if types.is_decimal(cells.type):  # By way of text, to get the nearest double.
            cells = cells.cast("string").cast("float64")
        elif types.is_integer(cells.type) or types.is_null(cells.type):
            cells = cells.cast("float64", safe=False)
        if not types.is_floating(cells.type):
            return Parsed(np.full(self.length, np.nan), np.full(self.length, Kind.WORD, np.int8))
        return self.reader.from_numbers(cells.to_numpy(zero_copy_only=False))

    def _role_by_cells(self, column: int) -> str:
        index = self.names[column] in self._levels or isinstance(self._fields[column], range)
        return "the index" if index else ""

    def place(self, row: int) -> str:
        return f"row {self.first_row + row + 1}"

    def filled(self, changes: Changes, data: Any = None) -> Any:
        """The Arrow table, or this longer `data`, with the changes made.

        Changed integer columns become doubles. If that would round some, the fills are rounded.
        """
        pa, data = arrow(), self.data if data is None else data
        for column, values in changes.items():
            if isinstance(field := self._fields[column], range):
                continue
            cells = data.column(field)
            if values.dtype == object:
                merged = _with_labels(cells, values)
                data = data.set_column(field, data.field(field).with_type(merged.type), merged)
                continue
            if pa.types.is_decimal(kind := cells.type):
                new = self._decimals(values, kind, column)
            elif pa.types.is_integer(kind) and not fits_doubles(cells.drop_null().to_numpy()):
                new = pa.array(rounded_among(values, cells.drop_null().to_numpy()), kind)
            else:
                kind = kind if pa.types.is_floating(kind) else pa.float64()
                new = pa.array(values, from_pandas=True).cast(kind, safe=False)
            merged = arrow("pyarrow.compute").coalesce(new, cells.cast(kind))
            data = data.set_column(field, data.field(field).with_type(kind), merged)
        if notes := data.schema.pandas_metadata:  # pandas would cast those back to integers.
            recast = {
                new.name
                for new, old in zip(data.schema, self.data.schema, strict=True)
                if new.type != old.type
            }
            notes["columns"] = [c for c in notes["columns"] if c.get("field_name") not in recast]
            data = data.replace_schema_metadata(
                {**data.schema.metadata, b"pandas": json.dumps(notes)}
            )
        return data

    def _decimals(self, values: Floats, kind: Any, column: int) -> Any:
        if np.any(np.abs(values.round(kind.scale)) >= 10.0 ** (kind.precision - kind.scale)):
            raise ValueError(f"A fill in {self.label(column)} is too large for its type, {kind}.")
        texts = [None if v != v else f"{v:.{max(kind.scale, 0)}f}" for v in values.tolist()]
        return arrow().array(texts, "string").cast(kind)

    def write(self, stream: BinaryIO, changes: Changes, added: Additions) -> None:
        pa, data, count = arrow(), self.data, added.count
        if count:
            schema = pa.schema([f.with_nullable(True) for f in data.schema], data.schema.metadata)
            more = pa.table([pa.nulls(count, f.type) for f in schema], schema)
            data, changes = pa.concat_tables([data.cast(schema), more]), dict(changes)
            for column, cells in added.rows.items():
                own = changes.get(column, np.full(self.length, None))
                changes[column] = np.concatenate([own, np.array(cells, own.dtype)])
        data = self.filled(changes, data)
        for column in sorted(added.flags, key=self._fields.__getitem__, reverse=True):
            flags = pa.array(added.flags[column].astype(np.int8))
            data = data.add_column(self._fields[column] + 1, self.names[column] + FLAG, flags)
        data = _taken(data, added.order(self.length)) if count else data
        write_arrow(stream, data, self.suffix or "", **self._options)

    def guard(self, changes: Changes, added: Additions) -> Check:
        filled = {self.names[column]: changed(new) for column, new in changes.items()}

        def read(path: Path) -> Parts:
            data, old = read_arrow(path, self.suffix or ""), added.order(self.length) < self.length
            data = data.drop_columns([self.names[c] + FLAG for c in added.flags])
            return parts(_taken(data, np.flatnonzero(old)) if added.count else data, filled)

        return guard(lambda: parts(self.data, filled), read)


def _with_labels(cells: Any, labels: Array) -> Any:
    """A category keeps its type, and its levels their order. Probabilities make it text."""
    pa, pairs = arrow(), zip(cells.to_pylist(), labels.tolist(), strict=True)
    values = [old if new is None else new for old, new in pairs]
    try:
        if not pa.types.is_dictionary(cells.type):
            return pa.array(values, cells.type)
        known = cells.combine_chunks().dictionary.to_pylist()
        present = dict.fromkeys(value for value in known + values if value is not None)
        codes = {value: code for code, value in enumerate(present)}
        indices = pa.array([codes.get(value) for value in values], cells.type.index_type)
        levels = pa.array(list(codes), cells.type.value_type)
        return pa.DictionaryArray.from_arrays(indices, levels, ordered=cells.type.ordered)
    except (pa.ArrowException, TypeError):
        return pa.array([None if value is None else str(value) for value in values], "string")


def _array(cells: Any) -> Any:
    """Of the type that the cells have. Fills among very large whole numbers are rounded."""
    kinds = set() if isinstance(cells, np.ndarray) else set(map(type, cells)) - {type(None)}
    if kinds == {int, float} and any(type(cell) is int and abs(cell) > EXACT for cell in cells):
        cells = [None if cell is None or cell != cell else round(cell) for cell in cells]
    elif Decimal in kinds and kinds <= {Decimal, float, int}:
        cells = [None if cell is None else Decimal(str(cell)) for cell in cells]
    for kind in (None, "uint64")[: 1 + (kinds <= {int, float})]:
        with suppress(arrow().ArrowException, OverflowError):
            return arrow().array(cells, kind, from_pandas=True)
    return None


def write_new(
    stream: BinaryIO, suffix: str, names: Sequence[str], columns: Sequence[Any]
) -> list[int]:
    """Returns the columns that had to be text, for their mixed types or their size."""
    pa, arrays = arrow(), [*map(_array, columns)]
    texts = [number for number, array in enumerate(arrays) if array is None]
    for number in texts:
        arrays[number] = pa.array([None if c is None else str(c) for c in columns[number]])
    write_arrow(stream, pa.table(arrays, names=names), suffix)
    return texts
