import cvxpy as cp
import numpy as np
import pytest

import barm
from barm import metrics, problems
from barm.metrics import relative_error

BLIND = ["nuclear", "irls0", "vsbl", "irnn", "irnn-scad", "irnn-log", "irnn-mcp", "irnn-etp"]


@pytest.mark.parametrize("generator", [problems.completion, problems.gaussian, problems.rank_one])
@pytest.mark.parametrize("method", [*BLIND, "niht", "altmin", "gnmr"])
def test_an_easy_problem_is_recovered(method, generator):
    planted = generator((20, 16), 2, 240, seed=0)
    arguments = planted.operator, 1e-7 * planted.values
    if method == "vsbl" and generator is not problems.completion:
        with pytest.raises(ValueError, match="only completion"):
            barm.recover(*arguments, method=method)
        return
    result = barm.recover(*arguments, method=method, rank=None if method in BLIND else 2)
    assert (result.rank, result.converged) == (2, True)
    assert relative_error(1e7 * result.matrix, planted) < 1e-3


@pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")
@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("generator", [problems.completion, problems.gaussian])
def test_the_nuclear_norm_agrees_with_cvxpy_where_it_fails(generator, noise):
    planted = generator((12, 10), 3, 66, seed=0)
    A, X = planted.operator.as_array().reshape(66, -1), cp.Variable((12, 10))
    misfit = A @ cp.vec(X, order="C") - planted.values
    weight = np.sqrt(noise * np.sum(A**2) / 120) * (12**0.5 + 10**0.5)
    penalised = cp.Problem(cp.Minimize(cp.sum_squares(misfit) / 2 + weight * cp.normNuc(X)))
    (penalised if noise else cp.Problem(cp.Minimize(cp.normNuc(X)), [misfit == 0])).solve(
        cp.SCS, eps=1e-9
    )
    result = barm.recover(planted.operator, planted.values, method="nuclear", noise=noise)
    assert relative_error(X.value, planted) > 0.05
    assert relative_error(result, X.value) < 1e-4


@pytest.mark.slow
def test_irls0_on_a_published_hard_problem():
    planted = problems.completion((40, 40), 9, 799, covered=True, seed=0)
    assert relative_error(barm.complete(planted.observed(), method="irls0"), planted) < 1e-3


@pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")
@pytest.mark.parametrize("generator", [problems.completion, problems.gaussian])
def test_irls0_told_the_noise_errs_by_about_that_much(generator):
    planted = generator((20, 16), 2, 240, noise=1e-4, seed=0)
    result = barm.recover(planted.operator, planted.values, method="irls0", noise=1e-4)
    best = barm.recover(planted.operator, planted.values, rank=2, noise=0)
    assert relative_error(result, planted) < 2 * relative_error(best, planted)


@pytest.mark.parametrize("method", ["niht", "altmin", "gnmr"])
def test_the_rank_is_asked_for(method):
    with pytest.raises(ValueError, match="needs the rank"):
        barm.complete([[1, 2]], method=method)


def test_generators_and_metrics():
    planted = problems.completion((60, 40), 4, 300, covered=True, condition=1e3, noise=0.25, seed=0)
    seen = ~np.isnan(planted.observed())
    assert (seen.sum(), seen.sum(axis=1).min(), planted.recoverable) == (300, 4, False)
    assert np.nanvar(planted.observed() - planted.matrix) == pytest.approx(0.25, rel=0.2)
    assert metrics.spectral_gap(planted.matrix, 1) == pytest.approx(10)
    assert (metrics.spectral_gap(planted, 4), metrics.spectral_gap(planted, 5)) == (np.inf, 0)
    U, s, Vt = planted.factors
    assert relative_error((U, 1.5 * s, Vt), planted) == pytest.approx(0.5)
    assert metrics.freedom_ratio((50, 50), 11, 979) == 1
    assert (
        metrics.frequency_of_success([1e-4, 1e-2])
        == metrics.frequency_of_rank_success([2, 1e4])
        == 0.5
    )
    assert metrics.nmae([1, 2], [3, 2]) == 1 / 1.6
