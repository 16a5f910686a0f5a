"""What `barm evaluate` does: choose the command to check, read the file as it would, and report."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from barm import _plots
from barm._cli import matrix_files, options, report, stack_files
from barm._cli.flow import Source, Summary
from barm._cli.imputation import Imputation
from barm._cli.parse_report import parse_report
from barm._evaluation.evaluate import completing, evaluated
from barm._evaluation.result import Evaluation, aligned
from barm._evaluation.subject import CENSORED, Subject, periods_of, subject_of
from barm._evaluation.trials import OURS, Method
from barm._io.contents.folder import ParquetFolder
from barm._io.formats import choice
from barm._io.stacks.source import StackFile, is_stack
from barm._support import memory
from barm._support.types import Array, Bools

_MOST_LISTED = 30
# The data, the method to check, and what to say of how the file was read.
Reading = tuple[Subject, Method, Summary]


@dataclass(frozen=True)
class Check:
    source: Source
    settings: dict[str, Any]
    """The arguments for `complete`."""
    imputation: Imputation
    repeats: int
    time_limit: float | None
    seed: int

    def run(
        self, command: str | None, flags: dict[str, list[str]], plot: Path | None, *, as_json: bool
    ) -> None:
        """`flags` lists, for each of the two commands, those of its options that were given."""
        options.check_side_files(self.source.file, None, plot)
        _plots.check_plot(plot)
        command, reading = self._read(_asked_for(command, flags))
        subject, ours, (facts, notes) = reading
        limits = self.repeats, self.time_limit, report.on_terminal(), self.seed
        result = evaluated(subject, ours, {}, *limits)
        if plot:
            result.plot(plot)
        lines = [f"The method named {OURS} is `barm {command}`.", *notes]
        table, advice = repr(result).rsplit("\n", 1)
        lines += ["", *table.splitlines(), *_details(result, subject), "", advice]
        if command == "impute" and 0 in subject.ordered and not self.imputation.ordered:
            lines.append(
                "Neighbouring rows are alike, but barm did not use that. If they are in time "
                "order, run the check again with --ordered."
            )
        names = "scores by_column by_gap_size best reliable failures advice"
        facts |= {"command": command, **{name: getattr(result, name) for name in names.split()}}
        report.finish(facts, lines, as_json=as_json, output=plot, wrote_data=False)

    def _read(self, command: str | None) -> tuple[str, Reading]:
        file = self.source.file
        if stack := is_stack(file, self.source.variable):
            if command == "impute":
                raise ValueError(f"`barm impute` fills tables, but {file} holds a stack.")
        elif file.is_dir():
            raise ValueError(f"evaluate needs data in memory. Give it one of the files in {file}.")
        if command == "impute" or (not command and choice.suffix_of(file) in choice.LABELLED):
            reading = self._table()
            if command or reading[0].has_text:
                return "impute", reading
        return "complete", self._stack() if stack else self._matrix()

    def _table(self) -> Reading:
        if self.imputation.censored:
            raise ValueError(CENSORED)
        imputer, source = self.imputation.prepared()
        assert not isinstance(source, ParquetFolder)
        X, plan = source.X, source.plan
        used = [place for place in range(X.shape[1]) if place not in plan.kept]

        def without(held: Bools) -> Array:
            gappy = X.copy()
            gappy[:, used] = np.where(held, np.nan, X[:, used])
            return gappy

        def read(filled: Array) -> Array:
            return filled[:, used]

        def fill(held: Bools, seconds: float | None) -> tuple[Array, Array]:
            imputer.fit(gappy := subject.without(held))
            return subject.read(imputer.transform(gappy)), subject.read(
                imputer.transform_std(gappy)
            )

        names, levels = [plan.names[n] for n in used], [len(plan.levels.get(n, ())) for n in used]
        text = bool(plan.levels) or any(
            why not in ("excluded", "empty") for why in source.reasons.values()
        )
        periods = periods_of(imputer, used)
        subject = Subject(
            read(X), without, read, read, names, levels, has_text=text, periods=periods
        )
        clock = None if self.imputation.by else source.clock
        subject = subject.in_time_order(clock and clock.times)
        return subject, fill, parse_report(source.table, source.used, source.reasons)

    def _matrix(self) -> Reading:
        source, known = matrix_files.read(self.source, self.settings)
        subject = subject_of(source.X, None)
        said: Summary = {}, source.notes
        if "weights" in known:
            source.forget_unweighted(known["weights"])
            subject = subject_of(source.dense(), None)
        if source.table:
            said = parse_report(source.table, source.columns, source.reasons)
            if any(source.table.names):
                names = [source.table.label(column) for column in source.columns]
                subject = replace(subject, names=names)
        return subject, completing(subject, **self.settings | known), said

    def _stack(self) -> Reading:
        stack_files.refuse_options_of_matrices(self.source)
        source = StackFile.read(self.source.file, self.source.variable, self.source.reading)
        size = 20.0 * np.prod(source.shape, dtype=float)
        memory.require(size, f"Evaluating {source.path}", "Take some of its frames.")
        placed = stack_files.placed(source, source.values())
        subject = subject_of(placed.values, None)
        subject = replace(
            subject,
            without=lambda held: placed._replace(values=np.where(held, np.nan, placed.values)),
            land=not self.settings["fill_unseen"],
        )
        return subject, completing(subject, **self.settings), ({"variable": source.name}, [])


def _asked_for(command: str | None, flags: dict[str, list[str]]) -> str | None:
    if command not in (None, *flags):
        raise ValueError(f"--command must be complete or impute, not {command!r}.")
    command = command or next((name for name, own in flags.items() if own), None)
    for name, own in flags.items():
        if own and name != command:
            raise ValueError(f"--{own[0]} is an option of `barm {name}`, not of `barm {command}`.")
    return command


def _details(result: Evaluation, subject: Subject) -> list[str]:
    """Our method and the two best others, by the size of the gap, and by column if they are few."""
    shown, lines = [OURS, *[name for name in result.scores if name != OURS][:2]], []
    parts = {f"{'scaled ' * bool(subject.names)}RMSE by length of gap": result.by_gap_size}
    if 0 < len(subject.names) <= _MOST_LISTED:
        parts[f"RMSE{' or share wrong' * bool(subject.categories.any())} by column"] = (
            result.by_column
        )
    for title, errors in parts.items():
        rows = [[str(key)[:30], *(f"{own[n]:.3g}" for n in shown)] for key, own in errors.items()]
        lines += ["", *aligned([[title, *shown], *rows])]
    return lines
