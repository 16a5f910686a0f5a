"""What should not matter to a fill of a real matrix, and what a short time limit costs."""

from statistics import geometric_mean

import numpy as np
from common import heading, main, row, timed
from real import cases, rmse, scattered

import barm

CHANGES = {
    "Transposed": lambda X: barm.complete(X.T).matrix.T,
    "Stored by columns": lambda X: barm.complete(np.asfortranarray(X)).matrix,
    "Another unit": lambda X: barm.complete(X * 3.7e-5).matrix / 3.7e-5,
    "A far constant": lambda X: barm.complete(X + (far := 1e6 * np.nanstd(X))).matrix - far,
    "Weights of 1": lambda X: barm.complete(X, weights=np.ones(X.shape)).matrix,
}


def with_all_digits(X):
    return X + 1e-7 * np.nanstd(X) * np.random.default_rng(1).standard_normal(X.shape)


def to_three_digits(X):
    return np.vectorize(lambda value: float(f"{value:.3g}"))(X)


def matrices():
    barm.complete(np.cumsum(np.random.default_rng(0).random((80, 80)), axis=0))  # Compiles.
    heading(
        *("Error ÷ that of the plain call", *CHANGES, "A quarter of the time"),
        *("Its 90% covers", "Time with all digits ÷ with three"),
    )
    found = []
    for name, X, hidden in cases(scattered):
        given = with_all_digits(np.where(hidden, np.nan, X))
        plain, seconds = timed(barm.complete, given)
        rounded = timed(barm.complete, to_three_digits(given))[1]
        short = barm.complete(given, time_limit=seconds / 4)
        fills = [*(change(given) for change in CHANGES.values()), short.matrix]
        errors = [rmse(fill, X, hidden) / rmse(plain.matrix, X, hidden) for fill in fills]
        inside = np.abs(short.matrix - X) <= 1.645 * short.predictive_std
        found.append([*errors, inside[hidden].mean(), seconds / rounded])
        row(name, *(f"{each:.2f}" for each in found[-1]), shown=max(errors) > 1.5)
    row("Geometric mean", *(f"{geometric_mean(each):.2f}" for each in np.transpose(found)))


if __name__ == "__main__":
    main(matrices)
