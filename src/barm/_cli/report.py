"""The summary that ends every command, for a person or as JSON."""

import json
import sys
import textwrap
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from barm._support.headings import listed as listed
from barm._support.progress import progress_bar
from barm._support.replacing import tidy

NOT_CONVERGED = 3
# How many outliers a summary names.
WORST = 5


def say(line: str) -> None:
    print(line, file=sys.stderr)


def on_terminal() -> bool:
    return sys.stderr.isatty()


@contextmanager
def working(title: str, on: Path | None) -> Iterator[None]:
    """Says on a terminal what is being done with a file, and for how long."""
    with progress_bar(bool(on) and on_terminal(), title) as advance:
        advance(str(on))
        yield


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def guesses_line(guessed: int, gaps: int, *, left: bool, exact: bool = True) -> str:
    if not guessed:
        return f"Guesses: none of the {counted(gaps, 'gap')}. The data support every fill."
    fate = "left as gaps" if left else "--leave-guesses keeps them as gaps"
    return f"Guesses: {'about ' * (not exact)}{guessed:,} of the {counted(gaps, 'gap')} ({fate})."


def outlier_line(place: str, seen: float, expected: float) -> str:
    return f"  {place}: {seen:.12g}, where about {expected:.4g} is expected"


def finish(
    facts: dict[str, Any],
    lines: Iterable[str],
    *,
    as_json: bool,
    output: Path | None,
    converged: bool = True,
    wrote_data: bool = True,
) -> None:
    """Print the summary. JSON goes to standard output unless the data went there."""
    for path in tidy(output.resolve().parent) if output else ():
        lines = [*lines, f"{path} was left by another run. If none is at work, it can be deleted."]
    if as_json:
        stream = sys.stderr if wrote_data and not output else sys.stdout
        print(json.dumps({**facts, "output": output and str(output)}), file=stream)
    else:
        for line in lines:
            say(textwrap.fill(line, 100) if on_terminal() else line)
        if output:
            say(f"Wrote {output}.")
    if not converged:
        raise typer.Exit(NOT_CONVERGED)
