"""`barm inspect`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from barm._cli import options, report
from barm._cli.reading import DETECTED, reads_tables
from barm._io.options import ReadOptions


@reads_tables
def inspect(
    file: Annotated[
        Path, Argument(help="Any table, stack, file of arrays, or folder of Parquet files.")
    ],
    columns: options.Columns = None,
    exclude: options.Exclude = None,
    reading: ReadOptions = DETECTED,
    as_json: options.Json = False,
) -> None:
    """Say how a file is read, what fill would take it for, and how many gaps it has."""
    from barm._cli import patterns
    from barm._cli.imputation import Imputation
    from barm._cli.parse_report import parse_report
    from barm._io.contents.selection import select
    from barm._io.formats import choice
    from barm._io.stacks.source import is_stack

    chosen, excluded = options.names(columns), options.names(exclude) or []
    if choice.suffix_of(file) != ".npz" and is_stack(file, None):
        from barm._cli.stack_facts import described

        facts, lines = described(file, reading)
    elif choice.suffix_of(file) in (".npz", ".mat", ".mtx") or _is_complex(file):
        facts, lines = _arrays(file)
    elif file.is_dir():
        from barm._io.contents.categories import Wanted
        from barm._io.contents.folder import ParquetFolder

        folder = ParquetFolder(file, reading, Wanted(chosen, excluded))
        facts, lines = parse_report(folder.table, folder.used, folder.reasons)
        facts["rows"] = folder.length
        lines.insert(0, f"{_size(folder.length, len(folder.used))}.")
    else:
        table = choice.read_table(file, reading)
        values, reasons = select(table, chosen, excluded)
        given = dict.fromkeys(("categorical", "ordered", "by", "censored", "long", "round_whole"))
        asked: Any = given | {"columns": chosen, "exclude": excluded, "bounds": (None, None)}
        try:
            imputer, source = Imputation(file=file, reading=reading, **asked).prepared(table)
            roles = imputer.roles()
            schema, advice = roles.as_dict(), roles.lines()
            X, coding = imputer._encoder()(source.X), imputer._schema.coding
            more, found = patterns.described(X, coding, source.plan.names)
            if named := [source.plan.names[c] for c, own in source.plan.levels.items() if own]:
                found.insert(0, f"Filled as categories: {report.listed(named)}.")
                reasons = {c: why for c, why in reasons.items() if c in source.reasons}
        except ValueError as error:  # It is what `barm fill` would say.
            schema, advice, more, found = None, [str(error)], {}, []
        facts, lines = parse_report(table, list(values), reasons)
        gaps = facts["read"]["empty"] + sum(facts["read"]["markers"].values())
        facts |= {"rows": table.length, "gaps": gaps, "schema": schema, "advice": advice} | more
        size = f"{_size(table.length, len(values))}, with {report.counted(gaps, 'gap')}."
        lines = [size, *lines, *advice, *found]
    if as_json:
        report.finish(facts, [], as_json=True, output=None, wrote_data=False)
    else:
        print("\n".join(lines))


def _size(rows: int, columns: int) -> str:
    return f"{report.counted(rows, 'row')} and {report.counted(columns, 'column')} of numbers"


def _is_complex(path: Path) -> bool:
    """A real NPY file is a table, and a complex one is only a matrix."""
    from barm._io.formats import arrays, choice

    found = arrays.read_arrays(path, ".npy") if choice.suffix_of(path) == ".npy" else {}
    return any(array.dtype.kind == "c" for array in found.values())


def _arrays(path: Path) -> tuple[dict[str, Any], list[str]]:
    from barm._io.formats import arrays, choice

    found = arrays.read_arrays(path, choice.suffix_of(path))
    variables: dict[str, Any] = {
        name: {"shape": list(a.shape), "type": str(a.dtype), "stored": getattr(a, "nnz", None)}
        for name, a in found.items()
        if hasattr(a, "dtype")
    }
    lines = [
        f"{name}: {'×'.join(map(str, own['shape'])) or 'one'} {own['type']}"
        + ("" if own["stored"] is None else f", sparse with {own['stored']:,} entries")
        for name, own in variables.items()
    ]
    return {"variables": variables}, lines
