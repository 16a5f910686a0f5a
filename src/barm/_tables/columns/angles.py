"""Columns that go round, as the direction of the wind does: 359 degrees lie next to 0."""

import re
from typing import NamedTuple

import numpy as np

from barm._support.types import Floats

DEGREES = 360.0
_HEADING = re.compile(
    r"direction|bearing|azimuth|heading|longitude|winddir|(\b|_)(w?dir|wd|lon|lng)(\b|_)", re.I
)


class Arc(NamedTuple):
    start: float
    period: float

    @classmethod
    def of(cls, least: float, period: float) -> "Arc":
        """A column with negative values is taken to run from half a turn below zero."""
        return cls(-period / 2 if least < 0 else 0.0, period)

    def points(self, angles: Floats) -> Floats:
        """Each angle's cosine and sine. They are rounded, so that a right angle gives zero."""
        radians = angles * (2 * np.pi / self.period)
        return np.column_stack([np.cos(radians), np.sin(radians)]).round(15)

    def angles(self, points: Floats) -> Floats:
        turned = np.arctan2(points[:, 1], points[:, 0]) * (self.period / (2 * np.pi))
        return np.asarray(np.round(turned - self.start, 10) % self.period + self.start)

    def deviations(self, means: Floats, deviations: Floats) -> Floats:
        """Points lie on the circle, so all their doubt is along it. It is seen from the centre."""
        length, across = (np.linalg.norm(each, axis=1) for each in (means, deviations))
        return np.asarray(np.arctan2(across, length) * (self.period / (2 * np.pi)))

    def apart(self, first: Floats, second: Floats) -> Floats:
        """The shorter way from the second angle to the first."""
        return np.asarray((first - second + self.period / 2) % self.period - self.period / 2)


def seems_circular(values: Floats, name: str, *, ordered: bool) -> bool:
    """Whether degrees reach both sides of their seam, and their heading or their steps agree."""
    values = values[~np.isnan(values)]
    if not len(values):
        return False
    turned = values - Arc.of(values.min(), DEGREES).start
    if not (0 <= turned.min() < 45 and 315 < turned.max() <= DEGREES):
        return False
    steps, around = np.abs(np.diff(values)), len(np.unique(turned // 45 % 8)) == 8
    wraps = np.sum(steps > 270) > 2 * np.sum(abs(steps - 180) < 45) + 1
    return bool(_HEADING.search(name) or (ordered and around and wraps))
