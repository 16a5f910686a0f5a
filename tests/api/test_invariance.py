"""What should not matter: transposing, layout in memory, the unit, a constant, unit weights."""

from functools import cache

import numpy as np
import pytest
from fields import clouds, weather

import barm

pytestmark = pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")


def low_rank(shape, random):
    frames, cells = shape[0], np.prod(shape[1:])
    return (random.standard_normal((frames, 3)) @ random.standard_normal((3, cells))).reshape(shape)


def panel(shape, random):
    """Smooth trends, with no plain rank."""
    trends = np.cumsum(random.standard_normal((8, shape[1])), axis=1)
    return random.standard_normal((shape[0], 8)) / np.arange(1, 9) @ trends


@cache
def problem(kind, noise, seed):
    """The truth, and what is seen of it."""
    random = np.random.default_rng([seed, 33])
    if kind == "field":
        truth = weather((24, 14, 16), seed=seed)
        return truth, np.where(clouds(truth.shape), np.nan, truth)
    make, shape = {
        "matrix": (low_rank, (50, 36)),
        "stack": (low_rank, (30, 6, 7)),
        "panel": (panel, (45, 32)),
    }[kind]
    truth = make(shape, random)
    noisy = truth + noise * random.standard_normal(shape)
    return truth, np.where(random.random(shape) < 0.55, noisy, np.nan)


def by_complete(X, weights):
    return barm.complete(X, weights=weights).matrix


def by_separate(X, weights):
    return barm.separate(X, weights=weights).matrix


def by_recover(X, weights):
    """From sums of the entries, two at a time, so that the operator is no list of cells."""
    seen = np.flatnonzero(~np.isnan(X))
    seen = seen[np.argsort(X.ravel()[seen], kind="stable")]
    A = np.zeros((len(seen), X.size))
    A[np.arange(len(seen)), seen] = 1
    A[np.arange(len(seen)), np.roll(seen, 1)] += 0.3
    A = np.asfortranarray(A) if X.flags.f_contiguous else A
    weights = None if weights is None else np.ones(len(seen))
    return barm.recover(A, A @ np.nan_to_num(X).ravel(), X.shape, weights=weights).matrix


def transposed_and_strided_in_another_unit(solve, X):
    strided = np.repeat(3.7e-9 * X.swapaxes(-1, -2), 2, axis=-1)[..., ::2]
    return solve(strided, None).swapaxes(-1, -2) / 3.7e-9


def by_columns_with_a_constant_and_unit_weights(solve, X):
    far = 1e6 * np.nanstd(X)
    return solve(np.asfortranarray(X + far), np.ones(X.shape)) - far


CHANGES = transposed_and_strided_in_another_unit, by_columns_with_a_constant_and_unit_weights
PLANTED = [(kind, noise) for kind in ("matrix", "stack") for noise in (0, 0.2)]
CASES = [
    *((by_complete, *case) for case in [*PLANTED, ("panel", 0.2), ("field", 0.1)]),
    *((by_separate, *case) for case in PLANTED),
    *((by_recover, "matrix", noise) for noise in (0, 0.2)),
]


@pytest.mark.slow_after(5)
@pytest.mark.parametrize(
    ("seed", "solve", "kind", "noise"), [(seed, *case) for seed, case in enumerate(CASES)]
)
def test_only_the_data_decide(solve, kind, noise, seed):
    truth, X = problem(kind, noise, seed)

    def error(estimate):
        return np.sqrt(np.mean((estimate - truth)[np.isnan(X)] ** 2))

    plain = error(solve(X, None))
    errors = {change.__name__: error(change(solve, X)) for change in CHANGES}
    assert plain < (0.5 * truth.std() if noise else 1e-8)
    assert errors == pytest.approx(dict.fromkeys(errors, plain), rel=0.05, abs=1e-7)
