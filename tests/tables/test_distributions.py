"""Each gap has a whole distribution, and fills and draws keep what the known rows keep."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import barm
from barm import BARMImputer


def hide(table, share=0.2):
    hidden = np.random.default_rng(1).random(table.shape) < share
    hidden[hidden.all(axis=1)] = False
    return table.mask(hidden), hidden


def fills_and_draws(gappy, tmp_path):
    BARMImputer().fit(gappy).save(tmp_path / "model.npz")
    imputer = barm.load(tmp_path / "model.npz")
    return [imputer.transform(gappy), *imputer.sample(gappy, 2, random_state=0)]


def test_quantiles_of_skewed_columns_cover_and_draws_stay_positive():
    random = np.random.default_rng(0)
    table = pd.DataFrame(np.exp(random.normal(size=(2000, 1)) + random.normal(0, 0.7, (2000, 4))))
    gappy, hidden = hide(table)
    imputer, truth = BARMImputer(statistic="median").fit(gappy), table.to_numpy()[hidden]
    for level in (0.01, 0.05, 0.25, 0.75, 0.95, 0.99):
        below = truth < imputer.transform_quantile(gappy, level).to_numpy()[hidden]
        assert below.mean() == pytest.approx(level, abs=0.045 if 0.1 < level < 0.9 else 0.018)
    medians, means = (own.fit_transform(gappy) for own in (imputer, BARMImputer()))
    assert (medians - table).abs().sum().sum() < 0.97 * (means - table).abs().sum().sum()
    assert imputer.sample(gappy, 1)[0].min().min() > 0
    with pytest.raises(ValueError, match="between 0 and 1"):
        imputer.transform_quantile(gappy, 90)


def test_fill_has_quantiles_for_series_and_arrays_too():
    random = np.random.default_rng(0)
    for shape in ((200,), (8, 9, 10)):
        X = np.sin(np.indices(shape).sum(axis=0) / 5) + random.normal(0, 0.1, shape)
        result = barm.fill(gappy := np.where(random.random(shape) < 0.3, np.nan, X))
        low, high = result.quantile(0.05), result.quantile(0.95)
        assert np.array_equal(low < high, np.isnan(gappy))
        assert 0.8 < np.mean(((low < X) & (high > X))[np.isnan(gappy)]) < 0.99


def test_rows_that_repeat_give_their_own_values():
    random = np.random.default_rng(0)
    table = pd.DataFrame(np.repeat(random.gamma(2, size=(100, 5)).round(3), 5, axis=0))
    gappy, hidden = hide(table)
    medians = BARMImputer(statistic="median").fit_transform(gappy)
    assert np.mean((medians == table).to_numpy()[hidden]) > 0.9


def test_the_command_gives_medians_and_fills_a_scale_in_its_order(cli):
    random, steps = np.random.default_rng(0), ["never", "rarely", "sometimes", "often", "always"]
    score = random.standard_normal(150)
    answers = np.array(steps)[np.digitize(score, [-1.2, -0.4, 0.4, 1.2])]
    table = pd.DataFrame({"score": score + random.normal(0, 0.1, 150), "answer": answers})
    table["answer"] = table["answer"].mask(np.arange(150) < 40)
    table.to_csv("in.csv", index=False)
    assert not cli("impute", "in.csv", "--statistic", "median", "-o", "out.csv").code
    assert np.mean(pd.read_csv("out.csv")["answer"][:40] == answers[:40]) > 0.75
    assert cli("impute", "in.csv", "--statistic", "mode").failed_with("--statistic")


def test_an_ordered_categorical_keeps_its_order(tmp_path):
    random, names = np.random.default_rng(0), [*"qwertyu"]
    score = random.standard_normal(120)
    codes = np.digitize(score, np.linspace(-1.3, 1.3, 6))
    grades = pd.Categorical.from_codes(
        np.where(np.arange(120) < 50, -1, codes), names, ordered=True
    )
    table = pd.DataFrame({"score": score + random.normal(0, 0.1, 120), "grade": grades})
    for found in fills_and_draws(table, tmp_path):
        assert found["grade"].dtype == grades.dtype
        assert np.abs(found["grade"].cat.codes - codes)[:50].mean() < 0.5
    chances = BARMImputer().fit(table).transform_proba(table)["grade"]
    assert 0.5 < chances[:50].mean() < 0.95 and chances[50:].min() == 1


def smokers():
    random = np.random.default_rng(0)
    smokes = random.random(400) < 0.4
    columns = {"smokes": np.where(smokes, "yes", "no"), "age": random.normal(45, 10, 400)}
    return pd.DataFrame(columns | {"cigarettes": smokes * random.integers(3, 30, 400)})


def test_a_category_fixes_a_value(tmp_path):
    for found in fills_and_draws(hide(smokers())[0], tmp_path):
        assert not found["cigarettes"][found["smokes"] == "no"].any()


def test_a_question_that_was_never_asked_is_a_guess():
    table = smokers()
    table["cigarettes"] = table["cigarettes"].where(table["smokes"] == "yes")
    result = barm.fill(table)
    assert result.guessed["cigarettes"].equals(table["smokes"] == "no")
    assert "cigarettes where smokes is no" in repr(result)


def test_prices_stay_between_low_and_high(tmp_path):
    random = np.random.default_rng(0)
    ticks = random.normal(100, 10, (300, 1)) + random.normal(0, 1, (300, 6)).cumsum(axis=1)
    table = pd.DataFrame(np.c_[ticks.min(axis=1), ticks[:, [0, -1]], ticks.max(axis=1)])
    for found in map(np.asarray, fills_and_draws(hide(table)[0], tmp_path)):
        assert np.all((found[:, :1] <= found) & (found <= found[:, 3:]))


@pytest.mark.parametrize(("decimals", "tolerance"), [(12, 1e-6), (1, 0.006)])
def test_a_ratio_is_kept(decimals, tolerance, tmp_path):
    random = np.random.default_rng(0)
    height, weight = random.normal(1.7, 0.1, 300).round(2), random.normal(75, 12, 300).round(1)
    table = pd.DataFrame({"m": height, "kg": weight, "bmi": (weight / height**2).round(decimals)})
    for found in fills_and_draws(hide(table)[0], tmp_path):
        assert_allclose(found["bmi"], found["kg"] / found["m"] ** 2, rtol=tolerance)


def test_a_large_firm_is_no_typo_unless_its_row_says_so():
    random = np.random.default_rng(0)
    staff = np.r_[400, 400, random.integers(5, 60, 150)]
    sales = np.r_[np.nan, 1500, 50 * staff[2:] * random.normal(1, 0.1, 150)]
    imputer = BARMImputer().fit(X := np.c_[staff, sales])
    assert imputer.outliers(X)[:2, 0].tolist() == [False, True]
    assert abs(imputer.transform(X)[0, 1] - 20_000) < max(2 * imputer.transform_std(X)[0, 1], 2000)


def test_columns_that_are_filled_well_do_not_narrow_the_bars_of_another():
    stated = []
    for seed in range(4):
        normal = np.random.default_rng(seed).normal
        height, index = normal(1.7, 0.1, 500), np.exp(normal(3.2, 0.15, 500))
        X = np.c_[normal(50, 15, 500), height, height**2 * index, index].round(2)
        gappy, hidden = hide(pd.DataFrame(X), 0.15)
        stated.append(barm.fill(gappy).std[0][hidden[:, 0]].median())
    assert np.mean(stated) == pytest.approx(15, rel=0.07)
