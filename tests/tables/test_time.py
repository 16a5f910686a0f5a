"""Series that start late, drift, jump, or change their ways; and fills from the past alone."""

import numpy as np
import pandas as pd
import pytest
import series_cases
from intervals import assert_honest
from numpy.testing import assert_allclose, assert_array_equal

import barm
from barm import BARMImputer
from barm._models.statespace.kalman import System

pytestmark = pytest.mark.filterwarnings("ignore::barm.RecoveryWarning")


def imputed(given):
    imputer = BARMImputer(ordered=True).fit(given)
    return np.asarray(imputer.transform(given)), np.asarray(imputer.transform_std(given))


def completed(given):
    result = barm.complete(given)
    return result.matrix, result.predictive_std


fronts = pytest.mark.parametrize("front", [imputed, completed])


def hourly(values, start="2024-01-01"):
    return pd.DataFrame(values, pd.date_range(start, periods=len(values), freq="h"))


def rms(errors):
    return np.sqrt(np.mean(np.asarray(errors) ** 2))


@fronts
def test_an_index_that_starts_late_follows_the_others(front):
    random = np.random.default_rng(0)
    shared = np.cumsum(random.normal(0.01, 0.006, (200, 1)), axis=0)
    truth = 20 * np.exp(shared * random.uniform(0.9, 1.1, 5) + random.normal(0, 0.002, (200, 5)))
    given = truth.copy()
    given[:90, 0] = np.nan
    mean, std = (own[:90, 0] for own in front(given))
    assert rms(mean - truth[:90, 0]) < 0.5
    assert_honest(mean - truth[:90, 0], std, widest=5)


@pytest.mark.parametrize("front", [imputed, completed, lambda given: completed(given[0])])
def test_a_series_that_is_known_at_every_fourth_row(front):
    truth = hourly(1010 + np.random.default_rng(0).standard_normal(400).cumsum())
    given, gaps = truth.iloc[::4].reindex(truth.index), np.arange(400) % 4 > 0
    mean, std = (own.ravel()[gaps] for own in front(given))
    assert rms(mean - truth[0][gaps]) < 1.05 * rms((given.interpolate() - truth)[gaps])
    assert 0.82 < np.mean(np.abs(mean - truth[0][gaps]) < 1.645 * std) < 0.98


@pytest.mark.parametrize("whole_dawn", [False, True])
def test_night_gives_way_to_the_sun_sensor(whole_dawn):
    def month(hours, start):
        random, hour = np.random.default_rng(0), np.arange(720) % 24
        sun = np.cos((hour - 12) * np.pi / hours).clip(0).round(9) * (np.abs(hour - 12) < hours / 2)
        sun = 900 * sun * np.repeat(random.uniform(0.4, 1, 30), 24)
        return hourly(np.c_[sun / 20 * random.normal(1, 0.02, 720), sun], start)

    imputer, may = BARMImputer(ordered=True).fit(month(8, "2024-01-01")), month(16, "2024-05-01")
    given, dawn = may.copy(), np.flatnonzero(may.index.hour == 6)[:: 1 if whole_dawn else 5]
    given.iloc[dawn, 0] = np.nan
    assert_allclose(imputer.transform(given)[0].iloc[dawn], may[0].iloc[dawn], rtol=0.2)
    assert imputer.transform_std(given)[0].iloc[dawn].min() > 0


def test_fills_follow_the_frost():
    imputer = BARMImputer(ordered=True).fit(8 + 5 * np.sin(np.arange(20) / 3)[:, None])
    frost = np.linspace(4, -9, 30)[:, None]
    filled = imputer.transform(np.where(np.arange(30)[:, None] % 7 == 5, np.nan, frost))
    assert_allclose(filled, frost, atol=0.5)


@fronts
@pytest.mark.parametrize(
    ("truth", "gap"), [(10.0 * (np.arange(100) >= 50), slice(47, 54)), (np.arange(60.0), slice(1))]
)
def test_error_bars_cover_a_series_that_has_no_noise(front, truth, gap):
    given = truth[:, None].copy()
    given[gap] = np.nan
    mean, std = (own[gap, 0] for own in front(given))
    assert np.all(np.abs(mean - truth[gap]) < 3 * std) and std.max() < truth.std() * 3


@fronts
def test_a_constant_series(front):
    mean, std = front(np.where(np.arange(50)[:, None] % 9 == 4, np.nan, 7.5))
    assert_allclose(mean, 7.5)
    assert_allclose(std, 0, atol=1e-3)


@pytest.mark.parametrize("fault", ["repeated", "swapped", "shuffled"])
def test_times_out_of_order_keep_the_clock(fault):
    random = np.random.default_rng(0)
    days = np.cumsum(random.choice([1, 1, 9], 200))
    truth = pd.Series(np.sin(days / 25), pd.Timestamp("2020") + pd.to_timedelta(days, "D"))
    given, rows = truth.mask(np.arange(200) % 7 == 3), np.arange(200)
    order = {"repeated": np.r_[:51, 50:200], "swapped": np.r_[:50, 51, 50, 52:200]}
    order = order.get(fault, random.permutation(rows))
    assert_allclose(
        barm.complete(given.iloc[order]).matrix, barm.complete(given).matrix[order], atol=0.01
    )


