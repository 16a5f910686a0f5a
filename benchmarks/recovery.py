"""Recovery near the information limit, and the best fit of a given rank to hard matrices."""

from functools import partial

import numpy as np
import scipy.io
from common import data_folder, heading, main, row, size_for, solve

import barm
from barm import problems
from barm.metrics import relative_error

SEEDS = range(10)
# Each matrix's rank, and the least RMSE that is known at that rank.
VISION = {
    "dino_trimmed": (4, 1.084673),
    "dino": (4, 1.134558),
    "giraffe": (6, 0.322795),
    "face": (4, 0.022259),
}


def completion(side, rank, ratio):
    size = size_for((side, side), rank, ratio)
    return partial(problems.completion, (side, side), rank, size, covered=True)


half = partial(problems.completion, (150, 150), size=11250, covered=True)
CASES = {
    "40×40 rank 9, FR 0.8": completion(40, 9, 0.8),
    **{f"100×100 rank 14, FR {fr}": completion(100, 14, fr) for fr in (0.87, 0.9, 0.95, 0.99)},
    "500×500 rank 20, FR 0.78": completion(500, 20, 0.78),
    "150×150 rank 43, half observed": partial(half, 43),
    "150×150 rank 43, half observed, decaying": partial(half, 43, decay=0.8),
    **{
        f"{side}×{side} rank {rank}, 1,000 {name}": partial(generator, (side, side), rank, 1000)
        for name, generator in {
            "Gaussian": problems.gaussian,
            "correlated": partial(problems.gaussian, correlated=True),
        }.items()
        for side, rank in ((50, 11), (100, 5))
    },
}


def exact():
    heading("Problem", "Successes of 10")
    for name, generate in CASES.items():
        successes = 0
        for seed in SEEDS:
            planted = generate(seed=seed)
            result = solve(planted)
            successes += result.rank == planted.rank and relative_error(result, planted) < 1e-6
        row(name, successes)


def vision():
    heading("Matrix", "Best known", "RMSE", "Shuffled")
    for name, (rank, best) in VISION.items():
        saved = scipy.io.loadmat(data_folder() / "vision" / f"{name}.mat")
        X = np.where(saved["W"] > 0, saved["M"], np.nan)
        order = np.ix_(*map(np.random.default_rng(0).permutation, X.shape))
        errors = []
        for matrix in (X, X[order]):
            result = barm.complete(matrix, rank=rank, noise=0)
            errors.append(f"{np.sqrt(np.nanmean((result.matrix - matrix) ** 2)):.6f}")
        row(name, best, *errors)


if __name__ == "__main__":
    main(exact, vision)
