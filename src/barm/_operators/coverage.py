"""Which rows and columns a set of measurements can determine."""

from typing import NamedTuple

import numpy as np

from barm._support.types import Bools, Ints, Shape

# A pattern counts as connected if its largest group holds this share of the entries. The rows and
# columns of the stray groups are still undetermined.
_MAIN_GROUP = 0.99


class Coverage(NamedTuple):
    undetermined_rows: Ints
    undetermined_columns: Ints
    thin_rows: Ints
    """Determined, but by so few entries that a fill is less accurate than a noisy measurement."""
    thin_columns: Ints
    groups: int
    """The connected groups of the pattern."""
    unseen: bool = False
    """Whether some row or column has no entry at all."""

    @classmethod
    def full(cls) -> "Coverage":
        nothing = np.zeros(0, dtype=np.intp)
        return cls(nothing, nothing, nothing, nothing, 1)

    @classmethod
    def of_entries(cls, rows: Ints, cols: Ints, shape: Shape, rank: int) -> "Coverage":
        """A line is determined if it has `rank` entries in determined lines of the main group."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        n, m = shape
        graph = coo_array(
            (np.ones(len(rows), bool), (rows, cols + n)), shape=(n + m, n + m)
        ).tocsr()
        _, labels = connected_components(graph, directed=False)
        rows, cols = graph.nonzero()  # Without repeats; columns are numbered after the rows.
        sizes = np.bincount(labels[rows])
        groups = 1 if sizes.max() >= _MAIN_GROUP * len(rows) else int(np.count_nonzero(sizes))

        def counts() -> Ints:
            return np.bincount(rows, minlength=n + m) + np.bincount(cols, minlength=n + m)

        seen = counts()
        incomplete = seen < np.repeat([m, n], [n, m])
        sound = labels == sizes.argmax()

        def short_lines() -> Bools:
            # Two lines with exactly `rank` entries each cannot both rely on one that they share.
            left = counts()
            short, tight = left < max(rank, 1), incomplete & (left == rank)
            shared = tight[rows] & tight[cols] & (rank > 1)
            short[rows[shared]] = short[cols[shared]] = True
            return np.asarray(sound & incomplete & short)

        while (short := short_lines()).any():
            sound &= ~short
            keep = sound[rows] & sound[cols]
            rows, cols = rows[keep], cols[keep]
        # Least squares from c entries errs by r / (c - r - 1) times the noise variance.
        thin = sound & incomplete & (seen <= 2 * rank + 1)
        return cls(
            np.flatnonzero(~sound[:n]),
            np.flatnonzero(~sound[n:]),
            np.flatnonzero(thin[:n]),
            np.flatnonzero(thin[n:]),
            groups,
            unseen=not seen.all(),
        )
