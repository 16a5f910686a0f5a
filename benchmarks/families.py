"""Right or marked: every kind of factor crossed with every pattern of gaps."""

import multiprocessing
from collections import defaultdict
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from common import heading, main, row, timed, warm_up
from threadpoolctl import threadpool_limits

import barm
from barm import problems
from barm._support.types import freedom

FACTORS = ["gaussian", "positive", "student", "units", "smooth", "clusters", "integers", "offset"]
PATTERNS = ["uniform", "popular", "band", "runs", "dropout"]
KINDS = list(product(FACTORS, PATTERNS))
TIED_KINDS = list(product(("sparse", "binary", "communities"), PATTERNS))
OTHER_KINDS = [
    *product(("both-units", "lognormal", "twins", "powers"), PATTERNS),
    *product(FACTORS, ("blocks", "batches")),
]


def drawn(kinds, seed, **options):
    """Sides from 20 to 120, ranks from 1 to 6, and 1.3 to 3 entries a degree of freedom."""
    random, (factors, pattern) = np.random.default_rng([seed, 0]), kinds[seed % len(kinds)]
    while True:
        shape, rank = random.integers(20, 121, 2), random.integers(1, 7) + (factors == "offset")
        size = int(random.choice([1.3, 1.6, 2, 3]) * freedom(shape, rank))
        if size < 0.8 * shape.prod():
            break
    options |= {"factors": factors, "pattern": pattern, "seed": [seed, 1]}
    return problems.realistic(shape, rank, size, **options)


def _start():
    threadpool_limits(1)
    warm_up()


def each(trial, seeds):
    """Two processes, of one core each."""
    with multiprocessing.get_context("fork").Pool(2, _start) as pool:
        return [found for found in pool.map(trial, seeds, 1) if found is not None]


def determinable(planted):
    """By the dense Jacobian, at the truth and at a generic point. It shares no code with BARM."""
    (n, m), rows, cols = planted.shape, planted.operator.rows, planted.operator.cols
    random, fixed = np.random.default_rng(0), np.ones(planted.shape, dtype=bool)
    truth = planted.factors[0], planted.factors[2].T
    for point in (truth, [random.standard_normal(F.shape) for F in truth]):
        lengths = [np.linalg.norm(F, axis=1, keepdims=True) for F in point]
        U, V = (F / np.where(a > 1e-12, a, np.inf) for F, a in zip(point, lengths, strict=True))
        J, entries = np.zeros((len(rows), n + m, planted.rank)), np.arange(len(rows))
        J[entries, rows], J[entries, n + cols] = V[cols], U[rows]
        J = J.reshape(len(rows), -1)
        steps = random.standard_normal((J.shape[1], 3))
        steps -= np.linalg.lstsq(J, J @ steps, rcond=1e-9)[0]
        steps = steps.T.reshape(3, n + m, -1)
        fixed &= np.all(np.abs(steps[:, :n] @ V.T + U @ steps[:, n:].mT) < 1e-6, axis=0)
    return fixed


class Outcome(NamedTuple):
    wrong: bool
    aside: bool
    single: bool
    solved: bool
    fixed: int
    returned: int
    seconds: float


def outcome(kinds, seed):
    planted = drawn(kinds, seed)
    result, seconds = timed(barm.complete, X := planted.observed())
    error, possible = np.abs(result.matrix - planted.matrix), determinable(planted)
    return Outcome(
        wrong=np.any(result.determined & (error > 1e-4)),
        aside=len(result.outliers[0]) > 0,
        single=possible.all(),
        solved=possible.all() and np.sqrt(np.mean(error**2)) < 1e-6,
        fixed=np.sum(possible & np.isnan(X)),
        returned=np.sum(possible & np.isnan(X) & result.determined & (error <= 1e-4)),
        seconds=seconds,
    )


def exact():
    heading(
        *("Kinds", "With a wrong cell marked determined", "With an entry set aside"),
        *("With one answer, solved", "Determinable gaps right and marked", "Median s", "Longest s"),
    )
    for name, kinds, count in [
        ("8 factors × 5 patterns", KINDS, 480),
        ("Sparse, 0/1 and communities", TIED_KINDS, 345),
        ("36 others", OTHER_KINDS, 180),
    ]:
        found = each(partial(outcome, kinds), range(count))
        total, times = Outcome(*map(sum, zip(*found, strict=True))), [f.seconds for f in found]
        row(
            *(name, f"{total.wrong} of {count}", total.aside, f"{total.solved} of {total.single}"),
            *(
                f"{total.returned / total.fixed:.1%}",
                f"{np.median(times):.2f}",
                f"{max(times):.1f}",
            ),
        )


def _covered(seed):
    planted = drawn(KINDS, seed, noise=0.05**2)
    result = barm.complete(X := planted.observed())
    covered = np.abs(result.matrix - planted.matrix) <= 1.645 * result.std
    groups = np.isnan(X) & result.determined, np.isnan(X) & ~result.determined
    return [(covered[group].sum(), group.sum()) for group in groups]


def intervals():
    counts, found = defaultdict(lambda: np.zeros((2, 2))), each(_covered, range(200))
    for seed, covered in enumerate(found):
        for name in KINDS[seed % len(KINDS)]:
            counts[name] += covered
    heading("Kind", "Determined gaps", "Guesses")
    shares = {name: np.divide(*counts[name].T) for name in FACTORS + PATTERNS}
    for name, own in shares.items():
        row(name, *(f"{share:.1%}" for share in own), shown=own.min() < 0.88 or own.max() > 0.96)
    medians = np.median(list(shares.values()), axis=0)
    row(f"Median of {len(shares)}", *(f"{share:.1%}" for share in medians))


if __name__ == "__main__":
    main(exact, intervals)
