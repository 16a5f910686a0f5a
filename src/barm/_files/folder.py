"""A folder of Parquet files as one table, read and written a piece at a time by Dask."""

import operator
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from barm._files.parquet import SUFFIXES, ParquetTable, arrow
from barm._files.shapes import Cells, Wide
from barm._files.table import ReadOptions
from barm._support.extras import need
from barm._support.io import TEMPORARY, atomic, parsing, temporary_beside
from barm._support.types import Floats, Ints
from barm._tables.lazy import LazyRows

_BATCH_CELLS = 2**20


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


def _batches(path: Path, options: ReadOptions, group: int | None = None) -> Iterator[ParquetTable]:
    """A file or one of its row groups, in pieces; at least one, which may be empty."""
    with parsing(path, "Parquet file"):
        file = arrow("pyarrow.parquet").ParquetFile(path)
        size = max(_BATCH_CELLS // max(len(file.schema_arrow), 1), 1)
        batches = file.iter_batches(size, None if group is None else [group], use_threads=False)
        data, start = file.schema_arrow.empty_table(), 0
    while True:
        with parsing(path, "Parquet file"):
            batch = next(batches, None)
        if batch is None and start:
            return
        table = ParquetTable(path, options, arrow().table(data if batch is None else batch))
        table.first_row, start = start, start + max(table.length, 1)
        yield table


def _values(table: ParquetTable, names: Sequence[str]) -> Floats:
    return np.column_stack([table.values(table.find(name)) for name in names])


class ParquetFolder:
    """The first file decides which columns are used. Every worker must see the same paths."""

    def __init__(
        self,
        folder: Path,
        options: ReadOptions,
        chosen: Sequence[str] | None,
        excluded: Sequence[str],
    ) -> None:
        self._folder = folder = folder.resolve()
        self._files = sorted(
            path
            for path in folder.rglob("*")
            if path.is_file()
            and path.suffix.lower() in SUFFIXES
            and not any(part[0] in "._" for part in path.relative_to(folder).parts)
        )
        groups: list[tuple[Path, int]] = []
        lengths: list[int] = []
        for path in self._files:
            with parsing(path, "Parquet file"):
                notes = arrow("pyarrow.parquet").read_metadata(path)
            sizes = [notes.row_group(group).num_rows for group in range(notes.num_row_groups)]
            groups += [(path, group) for group, size in enumerate(sizes) if size]
            lengths += filter(None, sizes)
        if not groups:
            raise ValueError(f"{folder} holds no Parquet file with rows.")
        first = Wide(next(_batches(groups[0][0], options)), chosen, excluded)
        self.table, self.used, self._options = first.table, first.used, options
        self.names = names = first.names

        def read(block_id: Any = None) -> Floats:
            path, group = groups[block_id[0]]
            return np.vstack([_values(table, names) for table in _batches(path, options, group)])

        array = need("dask.array", "dask", "Reading a folder")
        self.X = array.map_blocks(
            read, chunks=(tuple(lengths), (len(names),)), meta=np.empty((0, 0))
        )
        self._gappy: list[str] = []

    def total(self, count: Cells) -> Ints:
        """The sum of `count` over the blocks, whose first row marks the columns with gaps."""
        totals: Ints = LazyRows(self.X, np.nan).fold(count, operator.add)
        self._gappy = [name for name, gaps in zip(self.names, totals[0], strict=True) if gaps]
        return totals

    def write(self, path: Path | None, compute: Cells) -> None:
        """The files keep their names. The folder appears only when all are written."""
        assert path is not None
        dask, path = need("dask", "dask", "Writing a folder"), path.resolve()
        temporary = temporary_beside(path)
        rewrite = partial(_rewrite, self._options, self.names, self._gappy, compute)
        try:
            targets = [temporary / file.relative_to(self._folder) for file in self._files]
            for target in targets:
                target.parent.mkdir(parents=True, exist_ok=True)
            dask.compute(*map(dask.delayed(rewrite), self._files, targets))
            for stray in temporary.rglob(TEMPORARY):  # From a worker that died.
                stray.unlink()
            temporary.replace(path)
        finally:
            shutil.rmtree(temporary, ignore_errors=True)


def _rewrite(
    options: ReadOptions,
    names: list[str],
    gappy: list[str],
    compute: Cells,
    source: Path,
    target: Path,
) -> None:
    """Only the `gappy` columns change type, so that all files keep one schema."""
    with atomic(target) as stream, ExitStack() as stack:
        writer = None
        for table in _batches(source, options):
            new = dict(zip(names, compute(_values(table, names)).T, strict=True))
            changed = (name for name in names if name in gappy or not np.isnan(new[name]).all())
            data = table.filled({table.find(name): new[name] for name in changed})
            writer = writer or stack.enter_context(
                arrow("pyarrow.parquet").ParquetWriter(stream, data.schema)
            )
            writer.write_table(data)
