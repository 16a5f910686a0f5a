"""`barm separate`."""

import time
from pathlib import Path
from typing import Annotated

from typer import Option

import barm
from barm._cli import matrices, options, report
from barm._cli.reading import DETECTED, reads_tables
from barm._files.options import ReadOptions


@reads_tables
def separate(
    file: matrices.File,
    output: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            "--background",
            help="Where to write the background. Default: stdout, unless --foreground is given.",
        ),
    ] = None,
    foreground: Annotated[
        Path | None,
        Option(help="Where to write FILE less the background on the outliers, and 0 elsewhere."),
    ] = None,
    outliers: Annotated[
        Path | None, Option(help="Also list the cells of the foreground here, largest first.")
    ] = None,
    weights: Annotated[
        Path | None, Option(help="Relative precisions of the entries, laid out as FILE is.")
    ] = None,
    variable: matrices.Variable = None,
    mask: matrices.Mask = None,
    columns: options.Columns = None,
    exclude: options.Exclude = None,
    reading: ReadOptions = DETECTED,
    rank: matrices.Rank = None,
    max_iter: matrices.MaxIter = None,
    time_limit: matrices.TimeLimit = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Split a matrix or a stack into a low-rank background and a sparse foreground (robust PCA).

    An output named .npz receives the background's factors and the places of the outliers.
    """
    import numpy as np

    from barm._cli.completed import Completed
    from barm._cli.understood import understood
    from barm._files.contents import problems
    from barm._files.formats import choice
    from barm._files.stacks.source import is_stack
    from barm._support import memory

    limits = {"max_iter": max_iter, "time_limit": time_limit, "progress": report.on_terminal()}
    if is_stack(file, variable):
        from barm._cli import stacks

        stacks.refuse(file, weights=weights, mask=mask, columns=columns, exclude=exclude)
        return stacks.separate(
            file,
            output,
            foreground=foreground,
            outliers=outliers,
            variable=variable,
            reading=reading,
            settings=limits | {"rank": rank},
            scheduler=scheduler,
            as_json=as_json,
        )
    options.refuse_scheduler(scheduler)
    choice.check_output(output, (*choice.DENSE, ".npz"))
    choice.check_output(foreground, choice.DENSE)
    choice.check_output(outliers, choice.TABLES)
    options.check_side_files(file, None, output, foreground, outliers)
    options.check_side_files(weights, None, output, foreground, outliers)
    chosen = options.names(columns), options.names(exclude) or []
    with report.working("Reading", file):
        source = problems.read_matrix(file, reading, variable, mask, None, chosen)
    known = weights and problems.read_weights(weights, reading, file, chosen)
    factors = source.writes_factors(output)
    dense: list[Path | None] = [foreground] if foreground else []
    if not factors and (output or not foreground):
        dense.append(output)
    for path in dense:
        n, m = source.X.shape
        memory.require(4 * n * m, f"The {n}×{m} matrix", "Write the factors (-o FILE.npz).")
        source.check(path)

    start = time.perf_counter()
    result = barm.separate(source.X, weights=known, rank=rank, **limits)  # type: ignore[arg-type]
    facts = matrices.facts_of(result, time.perf_counter() - start)
    if outliers:
        Completed(source, result, denoise=True, leave_guesses=False).write_outliers(outliers)
    if foreground:
        given, apart = source.dense(), np.zeros(result.shape, result.matrix.dtype)
        apart[result.outliers] = given[result.outliers] - result.matrix[result.outliers]
        source.write(foreground, apart, fills=False)
    if output and factors:
        result.save(output)
    elif output or not foreground:
        source.write(output, result.matrix, fills=not source.table)
    share = len(result.outliers[0]) / result.n_measurements
    notes = [f"The foreground is {share:.1%} of the entries.", *source.notes]
    if source.table:
        read, how = understood(source.table, source.columns, source.reasons)
        facts, notes = facts | read, notes + how
    return matrices.finish(result, facts, notes, output or foreground, as_json)
