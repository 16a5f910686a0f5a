"""A stack in the pages of a TIFF file."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from barm._io.formats import tiff
from barm._io.stacks import repainting
from barm._io.stacks.raster import Raster
from barm._support.extras import need
from barm._support.guard import Parts
from barm._support.io import parsing
from barm._support.types import Array

# The orientation, GeoTIFF's place on the earth, and a satellite's camera (RPC).
_PLACE_TAGS = 274, 33550, 33922, 34264, 34735, 34736, 34737, 50844
_GDAL_TAGS, _LERC = (42112, 42113), 34887


def opened(path: Path) -> "Pages | Raster":
    """GDAL gets a single picture that uses its conventions, and tifffile all other files."""
    with parsing(path, "TIFF file"), tiff.opened(path) as file:
        if len(tiff.pages(file)) == 1 and not (file.is_imagej or file.is_ome):
            page, raster = file.pages[0], Raster(path)
            if not (raster.is_plain and all(page.databytecounts)) or page.compression == _LERC:
                return raster
    return Pages(path)


class Pages:
    """Like an array that can be sliced. One page is a matrix, or its bands are the frames.

    Where a page has a mask, the slices are masked arrays.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        with parsing(path, "TIFF file"), tiff.opened(path) as file:
            self.numbers = tiff.pages(file)
            first, *others = (file.pages[number] for number in self.numbers)
            _require_stack(file, first, others)
            self.masks = {  # By page: the first mask of full size after it.
                max(n for n in self.numbers if n < number): number
                for number, page in reversed(list(enumerate(file.pages)))
                if page.is_mask and not page.is_reduced and number > self.numbers[0]
            }
            self.stale_previews = any(page.is_reduced or page.subifds for page in file.pages)
            self.dtype, self._page = first.dtype, first.shape
            self._last = first.axes[-1] == "S"
            self.attributes, self.bands_differ = {}, False
            if any(code in first.tags for code in _GDAL_TAGS):
                raster = Raster(path)
                self.attributes, self.bands_differ = raster.attributes, raster.bands_differ
            self._style = _style(file, first)
            self.axes, self.shape = ("I" if others else "") + first.axes, first.shape
            if others:
                self.shape, series = (len(self.numbers), *first.shape), file.series[0]
                whole = math.prod(series.shape) == math.prod(self.shape)
                if (
                    whole
                    and series.ndim > first.ndim
                    and series.shape[-first.ndim :] == first.shape
                ):
                    self.axes, self.shape = series.axes, series.shape  # Such as a hyperstack.
            elif self._last:
                self.axes, self.shape = "SYX", (first.shape[-1], *first.shape[:-1])

    def _read(self, file: Any, number: int) -> Array:
        values = file.pages[number].asarray()
        if not self.masks:
            return np.asarray(values)
        shown = file.pages[self.masks[number]].asarray() if number in self.masks else np.ones(())
        shown = shown[..., None] if self._last and shown.ndim == 2 else shown
        return np.ma.masked_array(values, np.broadcast_to(shown == 0, values.shape).copy())

    def __getitem__(self, at: tuple[slice, ...]) -> Array:
        with parsing(self.path, "TIFF file"), tiff.opened(self.path) as file:
            if len(self.numbers) == 1:
                page = self._read(file, self.numbers[0])
                return np.asanyarray((np.moveaxis(page, -1, 0) if self._last else page)[at])
            numbers = np.reshape(self.numbers, (self.shape[0], -1))[at[0]].ravel().tolist()
            stack: Any = np.ma.stack if self.masks else np.stack
            pages = stack([self._read(file, number) for number in numbers])
            found: Array = pages.reshape(-1, *self.shape[1:])[:, *at[1:]]
        return found

    def _as_pages(self, slabs: Iterator[Array]) -> Iterator[Array]:
        if len(self.numbers) > 1:
            return (page for slab in slabs for page in slab.reshape(-1, *self._page))
        whole = (np.ma.concatenate if self.masks else np.concatenate)(list(slabs))
        return iter([np.moveaxis(whole, 0, -1) if self._last else whole])

    def write_like(self, path: Path, slabs: Iterator[Array], kind: Any) -> None:
        """Other values on the same grid: with this file's axes and place, but not its coding."""
        style, shape = dict(self._style), self.shape if len(self.numbers) > 1 else self._page
        if style.get("imagej") or style.get("ome"):
            axes = self.axes if len(self.numbers) > 1 else "YX"
            style["metadata"] = {"axes": axes.replace("I", "T").replace("Q", "T")}
        _write(path, self._as_pages(slabs), shape, kind, **style)

    def rewrite(self, path: Path, slabs: Iterator[Array]) -> None:
        pages = zip(self.numbers, self._as_pages(slabs), strict=True)
        repainting.write(self.path, path, pages, self.numbers, self.masks)

    def surroundings(self, path: Path, name: str) -> Parts:
        return repainting.surroundings(path, self.path.name, name)


def _require_stack(file: Any, first: Any, others: list[Any]) -> None:
    if any((page.shape, page.dtype) != (first.shape, first.dtype) for page in others):
        raise ValueError("its pages differ in size or in type, so they are no stack.")
    declared = file.shaped_metadata[0]["shape"] if file.is_shaped else ()
    count = (file.imagej_metadata or {}).get("images", np.prod(declared) // first.size)
    if count > 1 + len(others):
        raise ValueError(f"it declares {count} pages, but {1 + len(others)} are there.")


def _style(file: Any, page: Any) -> dict[str, Any]:
    grey, tags = page.samplesperpixel == 1, (tag for tag in page.tags if tag.code in _PLACE_TAGS)
    return {
        "photometric": "rgb" if page.photometric.name in ("RGB", "YCBCR") else "minisblack",
        "planarconfig": None if grey else page.planarconfig,
        "resolution": page.resolution,
        "resolutionunit": page.resolutionunit,
        "extratags": [(tag.code, tag.dtype, tag.count, _raw(tag.value), True) for tag in tags],
        "imagej": grey and file.is_imagej,
        "ome": grey and file.is_ome,
    }


def _raw(value: Any) -> Any:
    return value.encode() if isinstance(value, str) else value


def write(path: Path, slabs: Iterator[Array], shape: tuple[int, ...], kind: Any) -> None:
    coloured = len(shape) == 4 and shape[-1] in (3, 4)
    slabs = slabs if len(shape) > 2 else iter([np.concatenate(list(slabs))])
    pages = (page for slab in slabs for page in slab.reshape(-1, *shape[-2 - coloured :]))
    _write(path, pages, shape, kind, photometric="rgb" if coloured else "minisblack")


def _write(path: Path, pages: Iterator[Array], shape: Any, kind: Any, **style: Any) -> None:
    large = np.prod(shape, dtype=float) * np.dtype(kind).itemsize > 2**32 - 2**25
    pages = (np.asarray(page, kind) for page in pages)
    style |= {"imagej": False, "bigtiff": True} if large else {}
    tifffile = need("tifffile", "images", "Writing a TIFF file")
    tifffile.imwrite(path, pages, shape=shape, dtype=kind, **style)
