"""Compiled loops. Each module loads on first use, so a small problem never imports Numba."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from barm._kernels import blocks, direct, donors, entries, gibbs, kalman, priors, single, sparse

__all__ = [
    "LANES",
    "blocks",
    "direct",
    "donors",
    "entries",
    "gibbs",
    "kalman",
    "priors",
    "single",
    "sparse",
]
LANES = 4

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(name)
        return import_module(f"barm._kernels.{name}")
