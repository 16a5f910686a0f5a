"""What `barm evaluate` does: choose the command to check, read the file as it would, and report."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from barm import _plots
from barm._api import complete
from barm._cli import matrix_files, options, report, stack_files
from barm._cli.filled_arrays import holds_arrays, laid_out
from barm._cli.flow import Source, Summary
from barm._cli.imputation import Imputation
from barm._cli.parse_report import parse_report
from barm._evaluation.evaluate import completing, evaluated
from barm._evaluation.result import Evaluation, aligned
from barm._evaluation.subject import CENSORED, Subject, of_imputer, subject_of, used_by
from barm._evaluation.trials import OURS, Method
from barm._fill import arrays
from barm._fill.fill import DEFAULTS
from barm._io.contents.folder import ParquetFolder
from barm._io.stacks.source import StackFile, is_stack
from barm._support import memory
from barm._support.types import Array, Bools
from barm._tables.columns.censoring import SIDES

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
        names = "scores by_column by_gap_size best reliable failures advice"
        facts |= {"command": command, **{name: getattr(result, name) for name in names.split()}}
        report.finish(facts, lines, as_json=as_json, output=plot, wrote_data=False)

    def _read(self, command: str) -> tuple[str, Reading]:
        file = self.source.file
        if stack := is_stack(file, self.source.variable):
            if command == "impute":
                raise ValueError(f"`barm impute` fills tables, but {file} holds a stack.")
        elif file.is_dir():
            raise ValueError(f"evaluate needs data in memory. Give it one of the files in {file}.")
        if command == "impute" or (
            command == "fill" and not holds_arrays(file, self.source.variable)
        ):
            return command, self._table(any_kind=command == "fill")
        return command, self._stack(command) if stack else self._matrix()

    def _table(self, *, any_kind: bool) -> Reading:
        if self.imputation.censored in SIDES:
            raise ValueError(CENSORED)
        imputer, source = replace(self.imputation, any_kind=any_kind).prepared()
        assert not isinstance(source, ParquetFolder)
        X, encode = source.X, imputer._encoder()
        used = [place for place in used_by(imputer, X) if place not in source.plan.kept]

        def without(held: Bools) -> Array:
            gappy = X.copy()
            gappy[:, used] = np.where(held, np.nan, X[:, used])
            return gappy

        def fill(held: Bools, seconds: float | None) -> tuple[Array, Array]:
            imputer.fit(gappy := subject.without(held))
            filled, std = imputer.transform(gappy), imputer.transform_std(gappy)
            return subject.read(filled), subject.read_numbers(std)

        ways = without, lambda filled: encode(filled)[:, used], lambda own: own[:, used]
        subject = of_imputer(imputer, X, used, source.plan.names, ways)
        facts, lines = parse_report(source.table, source.used, source.reasons)
        return subject, fill, (facts, lines + imputer.roles().lines())

    def _matrix(self) -> Reading:
        source, known = matrix_files.read(self.source, self.settings)
        subject = subject_of(source.X, complete)
        said: Summary = {}, source.notes
        if "weights" in known:
            source.forget_unweighted(known["weights"])
            subject = subject_of(source.dense(), complete)
        if source.table:
            said = parse_report(source.table, source.columns, source.reasons)
            if any(source.table.names):
                names = [source.table.label(column) for column in source.columns]
                subject = replace(subject, names=names)
        return subject, completing(subject, **self.settings | known), said

    def _stack(self, command: str) -> Reading:
        stack_files.refuse_options_of_matrices(self.source)
        source = StackFile.read(self.source.file, self.source.variable, self.source.reading)
        size = 20.0 * np.prod(source.shape, dtype=float)
        memory.require(size, f"Evaluating {source.path}", "Take some of its frames.")
        if command == "fill":
            variable, axes, _ = laid_out(source)
            subject = subject_of(variable.values, None)

            def fill(held: Bools, seconds: float | None) -> tuple[Array, Array]:
                gappy = variable._replace(values=subject.without(held))
                (part,) = arrays.filled([gappy], axes, DEFAULTS | {"time_limit": seconds})
                return subject.read(part.data()), subject.read(part.std())

            return subject, fill, ({"variable": source.name}, [])
        placed = stack_files.placed(source, source.values())
        subject = subject_of(placed.values, complete)
        subject = replace(
            subject,
            without=lambda held: placed._replace(values=np.where(held, np.nan, placed.values)),
            land=not self.settings["fill_unseen"],
        )
        return subject, completing(subject, **self.settings), ({"variable": source.name}, [])


def _asked_for(command: str | None, flags: dict[str, list[str]]) -> str:
    if command not in (None, "fill", *flags):
        raise ValueError(f"--command must be fill, complete or impute, not {command!r}.")
    command = command or (
        "complete" if set(flags["complete"]) - {"variable"} and not flags["impute"] else "fill"
    )
    other = "impute" if command == "complete" else "complete"
    for flag in (flag for flag in flags[other] if (flag, command) != ("variable", "fill")):
        raise ValueError(f"--{flag} is an option of `barm {other}`, not of `barm {command}`.")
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
