"""Kinds of series crossed with kinds of gap, beside the best of three simple remedies for each."""

from statistics import geometric_mean

import log_cases
import numpy as np
import series_cases
from common import heading, main, row

import barm


def trial(frame, hidden):
    """For the imputer and for `complete`: the error over the best remedy's, and the coverage."""
    given, best = frame.mask(hidden), series_cases.best_remedy(frame, hidden)
    imputer, result = barm.BARMImputer(ordered=True).fit(given), barm.complete(given)
    fills = (
        (imputer.transform(given).to_numpy(), imputer.transform_std(given).to_numpy()),
        (result.matrix, result.predictive_std),
    )
    return [
        (
            log_cases.error(mean, frame, hidden) / best,
            np.mean((np.abs(mean - frame.to_numpy()) <= 1.645 * std)[hidden]),
        )
        for mean, std in fills
    ]


def remedies():
    heading(
        "Series",
        *("Front", "Cases", "Error ÷ best remedy", "Worst", "Over 1.25"),
        *("90% covers", "Covers under 70%"),
    )
    for name, kinds in (("Made", series_cases.MADE), ("Real", series_cases.REAL)):
        cases = (case for seed in range(2) for case in series_cases.cases(kinds, seed))
        # Where a remedy is exact, there is no ratio.
        found = np.array([trial(*c[1:]) for c in cases if series_cases.best_remedy(*c[1:])])
        for front, (ratios, covered) in zip(
            ("Imputer", "`complete`"), found.T.swapaxes(0, 1), strict=True
        ):
            errors = (
                f"{geometric_mean(ratios):.2f}",
                f"{ratios.max():.1f}",
                f"{np.mean(ratios > 1.25):.0%}",
            )
            row(
                name,
                front,
                len(ratios),
                *errors,
                f"{covered.mean():.0%}",
                f"{np.mean(covered < 0.7):.0%}",
            )


if __name__ == "__main__":
    main(remedies)
