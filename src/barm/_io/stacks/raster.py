"""A stack in the bands of a GeoTIFF file, as GDAL reads and writes it."""

import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from barm._io.stacks.contents import FILL
from barm._support.extras import need
from barm._support.guard import Part, Parts
from barm._support.types import Array

_LOSSLESS = "NONE", "LZW", "DEFLATE", "PACKBITS", "LZMA", "ZSTD"
_BLOCKS = "tiled", "blockxsize", "blockysize", "interleave"
_KEPT = "crs transform nodatavals dtypes colorinterp descriptions scales offsets units rpcs"


def _rasterio(module: str = "") -> Any:
    return need(f"rasterio{module}", "images", "Reading or writing a TIFF file")


@contextmanager
def _opened(path: Path, mode: str = "r", **options: Any) -> Iterator[Any]:
    quiet = warnings.catch_warnings(action="ignore")  # About a file that has no position.
    with quiet, _rasterio().open(path, mode, driver="GTiff", **options) as file:
        yield file


class Raster:
    """Like an array that can be sliced. One band is a matrix, and an alpha band is a mask."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        with _opened(self.path) as file:
            self._alpha = [n for n in file.indexes if file.colorinterp[n - 1].name == "alpha"]
            self._bands = [n for n in file.indexes if n not in self._alpha]
            self.shape = (len(self._bands), *file.shape)[len(self._bands) == 1 :]
            self.dtype, self._storage = np.dtype(file.dtypes[0]), file.tags(ns="IMAGE_STRUCTURE")
            self._has_mask = [flag.name for flag in file.mask_flag_enums[0]] == ["per_dataset"]
            self.masks = bool(self._alpha or self._has_mask)
            gcps, place = file.gcps, {"crs": file.crs, "transform": file.transform}
            self._place = {"gcps": gcps[0], "crs": gcps[1]} if gcps[0] else place
            self._place["rpcs"] = file.rpcs
            placed = file.crs or gcps[0] or file.rpcs or not file.transform.is_identity
            self.is_plain = not (placed or self.masks or file.overviews(1) or file.files[1:])
            packings = {(file.scales[n - 1], file.offsets[n - 1]) for n in self._bands}
            self.bands_differ, found = len(packings) > 1, {FILL: file.nodata}
            if len(packings) == 1 and packings != {(1, 0)}:
                found |= dict(zip(("scale_factor", "add_offset"), *packings, strict=True))
            if (bits := file.tags(1, "IMAGE_STRUCTURE").get("NBITS")) and self.dtype.kind == "u":
                found["valid_max"] = 2 ** int(bits) - 1
            self.attributes = {name: own for name, own in found.items() if own is not None}

    def __getitem__(self, at: tuple[slice, ...]) -> Array:
        bands, *sides = [*[slice(None)] * (3 - len(self.shape)), *at, slice(None), slice(None)][:3]
        window = tuple(own.indices(n)[:2] for own, n in zip(sides, self.shape[-2:], strict=True))
        with _opened(self.path) as file:
            values = file.read(self._bands[bands], window=window)
            if self.masks:
                shown = file.read_masks(1, window=window) if self._has_mask else 1
                shown = shown * file.read(self._alpha[0], window=window) if self._alpha else shown
                values = np.ma.masked_array(
                    values, np.broadcast_to(shown == 0, values.shape).copy()
                )
        found: Array = values if len(self.shape) == 3 else values[0]
        return found

    def _whole(self, slabs: Iterator[Array]) -> Any:
        return np.ma.vstack(list(slabs)).reshape(-1, *self.shape[-2:])

    def write_like(self, path: Path, slabs: Iterator[Array], kind: Any) -> None:
        """Other values on the same grid: with this file's place, but not its coding."""
        count, height, width = (values := np.asarray(self._whole(slabs), kind)).shape
        size = {"count": count, "height": height, "width": width, "dtype": kind, "nodata": np.nan}
        with _opened(path, "w", photometric="minisblack", **size, **self._place) as file:
            file.write(values)

    def rewrite(self, path: Path, slabs: Iterator[Array]) -> None:
        """A copy with these samples, with its sidecars, and with overviews that show them."""
        storage, copy = self._storage, _rasterio(".shutil").copy
        packing, is_cog = storage.get("COMPRESSION", "NONE"), storage.get("LAYOUT") == "COG"
        options = {key: storage[key] for key in ("PREDICTOR", "ALPHA") if key in storage}
        options["COMPRESS"] = packing if packing in _LOSSLESS or "LERC" in packing else "DEFLATE"
        with _opened(self.path) as file:
            blocks = {key: file.profile[key] for key in _BLOCKS}
            members, factors = map(Path, file.files), file.overviews(1)
        draft = path.with_name(f"draft-{path.name}") if is_cog else path
        if is_cog or packing not in _LOSSLESS:  # Such a file cannot be changed in place.
            copy(self.path, draft, "GTiff", bigtiff="IF_SAFER", **options, **blocks)
        else:
            for own in members:
                whole = own.name.startswith(self.path.name)
                old, new = (self.path.name, path.name) if whole else (self.path.stem, path.stem)
                if own.name.startswith(old):
                    shutil.copyfile(own, path.with_name(own.name.replace(old, new, 1)))
        self._update(draft, self._whole(slabs), factors)
        if is_cog:
            options |= {"blocksize": blocks["blockxsize"], "overviews": "FORCE_USE_EXISTING"}
            copy(draft, path, "COG", bigtiff="IF_SAFER", **options)
            _rasterio(".shutil").delete(draft, "GTiff")

    def _update(self, path: Path, values: Any, factors: list[int]) -> None:
        shown = ~np.ma.getmaskarray(values).any(axis=0)
        with _opened(path, "r+") as file:
            file.write(values.data, self._bands)
            for band in self._alpha:
                alpha = file.read(band)
                file.write(np.where(shown & (alpha == 0), alpha.max(), alpha), band)
            if self._has_mask:
                file.write_mask(shown)
            if factors:
                ways, coded = _rasterio(".enums").Resampling, file.colorinterp[0].name == "palette"
                way = self._storage.get("OVERVIEW_RESAMPLING", "nearest" if coded else "average")
                file.build_overviews(factors, getattr(ways, way.lower(), ways.average))
        with _opened(path, "r+") as file:
            if any("STATISTICS_MEAN" in file.tags(band) for band in file.indexes):
                file.clear_stats()
                file.stats()

    def surroundings(self, path: Path, name: str) -> Parts:
        """All of this file, or of its new copy, but the samples and what is computed from them."""
        with _opened(path) as file:
            found = {key: getattr(file, key) for key in _KEPT.split()}
            found |= {"overviews": file.overviews(1), "gcps": [p.asdict() for p in file.gcps[0]]}
            yield Part("the file's description", {"AREA_OR_POINT": "Area"} | file.tags() | found)
            for band, meaning in zip(file.indexes, file.colorinterp, strict=True):
                tags = {k: v for k, v in file.tags(band).items() if not k.startswith("STATISTICS")}
                colours = file.colormap(band) if meaning.name == "palette" else {}
                yield Part(f"band {band}", tags | colours)
