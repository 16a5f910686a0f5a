"""Read and write photographs."""

from pathlib import Path
from typing import Any

import numpy as np

from barm._support.extras import need
from barm._support.io import atomic, parsing
from barm._support.types import Pixels

FORMATS = {
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".bmp": "BMP",
    ".webp": "WEBP",
}
_ORIENTATION, _BITS = 274, 258  # EXIF and TIFF tags.
# For each EXIF orientation: whether to mirror, and then the quarter turns anticlockwise.
_UPRIGHT = {2: (1, 0), 3: (0, 2), 4: (1, 2), 5: (1, 1), 6: (0, 3), 7: (1, 3), 8: (0, 1)}


def _library(module: str) -> Any:
    return need(module, "images", "Reading or writing a picture")


def read_image(path: Path) -> Pixels:
    """Upright, as a viewer would show it. Pillow is not used for 16-bit colour: it cuts it."""
    pillow = _library("PIL.Image")
    with (
        parsing(path, "picture"),
        pillow.open(path, formats=[*set(FORMATS.values()), "GIF", "PPM"]) as image,
    ):
        exif = image.getexif()
        mirror, turns = _UPRIGHT.get(exif.get(_ORIENTATION), (0, 0))
        colour = len(image.getbands()) > 1
        if (
            colour
            and image.format == "PNG"
            and _library("png").Reader(str(path)).read()[3]["bitdepth"] == 16
        ):
            width, height, rows, _ = _library("png").Reader(bytes=path.read_bytes()).read()
            pixels = np.array(list(rows), dtype=np.uint16).reshape(height, width, -1)
        elif colour and image.format == "TIFF" and np.max(exif.get(_BITS, 8)) > 8:
            pixels = _library("tifffile").imread(path, key=0)
        else:
            plain = image.mode in ("L", "LA", "RGB", "RGBA", "F") or image.mode.startswith("I")
            mode = "L" if image.mode == "1" else "RGBA" if image.has_transparency_data else "RGB"
            upright = _library("PIL.ImageOps").exif_transpose(image)
            pixels, mirror, turns = np.asarray(upright if plain else upright.convert(mode)), 0, 0
    pixels = np.rot90(pixels[:, ::-1] if mirror else pixels, turns)
    return np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))


def write_image(path: Path, pixels: Pixels) -> None:
    """Depth and alpha are kept where the format allows."""
    kind, planes = FORMATS[path.suffix.lower()], np.atleast_3d(pixels)
    (height, width, channels), deep = planes.shape, pixels.dtype != np.uint8
    if (
        deep
        and kind != "TIFF"
        and not (pixels.dtype.kind in "iu" and 0 <= pixels.min() <= pixels.max() < 2**16)
    ):
        raise ValueError(f"Cannot write {pixels.dtype} pixels to {path}; use TIFF.")
    with atomic(path) as stream:
        if deep and kind == "TIFF":
            photometric = "rgb" if channels >= 3 else "minisblack"
            _library("tifffile").imwrite(stream, pixels, photometric=photometric)
        elif deep and kind == "PNG":
            layout = {"greyscale": channels < 3, "alpha": channels % 2 == 0, "bitdepth": 16}
            rows = (row.astype(">u2").tobytes() for row in planes)
            _library("png").Writer(width, height, **layout).write_packed(stream, rows)
        else:
            image = _library("PIL.Image").fromarray(
                (pixels >> 8).astype(np.uint8) if deep else pixels
            )
            if kind in ("JPEG", "BMP") and channels % 2 == 0:
                image = image.convert(image.mode.removesuffix("A"))
            image.save(stream, kind, **({"quality": 95} if kind in ("JPEG", "WEBP") else {}))
