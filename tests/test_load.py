"""Files saved in every released format must open for good. Never regenerate these fixtures."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import barm
from barm._support.archive import VERSIONS

FIXTURES = Path(__file__).parent / "fixtures"


def test_every_format_has_a_fixture():
    for kind, newest in VERSIONS.items():
        assert all((FIXTURES / f"{kind}-{v}.npz").exists() for v in range(1, newest + 1))


def test_stack_1():
    result = barm.load(FIXTURES / "stack-1.npz")
    time, y, x = np.ogrid[:8, :5, :6]
    assert np.isnan(result.matrix[:, 0, 0]).all() and result.determined[3, 2, 2]
    assert_allclose(result.matrix[:, 1:], np.sin(time / 3 + y / 4 + x / 5)[:, 1:], atol=0.15)
    assert np.nanmax(result.sample(50, random_state=0).std(axis=0) / result.std) < 1.5


def test_stack_2():
    result = barm.load(FIXTURES / "stack-2.npz")
    assert_allclose(result.matrix, np.sin(np.arange(40) / 4), atol=0.05)
    assert result.std.shape == (40,) and result.sample(2).shape == (2, 40)


def test_stack_3_and_recovery_6():
    stack, series = (barm.load(FIXTURES / name) for name in ("stack-3.npz", "recovery-6.npz"))
    assert_allclose(stack.matrix, np.sin(np.indices((8, 6, 5)).sum(axis=0) / 4), atol=0.1)
    assert_allclose(series.matrix, np.sin(np.arange(60)[:, None] / [5, 7]), atol=0.05)
    U, s, Vt = series.factors
    assert_allclose(U * s @ Vt, series.matrix, atol=1e-12)
    assert stack.sample(2).shape == (2, 8, 6, 5) and series.std.shape == (60, 2)


def test_imputer_6():
    times = pd.date_range("2025-03-01", periods=120, freq="h")
    truth = 5 + np.sin((times.hour.to_numpy()[:, None] + [0, 2]) * np.pi / 12)
    given = pd.DataFrame(truth, times, ["a", "b"], copy=True)
    given.iloc[50:60] = np.nan
    assert_allclose(barm.load(FIXTURES / "imputer-6.npz").transform(given), truth, atol=0.25)


def test_imputer_5():
    imputer = barm.load(FIXTURES / "imputer-5.npz")
    X = np.c_[np.arange(40.0) ** 1.5, np.sin(np.arange(40))]
    X[[5, 6, 20, 21, 22], 0] = np.nan
    filled = imputer.transform(X)[:, 0]
    assert np.flatnonzero(np.isnan(filled)).tolist() == [20, 21, 22]
    assert np.all(np.diff(filled[:20]) >= 0)


def test_recovery_5():
    result = barm.load(FIXTURES / "recovery-5.npz")
    assert_allclose(result.matrix, np.sin(np.indices((4, 6, 5)).sum(axis=0) / 4) + 2, atol=0.3)
    assert result.std.shape == (4, 6, 5) and result.sample(2).shape == (2, 4, 6, 5)


def test_recovery_1():
    result = barm.load(FIXTURES / "recovery-1.npz")
    assert_allclose(result.matrix, np.outer([1, 2, 3, 4], [1, 2, 5]))
    assert (result.status, result.rank, result.history[0].iteration) == (
        barm.Status.CONVERGED,
        1,
        1,
    )


def test_recovery_1_says_that_it_has_no_error_bars(tmp_path):
    barm.load(FIXTURES / "recovery-1.npz").save(tmp_path / "again.npz")
    for result in map(barm.load, (FIXTURES / "recovery-1.npz", tmp_path / "again.npz")):
        assert result.predict(3, 2) == pytest.approx(20)
        for name in ("std", "determined"):
            with pytest.raises(ValueError, match="no error bars"):
                getattr(result, name)
        with pytest.raises(ValueError, match="format 1"):
            result.predict(0, 0, return_std=True)


def test_recovery_2():
    result = barm.load(FIXTURES / "recovery-2.npz")
    assert_allclose(result.predict(2, 3), 12, atol=0.02)
    assert np.array_equal(result.outliers, [[2], [3]])
    assert np.flatnonzero(~result.determined.all(axis=1)).tolist() == [5]
    assert_allclose(result.std[[0, 5], 0], [4.1575066e-4, 15.232474])


def test_recovery_3():
    result, x = barm.load(FIXTURES / "recovery-3.npz"), np.arange(1, 7) * 1j ** np.arange(6)
    assert (result.structure, result.rank) == ("psd", 1)
    assert_allclose(result.matrix, np.outer(x, x.conj()), atol=0.02)
    assert_allclose(result.std, result.std.T)
    assert 1e-4 < result.std[0, 5] < 0.02


def test_imputer_2():
    imputer = barm.load(FIXTURES / "imputer-2.npz")
    assert_allclose(imputer.transform([[20, np.nan]]), [[20, 40.02219462]])
    assert imputer.outliers([[20, 40], [20, 4000]]).tolist() == [[False, False], [False, True]]


def test_imputer_1():
    imputer = barm.load(FIXTURES / "imputer-1.npz")
    filled = imputer.transform(pd.DataFrame({"a": [20, 90], "b": [np.nan] * 2, "c": [100, 450]}))
    assert_allclose(filled["b"], [40, 100], atol=1e-3)  # It was saved with max_value=100.


def test_wide_imputer_1():
    row = 3.0 * np.arange(1, 502)
    filled = barm.load(FIXTURES / "imputer-wide-1.npz").transform([[np.nan, *row[1:]]])
    assert_allclose(filled[0], row, atol=1e-3)


def test_recommender_1():
    model = barm.load(FIXTURES / "recommender-1.npz")
    assert model.recommend("007", 2) == [40, 30]
    assert model.predict("007", 30, return_std=True) == pytest.approx(
        (2.46983876, 1.28550882), rel=1e-6
    )


def test_recommender_1_takes_new_users_and_says_what_it_lacks(tmp_path):
    barm.load(FIXTURES / "recommender-1.npz").add_ratings("zoe", [30], [1]).save(tmp_path / "a.npz")
    model = barm.load(tmp_path / "a.npz").add_ratings("zoe", [40], [2])
    assert not {30, 40} & set(model.recommend("zoe"))
    with pytest.raises(ValueError, match="format 1"):
        model.add_ratings("007", [30], [5])


def test_recommender_2():
    model = barm.load(FIXTURES / "recommender-2.npz")
    model.add_ratings("ann", [30], [1]).add_users("twin", [10, 20, 30], [5, 3, 1])
    assert model.predict("ann", 20) == pytest.approx(model.predict("twin", 20))
    assert model.predict("cy", 10) == pytest.approx(4.10076725, rel=1e-6)


def test_imputer_3():
    t = np.arange(12)
    X = pd.DataFrame({"a": np.exp(np.sin(t / 9) * 1.5), "b": np.sin(t / 9) + np.cos(t * 1.7) / 20})
    X["sign"] = np.where(t > 0, "up", "down")
    X.loc[3, "a"] = X.loc[5, ["b", "sign"]] = None
    imputer = barm.load(FIXTURES / "imputer-3.npz")
    filled = imputer.transform(X)
    # Its model of time was replaced. The old one gave 1.6845 and 0.5242.
    truth = np.array([np.exp(np.sin(3 / 9) * 1.5), np.sin(5 / 9) + np.cos(8.5) / 20])
    errors = [filled["a"][3], filled["b"][5]] - truth
    assert np.linalg.norm(errors) < np.linalg.norm([1.6845, 0.5242] - truth)
    assert (filled["sign"][5], imputer.uses_order_) == ("up", True)


def test_recovery_4():
    result = barm.load(FIXTURES / "recovery-4.npz")
    assert result.status is barm.Status.APPROXIMATE
    assert np.all(result.predictive_std > result.std)
    assert_allclose(result.sample(500, random_state=0).std(axis=0), result.std, rtol=0.2)
    assert_allclose(result.matrix, np.sin(np.outer(range(12), range(10)) / 12), atol=0.6)


def test_imputer_4():
    imputer = barm.load(FIXTURES / "imputer-4.npz")
    rows = pd.DataFrame({"who": ["s1", "s2"], "a": [np.nan, 20], "b": [5, np.nan]})
    filled = imputer.transform(rows)
    assert filled["a"][0] == pytest.approx(10, abs=1)
    assert 0 < filled["b"][1] < 4


def test_imputer_7():
    recipes = np.repeat(np.random.default_rng(0).gamma(2, size=(30, 3)).round(2), 4, axis=0)
    truth = np.c_[recipes, recipes[:, 0] * recipes[:, 1]]
    given = np.where(np.arange(120)[:, None] % 9 == np.arange(4), -9999, truth)
    assert_allclose(barm.load(FIXTURES / "imputer-7.npz").transform(given), truth, atol=0.02)


def test_imputer_8():
    given = np.array([[np.nan, 1, 2], [0, np.nan, 2]])
    imputer = barm.load(FIXTURES / "imputer-8.npz")
    assert_allclose(imputer.transform(given)[1, 1], 1, atol=0.1)
    assert_allclose(imputer.transform_std(given)[np.isnan(given)], [1, 0.05], rtol=0.3)
