"""Real arrays with any number of axes: factors along each, a field, cycles and coordinates."""

from itertools import permutations

import array_cases
import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from fields import clouds, weather
from intervals import assert_honest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import barm

pytestmark = pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")


def rmse(estimate, truth, cells):
    return np.sqrt(np.mean((np.asarray(estimate) - truth)[cells] ** 2))


def covers(result, truth, cells):
    inside = np.abs(np.asarray(result.matrix) - truth) <= 1.645 * np.asarray(result.predictive_std)
    return inside[cells].mean()


def assert_covers(result, truth, cells, **bounds):
    assert_honest((result.matrix - truth)[cells], result.predictive_std[cells], **bounds)


def hide(truth, share, seed=0):
    hidden = np.random.default_rng([seed, 5]).random(truth.shape) < share
    return np.where(hidden, np.nan, truth), hidden


def products(shape, rank, seed=0):
    random = np.random.default_rng(seed)
    sides = [random.standard_normal((length, rank)) for length in shape]
    return np.einsum(
        *(x for n, side in enumerate(sides) for x in (side, [n, 9])), range(len(shape))
    )


def traffic(seed=0, days=21):
    """Counts at 12 places × days × 24 hours, with quiet weekends and days that differ."""
    random, hours = np.random.default_rng(seed), np.arange(24)
    peaks = np.exp(-((hours - np.array([[8], [13], [18]])) ** 2) / 5)
    weeks = np.where(np.arange(days) % 7 < 5, [[1], [0.4], [1]], [[0.2], [1], [0.5]])
    weeks = weeks * random.lognormal(0, 0.15, weeks.shape)
    rates = np.einsum("pk,kd,kh->pdh", random.lognormal(5, 0.6, (12, 3)), weeks, peaks) + 5
    return random.poisson(rates).astype(float)


def waves(times, noise=0.02):
    time, y, x = np.ix_(times, np.arange(16), np.arange(18))
    values = np.sin(x / 5 + time / 6) + np.cos(y / 4 - time / 9)
    return values + noise * np.random.default_rng(0).standard_normal(values.shape)


@pytest.mark.parametrize(
    ("shape", "rank", "seen"), [((12,) * 4, 3, 0.08), ((20,) * 3, 3, 0.15), ((40, 9, 25), 5, 0.2)]
)
def test_an_array_of_low_rank_along_all_axes_is_exact(shape, rank, seen):
    truth = products(shape, rank)
    result = barm.complete(hide(truth, 1 - seen)[0], fill_unseen=True)
    assert_allclose(result.matrix, truth, atol=1e-7)
    assert result.status is barm.Status.CONVERGED and result.determined.all()


def test_a_slice_that_an_exact_array_does_not_fix_is_a_guess():
    truth = products((15, 16, 17), 3)
    given = hide(truth, 0.8)[0]
    given[:, 4] = np.nan
    result = barm.complete(given, fill_unseen=True)
    assert not result.determined[:, 4].any() and np.delete(result.determined, 4, 1).all()
    assert_allclose(result.matrix[result.determined], truth[result.determined], atol=1e-7)


def test_noise_on_such_an_array_is_averaged_over_all_axes():
    truth = products((20, 22, 24), 3)
    noisy = truth + 0.1 * np.random.default_rng(1).standard_normal(truth.shape)
    given, hidden = hide(noisy, 0.6)
    assert rmse(barm.complete(given).matrix, truth, hidden) < 0.06


def test_the_order_of_the_axes_does_not_matter():
    truth = traffic(days=10)
    given, hidden = hide(truth, 0.6)
    errors = [
        rmse(barm.complete(given.transpose(o), fill_unseen=True).matrix, *turned)
        for o in list(permutations(range(3)))[::2]
        for turned in [(truth.transpose(o), hidden.transpose(o))]
    ]
    assert max(errors) < 1.01 * min(errors) < 1.4 * np.sqrt(truth.mean())


def test_hours_that_every_place_lacks_are_filled_if_asked():
    truth = traffic()
    hidden = np.broadcast_to(hide(truth[0], 0.2)[1], truth.shape)
    given = np.where(hidden, np.nan, truth)
    left, filled = barm.complete(given), barm.complete(given, fill_unseen=True)
    assert np.isnan(left.matrix[hidden]).all() and "fill_unseen" in left.advice
    assert rmse(filled.matrix, truth, hidden) < 0.2 * truth.std()
    assert 0.8 < covers(filled, truth, hidden) < 0.98 and "fill_unseen" not in filled.advice


