"""A stack in the pages of a TIFF file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from barm._files.formats import tiff
from barm._support.extras import need
from barm._support.io import parsing
from barm._support.types import Array

# GeoTIFF's place on the earth, and GDAL's notes; then its marker for a gap.
_KEPT_TAGS, _NO_DATA = (33550, 33922, 34264, 34735, 34736, 34737, 42112), 42113


class Pages:
    """Like an array that can be sliced. One page is a matrix, or its bands are the frames."""

    def __init__(self, path: Path) -> None:
        self._path = path.resolve()
        with parsing(path, "TIFF file"), tiff.opened(path) as file:
            self._numbers = tiff.pages(file)
            first, *others = (file.pages[number] for number in self._numbers)
            if any((page.shape, page.dtype) != (first.shape, first.dtype) for page in others):
                raise ValueError("its pages differ in size or in type, so they are no stack.")
            declared = file.shaped_metadata[0]["shape"] if file.is_shaped else ()
            count = (file.imagej_metadata or {}).get("images", np.prod(declared) // first.size)
            if count > len(self._numbers):
                raise ValueError(f"it declares {count} pages, but {len(self._numbers)} are there.")
            if first.photometric.name == "PALETTE":
                raise ValueError("its numbers stand for colours in a palette. Convert it to RGB.")
            self.dtype, self._bands = first.dtype, not others and first.axes[-1] == "S"
            self.shape = (len(self._numbers), *first.shape) if others else first.shape
            self.shape = (self.shape[-1], *self.shape[:-1]) if self._bands else self.shape
            self._page, self._single = first.shape, not others
            self._tags = [
                (tag.code, tag.dtype, tag.count, tag.value, True)
                for tag in first.tags
                if tag.code in (*_KEPT_TAGS, _NO_DATA)
            ]
            marker = first.tags.valueof(_NO_DATA)
            self.attributes = {} if marker is None else {"_FillValue": float(marker)}
            self._options = {
                "photometric": "rgb" if first.photometric.name == "YCBCR" else first.photometric,
                "planarconfig": first.planarconfig if first.samplesperpixel > 1 else None,
                "resolution": first.resolution,
                "resolutionunit": first.resolutionunit,
                "description": first.description or None,
                "metadata": None,
            }
        self.ndim = len(self.shape)

    def __getitem__(self, at: tuple[slice, ...]) -> Array:
        with parsing(self._path, "TIFF file"), tiff.opened(self._path) as file:
            if self._single:
                page = file.pages[self._numbers[0]].asarray()
                return np.asarray((np.moveaxis(page, -1, 0) if self._bands else page)[at])
            return np.stack([file.pages[n].asarray()[at[1:]] for n in self._numbers[at[0]]])

    def write_like(self, path: Path, slabs: Iterator[Array], kind: Any, *, marked: bool) -> None:
        """With this file's tags; but with its marker only if the numbers are `marked` by it."""
        tags = [tag for tag in self._tags if marked or tag[0] != _NO_DATA]
        if self._single:
            whole = np.concatenate(list(slabs))
            slabs = iter([(np.moveaxis(whole, 0, -1) if self._bands else whole)[None]])
        shape = len(self._numbers), *self._page
        write(path, slabs, shape, kind, extratags=tags, **self._options)


def write(path: Path, slabs: Iterator[Array], shape: Any, kind: Any, **options: Any) -> None:
    if not options:
        coloured = len(shape) == 4 and shape[-1] in (3, 4)
        options = {"photometric": "rgb" if coloured else "minisblack"}
        page = shape[-2 - coloured :]
        slabs = slabs if len(shape) > 2 else iter([np.concatenate(list(slabs))])
    else:
        page = shape[1:]
    pages = (each for slab in slabs for each in slab.astype(kind, copy=False).reshape(-1, *page))
    large = np.prod(shape, dtype=float) * np.dtype(kind).itemsize > 2**32 - 2**25
    tifffile = need("tifffile", "images", "Writing a TIFF file")
    tifffile.imwrite(path, pages, shape=shape, dtype=kind, bigtiff=large, **options)
