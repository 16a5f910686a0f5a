"""A folder of Parquet files as one table, read and written a piece at a time by Dask."""

import operator
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from barm._io.contents.categories import Plan, Wanted, planned
from barm._io.contents.shapes import Cells
from barm._io.formats.parquet import SUFFIXES, ArrowTable, Parquet, arrow, is_parquet, parts
from barm._io.options import ReadOptions
from barm._io.table import changed
from barm._support.extras import need
from barm._support.guard import Parts, guard
from barm._support.io import parsing
from barm._support.replacing import TEMPORARY, atomic, replacing
from barm._support.types import Array, Floats, Ints
from barm._tables.front.lazy import LazyRows

_BATCH_CELLS = 2**20
# The levels of categories are looked for in a batch from each of this many row groups.
_LOOKED_AT = 8


def check_folders(source: Path, output: Path | None, std: Path | None) -> None:
    """A folder cannot be replaced in one step, so the outputs must be new or empty."""
    if output is None:
        raise ValueError("A folder needs an output folder; name it with -o.")
    if std and std.resolve() == output.resolve():
        raise ValueError(f"{std} is named twice; give each output a folder of its own.")
    for path in filter(None, (output, std)):
        if path.exists() and not (path.is_dir() and not any(path.iterdir())):
            raise ValueError(f"Cannot write the folder {path}: it exists already.")
        if not path.resolve().parent.is_dir() or source.resolve() in path.resolve().parents:
            raise ValueError(f"Cannot write {path}: its parent must exist, outside {source}.")


def _conformed(data: Any, schema: Any) -> Any:
    """A part with the folder's types. A column that it lacks is all gaps, as Arrow reads it."""
    pa, own = arrow(), data.column_names
    if [(f.name, f.type) for f in data.schema] == [(f.name, f.type) for f in schema]:
        return data
    fields = [*schema, *(field for field in data.schema if field.name not in schema.names)]
    columns = [
        data[f.name].cast(f.type) if f.name in own else pa.nulls(len(data), f.type) for f in fields
    ]
    fields = [field.with_nullable(True) for field in fields]
    return pa.table(columns, pa.schema(fields, data.schema.metadata))


