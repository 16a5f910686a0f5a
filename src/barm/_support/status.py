"""How a run ended, and what to try."""

from enum import Enum

import numpy as np

from barm._support.types import Floats


class Status(Enum):
    """How a run ended. Only the first two count as converged."""

    CONVERGED = "converged"
    APPROXIMATE = "approximate"
    NO_STRUCTURE = "no_structure"
    UNDERDETERMINED = "underdetermined"
    DISCONNECTED = "disconnected"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    STOPPED = "stopped"

    @property
    def converged(self) -> bool:
        """Whether the run reached an answer that is more than a guess."""
        return self in (Status.CONVERGED, Status.APPROXIMATE)

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


# The statuses of a run that one of the user's limits ended.
CUT_SHORT = Status.STOPPED, Status.TIME_LIMIT, Status.MAX_ITER

_MESSAGES = {
    Status.CONVERGED: "The solver converged.",
    Status.APPROXIMATE: (
        "No rank stands out, which is usual for real data, or there are too few measurements to "
        "tell. The answer is an estimate with error bars, not an exact recovery."
    ),
    Status.NO_STRUCTURE: (
        "No low-rank structure was found: the data are noise, or too few for their rank. The "
        "answer is a guess; more measurements may help."
    ),
    Status.UNDERDETERMINED: (
        "The problem is underdetermined: there are too few measurements for the rank that the "
        "data need. Other matrices fit about as well, so the answer is a guess. Take more "
        "measurements."
    ),
    Status.DISCONNECTED: (
        "The observed pattern is disconnected: some groups of rows and columns share no entry "
        "with the rest, so the cells between groups are guesses. Observe entries that link them, "
        "or complete each group alone."
    ),
    Status.MAX_ITER: "Not converged: the iteration limit was reached. Allow more iterations.",
    Status.TIME_LIMIT: "Not converged: the time limit was reached. Allow more time.",
    Status.STOPPED: "Not converged: the callback stopped the run.",
}


class RecoveryWarning(UserWarning):
    """Some or all of an answer is a guess."""


def marker_advice(values: Floats) -> list[str]:
    """For these values of outliers. Typos differ from each other, and gap markers do not."""
    distinct, counts = np.unique(values, return_counts=True)
    if not len(values) or counts.max() < max(3, len(values) / 2):
        return []
    if (value := distinct[counts.argmax()]).imag:
        return []
    marker, which = f"{value.real:.12g}", "They" if len(distinct) == 1 else "Most"
    return [
        f"{which} share one value, {marker}. If it marks a gap, replace it with NaN, or pass "
        f"--na {marker} to the command."
    ]
