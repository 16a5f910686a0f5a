"""Kinds of factor and patterns of gaps that real data have, for `barm.problems`."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from barm._support.types import Array, Floats, Pair, Shape

# How to draw a profile of means, and whole numbers about them.
Law = tuple[Callable[[Generator, Shape], Floats], Callable[[Generator, Floats], Array]]


def _independent(draw: Callable[[Generator, Shape], Floats]) -> Callable[..., Pair]:
    return lambda random, n, m, rank: (draw(random, (n, rank)), draw(random, (m, rank)))


_gaussian = _independent(lambda random, shape: random.standard_normal(shape))


def _units(random: Generator, n: int, m: int, rank: int) -> Pair:
    left, right = _gaussian(random, n, m, rank)
    return left, right * 1000 ** random.random((m, 1))


def _both_units(random: Generator, n: int, m: int, rank: int) -> Pair:
    left, right = _units(random, n, m, rank)
    return left * 1000 ** random.random((n, 1)), right


def _smooth(random: Generator, n: int, m: int, rank: int) -> Pair:
    left, right = (
        np.cos(
            np.pi * np.outer(np.linspace(0, 1, length), np.arange(1, rank + 1))
            + random.uniform(0, 2 * np.pi, rank)
        )
        for length in (n, m)
    )
    return left * 0.5 ** np.arange(rank), right


def _clusters(random: Generator, n: int, m: int, rank: int) -> Pair:
    left, right = _gaussian(random, n, m, rank)
    centres = random.standard_normal((rank + 1, rank))
    return centres[random.integers(len(centres), size=n)] + 0.05 * left, right


def _offset(random: Generator, n: int, m: int, rank: int) -> Pair:
    """The offset is one of the directions."""
    left, right = _gaussian(random, n, m, rank)
    left[:, 0], right[:, 0] = 1000, 1
    return left, right


def _communities(random: Generator, n: int, m: int, rank: int) -> Pair:
    """Each line belongs to one community, and each pair of communities has a level."""
    left, right = (np.eye(rank)[random.integers(rank, size=length)] for length in (n, m))
    return left @ (np.eye(rank) + 0.3 * random.random((rank, rank))), right


def _twins(random: Generator, n: int, m: int, rank: int) -> Pair:
    left, right = (
        F[random.integers(len(F) // 4 + rank, size=len(F)) % len(F)]
        for F in _gaussian(random, n, m, rank)
    )
    return left, right


def _powers(random: Generator, n: int, m: int, rank: int) -> Pair:
    left, right = (random.uniform(-1, 1, (length, 1)) ** np.arange(rank) for length in (n, m))
    return left, right


FACTORS: dict[str, Callable[..., Pair]] = {
    "gaussian": _gaussian,
    "positive": _independent(lambda random, shape: random.random(shape)),
    "student": _independent(lambda random, shape: random.standard_t(2.5, shape)),
    "units": _units,
    "smooth": _smooth,
    "clusters": _clusters,
    "integers": _independent(lambda random, shape: random.integers(-2, 3, shape).astype(float)),
    "offset": _offset,
    "both-units": _both_units,
    "lognormal": _independent(lambda random, shape: random.lognormal(size=shape)),
    "sparse": _independent(
        lambda random, shape: random.standard_normal(shape) * (random.random(shape) < 0.5)
    ),
    "binary": _independent(lambda random, shape: random.integers(2, size=shape).astype(float)),
    "communities": _communities,
    "twins": _twins,
    "powers": _powers,
}


def _trials(count: int, least: int = 0) -> Law:
    return (
        lambda random, shape: least + count * random.beta(0.5, 0.8, shape),
        lambda random, mean: least + random.binomial(count, np.clip((mean - least) / count, 0, 1)),
    )


def _counts(level: float) -> Law:
    return lambda random, shape: level * random.lognormal(size=shape), Generator.poisson


LAWS: dict[str, Law] = {
    "binomial": _trials(2),
    "poisson": _counts(2.0),
    "rare": _counts(0.05),
    "bernoulli": _trials(1),
    "stars": _trials(4, least=1),
}


def _popular(random: Generator, n: int, m: int) -> Floats:
    weights = np.outer(1 + random.pareto(1.5, n), 1 + random.pareto(1.5, m))
    return random.exponential(size=(n, m)) / weights


def _band(random: Generator, n: int, m: int) -> Floats:
    distance = np.abs(np.linspace(0, 1, n)[:, None] - np.linspace(0, 1, m))
    return distance * random.uniform(0.6, 1.4, (n, m))


def _runs(random: Generator, n: int, m: int) -> Floats:
    run = (np.arange(m) + random.integers(5, size=(n, 1))) // 5
    return np.take_along_axis(random.random((n, m // 5 + 2)), run, axis=1)


def _dropout(random: Generator, n: int, m: int) -> Floats:
    return np.arange(m) / random.exponential(size=(n, 1))


def _blocks(random: Generator, n: int, m: int) -> Floats:
    rows, cols = (np.sort(random.integers(6, size=length)) for length in (n, m))
    return random.random((6, 6))[np.ix_(rows, cols)] + 0.1 * random.random((n, m))


def _batches(random: Generator, n: int, m: int) -> Floats:
    batch = np.sort(random.integers(4, size=n))
    return random.random((4, m))[batch]


# Each gives every cell a score, and the cells with the lowest scores are seen.
PATTERNS: dict[str, Callable[[Generator, int, int], Floats]] = {
    "uniform": lambda random, n, m: random.random((n, m)),
    "popular": _popular,
    "band": _band,
    "runs": _runs,
    "dropout": _dropout,
    "blocks": _blocks,
    "batches": _batches,
}
