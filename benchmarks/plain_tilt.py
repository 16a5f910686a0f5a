"""TILT's own loop, as the paper ran it: no search, no sparse term, no evening of the contrast."""

from collections import deque
from itertools import islice

import numpy as np

from barm._images import geometry, inner
from barm._images.pyramid import Window, make_level
from barm._models.lowrank.paper import forms

OUTER_STEPS, INNER_STEPS = 50, 30


def symmetric(share):
    """The paper's form, with λ at this share of the patch's mean square."""

    def step(Y, J):
        terms, variance = inner.Projected(Y, J), 1 / Y.size
        updates = forms.symmetric_updates(terms, Y.shape, variance, share * variance)
        deque(islice(updates, INNER_STEPS), maxlen=0)
        return terms.delta

    return step


SOLVERS = {
    "Nuclear norm": lambda Y, J: inner.convex_split(Y, J, sparse=False)[0],
    "BARM, λ = 1e-10": symmetric(1e-10),
    "BARM, λ = 1e-3": symmetric(1e-3),
}


def axes(image, window, solver, start=(0, 0)):
    """The directions, in degrees, that the affine model finds for the two axes."""
    side, parameters = min(window[2:]), np.radians([np.mean(start), start[1] - start[0], 0, 0])
    coarsest = max(int(np.ceil(np.log2(side / 50))), 0)
    for halvings in range(coarsest, max(coarsest - 2, -1), -1):
        level = make_level(image, Window(*window), side / 2**halvings, evened=False)
        for _ in range(OUTER_STEPS):
            delta = SOLVERS[solver](*level.linearised(parameters, geometry.MODELS["affine"]))
            if not geometry.allowed(moved := parameters + np.pad(delta, (0, 2))):
                break
            parameters = moved
            if np.abs(delta).max() < 1e-4:
                break
    return np.degrees(parameters[0] + parameters[1] * np.array([-0.5, 0.5]))
