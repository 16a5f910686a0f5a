"""Notice a table whose rows, not its columns, are the variables."""

import numpy as np

from barm._support.types import Floats

# In powers of ten: how far apart the rows lie, and how far a fill is from the rest of its row.
_APART, _ALIKE, _OUTLYING = 2.0, 0.5, 1.0
ADVICE = (
    "The rows seem to be in different units, so some fills are far from the rest of their row. The "
    "imputer takes each column as one variable: transpose the table, or use barm complete."
)


def rows_differ(X: Floats) -> bool:
    """Whether each row keeps to a size of its own."""
    logs = _logs(X[np.sum(np.abs(X) > 0, axis=1) > 1])
    if len(logs) < 2:
        return False
    spans = np.nanmax(logs, axis=1) - np.nanmin(logs, axis=1)
    return bool(np.median(spans) < _ALIKE and np.ptp(np.nanmean(logs, axis=1)) > _APART)


def fills_are_outlying(X: Floats, fills: Floats) -> bool:
    rows = np.isnan(X).any(axis=1) & np.any(np.abs(X) > 0, axis=1)
    apart = np.abs(_logs(fills[rows]) - np.nanmean(_logs(X[rows]), axis=1, keepdims=True))
    return bool(rows.any() and np.mean(~(apart[np.isnan(X[rows])] < _OUTLYING)) > 0.05)


def _logs(X: Floats) -> Floats:
    return np.asarray(np.log10(np.where(X == 0, np.nan, np.abs(X))))
