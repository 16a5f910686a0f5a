"""The summary that ends every command, for a person or as JSON."""

import json
import sys
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import typer

NOT_CONVERGED = 3


def say(line: str) -> None:
    print(line, file=sys.stderr)


def on_terminal() -> bool:
    return sys.stderr.isatty()


def listed(names: Sequence[str], most: int = 12) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def finish(
    facts: dict[str, Any],
    lines: Iterable[str],
    *,
    as_json: bool,
    output: Path | None,
    converged: bool = True,
) -> None:
    """Print the summary. JSON goes to standard output unless the data went there."""
    if as_json:
        stream = sys.stdout if output else sys.stderr
        print(json.dumps({**facts, "output": output and str(output)}), file=stream)
    else:
        for line in lines:
            say(textwrap.fill(line, 100) if on_terminal() else line)
        if output:
            say(f"Wrote {output}.")
    if not converged:
        raise typer.Exit(NOT_CONVERGED)
