"""Stacks, DataArrays and Dask arrays in `complete` and `separate`."""

import copy
import pickle
from collections import namedtuple

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fields import clouds, interpolated, weather
from scipy.ndimage import gaussian_filter

import barm
from barm._engines import arrays
from barm._stacks import solve, tiles

Solved = namedtuple("Solved", "learned errors covered")
THIRDS = slice(30), slice(36, 72), slice(80, None)


def rmse(estimate, truth, cells):
    return np.sqrt(np.mean((np.asarray(estimate) - truth)[cells] ** 2))


@pytest.fixture(scope="module")
def cloudy():
    """The truth, with land in a corner; what is given; and the result."""
    truth = weather((40, 24, 28), seed=3)
    truth[:, :4, :5] = np.nan
    given = np.where(clouds(truth.shape), np.nan, truth)
    given[[7, 21]] = np.nan
    return truth, given, barm.complete(given)


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(solve, "_WHOLE_FIELD", 1)
    monkeypatch.setattr(tiles, "CELLS", 22_000)


def test_clouds_are_filled_with_honest_error_bars(cloudy):
    truth, given, result = cloudy
    gaps = np.isnan(given) & ~np.isnan(truth)
    error = rmse(result.matrix, truth, gaps)
    assert error < 0.6 * rmse(interpolated(given), truth, gaps)
    assert (
        0.85 < np.mean((np.abs(result.matrix - truth) < 1.645 * result.predictive_std)[gaps]) < 0.96
    )
    assert 0.7 < result.expected_error / error < 1.7
    assert result.converged and result.determined[gaps].mean() > 0.9


def test_a_missing_frame_is_filled_from_its_neighbours(cloudy):
    truth, given, result = cloudy
    lost = np.isnan(given).all(axis=(1, 2), keepdims=True) & ~np.isnan(truth)
    assert rmse(result.matrix, truth, lost) < 0.8 * rmse(interpolated(given), truth, lost)


def test_land_stays_empty_and_the_factors_give_the_rest(cloudy):
    truth, _, result = cloudy
    for values in (result.matrix, result.std, result.predictive_std):
        assert np.array_equal(np.isnan(values), np.isnan(truth))
    assert not result.determined[np.isnan(truth)].any()
    U, s, Vt = result.factors
    assert np.allclose((U * s @ Vt).reshape(truth.shape), np.nan_to_num(result.matrix))
    assert result.predict(3, 5 * 28 + 6) == result.matrix[3, 5, 6]


def test_draws_have_the_stated_mean_and_spread_and_err_together(cloudy):
    truth, given, result = cloudy
    draws, gaps = result.sample(60, random_state=0), np.isnan(given) & ~np.isnan(truth)
    scores = (draws[:, gaps] - result.matrix[gaps]) / result.std[gaps]
    assert abs(scores.mean()) < 0.05 and scores.std() == pytest.approx(1, abs=0.08)
    errors = np.nanmean(result.matrix - truth, axis=(1, 2))
    assert 0.5 < np.std(errors / np.nanmean(draws, axis=(2, 3)).std(axis=0)) < 1.6


def test_a_saved_stack_opens_whole(cloudy, tmp_path):
    result = cloudy[2]
    result.save(tmp_path / "stack.npz")
    again = barm.load(tmp_path / "stack.npz")
    for name in ("matrix", "predictive_std", "determined"):
        assert np.allclose(getattr(again, name), getattr(result, name), equal_nan=True)
    draws = (each.sample(1, random_state=1) for each in (again, result))
    assert np.allclose(*draws, equal_nan=True) and again.advice == result.advice


def test_a_result_can_pass_between_processes(cloudy):
    assert np.array_equal(copy.deepcopy(cloudy[2]).determined, cloudy[2].determined)
    assert len(pickle.dumps(cloudy[2])) > cloudy[1].size


def test_a_data_array_keeps_its_labels_wherever_time_stands(cloudy):
    _, given, plain = cloudy
    coords = {"day": pd.date_range("2020", periods=40), "lat": np.arange(24.0)}
    array = xr.DataArray(given, coords, ("day", "lat", "lon"), "sst", {"units": "K"})
    turned = array.transpose("lat", "day", "lon")
    result = barm.complete(turned)
    xr.testing.assert_identical(result.matrix, turned.copy(data=plain.matrix.swapaxes(0, 1)))
    assert result.std.dims == result.determined.dims == turned.dims
    assert result.sample(2).shape == (2, 24, 40, 28) and len(result.factors[0]) == 40


