"""`barm impute`."""

import math
import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from barm._cli import cluster, options, report
from barm._cli.reading import DETECTED, reads_tables
from barm._files.options import ReadOptions

if TYPE_CHECKING:
    from barm._cli.cells import FileImputer, ImputedCells


@reads_tables
def impute(
    file: Annotated[
        Path, Argument(help="CSV, TSV, XLSX, XLS, Parquet, NPY, or a folder of Parquet files.")
    ],
    output: options.Output = None,
    columns: options.Columns = None,
    exclude: options.Exclude = None,
    categorical: Annotated[
        str | None,
        Option(
            metavar="A,B,...|auto", help="Also fill these categories; auto is all that are text."
        ),
    ] = None,
    ordered: Annotated[
        bool, Option("--ordered", help="The rows are in time order, or a column of dates gives it.")
    ] = False,
    by: Annotated[
        str | None,
        Option(metavar="A,B,...", help="The columns that say which subject a row belongs to."),
    ] = None,
    censored: Annotated[
        str | None,
        Option(metavar="below|above", help="Each gap is a value beyond a limit of detection."),
    ] = None,
    long: Annotated[
        bool,
        Option(
            "--long",
            help="FILE lists row, column, value; a row may have several keys. See --columns.",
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
    probabilities: Annotated[
        Path | None, Option(help="Also write the probability of each category's fill here.")
    ] = None,
    round_whole: Annotated[
        bool, Option("--round", help="Round the fills of columns that hold only whole numbers.")
    ] = False,
    draws: Annotated[
        int,
        Option(
            min=0, metavar="N", help="Also write N random completions, as OUTPUT-1 to OUTPUT-N."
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
    """Fill the gaps in a table whose rows are samples and whose columns are variables."""
    import numpy as np

    from barm import _plots
    from barm._cli import design
    from barm._cli.cells import FileImputer, ImputedCells
    from barm._cli.imputed import summary
    from barm._cli.understood import understood
    from barm._files.cells.categories import Wanted
    from barm._files.contents.long import Long
    from barm._files.contents.shapes import Wide
    from barm._files.formats import choice
    from barm._files.formats.folder import ParquetFolder, check_folders
    from barm._files.writing import writer
    from barm._support.progress import progress_bar
    from barm._support.status import RecoveryWarning
    from barm._tables.columns import units
    from barm._tables.columns.censoring import SIDES, WORDS

    drawn = options.numbered(output, draws)
    others = [path for path in (std, probabilities, *drawn) if path]
    options.check_side_files(file, output, save_model, plot, *others * (not file.is_dir()))
    _plots.check_plot(plot)
    imputer = FileImputer.load(model) if model else FileImputer(ordered=ordered)
    if ordered and not imputer.ordered:
        raise ValueError(f"{model} was not fitted with --ordered.")
    if censored not in (None, *SIDES):
        raise ValueError(f"--censored must be below or above, not {censored!r}.")
    if model and ((censored and not imputer.censored) or (by and not imputer.groups)):
        raise ValueError(f"{model} was not fitted with {'--censored' if censored else '--by'}.")
    imputer.censored = imputer.censored or censored
    if imputer.censored:
        reading = replace(reading, na=[*reading.na, *WORDS])
    imputer.round_whole |= round_whole
    known = list(getattr(imputer, "feature_names_in_", [])) or None
    chosen, filled = options.names(columns), options.names(categorical) or []
    levels = imputer.levels if model else None
    keys = options.names(by) or []
    wanted = Wanted(chosen or known, options.names(exclude) or [], filled, reading.na, levels, keys)

    with ExitStack() as stack:
        advance = stack.enter_context(progress_bar(report.on_terminal(), "Imputing"))
        advance("reading")
        source: Wide | Long | ParquetFolder
        if file.is_dir():
            given = {
                "long": long,
                "ordered": imputer.ordered,
                "by": keys or imputer.groups,
                "censored": imputer.censored,
                "draws": draws,
                "probabilities": probabilities,
            }
            for name in filter(given.get, given):
                raise ValueError(f"--{name} does not apply to a folder.")
            check_folders(file, output, std)
            stack.enter_context(cluster.client(scheduler))
            source = ParquetFolder(file, reading, wanted)
        else:
            if scheduler:
                raise ValueError("--scheduler applies only to a folder of Parquet files.")
            if long and (filled or keys or imputer.groups):
                raise ValueError(f"--{'categorical' if filled else 'by'} does not apply to --long.")
            for path in (output, *others):
                choice.check_output(path, choice.TABLES)
            table = choice.read_table(file, reading)
            for path in (output, *others):
                writer.check_conversion(path, table)
            source = Long(table, chosen, known) if long else Wide(table, wanted)

        X, plan = source.X, source.plan
        _set_bounds(imputer, plan.names, minimum, maximum)
        if model and len(plan.names) != imputer.n_features_in_:
            raise ValueError(
                f"The model has {imputer.n_features_in_} columns, not {len(plan.names)}."
            )
        if keys and not model:
            imputer.groups = [position for position, own in plan.levels.items() if not own]
        notes = [] if isinstance(source, ParquetFolder) else design.describe(imputer, source)
        if not model:
            advance("fitting (a first run compiles for a few seconds)")
            imputer.levels = plan.levels
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", RecoveryWarning)
                imputer.fit(X).feature_names_in_ = np.array(plan.names, dtype=object)
            found = [] if isinstance(source, ParquetFolder) else design.hints(imputer, source)
            notes += found or [units.ADVICE] * any(str(w.message) == units.ADVICE for w in caught)
        advance("filling")
        cells = ImputedCells(imputer)
        counts = source.total(cells.tally)
        counts[0] = np.maximum(counts[0] - source.held(), 0)
        for path, compute in ((std, cells.deviation), (probabilities, cells.probability)):
            if path:
                source.write(path, compute, fills=False)
        random = np.random.default_rng(seed)
        for path in drawn:
            source.write(
                path, lambda X: cells.only_fills(X, imputer.sample(X, 1, random_state=random)[0])
            )
        if save_model:
            imputer.save(save_model)
        if plot:
            _draw(plot, cells, X, plan.names)
        source.write(output, cells.fills)

    facts, lines = summary(imputer, plan, len(X), counts)
    read, lines[1:1] = understood(source.table, source.used, source.reasons)
    if imputer.ordered and not imputer.uses_order_:
        notes.append("The order of the rows says nothing, or they are too few, so it was not used.")
    if imputer.cycles_:
        notes.append(f"Cycles found, in rows: {', '.join(map(str, imputer.cycles_))}.")
    lines += notes + [f"Draws: {report.listed(list(map(str, drawn)), 3)}."] * bool(drawn)
    if facts["outliers"]:
        lines.append(f"Possible typos, kept as they are but not used: {facts['outliers']:,}.")
        if isinstance(source, ParquetFolder):
            lines.append(
                f"  In {report.listed([plan.names[c] for c in np.flatnonzero(counts[2])])}."
            )
        else:
            lines += cells.worst_typos(X, source.place)
    facts |= read | {"ordered": bool(imputer.ordered), "cycles": imputer.cycles_, "advice": notes}
    report.finish(facts, lines, as_json=as_json, output=output)


def _draw(path: Path, cells: "ImputedCells", X: Any, names: list[str]) -> None:
    import numpy as np

    from barm import _plots

    imputer = cells.imputer
    if imputer.ordered:
        numbers = [c for c in range(len(names)) if c not in imputer.levels]
        order = (
            np.arange(len(X)) if imputer.times is None else np.argsort(imputer.times, kind="stable")
        )
        parts = (own[order][:, numbers] for own in (X, cells.fills(X), cells.deviation(X)))
        times = None if imputer.times is None else imputer.times[order]
        _plots.plot_series(path, [names[c] for c in numbers], times, *parts)
        return
    pattern = np.isnan(np.asarray(X[:: len(X) // 100_000 + 1]))
    errors = imputer.holdout_error_, imputer.baseline_error_
    _plots.plot_imputation(path, pattern, len(X), names, *errors, categories=list(imputer.levels))


def _set_bounds(
    imputer: "FileImputer", names: list[str], minimum: list[str] | None, maximum: list[str] | None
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
            setattr(imputer, f"{option}_value", bounds)
