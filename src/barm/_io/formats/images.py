"""Read and write photographs."""

import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from barm._io.formats import tiff
from barm._support import memory
from barm._support.extras import need
from barm._support.io import parsing
from barm._support.replacing import atomic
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
_ORIENTATION = 274  # The tag of EXIF and TIFF.
# For each EXIF orientation: whether to mirror, and then the quarter turns anticlockwise.
_UPRIGHT = {2: (1, 0), 3: (0, 2), 4: (1, 2), 5: (1, 1), 6: (0, 3), 7: (1, 3), 8: (0, 1)}


def _library(module: str) -> Any:
    return need(module, "images", "Reading or writing a picture")


class Picture(NamedTuple):
    pixels: Pixels
    resolution: tuple[float, float] | None = None
    """Pixels to the inch, across and down."""
    profile: bytes | None = None
    """The ICC colour profile."""


def read_image(path: Path) -> Pixels:
    return read_picture(path).pixels


def read_picture(path: Path, page: int | None = None) -> Picture:
    """Upright, as a viewer would show it. `page` counts from 1; a file of several needs it."""
    _library("PIL.Image")
    with parsing(path, "picture"):
        data, pages = path.read_bytes(), [0]
        if is_tiff := data.startswith(tiff.SIGNATURES):
            with tiff.opened(path) as file:
                pages = tiff.pages(file)
    if page is None and len(pages) > 1:
        raise ValueError(f"{path} has {len(pages)} pages. Straighten one at a time, with --page.")
    if (page or 1) > len(pages):
        raise ValueError(f"--page is {page}, but {path} has only {len(pages)}.")
    with parsing(path, "picture"):
        found, orientation = _tiff(path, data, pages[(page or 1) - 1]) if is_tiff else _other(data)
    (pixels, resolution, profile), (mirror, turns) = found, _UPRIGHT.get(orientation, (0, 0))
    pixels = np.rot90(pixels[:, ::-1] if mirror else pixels, turns)
    space = b"RGB " if np.atleast_3d(pixels).shape[2] >= 3 else b"GRAY"
    across, down = (resolution or (0, 0))[:: -1 if turns % 2 else 1]
    return Picture(
        np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("=")),
        (float(across), float(down)) if min(across, down) > 1 else None,
        profile if profile and profile[16:20] == space else None,
    )


def _require_memory(width: int, height: int) -> None:
    memory.require(2.0 * width * height, f"A picture of {width}×{height} pixels", "Reduce it.")


@contextmanager
def _opened(data: bytes, formats: list[str]) -> Iterator[Any]:
    """Free memory is the limit on its size, and not Pillow's count of pixels."""
    pillow = _library("PIL.Image")
    most, pillow.MAX_IMAGE_PIXELS = pillow.MAX_IMAGE_PIXELS, None
    try:
        with pillow.open(io.BytesIO(data), formats=formats) as image:
            _require_memory(*image.size)
            yield image
    finally:
        pillow.MAX_IMAGE_PIXELS = most


def _plain(image: Any) -> Pixels:
    if image.mode in ("1", "L", "RGB") and image.has_transparency_data:  # One colour stands for it.
        return np.asarray(image.convert("RGBA" if image.mode == "RGB" else "LA"))
    plain = image.mode in ("L", "LA", "RGB", "RGBA", "F") or image.mode.startswith("I")
    mode = "L" if image.mode == "1" else "RGBA" if image.has_transparency_data else "RGB"
    return np.asarray(image if plain else image.convert(mode))