@pytest.mark.parametrize("smooth", [True, False])
def test_an_exact_stack_is_recovered_exactly(smooth):
    random = np.random.default_rng(0)
    U, V = (random.standard_normal((n, 3)) for n in (30, 12 * 5 * 3))
    truth = (U.cumsum(0) @ V.cumsum(0).T if smooth else U @ V.T).reshape(30, 12, 5, 3)
    result = barm.complete(np.where(random.random(truth.shape) < 0.4, np.nan, truth))
    assert result.rank == 3 and np.allclose(result.matrix, truth, atol=1e-6)


def test_spikes_are_named_and_do_no_harm(cloudy):
    truth, given, clean = cloudy
    bad = (np.random.default_rng(0).random(given.shape) < 0.003) & ~np.isnan(given)
    result, gaps = barm.complete(given + 40 * bad), np.isnan(given) & ~np.isnan(truth)
    assert bad[result.outliers].all() and len(result.outliers[0]) > 0.9 * bad.sum()
    assert rmse(result.matrix, truth, gaps) < 1.3 * rmse(clean.matrix, truth, gaps)


def test_frames_that_nothing_predicts_are_marked():
    truth = weather((30, 20, 20), seed=1, memory=0)
    given = np.where(clouds(truth.shape, share=0.3), np.nan, truth)
    given[[4, 11, 23]] = np.nan
    result = barm.complete(given)
    assert result.determined[[4, 11, 23]].mean() < 0.5 and 11 in result.undetermined_rows


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_unit_does_not_matter(cloudy, scale):
    _, given, result = cloudy
    assert np.allclose(
        barm.complete(given * scale).matrix / scale, result.matrix, atol=0.02, equal_nan=True
    )


@pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")
@pytest.mark.parametrize("shape", [(2, 30, 30), (300, 2, 2), (12, 1, 14, 9), (1, 6, 6), (3, 2, 2)])
def test_odd_shapes_and_constants(shape):
    hidden = np.random.default_rng(0).random(shape) < 0.2
    shown = np.broadcast_to(~hidden.all(axis=0), shape)
    assert np.allclose(barm.complete(np.where(hidden, np.nan, 7.0)).matrix[shown], 7)
    truth = weather(shape, seed=0)
    result = barm.complete(np.where(hidden, np.nan, truth))
    assert np.mean((np.abs(result.matrix - truth) <= 3 * result.predictive_std + 1e-6)[shown]) > 0.9


def test_a_run_that_is_cut_short_vouches_for_nothing(cloudy):
    with pytest.warns(barm.RecoveryWarning, match="iteration limit"):
        result = barm.complete(cloudy[1], max_iter=1)
    assert not result.determined.any() and np.isfinite(result.matrix[:, 5:]).all()


def test_tiles_on_dask_give_the_answer_in_memory(cloudy, small_tiles):
    (truth, given, whole), chunks = cloudy, (7, 9, 11)
    lazy, tiled = barm.complete(xr.DataArray(da.from_array(given, chunks))), barm.complete(given)
    assert "tiles" in repr(lazy) and lazy.matrix.chunks == da.from_array(given, chunks).chunks
    matrix, std = da.compute(lazy.matrix.data, lazy.std.data)
    assert np.allclose([matrix, std], [tiled.matrix, tiled.std], atol=1e-3, equal_nan=True)
    gaps = np.isnan(given) & ~np.isnan(truth)
    assert rmse(matrix, truth, gaps) < 1.3 * rmse(whole.matrix, truth, gaps)
    assert tiled.n_measurements == np.sum(~np.isnan(given))


@pytest.fixture
def tiled(monkeypatch):
    """Solves a field of three tiles, and says which of them learned a model for themselves."""
    monkeypatch.setattr(solve, "_WHOLE_FIELD", 1)
    monkeypatch.setattr(tiles, "CELLS", 60_000)
    field = gaussian_filter(np.random.default_rng(0).standard_normal((108, 36, 40)), 2) * 30
    field += 0.03 * np.random.default_rng(1).standard_normal(field.shape)

    def solved(truth=lambda field: field, lost=()):
        values, gaps = truth(field.copy()), clouds(field.shape, share=0.4)
        gaps[list(lost)] = True
        result = barm.complete(np.where(gaps, np.nan, values))
        histories = (piece.recovery.history for piece in result._pieces)
        inside = np.abs(result.matrix - values) < 1.645 * result.predictive_std
        return Solved(
            [any(step.stage == "harmonic" for step in own) for own in histories],
            [rmse(result.matrix[part], values[part], gaps[part]) for part in THIRDS],
            [inside[part][gaps[part]].mean() for part in THIRDS],
        )

    return solved


