"""The container of every saved object: an NPZ file with a versioned JSON header, and no pickle."""

import json
from copy import copy
from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np

from barm._support.guard import Part, Parts, guard
from barm._support.io import parsing
from barm._support.replacing import atomic

# The version that each kind of object is written in. Readers accept it and all earlier ones.
VERSIONS = {"recovery": 6, "imputer": 8, "recommender": 2, "stack": 3}
_HEADER = "barm"
_TYPES = {"f": float, "c": complex, "i": np.intp, "b": bool}


def _valid(value: Any) -> Any:
    """JSON has no NaN and no infinity, so each is written as `{"float": "nan"}` is."""
    if isinstance(value, list | tuple):
        return [_valid(each) for each in value]
    return {"float": str(value)} if isinstance(value, float) and not np.isfinite(value) else value


def _restored(found: dict[str, Any]) -> Any:
    return float(found["float"]) if found.keys() == {"float"} else found


def write(path: Path, kind: str, arrays: dict[str, Any], facts: dict[str, Any]) -> None:
    facts = {name: _valid(value) for name, value in facts.items()}
    header = json.dumps(
        {"kind": kind, "version": VERSIONS[kind], **facts}, allow_nan=False
    ).encode()
    members: dict[str, Any] = {_HEADER: np.frombuffer(header, dtype=np.uint8), **arrays}

    def read(new: Path) -> Parts:
        with np.load(new, allow_pickle=False) as saved:
            yield from (Part(name, saved[name]) for name in saved.files)

    with atomic(path, guard(lambda: starmap(Part, members.items()), read)) as stream:
        np.savez(stream, allow_pickle=False, **members)


class Archive:
    """A saved file. Its accessors raise `ValueError` on anything that `write` could not produce."""

    def __init__(self, path: Path) -> None:
        with parsing(path, "barm file (it may be truncated)"), path.open("rb") as stream:
            self.arrays: dict[str, Any] = {}
            if stream.peek(2)[:2] == b"PK":
                members = np.load(stream, allow_pickle=False)
                if _HEADER in members:
                    self.arrays = dict(members)
                    header = self.arrays[_HEADER].tobytes()
                    self.facts = dict(json.loads(header, object_hook=_restored))
        if not self.arrays:
            raise ValueError(f"{path} was not saved by barm.")
        self.kind, version = str(self.facts.get("kind")), self.facts.get("version")
        if not isinstance(version, int) or version < 1:
            raise ValueError(f"{path} is damaged: it has no format version.")
        self.version = version
        if self.version > VERSIONS.get(self.kind, 0):
            raise ValueError(
                f"{path} was saved by a newer barm ({self.kind} format {self.version}). "
                "Upgrade barm-lowrank to open it."
            )

    def part(self, prefix: str) -> "Archive":
        """What was saved under names with this prefix."""
        part = copy(self)
        part.arrays, part.facts = (
            {name.removeprefix(prefix): own[name] for name in own if name.startswith(prefix)}
            for own in (self.arrays, self.facts)
        )
        return part

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    def fact(self, name: str, kind: Any) -> Any:
        if name not in self.facts or not isinstance(self.facts[name], kind):
            raise ValueError(f"{name} is missing or of the wrong type")
        return self.facts[name]

    def array(
        self,
        name: str,
        kind: str,
        shape: tuple[int | None, ...],
        *,
        finite: bool = True,
        widen: bool = True,
    ) -> Any:
        """`kind` is NumPy's letters for the types, and None in `shape` allows any length."""
        array = self.arrays.get(name)
        if not isinstance(array, np.ndarray) or array.dtype.kind not in kind:
            raise ValueError(f"{name} is missing or of the wrong type")
        lengths = zip(shape, array.shape, strict=False)
        if array.ndim != len(shape) or any(want not in (None, have) for want, have in lengths):
            raise ValueError(f"{name} has the wrong shape")
        if "f" in kind and finite and not np.isfinite(array).all():
            raise ValueError(f"{name} is not finite")
        return array.astype(_TYPES[array.dtype.kind], copy=False) if widen else array
