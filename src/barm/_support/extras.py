"""Optional dependencies, which name their extra when they are missing."""

from importlib import import_module
from typing import Any


def need(module: str, extra: str, purpose: str) -> Any:
    """Import and return `module`."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which the '{extra}' extra installs: "
            f"pip install 'barm-lowrank[{extra}]'"
        ) from error
