"""Which columns of a table are missing together, and which others predict that."""

from typing import Any

import numpy as np

from barm._cli import report
from barm._support.numbers import column_means
from barm._support.types import Floats
from barm._tables.columns.coding import Coding

_SHOWN, _LOOKED_AT, _MOST_COLUMNS = 5, 50_000, 300
# A column predicts gaps if its correlation with them is this large, and this many standard errors.
_TELLING, _CLEAR = 0.1, 4.0


def described(X: Floats, coding: Coding, names: list[str]) -> tuple[dict[str, Any], list[str]]:
    X = X[:: len(X) // _LOOKED_AT + 1]
    gaps = np.isnan(X)
    if not gaps.any() or X.shape[1] > _MOST_COLUMNS:
        return {"patterns": [], "predictors": {}}, []
    kinds, counts = np.unique(gaps, axis=0, return_counts=True)
    order = np.argsort(-counts, kind="stable")[:_SHOWN]
    patterns = [([names[c] for c in np.flatnonzero(kinds[k])], counts[k] / len(X)) for k in order]
    lines = ["The commonest patterns of gaps, by their share of the rows:"]
    lines += [
        f"  {share:6.1%}  {report.listed(own) if own else 'no gaps'}" for own, share in patterns
    ]

    wide = coding.expanded(X)
    Z, seen = np.nan_to_num(wide - column_means(wide)), 1.0 * ~np.isnan(wide)
    rows, lost = seen.sum(axis=0) + 1e-9, gaps.T @ seen
    scale = np.sqrt(np.maximum(lost * (1 - lost / rows), 0) * np.sum(Z**2, axis=0))
    sizes = np.abs(gaps.T @ Z) / np.where(scale > 0, scale, np.inf)
    sizes *= sizes > np.maximum(_TELLING, _CLEAR / np.sqrt(rows))
    sizes = np.maximum.reduceat(sizes, coding.first, axis=1)
    predictors = {
        names[c]: [names[other] for other in np.argsort(-own)[:3] if own[other]]
        for c, own in enumerate(sizes)
        if own.any()
    }
    lines += [
        f"Gaps in {name} go with the values of {', '.join(own)}."
        for name, own in [*predictors.items()][: 2 * _SHOWN]
    ] or ["No column predicts where the gaps are."]
    listed = [{"columns": own, "share": float(share)} for own, share in patterns]
    return {"patterns": listed, "predictors": predictors}, lines
