"""Stata and SPSS files. Value labels are categories, and declared missing codes are gaps."""

import shutil
import tempfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from barm._io.formats.parquet import ArrowTable, arrow
from barm._io.options import ReadOptions
from barm._io.table import FLAG, Additions, Changes, changed
from barm._support.extras import need
from barm._support.guard import Part, Parts, guard
from barm._support.io import opened, parsing, rehearse
from barm._support.replacing import Check

# The writer's arguments, and what the reader calls them.
_KEPT = {
    "file_label": "file_label",
    "column_labels": "column_names_to_labels",
    "variable_value_labels": "variable_value_labels",
    "variable_format": "original_variable_types",
}
_SPSS = "missing_ranges", "variable_display_width", "variable_measure"
_KEPT_BY = {
    "dta": _KEPT | {"missing_user_values": "missing_user_values"},
    "sav": _KEPT | {"note": "notes"} | {name: name for name in _SPSS},
}
SUFFIXES = ".dta", ".sav"
_AS_STORED = {"user_missing": True, "disable_datetime_conversion": True}


def _read(path: Path, kind: str, **options: Any) -> Any:
    read = getattr(need("pyreadstat", "tables", "A Stata or SPSS file"), f"read_{kind}")
    with opened(path) as stream:
        return read(stream, **options)


class LabelledTable(ArrowTable):
    def __init__(self, path: Path, options: ReadOptions, suffix: str) -> None:
        options.refuse(path, "delimiter", "skip_rows", "header_rows", "skip_footer")
        self.suffix, self._kind, encoding = suffix, suffix[1:], options.encoding
        with parsing(path, "Stata or SPSS file"):
            rehearse(lambda: _read(path, self._kind, encoding=encoding))
            shown = _read(path, self._kind, encoding=encoding)[0]
            self._stored, self._about = _read(path, self._kind, encoding=encoding, **_AS_STORED)
        # A column in which only some values have labels, such as the ends of a scale, is numbers.
        self._codes: dict[str, dict[str, Any]] = {}
        for name, labels in self._about.variable_value_labels.items():
            used = {code: labels.get(code) for code in shown[name].dropna().unique().tolist()}
            if used and None not in used.values():
                alike = len(set(used.values())) < len(used)
                used = {c: f"{label} ({c})" if alike else label for c, label in used.items()}
                shown[name] = shown[name].map(used)
                self._codes[name] = {label: code for code, label in used.items()}
        super().__init__(path, options, arrow().Table.from_pandas(shown, preserve_index=False))
        self.categories = list(self._codes)
        notes = self._kind == "dta" and self._about.notes
        self.loses = "its notes" if notes else "its sets" if self._about.mr_sets else ""

    def _edited(self, changes: Changes, added: Additions) -> Any:
        """The stored numbers, with new ones in the gaps and in the new rows."""
        data = self._stored.reindex(range(self.length + added.count))
        for column in sorted({*changes, *added.rows}):
            name, old = self.names[column], changes.get(column, np.full(self.length, np.nan))
            new = np.array([*old.tolist(), *added.rows.get(column, [None] * added.count)], object)
            rows = np.flatnonzero([cell is not None and cell == cell for cell in new])
            cells, codes = data[name].to_numpy(object, copy=True), self._codes.get(name, {})
            if arrow().types.is_temporal(self.data.field(name).type):  # The writer converts these.
                cells[: self.length] = self.typed(column)
            is_text = self._about.readstat_variable_types[name] == "string"
            plain = (codes.get(cell, cell) for cell in new[rows])  # Probabilities come as text.
            cells[rows] = [float(c) if isinstance(c, str) and not is_text else c for c in plain]
            data[name] = cells
        for column, flags in sorted(added.flags.items(), reverse=True):
            data.insert(column + 1, self.names[column] + FLAG, flags.astype(np.int32))
        return data.iloc[added.order(self.length)].infer_objects()

    def _described(self, about: Any) -> dict[str, Any]:
        found = {key: getattr(about, name) for key, name in _KEPT_BY[self._kind].items()}
        for key, own in found.items():
            if isinstance(own, dict):
                found[key] = {name: own[name] for name in self.names if own.get(name)}
        return {key: own for key, own in found.items() if own}

    def write(self, stream: BinaryIO, changes: Changes, added: Additions) -> None:
        write = getattr(need("pyreadstat", "tables", "A Stata or SPSS file"), f"write_{self._kind}")
        with tempfile.TemporaryDirectory() as folder:  # It writes only to a name.
            path = Path(folder, "new")
            write(self._edited(changes, added), path, **self._described(self._about))
            with path.open("rb") as written:
                shutil.copyfileobj(written, stream)

    def guard(self, changes: Changes, added: Additions) -> Check:
        def parts(data: Any, about: Any) -> Parts:
            described = self._described(about)
            described.pop("missing_user_values", None)  # It lists only the codes that are in use.
            yield Part("the labels, formats and missing codes", described)
            for column, name in enumerate(self.names):
                free = changed(changes[column]) if column in changes else None
                yield Part(f"the column {name}", data[name].to_numpy(object), free)

        def read(path: Path) -> Parts:
            data, about = _read(path, self._kind, **_AS_STORED)
            return parts(data[added.order(self.length) < self.length], about)

        return guard(lambda: parts(self._stored, self._about), read)
