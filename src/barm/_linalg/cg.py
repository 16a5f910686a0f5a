"""Preconditioned conjugate gradients."""

from collections.abc import Callable

import numpy as np

from barm._support.numbers import dot
from barm._support.types import Floats


def conjugate_gradients(
    product: Callable[[Floats], Floats],
    rhs: Floats,
    precondition: Callable[[Floats], Floats] = lambda residual: residual,
    *,
    max_steps: int,
    tick: Callable[[], None] = lambda: None,
    min_steps: int = 0,
    gain_tolerance: float = 0.0,
    residual_tolerance: float = 0.0,
    relative_tolerance: float = 1e-14,
) -> Floats:
    """Solve `product(x) = rhs` from x = 0, calling `tick` at each step.

    It stops when the preconditioned residual's norm is below `residual_tolerance` or has fallen by
    `relative_tolerance`, or when a step
    lowers the quadratic by less than `gain_tolerance` times the mean of the steps so far. The
    second rule (Nash and Sofer 1990) ignores residual that hardly affects the fit. It applies only
    after `min_steps`.
    """
    x, residual = np.zeros_like(rhs), rhs.copy()
    direction = precondition(residual)
    direction = direction.copy() if direction is residual else direction
    size = dot(residual, direction)
    gained, negligible = 0.0, max(relative_tolerance**2 * size, residual_tolerance**2)
    for step in range(1, max_steps + 1):
        if size <= negligible:
            break
        tick()
        image = product(direction)
        curvature = dot(direction, image)
        if not curvature > 0:  # Rounding has reached the null space.
            break
        length = size / curvature
        x += length * direction
        gained += length * size
        if step > min_steps and step * length * size < gain_tolerance * gained:
            break
        residual -= length * image
        preconditioned = precondition(residual)
        previous, size = size, dot(residual, preconditioned)
        direction *= size / previous
        direction += preconditioned
    return x
