"""Seeded files over each format's options, and a judge of what `barm complete` makes of them.

The judge reads with another library than the one that barm writes with, wherever there is one.
"""

import csv
import datetime
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import netCDF4
import numpy as np
import openpyxl
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import rasterio
import rasterio.shutil
import scipy
import tifffile
import xarray as xr
import zarr
from PIL import Image, ImageSequence


class Case(NamedTuple):
    path: Path
    name: str
    """That of the cells, among the things that `read` finds."""
    gaps: np.ndarray
    marker: Any
    options: tuple[str, ...] = ()


def _pick(random, *options):
    return options[random.integers(len(options))]


def _numbers(random, shape, kind):
    """Nearly of rank two, between 1 and 120, with all the digits that the type has."""
    terms = [np.prod(np.meshgrid(*map(random.random, shape), indexing="ij"), 0) for _ in range(2)]
    values = 3 + 55 * sum(terms) + random.random(shape)
    gaps = random.random(shape) < 0.15
    gaps[0], gaps[(1,) * len(shape)] = False, True
    return values.astype(kind), gaps


def _coded(random, kind):
    """A marker, and the attributes that declare it and any packing."""
    kind = np.dtype(kind).newbyteorder("=")
    marker = kind.type(
        _pick(random, *{"f": (np.nan, -9999, 1e20), "i": (-99,), "u": (255,)}[kind.kind])
    )
    attributes = {_pick(random, "_FillValue", "missing_value"): marker, "units": "µg"}
    if kind.kind != "f" and random.random() < 0.6:
        attributes |= {"scale_factor": _pick(random, 0.01, -0.5), "add_offset": 280.0}
    if random.random() < 0.3:
        attributes["valid_range"] = np.array([0, 125], kind)
    return marker, attributes


def netcdf(random, path):
    form = _pick(
        random, "NETCDF4", "NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT"
    )
    kind = _pick(random, "f4", "f8", "i2", "i4", "i1", *["u1", "u2"] * (form == "NETCDF4"))
    (values, gaps), (marker, attributes) = _numbers(random, (6, 5, 7), kind), _coded(random, kind)
    storage = {}
    if form.startswith("NETCDF4"):
        storage = {"zlib": random.random() < 0.5, "chunksizes": _pick(random, None, (4, 2, 3))}
        storage["endian"] = _pick(random, "little", "big")
        kind = {"little": "<", "big": ">"}[storage["endian"]] + kind
    with netCDF4.Dataset(path := path.with_suffix(".nc"), "w", format=form) as file:
        file.title = "Sea"
        for name, length in (("time", _pick(random, 6, None)), ("lat", 5), ("lon", 7), ("two", 2)):
            file.createDimension(name, length)
        group = file.createGroup("sea") if form == "NETCDF4" and random.random() < 0.5 else file
        file.createVariable("lat", "f4", ("lat",))[:] = np.arange(5) / 3
        file.createVariable("time", "i4", ("time",))[:6] = np.arange(6)
        file["lat"].bounds = "lat_bnds"
        file.createVariable("lat_bnds", "f8", ("lat", "two"))[:] = random.random((5, 2))
        file.createVariable("code", "S1", ("lat", "two"))[:] = np.full((5, 2), b"x")
        group.createVariable("crs", "i4")[...] = 7
        fill = attributes.pop("_FillValue", None)
        own = group.createVariable("sst", kind, ("time", "lat", "lon"), fill_value=fill, **storage)
        own[:6] = np.where(gaps, marker, values)
        if values.dtype.kind == "f" and random.random() < 0.5:
            rounding = "least_significant_digit", "_QuantizeBitGroomNumberOfSignificantDigits"
            attributes[_pick(random, *rounding)] = np.int32(1)
        own.setncatts(attributes)
        name = f"{group.path}/sst".strip("/")
    return Case(path, name, gaps, marker)


def store(random, path):
    kind, version = _pick(random, "<f4", "<f8", ">f4", "<i2", ">i4", "u1"), _pick(random, 2, 3)
    (values, gaps), (marker, attributes) = _numbers(random, (6, 5, 7), kind), _coded(random, kind)
    attributes = {name: np.asarray(own).tolist() for name, own in attributes.items()}
    root = zarr.open_group(path := path.with_suffix(".zarr"), mode="w", zarr_format=version)
    root.attrs["history"] = _pick(random, "made", {"by": ["a", 1]})

    def add(name, numbers, dims, attributes, **options):
        if version == 2:
            attributes = attributes | {"_ARRAY_DIMENSIONS": dims}
        else:
            options["dimension_names"] = dims
        root.create_array(name, data=numbers, attributes=attributes, **options)

    fill, name = attributes.pop("_FillValue", 0), _pick(random, "sst", "sea/sst")
    storage = {"chunks": _pick(random, (6, 5, 7), (4, 2, 3)), "fill_value": fill}
    storage["compressors"] = _pick(random, None, "auto")
    values = np.where(gaps, marker, values).astype(kind)
    add(name, values, ["time", "lat", "lon"], attributes, **storage)
    add("lat", np.arange(5.0), ["lat"], {"units": "degrees_north"})
    add("count", np.arange(5), ["lat"], {})
    if random.random() < 0.5:
        zarr.consolidate_metadata(path)
    return Case(path, name, gaps, marker)


