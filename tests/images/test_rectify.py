import json
from itertools import islice
from pathlib import Path

import cv2
import numpy as np
import pages
import pytest
import skimage
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms, ImageOps
from scipy.linalg import null_space

import barm
from barm._images import geometry, inner
from barm._images.pyramid import Window, make_level
from barm._io.formats.images import read_image, read_picture, write_image
from barm._linalg.dense import Dense
from barm._models.lowrank.paper import forms
from barm._models.lowrank.problem import Problem
from barm._reproduce import chessboard
from barm._support.monitor import Monitor

BOARD, CORNERS = chessboard.drawn(12, 0.2)
COLOUR = np.dstack([BOARD, BOARD**2, 1 - BOARD / 2, np.ones_like(BOARD)])


def test_jacobian_against_finite_differences():
    level = make_level(BOARD, Window(100, 110, 90, 70), 48)
    y, x = np.indices(level.image.shape)
    level = level._replace(image=np.sin(x / 40) * np.cos(y / 55) + x * y / 1e4)
    at = np.array([0.2, -0.3, 0.1, -0.15])
    for J, step in zip(level.linearised(at, (0, 1, 2, 3))[1], 1e-5 * np.eye(4), strict=True):
        numeric = (level.patch(at + step) - level.patch(at - step)) / 2e-5
        assert np.linalg.norm(J - numeric) < 0.01 * np.linalg.norm(J)


def test_side_constraints_hold_and_parameters_round_trip():
    at = np.array([0.2, -0.3, 0.1, -0.15])
    H = geometry.homography(at)
    assert_allclose(H[:, 2], [0, 0, 1])
    assert np.linalg.det(H) == pytest.approx(1)
    assert np.linalg.norm(H[:2, 0]) == pytest.approx(np.linalg.norm(H[:2, 1]))
    assert_allclose(geometry.parameters_of(H @ [[2, 0, 5], [0, 3, 1], [0, 0, 1]]), at)


def test_inner_problem_against_the_general_solver():
    random = np.random.default_rng(0)
    Y, J = random.standard_normal((7, 5)), random.standard_normal((3, 7, 5))
    projector = Dense(null_space(J.reshape(3, -1)).T.reshape(-1, 7, 5))
    problem = Problem(projector, projector(Y))
    general = forms.symmetric_form(problem, 0.1, Monitor())
    fast = forms.symmetric_updates(inner.Projected(Y, J), (7, 5), problem.norm**2 / 32, 0.1)
    for expected, found in islice(zip(general, fast, strict=True), 8):
        assert_allclose(found, expected.mean, atol=1e-9)


@pytest.mark.parametrize(
    ("rotation", "skew", "squares", "options"),
    [
        (35, 0, 4, {"model": "rotation"}),
        (25, 0.6, 4, {"model": "affine"}),
        (30, 0.4, 1.8, {}),
        (30, 0.4, 4, {"method": "nuclear"}),
        (5, 0.1, 4, {"search": False}),
    ],
)
def test_drawn_boards(rotation, skew, squares, options):
    result, angle = chessboard.straighten(*chessboard.drawn(rotation, skew), squares, **options)
    assert result.converged
    assert angle < 0.5


def test_the_least_model_that_fits_is_kept():
    for skew, model in ((0, "rotation"), (0.2, "affine")):
        result, angle = chessboard.straighten(*chessboard.drawn(12, skew), 4)
        assert result.model == model and angle < 3 * max(result.angle_std) < 1


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("face", "degrees", "perspective", "model"),
    [("DejaVuSerif", 3, 0, "rotation"), ("cmss10", -24, 0.1, "homography")],
)
def test_a_page_of_text_is_not_sheared(face, degrees, perspective, model):
    random = np.random.default_rng(0)
    flat = pages.page(random, face, 13, justified=False, shape=(500, 420))
    image, to_page = pages.photograph(random, flat, degrees, (perspective, 0))
    result = barm.rectify(image)
    lines, stems = pages.errors(result, to_page)
    assert lines < 0.4 and stems < (3 if perspective else 0.4)
    assert (result.model, result.angle_std[1]) == (model, None)
    assert "only horizontal lines" in result.advice


