"""What `fill` gives back."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from barm import _plots
from barm._support import checks
from barm._tables.front.roles import Roles


class Filled(Protocol):
    """Each method gives the user's own kind of thing."""

    @property
    def roles(self) -> Roles: ...

    def data(self) -> Any: ...

    def std(self) -> Any: ...

    def guessed(self) -> Any: ...

    def quantile(self, level: float) -> Any: ...

    def draw(self, random: np.random.Generator) -> Any: ...

    def lines(self) -> list[str]: ...

    def plot(self, path: Path | None) -> Any: ...


FOR_STATISTICS = "For statistics, analyse several draws and pool them: one fill looks too sure."
# Our error, the best simple remedy's, that remedy's name, and a count of gaps.
Errors = list[tuple[float, float, str, int]]


def comparison(errors: Errors) -> list[str]:
    if not (known := [own for own in errors if own[0] >= 0 and own[1] > 0 and own[3]]):
        return []
    ours, theirs, names, counts = zip(*known, strict=True)
    # Each column is in a unit of its own, so that one lucky remedy cannot decide.
    squares = np.square([ours, theirs] / np.hypot(ours, theirs)) @ counts
    ratio = np.sqrt(squares[0] / squares[1])
    return [
        f"On known cells that were hidden as a test, the error was {ratio:.2f} times that of the "
        f"best simple remedy ({' or '.join(dict.fromkeys(names))})."
    ]


def summary(gaps: int, guessed: int, roles: Roles, errors: Errors) -> list[str]:
    lines = [f"Filled {gaps:,} gap{'s' * (gaps != 1)}.", *roles.lines(), *comparison(errors)]
    if guessed:
        lines.append(f"{guessed:,} of the fills are guesses, which the data do not support.")
    return lines + [FOR_STATISTICS] * bool(gaps)


class Fill:
    """The filled data, and how far to trust them. Print it to see what was assumed."""

    def __init__(self, filled: Filled, random_state: Any) -> None:
        self._filled, self._random = filled, np.random.default_rng(random_state)
        self.data: Any = filled.data()
        """The input's type, shape, labels and order, with its known cells untouched."""
        self.schema: Roles = filled.roles
        """What was assumed: `ordered`, `clock`, `units`, `variable`, `markers`, `caps`, `codes`,
        `angles`, `censored`, `dropout`, `unasked` and `unused`."""

    @cached_property
    def std(self) -> Any:
        """The error of each fill against a measurement, as a standard deviation.

        It is laid out as `data` is, with 0 in the known cells and NaN for a filled category.
        """
        return self._filled.std()

    @cached_property
    def guessed(self) -> Any:
        """True for each fill that the data do not support."""
        return self._filled.guessed()

    def quantile(self, q: float) -> Any:
        """A copy of `data` with each gap in a number set to this quantile of what it may be.

        The quantile 0.5 is the median, and 0.05 and 0.95 are the ends of a 90% interval.
        """
        return self._filled.quantile(checks.probability(q, "q"))

    def sample(self, n: int = 5) -> list[Any]:
        """Copies of `data` whose gaps are drawn at random, for statistics that allow for them."""
        return [self._filled.draw(self._random) for _ in range(checks.count(n, "n"))]

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """Draw the fills, and return the Matplotlib figure. With a `path`, it is saved there."""
        _plots.check_plot(where := None if path is None else Path(path))
        return self._filled.plot(where)

    def __repr__(self) -> str:
        return "\n".join(self._filled.lines())
