"""The hold-out, the race, the stacker and the calibrator, and the faults that they mend."""

import array_cases
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from fields import weather
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.datasets import load_wine

import barm
from barm._data import gaps
from barm._models.interface import Model
from barm._select import calibration, holdout, stacking
from barm._select.race import Entry, Path, Race
from barm._support.monitor import Monitor

pytestmark = pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")


def rms(errors):
    return np.sqrt(np.mean(np.abs(errors) ** 2))


def covers(result, truth, cells):
    return calibration.covers((result.matrix - truth)[cells], result.predictive_std[cells])


def test_folds_are_disjoint_and_shaped_like_the_gaps():
    real = np.repeat(np.random.default_rng(0).random((100, 6)) < 0.15, 20, axis=0)
    folds = holdout.folds(~real, real, enough=3000, most=3)
    assert len(folds) == 3 and np.sum([real, *folds], axis=0).max() == 1
    assert np.median(gaps.run_lengths(folds[0], 0)[folds[0]]) > 10


def test_a_row_is_not_made_emptier_than_real_ones():
    real = np.zeros((45, 13), dtype=bool)
    real[0, :10] = real[-1, 4:] = True
    for held in holdout.folds(~real, real, enough=6000, least=0.1, most=10):
        assert (~real & ~held).sum(axis=1).min() == 3


class Constant(Model):
    def __init__(self, values, level):
        self.filled = np.full(values.shape, level)

    @property
    def mean(self):
        return self.filled


def test_the_race_drops_the_hopeless_and_keeps_the_best_step_of_a_path():
    def walking(*levels):
        return lambda fold: (Constant(fold.values, level) for level in levels)

    values = np.random.default_rng(0).standard_normal(500)
    race = Race(values, holdout.scattered(500, 200), Monitor(), lambda *_: None, "path")
    race.run(Path("path", walking(3, 1, 0, 0.5, 1, 2, 3)), Entry("far", walking(*[9] * 50)))
    assert race.entries["far"].hopeless and len(race.entries["far"].scores) == 2
    assert len(race.entries["path"].scores) == 5 and not race.mean().any()


def test_the_stack_weighs_by_class_and_trusts_the_default_where_nothing_was_tried():
    random, classes = np.random.default_rng(0), np.arange(4000) % 2
    misses = {"default": random.normal(0, 1, 4000), "other": random.normal(0, 2 - 1.5 * classes)}
    cells = stacking.Cells(classes, 0 * classes, np.ones(4000), np.ones(4000))
    weights = stacking.learned(misses, cells, "default").weights[0, :3, 0]
    assert_allclose(weights, [0.8, 0.2, 1], atol=0.06)


@pytest.mark.parametrize("truth", [0.5, 3])
def test_the_calibrator_mends_error_bars_where_it_has_tried_them(truth):
    random, zeros = np.random.default_rng(0), np.zeros(4000, np.intp)
    signs = [random.normal(0, 1, 4000), 0.0 * zeros, zeros - 9.0]
    misses = truth * np.exp(signs[0] / 2) * random.standard_normal(4000)
    cells = stacking.Cells(zeros, zeros, zeros + 1.0, zeros + 1.0)
    found = calibration.Calibration.learned(misses, misses, signs, cells)
    assert 0.88 < calibration.covers(misses, np.sqrt(found.variances(signs, zeros))) < 0.92
    untried = np.median(found.variances(signs, zeros + 1) / np.exp(signs[0]))
    assert untried == pytest.approx(max(truth, 1) ** 2, rel=0.15)


@pytest.mark.parametrize("how", ["nearly even", "uneven", "noise"])
def test_weights_and_noise_keep_the_array_model(how):
    truth, random = weather((24, 16, 18), seed=0), np.random.default_rng(0)
    hidden = (random.random(truth.shape) < 0.5) | (np.arange(24) % 6 == 3)[:, None, None]
    given, most = np.where(hidden, np.nan, truth), {"nearly even": 1.01, "uneven": 10}.get(how)
    options = {"weights": random.uniform(1, most, truth.shape)} if most else {"noise": 1e-4}
    plain, other = (barm.complete(given, **own).matrix - truth for own in ({}, options))
    assert rms(other[hidden]) < 1.1 * rms(plain[hidden])


@pytest.mark.slow
def test_weights_tell_the_array_model_which_cells_to_doubt():
    random = np.random.default_rng(0)
    truth = np.einsum("ik,jk,lk->ijl", *(random.standard_normal((n, 8)) for n in (20, 14, 16)))
    noise, hidden = (
        np.where(random.random(truth.shape) < 0.3, 3, 0.05),
        random.random(truth.shape) < 0.2,
    )
    given = np.where(hidden, np.nan, truth + noise * random.standard_normal(truth.shape))
    plain, weighted = (
        barm.complete(given, weights=own).matrix - truth for own in (None, noise**-2)
    )
    assert rms(weighted[hidden]) < 0.6 * rms(plain[hidden])


