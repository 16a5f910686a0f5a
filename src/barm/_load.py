"""Open any saved object."""

from os import PathLike
from pathlib import Path
from typing import Any

from barm._migrations import migrate
from barm._support.archive import Archive
from barm._support.io import parsing


def load(path: str | PathLike[str]) -> Any:
    """Open a file that a `save` method wrote, in this release or an earlier one.

    A truncated, foreign or newer file raises `ValueError`. No pickle is ever loaded.
    """
    saved = Archive(Path(path))
    kind = _class_of(saved.kind)
    with parsing(Path(path), f"barm {saved.kind} file"):
        migrate(saved)
        return kind._restore(saved)


def _class_of(kind: str) -> Any:
    """Only the application that is needed is imported, since each loads heavy libraries."""
    if kind == "imputer":
        from barm._tables.front.imputer import BARMImputer

        return BARMImputer
    if kind == "recommender":
        from barm._ratings.recommender import Recommender

        return Recommender
    if kind == "stack":
        from barm._stacks.result import Tiled

        return Tiled
    from barm._results.recovery import Recovery

    return Recovery
