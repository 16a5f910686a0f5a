"""Mend the lines of a resistant fit that have settled on the wrong entries."""

import numpy as np

from barm._linalg.pattern import Pattern
from barm._models.lowrank.problem import Problem
from barm._support.types import Factors, Floats

# With 30% of outliers at rank 10, one set of k entries in 35 is free of them.
_TRIALS, _MOST_RESCUED = 300, 2000


def rescued(problem: Problem, estimate: Factors, cut: Floats) -> Factors:
    """A fit, with each line that few of its entries agree with solved again by consensus.

    Any k entries fit exactly, so a line can settle on some that include an outlier; and a line of
    large values can settle on its smallest.
    """
    if not isinstance(pattern := problem.operator, Pattern) or not (rank := estimate.rank):
        return estimate
    factors, random = [estimate.U * estimate.s, estimate.V.copy()], np.random.default_rng(0)
    scale = pattern.by_row.scale
    for side in (0, 1, 0, 1):
        index, lines = (pattern.rows, pattern.cols)[side], pattern.sides[side]
        order = pattern.column_order if side else np.arange(pattern.size)
        agree = np.abs(problem.values - pattern.measure(*factors)) <= cut
        usual = 0.8 * agree.mean()
        votes = np.bincount(index, agree, len(lines.counts))
        for line in np.flatnonzero(
            ((votes <= rank) | (votes < usual * lines.counts))
            & (votes < lines.counts)
            & (lines.counts >= rank)
        )[:_MOST_RESCUED]:
            span = slice(lines.starts[line], lines.starts[line + 1])
            entries = order[span]
            design = factors[1 - side][lines.index[span]] * scale[entries, None]
            picks = random.random((_TRIALS, len(entries))).argsort(axis=1)[:, :rank]
            trials = (np.linalg.pinv(design[picks]) @ problem.values[entries][picks][..., None])[
                ..., 0
            ]
            trials[0] = np.linalg.lstsq(design, problem.values[entries])[0]
            counts = np.sum(
                np.abs(trials @ design.T - problem.values[entries]) <= cut[entries], axis=1
            )
            if counts.max() > votes[line]:
                factors[side][line] = trials[counts.argmax()]
    return Factors.of_product(*factors)