@pytest.mark.slow
def test_stripes_may_run_down():
    y, x = np.indices((160, 160))
    noise = np.random.default_rng(0).standard_normal(x.shape)
    result = barm.rectify(np.sin((x + y / 5) / 1.5) + 0.2 * noise)
    assert result.angle_std[0] is None
    assert_allclose(result.transform[:2, :2] * 26**0.5, [[5, -1], [1, 5]], atol=0.02)


def test_perspective():
    H = np.array([[1, 0, 0], [0, 1, 0], [1e-3, -6e-4, 1]])
    image = skimage.transform.warp(BOARD, H)
    corners = skimage.transform.matrix_transform(CORNERS.reshape(-1, 2), np.linalg.inv(H))
    case = image, corners.reshape(CORNERS.shape), 5
    assert chessboard.straighten(*case)[1] < 0.5 < chessboard.straighten(*case, model="affine")[1]


@pytest.mark.parametrize("method", ["auto", "nuclear"])
def test_occlusions(method):
    image, (y, x) = BOARD.copy(), np.indices(BOARD.shape)
    image[(np.abs(x + 0.6 * y - 240) < 4) | (np.hypot(x - 130, y - 170) < 9)] = 1.5
    assert chessboard.straighten(image, CORNERS, 4, method=method, occlusions=True)[1] < 0.5


def test_the_transform_suits_scikit_image_and_opencv():
    result = barm.rectify(BOARD, (100, 110, 90, 70))
    theirs = skimage.transform.warp(BOARD, result.transform, output_shape=(70, 90), order=1)
    assert_allclose(result.image, theirs, atol=1e-5)
    flags = cv2.WARP_INVERSE_MAP | cv2.INTER_LINEAR
    assert_allclose(
        result.image, cv2.warpPerspective(BOARD, result.transform, (90, 70), flags=flags), atol=0.02
    )
    whole = result.warp(BOARD)
    assert np.count_nonzero(whole) == pytest.approx(BOARD.size, rel=0.03)
    assert (
        cv2.matchTemplate(np.float32(whole), np.float32(result.image), cv2.TM_SQDIFF).min() < 1e-2
    )


@pytest.mark.parametrize(
    "image",
    [np.zeros((60, 80)), np.full((60, 80), 0.3), np.random.default_rng(0).random((120, 160))],
)
def test_blank_and_noise_have_no_structure(image):
    with pytest.warns(barm.RecoveryWarning, match="No regular structure"):
        result = barm.rectify(image)
    x, y, width, height = result.window
    assert (result.status, result.converged) == (barm.Status.NO_STRUCTURE, False)
    assert_allclose(result.image, image[y : y + height, x : x + width])


@pytest.mark.parametrize(
    ("image", "window", "message"),
    [
        (BOARD, (250, 0, 60, 60), "outside the image"),
        (BOARD, (-1, 0, 60, 60), "outside the image"),
        (BOARD, (0, 0, 3, 60), "too small"),
        (BOARD, (0, 0, 60), "window must be"),
        (BOARD[0], None, "image must have shape"),
        (BOARD * np.nan, None, "NaN"),
    ],
)
def test_errors(image, window, message):
    with pytest.raises(ValueError, match=message):
        barm.rectify(image, window)


@pytest.mark.parametrize(
    ("channels", "kind", "suffix"),
    [(4, np.uint8, "png"), (3, np.uint16, "png"), (1, np.uint16, "png"), (3, np.uint16, "tif")],
)
def test_colour_alpha_and_depth_come_back(cli, channels, kind, suffix):
    pixels = (COLOUR[..., :channels].squeeze() * np.iinfo(kind).max).astype(kind)
    write_image(Path(f"in.{suffix}"), pixels)
    assert_array_equal(read_image(Path(f"in.{suffix}")), pixels)
    options = "--window", "100,110,90,70", "--json", "--plot", "plot.png"
    facts = json.loads(cli("rectify", f"in.{suffix}", "-o", f"out.{suffix}", *options).out)
    straight = read_image(Path(f"out.{suffix}"))
    expected = skimage.transform.warp(
        1.0 * pixels, np.array(facts["transform"]), output_shape=(70, 90)
    )
    assert straight.dtype == kind
    assert_allclose(straight, expected, atol=0.6)
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    small = np.arange(72, dtype=np.uint8).reshape(4, 6, 3)
    Image.fromarray(small).save(tmp_path / "a.png", exif=exif)
    upright = np.asarray(ImageOps.exif_transpose(Image.open(tmp_path / "a.png")))
    assert_array_equal(read_image(tmp_path / "a.png"), upright)
    tifffile.imwrite(
        tmp_path / "a.tif", small.astype(np.uint16), extratags=[(274, "H", 1, orientation)]
    )
    assert_array_equal(read_image(tmp_path / "a.tif"), upright)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("kind", [np.uint8, np.uint16])
