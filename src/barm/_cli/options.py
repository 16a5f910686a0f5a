"""Options that several commands share."""

import csv
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import barm

Output = Annotated[
    Path | None,
    Option(
        "--output", "-o", help="Where to write; the extension sets the format. Default: stdout."
    ),
]
Json = Annotated[
    bool,
    Option("--json", help="Give the summary as JSON. It goes to stdout, unless the data go there."),
]
Plot = Annotated[Path | None, Option(help="Also draw a figure (PNG, SVG or PDF) to this file.")]
Columns = Annotated[
    str | None,
    Option(
        metavar="A,B,...",
        help="Use only these columns, by name or number. Default: the numeric ones.",
    ),
]
Exclude = Annotated[str | None, Option(metavar="A,B,...", help="Leave these columns alone.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
SaveModel = Annotated[Path | None, Option(help="Also save the fitted model here, as NPZ.")]


# What `--std` stands for when it is given no file.
IN_THE_OUTPUT = Path("(in the output)")


def check_side_files(source: Path | None, output: Path | None, *others: Path | None) -> None:
    """Further outputs must be writable, and must not replace the input or each other."""
    from barm._support.replacing import check_writable

    for path in filter(None, others):
        check_writable(path)
    check_apart(source, output, *others)


def check_apart(source: Path | None, output: Path | None, *others: Path | None) -> None:
    taken = {path.resolve() for path in (source, output) if path}
    for path in filter(None, others):
        if path.resolve() in taken:
            raise ValueError(f"{path} is named twice; give each output a file of its own.")
        taken.add(path.resolve())


def refuse_scheduler(address: str | None) -> None:
    if address:
        raise ValueError("--scheduler applies to NetCDF, Zarr, TIFF and stacks in NPY files.")


def load(path: Path, kind: str) -> Any:
    """A saved model of the class named `kind`."""
    model = barm.load(path)
    if type(model).__name__ != kind:
        raise ValueError(f"{path} holds a {type(model).__name__}, not a {kind}.")
    return model


def names(text: str | None) -> list[str] | None:
    """A comma-separated list, in which a name that holds a comma is quoted."""
    return None if text is None else next(csv.reader([text]), [])


def integers(text: str, option: str, form: str) -> list[int]:
    """Whole numbers laid out like `form`, such as "N,M". An x may stand for a comma.

    A form that ends in ",..." allows more.
    """
    try:
        numbers = [int(part) for part in text.lower().replace("x", ",").split(",")]
    except ValueError:
        numbers = []
    wanted = len(form.removesuffix(",...").split(","))
    if len(numbers) < wanted or (len(numbers) > wanted and not form.endswith("...")):
        raise ValueError(f"{option} must be whole numbers of the form {form}, not {text!r}.")
    return numbers


def numbered(output: Path | None, count: int) -> list[Path]:
    """The files of --draws."""
    if not count:
        return []
    if output is None:
        raise ValueError("--draws needs -o, after which its files are named.")
    packed = ".gz" if output.suffix.lower() == ".gz" else ""
    plain = output.with_suffix("") if packed else output
    return [plain.with_name(f"{plain.stem}-{n + 1}{plain.suffix}{packed}") for n in range(count)]
