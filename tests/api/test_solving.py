"""Hard problems, solved with default arguments. The full tables are in benchmarks/."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import barm
from barm import problems
from barm._models.lowrank.exact import proposers
from barm._models.lowrank.factored.state import _Band
from barm.metrics import relative_error


@pytest.mark.slow_after(3)
@pytest.mark.parametrize(
    ("shape", "rank", "size", "spectrum"),
    [
        ((40, 40), 9, 799, {}),
        ((100, 100), 14, 2741, {}),
        ((60, 130), 12, 2250, {"decay": 0.8}),
        ((150, 150), 43, 11250, {}),
        ((1000, 1000), 5, 14963, {"condition": 1e5}),
    ],
)
def test_completion_near_the_limit(shape, rank, size, spectrum):
    planted = problems.completion(shape, rank, size, covered=True, seed=0, **spectrum)
    result = barm.complete(planted.observed())
    assert (result.rank, result.noise, result.status) == (rank, 0, barm.Status.CONVERGED)
    assert relative_error(result, planted) < 1e-9


def test_correlated_measurements_near_the_limit():
    planted = problems.gaussian((30, 24), 5, 260, correlated=True, seed=0)
    result = barm.recover(planted.operator, planted.values)
    assert result.rank == 5
    assert relative_error(result, planted) < 1e-9


def test_a_large_mean_does_not_hide_the_other_directions():
    planted = problems.completion((80, 70), 9, 1560, covered=True, seed=0)
    result = barm.complete(planted.observed() + 100)
    assert result.rank == 10
    assert_allclose(result.matrix, planted.matrix + 100, atol=1e-6)


@pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")
def test_auto_falls_back_to_the_full_form(monkeypatch):
    monkeypatch.setattr(proposers, "annealed", lambda *_: iter(()))
    monkeypatch.setattr(proposers, "rank_continuation", lambda *_: iter(()))
    planted = problems.completion((30, 30), 7, 382, covered=True, seed=0)
    result = barm.complete(planted.observed())
    assert "symmetric" in {step.stage for step in result.history}
    assert relative_error(result, planted) < 1e-9


@pytest.mark.slow
def test_a_fit_that_leaves_only_noise_is_kept_against_one_that_follows_the_noise():
    """Here the search meets a fit of rank 43, at the information limit, whose cost is lower."""
    planted = problems.completion((150, 150), 35, 11250, noise=0.01, seed=[0, 150, 35, 11250])
    result = barm.complete(planted.observed())
    assert result.rank == 35 and relative_error(result, planted) < 0.04


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("rank", [10, 23])
def test_noise_is_learned(rank):
    planted = problems.completion((100, 100), rank, 5000, noise=0.01, seed=0)
    result = barm.complete(planted.observed())
    told = barm.complete(planted.observed(), rank=rank, noise=0)
    assert result.rank == told.rank == rank
    assert result.noise == pytest.approx(0.01, rel=0.2)
    assert relative_error(result, planted) < 1.05 * relative_error(told, planted)


def test_noise_behind_a_correlated_operator():
    planted = problems.gaussian((20, 16), 2, 250, correlated=True, noise=1.0, seed=0)
    result = barm.recover(planted.operator, planted.values)
    told = barm.recover(planted.operator, planted.values, rank=2, noise=0)
    assert result.rank == 2
    assert result.noise == pytest.approx(1.0, rel=0.3)
    assert relative_error(result, planted) < 1.1 * relative_error(told, planted)


def test_a_given_noise_is_used():
    planted = problems.completion((60, 50), 3, 1500, noise=0.01, seed=0)
    right, high = (barm.complete(planted.observed(), noise=noise) for noise in (0.01, 1.0))
    assert (right.rank, right.noise) == (3, 0.01)
    assert relative_error(right, planted) < 0.04
    assert high.factors[1].sum() < 0.97 * right.factors[1].sum()


def test_a_fill_that_runs_wild_is_reported():
    with pytest.warns(barm.RecoveryWarning, match="far larger"):
        result = barm.complete([[0.01, 1], [1, np.nan]], rank=1, noise=0)
    assert result.matrix[1, 1] == pytest.approx(100)


@pytest.mark.parametrize(
    ("variance", "rank", "noise"),
    [
        *((0, rank, noise) for rank in (1, 3, 5) for noise in ("auto", 0)),
        *((0.01, rank, "auto") for rank in (1, 3, 5)),
    ],
)
def test_a_given_rank_is_returned(variance, rank, noise):
    planted = problems.completion((40, 30), 3, 800, noise=variance, seed=0)
    result = barm.complete(planted.observed(), rank=rank, noise=noise)
    U, s, Vt = result.factors
    assert result.rank == rank
    assert np.count_nonzero(s) == (rank if variance else min(rank, 3))
    assert_allclose(U.T @ U, np.eye(rank), atol=1e-10)
    assert_allclose(Vt @ Vt.T, np.eye(rank), atol=1e-10)
    assert relative_error(result, planted) < (0.85 if rank < 3 else 0.1 if variance else 1e-9)


def test_fixed_rank_on_a_complete_matrix_is_the_truncated_svd():
    X = np.random.default_rng(0).standard_normal((20, 15)) * np.geomspace(1, 0.05, 15)
    U, s, Vt = np.linalg.svd(X)
    assert_allclose(barm.complete(X, rank=3, noise=0).matrix, U[:, :3] * s[:3] @ Vt[:3], atol=1e-4)


def test_shrinkage_inverts_the_optimal_shrinker():
    n, m, spike = 300, 100, np.array([14.0, 20, 100])
    seen = np.sqrt((spike**2 + n) * (spike**2 + m)) / spike
    cosines = [(spike**4 - n * m) / (spike**4 + side * spike**2) for side in (n, m)]
    band = _Band(np.sqrt(n) + np.sqrt(m), np.sqrt(n) - np.sqrt(m))
    kept = band.shrunk(seen)
    assert_allclose(kept, spike * np.sqrt(cosines[0] * cosines[1]))
    assert_allclose(kept + band.shrinkage(kept)[0], seen)


@st.composite
def small_problems(draw, generator=problems.completion, noises=(0.0, 0.01), **options):
    n, m, rank = draw(st.integers(20, 36)), draw(st.integers(20, 36)), draw(st.integers(1, 3))
    noise, seed = draw(st.sampled_from(noises)), draw(st.integers(0, 2**16))
    size = int((0.6 if noise else 0.4) * n * m)
    return generator((n, m), rank, size, noise=noise, seed=seed, **options)


@settings(max_examples=8)
@given(small_problems(covered=True), st.sampled_from([1e-9, -3.0, 1e9, 1e150]))
def test_scale(planted, factor):
    plain, scaled = barm.complete(planted.observed()), barm.complete(factor * planted.observed())
    assert relative_error(scaled.matrix / factor, plain) < 1e-6
    assert scaled.noise == pytest.approx(plain.noise * factor**2, rel=1e-4, abs=0)


@settings(max_examples=8)
@given(small_problems(covered=True), st.integers(0, 2**16))
def test_permutation(planted, seed):
    order = np.ix_(*map(np.random.default_rng(seed).permutation, planted.shape))
    plain, shuffled = barm.complete(planted.observed()), barm.complete(planted.observed()[order])
    assert relative_error(shuffled, plain.matrix[order]) < 1e-5


@settings(max_examples=8)
@given(small_problems(covered=True))
def test_transposition(planted):
    plain, flipped = barm.complete(planted.observed()), barm.complete(planted.observed().T)
    assert relative_error(flipped, plain.matrix.T) < 1e-5


@settings(max_examples=10)
@given(small_problems(problems.gaussian, noises=[0.0]), st.sampled_from([1.0, 1e3, 1e7]))
def test_invertible_mixing_of_exact_measurements(planted, condition):
    p, random = planted.operator.size, np.random.default_rng(0)
    P, Q = (np.linalg.qr(random.standard_normal((p, p)))[0] for _ in range(2))
    mixing = P * np.geomspace(1, condition, p) @ Q
    mixed = barm.recover(
        np.tensordot(mixing, planted.operator.as_array(), 1), mixing @ planted.values
    )
    assert mixed.rank == planted.rank
    assert relative_error(mixed, planted) < 1e-7
