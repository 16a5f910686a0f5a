"""The summary of `barm impute`."""

import math
from typing import Any

import numpy as np

from barm._cli import report
from barm._cli.cells import FileImputer
from barm._fill.result import comparison
from barm._fill.tables import beside_remedies
from barm._io.contents.categories import Plan
from barm._support.types import Ints

_MOST_LISTED = 120


def summary(
    imputer: FileImputer, plan: Plan, rows: int, counts: Ints
) -> tuple[dict[str, Any], list[str]]:
    """`counts` has each column's fills, unsupported fills and typos."""

    def number(value: float) -> float | None:
        return None if math.isnan(value) else float(value)

    filled = [position for position in range(len(plan.names)) if position not in plan.kept]
    columns: list[dict[str, Any]] = [
        {
            "name": plan.names[position],
            "filled": int(counts[0, position]),
            "error": number(imputer.holdout_error_[position]),
            "mean_error": number(imputer.baseline_error_[position]),
            "interpolation_error": number(imputer._interpolation_error[position]),
            "outliers": int(counts[2, position]),
            "category": position in imputer.categories_,
        }
        for position in filled
    ]
    total, guesses, outliers = counts[:, filled].sum(axis=1).tolist()
    empty = [plan.names[position] for position in imputer.empty_columns_ if position in filled]
    learned = [plan.names[position] for position in sorted(plan.kept) if plan.levels[position]]
    facts = {"rows": rows, "filled": total, "unsupported": guesses, "empty_columns": empty}
    facts |= {"outliers": outliers, "columns": columns, "learned_from": learned}

    size = f"{rows:,} rows and {report.counted(len(filled), 'column')}"
    lines = [f"Filled {total:,} cells in a table of {size}."]
    lines += _errors(
        [own for own in columns if not own["category"]],
        "RMSE on known cells that were hidden as a test",
        "mean",
    )
    lines += _errors(
        [own for own in columns if own["category"]],
        "Share of wrong categories, among known cells that were hidden as a test",
        "mode",
    )
    lines += comparison(
        beside_remedies(imputer, counts[0] * np.isin(range(len(plan.names)), filled))
    )
    if left := int(
        np.sum(counts[0, [position for position in plan.kept if plan.levels[position]]])
    ):
        lines.append(f"{left:,} gaps were left in categories that --categorical does not name.")
    if empty:
        lines.append(f"Left empty, because they hold no values: {report.listed(empty)}.")
    if guesses:
        lines.append(
            f"{guesses:,} fills are unsupported guesses. Their row or column is nearly empty, or "
            "their column is never known together with the columns that their row has."
        )
    if not total + left:
        lines.append("If a number such as 0 or -1 marks the gaps, pass it with --na.")
    return facts, lines


def _errors(columns: list[dict[str, Any]], title: str, plain: str) -> list[str]:
    shown = columns if len(columns) <= _MOST_LISTED else columns[:20]
    width = min(max(len(column["name"]) for column in [*shown, {"name": "column"}]), 30)
    rivals = {"mean_error": f"{plain} fill"}
    if any(column["interpolation_error"] is not None for column in shown):
        rivals["interpolation_error"] = "interpolation"
    widths = {"error": 11} | {key: max(len(name) + 2, 11) for key, name in rivals.items()}
    headings = "".join(name.rjust(widths[key]) for key, name in rivals.items())
    lines = [f"{title}:", f"  {'column':<{width}}   filled       BARM{headings}"]
    for column in shown:
        error, baseline, straight = (
            column[k] for k in ("error", "mean_error", "interpolation_error")
        )
        cells = "".join(
            ("-" if column[key] is None else f"{column[key]:.3g}").rjust(own)
            for key, own in widths.items()
        )
        remark = f"  no better than the {plain}" if baseline and error > 0.98 * baseline else ""
        if straight is not None and error > 1.02 * straight:
            remark = "  worse than interpolation"
        lines.append(f"  {column['name'][:width]:<{width}}{column['filled']:>9,}{cells}{remark}")
    if shown is not columns:
        lines.append(f"  and {len(columns) - len(shown):,} more, which --json lists")
    return lines * bool(columns)
