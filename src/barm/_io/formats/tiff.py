"""TIFF files: their pages, and their samples, which Pillow would cut or misread."""

from pathlib import Path
from typing import Any

import numpy as np

from barm._support.extras import need
from barm._support.types import Pixels

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6
_JPEG, _PREMULTIPLIED = (6, 7), 1
_PER_INCH = {2: 1.0, 3: 2.54}


def opened(path: Path) -> Any:
    return need("tifffile", "images", "Reading a TIFF file").TiffFile(path)


def pages(file: Any) -> list[int]:
    """Thumbnails and masks are stored as pages are, but are none."""
    own = [n for n, page in enumerate(file.pages) if not (page.is_reduced or page.is_mask)]
    return own or [0]


def resolution(page: Any) -> tuple[float, float] | None:
    unit = _PER_INCH.get(int(page.resolutionunit))
    if not unit or "XResolution" not in page.tags:
        return None
    return page.resolution[0] * unit, page.resolution[1] * unit


def is_plain(page: Any) -> bool:
    """Whether `pixels` can read it. The JPEG decoder gives RGB."""
    meaning = int(page.photometric)
    decoded = meaning == _YCBCR and page.compression in _JPEG
    known = decoded or meaning in (_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _CMYK)
    return known and "Z" not in page.axes


def _like(samples: Pixels, values: Pixels) -> Pixels:
    return (values if samples.dtype.kind == "f" else values.round()).astype(samples.dtype)


def pixels(page: Any) -> Pixels:
    """Grey or RGB, with alpha if there is any, over the range of its type; not yet upright."""
    if not is_plain(page):
        raise ValueError("its samples are not flat grey, RGB or CMYK. Convert it to RGB.")
    samples, meaning, bits = page.asarray(), int(page.photometric), np.max(page.bitspersample)
    samples = samples.astype(np.uint8) if samples.dtype == bool else samples
    if meaning == _PALETTE:
        colours = np.asarray(page.colormap.T[samples])
        return (
            colours if bits > 8 else (colours >> 8 * (page.colormap.max() > 255)).astype(np.uint8)
        )
    top = 1.0 if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max
    if samples.dtype.kind == "u" and isinstance(page.bitspersample, int) and 2**bits - 1 < top:
        samples = (samples * (top / (2.0**bits - 1))).round().astype(samples.dtype)
    planes = np.moveaxis(samples, 0, -1) if page.axes[0] == "S" else np.atleast_3d(samples)
    count = {_RGB: 3, _YCBCR: 3, _CMYK: 4}.get(meaning, 1)
    colour, alpha = planes[..., :count], planes[..., count : count + 1]
    if page.extrasamples[:1] == (_PREMULTIPLIED,):
        colour = _like(samples, np.minimum(colour * (top / np.where(alpha, alpha, top)), top))
    if meaning == _WHITE_IS_ZERO:
        colour = top - colour if samples.dtype.kind != "i" else ~colour
    elif meaning == _CMYK:
        colour = _like(samples, (top - colour[..., :3]) * (1 - colour[..., 3:] / top))
    planes = np.dstack([colour, alpha])
    return planes[..., 0] if planes.shape[2] == 1 else planes
