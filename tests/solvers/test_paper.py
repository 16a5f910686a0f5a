"""The paper's two forms against a dense transcription of its equations."""

from itertools import islice

import numpy as np
import pytest
from numpy.linalg import inv, slogdet
from numpy.testing import assert_allclose

import barm
from barm import problems
from barm._models.lowrank.paper import forms, general
from barm._models.lowrank.problem import Problem
from barm._support.monitor import Monitor
from barm.metrics import relative_error

N, M, LAM = 7, 5, 1e-3


@pytest.fixture(params=[problems.completion, problems.gaussian], ids=["blocks", "general"])
def case(request):
    planted = request.param((N, M), 2, 24, seed=1)
    problem = Problem(*planted.operator.reduce(planted.values)[:2])
    A = problem.operator.as_array().transpose(0, 2, 1).reshape(-1, N * M)  # Acts on vec[X].
    return problem, A, problem.values, problem.norm**2 / np.sum(A**2)


def sigma_b(A, prior):
    return A @ prior @ A.T + LAM * np.eye(len(A))


def mean(A, b, prior):
    return (prior @ A.T @ inv(sigma_b(A, prior)) @ b).reshape((N, M), order="F")


def cost(A, b, prior):
    return b @ inv(sigma_b(A, prior)) @ b + slogdet(sigma_b(A, prior))[1]


def gradient(A, prior, psi, blocks):
    return sum(psi - psi @ Ai.T @ inv(sigma_b(A, prior)) @ Ai @ psi for Ai in blocks)


def test_column_form_follows_the_equations(case):
    problem, A, b, variance = case
    psi = variance * np.eye(N)
    for step in islice(forms.column_form(problem, LAM, Monitor()), 15):
        prior = np.kron(np.eye(M), psi)
        X = mean(A, b, prior)
        assert_allclose(step.mean, X, atol=1e-8)
        assert step.cost == pytest.approx(cost(A, b, prior))
        psi = (X @ X.T + gradient(A, prior, psi, np.hsplit(A, M))) / M


def test_column_scales_follow_the_equations(case, monkeypatch):
    monkeypatch.setattr(forms, "_STALLED", np.inf)  # They are then learned from the second step.
    problem, A, b, variance = case
    psi, nu, blocks = variance * np.eye(N), np.ones(M), np.hsplit(A, M)
    steps = forms.column_form(problem, LAM, Monitor(), learn_scales=True)
    for number, step in enumerate(islice(steps, 10)):
        prior = np.kron(np.diag(nu), psi)
        X = mean(A, b, prior)
        assert_allclose(step.mean, X, atol=1e-8)
        assert step.cost == pytest.approx(cost(A, b, prior))
        spread = sum(
            gradient(A, prior, v * psi, [Ai]) / v for v, Ai in zip(nu, blocks, strict=True)
        )
        psi = (X / nu @ X.T + spread) / M
        prior = np.kron(np.diag(nu), psi)
        seconds = (
            np.outer(x, x) + gradient(A, prior, v * psi, [Ai])
            for x, v, Ai in zip(mean(A, b, prior).T, nu, blocks, strict=True)
        )
        nu = np.array([np.trace(inv(psi) @ second) / N for second in seconds]) if number else nu


def test_symmetric_form_follows_the_equations(case):
    problem, A, b, variance = case
    psi_c, psi_r = variance * np.eye(N), variance * np.eye(M)
    for step in islice(forms.symmetric_form(problem, LAM, Monitor()), 15):
        bar_c, bar_r = np.kron(np.eye(M), psi_c), np.kron(psi_r, np.eye(N))
        X = mean(A, b, (bar_c + bar_r) / 2)
        assert_allclose(step.mean, X, atol=1e-7)
        psi_c = (X @ X.T + gradient(A, bar_c, psi_c, np.hsplit(A, M))) / M
        psi_r = (X.T @ X + gradient(A, bar_r, psi_r, [A[:, i::N] for i in range(N)])) / N


@pytest.mark.parametrize("noise", [0, 0.01])
def test_single_precision_in_faint_directions_keeps_to_the_same_path(noise, monkeypatch):
    planted = problems.gaussian((14, 11), 2, 90, correlated=True, noise=noise, seed=0)
    problem = Problem(planted.operator, planted.values)

    def path():
        steps = forms.symmetric_form(problem if noise else problem.whitened, noise, Monitor())
        return np.array([step.mean for step in islice(steps, 50)])

    double = path()
    monkeypatch.setattr(general, "_LARGE", 0)
    assert 0 < np.abs(path() - double).max() < 1e-3
    assert np.abs(path() - double)[-1].max() < 1e-5


@pytest.mark.parametrize("learn_scales", [False, True])
@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("generator", [problems.completion, problems.gaussian])
def test_column_cost_never_rises(generator, noise, learn_scales, monkeypatch):
    monkeypatch.setattr(forms, "_STALLED", np.inf)
    planted = generator((12, 9), 2, 70, noise=noise, seed=2)
    options = {"noise": noise, "method": "column", "learn_scales": learn_scales, "max_iter": 30}
    with pytest.warns(barm.RecoveryWarning):
        result = barm.recover(planted.operator, planted.values, **options)
    costs = np.array([step.cost for step in result.history])
    assert np.all(np.diff(costs) <= 1e-7)
    assert costs[-1] < costs[0] - 10


@pytest.mark.parametrize("method", ["symmetric", "column"])
@pytest.mark.parametrize("generator", [problems.completion, problems.gaussian])
def test_both_forms_recover_exact_data(generator, method):
    planted = generator((16, 20), 2, 210, seed=3)
    result = barm.recover(planted.operator, planted.values, method=method)
    assert (result.rank, result.converged, result.noise) == (2, True, 0)
    assert relative_error(result, planted) < 1e-6


def test_symmetric_form_learns_the_noise():
    planted = problems.completion((40, 30), 2, 700, noise=0.01, seed=0)
    result = barm.complete(planted.observed(), method="symmetric")
    assert result.noise == pytest.approx(0.01, rel=0.2)
    assert relative_error(result, planted) < 0.08
