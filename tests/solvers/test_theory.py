"""The paper's two lemmas and its theorem, numerically, with the column scales ν learned."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import barm
from barm import operators, problems
from barm._linalg.dense import Dense
from barm._models.lowrank.paper.posterior import posterior_for
from barm._models.lowrank.problem import Problem
from barm.metrics import relative_error

pytestmark = pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")
COLUMN = {"method": "column", "learn_scales": True, "noise": 0}


def cost(problem, psi, nu, lam):
    return posterior_for(problem, lambda: None).one_sided(psi, nu, lam).cost


def test_lemma_1_the_cost_prefers_the_lowest_rank_as_lambda_vanishes():
    """A feasible Ψ of rank k costs (p − mk) log λ, and the minimiser found has the true rank."""
    (n, m), r, p, random = (8, 12), 2, 84, np.random.default_rng(0)
    planted = problems.gaussian((n, m), r, p, seed=0)
    problem, nu = Problem(planted.operator, planted.values), random.uniform(0.5, 2, m)
    for k in range(r, 6):
        basis = np.hstack([planted.factors[0], random.standard_normal((n, k - r))])
        high, low = (cost(problem, basis @ basis.T, nu, lam) for lam in (1e-5, 1e-7))
        assert (low - high) / np.log(1e-2) == pytest.approx(p - m * k, abs=0.05)
    wrong = random.standard_normal((n, r))
    assert cost(problem, wrong @ wrong.T, nu, 1e-7) > 1e6

    result = barm.recover(planted.operator, planted.values, **COLUMN)
    assert result.rank == r
    assert relative_error(result, planted) < 1e-6


def test_lemma_2_rescaling_the_operator_rescales_the_solution():
    """With Ã = A·diag(αᵢΓ), the cost at (Γ⁻¹ΨΓ⁻ᵀ, ν/α²) is unchanged, and X̃ = Γ⁻¹X/α."""
    planted, random = problems.gaussian((8, 12), 2, 84, seed=0), np.random.default_rng(1)
    gamma, alpha = np.eye(8) + 0.2 * random.standard_normal((8, 8)), random.uniform(0.5, 2, 12)
    scaled = Dense(gamma.T @ planted.operator.as_array() * alpha)
    root, nu, inverse = (
        random.standard_normal((8, 8)),
        random.uniform(0.5, 2, 12),
        np.linalg.inv(gamma),
    )
    psi = root @ root.T
    before = cost(Problem(planted.operator, planted.values), psi, nu, 1e-8)
    after = cost(Problem(scaled, planted.values), inverse @ psi @ inverse.T, nu / alpha**2, 1e-8)
    assert after == pytest.approx(before)
    result = barm.recover(scaled, planted.values, **COLUMN)
    assert_allclose(gamma @ result.matrix * alpha, planted.matrix, atol=1e-5)


def spanning_tree(n, m, random):
    """n + m − 1 entries that connect everything, with at least two in each column."""
    mask, rows = np.zeros((n, m), dtype=bool), random.permutation(n)
    for column in range(m):
        mask[[rows[random.integers(column + 1)], rows[column + 1]], column] = True
    mask[rows[m + 1 :], random.integers(m, size=n - m - 1)] = True
    return mask


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("seed", range(4))
def test_theorem_1_rank_one_from_the_fewest_entries(seed):
    random = np.random.default_rng(seed)
    mask = spanning_tree(8, 4, random)
    truth = np.outer(*(random.uniform(0.5, 2, k) * random.choice([-1, 1], k) for k in (8, 4)))
    assert (mask.sum(), mask.sum(axis=0).min() >= 2) == (8 + 4 - 1, True)
    X = np.where(mask, truth, np.nan)
    assert relative_error(barm.complete(X, **COLUMN), truth) < 1e-3
    assert relative_error(barm.complete(X), truth) < 1e-6


def test_theorem_1_for_entries_of_a_transformed_matrix():
    random = np.random.default_rng(0)
    mask, W = spanning_tree(8, 4, random), np.eye(8) + 0.2 * random.standard_normal((8, 8))
    truth = np.outer(random.uniform(0.5, 2, 8), random.uniform(0.5, 2, 4))
    operator = operators.block_diagonal([W[seen] for seen in mask.T])
    assert relative_error(barm.recover(operator, operator(truth), **COLUMN), truth) < 1e-3