@pytest.mark.parametrize("seed", range(3))
def test_frames_on_uneven_days_are_filled_as_well_as_by_interpolation(seed):
    days = np.cumsum(np.random.default_rng(seed).choice([1, 1, 9, 14], 40))
    time, y, x = np.ix_(days, np.arange(12), np.arange(14))
    truth, lost = np.sin(x / 5 + time / 20) + np.cos(y / 4 - time / 30), np.arange(40) % 5 == 2
    given = xr.DataArray(np.where(lost[:, None, None], np.nan, truth), {"t": days}, ("t", "y", "x"))
    ours, theirs = barm.complete(given).matrix, given.interpolate_na("t")
    assert rms((ours - truth)[lost]) < 1.05 * rms((theirs - truth)[lost])


@pytest.mark.slow
@pytest.mark.parametrize("rows", [199, 319])
def test_one_more_row_is_no_cliff(rows):
    random = np.random.default_rng(0)
    smooth = lfilter([0.2], [1, -0.97], random.standard_normal((rows + 1, 24)), axis=0)
    truth = smooth[:, :4] @ random.standard_normal((4, 20)) + 0.5 * smooth[:, 4:]
    hidden = np.repeat(random.random((rows // 4 + 1, 20)) < 0.2, 4, axis=0)
    given = np.where(hidden, np.nan, truth)
    shorter, longer = (
        rms((barm.complete(own).matrix[:rows] - truth[:rows])[hidden[:rows]])
        for own in (given[:rows], given)
    )
    assert shorter == pytest.approx(longer, rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("structure", [None, "hermitian"])
def test_sparse_and_structured_matrices_have_calibrated_error_bars(structure):
    """The noise has long tails, which the model does not expect."""
    random, n = np.random.default_rng(0), 150 if structure else 620
    U, V = (random.standard_normal((n, 30)) / np.arange(1, 31) ** 0.6 for _ in range(2))
    truth = U @ V.T + 0.3 * random.laplace(size=(n, n))
    truth, seen = truth + truth.T if structure else truth, random.random((n, n)) < 30 / n
    seen = np.triu(seen) if structure else seen
    entries = scipy.sparse.coo_array((truth[seen], np.nonzero(seen)), (n, n))
    assert (
        0.87 < covers(barm.complete(entries, structure=structure), truth, ~(seen | seen.T)) < 0.94
    )


def test_the_held_out_error_speaks_for_the_real_gaps():
    random = np.random.default_rng(0)
    months = (
        1.5 * np.arange(45.0)[:, None] + np.sin(np.arange(12)) + random.normal(0, 0.01, (45, 12))
    )
    truth = np.c_[months, months.mean(axis=1)]
    given = truth.copy()
    given[0, :10] = given[-1, 1:] = given[0, -1] = np.nan
    imputer = barm.BARMImputer().fit(given)
    assert (
        np.nanmax(imputer.holdout_error_)
        < 0.05
        > rms((imputer.transform(given) - truth)[np.isnan(given)])
    )


def test_a_few_guesses_do_not_swamp_the_expected_error(data):
    _, given, truth, _ = list(array_cases.traffic())[5]
    result, cells = barm.complete(given, fill_unseen=True), np.isnan(given) & ~np.isnan(truth)
    assert 0.5 < result.expected_error / rms((result.matrix - truth)[cells]) < 3


def test_the_order_of_a_tables_rows_has_no_say():
    """The wines are sorted by class, which their fills must not show."""
    X, random = load_wine().data, np.random.default_rng(0)
    X, order = np.where(random.random(X.shape) < 0.5, np.nan, X), random.permutation(len(X))
    imputer = barm.BARMImputer().fit(pd.DataFrame(X))
    filled, scale = imputer.transform(X), np.nanstd(X, axis=0)
    assert_allclose(
        barm.BARMImputer().fit_transform(X[order]) / scale, filled[order] / scale, atol=1e-6
    )
    assert_allclose(imputer.transform(X * (1 + 1e-9)) / scale, filled / scale, atol=1e-4)


def test_calibration_follows_errors_that_stop_growing_with_the_stated_variance():
    random = np.random.default_rng(0)
    logs, zeros = random.uniform(-6, 6, 4000), np.zeros(4000, int)
    truth = np.exp(np.minimum(logs, 0))
    misses, signs = np.sqrt(truth) * random.standard_normal(4000), [logs, 0.0 * zeros, zeros - 30.0]
    cells = stacking.Cells(zeros, zeros, zeros + 1.0, zeros + 1.0)
    found = calibration.Calibration.learned(misses, misses, signs, cells).variances(signs, zeros)
    assert np.abs(np.log(found / truth)).mean() < 0.2