@pytest.mark.slow
def test_a_log_does_as_well_as_the_same_log_in_days():
    truth = traffic()
    hidden = np.repeat(hide(truth[:, :, ::8], 0.3)[1], 8, axis=2)
    given = np.where(hidden, np.nan, truth)
    log = barm.complete(given.reshape(12, -1).T)
    folded = rmse(barm.complete(given, fill_unseen=True).matrix, truth, hidden)
    assert rmse(log.matrix.T.reshape(truth.shape), truth, hidden) < 1.15 * folded
    assert "repeat every 24" in log.advice


def test_a_series_is_filled_from_its_cycles(tmp_path):
    hours, random = np.arange(24 * 7 * 8 + 5), np.random.default_rng(0)
    truth = np.sin(hours * np.pi / 12) ** 3 + 1.5 * (hours // 24 % 7 > 4)
    truth += 0.1 * random.standard_normal(len(hours))
    hidden = np.repeat(random.random(len(hours)) < 0.15, 18)[: len(hours)]
    result = barm.complete(np.where(hidden, np.nan, truth))
    assert rmse(result.matrix, truth, hidden) < 0.16 and 0.8 < covers(result, truth, hidden) < 0.98
    assert result.sample(2).shape == (2, len(hours)) and len(result.outliers) == 1
    result.save(tmp_path / "series.npz")
    assert_allclose(barm.load(tmp_path / "series.npz").matrix, result.matrix)


def test_a_short_series_follows_its_trend():
    assert_allclose(barm.complete([0, 1, np.nan, 3, 4, 5]).matrix, np.arange(6), atol=0.15)
    assert_allclose(barm.complete([1, 2, np.nan, 4, 5, 6, np.nan, 8]).matrix[[2, 6]], [3, 7], 0.05)


def test_a_coordinate_gives_the_distances():
    days = np.array([1, 2, 16, 17, 26, 27, 28, 40, 41, 55, 56, 57, 70, 71, 72, 80])
    truth, lost = waves(days), np.isin(days, [16, 28, 41, 55, 72])
    dates = np.datetime64("2020-01-01") + days.astype("m8[D]")
    array = xr.DataArray(
        np.where(lost[:, None, None], np.nan, truth), {"t": dates}, ("t", "y", "x")
    )
    assert (
        rmse(barm.complete(array).matrix, truth, lost)
        < rmse(array.interpolate_na("t"), truth, lost) * 1.1
    )


def test_error_bars_widen_with_the_horizon():
    given = (truth := waves(np.arange(32))).copy()
    given[27:] = np.nan
    result = barm.complete(given)
    assert np.all(np.diff(result.std[27:].mean(axis=(1, 2))) > 0)
    assert_covers(result, truth, np.isnan(given), widest=4)


def test_a_jump_between_lost_frames_is_covered():
    truth = waves(np.arange(32)) + 4 * (np.arange(32) >= 17)[:, None, None]
    given = truth.copy()
    given[1::2] = np.nan
    assert_covers(barm.complete(given), truth, np.isnan(given))


@pytest.mark.slow
def test_cells_far_from_a_band_are_guesses():
    random, place = np.random.default_rng(0), np.arange(80)
    U, V = (gaussian_filter(random.standard_normal((80, 3)), (8, 0)) * 5 for _ in range(2))
    truth = U @ V.T + 0.02 * random.standard_normal((80, 80))
    distance = np.abs(place[:, None] - place)
    result = barm.complete(np.where(distance <= 8, truth, np.nan))
    assert result.determined[distance > 35].mean() < 0.05
    assert_covers(result, truth, distance > 8, least=0.7)


def test_a_skewed_field_gets_no_negative_fill():
    logs = weather((20, 24, 28), seed=2)
    truth = np.exp((logs - logs.mean()) / 2.5)
    result = barm.complete(np.where(hidden := clouds(truth.shape), np.nan, truth))
    assert result.matrix.min() > 0 and 0.8 < covers(result, truth, hidden) < 0.98
    U, s, Vt = result.factors
    assert_allclose((U * s @ Vt).reshape(truth.shape), result.matrix)


@pytest.mark.slow
def test_a_panel_that_is_never_negative_gets_no_negative_fill():
    random = np.random.default_rng(0)
    truth = np.exp(random.standard_normal((60, 5)) @ random.standard_normal((5, 40)) / 2)
    assert barm.complete(hide(truth, 0.6)[0]).matrix.min() >= 0


@pytest.mark.slow
def test_a_picture_with_holes():
    random = np.random.default_rng(0)
    truth = sum(w * gaussian_filter(random.standard_normal((120, 140)), w) * w for w in (1, 3, 9))
    hidden = gaussian_filter(random.standard_normal(truth.shape), 3) > 0
    result = barm.complete(np.where(hidden, np.nan, truth))
    error = rmse(result.matrix, truth, hidden)
    assert error < rmse(array_cases.harmonic(np.where(hidden, np.nan, truth)), truth, hidden)
    assert 0.85 < covers(result, truth, hidden) < 0.96
    assert result.expected_error == pytest.approx(error, rel=0.3)


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("shape", [(12, 12), (1, 12, 12)])
@pytest.mark.parametrize("name", ["a.tif", "a.nc"])
def test_the_command_fills_a_single_raster(cli, shape, name):
    truth = np.hypot(*np.ogrid[3:15, 5:17]).reshape(shape)
    given = truth.copy()
    given[..., 5, 6] = np.nan
    if name == "a.tif":
        tifffile.imwrite(name, given, photometric="minisblack")
    else:
        xr.DataArray(given, name="h").to_netcdf(name)
    assert cli("complete", name, "-o", "b.npy", "--plot", "b.png").code == 0
    assert_allclose(np.load("b.npy").reshape(shape), truth, atol=0.03)


def test_the_command_fills_unseen_cells_and_reads_coordinates(cli):
    days = np.array([1, 2, 16, 17, 26, 27, 28, 40, 41, 55, 56, 57])
    given = (truth := waves(days)).copy()
    given[:, 5, 6] = np.nan
    xr.DataArray(given, {"time": days}, ("time", "y", "x"), "h").to_netcdf("a.nc")
    assert cli("complete", "a.nc", "-o", "b.npy").failed_with("--fill-unseen")
    given[2] = np.nan
    xr.DataArray(given, {"time": days}, ("time", "y", "x"), "h").to_netcdf("a.nc")
    assert cli("complete", "a.nc", "-o", "b.npy", "--fill-unseen").code in (0, 3)
    assert rmse(np.load("b.npy"), truth, np.isnan(given)) < 0.2


def test_a_log_keeps_the_cells_that_are_exact_and_fills_the_others_from_time():
    random = np.random.default_rng(0)
    truth = random.standard_normal((400, 2)).cumsum(axis=0) @ random.standard_normal((2, 6))
    lone, blackouts = random.random(truth.shape) < 0.05, np.arange(400) % 40 == 20
    result = barm.complete(np.where(lone | blackouts[:, None], np.nan, truth))
    assert_allclose(result.matrix[~blackouts], truth[~blackouts], atol=1e-6)
    assert rmse(result.matrix, truth, blackouts) < 0.2 * truth.std()


def test_a_log_sets_aside_the_small_errors_that_its_exact_fit_shows():
    random = np.random.default_rng(0)
    truth = random.standard_normal((400, 2)).cumsum(axis=0) @ random.standard_normal((2, 12))
    given, wrong = truth.copy(), (np.array([7, 130, 333]), np.array([3, 0, 9]))
    given[wrong] += 1  # No more than a usual step, so it is no spike.
    given[20::40] = np.nan
    result = barm.complete(given)
    assert_allclose(result.outliers, wrong)
    assert_allclose(result.matrix[wrong], truth[wrong], atol=0.1)


def test_a_log_in_a_frame_follows_its_dates(tmp_path):
    random = np.random.default_rng(0)
    days = np.cumsum(random.choice([1, 1, 9], 300))
    truth = np.sin(days[:, None] / np.array([25, 37])) + 0.005 * random.standard_normal((300, 2))
    given = np.where(hidden := (np.arange(300) % 7 == 3)[:, None] & [True, True], np.nan, truth)
    dated = pd.DataFrame(given, pd.Timestamp("2020") + pd.to_timedelta(days, "D"))
    result = barm.complete(dated)
    assert rmse(result.matrix, truth, hidden) < 0.3 * rmse(
        barm.complete(given).matrix, truth, hidden
    )
    result.save(tmp_path / "log.npz")
    assert_allclose(barm.load(tmp_path / "log.npz").matrix, result.matrix)


def test_parked_cars_beat_the_published_figure(data):
    _, given, truth, published = list(array_cases.traffic())[5]
    result, cells = barm.complete(given, fill_unseen=True), np.isnan(given) & ~np.isnan(truth)
    assert rmse(result.matrix, truth, cells) < 0.8 * published
