"""`barm effect`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import barm
from barm._cli import options, report
from barm._cli.reading import DETECTED, reads_tables
from barm._io.options import ReadOptions


@reads_tables
def effect(
    file: Annotated[Path, Argument(help="A table with a row for each unit and time.")],
    outcome: Annotated[str, Option(metavar="NAME", help="The column that the treatment may move.")],
    unit: Annotated[str, Option(metavar="NAME", help="The column that names each row's unit.")],
    time: Annotated[str, Option(metavar="NAME", help="The column of times, as numbers or dates.")],
    treated: Annotated[str, Option(metavar="NAME", help="The column that is 1 in treated rows.")],
    covariates: Annotated[
        str | None, Option(metavar="A,B,...", help="Other columns that move the outcome.")
    ] = None,
    level: Annotated[
        float, Option(help="The share of intervals that should hold the truth.")
    ] = 0.9,
    reading: ReadOptions = DETECTED,
    plot: options.Plot = None,
    as_json: options.Json = False,
) -> None:
    """Estimate the effect of a treatment in a panel, with intervals and placebos."""
    from barm import _plots
    from barm._io.contents.features import frame_of
    from barm._io.formats import choice

    options.check_side_files(file, None, plot)
    _plots.check_plot(plot)
    table, more = choice.read_table(file, reading), options.names(covariates) or []
    frame = frame_of(table, [unit, time, treated, *more], texts=[unit, time])
    frame[outcome] = table.values(table.find(outcome))
    roles = {"outcome": outcome, "unit": unit, "time": time, "treated": treated}
    with report.working("Estimating", file):
        found = barm.effect(frame, **roles, covariates=more, level=level)
    if plot:
        found.plot(plot)
    if not as_json:
        print(f"{found!r}\n{found.by_event_time.to_string(float_format='{:.4g}'.format)}")
        return
    facts: dict[str, Any] = {
        n: getattr(found, n) for n in ("estimate", "interval", "level", "widening")
    }
    for name in ("by_event_time", "by_unit", "placebos"):
        key = "event_time" if name == "by_event_time" else "unit"
        facts[name] = getattr(found, name).rename_axis(key).reset_index().to_dict("records")
    report.finish(facts, [], as_json=True, output=None, wrote_data=False)
