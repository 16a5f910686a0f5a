"""Let the array model fill a table's numbers, as far as held-out gaps favour it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from barm._statistics import gaps
from barm._statistics.calibration import widening
from barm._statistics.order import roughness
from barm._support.types import Bools, Floats
from barm._tables.model.fitted import Fitted
from barm._tables.model.recall import Completed, Recall

# With many rows for each column, and no order, the rows' own model knows all that the other could.
_TALL, _ORDERED = 12, 0.7
_FEWEST_COLUMNS, _FEWEST_CELLS, _MOST_CELLS = 5, 300, 2**21
_HELD = 0.08
# The array model is used if the blend leaves under this share of the squared error.
_WORTHWHILE = 0.95


def has_the_size(fitted: Fitted, Z: Floats) -> bool:
    """Whether the table has enough numbers for the array model, and not too many."""
    seen = ~np.isnan(Z[:, fitted.numbers])
    return (
        seen.shape[1] >= _FEWEST_COLUMNS
        and seen.sum() >= _FEWEST_CELLS
        and seen.size <= _MOST_CELLS
    )


def worth_asking(fitted: Fitted, Z: Floats) -> Bools | None:
    """The cells to hold out, if the array model could know more than the rows' own."""
    numbers = Z[:, fitted.numbers]
    (rows, width), seen = numbers.shape, ~np.isnan(numbers)
    if seen.all() or (rows > _TALL * width and roughness(numbers)[0] > _ORDERED):
        return None
    held, random = np.zeros(Z.shape, dtype=bool), np.random.default_rng(0)
    held[:, fitted.numbers] = gaps.held_out(seen, ~seen, gaps.kinds(~seen), _HELD, random)
    return held


def taken(
    fitted: Fitted,
    Z: Floats,
    trusted: Floats,
    held: Bools,
    ours: Completed,
    theirs: Completed,
    whole: Callable[[], Completed],
) -> Fitted:
    """`trusted` is the table `Z` without its typos.

    `ours` and `theirs` did without the `held` cells. `whole` is the array model with them.
    """
    held = held & fitted.numbers
    missed, moved = (Z - ours.mean)[held], (theirs.mean - ours.mean)[held]
    # A few wild cells must not decide.
    sizes = np.abs(missed) + np.abs(missed - moved)
    weights = (
        1 / np.maximum(sizes / (np.quantile(sizes, 0.95) + 1e-300), 1) ** 2 if held.any() else 0
    )
    size = np.sum(weights * moved**2) + 1e-300
    share = np.sum(weights * missed * moved) / size
    pulls = weights * (missed - share * moved) * moved
    doubt = np.linalg.norm(np.bincount(np.nonzero(held)[0], pulls)) / size
    left = missed - np.clip(share, 0, 1) * moved
    helps = np.sum(weights * left**2) < _WORTHWHILE * np.sum(weights * missed**2)
    if not (helps and np.isnan(Z).any()):
        return fitted
    # Where it helps at all, the array model is usually the better one, and gains most from the
    # cells that were held out. So it has the benefit of the doubt.
    share = np.clip(share + 2 * doubt, 0, 1)
    left = missed - share * moved

    def blended(first: Completed, second: Completed) -> Completed:
        return Completed(*(a + share * (b - a) for a, b in zip(first, second, strict=True)))

    factor = widening(np.abs(left) / (blended(ours, theirs).deviation[held] + 1e-300))
    mean, deviation = blended(replace(fitted, recall=None).standard(trusted), whole())
    column, width = np.nonzero(held)[1], Z.shape[1]
    counts, errors = np.bincount(column, None, width), fitted.check.errors.copy()
    own, used = np.flatnonzero(counts), np.flatnonzero(fitted.columns.modelled)
    rms = np.sqrt(np.bincount(column, left**2, width)[own] / counts[own])
    errors[fitted.coding.owners[used[own]]] = rms * fitted.columns.scale[used[own]]
    recall = Recall.of(Z, mean, factor * deviation)
    return replace(fitted, check=fitted.check._replace(errors=errors), recall=recall)
