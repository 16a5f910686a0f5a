"""A folder of Parquet files as one table, read and written a piece at a time by Dask."""

import operator
import shutil
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from barm._files.contents.categories import Plan, Wanted, planned
from barm._files.contents.shapes import Cells
from barm._files.formats.parquet import (
    SUFFIXES,
    ParquetTable,
    arrow,
    is_parquet,
    notes_of,
    notes_part,
    parts,
)
from barm._files.options import ReadOptions
from barm._files.table import changed
from barm._support.extras import need
from barm._support.guard import Parts, guard
from barm._support.io import parsing
from barm._support.replacing import TEMPORARY, atomic, temporary_beside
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


def _batches(
    path: Path, options: ReadOptions, schema: Any, group: int | None = None
) -> Iterator[ParquetTable]:
    """A file or one of its row groups, in pieces; at least one, which may be empty."""
    with parsing(path, "Parquet file"):
        file = arrow("pyarrow.parquet").ParquetFile(path)
        size = max(_BATCH_CELLS // max(len(file.schema_arrow), 1), 1)
        batches = file.iter_batches(size, None if group is None else [group], use_threads=False)
        data, start, notes = file.schema_arrow.empty_table(), 0, notes_of(file)
    while True:
        with parsing(path, "Parquet file"):
            batch = next(batches, None)
            if batch is None and start:
                return
            part = arrow().table(data if batch is None else batch).replace_schema_metadata(notes)
            part = _conformed(part, schema)
        table = ParquetTable(path, options, part)
        table.first_row, start = start, start + max(table.length, 1)
        yield table


def _is_number(kind: Any) -> bool:
    types = arrow().types
    tests = types.is_integer, types.is_floating, types.is_decimal, types.is_null
    return any(test(kind) for test in tests)


class ParquetFolder:
    """The first file says which columns there are. Every worker must see the same paths."""

    def __init__(self, folder: Path, options: ReadOptions, wanted: Wanted) -> None:
        self._folder = folder = folder.resolve()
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
                notes = arrow("pyarrow.parquet").read_metadata(path)
                schemas.append(notes.schema.to_arrow_schema())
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
        self._schema = schema = pa.schema([union.field(name) for name in schemas[0].names])
        # Types choose the columns, so one made-up row does as well as the data.
        row = [pa.array([1.0]) if _is_number(f.type) else pa.array([""]) for f in union]
        example = pa.table(row, names=union.names, metadata=union.metadata)
        self.table = ParquetTable(folder, replace(options, na=()), example)
        later = [name for name in union.names if name not in schema.names]
        some = (
            groups[:: len(groups) // _LOOKED_AT + 1]
            if not all(map(_is_number, schema.types)) or wanted.categorical
            else []
        )
        samples = (next(_batches(path, options, schema, group)) for path, group in some)
        self.plan, reasons, _ = planned(
            self.table, replace(wanted, excluded=[*wanted.excluded, *later]), samples
        )
        self.reasons = reasons | dict.fromkeys(map(self.table.find, later), "not in the first file")
        self.used, self._options, self.length = self.plan.columns(self.table), options, sum(lengths)
        plan = self.plan

        def read(block_id: Any = None) -> Floats:
            path, group = groups[block_id[0]]
            return np.vstack(
                [plan.matrix(table) for table in _batches(path, options, schema, group)]
            )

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
        dask, path = need("dask", "dask", "Writing a folder"), path.resolve()
        temporary = temporary_beside(path)
        rewrite = partial(
            _rewrite, self._options, self._schema, self.plan, self._gappy, compute, fills
        )
        try:
            targets = [temporary / file.relative_to(self._folder) for file in self._files]
            for target in targets:
                target.parent.mkdir(parents=True, exist_ok=True)
            dask.compute(*map(dask.delayed(rewrite), self._files, targets))
            for stray in temporary.rglob(TEMPORARY):  # From a worker that died.
                stray.unlink()
        except BaseException:
            shutil.rmtree(temporary, ignore_errors=True)
            raise
        try:
            if path.is_dir():  # It is empty, and Windows renames nothing onto a folder.
                path.rmdir()
            temporary.replace(path)
        except OSError as error:
            temporary.rename(kept := temporary_beside(path, precious=True))
            raise ValueError(f"Cannot write {path}: {error}. The result is in {kept}.") from None


def _rewrite(
    options: ReadOptions,
    schema: Any,
    plan: Plan,
    gappy: list[str],
    compute: Cells,
    fills: bool,
    source: Path,
    target: Path,
) -> None:
    """Only the `gappy` columns change type, so that all files keep one schema."""
    masks: list[dict[str, Array]] = []

    def read(path: Path) -> Parts:
        with parsing(path, "Parquet file"):
            file = arrow("pyarrow.parquet").ParquetFile(path)
        groups = map(file.read_row_group, range(file.num_row_groups))  # One for each batch.
        yield notes_part(notes_of(file))
        yield from listed(groups)

    def meant() -> Parts:
        yield notes_part(notes_of(arrow("pyarrow.parquet").ParquetFile(source)))
        yield from listed(table.data for table in _batches(source, options, schema))

    def listed(batches: Iterator[Any]) -> Parts:
        for data, bits in zip(batches, masks, strict=True):
            own = {name: np.unpackbits(bits[name], count=len(data)) > 0 for name in bits}
            yield from parts(data, own)

    with atomic(target, guard(meant, read)) as stream, ExitStack() as stack:
        writer = None
        for table in _batches(source, options, schema):
            new = plan.changes(table, compute(plan.matrix(table)), codes=fills)
            masks.append({table.names[c]: np.packbits(changed(own)) for c, own in new.items()})
            data = table.filled(
                {c: v for c, v in new.items() if table.names[c] in gappy or changed(v).any()}
            )
            if writer and not data.schema.equals(writer.schema):
                raise ValueError(f"{source} has gaps among integers that doubles would round.")
            writer = writer or stack.enter_context(
                arrow("pyarrow.parquet").ParquetWriter(stream, data.schema)
            )
            writer.write_table(data, max(len(data), 1))
