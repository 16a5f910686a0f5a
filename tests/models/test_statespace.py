"""The compiled filter and smoother, against the same Gaussian written out in full."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from barm._models.statespace import kalman
from barm._models.statespace.kalman import System
from barm._models.statespace.structure import Structure

N, G = 30, 2
STARTS = np.isin(np.arange(N), [0, 18])


@pytest.fixture(scope="module")
def case():
    random = np.random.default_rng(0)
    Z = random.standard_normal((N, G)).cumsum(axis=0) / 3
    Z[random.random(Z.shape) < 0.3] = Z[7:10] = np.nan
    return System.guessed(Structure.of(N, [6], 12), Z, STARTS), Z, random.uniform(0.5, 2, N)


def covariance(system, weights):
    """That of all the cells."""
    transition, observed = (np.kron(own, np.eye(G)) for own in system.structure[:2])
    size, shocks = len(transition), system._shocks
    loadings, parts = np.zeros((size, N * size)), []
    for t in range(N):
        loadings = 0 * loadings if STARTS[t] else transition @ loadings
        own = sum(
            np.kron(np.diag(unit), q)
            for unit, q in zip(np.eye(len(shocks) - 1), shocks, strict=False)
        )
        values, vectors = np.linalg.eigh(system._initial if STARTS[t] else weights[t] * own)
        loadings[:, t * size : (t + 1) * size] = vectors * np.sqrt(values.clip(0))
        parts.append(observed @ loadings)
    return np.vstack(parts) @ np.vstack(parts).T + np.kron(np.diag(weights), shocks[-1])


def log_likelihood(system, Z, weights):
    seen = ~np.isnan(Z.ravel())
    K, y = covariance(system, weights)[np.ix_(seen, seen)], Z.ravel()[seen]
    return -(y @ np.linalg.solve(K, y) + np.linalg.slogdet(K)[1]) / 2


@pytest.mark.parametrize("tape", [2**24, 400])
@pytest.mark.parametrize("past", [False, True])
def test_gaps_get_their_conditional_means_and_variances(case, past, tape, monkeypatch):
    monkeypatch.setattr(kalman, "_TAPE", tape)
    (system, Z, weights), flat = case, case[1].ravel()
    found, K = (
        system.smoothed(Z[..., None], STARTS, weights, past=past),
        covariance(system, weights),
    )
    for cell in np.flatnonzero(np.isnan(flat)):
        seen = ~np.isnan(flat) & (np.arange(N * G) // G <= (cell // G if past else N))
        gain = np.linalg.solve(K[np.ix_(seen, seen)], K[seen, cell])
        assert found.mean.flat[cell] == pytest.approx(gain @ flat[seen], abs=1e-8)
        assert found.variance.flat[cell] == pytest.approx(K[cell, cell] - gain @ K[seen, cell])


def test_the_scores_give_the_gradient_of_the_likelihood(case):
    system, Z, weights = case
    found = system.smoothed(Z[..., None], STARTS, weights)
    for component in range(len(system.covariances)):
        step = np.zeros_like(system.covariances)
        step[component] = 1e-5 * system.covariances[component]
        more, less = (
            log_likelihood(
                System(system.structure, system.covariances + own, system.levels), Z, weights
            )
            for own in (step, -step)
        )
        assert more - less == pytest.approx(np.sum((found.found - found.expected) * step), rel=1e-3)


def test_draws_have_the_joint_covariance_of_the_gaps(case):
    system, Z, weights = case
    gaps, K = np.isnan(Z).ravel(), covariance(system, weights)
    expected = np.linalg.inv(np.linalg.inv(K)[np.ix_(gaps, gaps)])
    errors = system.errors(np.isnan(Z), STARTS, weights, 600, 0, past=False).reshape(600, -1)[
        :, gaps
    ]
    scale = np.sqrt(np.outer(*[expected.diagonal()] * 2))
    assert_allclose(np.cov(errors.T) / scale, expected / scale, atol=0.2)


def test_stretches_give_what_the_whole_record_does(monkeypatch):
    random = np.random.default_rng(0)
    Z = random.standard_normal((3000, G)).cumsum(axis=0) / 30 + random.normal(0, 0.1, (3000, G))
    Z[random.random(Z.shape) < 0.2] = Z[1440:1560, 0] = np.nan  # An outage lies across the cut.
    starts, weights = np.arange(3000) == 0, np.ones(3000)
    system = System.guessed(Structure.of(3000, [], 6), Z, starts)
    whole = system.smoothed(Z[..., None], starts, weights)
    monkeypatch.setattr(kalman, "_SHARED", 0)
    cut, gaps = system.smoothed(Z[..., None], starts, weights), np.isnan(Z)
    assert 0 < np.max(np.abs(cut.mean - whole.mean)[gaps, 0] / whole.variance[gaps] ** 0.5) < 0.2
    assert_allclose(cut.variance, whole.variance, rtol=0.05)
