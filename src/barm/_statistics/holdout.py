"""Choose known cells to hide, so that a model can be judged on values that it has not seen."""

import numpy as np

from barm._support.types import Bools, Ints

FOLDS = 10


def fold_numbers(count: int, seed: int = 0) -> Ints:
    """For each of so many things, which of `FOLDS` equal parts it falls in, at random."""
    return np.asarray(np.random.default_rng(seed).permutation(count) % FOLDS)


def like_gaps(gaps: Bools, total: float, random: np.random.Generator) -> Bools:
    """About a `total` share of a series: its own gaps moved in time, and runs of every length."""
    length, held = len(gaps), np.zeros(gaps.shape, dtype=bool)
    place = np.arange(length)[:, None]
    for share in np.array([0.1, 0.4, 0.7]) + 0.2 * random.random(3):
        moved = np.roll(gaps, int(share * length), axis=0)
        # Runs that start together are kept or dropped together.
        starts = np.maximum.accumulate(np.where(moved, 0, place + 1)) % length
        moved &= place - starts < np.sum(~gaps, axis=0) / 10  # One outage must not hide a column.
        held |= moved & (random.random(length)[starts] < total / 3 / max(gaps.mean(), 0.01))
    for run in (1, 4, 16):
        wanted = max(total - held[~gaps].mean(), 0.006) / (
            2 if 40 * run <= length and run < 16 else 1
        )
        if 10 * run <= length or run == 1:
            for columns, part in ((gaps.shape[1], 0.8), (1, 0.2)):
                picks = random.random((length // run + 1, columns)) < part * wanted
                held |= np.repeat(picks, run, axis=0)[:length]
    return held & ~gaps
