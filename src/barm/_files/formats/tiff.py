"""TIFF files: their pages, and the samples of over eight bits that Pillow would cut or misread."""

from pathlib import Path
from typing import Any

import numpy as np

from barm._support.extras import need
from barm._support.types import Pixels

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _CMYK = 0, 1, 2, 3, 5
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


def pixels(page: Any) -> Pixels:
    """Grey or RGB, with alpha if there is any, and as stored: not yet upright."""
    samples, meaning = page.asarray(), int(page.photometric)
    if meaning not in (_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _CMYK) or "Z" in page.axes:
        raise ValueError("its samples are not flat grey, RGB or CMYK. Convert it to RGB.")
    if meaning == _PALETTE:
        return np.asarray(page.colormap.T[samples])
    planes = np.moveaxis(samples, 0, -1) if page.axes[0] == "S" else np.atleast_3d(samples)
    count = {_RGB: 3, _CMYK: 4}.get(meaning, 1)
    colour, alpha = planes[..., :count], planes[..., count : count + 1]
    top = 1.0 if samples.dtype.kind == "f" else 2**page.bitspersample - 1
    if meaning == _WHITE_IS_ZERO:
        colour = top - colour if samples.dtype.kind != "i" else ~colour
    elif meaning == _CMYK:
        light = (top - colour[..., :3]) * (1 - colour[..., 3:] / top)
        colour = (light if samples.dtype.kind == "f" else light.round()).astype(samples.dtype)
    planes = np.dstack([colour, alpha])
    return planes[..., 0] if planes.shape[2] == 1 else planes
