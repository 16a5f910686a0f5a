"""`barm fill` and `barm impute`: their options."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from barm._cli import matrices, options
from barm._cli.reading import DETECTED, reads_tables
from barm._io.options import ReadOptions

Categorical = Annotated[
    str | None,
    Option(
        metavar="A,B,...|none",
        help="Fill only these columns as categories. Default: all text, and codes that are found.",
    ),
]
Ordered = Annotated[
    bool | None,
    Option(
        "--ordered/--no-ordered",
        help="Whether the rows are in time order: by their dates, or else as the file has them. "
        "Default: detected.",
    ),
]
By = Annotated[
    str | None,
    Option(
        metavar="A,B,...|none",
        help="The columns that say which subject a row belongs to. Default: detected.",
    ),
]
Censored = Annotated[
    str | None,
    Option(
        metavar="below|above|soft|none",
        help="Each gap is a value beyond a limit of detection; with soft, low values are the "
        "likelier to be missing. Default: cells such as <0.5, and soft if the data show it.",
    ),
]
Circular = Annotated[
    list[str] | None,
    Option(
        metavar="NAME[=PERIOD]",
        help="This column is an angle, in degrees unless a period is given. Repeatable. "
        "Write none if there are no angles. Default: detected.",
    ),
]
Long = Annotated[
    bool | None,
    Option(
        "--long/--no-long",
        help="Each line of FILE is one cell, such as state, year, value, and --columns can name "
        "those. Cells that have no line are added. Default: detected, and none are added.",
    ),
]
Minimum = Annotated[
    list[str] | None,
    Option("--min", metavar="[NAME=]X", help="A lower bound on fills. Repeatable."),
]
Maximum = Annotated[
    list[str] | None,
    Option("--max", metavar="[NAME=]X", help="An upper bound on fills. Repeatable."),
]
Round = Annotated[
    bool | None,
    Option(
        "--round/--no-round",
        help="Whether a column of whole numbers gets whole fills. Default: it does.",
    ),
]
KeepMarkers = Annotated[
    bool,
    Option("--keep-markers", help="Take numbers such as -9999 for values, unless --na names them."),
]
_FOR_TABLES = [
    "columns",
    "ordered",
    "past",
    "by",
    "censored",
    "long",
    "statistic",
    "minimum",
    "maximum",
    "max_gap",
    "flags",
    "add_missing_times",
    "probabilities",
    "save_model",
    "model",
]
IMPUTE = """Fill the gaps in a table whose columns are different variables, such as a survey.

It is `barm fill`, for a file that is known to hold such a table.
"""


def listed(text: str | None) -> list[str] | None:
    """None if they are to be found."""
    return None if text in (None, "auto") else [] if text == "none" else options.names(text)


def angles(given: list[str] | None) -> list[str] | None:
    return [] if given == ["none"] else given or None


@reads_tables
def fill(
    context: Context,
    file: Annotated[
        Path,
        Argument(
            help="CSV, a workbook, Parquet, Feather, Stata, SPSS, NPY, or a Parquet folder. "
            "fill also takes NetCDF, Zarr, TIFF, NPZ, MAT and MTX."
        ),
    ],
    output: options.Output = None,
    columns: options.Columns = None,
    exclude: options.Exclude = None,
    categorical: Categorical = None,
    ordered: Ordered = None,
    past: Annotated[
        bool, Option("--past", help="As --ordered, but no fill uses a later row.")
    ] = False,
    by: By = None,
    censored: Censored = None,
    long: Long = None,
    minimum: Minimum = None,
    maximum: Maximum = None,
    max_gap: Annotated[
        str | None,
        Option(
            metavar="ROWS|6h",
            help="Fill no run of gaps that is longer than this many rows, or this duration.",
        ),
    ] = None,
    circular: Circular = None,
    flags: Annotated[
        bool,
        Option("--flags", help="Beside each filled column, add NAME_filled, with 1 for a fill."),
    ] = False,
    add_missing_times: Annotated[
        bool,
        Option(
            "--add-missing-times",
            help="Where evenly spaced times are absent, add their rows and fill them. This turns "
            "on --ordered.",
        ),
    ] = False,
    leave_guesses: Annotated[
        bool, Option("--leave-guesses", help="Leave a gap empty if its fill would be only a guess.")
    ] = False,
    std: Annotated[
        Path | None,
        Option(
            help="Also write each fill's standard deviation here. With a NetCDF or Zarr "
            "output, give no file to add the variable NAME_std."
        ),
    ] = None,
    probabilities: Annotated[
        Path | None, Option(help="Also write the probability of each category's fill here.")
    ] = None,
    round_whole: Round = None,
    statistic: Annotated[
        str | None,
        Option(metavar="mean|median", help="What a fill is, of its gap's values. Default: mean."),
    ] = None,
    keep_markers: KeepMarkers = False,
    variable: matrices.Variable = None,
    time_limit: matrices.TimeLimit = None,
    draws: Annotated[
        int,
        Option(
            min=0,
            metavar="N",
            help="Also write N random, plausible fills, as OUTPUT-1 to OUTPUT-N.",
        ),
    ] = 0,
    seed: Annotated[int, Option(min=0, help="The seed of --draws.")] = 0,
    save_model: options.SaveModel = None,
    model: Annotated[Path | None, Option(help="Apply this saved model instead of fitting.")] = None,
    reading: ReadOptions = DETECTED,
    scheduler: options.Scheduler = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Fill the gaps in a table, a time series or an array. It needs no options.

    It works out the clock, the units, a long layout, markers such as -9999, codes, angles and
    limits of detection, and says what it assumed. Each option overrides one of those.
    """
    from barm._cli import filled_arrays
    from barm._cli.flow import Outputs, Source
    from barm._cli.imputation import Imputation

    if context.info_name == "fill" and filled_arrays.holds_arrays(file, variable):
        for own in context.command.params:
            if own.name in _FOR_TABLES and context.params[own.name] not in (None, False, (), []):
                raise ValueError(f"{own.opts[0]} applies to tables, but {file} holds arrays.")
        outputs = Outputs(output, as_json, std, None, None, plot, draws, seed, False, leave_guesses)
        settings = {"categorical": listed(categorical), "circular": angles(circular)}
        found = {name: "auto" if own is None else own for name, own in settings.items()}
        more = {"missing_values": None if keep_markers else "auto", "time_limit": time_limit}
        source = Source(file, reading, variable, None, None, None, exclude)
        filled_arrays.run(source, outputs, found | more, scheduler)
        return
    if variable or std == options.IN_THE_OUTPUT:
        raise ValueError("--variable applies to arrays." if variable else "--std needs a file.")
    Imputation(
        file=file,
        output=output,
        columns=options.names(columns),
        exclude=options.names(exclude) or [],
        categorical=listed(categorical),
        ordered="past" if past else ordered,
        by=listed(by),
        censored=censored,
        long=long,
        bounds=(minimum, maximum),
        max_gap=max_gap,
        circular=angles(circular),
        keep_markers=keep_markers,
        any_kind=context.info_name == "fill",
        time_limit=time_limit,
        flags=flags,
        add_times=add_missing_times,
        leave_guesses=leave_guesses,
        std=std,
        probabilities=probabilities,
        round_whole=round_whole,
        statistic=statistic,
        drawn=options.numbered(output, draws),
        seed=seed,
        save_model=save_model,
        model=model,
        reading=reading,
        scheduler=scheduler,
        plot=plot,
    ).run(as_json=as_json)
