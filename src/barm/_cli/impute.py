"""`barm impute`: its options."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from barm._cli import options
from barm._cli.reading import DETECTED, reads_tables
from barm._io.options import ReadOptions

Categorical = Annotated[
    str | None,
    Option(
        metavar="A,B,...|auto",
        help="Also fill these columns of categories. Write auto for all columns of text.",
    ),
]
Ordered = Annotated[
    bool,
    Option(
        "--ordered",
        help="Use the rows before and after each gap. The order comes from a column of dates, or "
        "else from the file.",
    ),
]
By = Annotated[
    str | None,
    Option(metavar="A,B,...", help="The columns that say which subject a row belongs to."),
]
Censored = Annotated[
    str | None,
    Option(metavar="below|above", help="Each gap is a value beyond a limit of detection."),
]
Circular = Annotated[
    list[str] | None,
    Option(
        metavar="NAME[=PERIOD]",
        help="This column is an angle, in degrees unless a period is given. Repeatable.",
    ),
]
Long = Annotated[
    bool,
    Option(
        "--long",
        help="Each line of FILE is one cell, such as state, year, value. --columns can name those.",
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
    bool, Option("--round", help="Round the fills of columns that hold only whole numbers.")
]


@reads_tables
def impute(
    file: Annotated[
        Path,
        Argument(help="CSV, a workbook, Parquet, Feather, Stata, SPSS, NPY, or a Parquet folder."),
    ],
    output: options.Output = None,
    columns: options.Columns = None,
    exclude: options.Exclude = None,
    categorical: Categorical = None,
    ordered: Ordered = False,
    past: Annotated[
        bool, Option("--past", help="As --ordered, but no fill uses a later row.")
    ] = False,
    by: By = None,
    censored: Censored = None,
    long: Long = False,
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
        Path | None, Option(help="Also write each fill's standard deviation here.")
    ] = None,
    probabilities: Annotated[
        Path | None, Option(help="Also write the probability of each category's fill here.")
    ] = None,
    round_whole: Round = False,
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
    """Fill the gaps in a table whose columns are different variables, such as a survey.

    If each row is a moment in time, pass --ordered.
    """
    from barm._cli.imputation import Imputation

    Imputation(
        file=file,
        output=output,
        columns=options.names(columns),
        exclude=options.names(exclude) or [],
        categorical=options.names(categorical) or [],
        ordered="past" if past else ordered,
        by=options.names(by) or [],
        censored=censored,
        long=long,
        bounds=(minimum, maximum),
        max_gap=max_gap,
        circular=circular or (),
        flags=flags,
        add_times=add_missing_times,
        leave_guesses=leave_guesses,
        std=std,
        probabilities=probabilities,
        round_whole=round_whole,
        drawn=options.numbered(output, draws),
        seed=seed,
        save_model=save_model,
        model=model,
        reading=reading,
        scheduler=scheduler,
        plot=plot,
    ).run(as_json=as_json)
