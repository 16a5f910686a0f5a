"""The one way from a result to its outputs, for `complete`, `recover` and `separate`."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from barm._cli import options, report
from barm._io.options import ReadOptions

if TYPE_CHECKING:
    from barm._results.recovery import Recovery

# An output with this suffix is the saved result.
SAVED = ".npz"
Summary = tuple[dict[str, Any], list[str]]
Solver = partial[Any]


@dataclass(frozen=True)
class Source:
    """What the user wants read."""

    file: Path
    reading: ReadOptions
    variable: str | None
    mask: str | None
    weights: Path | None
    columns: str | None
    exclude: str | None
    triplets: bool = False
    at: Path | None = None
    base: int | None = None
    shape: tuple[int, int] | None = None
    features: tuple[Path | None, Path | None] = (None, None)
    covariates: tuple[Path, ...] = ()


@dataclass(frozen=True)
class Outputs:
    """What the user wants written."""

    main: Path | None
    as_json: bool
    std: Path | None = None
    outliers: Path | None = None
    foreground: Path | None = None
    plot: Path | None = None
    draws: int = 0
    seed: int = 0
    denoise: bool = False
    leave_guesses: bool = False
    background: bool = False
    """Whether the answer is a background, which replaces every cell."""

    @property
    def drawn(self) -> list[Path]:
        return options.numbered(self.main, self.draws)

    @property
    def has_main(self) -> bool:
        """Without a file it goes to standard output, unless a foreground is written instead."""
        return bool(self.main or not self.foreground)

    def check(self, source: Path, weights: Path | None = None, *, folders: bool = False) -> None:
        """No output may replace another, nor an input; but a fill may replace its own file.

        `folders` says that an output may be one, which its writer then checks.
        """
        from barm import _plots
        from barm._io.formats import choice

        choice.check_output(self.outliers, choice.TABLES)
        _plots.check_plot(self.plot)
        std = None if folders and self.std in (options.IN_THE_OUTPUT, self.main) else self.std
        others = [std, self.outliers, self.foreground, self.plot, *self.drawn]
        check = options.check_apart if folders else options.check_side_files
        check(weights, None, self.main, *others)
        check(source, *[None] * self.background, self.main, *others)


class Solved(Protocol):
    """A result, with the input that it is to be written like."""

    @property
    def result(self) -> "Recovery": ...

    def write(self, kind: str, path: Path | None) -> None:
        """`kind` names one of the `Outputs`, or is "draw" and a number."""

    def summary(self) -> Summary: ...


def deliver(solved: Solved, outputs: Outputs) -> None:
    """The main output goes last, since it may replace the input that the others are made from."""
    with report.working("Writing", outputs.main):
        for kind in ("std", "outliers", "foreground", "plot"):
            if path := getattr(outputs, kind):
                solved.write(kind, path)
        for number, path in enumerate(outputs.drawn):
            solved.write(f"draw{number}", path)
        if outputs.has_main:
            solved.write("main", outputs.main)


def finish(solved: Solved, outputs: Outputs) -> None:
    result, (facts, notes) = solved.result, solved.summary()
    if outputs.background:
        share = len(result.outliers[0]) / result.n_measurements
        notes.insert(0, f"The foreground is {share:.1%} of the entries.")
    if outputs.std and result.noise:
        notes.append(
            "The error bars are for values without noise. A measurement also has noise, whose "
            f"standard deviation is about {result.noise**0.5:.3g}."
        )
    if outputs.draws:
        notes.append(f"Draws: {report.listed(list(map(str, outputs.drawn)), 3)}.")
    report.finish(
        facts,
        [*repr(result).splitlines(), *notes],
        as_json=outputs.as_json,
        output=outputs.main or outputs.foreground,
        converged=result.converged,
    )


def facts_of(result: "Recovery", seconds: float, *, whole: bool = True) -> dict[str, Any]:
    """A result that is not `whole`, but in tiles, is not factored for the sake of its summary."""
    plain = "shape structure n_measurements noise residual expected_error converged n_iter"
    plain += " method advice"
    lines = "undetermined_rows undetermined_columns thin_rows thin_columns"
    return {
        "status": result.status.value,
        **{name: getattr(result, name) for name in plain.split()},
        **{name: getattr(result, name).tolist() for name in lines.split()},
        "outliers": [axis.tolist() for axis in result.outliers],
        "singular_values": result.factors[1].tolist() if whole else None,
        "rank": result.rank if whole else None,
        "seconds": round(seconds, 3),
    }
