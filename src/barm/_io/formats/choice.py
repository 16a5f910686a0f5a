"""Which format a file's extension names, and its reader."""

from collections.abc import Collection
from pathlib import Path

from barm._io.formats import labelled, parquet, workbook
from barm._io.formats.array_table import ArrayTable
from barm._io.formats.text_table import TextTable
from barm._io.options import ReadOptions
from barm._io.table import Table
from barm._support.replacing import check_writable

TEXT = (".csv", ".tsv", ".txt", ".tab", ".dat", ".data", "")
TABBED = (".tsv", ".tab")
ARROW = *parquet.SUFFIXES, *parquet.FEATHER
LABELLED = (*TEXT, ".xlsx", *ARROW, *labelled.SUFFIXES)
TABLES = (*LABELLED, ".npy")
DENSE = (*TABLES, ".mat", ".mtx")
NETCDF, ZARR, TIFF = (".nc", ".nc4", ".cdf", ".netcdf"), (".zarr",), (".tif", ".tiff")
STACKS = *NETCDF, *ZARR, *TIFF


def suffix_of(path: Path | None) -> str:
    """The extension that names the format. Standard output, which is None, has none."""
    return "" if path is None else Path(path.name.lower().removesuffix(".gz")).suffix


def check_output(path: Path | None, allowed: Collection[str], like: Path | None = None) -> None:
    """A Stata or SPSS file is written only as a filled copy of one, which is `like` it."""
    if path is not None:
        allowed = [s for s in allowed if s not in labelled.SUFFIXES or s == suffix_of(like)]
        if suffix_of(path) not in allowed:
            known = ", ".join(suffix for suffix in allowed if suffix)
            raise ValueError(f"Cannot write {path}: its extension must be one of {known}.")
        check_writable(path)


def read_table(path: Path, options: ReadOptions) -> Table:
    """The one reader of tables, for every command."""
    table = _read(path, options)
    table.date_order = options.date_order
    return table


def _read(path: Path, options: ReadOptions) -> Table:
    suffix = suffix_of(path)
    if suffix in STACKS:
        raise ValueError(f"{path} holds a stack, not a table. Use barm complete or barm separate.")
    if suffix in workbook.SUFFIXES:
        return workbook.read_workbook(path, options)
    if suffix in labelled.SUFFIXES:
        return labelled.LabelledTable(path, options, suffix)
    if suffix in ARROW or (not suffix and path.is_file() and parquet.is_parquet(path)):
        return parquet.ArrowTable.of(path, options, suffix)
    return (ArrayTable if suffix == ".npy" else TextTable)(path, options)
