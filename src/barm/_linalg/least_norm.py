"""The flattest matrix that has given measurements."""

from collections.abc import Callable

import numpy as np

from barm._linalg.base import Operator
from barm._linalg.cg import conjugate_gradients
from barm._support.numbers import dot, energy
from barm._support.types import Floats


def flattest(operator: Operator, values: Floats, steps: int, tick: Callable[[], None]) -> Floats:
    """The one that is nearest to a constant, roughly, by so many `steps` of conjugate gradients."""
    flat = operator(np.ones(operator.shape))
    level = dot(flat, values) / (
        energy(flat) + 1e-6 * operator.gain * np.prod(operator.shape) or 1.0
    )
    change = operator.adjoint(values - level * flat)
    if steps > 1:
        change = conjugate_gradients(
            lambda x: operator.adjoint(operator(x)),
            change,
            max_steps=steps,
            tick=tick,
            relative_tolerance=1e-2,
        )
    return np.asarray(level + change)