def test_tiles_apply_one_model_and_lose_little(tiled, monkeypatch):
    shared = tiled()
    monkeypatch.setattr(arrays, "shared", lambda task, monitor: None)
    apart = tiled()
    assert not any(shared.learned) and all(apart.learned)
    assert np.mean(shared.errors) < 1.1 * np.mean(apart.errors)
    assert min(shared.covered) > 0.84 and max(shared.covered) < 0.97


def test_a_tile_that_is_unlike_the_first_keeps_honest_error_bars(tiled):
    def noisier_at_first(field):
        field[:38] += np.random.default_rng(2).standard_normal(field[:38].shape)
        return field

    def flat_in_the_middle(field):
        field[30:78] = 0
        return field

    for change in (noisier_at_first, flat_in_the_middle):
        found = tiled(change)
        assert min(found.covered[::2]) > 0.78
    assert tiled(lambda field: field * (np.arange(108) >= 42)[:, None, None]).errors[0] < 1e-3


def test_a_tile_with_other_gaps_than_the_first_learns_for_itself(tiled):
    assert tiled(lost=[10, 11]).learned == [True, False, False]


def test_repeated_frames_pass_neither_for_a_rank_nor_for_evidence():
    field = weather((14, 40, 40), seed=1)
    truth, gaps = (np.repeat(own, 4, axis=0) for own in (field, clouds(field.shape)))
    result = barm.complete(np.where(gaps, np.nan, truth), fill_unseen=True)
    assert rmse(result.matrix, truth, gaps) < 0.3 * rmse(truth.mean(axis=0), truth, gaps)
    assert np.mean((np.abs(result.matrix - truth) < 1.645 * result.predictive_std)[gaps]) > 0.8


@pytest.mark.slow
def test_a_tile_with_nothing_in_it_is_a_marked_guess(small_tiles, tmp_path):
    given = weather((560, 12, 12), seed=0)
    given[np.random.default_rng(0).random(given.shape) < 0.2] = given[280:] = np.nan
    with pytest.warns(barm.RecoveryWarning):
        result = barm.complete(given)
    assert not result.determined[320:].any() and result.determined[:250].mean() > 0.99
    assert np.all(result.std[-1] >= 0.99 * np.nanstd(given, axis=0))
    result.save(tmp_path / "tiles.npz")
    assert np.allclose(barm.load(tmp_path / "tiles.npz").std, result.std)


def test_a_large_dask_matrix_is_solved_in_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "CELLS", 2_500)
    random = np.random.default_rng(0)
    truth = random.standard_normal((700, 2)) @ random.standard_normal((2, 30))
    given = np.ma.masked_where(random.random(truth.shape) < 0.3, truth)
    result = barm.complete(da.from_array(given, (100, 7), asarray=False))
    assert isinstance(result.matrix, da.Array) and np.allclose(result.matrix, truth)
    assert result.converged and result.rank == 2


def test_separate_takes_a_video():
    background = np.random.default_rng(0).integers(40, 120, (16, 20))
    frames = np.repeat(background[None], 30, axis=0).astype(np.uint8)
    for number, frame in enumerate(frames):
        frame[5:9, number // 2 : number // 2 + 4] = 250
    result = barm.separate(frames)
    assert np.allclose(result.matrix, background)
    assert np.array_equal(result.outliers, np.nonzero(frames == 250))


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.full((3, 4, 5), np.nan), "no observed entries"),
        (np.full((3, 4, 5), np.inf), "infinity"),
        (xr.Dataset({"a": (("x", "y"), np.eye(2))}), "one of its variables: a"),
        (xr.DataArray(1.0), "one or more axes"),
    ],
)
def test_bad_arrays_are_named(X, message):
    with pytest.raises(ValueError, match=message):
        barm.complete(X)