@dataclass(frozen=True)
class _Reader:
    folder: Path
    options: ReadOptions
    schema: Any

    def keys(self, path: Path) -> dict[str, str]:
        """The columns that a file has by its folders, as under `site=a/`."""
        pairs = (unquote(name).partition("=") for name in path.relative_to(self.folder).parts[:-1])
        return {key: own for key, sign, own in pairs if sign and key not in self.schema.names}

    def batches(self, path: Path, group: int | None = None) -> Iterator[ArrowTable]:
        """A file or one of its row groups, in pieces; at least one, which may be empty."""
        with parsing(path, "Parquet file"):
            file, start = (stored := Parquet(path)).file, 0
            size = max(_BATCH_CELLS // max(len(file.schema_arrow), 1), 1)
            batches = file.iter_batches(size, None if group is None else [group], use_threads=False)
        while True:
            with parsing(path, "Parquet file"):
                if (batch := next(batches, None)) is None and start:
                    return
                part = arrow().table(file.schema_arrow.empty_table() if batch is None else batch)
                part = _conformed(part.replace_schema_metadata(stored.notes), self.schema)
            for key, value in self.keys(path).items():
                part = part.append_column(key, arrow().repeat(value, len(part)))
            table = ArrowTable(path, self.options, part, whole=False)
            table.first_row, start = start, start + max(table.length, 1)
            yield table


def _is_number(kind: Any) -> bool:
    types = arrow().types
    tests = types.is_integer, types.is_floating, types.is_decimal, types.is_null
    return any(test(kind) for test in tests)


class ParquetFolder:
    """The first file says which columns there are. Every worker must see the same paths."""

    def __init__(self, folder: Path, options: ReadOptions, wanted: Wanted) -> None:
        folder = folder.resolve()
        self._files = sorted(
            path
            for path in folder.rglob("*")
            if path.is_file()
            and not any(part[0] in "._" for part in path.relative_to(folder).parts)
            and (path.suffix.lower() in SUFFIXES or is_parquet(path))
        )
        groups: list[tuple[Path, int]] = []
        lengths: list[int] = []
        schemas = []
        for path in self._files:
            with parsing(path, "Parquet file"):
                notes = (file := Parquet(path).file).metadata
                schemas.append(file.schema_arrow)
            sizes = [notes.row_group(group).num_rows for group in range(notes.num_row_groups)]
            groups += [(path, group) for group, size in enumerate(sizes) if size]
            lengths += filter(None, sizes)
        if not groups:
            raise ValueError(f"{folder} holds no Parquet file with rows.")
        pa = arrow()
        try:
            union = pa.unify_schemas(schemas, promote_options="permissive")
        except pa.ArrowException as error:
            raise ValueError(
                f"The files in {folder} disagree on a column's type: {error}"
            ) from None
        schema = pa.schema([union.field(name) for name in schemas[0].names])
        self._reader = reader = _Reader(folder, options, schema)
        later, keys = [n for n in union.names if n not in schema.names], reader.keys(groups[0][0])
        union = pa.schema([*union, *((key, "string") for key in keys)], union.metadata)
        # Types choose the columns, so one made-up row does as well as the data.
        row = [pa.array([1.0]) if _is_number(f.type) else pa.array([""]) for f in union]
        example = pa.table(row, names=union.names, metadata=union.metadata)
        self.table = ArrowTable(folder, replace(options, na=()), example, whole=False)
        firsts = {path.parent: (path, group) for path, group in reversed(groups)}
        some = {*groups[:: len(groups) // _LOOKED_AT + 1], *(firsts.values() if keys else ())}
        some = some if not all(map(_is_number, union.types)) or wanted.categorical else set()
        samples = (next(reader.batches(path, group)) for path, group in sorted(some))
        self.plan, reasons, _ = planned(
            self.table, replace(wanted, excluded=[*wanted.excluded, *later]), samples
        )
        self.reasons = reasons | dict.fromkeys(map(self.table.find, later), "not in the first file")
        self.used, self.length, plan = self.plan.columns(self.table), sum(lengths), self.plan

        def read(block_id: Any = None) -> Floats:
            return np.vstack([*map(plan.matrix, reader.batches(*groups[block_id[0]]))])

        array = need("dask.array", "dask", "Reading a folder")
        self.X = array.map_blocks(
            read, chunks=(tuple(lengths), (len(plan.names),)), meta=np.empty((0, 0))
        )
        self._gappy: list[str] = []

    def total(self, count: Cells) -> Ints:
        """The sum of `count` over the blocks, whose first row marks the columns with gaps."""
        totals: Ints = LazyRows(self.X).fold(count, operator.add)
        self._gappy = [name for name, gaps in zip(self.plan.names, totals[0], strict=True) if gaps]
        return totals

    def held(self) -> Ints:
        return np.zeros(len(self.plan.names), dtype=np.intp)

    def write(self, path: Path | None, compute: Cells, *, fills: bool = True) -> None:
        """The files keep their names. The folder appears only when all are written."""
        assert path is not None
        dask, reader = need("dask", "dask", "Writing a folder"), self._reader
        rewrite = dask.delayed(partial(_rewrite, reader, self.plan, self._gappy, compute, fills))
        with replacing(path) as new:
            targets = [new / file.relative_to(reader.folder) for file in self._files]
            for target in targets:
                target.parent.mkdir(parents=True, exist_ok=True)
            dask.compute(*map(rewrite, self._files, targets))
            for stray in new.rglob(TEMPORARY):  # From a worker that died.
                stray.unlink()


def _rewrite(
    reader: _Reader, plan: Plan, gappy: list[str], fill: Cells, codes: bool, old: Path, new: Path
) -> None:
    """Only the `gappy` columns change type, so that all files keep one schema."""
    masks: list[dict[str, Array]] = []
    keys = list(reader.keys(old))

    def listed(batches: Iterator[Any]) -> Parts:
        for data, bits in zip(batches, masks, strict=True):
            yield from parts(data, {n: np.unpackbits(bits[n], count=len(data)) > 0 for n in bits})

    check = guard(
        lambda: listed(table.data.drop_columns(keys) for table in reader.batches(old)),
        lambda path: listed(map(Parquet(path).read, range(len(masks)))),  # A group for each batch.
    )
    with atomic(new, check) as stream, ExitStack() as stack:
        writer, opening = None, arrow("pyarrow.parquet").ParquetWriter
        for table in reader.batches(old):
            fills = plan.changes(table, fill(plan.matrix(table)), codes=codes)
            masks.append({table.names[c]: np.packbits(changed(own)) for c, own in fills.items()})
            fills = {c: v for c, v in fills.items() if table.names[c] in gappy or changed(v).any()}
            data = table.filled(fills).drop_columns(keys)
            if writer and not data.schema.equals(writer.schema):
                raise ValueError(f"{old} has gaps among integers that doubles would round.")
            options = {} if writer else Parquet(old).options
            writer = writer or stack.enter_context(opening(stream, data.schema, **options))
            writer.write_table(data, max(len(data), 1))
