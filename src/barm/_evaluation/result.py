"""What `evaluate` returns."""

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from barm import _plots
from barm._evaluation import advice, picture
from barm._evaluation.scoring import Scoring

_HEADINGS = {
    "rmse": "RMSE",
    "mae": "MAE",
    "scaled_rmse": "scaled RMSE",
    "wrong_categories": "wrong categories",
    "coverage": "90% covers",
    "seconds": "seconds",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evaluation:
    """How each method did on known cells that were hidden in the shapes of the real gaps."""

    scores: dict[str, dict[str, Any]]
    """For each method, best first: its `rmse` and `mae` on numbers, the `coverage` of its 90%
    intervals (None if it has none), and the `seconds` that one fill took.

    For a table there are also `scaled_rmse`, in each column's deviations, and `wrong_categories`,
    the share that was wrong.
    """
    by_column: dict[Any, dict[str, float]]
    """For each column, each method's RMSE or share of wrong categories. A stack's are its cells."""
    by_gap_size: dict[str, dict[str, float]]
    """For runs of "1", "2-3", "4-7"… gaps, each method's RMSE; scaled, for a table."""
    best: str
    """The method to use."""
    reliable: bool
    """False if the check cannot speak for the real gaps. The advice then says why."""
    failures: dict[str, str]
    """The error that each rival raised, if it did."""
    advice: str
    """Which method to use, and every caution, in plain sentences."""
    _scoring: Scoring = field(compare=False)

    @classmethod
    def _of(cls, scoring: Scoring, repeats: int) -> "Evaluation":
        names = advice.ranked(scoring)
        return cls(
            scores={name: scoring.scores(name) for name in names},
            by_column=scoring.by_column(),
            by_gap_size=scoring.by_gap_size(),
            best=names[0],
            reliable=not advice.statuses(scoring),
            failures=scoring.trials.failures,
            advice=advice.advice(scoring, repeats),
            _scoring=scoring,
        )

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """Draw the gaps, the fills against the truth, and the error against the size of the gap.

        Returns the Matplotlib figure. With a `path`, it is saved there instead of being shown.
        """
        _plots.check_plot(where := None if path is None else Path(path))
        with _plots.figure(where, *picture.SIZE) as drawing:
            picture.draw(drawing, self._scoring)
        return drawing

    def __repr__(self) -> str:
        scores = self.scores.values()
        shown = [key for key in _HEADINGS if any(own.get(key) is not None for own in scores)]
        rows = [["method", *(_HEADINGS[key] for key in shown)]]
        rows += [
            [name, *(_cell(key, own[key]) for key in shown)] for name, own in self.scores.items()
        ]
        return "\n".join([*aligned(rows), self.advice])


def _cell(key: str, value: float | None) -> str:
    form = {"coverage": ".0%", "wrong_categories": ".1%", "seconds": ".2f"}.get(key, ".3g")
    return "-" if value is None else format(value, form)


def aligned(rows: list[list[str]]) -> list[str]:
    """A table as lines, with its first column to the left and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows]
