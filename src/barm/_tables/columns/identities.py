"""Linear identities that every complete row obeys, such as parts that add up to a total."""

from collections.abc import Callable

import numpy as np

from barm._support.numbers import decimals_of
from barm._support.types import Bools, Floats, Ints

# It takes this many complete rows beyond the number of columns to show one. A table that has more
# identities than the second number is of exact low rank, which the model sees for itself.
_SPARE, _MOST, _EXACT = 5, 8, 1e-7
# Rounding may blur an identity by up to this share of its columns' spread.
_BLURRED = 0.005


def identities_of(X: Floats, numbers: Bools) -> Floats:
    """Rows c, for which `c[:-1] @ x == c[-1]`."""
    none, used = np.zeros((0, X.shape[1] + 1)), np.flatnonzero(numbers & ~np.isnan(X).all(axis=0))
    whole = X[~np.isnan(X[:, used]).any(axis=1)][:2000]
    if len(whole) < _SPARE + 2:
        return none
    # A column with a few odd rows could meet another by chance.
    used = used[np.sum(whole[:, used] != np.median(whole[:, used], axis=0), axis=0) >= _SPARE]
    whole = np.unique(whole[:, used], axis=0)
    if len(whole) < len(used) + _SPARE or len(used) < 2:
        return none
    centre, scale = whole.mean(axis=0), whole.std(axis=0)
    _, s, Vt = np.linalg.svd((whole - centre) / scale, full_matrices=False)
    blur = np.linalg.norm(Vt * 10 ** -decimals_of(whole) / scale, axis=1) / np.sqrt(12)
    misfit = s / np.sqrt(len(whole))
    kept = (s < _EXACT * s[0]) | (misfit < np.minimum(1.3 * blur, _BLURRED))
    null, noise = Vt[kept], np.maximum(100 * _EXACT, 10 * misfit[kept, None])
    found = np.zeros((len(null), X.shape[1] + 1))
    found[:, used] = np.where(np.abs(null) > noise, null / scale, 0)
    found[:, -1] = found[:, used] @ centre
    return found if len(found) <= _MOST else none


def obeying(
    identities: Floats, values: Floats, freedom: Floats, allowed: Callable[[Floats, Bools], Floats]
) -> Floats:
    """`values` moved as little as their `freedom`, a variance, lets them meet the identities.

    A column at a time is then made `allowed` and held there, and the others take up the change.
    """
    columns = np.flatnonzero(identities[:, :-1].any(axis=0))
    for order in (columns, columns[::-1]):  # The last of one pass may be stopped by a bound.
        values = _passed(identities, values, freedom, allowed, order)
    return values


def _passed(
    identities: Floats,
    values: Floats,
    freedom: Floats,
    allowed: Callable[[Floats, Bools], Floats],
    columns: Ints,
) -> Floats:
    """A column that a later one pushes past its bound is caught on the way back."""
    C, targets, freedom = identities[:, :-1], identities[:, -1], freedom.copy()
    rows, values = np.asarray(freedom[:, columns].any(axis=1)), values.copy()
    for column in [*columns, *columns[::-1], None]:
        if not rows.any():
            break
        own, pull = values[rows], freedom[rows][:, None, columns] * C[:, columns]
        misses = targets - own[:, columns] @ C[:, columns].T
        shares = np.linalg.pinv(pull @ C[:, columns].T, 1e-12, hermitian=True) @ misses[..., None]
        own[:, columns] += (pull.mT @ shares)[..., 0]
        if column is not None:
            fixed = np.where(
                freedom[rows, column] > 0, allowed(own, rows)[:, column], own[:, column]
            )
            moved, own[:, column] = fixed != own[:, column], fixed
            freedom[rows, column] *= ~moved
        values[rows] = own
    return values
