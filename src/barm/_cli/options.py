"""Options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

if TYPE_CHECKING:
    from barm._files.table import ReadOptions

Output = Annotated[
    Path | None,
    Option(
        "--output", "-o", help="Where to write; the extension sets the format. Default: stdout."
    ),
]
Json = Annotated[
    bool, Option("--json", help="Give the summary as JSON: on stdout with -o, else on stderr.")
]
Plot = Annotated[Path | None, Option(help="Also draw a figure (PNG, SVG or PDF) to this file.")]
Markers = Annotated[
    list[str] | None, Option("--na", help="Another marker for a gap, such as -200. Repeatable.")
]
Decimal = Annotated[str | None, Option(help="The decimal mark, '.' or ','. Default: detected.")]
Header = Annotated[
    bool | None,
    Option("--header/--no-header", help="Whether the first row is a header. Default: detected."),
]


def read_options(na: list[str] | None, decimal: str | None, header: bool | None) -> "ReadOptions":
    from barm._files.table import ReadOptions

    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', not {decimal!r}.")
    return ReadOptions(na or (), decimal, header)


def integers(text: str, option: str, form: str) -> list[int]:
    """Whole numbers laid out like `form`, such as "N,M". An x may stand for a comma."""
    try:
        numbers = [int(part) for part in text.lower().replace("x", ",").split(",")]
    except ValueError:
        numbers = []
    if len(numbers) != len(form.split(",")):
        raise ValueError(f"{option} must be whole numbers of the form {form}, not {text!r}.")
    return numbers
