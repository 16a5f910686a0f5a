"""A Dask matrix with few entries, whose blocks share their factors."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse

import barm
from barm._stacks import shared, tiles

RANDOM = np.random.default_rng(0)
TRUTH = RANDOM.standard_normal((1200, 2)) @ RANDOM.standard_normal((2, 400)) + 3
SEEN = (RANDOM.random(TRUTH.shape) < 0.08) & (np.arange(1200) != 7)[:, None]
NOISE = RANDOM.normal(0, 0.2, TRUTH.shape)
pytestmark = pytest.mark.filterwarnings("ignore:.*gaps undetermined:barm.RecoveryWarning")


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "CELLS", 10_000)


def lazily(values):
    return barm.complete(da.from_array(values, (250, 150)))


def test_gathered_entries_give_the_answer_in_memory(tmp_path):
    values = np.where(SEEN, TRUTH + NOISE, np.nan)
    values[0, 0] = 0  # A zero is an entry.
    found, known = lazily(values), ~np.isnan(values)
    expected = barm.complete(scipy.sparse.coo_array((values[known], np.nonzero(known))))
    assert found.matrix.chunksize == (250, 150) and found.n_measurements == known.sum()
    found.save(tmp_path / "found.npz")
    for result in (found, barm.load(tmp_path / "found.npz")):
        for name in ("matrix", "std", "predictive_std", "determined"):
            assert np.allclose(np.asarray(getattr(result, name)), getattr(expected, name))


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_sweeps_are_as_good_when_the_entries_are_too_many(monkeypatch, turn):
    values = turn(np.where(SEEN, TRUTH + NOISE, np.nan))
    best = np.linalg.norm(turn(barm.complete(values).matrix - turn(TRUTH))[8:])
    monkeypatch.setattr(shared, "GATHERED", 14_000)
    found = lazily(values)
    missed, std = (turn(np.asarray(own))[8:] for own in (found.matrix - turn(TRUTH), found.std))
    assert "shared" in {step.stage for step in found.history}
    assert np.linalg.norm(missed) < 1.05 * best
    assert 0.86 < np.mean(np.abs(missed) < 1.645 * std) < 0.94
    assert np.flatnonzero(~turn(np.asarray(found.determined)).all(axis=1)).tolist() == [7]


def test_sweeps_recover_an_exact_matrix_among_outliers(monkeypatch):
    monkeypatch.setattr(shared, "GATHERED", 20_000)
    wild = SEEN & (NOISE > 0.45)
    found = lazily(np.where(SEEN, TRUTH + 40 * wild, np.nan))
    assert np.allclose(found.matrix[8:].compute(), TRUTH[8:], atol=1e-6)
    assert np.array_equal(found.outliers, np.nonzero(wild))
