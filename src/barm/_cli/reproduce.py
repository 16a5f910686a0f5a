"""`barm reproduce`."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from barm._cli import cluster, options, report

_NAMES = (
    "landscape, completion, tables, operators, failure, dct, noise, rank-aware, convergence, "
    "phase, movielens, rectification"
)


def reproduce(
    names: Annotated[
        list[str] | None, Argument(metavar="[NAME]...", help=f"{_NAMES}. Default: all.")
    ] = None,
    output: Annotated[
        Path, Option("--output", "-o", help="The folder for numbers, figures and finished trials.")
    ] = Path("reproduction"),
    quick: Annotated[
        bool, Option("--quick", help="Smaller problems and two trials: minutes, not hours.")
    ] = False,
    tiny: Annotated[
        bool, Option("--tiny", help="Toy problems, to check that everything runs.")
    ] = False,
    trials: Annotated[int | None, Option(min=1, help="Trials for each point. Default: 10.")] = None,
    jobs: Annotated[int, Option(help="Worker processes; -1 for one a core.")] = -1,
    scheduler: options.Scheduler = None,
    time_limit: Annotated[
        float | None, Option(help="Start no trial after this many seconds; report those finished.")
    ] = None,
    movielens: Annotated[Path | None, Option(help="The ratings file of MovieLens 1M.")] = None,
    chessboard: Annotated[
        Path | None, Option(help="A folder of photographs and corners.csv. Default: a drawn board.")
    ] = None,
) -> None:
    """Run the paper's experiments, writing NAME.csv and NAME.png. An interrupted run resumes."""
    from barm import _plots
    from barm._reproduce import experiments, figures, landscape, summary
    from barm._reproduce.trials import Store
    from barm._support import checks
    from barm._support.progress import progress_bar

    for name in names or []:
        checks.choice(name, _NAMES.split(", "), "NAME")
    if names and "movielens" in names and not movielens:
        raise ValueError("The movielens experiment needs --movielens FILE.")
    wanted = names or _NAMES.split(", ")
    scale = experiments.SCALES["tiny" if tiny else "quick" if quick else "full"]
    count, store = trials or scale.trials, Store(output / "trials")
    _plots.check_plot(output / "phase.png")

    chosen = {n: each for n, each in experiments.experiments(scale).items() if n in wanted}
    pending = store.pending(trial for each in chosen.values() for trial in each.trials(count))
    if chosen:
        report.say(f"{len(pending):,} trials to run.")
    with (
        cluster.joblib_backend(scheduler) if scheduler else nullcontext(),
        progress_bar(report.on_terminal(), "Trials", len(pending)) as advance,
    ):
        for done, trial in enumerate(store.run(pending, jobs, time_limit), start=1):
            advance(f"{done:,} of {len(pending):,}: {trial.name}")
            if not report.on_terminal() and done % 100 == 0:
                report.say(f"{done:,} of {len(pending):,} trials done.")

    for name, experiment in chosen.items():
        results = summary.Summary(experiment, store, count)
        figures.VIEWS[experiment.view](output / f"{name}.png", results)
        _write(output, name, *results.table())
        if experiment.view in ("spectra", "convergence"):
            _write(output, f"{name}-curves", *results.curves())
    if "landscape" in wanted:
        columns = landscape.penalties(11 if tiny else 201)
        landscape.draw(output / "landscape.png", columns)
        _write(output, "landscape", list(columns), zip(*columns.values(), strict=True))
    if "rectification" in wanted:
        from barm._reproduce.chessboard import experiment as boards

        _write(output, "rectification", *boards(output / "rectification.png", chessboard))
    if "movielens" in wanted and movielens:
        from barm._reproduce.movielens import experiment as ratings

        _write(output, "movielens", *ratings(output / "movielens.png", movielens, count))
    elif "movielens" in wanted:
        report.say("Skipped movielens, which needs --movielens FILE.")
    if unfinished := len(store.pending(pending)):
        report.say(f"{unfinished:,} trials are left out. Run the command again to add them.")
    report.say(f"Wrote the numbers and figures to {output}.")


def _write(folder: Path, name: str, header: list[str], rows: Iterable[Sequence[Any]]) -> None:
    from barm._io.writing.writer import write_columns

    columns = list(zip(*rows, strict=True)) or [()] * len(header)
    write_columns(folder / f"{name}.csv", header, columns)
