"""`barm complete` and `barm recover`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import barm
from barm._cli import options, report
from barm._cli.reading import DETECTED, reads_tables
from barm._files.options import ReadOptions

if TYPE_CHECKING:
    from barm._results.recovery import Recovery

_FACTORS = ".npz"

File = Annotated[
    Path, Argument(help="A table such as CSV; NPY, NPZ, MTX or MAT; or NetCDF, Zarr or TIFF.")
]
Shape = Annotated[str | None, Option(metavar="N,M", help="The shape, if FILE does not give it.")]
Rank = Annotated[int | None, Option(help="Force this rank. Never needed.")]
Noise = Annotated[str, Option(help="The noise variance, 0 for exact data, or auto to learn it.")]
Method = Annotated[
    str, Option(help="auto, factored, symmetric, column, or a baseline such as nuclear.")
]
Structure = Annotated[
    str | None, Option(help="hermitian (symmetric, when real) or psd, if the matrix is.")
]
Variable = Annotated[str | None, Option(help="The array to read, in a file that holds several.")]
Mask = Annotated[
    str | None, Option(help="The variable that is positive where observed; ~NAME if in the gaps.")
]
MaxIter = Annotated[int | None, Option(help="Stop after this many iterations.")]
Std = Annotated[Path | None, Option(help="Also write each cell's standard deviation here.")]
KeepOutliers = Annotated[
    bool, Option("--keep-outliers", help="Believe every value: plain least squares.")
]
TimeLimit = Annotated[float | None, Option(help="Stop after this many seconds.")]


@reads_tables
def complete(
    file: File,
    output: options.Output = None,
    denoise: Annotated[
        bool,
        Option("--denoise", help="Replace the observed entries, outliers too, with the estimate."),
    ] = False,
    leave_guesses: Annotated[
        bool, Option("--leave-guesses", help="Keep as gaps the cells that the data do not fix.")
    ] = False,
    std: Annotated[
        Path | None,
        Option(
            help="Also write each cell's standard deviation here. A NetCDF or Zarr output gets it "
            "as an ancillary variable, and then no file need be named."
        ),
    ] = None,
    outliers: Annotated[
        Path | None, Option(help="Also list the entries set aside as outliers here, worst first.")
    ] = None,
    draws: Annotated[
        int, Option(min=0, help="Also write this many random fills, numbered, beside the output.")
    ] = 0,
    seed: Annotated[int, Option(min=0, help="The seed of --draws.")] = 0,
    keep_outliers: KeepOutliers = False,
    weights: Annotated[
        Path | None, Option(help="Relative precisions of the entries, laid out as FILE is.")
    ] = None,
    triplets: Annotated[
        bool, Option("--triplets", help="FILE lists row, column and value, one entry to a line.")
    ] = False,
    at: Annotated[
        Path | None, Option(help="Write only the entries that this file lists as row, column.")
    ] = None,
    base: Annotated[
        int | None,
        Option(min=0, max=1, help="The first index of --triplets and --at. Default: detected."),
    ] = None,
    shape: Shape = None,
    variable: Variable = None,
    mask: Mask = None,
    columns: options.Columns = None,
    exclude: options.Exclude = None,
    reading: ReadOptions = DETECTED,
    structure: Structure = None,
    rank: Rank = None,
    noise: Noise = "auto",
    method: Method = "auto",
    max_iter: MaxIter = None,
    time_limit: TimeLimit = None,
    plot: options.Plot = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Fill the gaps in a low-rank matrix, or in a stack of images or fields.

    An output named .npz receives the factors U, s and Vt in place of the filled matrix.
    """
    from barm import _plots
    from barm._cli.completed import Completed
    from barm._cli.understood import understood
    from barm._files.contents import entries, problems
    from barm._files.formats import choice
    from barm._files.stacks.source import is_stack
    from barm._support import memory

    settings = _settings(structure, rank, noise, method, max_iter, time_limit)
    if is_stack(file, variable):
        from barm._cli import stacks

        stacks.refuse(file, weights=weights, triplets=triplets, at=at, mask=mask, shape=shape)
        stacks.refuse(file, columns=columns, exclude=exclude, base=base)
        return stacks.complete(
            file,
            output,
            variable=variable,
            reading=reading,
            settings=settings | {"outliers": not keep_outliers},
            denoise=denoise,
            leave_guesses=leave_guesses,
            std=std,
            outliers=outliers,
            draws=draws,
            seed=seed,
            plot=plot,
            scheduler=scheduler,
            as_json=as_json,
        )
    if std == options.IN_THE_OUTPUT:
        raise ValueError("--std needs a file, unless the input is a stack.")
    options.refuse_scheduler(scheduler)
    choice.check_output(output, choice.TABLES if at else (*choice.DENSE, _FACTORS))
    choice.check_output(std, choice.TABLES if at else choice.DENSE)
    choice.check_output(outliers, choice.TABLES)
    options.check_side_files(weights, None, output, std, outliers, plot)
    if (drawn := options.numbered(output, draws)) and choice.suffix_of(output) == _FACTORS:
        raise ValueError("--draws writes filled matrices, so -o cannot name the factors (.npz).")
    options.check_side_files(file, output, std, outliers, plot, *drawn)
    options.check_side_files(weights, None, *drawn)
    _plots.check_plot(plot)
    chosen = options.names(columns), options.names(exclude) or []
    if triplets and any(chosen):
        raise ValueError("--columns and --exclude do not apply to --triplets.")
    with report.working("Reading", file):
        if triplets:
            source = entries.read_triplets(file, reading, _shape(shape), base)
        else:
            source = problems.read_matrix(file, reading, variable, mask, base, chosen)
    if source.hermitian and not structure and method in ("auto", "factored"):
        settings["structure"] = "hermitian"
    if weights and triplets:
        settings["weights"] = entries.read_triplets(weights, reading, source.X.shape, source.base).X
    elif weights:
        settings["weights"] = problems.read_weights(weights, reading, file, chosen)
    wanted = entries.read_queries(at, source, reading) if at else None
    dense = not wanted and not source.writes_factors(output)
    if leave_guesses and not (wanted or dense):
        raise ValueError("--leave-guesses does not apply to factors, which record their guesses.")
    for path in [output] * dense + [std] * bool(std and not wanted):
        source.check(path)
    if dense or drawn or (std and not wanted):
        n, m = source.X.shape
        advice = "Write the factors (-o FILE.npz), or only some entries (--at FILE)."
        memory.require(4 * n * m, f"The filled {n}×{m} matrix", advice)

    start = time.perf_counter()
    result = barm.complete(source.X, outliers=not keep_outliers, **settings)
    facts = facts_of(result, time.perf_counter() - start)
    if weights:
        source.forget_unweighted(settings["weights"])
    completed = Completed(source, result, denoise=denoise, leave_guesses=leave_guesses)
    with report.working("Writing", output):
        if std:
            completed.write_std(std, wanted)
        completed.write_draws(drawn, wanted, seed)
        if outliers:
            completed.write_outliers(outliers)
        if wanted or dense:
            completed.write(output, wanted)
        elif output:
            result.save(output)
    more, notes = completed.summary()
    notes += source.notes + [f"Draws: {report.listed(list(map(str, drawn)), 3)}."] * bool(drawn)
    facts["draws"] = draws
    if source.table:
        facts["columns"] = [source.table.label(column) for column in source.columns]
    if table := source.table or source.listed_in:
        read, how = understood(table, source.columns, source.reasons)
        more, notes = more | read, notes + how
    if plot:
        _plots.plot_recovery(plot, result, completed.map())
    return finish(result, facts | more, notes, output, as_json)


