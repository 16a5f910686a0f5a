"""What was assumed of some data, for people and for programs."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

from barm._support.headings import listed

_listed = partial(listed, most=8)


@dataclass(frozen=True)
class Roles:
    """Columns and variables go by name."""

    ordered: bool = False
    """Whether the rows are in time order."""
    clock: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    """What tells the stations, subjects or countries apart."""
    variable: str | None = None
    """In a long table, the column that says which quantity a row holds."""
    markers: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    """The numbers that were taken for gaps."""
    caps: Mapping[str, float] = field(default_factory=dict)
    """Those that were kept as they are, but not learned from."""
    codes: tuple[str, ...] = ()
    angles: tuple[str, ...] = ()
    censored: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()
    """Identifiers, free text, and what was excluded."""
    dropout: bool = False
    """Whether low values were taken to be the likelier to be missing."""
    unasked: tuple[str, ...] = ()
    """The columns that are never known for some level of another."""

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def lines(self) -> list[str]:
        found, units = [], " and ".join(self.units)
        if self.variable is not None:
            found.append(f"Each row holds one value, of the quantity that {self.variable} names.")
        if self.ordered:
            each = f"Each {units} is a series" if units else "The rows are a series"
            by = f"order and spacing of {' and '.join(self.clock)}" if self.clock else "given order"
            found.append(f"{each}, in the {by}.")
        elif units:
            found.append(f"Rows with the same {units} belong together.")
        for value in sorted({value for own in self.markers.values() for value in own}):
            names = [name for name, own in self.markers.items() if value in own]
            found.append(f"{value:.12g} marks a gap in {_listed(names)}.")
        found += [
            f"{value:.12g} in {name} may be a cap or a marker. It was kept, but not learned from."
            for name, value in self.caps.items()
        ]
        if self.dropout:
            found.append("Low values are the likelier to be missing, so the fills allow for that.")
        found += [f"Never known, so only guessed: {_listed(self.unasked)}."] * bool(self.unasked)
        kinds = {"Codes of categories": self.codes, "Angles": self.angles}
        kinds |= {"With limits of detection": self.censored, "Neither used nor filled": self.unused}
        return found + [f"{kind}: {_listed(names)}." for kind, names in kinds.items() if names]

    def __str__(self) -> str:
        return "\n".join(self.lines())
