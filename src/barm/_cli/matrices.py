"""`barm complete`, `barm recover` and `barm separate`: their options."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import barm
from barm._cli import flow, options, report
from barm._cli.flow import Outputs, Solver, Source
from barm._cli.reading import DETECTED, reads_tables
from barm._io.options import ReadOptions

File = Annotated[
    Path, Argument(help="A table such as CSV; NPY, NPZ, MTX or MAT; or NetCDF, Zarr or TIFF.")
]
Shape = Annotated[str | None, Option(metavar="N,M", help="The shape, if FILE does not give it.")]
Rank = Annotated[
    int | None, Option(help="Force the answer to have this rank. By default it is found.")
]
Noise = Annotated[str, Option(help="The noise variance, 0 for exact data, or auto to learn it.")]
Method = Annotated[
    str,
    Option(
        help="The algorithm. Leave it at 'auto' unless you are comparing solvers. Others are "
        "the paper's 'symmetric' and 'column', and baselines such as 'nuclear'."
    ),
]
Structure = Annotated[
    str | None,
    Option(
        help="Say hermitian if the matrix is symmetric or Hermitian, or psd if it also has no "
        "negative eigenvalue."
    ),
]
Variable = Annotated[str | None, Option(help="The array to read, in a file that holds several.")]
Mask = Annotated[
    str | None,
    Option(
        help="In a MAT or NPZ file, the variable that says which cells are known, by being "
        "positive in them. Write ~NAME if it is positive in the gaps instead."
    ),
]
MaxIter = Annotated[int | None, Option(help="Stop after this many iterations.")]
Std = Annotated[Path | None, Option(help="Also write each cell's standard deviation here.")]
KeepOutliers = Annotated[
    bool, Option("--keep-outliers", help="Use every value, and set none aside as an outlier.")
]
TimeLimit = Annotated[float | None, Option(help="Stop after this many seconds.")]
Weights = Annotated[
    Path | None,
    Option(help="A file laid out like FILE, with a larger number where an entry is more precise."),
]
Triplets = Annotated[
    bool, Option("--triplets", help="FILE lists row, column and value, one entry to a line.")
]
Base = Annotated[
    int | None,
    Option(
        min=0, max=1, help="Whether indices in the files count from 0 or from 1. Default: detected."
    ),
]
FillUnseen = Annotated[
    bool,
    Option("--fill-unseen", help="In a stack, also fill the cells that no frame shows."),
]


@reads_tables
def complete(
    file: File,
    output: options.Output = None,
    denoise: Annotated[
        bool,
        Option("--denoise", help="Replace the observed entries, outliers too, with the estimate."),
    ] = False,
    leave_guesses: Annotated[
        bool, Option("--leave-guesses", help="Leave a gap empty if its fill would be only a guess.")
    ] = False,
    fill_unseen: FillUnseen = False,
    std: Annotated[
        Path | None,
        Option(
            help="Also write each cell's error bar (one standard deviation) to this file. It "
            "leaves out the noise of a measurement. With a NetCDF or Zarr output, give no file to "
            "add the error bars as the variable NAME_std."
        ),
    ] = None,
    outliers: Annotated[
        Path | None, Option(help="Also list the entries set aside as outliers here, worst first.")
    ] = None,
    draws: Annotated[
        int,
        Option(min=0, help="Also write this many random, plausible fills, as OUTPUT-1 and so on."),
    ] = 0,
    seed: Annotated[int, Option(min=0, help="The seed of --draws.")] = 0,
    keep_outliers: KeepOutliers = False,
    weights: Weights = None,
    row_features: Annotated[
        Path | None, Option(help="A table with a row for each of FILE's, that says more of it.")
    ] = None,
    column_features: Annotated[
        Path | None, Option(help="A table with a row for each of FILE's columns.")
    ] = None,
    covariates: Annotated[
        list[Path] | None,
        Option(help="A file laid out like FILE, with something that moves its values. Repeatable."),
    ] = None,
    triplets: Triplets = False,
    at: Annotated[
        Path | None, Option(help="Write only the entries that this file lists as row, column.")
    ] = None,
    base: Base = None,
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
    """Fill the gaps in a matrix, a panel, a picture, or a stack of frames.

    Use it when all cells hold the same quantity. It has more options than fill.

    An output named .npz receives the factors U, s and Vt in place of the filled matrix.
    """
    settings = settings_of(structure, rank, noise, method, max_iter, time_limit)
    outputs = Outputs(
        output, as_json, std, outliers, None, plot, draws, seed, denoise, leave_guesses
    )
    source = Source(
        file,
        reading,
        variable,
        mask,
        weights,
        columns,
        exclude,
        triplets,
        at,
        base,
        shape_of(shape),
        (row_features, column_features),
        tuple(covariates or ()),
    )
    settings |= {"outliers": not keep_outliers, "fill_unseen": fill_unseen}
    run(source, outputs, partial(barm.complete, **settings), scheduler)


def recover(
    file: Annotated[
        Path, Argument(help="An NPZ or MAT file with A and b, or with a k-space mask and b.")
    ],
    output: options.Output = None,
    shape: Annotated[
        str | None,
        Option(metavar="N,M,...", help="The shape, if FILE does not give it. Frames come first."),
    ] = None,
    order: Annotated[
        str | None,
        Option(
            help="How A flattens X: C is row by row, and F is column by column. The default is F "
            "for a MAT file, and otherwise C."
        ),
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
    from barm._cli import measurement_files

    settings = settings_of(structure, rank, noise, method, max_iter, time_limit)
    solve = partial(barm.recover, outliers=not keep_outliers, **settings)
    outputs = Outputs(output, as_json, std, plot=plot)
    flow.deliver(solved := measurement_files.solved(file, shape, order, outputs, solve), outputs)
    flow.finish(solved, outputs)


@reads_tables
def separate(
    file: File,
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
        Option(
            help="Also write the foreground here. It is FILE minus the background in the cells "
            "that stand out, and 0 elsewhere."
        ),
    ] = None,
    outliers: Annotated[
        Path | None, Option(help="Also list the cells of the foreground here, largest first.")
    ] = None,
    weights: Weights = None,
    variable: Variable = None,
    mask: Mask = None,
    columns: options.Columns = None,
    exclude: options.Exclude = None,
    reading: ReadOptions = DETECTED,
    rank: Rank = None,
    max_iter: MaxIter = None,
    time_limit: TimeLimit = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
) -> None:
    """Split a matrix or a stack into a low-rank background and a sparse foreground (robust PCA).

    An output named .npz receives the background's factors and the places of the outliers.
    """
    solve = partial(barm.separate, rank=rank, **_limits(max_iter, time_limit))
    outputs = Outputs(
        output, as_json, outliers=outliers, foreground=foreground, denoise=True, background=True
    )
    source = Source(file, reading, variable, mask, weights, columns, exclude)
    run(source, outputs, solve, scheduler)


def run(source: Source, outputs: Outputs, solve: Solver, scheduler: str | None) -> None:
    from barm._io.stacks.source import is_stack

    solved: flow.Solved
    if is_stack(source.file, source.variable):
        if any(source.features) or source.covariates:
            raise ValueError("Features and covariates apply to a matrix, and not to a stack.")
        from barm._cli import stack_files

        with stack_files.solved(source, outputs, solve, scheduler) as solved:
            flow.deliver(solved, outputs)
    else:
        from barm._cli import matrix_files

        options.refuse_scheduler(scheduler)
        flow.deliver(solved := matrix_files.solved(source, outputs, solve), outputs)
    flow.finish(solved, outputs)


def shape_of(text: str | None) -> tuple[int, int] | None:
    from barm._support.checks import matrix_shape

    return None if text is None else matrix_shape(options.integers(text, "--shape", "N,M"))


def settings_of(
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
    model = {"structure": structure, "rank": rank, "noise": variance, "method": method}
    return model | _limits(max_iter, time_limit)


def _limits(max_iter: int | None, time_limit: float | None) -> dict[str, Any]:
    return {"max_iter": max_iter, "time_limit": time_limit, "progress": report.on_terminal()}
