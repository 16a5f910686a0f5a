"""What a NetCDF file or a Zarr store holds, in terms that suit both."""

import math
import posixpath
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from barm._support.extras import need

Index = tuple[slice, ...]
Attributes = dict[str, Any]

# So many cells are read at a time.
SLAB = 2**24
FILL = "_FillValue"
# Attributes that name variables which are about the data, and are not data themselves.
_HELPERS = "bounds", "coordinates", "climatology", "grid_mapping"


def library(name: str) -> Any:
    return need(name, "stacks", "Reading or writing NetCDF and Zarr")


def joined(group: str, name: str) -> str:
    return f"{group}/{name}".strip("/")


@dataclass(frozen=True, eq=False)
class Variable:
    """The numbers are the stored ones: nothing is unpacked, and no marker is turned into NaN."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attributes: Attributes
    chunks: tuple[int, ...] | None = None
    unwritten: Any = None
    """What the format reads where nothing was written, if that may mark a gap."""
    held: Callable[[Any], Any] = np.asarray
    """What becomes of new numbers once they are stored, since a filter may round them."""

    def slabs(self, axis: int = 0) -> Iterator[Index]:
        if not self.shape:
            return iter([()])
        length = self.shape[axis]
        size = max(math.prod(self.shape) // max(length, 1), 1)
        step, chunk = max(SLAB // size, 1), self.chunks[axis] if self.chunks else 1
        step = max(step // chunk, 1) * chunk if chunk * size < 4 * SLAB else step
        parts = (slice(first, min(first + step, length)) for first in range(0, length, step))
        return ((*[slice(None)] * axis, part) for part in parts)


@dataclass(frozen=True, eq=False)
class Contents:
    """Names are paths such as `sea/sst`. That of the top group is empty."""

    groups: dict[str, Attributes] = field(default_factory=lambda: {"": {}})
    variables: dict[str, Variable] = field(default_factory=dict)

    def near(self, variable: str, name: str) -> str | None:
        """The variable that this one means by a name: from its own group, or from one above."""
        while variable:
            variable = variable.rpartition("/")[0]
            if (
                found := posixpath.normpath(posixpath.join("/", variable, name))[1:]
            ) in self.variables:
                return found
        return None

    def helpers(self, name: str, *, ancillary: bool = True) -> set[str]:
        """The variable's coordinates and theirs; and if `ancillary`, its flags and errors."""
        keys = *_HELPERS, *["ancillary_variables"] * ancillary
        found, waiting = set[str](), [name]
        while waiting:
            own = self.variables[at := waiting.pop()]
            words = " ".join(str(own.attributes.get(key, "")) for key in keys).split()
            new = {self.near(at, word.rstrip(":")) for word in (*own.dims, *words)}
            waiting += (fresh := [each for each in new - found - {name} if each])
            found.update(fresh)
        return found

    def data(self, *, classes: bool = False) -> list[str]:
        """The variables of numbers that are no helpers of others, with maps of `classes` or not."""
        helpers = set[str]().union(*map(self.helpers, self.variables))
        return [
            name
            for name, own in self.variables.items()
            if own.dtype.kind in "iuf"
            and name not in helpers
            and ("flag_meanings" not in own.attributes or (classes and not _is_a_flag(name, own)))
            and not (own.shape[-1:] == (2,) and name.endswith(("_bnds", "_bounds")))
        ]

    def stacks(self) -> list[str]:
        """Of those, the ones with three or more axes; or else those with the most."""
        axes = {n: min(sum(s > 1 for s in self.variables[n].shape), 3) for n in self.data()}
        return [name for name in axes if axes[name] == max(1, *axes.values())]

    def chosen(self, name: str | None, path: Path) -> str:
        """The variable that was named, or else the only one that could be meant."""
        if name is not None:
            if name.strip("/") not in self.variables:
                known = ", ".join(self.data()) or "none"
                raise ValueError(f"{path} has no variable {name!r}. It has: {known}.")
            return name.strip("/")
        names = self.stacks()
        names = [name for name in names if "/" not in name] or names
        if not names:
            raise ValueError(f"{path} has no array of numbers. See barm inspect.")
        if len(names) > 1:
            raise ValueError(f"{path} has several variables: {', '.join(names)}. Pass --variable.")
        return names[0]


def _is_a_flag(name: str, variable: Variable) -> bool:
    """Whether it says how good other values are. Then a gap in it is no lost measurement."""
    words = f"{name} {variable.attributes.get('standard_name', '')}".lower()
    return "flag_masks" in variable.attributes or any(
        own in words for own in ("flag", "qc", "quality")
    )
