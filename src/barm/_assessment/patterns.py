"""What a pattern of entries says by itself: which lines it links, and where its gaps are."""

import numpy as np

from barm._linalg.base import Reduction
from barm._linalg.pattern import Pattern
from barm._results.noise import places
from barm._support.types import Cells, Ints

# A pattern counts as connected if its largest group holds this share of the entries. The cells
# between the stray groups and the rest are still guesses.
_MAIN_GROUP = 0.99
# The cells on which a mean over the gaps is taken.
_GAPS = 2**14


def groups(pattern: Pattern) -> Ints:
    """A label for each row, then each column, that is the same where entries link them."""
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(pattern.graph(), directed=False)[1])


def is_disconnected(pattern: Pattern) -> bool:
    return bool(np.bincount(groups(pattern)[pattern.rows]).max() < _MAIN_GROUP * pattern.size)


def gaps_sample(reduction: Reduction) -> Cells:
    """Up to some thousands of the gaps in lines that have entries; or of all cells, if none."""
    random, pattern = np.random.default_rng(0), reduction.operator
    assert isinstance(pattern, Pattern)
    (n, m), seen = pattern.shape, pattern.rows * pattern.shape[1] + pattern.cols
    if n * m <= 4 * max(len(seen), _GAPS):
        keys = np.delete(np.arange(n * m), seen if len(seen) < n * m else [])
    else:
        keys = np.sort(random.integers(n * m, size=2 * _GAPS))
        keys = keys[~places(seen, keys)[1]]
    keys = keys if len(keys) else seen
    rows, cols = np.divmod(random.choice(keys, min(len(keys), _GAPS), replace=False), m)
    return Cells(reduction.rows.used[rows], reduction.columns.used[cols])