def tiff(random, path):
    kind, order = _pick(random, "u1", "u2", "f4", "i4"), _pick(random, "<", ">")
    values, gaps = _numbers(random, _pick(random, (5, 18, 20), (18, 20)), kind)
    style = _pick(random, {}, {"ome": True}, {"imagej": kind != "i4"})
    if not style.get("imagej"):
        style["compression"] = _pick(random, None, "zlib", "lzw", "packbits")
        style |= _pick(random, {}, {"tile": (16, 16)}, {"rowsperstrip": 4})
        order = "<" if style["compression"] else order  # Pillow swaps those bytes twice.
    if not any(style.get(name) for name in ("ome", "imagej")):
        style |= {"description": "5 µm".encode(), "metadata": None}
    tags = [
        (42113, "s", 0, "255", True),
        (50844, "d", 2, (1.5, 2.5), True),
        (315, "s", 0, "A", False),
    ]
    values[gaps] = 255
    path = path.with_suffix(".tif")
    tifffile.imwrite(
        path, values, byteorder=order, photometric="minisblack", extratags=tags, **style
    )
    return Case(path, "cells", gaps, 255)


def geotiff(random, path):
    kind, count = _pick(random, "u1", "u2", "i2", "f4"), _pick(random, 1, 3, 5)
    values, gaps = (own[-count:] for own in _numbers(random, (6, 35, 40), kind))
    marking = _pick(random, "nodata", "sidecar", "mask", "alpha" if kind[0] == "u" else "nodata")
    marker = np.nan if kind == "f4" else 255 if kind == "u1" else 32767
    profile = {"count": count + (marking == "alpha"), "height": 35, "width": 40}
    profile["dtype"] = np.dtype(kind)
    profile["compress"] = _pick(random, "none", "deflate", "lzw", "lerc", "zstd")
    profile |= _pick(random, {}, {"tiled": True, "blockxsize": 16, "blockysize": 16})
    profile |= {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
    profile["interleave"] = _pick(random, "pixel", "band")
    if marking in ("mask", "alpha"):
        gaps, marker = np.broadcast_to(gaps[0], gaps.shape), 0
    else:
        profile |= {"nodata": marker, "sparse_ok": True}
        gaps[0, :16, :16] = True
    profile |= {"profile": "baseline", "tfw": True} if marking == "sidecar" else {}
    with rasterio.open(path := path.with_suffix(".tif"), "w", "GTiff", **profile) as file:
        if marking == "alpha":
            file.colorinterp = [*file.colorinterp[:-1], rasterio.enums.ColorInterp.alpha]
            file.write(np.where(gaps[0], 0, 255).astype(kind), count + 1)
        file.write(np.where(gaps, marker, values).astype(kind), range(1, count + 1))
        file.update_tags(source="µ")
        file.set_band_description(1, "first")
        if marking == "mask":
            file.write_mask(~gaps[0])
        file.build_overviews(_pick(random, [], [2]))
    if marking != "sidecar" and random.random() < 0.3:
        rasterio.shutil.copy(path, cog := path.with_suffix(".tiff"), "COG", blocksize=16)
        cog.replace(path)
    return Case(path, "bands", gaps, np.nan, ("--fill-unseen",))


def matlab(random, path):
    values, gaps = _numbers(random, (9, 7), _pick(random, "f8", "f4"))
    values[gaps], path = np.nan, path.with_suffix(".mat")
    others = {"ok": np.array([True, False]), "note": "µ", "cell": np.array([1, "a"], object)}
    name = _pick(random, "X", "s.X")
    variables = others | ({"X": values} if name == "X" else {"s": others | {"X": values}})
    scipy.io.savemat(path, variables, do_compression=random.random() < 0.5)
    return Case(path, name, gaps, np.nan, ("--variable", name))


def array(random, path):
    kind = _pick(random, "<f8", ">f4", "<i2", ">u2")
    values, gaps = _numbers(random, _pick(random, (9, 7), (6, 5, 7)), kind)
    values[gaps] = 999
    np.save(path := path.with_suffix(".npy"), np.asarray(values, order=_pick(random, "C", "F")))
    return Case(path, "cells", gaps, 999, ("--na", "999"))


def _table(random):
    values, gaps = _numbers(random, (12, 4), "f8")
    values = values.round(_pick(random, 0, 2, 15))
    names = [
        _pick(random, "Zoë", 'a "b", c', "two\nlines", "x_x000B_") + f"{n}." for n in range(12)
    ]
    return np.where(gaps, None, values), gaps, names


def text(random, path):
    (cells, gaps, names), (suffix, delimiter) = (
        _table(random),
        _pick(random, (".csv", ","), (".tsv", "\t")),
    )
    with (path := path.with_suffix(suffix)).open("w", encoding="utf-8", newline="") as stream:
        quoting, ending = (
            _pick(random, csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
            _pick(random, "\n", "\r\n"),
        )
        writer = csv.writer(stream, delimiter=delimiter, quoting=quoting, lineterminator=ending)
        writer.writerows([["name", *"abcd"], *np.c_[names, cells].tolist()])
    return Case(path, "cells", gaps, np.nan)


def workbook(random, path):
    (cells, gaps, names), book = _table(random), openpyxl.Workbook()
    for row in (["name", *"abcd"], *np.c_[np.char.replace(names, "_", ""), cells].tolist()):
        book.active.append(row)
    book.active["B2"].number_format = _pick(random, "0.0", "General")
    for row in _pick(random, [], [["=Sheet!B2", datetime.datetime(2024, 1, 2, 3)]]):
        book.create_sheet("Notes").append(row)
    book.save(path := path.with_suffix(".xlsx"))
    return Case(path, "cells", gaps, np.nan)


def parquet(random, path):
    cells, gaps, names = _table(random)
    kinds = [_pick(random, "float64", "float32", "int16") for _ in range(4)]
    columns = [
        pa.array(own.tolist(), "float64").cast(k, False)
        for own, k in zip(cells.T, kinds, strict=True)
    ]
    table = pa.table([pa.array(names), *columns], names=["name", *"abcd"], metadata={"from": "µ"})
    storage = {"compression": _pick(random, "zstd", "none"), "row_group_size": _pick(random, 5, 50)}
    until = [datetime.datetime(_pick(random, 1500, 2024, 9999), 12, 31, 1, 2, 3, 4)] * 12
    table = table.append_column("@until", pa.array(until))
    table = table.append_column("@at", pa.array([own.time() for own in until]))
    table = table.append_column("@note", pa.array(names, _pick(random, "string", pa.string_view())))
    for option in ("use_deprecated_int96_timestamps", "write_time_adjusted_to_utc"):
        storage[option] = _pick(random, False, True)
    pq.write_table(table, path := path.with_suffix(".parquet"), **storage)
    return Case(path, "cells", gaps, np.nan)


MAKERS = netcdf, store, tiff, matlab, array, text, workbook, parquet, geotiff
# What each format may also be converted to.
_TARGETS = {".nc": ".zarr", ".zarr": ".nc", ".csv": ".parquet", ".tsv": ".csv", ".xlsx": ".csv"}
_TARGETS |= {".parquet": ".tsv"}


def _plain(attributes):
    hidden = "DIMENSION_LIST", "REFERENCE_LIST"  # They hold addresses within the file.
    return {key: repr(own) for key, own in attributes.items() if key not in hidden}


def _read_netcdf(path):
    if not h5py.is_hdf5(path):
        with scipy.io.netcdf_file(path, mmap=False) as file:
            found = {name: np.array(own.data) for name, own in file.variables.items()}
            owners = {"": file, **file.variables}
            return found | {f"@{name}": _plain(own._attributes) for name, own in owners.items()}
    with h5py.File(path) as file:
        file.visititems((items := {"": file}).__setitem__)
        found = {name: own[()] for name, own in items.items() if hasattr(own, "dtype")}
        return found | {f"@{name}": _plain(own.attrs) for name, own in items.items()}


def _read_store(path):
    found = {}
    raw = {"mask_and_scale": False, "decode_times": False, "concat_characters": False}
    for group, own in xr.open_groups(path, engine="zarr", decode_coords=False, **raw).items():
        found[f"@{group}"] = _plain(own.attrs)
        for name, variable in own.variables.items():
            key = f"{group}/{name}".strip("/")
            found |= {key: variable.values, f"@{key}": _plain(variable.attrs)}
    return found


def _read_tiff(path):
    found, pages = {}, []
    with Image.open(path) as file:
        for number, page in enumerate(ImageSequence.Iterator(file)):
            places = 273, 279, 324, 325
            found[f"@{number}"] = _plain({k: v for k, v in page.tag_v2.items() if k not in places})
            pages.append(np.array(page))
    return found | {"cells": np.squeeze(pages)}


def _read_geotiff(path):
    with rasterio.open(path) as file:
        bands = [n for n in file.indexes if file.colorinterp[n - 1].name != "alpha"]
        about = file.profile | file.tags() | file.tags(ns="IMAGE_STRUCTURE")
        about |= {"names": file.descriptions, "overviews": file.overviews(1)}
        found = {f"@{name}": repr(own) for name, own in about.items()}
        shown = file.read_masks(bands) * (
            file.read(file.count) > 0 if len(bands) < file.count else 1
        )
        return found | {"bands": np.where(shown, file.read(bands), np.nan)}


def _read_matlab(path):
    found = {k: v for k, v in scipy.io.loadmat(path, mat_dtype=True).items() if k[0] != "_"}
    if "s" in found:
        fields = found.pop("s")[0, 0]
        found |= {f"s.{name}": fields[name] for name in fields.dtype.names}
    return {name: own if name.endswith("X") else repr(own) for name, own in found.items()}


def _read_table(path):
    found = {}
    if path.suffix == ".xlsx":
        book = openpyxl.load_workbook(path)
        rows = list(book.active.values)
        found["@style"] = book.active["B2"].number_format
        found |= {f"@{sheet.title}": repr(list(sheet.values)) for sheet in book.worksheets[1:]}
    elif path.suffix == ".parquet":
        file = pq.ParquetFile(path, coerce_int96_timestamp_unit="us")
        for own in (own for own in file.schema if own.name[0] == "@"):
            cells = file.read([own.name])[0]
            found[own.name] = (
                own.physical_type,
                str(own.logical_type),
                cells.type,
                cells.to_pylist(),
            )
        rows = [(frame := pl.read_parquet(path, columns=range(5))).columns, *frame.rows()]
        found["@from"] = pl.read_parquet_metadata(path).get("from")
    else:
        with path.open(encoding="utf-8", newline="") as stream:
            lines = csv.reader(stream, delimiter="\t" if path.suffix == ".tsv" else ",")
            rows = [row[:5] for row in lines]
    cells = np.array(
        [[float("nan" if cell in ("", None) else cell) for cell in row[1:]] for row in rows[1:]]
    )
    return found | {"header": list(rows[0]), "names": [row[0] for row in rows], "cells": cells}


def read(path):
    """All that a file holds, by name. Metadata has names that start with @."""
    readers = {".nc": _read_netcdf, ".zarr": _read_store, ".tif": _read_tiff, ".mat": _read_matlab}
    readers |= {".tif": _read_geotiff} if "geotiff" in path.name else {}
    readers[".npy"] = lambda path: {"cells": np.load(path)}
    return readers.get(path.suffix, _read_table)(path)


def faults(case, before, after, *, converted):
    """What is wrong with an output. Another format need not hold the metadata in the same way."""
    cells, found = np.asarray(after[case.name]), []
    if not np.array_equal(cells[~case.gaps], before[case.name][~case.gaps]):
        found.append("observed cells changed")
    if np.any((cells == case.marker) | np.isnan(cells)):
        found.append("gaps were left")
    for name, old in before.items():
        if name != case.name and not (converted and name.startswith("@")):
            # HDF5 shows a dimension that has no coordinate as an array too.
            if name not in after and converted and name in ("time", "lon", "two"):
                continue
            same = np.array_equal if isinstance(old, np.ndarray) else lambda a, b: a == b
            found += [f"{name} changed"] * (name not in after or not same(old, after[name]))
    return found


def trial(maker, seed, folder, run):
    """Make a file, fill it with `run`, and return the faults. A run that fails is one too."""
    random = np.random.default_rng([seed, MAKERS.index(maker)])
    with warnings.catch_warnings(action="ignore"):
        case = maker(random, folder / f"{maker.__name__}{seed}")
        before, suffix = read(case.path), case.path.suffix
        other = case.path.with_name(f"out-{case.path.name}")
        output = _pick(random, case.path, other, other.with_suffix(_TARGETS.get(suffix, suffix)))
        output = case.path if "." in case.name else output  # A field goes to a new file alone.
        arguments = "complete", str(case.path), "-o", str(output), "--max-iter", "1", *case.options
        if run(list(arguments)) not in (0, 3):
            return ["refused"]
        return faults(case, before, read(output), converted=output.suffix != suffix)
