"""`barm impute`."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import barm
from barm._cli import cluster, options, report
from barm._cli.reading import DETECTED, reads_tables
from barm._files.options import ReadOptions

if TYPE_CHECKING:
    from barm._tables.imputer import BARMImputer

_MOST_LISTED = 120


@reads_tables
def impute(
    file: Annotated[
        Path, Argument(help="CSV, TSV, XLSX, XLS, Parquet, NPY, or a folder of Parquet files.")
    ],
    output: options.Output = None,
    columns: options.Columns = None,
    exclude: options.Exclude = None,
    long: Annotated[
        bool,
        Option(
            "--long", help="FILE lists row, column, value: its first three columns, or --columns."
        ),
    ] = False,
    minimum: Annotated[
        list[str] | None,
        Option("--min", metavar="[NAME=]X", help="A lower bound on fills. Repeatable."),
    ] = None,
    maximum: Annotated[
        list[str] | None,
        Option("--max", metavar="[NAME=]X", help="An upper bound on fills. Repeatable."),
    ] = None,
    std: Annotated[
        Path | None, Option(help="Also write each fill's standard deviation here.")
    ] = None,
    save_model: options.SaveModel = None,
    model: Annotated[Path | None, Option(help="Apply this saved model instead of fitting.")] = None,
    reading: ReadOptions = DETECTED,
    scheduler: options.Scheduler = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Fill the gaps in a table whose rows are samples and whose columns are variables."""
    import numpy as np

    from barm import _plots
    from barm._cli.cells import ImputedCells
    from barm._cli.understood import understood
    from barm._files import formats, writing
    from barm._files.folder import ParquetFolder, check_folders
    from barm._files.shapes import Long, Wide
    from barm._support.progress import progress_bar

    options.check_side_files(file, output, save_model, plot, *[std] * (not file.is_dir()))
    _plots.check_plot(plot)
    imputer = options.load(model, "BARMImputer") if model else barm.BARMImputer()
    known = _model_columns(imputer) if model else None
    chosen, excluded = options.names(columns), options.names(exclude) or []

    with ExitStack() as stack:
        advance = stack.enter_context(progress_bar(report.on_terminal(), "Imputing"))
        advance("reading")
        source: Wide | Long | ParquetFolder
        if file.is_dir():
            if long:
                raise ValueError("--long does not apply to a folder.")
            check_folders(file, output, std)
            stack.enter_context(cluster.client(scheduler))
            source = ParquetFolder(file, reading, chosen or known, excluded)
        else:
            if scheduler:
                raise ValueError("--scheduler applies only to a folder of Parquet files.")
            for path in (output, std):
                formats.check_output(path, formats.TABLES)
            table = formats.read_table(file, reading)
            for path in (output, *[std] * bool(std)):
                writing.check_conversion(path, table)
            source = Long(table, chosen, known) if long else Wide(table, chosen or known, excluded)

        X, names = source.X, source.names
        _set_bounds(imputer, names, minimum, maximum)
        if model and len(names) != imputer.n_features_in_:
            raise ValueError(f"The model has {imputer.n_features_in_} columns, not {len(names)}.")
        if not model:
            advance("fitting (a first run compiles for a few seconds)")
            imputer.fit(X).feature_names_in_ = np.array(names, dtype=object)
        advance("filling")
        cells = ImputedCells(imputer)
        gaps, guesses, typos = source.total(cells.tally)
        gaps = np.maximum(gaps - source.held(), 0)
        if std:
            source.write(std, cells.deviation, fills=False)
        if save_model:
            imputer.save(save_model)
        if plot:
            pattern = np.isnan(np.asarray(X[:: len(X) // 100_000 + 1]))
            errors = imputer.holdout_error_, imputer.baseline_error_
            _plots.plot_imputation(plot, pattern, len(X), names, *errors)
        source.write(output, cells.fills)

    facts, lines = _summary(imputer, names, len(X), gaps.tolist(), int(guesses.sum()))
    read, lines[1:1] = understood(source.table, source.used, source.reasons)
    for column, count in zip(facts["columns"], typos.tolist(), strict=True):
        column["outliers"] = count
    facts["outliers"] = int(typos.sum())
    if typos.any():
        lines.append(f"Possible typos, kept as they are but not used: {typos.sum():,}.")
        if isinstance(source, ParquetFolder):
            lines.append(f"  In {report.listed([names[c] for c in np.flatnonzero(typos)])}.")
        else:
            lines += cells.worst_typos(X, source.place)
    report.finish(facts | read, lines, as_json=as_json, output=output)


def _model_columns(imputer: "BARMImputer") -> list[str] | None:
    return list(imputer.feature_names_in_) if hasattr(imputer, "feature_names_in_") else None


def _set_bounds(
    imputer: "BARMImputer", names: list[str], minimum: list[str] | None, maximum: list[str] | None
) -> None:
    for option, given, unbounded in (("min", minimum, -math.inf), ("max", maximum, math.inf)):
        by_name = {}
        for text in given or []:
            name, _, number = text.rpartition("=")
            if name and name not in names:
                raise ValueError(f"--{option} names {name!r}, which is not a column in use.")
            try:
                by_name[name] = float(number)
            except ValueError:
                raise ValueError(
                    f"--{option} must be a number or NAME=NUMBER, not {text!r}."
                ) from None
        if by_name:
            bounds = [by_name.get(name, by_name.get("", unbounded)) for name in names]
            imputer.set_params(**{f"{option}_value": bounds})


def _summary(
    imputer: "BARMImputer", names: list[str], rows: int, filled: Sequence[int], guesses: int
) -> tuple[dict[str, Any], list[str]]:
    def number(value: float) -> float | None:
        return None if math.isnan(value) else float(value)

    checks = zip(names, filled, imputer.holdout_error_, imputer.baseline_error_, strict=True)
    columns: list[dict[str, Any]] = [
        {"name": name, "filled": count, "error": number(error), "mean_error": number(baseline)}
        for name, count, error, baseline in checks
    ]
    empty = [names[column] for column in imputer.empty_columns_]
    facts = {"rows": rows, "filled": sum(filled), "unsupported": guesses, "empty_columns": empty}

    lines = [
        f"Filled {sum(filled):,} cells in a table of {rows:,} rows and {len(names):,} columns."
    ]
    shown = columns if len(columns) <= _MOST_LISTED else columns[:20]
    width = min(max(len(column["name"]) for column in [*shown, {"name": "column"}]), 30)
    lines += ["RMSE on held-out cells:", f"  {'column':<{width}}   filled       BARM  mean fill"]
    for column in shown:
        error, baseline = column["error"], column["mean_error"]
        cells = "".join(f"{'-' if v is None else format(v, '.3g'):>11}" for v in (error, baseline))
        remark = "  no better than the mean" if baseline and error > 0.98 * baseline else ""
        lines.append(f"  {column['name'][:width]:<{width}}{column['filled']:>9,}{cells}{remark}")
    if shown is not columns:
        lines.append(f"  and {len(columns) - len(shown):,} more, which --json lists")
    if empty:
        lines.append(f"Left empty, because they hold no values: {report.listed(empty)}.")
    if guesses:
        lines.append(f"{guesses:,} fills are unsupported: their row or column is all but empty.")
    if not sum(filled):
        lines.append("If a number such as -999 marks the gaps, pass it with --na.")
    return {**facts, "columns": columns}, lines
