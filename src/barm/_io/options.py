"""What the user says about a file."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """None leaves a thing to be detected."""

    na: Sequence[str] = ()
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    skip_rows: int | None = None
    header_rows: int | None = None
    skip_footer: int | None = None
    date_order: str | None = None
    gappy: bool = True
    """Whether the table is to be filled, so that of several sheets one with gaps is meant."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise ValueError(f"--date-order must be dmy, mdy or ymd, not {self.date_order!r}.")
        if self.delimiter is not None:
            delimiter = _DELIMITERS.get(self.delimiter.lower(), self.delimiter)
            if not delimiter or set(delimiter) & set('"\r\n'):
                raise ValueError(f"--delimiter cannot be {delimiter!r}; try ';', tab or space.")
            object.__setattr__(self, "delimiter", delimiter)
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise ValueError(
                    f"--encoding {self.encoding!r} is unknown; try utf-8, cp1251, gbk or shift_jis."
                ) from None
        if self.header_rows is not None and self.header == (not self.header_rows):
            flag = "--header" if self.header else "--no-header"
            raise ValueError(f"{flag} contradicts --header-rows {self.header_rows}.")

    def refuse(self, path: Path, *names: str) -> None:
        """Raise if one of these options, which mean nothing for the file's format, was given."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"--{name.replace('_', '-')} does not apply to {path}.")

    def refuse_layout(self, path: Path) -> None:
        self.refuse(path, "delimiter", "encoding", "skip_rows", "header_rows", "skip_footer")
