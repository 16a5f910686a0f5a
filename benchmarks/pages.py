"""Rendered pages of text, and how level and upright a transform leaves them."""

from pathlib import Path

import matplotlib
import numpy as np
import skimage
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter

FONTS = Path(matplotlib.get_data_path()) / "fonts" / "ttf"
FACES = ("DejaVuSans", "DejaVuSerif", "DejaVuSansMono", "STIXGeneral", "cmr10", "cmss10")
LETTERS = list("eeeeettttaaaoooiiinnnsssrrhhlldducmfpgwybvk")


def _words(random):
    while True:
        word = "".join(random.choice(LETTERS, random.integers(1, 10)))
        yield word.title() if random.random() < 0.1 else word + "," * (random.random() < 0.1)


def page(random, face, size, justified, shape=(1100, 850)):
    """Paragraphs in type of `size` pixels, black on white."""
    image, font = Image.new("L", shape[::-1], 255), ImageFont.truetype(FONTS / f"{face}.ttf", size)
    pen, words, margin = ImageDraw.Draw(image), _words(random), shape[1] // 12
    width, space = shape[1] - 2 * margin, font.getlength(" ")
    for y in np.arange(margin, shape[0] - margin - size, size * random.uniform(1.15, 1.7)):
        last, line, used = random.random() < 0.12, [], 0.0
        room = width * (random.random() if last else 1)
        while used + (length := font.getlength(word := next(words))) < room:
            line.append((word, used))
            used += length + space
        extra = (width - used + space) / max(len(line) - 1, 1) * (justified and not last)
        for number, (word, x) in enumerate(line):
            pen.text((margin + x + number * extra, y), word, font=font)
    return np.asarray(image) / 255


def photograph(random, flat, degrees, perspective=(0, 0)):
    """With blur, shading and noise; and the transform from the photograph to the page.

    `perspective` is the change of scale from the centre to the right edge, and to the bottom.
    """
    half = np.array(flat.shape[::-1]) / 2
    centre = skimage.transform.EuclideanTransform(translation=half).params
    H = skimage.transform.EuclideanTransform(rotation=np.radians(degrees)).params.copy()
    H[2, :2] = np.divide(perspective, half)
    H = centre @ H @ np.linalg.inv(centre)
    image = skimage.transform.warp(flat, H, order=1, cval=random.choice([0.2, 1.0]))
    image = gaussian_filter(image, random.uniform(0.3, 1.3))
    image *= np.linspace(1, random.uniform(0.6, 1), flat.shape[1])
    return image + random.uniform(0.01, 0.08) * random.standard_normal(flat.shape), H


def errors(result, to_page):
    """The worst degrees in the window: of lines from level, and of stems from upright."""
    (width, height), back = result.window[2:], to_page @ result.transform
    points = np.array([[x, y] for x in (0, width / 2, width) for y in (0, height / 2, height)])
    on_page = skimage.transform.matrix_transform(points, back)
    angles = []
    for axis, step in enumerate(np.eye(2)):
        moved = skimage.transform.matrix_transform(on_page + step, np.linalg.inv(back)) - points
        angles.append(np.degrees(np.abs(np.arctan2(moved[:, 1 - axis], moved[:, axis]))).max())
    return angles


def random_case(seed, *, perspective):
    random = np.random.default_rng(seed)
    size = round(np.exp(random.uniform(np.log(10), np.log(36))))
    flat = page(random, FACES[seed % len(FACES)], size, justified=random.random() < 0.5)
    degrees = random.uniform(1, 30) * random.choice([-1, 1])
    return photograph(random, flat, degrees, random.uniform(-0.15, 0.15, 2) * perspective)
