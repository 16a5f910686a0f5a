"""What `barm inspect` says of a file that holds a stack."""

import math
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from barm._cli import report
from barm._io.formats import choice
from barm._io.options import ReadOptions
from barm._io.stacks.source import StackFile, dataset_at, is_dataset
from barm._tables.columns import markers

_LOOKED_AT = 10**6


def described(path: Path, options: ReadOptions) -> tuple[dict[str, Any], list[str]]:
    variables: dict[str, Any] = {}
    if is_dataset(path):
        options.refuse_layout(path)
        root, whole, part = dataset_at(path)
        keys = [key for key in part.data() if len(part.variables[key].shape) > 1] or part.stacks()
        sources = [StackFile.within(root, whole, key, options) for key in keys]
        for key, own in part.variables.items():
            if key not in keys:
                variables[key] = {"axes": own.dims, "shape": own.shape, "type": str(own.dtype)}
    else:
        sources = [StackFile.read(path, None, options)]
    others = [f"Other variables: {report.listed(list(variables))}."] if variables else []
    lines = [] if sources else [f"{path} has no array of numbers."]
    for source in sources:
        variables[name := source.key or source.name] = facts = _facts(source)
        facts["command"] = _command(path, source, facts, named=len(sources) > 1)
        lines += _lines(name, facts)
    return {"variables": variables}, lines + others


def _marks(source: StackFile) -> list[str]:
    """The ways in which the file could mark a gap."""
    coding = source.coding
    found = ["NaN"] if coding.meant.kind == "f" else []
    found += [f"{marker:.7g}" for marker in dict.fromkeys(coding.markers) if marker == marker]
    if {"valid_range", "valid_min", "valid_max"} & source.variable.attributes.keys():
        found.append("stored numbers outside {:.7g} to {:.7g}".format(*coding.limits))
    return found + (["the file's mask"] if getattr(source.stored, "masks", None) else [])


def _facts(source: StackFile) -> dict[str, Any]:
    gaps, unseen, suspects = 0, np.ones(source.shape[1:], dtype=bool), set[float]()
    for frames in source.slabs():
        values = source.values(frames)
        gaps += int(np.sum(absent := np.isnan(values)))
        unseen &= absent.all(axis=0)
        some = values.real.reshape(-1, 1)[:: values.size // _LOOKED_AT + 1]
        suspects |= {*markers.markers_of(some).ravel().tolist()}
    own = source.variable
    return {
        "axes": own.dims,
        "shape": own.shape,
        "type": str(own.dtype),
        "frames": source.dims[0],
        "marks": _marks(source),
        "gaps": gaps,
        "unseen": int(unseen.sum()) if len(own.shape) > 2 and source.shape[0] > 1 else 0,
        "suspects": list(suspects),
    }


def _command(path: Path, source: StackFile, facts: dict[str, Any], *, named: bool) -> str | None:
    if not (facts["gaps"] or facts["suspects"]) or facts["gaps"] == math.prod(source.shape):
        return None
    suffix = path.suffix if choice.suffix_of(path) in (*choice.STACKS, ".npy") else ".zarr"
    words = ["barm", "complete", str(path), "-o", f"filled{suffix.replace('.gz', '.npy')}"]
    words += ["--variable", source.key] * named
    for marker in (*source.absent, *(f"{value:.12g}" for value in facts["suspects"])):
        words += ["--na", marker]
    only_land = facts["gaps"] == facts["unseen"] * source.shape[0] and not facts["suspects"]
    return shlex.join(words + ["--fill-unseen"] * only_land)


def _lines(name: str, facts: dict[str, Any]) -> list[str]:
    axes = " × ".join(
        f"{n} {size:,}" for n, size in zip(facts["axes"], facts["shape"], strict=True)
    )
    share, marks = facts["gaps"] / max(math.prod(facts["shape"]), 1), facts["marks"]
    lines = [f"{name}: {axes}, stored as {facts['type']}."]
    if len(facts["shape"]) > 2:
        lines.append(f"  The frames run along {facts['frames']}.")
    if marks:
        lines.append(f"  Gaps are marked by {', or '.join(marks)}.")
    else:
        lines.append(
            "  The file names no marker for gaps. If a number marks them, pass it as --na."
        )
    lines.append(f"  It has {facts['gaps']:,} gaps, which is {share:.1%} of its cells.")
    if facts["unseen"]:
        lines.append(
            f"  No frame shows {facts['unseen']:,} of the places. They stay gaps, unless you pass "
            "--fill-unseen."
        )
    lines += [f"  {value:.12g} looks like a marker too." for value in facts["suspects"]]
    return lines + ([f"  To fill it: {facts['command']}"] if facts["command"] else [])
