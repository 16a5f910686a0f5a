"""The parts that a series is the sum of, as states (Harvey 1989)."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from barm._support.types import Floats

# Each memory lasts this many times as long as the one before, from this many steps on.
_SHORTEST, _SPACING = 2.5, 6
# A departure from a cycle lasts about this many of its periods.
_PERSISTENCE = 2


class _Part(NamedTuple):
    """One or two more states. The variance of its shocks, or of its start, is learned."""

    transition: list[list[float]]
    feeds: int | None = None
    """The state whose rate of change it is. None if it is seen itself."""


class Structure(NamedTuple):
    """The d states of one column. The first is its level.

    Each component has a covariance between the columns. They are the noise, and one for each part.
    """

    transition: Floats
    observed: Floats
    """1 × d."""
    shocks: Floats
    """For each component, its share in the shocks of each state, and in the noise."""
    initial: Floats
    """For each component, its d × d share in the covariance of the first states."""

    @classmethod
    def of(cls, length: int, periods: Sequence[int], most: int) -> "Structure":
        """With at `most` so many states, for a series of this `length`."""
        parts, d = [], 0
        for part in _parts(length, periods):
            if d + len(part.transition) > most:
                break
            parts.append(part)
            d += len(part.transition)
        transition = scipy.linalg.block_diag(*(part.transition for part in parts))
        observed, first = np.zeros((1, d)), np.cumsum([0, *(len(p.transition) for p in parts)])
        shocks, initial = np.zeros((1 + len(parts), d + 1)), np.zeros((1 + len(parts), d, d))
        shocks[0, d] = 1
        for number, part in enumerate(parts):
            own, fed = list(range(first[number], first[number + 1])), part.feeds
            if fed is None:
                observed[0, own[0]] = 1
            else:
                transition[first[fed], own[0]] = 1
            shock, start = shocks[1 + number], initial[1 + number]
            if not number:
                shock[0] = 1 / length
            elif fed == 0:  # Over the whole length, a slope moves the level by about 1.
                start[own, own] = 1 / length**2
                shock[own] = (1 - part.transition[0][0] ** 2) / length**2
            else:
                lasting = np.ix_(*[own if fed is None else [first[fed], *own]] * 2)
                shock[own] = 1
                start[lasting] = scipy.linalg.solve_discrete_lyapunov(
                    transition[lasting], np.diag(shock[lasting[0].ravel()])
                )
                shock /= start[lasting][0, 0]
                start /= start[lasting][0, 0]
        return cls(transition, observed, shocks, initial)

    @property
    def roughness(self) -> Floats:
        """For each component, the variance of a step of the series, over that of the component."""
        z, d = self.observed[0], len(self.transition)
        change = z @ self.transition - z
        found = self.initial @ change @ change + self.shocks[:, :d] @ z
        found[0] = 2
        return np.asarray(found)


def _memory(steps: float, feeds: int | None = None) -> _Part:
    return _Part([[math.exp(-1 / steps)]], feeds)


def _harmonic(period: int, number: int) -> _Part:
    damping, angle = math.exp(-1 / (_PERSISTENCE * period)), 2 * math.pi * number / period
    cosine, sine = damping * math.cos(angle), damping * math.sin(angle)
    return _Part([[cosine, sine], [-sine, cosine]])


def _parts(length: int, periods: Sequence[int]) -> Iterator[_Part]:
    """Those that matter most come first, since many columns leave room for only a few."""
    short, long = _SHORTEST, _SHORTEST * _SPACING
    yield from (_memory(math.inf), _memory(short), _memory(long))
    yield from (_memory(math.inf, feeds=0), _memory(short, feeds=1))
    yield from (_harmonic(period, 1) for period in periods if period > 2)
    yield from (_memory(long, feeds=2), _memory(max(length / 6, 1), feeds=0))
    while (long := long * _SPACING) < length / 3:
        yield _memory(long)
    for number in (2, 3):
        yield from (_harmonic(period, number) for period in periods[:1] if period > 2 * number)