def recover(
    file: Annotated[Path, Argument(help="NPZ or MAT with A, b and, for a 2-D A, shape.")],
    output: options.Output = None,
    shape: Shape = None,
    order: Annotated[
        str | None,
        Option(help="How A flattens X: C (rows; NPZ default) or F (columns; MAT default)."),
    ] = None,
    std: Std = None,
    keep_outliers: KeepOutliers = False,
    structure: Structure = None,
    rank: Rank = None,
    noise: Noise = "auto",
    method: Method = "auto",
    max_iter: MaxIter = None,
    time_limit: TimeLimit = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Recover a low-rank matrix X from linear measurements b = A(X)."""
    from barm import _plots
    from barm._files.contents import problems
    from barm._files.formats import choice
    from barm._files.writing import writer

    choice.check_output(output, (*choice.DENSE, _FACTORS))
    choice.check_output(std, choice.DENSE)
    options.check_side_files(file, output, std, plot)
    _plots.check_plot(plot)
    settings = _settings(structure, rank, noise, method, max_iter, time_limit)
    with report.working("Reading", file):
        source = problems.read_measurements(file, _shape(shape), order and order.upper())
    settings["order"] = source.order
    start = time.perf_counter()
    result = barm.recover(source.A, source.b, source.shape, outliers=not keep_outliers, **settings)
    facts = facts_of(result, time.perf_counter() - start)
    if problems.is_same(output, file):  # The measurements stay beside the answer.
        writer.write_matrix(output, result.matrix, among=file)
    elif output and choice.suffix_of(output) == _FACTORS:
        result.save(output)
    else:
        writer.write_matrix(output, result.matrix)
    if std:
        writer.write_matrix(std, result.std)
    if plot:
        _plots.plot_recovery(plot, result)
    by = "columns" if source.order == "F" else "rows"
    notes = [f"A acts on X flattened by {by} (--order {source.order})."] * (source.A.ndim == 2)
    finish(result, facts, notes, output, as_json)


def _shape(text: str | None) -> tuple[int, int] | None:
    from barm._support.checks import matrix_shape

    return None if text is None else matrix_shape(options.integers(text, "--shape", "N,M"))


def _settings(
    structure: str | None,
    rank: int | None,
    noise: str,
    method: str,
    max_iter: int | None,
    time_limit: float | None,
) -> dict[str, Any]:
    try:
        variance = noise if noise == "auto" else float(noise)
    except ValueError:
        raise ValueError(f"--noise must be auto or a number, not {noise!r}.") from None
    limits = {"max_iter": max_iter, "time_limit": time_limit, "progress": report.on_terminal()}
    return {"structure": structure, "rank": rank, "noise": variance, "method": method, **limits}


def facts_of(result: "Recovery", seconds: float, *, whole: bool = True) -> dict[str, Any]:
    """A result that is not `whole`, but in tiles, is not factored for the sake of its summary."""
    plain = "shape structure n_measurements noise residual expected_error converged n_iter"
    plain += " method advice"
    lines = "undetermined_rows undetermined_columns thin_rows thin_columns"
    return {
        "status": result.status.value,
        **{name: getattr(result, name) for name in plain.split()},
        **{name: getattr(result, name).tolist() for name in lines.split()},
        "outliers": [axis.tolist() for axis in result.outliers],
        "singular_values": result.factors[1].tolist() if whole else None,
        "rank": result.rank if whole else None,
        "seconds": round(seconds, 3),
    }


def finish(
    result: "Recovery",
    facts: dict[str, Any],
    notes: list[str],
    output: Path | None,
    as_json: bool,
) -> None:
    lines = [*repr(result).splitlines(), *notes]
    report.finish(facts, lines, as_json=as_json, output=output, converged=result.converged)
