"""The quick forms of what is measured of gaps, beside plain ones."""

from itertools import groupby

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from barm._data import gaps
from barm._data.interpolation import linear

GAPS = np.random.default_rng(0).random((23, 6, 17)) < np.linspace(0.2, 1, 6)[:, None]


@pytest.mark.parametrize("axis", range(3))
def test_runs(axis):
    def lengths(fibre):
        runs = [(gap, len(list(own))) for gap, own in groupby(fibre)]
        return [count * gap for gap, count in runs for _ in range(count)]

    expected = np.apply_along_axis(lengths, axis, GAPS)
    assert_array_equal(gaps.run_lengths(GAPS, axis), expected)
    for least in (2, 3, 5, 11, 40):
        found = gaps._in_runs(np.moveaxis(GAPS, axis, 0), least)
        assert_array_equal(np.moveaxis(found, 0, axis), expected >= least)


@pytest.mark.parametrize("axis", range(3))
def test_straight_lines(axis):
    random = np.random.default_rng(1)
    values = np.where(GAPS, np.nan, random.standard_normal(GAPS.shape))
    places = random.random(GAPS.shape[axis]).cumsum()

    def line(fibre):
        known = ~np.isnan(fibre)
        return np.interp(places, places[known], fibre[known]) if known.any() else fibre

    assert_allclose(linear(values, axis, places), np.apply_along_axis(line, axis, values))
