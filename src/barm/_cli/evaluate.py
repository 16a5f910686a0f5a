"""`barm evaluate`: its options."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from barm._cli import matrices, options
from barm._cli.flow import Source
from barm._cli.impute import (
    By,
    Categorical,
    Censored,
    Circular,
    KeepMarkers,
    Long,
    Maximum,
    Minimum,
    Ordered,
    Round,
    angles,
    listed,
)
from barm._cli.reading import DETECTED, reads_tables
from barm._io.options import ReadOptions


@reads_tables
def evaluate(
    file: Annotated[Path, Argument(help="Any file that `barm fill` reads.")],
    command: Annotated[
        str | None,
        Option(
            metavar="fill|complete|impute",
            help="The command to check. Default: fill, or complete if its options are given.",
        ),
    ] = None,
    repeats: Annotated[int, Option(min=1, help="How many times to hide cells and fill them.")] = 3,
    seed: Annotated[int, Option(min=0, help="The seed that decides which cells are hidden.")] = 0,
    time_limit: Annotated[
        float | None, Option(help="Begin no repeat that would end after this many seconds.")
    ] = None,
    columns: options.Columns = None,
    exclude: options.Exclude = None,
    reading: ReadOptions = DETECTED,
    categorical: Categorical = None,
    ordered: Ordered = None,
    by: By = None,
    censored: Censored = None,
    long: Long = None,
    minimum: Minimum = None,
    maximum: Maximum = None,
    circular: Circular = None,
    round_whole: Round = None,
    keep_markers: KeepMarkers = False,
    variable: matrices.Variable = None,
    mask: matrices.Mask = None,
    weights: matrices.Weights = None,
    triplets: matrices.Triplets = False,
    base: matrices.Base = None,
    shape: matrices.Shape = None,
    fill_unseen: matrices.FillUnseen = False,
    keep_outliers: matrices.KeepOutliers = False,
    structure: matrices.Structure = None,
    rank: matrices.Rank = None,
    noise: matrices.Noise = "auto",
    method: matrices.Method = "auto",
    max_iter: matrices.MaxIter = None,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Check how well a file's gaps will be filled, and whether a simple remedy would do better.

    Known cells are hidden in the shapes of the real gaps, and filled. The file is not changed.
    """
    from barm._cli.evaluation import Check
    from barm._cli.imputation import Imputation

    source = Source(
        file,
        reading,
        variable,
        mask,
        weights,
        columns,
        exclude,
        triplets,
        None,
        base,
        matrices.shape_of(shape),
    )
    settings = matrices.settings_of(structure, rank, noise, method, max_iter, None)
    del settings["time_limit"], settings["progress"]
    imputation = Imputation(
        file=file,
        columns=options.names(columns),
        exclude=options.names(exclude) or [],
        categorical=listed(categorical),
        ordered=ordered,
        by=listed(by),
        censored=censored,
        long=long,
        bounds=(minimum, maximum),
        circular=angles(circular),
        keep_markers=keep_markers,
        round_whole=round_whole,
        reading=reading,
    )
    given: dict[str, dict[str, object]] = {
        "impute": {
            **{"categorical": categorical, "ordered": ordered, "by": by, "long": long},
            **{"min": minimum, "max": maximum, "round": round_whole, "censored": censored},
            "circular": circular,
        },
        "complete": {
            **{"variable": variable, "mask": mask, "weights": weights, "triplets": triplets},
            **{"fill-unseen": fill_unseen, "keep-outliers": keep_outliers, "structure": structure},
            **{"rank": rank, "noise": noise != "auto", "method": method != "auto"},
            **{"max-iter": max_iter, "shape": shape},
        },
    }
    settings |= {"outliers": not keep_outliers, "fill_unseen": fill_unseen}
    flags = {name: [flag for flag, value in own.items() if value] for name, own in given.items()}
    check = Check(source, settings, imputation, repeats, time_limit, seed)
    check.run(command, flags, plot, as_json=as_json)
