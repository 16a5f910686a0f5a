"""Only gaps are written: through every frame library, and between every pair of formats."""

import datetime
from decimal import Decimal
from itertools import product

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import barm
from barm._io.formats.choice import read_table
from barm._io.options import ReadOptions
from barm._io.writing.writer import write_table

pytestmark = pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")

ROWS = 12
DAYS = datetime.date(1950, 1, 1), datetime.date(2100, 1, 1)
LEVELS = st.sampled_from(["low", "mid", "high, très"])
# Each column's type, its cells, and whether its gaps are filled.
COLUMNS = {
    "double": (pa.float64(), st.floats(-1e6, 1e6), True),
    "single": (pa.float32(), st.floats(-1e3, 1e3, width=32), True),
    "small": (pa.int16(), st.integers(-99, 99), True),
    "huge": (pa.int64(), st.integers(2**60, 2**61), True),
    "price": (pa.decimal128(22, 2), st.decimals(-(10**17), 10**17, places=2), True),
    "flag": (pa.bool_(), st.booleans(), True),
    "grade": (pa.dictionary(pa.int8(), pa.string()), LEVELS, True),
    "day": (pa.date32(), st.dates(*DAYS), False),
    "words": (pa.string(), st.uuids().map(lambda key: f'="{key}", é'), False),
    "nested": (pa.list_(pa.int64()), st.lists(st.integers(0, 9), min_size=1, max_size=2), False),
    "record": (
        pa.struct({"k": pa.int64()}),
        st.fixed_dictionaries({"k": st.integers(0, 9)}),
        False,
    ),
}
NUMBERS = "double", "single", "small", "huge", "price"


@st.composite
def tables(draw, names=tuple(COLUMNS)):
    """The first rows are complete, so that every column shows what it is."""
    columns = {"base": pa.array(np.arange(ROWS) * 1.5 + 0.25)}
    for name in names:
        kind, cells, _ = COLUMNS[name]
        values = draw(st.lists(cells, min_size=ROWS, max_size=ROWS, unique=name == "words"))
        gaps = draw(st.sets(st.integers(4, ROWS - 1), max_size=4))
        columns[name] = pa.array([None if i in gaps else v for i, v in enumerate(values)], kind)
    return pa.table(columns)


def backed(table):
    return table.to_pandas(types_mapper=pd.ArrowDtype)


def from_pandas(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


NULLABLE = {pa.int16(): pd.Int16Dtype(), pa.int64(): pd.Int64Dtype(), pa.bool_(): pd.BooleanDtype()}
LIBRARIES = {
    "pyarrow": (lambda table: table, lambda table: table),
    "polars": (pl.from_arrow, lambda frame: frame.to_arrow()),
    "lazy": (lambda table: pl.from_arrow(table).lazy(), lambda frame: frame.collect().to_arrow()),
    "nullable": (lambda table: table.to_pandas(types_mapper=NULLABLE.get), from_pandas),
    "backed": (backed, from_pandas),
    "dask": (lambda table: dd.from_pandas(backed(table), 2), lambda f: from_pandas(f.compute())),
}


@pytest.mark.parametrize("library", LIBRARIES)
@settings(max_examples=3)
@given(tables())
def test_frames_come_back_as_they_went_in(library, table):
    there, back = LIBRARIES[library]
    result = barm.BARMImputer().fit_transform(frame := there(table))
    assert type(result) is type(frame)
    for name, (_, _, filled) in COLUMNS.items():
        for old, new in zip(table[name].to_pylist(), back(result)[name].to_pylist(), strict=True):
            assert new == old if old is not None or not filled else new is not None, name


def cells_of(path):
    table = read_table(path, ReadOptions())
    return table, {name: table.typed(column) for column, name in enumerate(table.names)}


def same(old, new):
    if isinstance(old, float):
        return float(new) == old
    return Decimal(str(new)) == old if type(old) in (int, Decimal) else str(new) == str(old)


@pytest.mark.parametrize(
    ("first", "second"), list(product(["csv", "tsv", "xlsx", "parquet"], repeat=2))
)
@settings(max_examples=2)
@given(tables())
def test_files_come_back_as_they_went_in(tmp_path, first, second, table):
    pq.write_table(table, source := tmp_path / "source.parquet")
    for suffix, fill in ((first, np.nan), (second, 7.5)):
        own = read_table(source, ReadOptions())
        numbers = map(own.find, NUMBERS)
        changes = {c: np.where(np.isnan(own.values(c)), fill, np.nan) for c in numbers}
        write_table(source := tmp_path / f"{fill}.{suffix}", own, changes)
    _, found = cells_of(source)
    for name in COLUMNS:
        for old, new in zip(table[name].to_pylist(), found[name], strict=True):
            if old is None:
                assert (new is None) != (name in NUMBERS), name
            else:
                text = name == "words" and {first, second} & {"csv", "tsv"}  # It starts with "=".
                assert same(f"'{old}" if text else old, new), name
