"""Large, ill-conditioned and structured problems, and the rate of the inner kernel."""

import os
import timeit
from functools import partial

import numpy as np
import scipy.io
from common import data_folder, heading, in_new_process, main, row, size_for, solve, timed

import barm
from barm import problems
from barm.metrics import relative_error

VISION = {
    "dino_trimmed": (4, 1.084673),
    "dino": (4, 1.134558),
    "giraffe": (6, 0.322795),
    "face": (4, 0.022259),
}


def sampled(side, rank, oversampling, **options):
    size = size_for((side, side), rank, 1 / oversampling)
    return problems.completion((side, side), rank, size, covered=True, **options)


def conditioning():
    heading("Oversampling", "Condition", "Median error", "Below 1e-8 of 10", "Missed, unflagged")
    for oversampling in (1.5, 1.4, 1.35, 1.3, 1.25):
        for condition in (10, 1e5):
            errors, unflagged = [], 0
            for seed in range(10):
                planted = sampled(1000, 5, oversampling, condition=condition, seed=seed)
                result = solve(planted)
                errors.append(relative_error(result, planted))
                lines = len(result.undetermined_rows) + len(result.undetermined_columns)
                unflagged += result.converged and not lines and errors[-1] > 1e-8
            below = sum(error < 1e-8 for error in errors)
            row(oversampling, f"{condition:g}", f"{np.median(errors):.0e}", below, unflagged)


def square(side):
    planted = sampled(side, 10, 3, condition=10, seed=0)
    result, seconds = timed(barm.complete, planted.observed(sparse=True))
    return relative_error(result, planted), seconds


def rank_one():
    planted = problems.rank_one((300, 300), 3, size_for((300, 300), 3, 1 / 3), seed=0)
    result, seconds = timed(solve, planted)
    return relative_error(result, planted), seconds


def large():
    heading("Problem", "Error", "Seconds, best of 3", "Peak GB")
    times = []
    for name, *call in [
        ("5,000×5,000", square, 5000),
        ("50,000×50,000", square, 50_000),
        ("300×300 rank-one measurements", rank_one),
    ]:
        (error, seconds), peak = min(
            (in_new_process(*call) for _ in range(3)), key=lambda r: r[0][1]
        )
        row(name, f"{error:.0e}", f"{seconds:.2f}", f"{peak:.2f}")
        times.append(seconds)
    print(f"\n50,000 takes {times[1] / times[0]:.1f} times as long as 5,000.")


def dct():
    heading("Problem", "DCT: successes, median s", "Completion: successes, median s")
    for side, rank in [(50, 8), (50, 11), (100, 3), (100, 4)]:
        cells = []
        for generator in (problems.dct, problems.completion):
            planted = [generator((side, side), rank, 1000, covered=True, seed=s) for s in range(10)]
            results, times = zip(*(timed(solve, each) for each in planted), strict=True)
            errors = np.array(list(map(relative_error, results, planted)))
            cells.append(f"{np.sum(errors < 1e-6)}, {np.median(times):.2f}")
        row(f"{side}×{side} rank {rank}", *cells)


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


def best_time(call):
    return min(timeit.repeat(call, number=1, repeat=9))


def kernel():
    source, target, block = np.ones(2**25), np.ones(2**25), np.ones((1500, 1500))
    copying = 2 * source.nbytes / best_time(lambda: np.copyto(target, source)) / 1e9
    multiplying = 2 * len(block) ** 3 / best_time(lambda: block @ block) / 1e9
    print(f"\nCopying: {copying:.0f} GB/s on one core. Matrix multiply: {multiplying:.0f} GFLOP/s.")
    heading(
        "Schur product",
        "GFLOP/s",
        "Of matrix multiply",
        "GB/s touched",
        "Of copying",
        "Second core",
    )
    for side, rank, oversampling in [(500, 20, 1.3), (5000, 10, 3), (50_000, 10, 3)]:
        planted = sampled(side, rank, oversampling, seed=0)
        pattern = planted.operator.reduce(planted.values).operator
        U, V, ridges = planted.factors[0], planted.factors[2].T, (np.full(rank, pattern.gain),) * 2
        system, times = pattern.rough_step_system(U, V, ridges), []
        x = (system := system or pattern.step_system(U, V, ridges)).pack((U, V))
        for threads in ("1", "2"):
            os.environ["NUMBA_NUM_THREADS"] = threads
            times.append(best_time(partial(system.product, x)))
        # Each entry takes four passes of `rank` multiply-adds: three rows read, one updated.
        flops = (8 * len(planted.values) * rank + 2 * side * rank**2) / times[1] / 1e9
        traffic = (5 * len(planted.values) + side * rank) * x[0].nbytes / times[1] / 1e9
        rates = (
            f"{flops:.1f}",
            f"{flops / multiplying:.0%}",
            f"{traffic:.0f}",
            f"{traffic / copying:.1f}×",
        )
        row(f"{side:,}², rank {rank}", *rates, f"{times[0] / times[1]:.2f}×")
    del os.environ["NUMBA_NUM_THREADS"]


if __name__ == "__main__":
    main(conditioning, large, dct, vision, kernel)
