"""The part of a summary that says how a table was read."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from barm._cli.report import listed
from barm._io.cells.parsing import Kind
from barm._io.table import Table

_DELIMITERS = {"\t": "tabs", " ": "blanks"}


def parse_report(
    table: Table, used: Sequence[int] = (), reasons: Mapping[int, str] | None = None
) -> tuple[dict[str, Any], list[str]]:
    """The facts, under the key "read", and the lines. Columns are listed if `used` is given."""
    facts: dict[str, Any] = table.facts() | _cells(table)
    facts["remarks"] = list(dict.fromkeys(table.remarks))
    lines = _place(facts) + _cell_lines(facts) + facts["remarks"]
    if used:
        reasons = reasons or {}
        facts["used"] = [table.label(column) for column in used]
        facts["unused"] = [{"name": table.label(c), "reason": why} for c, why in reasons.items()]
        lines += _column_lines(facts, named=any(table.names))
    return {"read": facts}, lines


def _cells(table: Table) -> dict[str, Any]:
    markers: Counter[str] = Counter()
    counts, held = np.zeros(Kind.EMPTY + 1, dtype=int), 0
    for column, kinds in table.read.items():
        unknown = table.fixed(column) & (kinds > Kind.WORD)
        counts += np.bincount(
            kinds[~unknown & np.isnan(table.limits(column))], minlength=Kind.EMPTY + 1
        )
        markers.update(
            table.text(column, np.flatnonzero((kinds == Kind.MARKER) & ~unknown)).tolist()
        )
        held += int(unknown.sum())
    return {
        "markers": dict(markers.most_common()),
        "empty": int(counts[Kind.EMPTY]),
        "flagged": int(counts[Kind.FLAGGED]),
        "limits": int(counts[Kind.BOUND]),
        "formulas_or_merged": held,
    }


def _ranges(unit: str, numbers: Sequence[int]) -> str:
    runs = np.split(np.array(numbers), np.flatnonzero(np.diff(numbers) > 1) + 1)
    spans = [f"{run[0]}" + (f"-{run[-1]}" if len(run) > 1 else "") for run in runs]
    return f"{unit}{'s' * (len(numbers) > 1)} {listed(spans, 8)}"


def _place(facts: dict[str, Any]) -> list[str]:
    if "data" not in facts:
        return []
    if "sheet" in facts:
        source = f"sheet {facts['sheet']!r}"
    else:
        parted = _DELIMITERS.get(facts["delimiter"], repr(facts["delimiter"]))
        source = f"{facts['encoding']}{' (a guess; see --encoding)' * facts['encoding_is_a_guess']}"
        source += (
            f" text, separated by {parted}{', with decimal commas' * (facts['decimal'] == ',')}"
        )
    unit, (first, last) = facts["unit"], facts["data"]
    header = f"header in {_ranges(unit, facts['header'])}" if facts["header"] else "no header"
    lines = [f"Read {source}: {header}, data in {unit}s {first}-{last}."]
    if facts["not_data"]:
        lines.append(f"Not data: {_ranges(unit, facts['not_data'])}.")
    return lines


def _cell_lines(facts: dict[str, Any]) -> list[str]:
    lines = []
    if facts["markers"]:
        markers = [f"{marker!r} ({count:,})" for marker, count in facts["markers"].items()]
        if facts["empty"]:
            markers.append(f"empty cells ({facts['empty']:,})")
        lines.append(f"Taken as gaps: {listed(markers)}.")
    for key, text in (
        ("flagged", "Numbers with a flag, used and kept as typed"),
        ("limits", "Limits, kept as typed (<x is used as half of x, and >x as x)"),
        ("formulas_or_merged", "Formulas and merged cells with no value, neither used nor filled"),
    ):
        if facts[key]:
            lines.append(f"{text}: {facts[key]:,}.")
    return lines


def _column_lines(facts: dict[str, Any], *, named: bool) -> list[str]:
    if not facts["unused"] and not named:
        return [f"Columns used: all {len(facts['used']):,} (no header found)."]
    lines, by_reason = [f"Columns used: {listed(facts['used'])}."], defaultdict(list)
    for column in facts["unused"]:
        by_reason[column["reason"]].append(column["name"])
    if by_reason:
        lines.append(
            f"Passed through unchanged: {listed([column['name'] for column in facts['unused']])}."
        )
    return lines + [f"  {listed(names)}: {reason}" for reason, names in by_reason.items()]
