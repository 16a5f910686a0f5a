"""The entry point: it lists the commands, and turns every failure into one line."""

import io
import logging
import os
import signal
import sys
import warnings
from functools import cache
from itertools import pairwise
from typing import Annotated, Any

import typer

import barm
from barm._cli import effect, evaluate, impute, inspection, matrices, recommend, rectify, reproduce
from barm._cli.options import IN_THE_OUTPUT
from barm._cli.report import say
from barm._support.replacing import interrupted

FAILED, USAGE, INTERRUPTED, CLOSED_PIPE = 1, 2, 130, 141

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(impute.fill)
app.command()(matrices.complete)
app.command()(matrices.recover)
app.command()(matrices.separate)
app.command("impute", help=impute.IMPUTE)(impute.fill)
app.command()(evaluate.evaluate)
app.command()(effect.effect)
app.command()(inspection.inspect)
app.command()(rectify.rectify)
app.command()(reproduce.reproduce)
app.add_typer(recommend.app, name="recommend")


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """Fill gaps in tables, matrices and stacks, and recover matrices from measurements.

    With a new file, run fill. To see first how it is read, run inspect, and to check the fill, run
    evaluate.

    Data goes to -o or standard output; progress and the summary go to standard error. The exit
    code is 3 when an answer was written but did not converge.
    """
    if version or context.invoked_subcommand is None:
        print(f"barm {barm.__version__}" if version else context.get_help())
        raise typer.Exit


@cache
def _commands() -> Any:
    return typer.main.get_command(app)


def run(arguments: list[str]) -> int:
    """Run a command and return its exit code."""
    command = _commands()
    if arguments[:1] in (
        ["complete"],
        ["fill"],
    ):  # Typer has no option whose value may be left out.
        arguments = [
            f"--std={IN_THE_OUTPUT}" if word == "--std" and after.startswith("-") else word
            for word, after in pairwise([*arguments, "-"])
        ]
    try:
        with warnings.catch_warnings(), command.make_context("barm", list(arguments)) as context:
            warnings.simplefilter("ignore")  # The summary carries every caution.
            command.invoke(context)
    except typer.Exit as done:
        return done.exit_code
    except KeyboardInterrupt:
        say("barm: interrupted.")
        return INTERRUPTED
    except BrokenPipeError:
        return CLOSED_PIPE
    except Exception as error:
        if os.environ.get("BARM_DEBUG"):
            raise
        say(f"barm: error: {' '.join(_describe(error).split())}")
        return USAGE if hasattr(error, "format_message") else FAILED
    return 0


def _describe(error: Exception) -> str:
    if hasattr(error, "format_message"):
        return f"{error.format_message()} See --help."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, ValueError | OSError | ImportError | MemoryError):
        return str(error) or "Out of memory."
    return f"unexpected {type(error).__name__}: {error}. Set BARM_DEBUG=1 for the traceback."


def _interrupt(*_: object) -> None:
    interrupted.set()
    raise KeyboardInterrupt


def main() -> None:
    signal.signal(signal.SIGTERM, _interrupt)  # So that temporary files go too.
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, _interrupt)
    if isinstance(sys.stdout, io.TextIOWrapper):  # Its code page may lack a heading's letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    if not os.environ.get("BARM_DEBUG"):  # After a failed write, libraries complain as they end.
        sys.unraisablehook = lambda _: None
        logging.getLogger("asyncio").disabled = True
    code = run(sys.argv[1:])
    try:
        sys.stdout.flush()
    except OSError:  # Python would try again as it exits, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = code or CLOSED_PIPE
    sys.exit(code)