@pytest.mark.parametrize("compression", [None, "lzw"])
def test_a_grey_tiff_comes_upright(tmp_path, orientation, kind, compression):
    small, path = np.arange(24, dtype=np.uint8).reshape(4, 6), tmp_path / "a.tif"
    shown = Image.fromarray(small)
    shown.getexif()[274] = orientation
    tags = {"extratags": [(274, "H", 1, orientation)], "resolution": (200, 100)}
    tifffile.imwrite(path, small.astype(kind), compression=compression, **tags)
    assert_array_equal(read_image(path), ImageOps.exif_transpose(shown))
    assert read_picture(path).resolution == ((100, 200) if orientation > 4 else (200, 100))


RGB = (COLOUR[:20, :30, :3] * 65535).astype(np.uint16)


@pytest.mark.parametrize(
    ("stored", "options", "shown"),
    [
        (np.dstack([~RGB, 0 * RGB[..., 0]]), {"photometric": "separated"}, RGB),
        (~RGB[..., 0], {"photometric": "miniswhite"}, RGB[..., 0]),
        (RGB, {"compression": "lzw", "predictor": True, "byteorder": ">"}, RGB),
        (np.moveaxis(RGB, 2, 0), {"photometric": "rgb", "planarconfig": "separate"}, RGB),
    ],
)
def test_deep_tiffs(tmp_path, stored, options, shown):
    tifffile.imwrite(tmp_path / "a.tif", stored, **options)
    assert_array_equal(read_image(tmp_path / "a.tif"), shown)


@pytest.mark.parametrize(
    ("kind", "suffix"),
    [(np.uint8, "tif"), (np.uint8, "jpg"), (np.uint16, "tif"), (np.uint16, "png")],
)
def test_pages_resolution_and_profile(cli, kind, suffix):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    board = (COLOUR[..., :3] * np.iinfo(kind).max).astype(kind)
    with tifffile.TiffWriter("in.tif") as file:
        file.write(0 * board)
        file.write(board[::9, ::9], subfiletype=1)
        file.write(board, resolution=(300, 300), iccprofile=profile)
    assert cli("rectify", "in.tif", "-o", "out.tif").failed_with("has 2 pages")
    assert cli("rectify", "in.tif", "-o", "out.tif", "--page", 3).failed_with("has only 2")
    assert (
        cli("rectify", "in.tif", "-o", f"out.{suffix}", "--page", 2, "--model", "affine").code == 0
    )
    with Image.open(f"out.{suffix}") as out:
        assert out.info["icc_profile"] == profile
        assert_allclose(np.array(out.info["dpi"], float), 300, atol=0.01)


def test_command_errors_and_the_whole_picture(cli):
    write_image(Path("in.jpg"), (255 * COLOUR).astype(np.uint8))
    assert cli("rectify", "in.jpg", "-o", "out.jpg", "--whole").code == 0
    assert min(read_image(Path("out.jpg")).shape[:2]) > 301
    assert cli("rectify", "in.jpg", "-o", "out.png", "--window", "1,2").failed_with("X,Y,W,H")
    Path("junk.png").write_text("junk")
    assert cli("rectify", "junk.png", "-o", "out.png").failed_with("not a readable picture")


def test_photographed_boards(data):
    for _, image, corners in islice(chessboard.photographed(data / "chessboard"), 0, None, 4):
        assert chessboard.straighten(image, corners, 4)[1] < chessboard.STRAIGHT
