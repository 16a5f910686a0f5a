"""Recovery near the information limit, and speed against the paper's symmetric form."""

from functools import partial

import numpy as np
from common import heading, main, row, seconds_to, size_for, solve, trace

from barm import problems
from barm.metrics import relative_error

SEEDS = range(10)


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


def limit():
    heading("No measurement to spare, `noise=0`", "Exact fits of the right rank", "The planted one")
    right = planted_one = 0
    for seed in SEEDS:
        planted = problems.gaussian((50, 50), 11, 979, seed=[seed, 50, 11, 979])
        result = solve(planted, noise=0)
        right += result.rank == 11 and result.residual < 1e-9
        planted_one += relative_error(result, planted) < 1e-3
    row("50×50 rank 11, 979 Gaussian", right, planted_one)


def noisy():
    heading("Rank", "Right rank of 10", "Variance / true", "Error / least squares told the rank")
    for rank in range(15, 36, 5):
        right, variances, errors = 0, [], []
        for seed in SEEDS:
            planted = half(rank, noise=0.01, seed=seed)
            result, told = solve(planted), solve(planted, rank=rank, noise=0)
            right += result.rank == rank
            variances.append(result.noise / 0.01)
            errors.append(relative_error(result, planted) / relative_error(told, planted))
        row(rank, right, *(f"{min(v):.3f} to {max(v):.3f}" for v in (variances, errors)))


def speed():
    heading("Problem", "Default to 1e-8, s", "Symmetric to 1e-3, s", "Ratio")
    for name, seeds in [
        ("100×100 rank 14, FR 0.87", 3),
        ("50×50 rank 11, 1,000 correlated", 3),
        ("500×500 rank 20, FR 0.78", 1),
    ]:
        tuned, full = [], []
        for seed in range(seeds):
            planted = CASES[name](seed=seed)
            tuned.append(seconds_to(trace(planted, 1e-8), 1e-8))
            full.append(seconds_to(trace(planted, 1e-3, method="symmetric", noise=0), 1e-3))
        a, b = np.median(tuned), np.median(full)
        row(name, f"{a:.2f}", f"{b:.1f}", f"{b / a:.0f}")


if __name__ == "__main__":
    main(exact, limit, noisy, speed)
