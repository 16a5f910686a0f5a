"""Pooled draws give valid conclusions."""

import json

import inference
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.imputation.bayes_mi import MI

import barm


def test_pool_agrees_with_statsmodels():
    random = np.random.default_rng(0)
    X = random.standard_normal((400, 2))
    y = X @ [1, -0.5] + random.standard_normal(400)
    fits = [
        sm.OLS(y + random.normal(0, 0.5, 400), pd.DataFrame(X, columns=[*"ab"])).fit()
        for _ in range(6)
    ]
    params, covariance, lost = MI._combine(
        type("Runs", (), {"rep": 6}),
        [own.params.to_numpy() for own in fits],
        [own.cov_params().to_numpy() for own in fits],
    )
    pooled = barm.pool(fits)
    assert list(pooled.estimate.index) == [*"ab"] and "missing information" in repr(pooled)
    assert_allclose(pooled.estimate, params)
    assert_allclose(pooled.std_error**2, covariance.diagonal())
    assert_allclose(pooled.missing_information, lost + (1 - lost) * 2 / (pooled.df + 3))


def test_the_degrees_of_freedom_are_barnard_and_rubins():
    pooled = barm.pool([1.0, 2, 3], [2.0, 2, 2], df=10)
    share = (4 / 3) / (2 + 4 / 3)
    assert pooled.df == pytest.approx(1 / (share**2 / 2 + 13 / (110 * (1 - share))))
    assert barm.pool([1.0, 2, 3], 0).df == pytest.approx(2)
    assert barm.pool([1.0, 1], [4.0, 4]).interval[1] == pytest.approx(1 + 2 * 1.95996, 1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1.0], [1.0]), "two draws"),
        (([1.0, 2],), "needs variances"),
        (([1.0, 2], [1, -1]), "negative"),
    ],
)
def test_bad_input_to_pool(arguments, message):
    with pytest.raises(ValueError, match=message):
        barm.pool(*arguments)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("kind", ["interaction", "square"])
def test_draws_keep_a_term_that_they_were_not_told_of(kind):
    assert np.mean([inference.trial(kind, 2000, seed)[0] for seed in range(2)]) > 0.4


@pytest.mark.parametrize("transposed", [False, True])
def test_soft_dropout_is_found_only_where_it_is(transposed, tmp_path):
    random = np.random.default_rng(0)
    proteins = random.normal(20, 2, 200) + random.normal(0, 0.6, (16, 200))
    for dropout in (True, False):
        gappy, X, _ = inference.intensities(proteins, 0, dropout=dropout)
        gappy, X = (gappy.T, X.T) if transposed else (gappy, X)
        barm.BARMImputer().fit(gappy).save(tmp_path / "model.npz")
        imputer, gaps = barm.load(tmp_path / "model.npz"), np.isnan(gappy)
        assert imputer.schema_.dropout == dropout
        assert abs((imputer.transform(gappy) - X)[gaps].mean()) < 0.08
        draws = np.array(imputer.sample(gappy, 6, random_state=0))[:, gaps]
        assert 0.75 < draws.std(axis=0, ddof=1).mean() / (draws.mean(axis=0) - X[gaps]).std() < 1.2


def test_inspect_names_the_patterns_and_what_predicts_them(cli, tmp_path):
    (table := inference.survey("square", 600, 0)).to_csv("in.csv", index=False)
    facts = json.loads(cli("inspect", "in.csv", "--json").out)
    assert facts["patterns"][0] == {"columns": [], "share": table.notna().all(axis=1).mean()}
    assert facts["predictors"]["income"][0] == "y"
    assert "Gaps in income go with the values of y" in cli("inspect", "in.csv").out
    assert "--draws" in cli("fill", "in.csv", "--plot", "p.png").err
    assert len(barm.fill(table).plot(tmp_path / "p.png").subfigs) == 2
