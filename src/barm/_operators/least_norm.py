"""The smallest matrix that has given measurements."""

from collections.abc import Callable

import numpy as np

from barm._operators.base import Operator
from barm._support.cg import conjugate_gradients
from barm._support.numbers import dot, energy
from barm._support.types import Floats


def least_norm(operator: Operator, values: Floats, tick: Callable[[], None]) -> Floats:
    """It is found only roughly."""
    pull = conjugate_gradients(
        lambda z: operator(operator.adjoint(z)),
        values,
        max_steps=20,
        tick=tick,
        relative_tolerance=1e-3,
    )
    return operator.adjoint(pull)


def flattest(operator: Operator, values: Floats, tick: Callable[[], None]) -> Floats:
    """The one that is nearest to a constant."""
    flat = operator(np.ones(operator.shape))
    level = dot(flat, values) / (energy(flat) + 1e-6 * operator.gain * np.prod(operator.shape))
    return np.asarray(level + least_norm(operator, values - level * flat, tick))