def test_a_counter_falls_only_at_midnight():
    random = np.random.default_rng(0)
    truth = hourly(np.cumsum(random.exponential(size=(20, 24)) ** 2, axis=1).ravel())
    given = truth.mask(np.repeat(random.random(80) < 0.25, 6)[np.arange(480) - 2, None])
    imputer = BARMImputer(ordered=True).fit(given)
    for table in (imputer.transform(given), *imputer.sample(given, 2, random_state=0)):
        assert np.diff(table[0].to_numpy().reshape(20, 24)).min() >= 0


def test_a_rounded_hour_is_never_24():
    hours = np.array([22, 23, 0, 1, 23, 0, 0, 0] * 8, float)[:, None]
    hours[5::8] = np.nan
    imputer = BARMImputer(circular={0: 24}, round_whole=True).fit(hours)
    assert np.max([imputer.transform(hours), *imputer.sample(hours, 3, random_state=0)]) < 24


@pytest.fixture(scope="module")
def weather():
    frame = series_cases.series(series_cases.seasonal, 3, random := np.random.default_rng(0))
    frame[3] = np.cumsum(random.exponential(size=len(frame)))
    frame = frame.add_prefix("x").assign(site=np.arange(len(frame)) // 180)
    hidden = series_cases.runs(random, (360, 5)) | series_cases.scattered(random, (360, 5))
    return frame.mask(hidden & (np.arange(5) < 4)), frame


@pytest.mark.slow_after(2)
@pytest.mark.parametrize(
    "options", [{}, {"groups": "site", "max_gap": 8}, {"censored": {"x0": "below"}}]
)
@pytest.mark.parametrize("dated", [True, False])
def test_no_fill_from_the_past_depends_on_a_later_row(weather, options, dated, tmp_path):
    given = weather[0] if dated else weather[0].reset_index(drop=True)
    BARMImputer(ordered="past", **options).fit(given).save(tmp_path / "model.npz")
    imputer = barm.load(tmp_path / "model.npz")
    for end in (1, 95, 250):
        other = given.copy()
        other.iloc[end:, :4] = -3 * given.iloc[end:, :4].to_numpy()[::-1]
        for method in (imputer.transform, imputer.transform_std):
            whole = method(given).to_numpy(float)[:end]
            assert_allclose(method(given[:end]).to_numpy(float), whole, 1e-9)
            assert_allclose(method(other).to_numpy(float)[:end], whole, 1e-9)


def test_the_past_beats_carrying_the_last_value_forward(weather, cli):
    given, truth = (own.iloc[:, :3] for own in weather)
    given.to_csv("in.csv", index_label="time")
    assert not cli("impute", "in.csv", "--past", "-o", "out.csv", "--std", "std.csv").code
    filled, std = (pd.read_csv(name, index_col=0).to_numpy() for name in ("out.csv", "std.csv"))
    gaps = (given.isna() & given.ffill().notna()).to_numpy()
    errors = (filled - truth).to_numpy()[gaps]
    assert rms(errors) < 0.4 * rms((given.ffill() - truth).to_numpy()[gaps])
    assert 0.83 < np.mean(np.abs(errors) < 1.645 * std[gaps]) < 0.97
    with pytest.raises(ValueError, match='True, False or "past"'):
        BARMImputer(ordered="future").fit(given)


def test_transform_learns_nothing(weather, monkeypatch):
    imputer = BARMImputer(ordered=True).fit(given := weather[0].iloc[:, :3])
    whole = imputer.transform(given)
    monkeypatch.delattr(System, "improved")
    monkeypatch.delattr("barm._models.field.spectrum.Spectrum.match")
    monkeypatch.delattr("barm._models.mixture.gaussian.Mixture.updated")
    assert_array_equal(imputer.transform(given), whole)
    for part in (given[101:170], given[101:170].reset_index(drop=True)):
        assert rms((imputer.transform(part).to_numpy() - whole[101:170])[15:-15]) < 0.15


@pytest.mark.slow
def test_the_sum_over_an_outage_has_an_honest_interval():
    scores = []
    for seed in range(12):
        truth = series_cases.series(series_cases.seasonal, 1, np.random.default_rng(seed))
        outages = np.arange(40, 340, 60)[:, None] + np.arange(18)
        given = truth.mask(np.isin(np.arange(360), outages)[:, None])
        draws = np.array(BARMImputer(ordered=True).fit(given).sample(given, 20, random_state=seed))
        sums = draws[:, outages, 0].sum(axis=2)
        scores += list(
            (sums.mean(axis=0) - truth.to_numpy()[outages, 0].sum(axis=1)) / sums.std(axis=0)
        )
    assert 0.8 < np.mean(np.abs(scores) < 1.73) < 0.99 and rms(scores) > 0.6
