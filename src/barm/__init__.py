"""Recover a low-rank matrix from some of its entries, or from any linear measurements."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from barm import metrics, operators, problems
    from barm._api import complete, recover, separate
    from barm._effects.effect import Effect, effect
    from barm._evaluation.evaluate import evaluate
    from barm._evaluation.result import Evaluation
    from barm._fill.fill import fill
    from barm._fill.result import Fill
    from barm._images.rectify import Rectification, rectify
    from barm._inputs.run import Progress
    from barm._load import load
    from barm._pooling import Pooled, pool
    from barm._ratings.recommender import Recommender
    from barm._results.recovery import Recovery
    from barm._support.monitor import Step
    from barm._support.status import RecoveryWarning, Status
    from barm._tables.front.imputer import BARMImputer

__version__ = "0.4.0"
__all__ = [
    "BARMImputer",
    "Effect",
    "Evaluation",
    "Fill",
    "Pooled",
    "Progress",
    "Recommender",
    "Recovery",
    "RecoveryWarning",
    "Rectification",
    "Status",
    "Step",
    "complete",
    "effect",
    "evaluate",
    "fill",
    "load",
    "metrics",
    "operators",
    "pool",
    "problems",
    "recover",
    "rectify",
    "separate",
]

# Each name is imported on first use, so that `import barm` loads nothing heavy.
_HOMES = {
    "BARMImputer": "_tables.front.imputer",
    "Effect": "_effects.effect",
    "Evaluation": "_evaluation.result",
    "Fill": "_fill.result",
    "Pooled": "_pooling",
    "Progress": "_inputs.run",
    "Recommender": "_ratings.recommender",
    "Recovery": "_results.recovery",
    "RecoveryWarning": "_support.status",
    "Rectification": "_images.rectify",
    "Status": "_support.status",
    "Step": "_support.monitor",
    "complete": "_api",
    "effect": "_effects.effect",
    "evaluate": "_evaluation.evaluate",
    "fill": "_fill.fill",
    "load": "_load",
    "pool": "_pooling",
    "recover": "_api",
    "rectify": "_images.rectify",
    "separate": "_api",
}
_MODULES = ("metrics", "operators", "problems")

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return import_module(f"barm.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'barm' has no attribute {name!r}")
        return getattr(import_module(f"barm.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
