"""Saved files for every part of the newest formats, beside what they gave when they were saved.

A file `NAME.pins.npz` belongs to `NAME.npz`. Never regenerate either of them.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import barm

PINNED = Path(__file__).parent / "fixtures" / "pinned"
RESULT = "matrix", "std", "predictive_std", "determined", "noise", "residual", "expected_error"


def named(pattern):
    return sorted(
        path.name.removesuffix(".pins.npz") for path in PINNED.glob(f"{pattern}.pins.npz")
    )


def opened(name):
    return barm.load(PINNED / f"{name}.npz"), dict(np.load(PINNED / f"{name}.pins.npz"))


def table(pins):
    """The model was fitted on the first `fitted_rows` of it. Its `text` is kept as codes."""
    X = pd.DataFrame(pins["given"]).add_prefix("c")
    for name in X.columns[pins["text"]]:
        X[name] = X[name].map("level {:.0f}".format, na_action="ignore")
    if "times" in pins:
        X.index = pd.DatetimeIndex(pins["times"])
        X = X.tz_localize("UTC").tz_convert(str(pins["zone"])) if pins["zone"] else X
    return X


def numbers(X):
    return X.replace("level ", "", regex=True).to_numpy(float)


def some(result, key):
    """Of a large array, only every so many cells are pinned."""
    values = np.array(np.nan if getattr(result, key) is None else getattr(result, key))
    return values if values.size < 2000 else values.ravel()[::211]


def test_the_files_hold_every_part_of_the_formats():
    members = {key for name in named("*") for key in np.load(PINNED / f"{name}.npz").files}
    parts = "series_trusts recall_marks arcs boundary_0_share loadings censoring_pulls "
    parts += "groups_totals ranges_low member_1_means row_move_0 spread_left 1/tile"
    assert set(parts.split()) <= members


# The models of these files were replaced. The figures are the errors of `hidden_error` in the
# release that saved them.
REPLACED = {
    "imputer-5-panel": 0.0628,
    "imputer-5-recall": 0.1686,
    "imputer-5-series": 0.1425,
    "imputer-5-wall-clock": 0.1075,
}


def hidden_error(imputer, pins):
    """In column deviations, on known numbers that are hidden in runs of three."""
    given, random = pins["given"], np.random.default_rng(0)
    hidden = np.repeat(random.random(given.shape) < 0.1, 3, axis=0)[: len(given)]
    hidden &= ~np.isnan(given) & (pins["std"] > 0).any(axis=0)
    X = table(pins | {"given": np.where(hidden, np.nan, given)})
    misses = (numbers(imputer.transform(X)) - given) / np.nanstd(given, axis=0)
    return np.sqrt(np.nanmean(misses[hidden] ** 2))


def test_an_imputer_that_relied_on_a_curved_boundary_fills_as_well():
    """The release that saved it got 4.5% wrong."""
    X = np.random.default_rng(1).standard_normal((1100, 20))
    filled = barm.load(PINNED / "imputer-5-ring.npz").transform(np.c_[X, np.full(len(X), np.nan)])
    assert np.mean(filled[:, 20] != (np.hypot(X[:, 0], X[:, 1]) > 1.2)) < 0.06


@pytest.mark.parametrize("name", REPLACED)
def test_an_imputer_whose_model_was_replaced_fills_as_well(name, tmp_path):
    imputer, pins = opened(name)
    imputer.save(tmp_path / "again.npz")
    for model in (imputer, barm.load(tmp_path / "again.npz")):
        assert hidden_error(model, pins) < 1.05 * REPLACED[name]
        assert_array_equal(
            np.isnan(numbers(model.transform(table(pins)))), np.isnan(pins["filled"])
        )
        assert_array_equal(model.outliers(table(pins)), pins["outliers"])
        assert_allclose(model.holdout_error_, pins["holdout_error"])


@pytest.mark.parametrize("name", sorted(set(named("imputer-*")) - set(REPLACED)))
def test_an_imputer_keeps_its_fills(name, tmp_path):
    imputer, pins = opened(name)
    imputer.save(tmp_path / "again.npz")
    for model in (imputer, barm.load(tmp_path / "again.npz")):
        X = table(pins)
        tolerance = {"rtol": 1e-6, "atol": 1e-6}
        assert_allclose(numbers(model.transform(X)), pins["filled"], **tolerance)
        assert_allclose(model.transform_std(X), pins["std"], **tolerance)
        assert_array_equal(model.outliers(X), pins["outliers"])
        assert_array_equal(model.unsupported(X), pins["unsupported"])
        assert_allclose(model.holdout_error_, pins["holdout_error"])


@pytest.mark.parametrize("name", named("recovery-*") + named("stack-*"))
def test_a_result_keeps_its_numbers(name, tmp_path):
    first, pins = opened(name)
    first.save(tmp_path / "again.npz")
    for result in (first, barm.load(tmp_path / "again.npz")):
        for key in RESULT:
            assert_allclose(some(result, key), pins[key], rtol=1e-5, atol=1e-9, err_msg=key)
        assert_allclose(result.factors[1], pins["singular_values"], rtol=1e-5, atol=1e-9)
        assert_array_equal(result.outliers, pins["outliers"])
        assert result.status.value == pins["status"]
        assert result.sample(2, random_state=0).shape == (2, *result.matrix.shape)
