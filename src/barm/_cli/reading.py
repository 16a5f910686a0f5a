"""The options of every command that reads a table."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

from typer import Option

from barm._io.options import ReadOptions

DETECTED = ReadOptions()


def _count(text: str) -> Any:
    return Annotated[int | None, Option(min=0, metavar="N", help=f"{text} Default: detected.")]


def _text(text: str) -> Any:
    return Annotated[str | None, Option(help=f"{text} Default: detected.")]


_OPTIONS = {
    "na": Annotated[
        list[str] | None,
        Option(
            "--na",
            metavar="TEXT",
            help="A further value that marks a gap, such as -200. It may be repeated.",
        ),
    ],
    "decimal": _text("The decimal mark, '.' or ','."),
    "date_order": _text("The order of day, month and year in dates: dmy, mdy or ymd."),
    "delimiter": _text("The text between cells. Write tab for a tab, or space for runs of blanks."),
    "encoding": _text("The text encoding, such as cp1251, gbk or shift_jis."),
    "skip_rows": _count("How many lines lie above the table and its header."),
    "header": Annotated[
        bool | None,
        Option("--header/--no-header", help="Whether there is a header. Default: detected."),
    ],
    "header_rows": _count("How many rows the header has, with units and the like."),
    "skip_footer": _count("How many lines lie below the table."),
    "sheet": Annotated[
        str | None, Option(help="The sheet of a workbook. Default: the first table with gaps.")
    ],
}


def reads_tables(command: Callable[..., None]) -> Callable[..., None]:
    """Put the options in place of the command's parameter `reading`, which receives them."""

    @functools.wraps(command)
    def with_options(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in _OPTIONS}
        command(reading=ReadOptions(**{**given, "na": given["na"] or ()}), **arguments)

    parameters: list[inspect.Parameter] = []
    for own in inspect.signature(command).parameters.values():
        added = (own.replace(name=n, annotation=kind, default=None) for n, kind in _OPTIONS.items())
        parameters += added if own.name == "reading" else [own]
    with_options.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_options.__annotations__ = {own.name: own.annotation for own in parameters}
    return with_options
