"""`barm.rectify` and its result."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from barm._images import choice, geometry, tilt
from barm._images.pyramid import Window
from barm._support import checks, memory
from barm._support.status import RecoveryWarning, Status
from barm._support.threads import over_rows, serial_blas
from barm._support.types import Floats, Pixels

_SMALLEST_WINDOW = 8
# The whole picture is cut off at this multiple of its size, since a horizon would make it infinite.
_LARGEST_CANVAS = 2
# Parts stretched by more than this, relative to the window, do not widen the canvas.
_MOST_STRETCH = 2.0
_DIRECTIONS = "horizontal", "vertical"
_UNSURE = 1.5  # Degrees.
_ADVICE = {
    Status.CONVERGED: "The window was straightened.",
    Status.NO_STRUCTURE: (
        "No regular structure was found in the window, so it was left as it is. Choose a window "
        "that lies on one flat, patterned surface."
    ),
    Status.MAX_ITER: "Not converged: the transform was still changing. Try another window.",
}


@dataclass(frozen=True, eq=False, repr=False)
class Rectification:
    """A straightened window."""

    image: Pixels
    """The window, with the type and channels of the input."""
    transform: Floats
    """3×3, from `(x, y, 1)` of `image` to the input; x is the column, and pixel centres are whole.

    It is the `inverse_map` of `skimage.transform.warp`, and the matrix of `cv2.warpPerspective`
    with the flag `WARP_INVERSE_MAP`.
    """
    window: tuple[int, int, int, int]
    status: Status
    n_iter: int
    model: str | None = None
    """What was kept: "rotation", "affine" or "homography". None if nothing was found."""
    angle_std: tuple[float | None, float | None] = (None, None)
    """In degrees, how far horizontal lines, and vertical ones, may be off at the window's edge.

    None for a direction in which the texture has no lines. It is taken to be square to the other.
    """

    @property
    def converged(self) -> bool:
        """False if the transform is a guess."""
        return self.status.converged

    @property
    def advice(self) -> str:
        """The status, and what to try, in plain sentences."""
        advice = _ADVICE[self.status]
        if self.angle_std.count(None) == 1:
            seen, unseen = _DIRECTIONS[:: 1 if self.angle_std[1] is None else -1]
            advice += f" It shows only {seen} lines; {unseen} ones are taken to be square to them."
        if max(std or 0 for std in self.angle_std) > _UNSURE:
            advice += " Parts of the window disagree, so check the result, or try another window."
        return advice

    @property
    def corners(self) -> Floats:
        """(x, y) in the input of the corners of `image`, clockwise from the top left."""
        return _apply(self.transform, _corners(*self.window[2:]))

    def warp(self, image: Any) -> Pixels:
        """The whole photograph straightened, on a canvas that holds it. The rest is zero."""
        pixels = _pixels(image)
        height, width = pixels.shape[:2]
        xs, ys = np.meshgrid(np.linspace(0, width - 1, 50), np.linspace(0, height - 1, 50))
        x, y, w = np.linalg.inv(self.transform) @ [xs.ravel(), ys.ravel(), np.ones(xs.size)]
        centre = np.array(self.window[2:]) / 2
        near = w * (self.transform[2] @ [*centre, 1]) > 1 / _MOST_STRETCH
        points = np.vstack([np.column_stack([x, y])[near] / w[near, None], centre])
        low, high = np.floor(points.min(axis=0) + 1e-6), np.ceil(points.max(axis=0) - 1e-6)
        size = np.minimum(high - low + 1, _LARGEST_CANVAS * max(width, height))
        origin = np.clip(np.round(centre - size / 2), low, high + 1 - size)
        shift = np.array([[1, 0, origin[0]], [0, 1, origin[1]], [0, 0, 1]])
        return _resample(pixels, self.transform @ shift, int(size[0]), int(size[1]))

    def __repr__(self) -> str:
        corners = " ".join(f"({x:.0f}, {y:.0f})" for x, y in self.corners)
        x, y, width, height = self.window
        pairs = zip(_DIRECTIONS, self.angle_std, strict=True)
        doubts = [f"; {name} lines ±{std:.2f}°" for name, std in pairs if std is not None]
        return (
            f"Rectification of the {width}×{height} window at ({x}, {y})\n"
            f"  {self.status.value} after {self.n_iter} iterations; corners {corners}\n"
            + (f"  model: {self.model}{''.join(doubts)}\n" if self.model else "")
            + f"  {self.advice}"
        )


def rectify(
    image: Any,
    window: tuple[int, int, int, int] | None = None,
    *,
    model: str = "homography",
    method: str = "auto",
    occlusions: bool = False,
    search: bool = True,
) -> Rectification:
    """Find the transform that makes a window of regular texture lowest in rank.

    Parameters
    ----------
    image
        Of shape (height, width) or (height, width, channels), of any real type.
    window
        (x, y, width, height) in pixels, where x is the column. By default, the middle half.
    model
        The most freedom to take: "rotation", "affine" or "homography". Less is taken where the
        texture does not support it, as lines of text do not support a shear.
    method
        "auto" for BARM, or "nuclear" for the nuclear norm of the original TILT.
    occlusions
        Allow for a sparse error, such as branches in front of a facade.
    search
        Look for the start among rotations and shears. Without it, large tilts are missed.

    Warns
    -----
    RecoveryWarning
        If the window has no structure, or the run did not converge.
    """
    checks.choice(model, geometry.MODELS, "model")
    checks.choice(method, ("auto", "symmetric", "nuclear"), "method")
    pixels = _pixels(image)
    area = _window(window, pixels.shape[1], pixels.shape[0])
    settings = tilt.Settings(geometry.MODELS[model], method == "nuclear", occlusions, search)
    with serial_blas():
        (parameters, status, steps), kept, doubts = choice.solve(pixels, area, settings)
    from_output = np.linalg.inv(area._replace(x=0, y=0).to_pixels)
    transform = area.to_pixels @ geometry.homography(parameters) @ from_output
    transform /= transform[2, 2]
    straight = _resample(pixels, transform, area.width, area.height)
    result = Rectification(straight, transform, (*area,), status, steps, kept, doubts)
    if not result.converged:
        warnings.warn(result.advice, RecoveryWarning, stacklevel=2)
    return result


def _pixels(image: Any) -> Pixels:
    pixels = np.asarray(image)
    checks.require_real(pixels.dtype, "image")
    if pixels.ndim != 2 and not (pixels.ndim == 3 and 1 <= pixels.shape[2] <= 4):
        raise ValueError(
            f"image must have shape (height, width) or (height, width, 1 to 4), not {pixels.shape}."
        )
    return pixels


def _window(window: Any, width: int, height: int) -> Window:
    if window is None:
        window = width // 4, height // 4, width // 2, height // 2
    try:
        area = Window(*(round(float(value)) for value in window))
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"window must be (x, y, width, height), not {window!r}.") from None
    if min(area.width, area.height) < _SMALLEST_WINDOW:
        raise ValueError(
            f"window {(*area,)} is too small: each side needs {_SMALLEST_WINDOW} pixels."
        )
    if min(area.x, area.y) < 0 or area.x + area.width > width or area.y + area.height > height:
        raise ValueError(f"window {(*area,)} reaches outside the image, which is {width}×{height}.")
    return area


def _corners(width: int, height: int) -> Floats:
    return np.array([[0.0, 0], [width - 1, 0], [width - 1, height - 1], [0, height - 1]])


def _apply(transform: Floats, points: Floats) -> Floats:
    mapped = np.column_stack([points, np.ones(len(points))]) @ transform.T
    return np.asarray(mapped[:, :2] / mapped[:, 2:])


def _resample(pixels: Pixels, transform: Floats, width: int, height: int) -> Pixels:
    """Bilinear samples of `pixels` at `transform @ (x, y, 1)`, in the same type."""
    planes = np.atleast_3d(pixels.astype(np.float32) if pixels.dtype == np.float16 else pixels)
    channels = planes.shape[2]
    memory.require(width * height * channels * planes.itemsize / 8, "The picture", "Shrink it.")
    out = np.empty((height, width, channels), planes.dtype)

    def fill(first: int, stop: int) -> None:
        for top in range(first, stop, 64):
            rows = np.arange(top, min(top + 64, stop))[:, None]
            x, y, w = (a * np.arange(width) + (b * rows + c) for a, b, c in transform)
            # Points behind the camera go outside. Rounding must not push the border there too.
            where = np.where(w > 0, np.array([y, x]) / np.maximum(w, 1e-12), -1.0).round(6)
            for channel in range(channels):
                map_coordinates(
                    planes[..., channel], where, out[top : top + len(rows), :, channel], 1
                )

    over_rows(fill, np.arange(height + 1), 100.0 * out.size)
    return out.reshape(height, width, *pixels.shape[2:]).astype(pixels.dtype, copy=False)
