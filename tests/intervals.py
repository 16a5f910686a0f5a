"""The one check of 90% intervals."""

import numpy as np


def assert_honest(errors, deviations, least=0.8, widest=2.0):
    """They cover at `least` this share, and are at most this many times as wide as they need be.

    The errors of one gap go together, so a share near 100% alone would not show too wide a bar.
    """
    scores = np.abs(np.asarray(errors)) / (1.645 * np.asarray(deviations))
    assert np.mean(scores < 1) > least, np.mean(scores < 1)
    assert np.quantile(scores, 0.9) > 1 / widest, 1 / np.quantile(scores, 0.9)