def _tiff(path: Path, data: bytes, number: int) -> tuple[Picture, int]:
    """The picture as stored, and its orientation."""
    with tiff.opened(path) as file:
        page = file.pages[number]
        orientation = int(page.tags.valueof(_ORIENTATION, 1))
        if tiff.is_plain(page) or np.max(page.bitspersample) > 8:
            _require_memory(page.imagewidth, page.imagelength)
            return Picture(tiff.pixels(page), tiff.resolution(page), page.iccprofile), orientation
        # Pillow turns a TIFF upright as it loads, but scrambles one that it can map from a file.
        with _opened(data, ["TIFF"]) as image:
            image.seek(number)
            pixels = _plain(_library("PIL.ImageOps").exif_transpose(image))
        resolution = tiff.resolution(page)
        if resolution and _UPRIGHT.get(orientation, (0, 0))[1] % 2:
            resolution = resolution[::-1]
        return Picture(pixels, resolution, page.iccprofile), 1


def _other(data: bytes) -> tuple[Picture, int]:
    formats = [*set(FORMATS.values()), "GIF", "PPM"]
    with _opened(data, formats) as image:
        colour = image.format == "PNG" and len(image.getbands()) > 1
        if colour and _library("png").Reader(bytes=data).read()[3]["bitdepth"] == 16:
            width, height, rows, _ = _library("png").Reader(bytes=data).read()  # Pillow cuts it.
            pixels = np.array(list(rows), dtype=np.uint16).reshape(height, width, -1)
        else:
            pixels = _plain(image)
        if pixels.dtype == np.uint16 and (clear := image.info.get("transparency")) is not None:
            solid = np.any(np.atleast_3d(pixels) != clear, axis=2)
            pixels = np.dstack([pixels, solid * np.uint16(65535)])
        found = Picture(pixels, image.info.get("dpi"), image.info.get("icc_profile"))
        return found, image.getexif().get(_ORIENTATION, 1)


def _write_deep_png(stream: BinaryIO, planes: Pixels, like: Picture) -> None:
    png, (height, width, channels), buffer = _library("png"), planes.shape, io.BytesIO()
    layout = {"greyscale": channels < 3, "alpha": channels % 2 == 0, "bitdepth": 16}
    if like.resolution:
        across, down = (round(dots / 0.0254) for dots in like.resolution)
        layout |= {"x_pixels_per_unit": across, "y_pixels_per_unit": down, "unit_is_meter": True}
    rows = (row.astype(">u2").tobytes() for row in planes)
    png.Writer(width, height, **layout).write_packed(buffer, rows)
    header, *rest = png.Reader(bytes=buffer.getvalue()).chunks()
    profile = [(b"iCCP", b"ICC\0\0" + zlib.compress(like.profile))] if like.profile else []
    png.write_chunks(stream, [header, *profile, *rest])


def write_image(path: Path, pixels: Pixels, like: Picture | None = None) -> None:
    """Depth, alpha, and the resolution and profile of `like`, are kept where the format allows."""
    like = like or Picture(pixels)
    kind, planes = FORMATS[path.suffix.lower()], np.atleast_3d(pixels)
    channels, deep = planes.shape[2], pixels.dtype != np.uint8
    if (
        deep
        and kind != "TIFF"
        and not (pixels.dtype.kind in "iu" and 0 <= pixels.min() <= pixels.max() < 2**16)
    ):
        raise ValueError(f"Cannot write {pixels.dtype} pixels to {path}; use TIFF.")
    with atomic(path) as stream:
        if deep and kind == "TIFF":
            photometric = "rgb" if channels >= 3 else "minisblack"
            _library("tifffile").imwrite(
                stream,
                pixels,
                photometric=photometric,
                resolution=like.resolution,
                iccprofile=like.profile,
                extrasamples=[2] * (1 - channels % 2),
            )
        elif deep and kind == "PNG":
            _write_deep_png(stream, planes, like)
        else:
            image = _library("PIL.Image").fromarray(
                (pixels >> 8).astype(np.uint8) if deep else pixels
            )
            if kind in ("JPEG", "BMP") and channels % 2 == 0:
                image = image.convert(image.mode.removesuffix("A"))
            quality = 95 if kind in ("JPEG", "WEBP") else None
            options = {"quality": quality, "dpi": like.resolution, "icc_profile": like.profile}
            image.save(stream, kind, **{name: value for name, value in options.items() if value})
