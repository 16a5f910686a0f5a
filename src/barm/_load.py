"""Open any saved object."""

from os import PathLike
from pathlib import Path
from typing import Any

import barm
from barm._archive import Archive
from barm._io import parsing

_CLASSES = {"recovery": "Recovery", "imputer": "BARMImputer", "recommender": "Recommender"}


def load(path: str | PathLike[str]) -> Any:
    """Open a file that a `save` method wrote, in this release or an earlier one.

    A truncated, foreign or newer file raises `ValueError`. No pickle is ever loaded.
    """
    saved = Archive(Path(path))
    with parsing(Path(path), f"barm {saved.kind} file"):
        return getattr(barm, _CLASSES[saved.kind])._restore(saved)
