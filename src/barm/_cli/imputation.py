"""What `barm impute` does, step by step: check, read, fit, write and report."""

import math
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from barm import _plots
from barm._cli import cluster, design, options, report
from barm._cli.cells import FileImputer, ImputedCells
from barm._cli.imputed import summary
from barm._cli.parse_report import parse_report
from barm._fill import tables
from barm._fill.result import FOR_STATISTICS
from barm._io.contents.categories import Wanted
from barm._io.contents.folder import ParquetFolder, check_folders
from barm._io.contents.long import Long
from barm._io.contents.shapes import Wide
from barm._io.formats import choice
from barm._io.options import ReadOptions
from barm._io.table import FLAG, Table
from barm._io.writing import writer
from barm._support import checks
from barm._support.progress import progress_bar
from barm._support.status import RecoveryWarning
from barm._support.types import Ints
from barm._tables.columns import units
from barm._tables.columns.censoring import SIDES, WORDS
from barm._tables.order.layout import Layout
from barm._tables.order.timeline import Span

Source = Wide | Long | ParquetFolder


@dataclass(frozen=True, kw_only=True)
class Imputation:
    file: Path
    output: Path | None = None
    columns: list[str] | None
    exclude: list[str]
    categorical: list[str] | None
    """None, here and below, leaves it to the data. An empty list says that there are none."""
    ordered: bool | Literal["past"] | None
    by: list[str] | None
    censored: str | None
    long: bool | None
    bounds: tuple[list[str] | None, list[str] | None]
    max_gap: str | None = None
    circular: Sequence[str] | None = None
    keep_markers: bool = False
    any_kind: bool = False
    """Whether the table may be taken as a matrix of one quantity."""
    time_limit: float | None = None
    leave_guesses: bool = False
    flags: bool = False
    add_times: bool = False
    std: Path | None = None
    probabilities: Path | None = None
    round_whole: bool | None
    statistic: Any = None
    drawn: Sequence[Path] = ()
    seed: int = 0
    save_model: Path | None = None
    model: Path | None = None
    reading: ReadOptions
    scheduler: str | None = None
    plot: Path | None = None

    def run(self, *, as_json: bool) -> None:
        others = self._other_tables * (not self.file.is_dir())
        options.check_side_files(self.file, self.output, self.save_model, self.plot, *others)
        _plots.check_plot(self.plot)
        imputer = self._imputer()
        with ExitStack() as stack:
            advance = stack.enter_context(progress_bar(report.on_terminal(), "Imputing"))
            advance("reading")
            source, layout = self._read(imputer, stack)
            advance("fitting (a first run compiles for a few seconds)")
            notes = self._fit(imputer, source, layout)
            advance("filling")
            counts = self._write(imputer, source)
        facts, lines = self._summary(imputer, source, counts, notes)
        report.finish(facts, lines, as_json=as_json, output=self.output)

    def prepared(self, table: Table | None = None) -> tuple[FileImputer, Source]:
        """The table in a single file, and an imputer that is ready to be fitted to it."""
        imputer = self._imputer()
        source, layout = self._read(imputer, ExitStack(), table)
        self._prepare(imputer, source, layout)
        imputer._read(source.X)
        return imputer, source

    @property
    def _other_tables(self) -> list[Path]:
        return [path for path in (self.std, self.probabilities, *self.drawn) if path]

    def _imputer(self) -> FileImputer:
        model, censored = self.model, self.censored
        imputer = FileImputer.load(model) if model else FileImputer(round_whole=True)
        if not model:
            imputer.ordered, imputer.time_limit = self.ordered or self.add_times, self.time_limit
            imputer.censored = {None: "auto", "none": None}.get(censored, censored)
            imputer.missing_values = np.nan if self.keep_markers else "auto"
            imputer.categorical = "auto" if self.categorical is None else None
        if model and self.circular and not imputer.circular:
            raise ValueError(f"{model} was not fitted with --circular.")
        if self.add_times and imputer.censored not in (None, "auto"):
            raise ValueError(
                "--add-missing-times cannot be used with --censored, under which every gap is a "
                "value beyond a limit."
            )
        if (self.ordered or self.add_times) and not imputer.ordered:
            raise ValueError(f"{model} was not fitted with --ordered.")
        if self.ordered == "past" != imputer.ordered:
            raise ValueError(f"{model} was not fitted with --past.")
        if censored not in (None, "none", "soft", *SIDES):
            raise ValueError(f"--censored must be below, above, soft or none, not {censored!r}.")
        if model and (
            (censored in SIDES and not imputer.censored) or (self.by and not imputer.groups)
        ):
            raise ValueError(f"{model} was not fitted with {'--censored' if censored else '--by'}.")
        imputer.statistic = self.statistic or imputer.statistic
        checks.choice(imputer.statistic, ("mean", "median"), "--statistic")
        Span.of(self.max_gap, "--max-gap")
        imputer.max_gap = imputer.max_gap if self.max_gap is None else self.max_gap
        imputer.round_whole = imputer.round_whole if self.round_whole is None else self.round_whole
        return imputer

    def _read(
        self, imputer: FileImputer, stack: ExitStack, table: Table | None = None
    ) -> tuple[Source, Layout]:
        """A folder's cluster stays open for as long as the `stack` does."""
        reading, grouped = self.reading, self.by or imputer.groups
        if censored := imputer.censored not in (None, "auto"):
            reading = replace(reading, na=[*reading.na, *WORDS])
        known = list(getattr(imputer, "feature_names_in_", [])) or None
        levels = imputer.levels if self.model else None
        chosen, filled = self.columns or known, self.categorical
        wanted = Wanted(chosen, self.exclude, filled, reading.na, levels, self.by or ())
        if self.file.is_dir():
            given = {"long": self.long, "ordered": imputer.ordered, "by": grouped}
            given |= {"censored": censored, "draws": self.drawn}
            given |= {"probabilities": self.probabilities, "max-gap": imputer.max_gap is not None}
            given |= {"circular": self.circular, "flags": self.flags}
            for name in filter(given.get, given):
                raise ValueError(f"--{name} does not apply to a folder.")
            check_folders(self.file, self.output, self.std)
            stack.enter_context(cluster.client(self.scheduler))
            return ParquetFolder(self.file, reading, wanted), Layout()
        if self.scheduler:
            raise ValueError("--scheduler applies only to a folder of Parquet files.")
        if self.long and (filled or grouped):
            raise ValueError(f"--{'categorical' if filled else 'by'} does not apply to --long.")
        for path in (outputs := [self.output, *self._other_tables]):
            choice.check_output(path, choice.TABLES, self.file)
        table = table or choice.read_table(self.file, reading)
        ordered, units, long = self.add_times or self.ordered, self.by, self.long
        if known:
            ordered, units = bool(imputer.ordered), [known[n] for n in imputer.groups or ()]
            if long or (
                long is None
                and not {*known} & {*table.names}
                and not known[0].isdecimal()
                and len(table.names) > 2
            ):
                wanted, units = Wanted(self.columns, markers=reading.na), None
        ordered = None if ordered is None else bool(ordered)
        source, layout = design.arranged(
            table, wanted, ordered=ordered, units=units, long=long, order=known
        )
        if known and isinstance(source, Wide) and wanted.known is None:
            raise ValueError(f"{self.file} has no column {known[0]!r}, which the model needs.")
        for path in outputs:
            writer.check_conversion(path, table, moves_cells=self.flags or self.add_times)
        for name in (table.names[column] + FLAG for column in source.used if self.flags):
            if name in table.names:
                raise ValueError(f"--flags would add a column {name}, but {self.file} has one.")
        return source, layout

    def _prepare(self, imputer: FileImputer, source: Source, layout: Layout) -> list[str]:
        """Returns what is worth saying about the table's design."""
        plan = source.plan
        _set_bounds(imputer, plan.names, *self.bounds)
        if self.model and len(plan.names) != imputer.n_features_in_:
            raise ValueError(
                f"The model has {imputer.n_features_in_} columns, not {len(plan.names)}."
            )
        if not self.model:
            imputer.groups = [position for position, own in plan.levels.items() if not own]
            imputer.levels, imputer.ordered = plan.levels, imputer.ordered or layout.ordered
            imputer.feature_names_in_ = np.array(plan.names, dtype=object)
            imputer.circular = (
                "auto" if self.circular is None else _periods(self.circular, plan.names)
            )
            imputer._only_these_rows = not self.save_model
            imputer._one_table = not self.save_model and (self.any_kind or isinstance(source, Long))
        if isinstance(source, Long) and not (self.model or self.bounds[0] or np.any(source.X < 0)):
            imputer.min_value = 0  # A column may have too few values to show its sign.
        if isinstance(source, ParquetFolder):
            return []
        return design.describe(imputer, source, layout, add_times=self.add_times)

    def _fit(self, imputer: FileImputer, source: Source, layout: Layout) -> list[str]:
        """Returns that too, with the settings that the data suggest."""
        notes = self._prepare(imputer, source, layout)
        if self.model:
            return notes
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RecoveryWarning)
            imputer.fit(source.X)
        found = [] if isinstance(source, ParquetFolder) else design.hints(imputer, source)
        warned = any(str(each.message) == units.ADVICE for each in caught)
        return notes + (found or [units.ADVICE] * warned)

    def _write(self, imputer: FileImputer, source: Source) -> Ints:
        """Returns each column's counts of fills, unsupported fills and typos."""
        cells, random = ImputedCells(imputer, self.leave_guesses), np.random.default_rng(self.seed)
        counts = source.total(cells.tally)
        counts[0] = np.maximum(counts[0] - source.held() - self.leave_guesses * counts[1], 0)
        for path, compute in ((self.std, cells.deviation), (self.probabilities, cells.probability)):
            if path:
                source.write(path, compute, fills=False)
        for path in self.drawn:
            source.write(
                path, lambda X: cells.only_fills(X, imputer.sample(X, 1, random_state=random)[0])
            )
        if self.save_model:
            imputer.save(self.save_model)
        if self.plot:
            X = source.X
            tables.plot(
                self.plot,
                imputer,
                X,
                source.plan.names,
                lambda: (cells.fills(X), cells.deviation(X)),
            )
        if isinstance(source, ParquetFolder):
            source.write(self.output, cells.fills)
        else:
            source.write(self.output, cells.fills, flags=self.flags)
        return counts

    def _summary(
        self, imputer: FileImputer, source: Source, counts: Ints, notes: list[str]
    ) -> tuple[dict[str, Any], list[str]]:
        facts, lines = summary(imputer, source.plan, len(source.X), counts)
        read, lines[1:1] = parse_report(source.table, source.used, source.reasons)
        roles = imputer.roles()
        facts["schema"], notes[:0] = roles.as_dict(), roles.lines()
        if (self.ordered or self.add_times) and not imputer.uses_order_:
            notes.append(
                "The order of the rows says nothing, or they are too few, so it was not used."
            )
        if imputer.cycles_:
            lengths = " and ".join(map(str, imputer.cycles_))
            notes.append(f"The values follow cycles that repeat every {lengths} steps.")
        if not isinstance(source, ParquetFolder):
            notes += design.remarks(imputer, source)
        if self.leave_guesses and facts["unsupported"]:
            notes.append("The unsupported cells were left as gaps.")
        lines += notes
        if self.drawn:
            lines.append(f"Draws: {report.listed(list(map(str, self.drawn)), 3)}.")
        elif facts["filled"]:
            lines.append(FOR_STATISTICS.replace("draws", "--draws"))
        if facts["outliers"]:
            lines.append(f"Possible typos, kept as they are but not used: {facts['outliers']:,}.")
            if isinstance(source, ParquetFolder):
                names = [source.plan.names[column] for column in np.flatnonzero(counts[2])]
                lines.append(f"  In {report.listed(names)}.")
            else:
                lines += ImputedCells(imputer).worst_outliers(source.X, source.place)
        more = {"ordered": bool(imputer.ordered), "cycles": imputer.cycles_, "advice": notes}
        return facts | read | more, lines


def _periods(given: Sequence[str], names: list[str]) -> dict[int, float]:
    """Those of `--circular`, by position."""
    found = {}
    listed = (part for text in given for part in ([text] if text in names else text.split(",")))
    for text in listed:
        name, _, period = (
            (text, "", "360") if text in names or "=" not in text else text.rpartition("=")
        )
        if name not in names:
            raise ValueError(f"--circular names {name!r}, which is not a column in use.")
        try:
            found[names.index(name)] = float(period)
        except ValueError:
            raise ValueError(f"--circular must be NAME or NAME=PERIOD, not {text!r}.") from None
    return found


def _set_bounds(
    imputer: FileImputer, names: list[str], minimum: list[str] | None, maximum: list[str] | None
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
