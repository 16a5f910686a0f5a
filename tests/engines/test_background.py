"""A background and a foreground."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import barm


def named(result):
    cells = np.zeros(result.shape, dtype=bool)
    cells[result.outliers] = True
    return cells


def planted(shape, rank, share, seed=0):
    random = np.random.default_rng(seed)
    low = random.standard_normal((shape[0], rank)) @ random.standard_normal((rank, shape[1]))
    wild = random.random(shape) < share
    return low, low + wild * random.uniform(-10, 10, shape), wild


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(("noise", "swing"), [(0, 0), (0.5, 0), (0.5, 0.3)])
def test_a_square_that_crosses_a_scene(noise, swing):
    random = np.random.default_rng(0)
    light = 1 + swing * np.linspace(-0.5, 0.5, 50)[:, None]
    scene, square = light * random.integers(40, 150, 24 * 32), np.zeros((50, 24, 32), dtype=bool)
    for frame in range(50):
        square[frame, 9:15, frame // 2 : frame // 2 + 6] = True
    square = square.reshape(50, -1)
    frames = np.where(square, 250, scene) + noise * random.standard_normal(scene.shape)
    result = barm.separate(frames.round().astype(np.uint8))
    assert result.rank == 1
    assert named(result)[square].all()
    assert named(result)[~square].mean() < 0.01
    assert np.abs(result.matrix - scene).max() < 1


@pytest.mark.parametrize(("rank", "share", "seen"), [(1, 0.2, 1), (4, 0.1, 0.7), (15, 0.1, 1)])
def test_planted_problems_are_exact(rank, share, seen):
    low, X, wild = planted((100, 80), rank, share)
    known = np.random.default_rng(1).random(X.shape) < seen
    result = barm.separate(np.where(known, X, np.nan))
    assert (result.rank, result.noise, result.status) == (rank, 0, barm.Status.CONVERGED)
    assert_allclose(result.matrix, low, atol=1e-8)
    assert_array_equal(named(result), wild & known)


def test_rank_weights_and_limits():
    low, X, _ = planted((60, 50), 3, 0.05)
    assert barm.separate(X, rank=2).rank == 2
    weights = np.ones(X.shape)
    weights[:, :2], weights[::2, 2] = 5, 0
    assert_allclose(barm.separate(X, weights=weights).matrix, low, atol=1e-7)
    with pytest.warns(barm.RecoveryWarning, match="iteration limit"):
        assert barm.separate(X, max_iter=1).n_iter == 1
    assert not barm.separate(np.zeros((4, 5))).matrix.any()


def test_the_command_writes_either_or_both(cli):
    low, X, wild = planted((40, 30), 2, 0.05)
    np.savetxt("in.csv", X, delimiter=",")
    outcome = cli("separate", "in.csv", "-o", "back.csv", "--foreground", "front.npy", "--json")
    assert json.loads(outcome.out)["rank"] == 2
    assert_allclose(np.loadtxt("back.csv", delimiter=","), low, atol=1e-8)
    assert_allclose(np.load("front.npy"), X - low, atol=1e-8)
    alone = cli("separate", "in.csv", "--foreground", "front.csv")
    assert not alone.out
    assert_array_equal(np.loadtxt("front.csv", delimiter=",") != 0, wild)
    assert len(cli("separate", "in.csv").out.splitlines()) == 40
    assert cli("separate", "in.csv", "--foreground", "in.csv").code
