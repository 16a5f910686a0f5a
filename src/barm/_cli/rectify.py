"""`barm rectify`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import barm
from barm._cli import options, report


def rectify(
    photo: Annotated[Path, Argument(help="PNG, JPEG, TIFF, BMP or WebP.")],
    output: Annotated[Path, Option("--output", "-o", help="The straightened picture.")],
    window: Annotated[
        str | None,
        Option(metavar="X,Y,W,H", help="A window of regular texture. Default: the middle half."),
    ] = None,
    whole: Annotated[
        bool, Option("--whole", help="Write the whole picture, not just the window.")
    ] = False,
    model: Annotated[
        str, Option(help="The most general transform to allow: rotation, affine or homography.")
    ] = "homography",
    method: Annotated[
        str, Option(help="auto for BARM, or nuclear for the original TILT.")
    ] = "auto",
    occlusions: Annotated[
        bool, Option("--occlusions", help="Allow for things in front of the texture.")
    ] = False,
    page: Annotated[int | None, Option(min=1, help="The page of a TIFF that has several.")] = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Straighten a photograph of a facade, a grid or a page."""
    from barm import _plots
    from barm._io.formats import choice, images

    choice.check_output(output, images.FORMATS)
    options.check_side_files(photo, output, plot)
    _plots.check_plot(plot)
    area = None
    if window is not None:
        x, y, width, height = options.integers(window, "--window", "X,Y,W,H")
        area = x, y, width, height
    with report.working("Rectifying", photo):
        picture = images.read_picture(photo, page)
        pixels = picture.pixels
        result = barm.rectify(pixels, area, model=model, method=method, occlusions=occlusions)
        straight = result.warp(pixels) if whole else result.image
        images.write_image(output, straight, picture)
    if plot:
        with _plots.figure(plot, 10, 4.5) as drawing:
            before, after = drawing.subplots(1, 2)
            _plots.draw_window(before, after, pixels, result, straight)
            before.set_title("The window (red) and what was found (green)")
            after.set_title(result.status.value.replace("_", " ").capitalize())
    facts = {
        "status": result.status.value,
        **{
            name: getattr(result, name)
            for name in ("converged", "advice", "window", "n_iter", "model", "angle_std")
        },
        **{name: getattr(result, name).tolist() for name in ("transform", "corners")},
    }
    lines = repr(result).splitlines()
    report.finish(facts, lines, as_json=as_json, output=output, converged=result.converged)
