"""Make stated deviations agree with the errors that held-out cells show."""

import numpy as np

from barm._support.types import Floats

# A 90% interval reaches this many deviations from its middle.
NORMAL_90 = 1.6448536269514722


def covers(errors: Floats, deviations: Floats) -> float:
    """The share of the errors that 90% intervals hold."""
    return float(np.mean(np.abs(errors) <= NORMAL_90 * deviations))


def widening(scores: Floats) -> float:
    """The factor that makes 90% intervals cover, from errors' sizes over their stated deviations.

    Few errors flatter the model, which they also chose. Many wrong it, since it then learns more.
    """
    if len(scores) < 10:
        return 1.0
    return float(np.quantile(scores, min(0.895 + 0.5 / np.sqrt(len(scores)), 1.0))) / NORMAL_90
