"""Right or marked: every kind of factor crossed with every pattern of gaps."""

from collections import defaultdict

import numpy as np
from common import heading, main, row, timed

import barm
from barm import problems
from barm._support.types import freedom

FACTORS = ["gaussian", "positive", "student", "units", "smooth", "clusters", "integers", "offset"]
PATTERNS = ["uniform", "popular", "band", "runs", "dropout"]
# No constant was chosen on these.
OTHER_KINDS = [
    *((factors, pattern) for factors in ("both-units", "lognormal") for pattern in PATTERNS),
    *((factors, pattern) for factors in FACTORS for pattern in ("blocks", "batches")),
]
KINDS = [(factors, pattern) for factors in FACTORS for pattern in PATTERNS]


def drawn(kinds, count, noise=0.0):
    """Sides from 20 to 120, ranks from 1 to 6, and 1.3 to 3 entries a degree of freedom."""
    for seed in range(count):
        random, (factors, pattern) = np.random.default_rng([seed, 0]), kinds[seed % len(kinds)]
        while True:
            shape, rank = random.integers(20, 121, 2), random.integers(1, 7) + (factors == "offset")
            size = int(random.choice([1.3, 1.6, 2, 3]) * freedom(shape, rank))
            if size < 0.8 * shape.prod():
                break
        options = {"factors": factors, "pattern": pattern, "noise": noise, "seed": [seed, 1]}
        yield factors, pattern, problems.realistic(shape, rank, size, **options)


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


def _exact(name, kinds, count):
    wrong = single = solved = returned = fixed = 0
    times = []
    for *_, planted in drawn(kinds, count):
        X = planted.observed()
        result, seconds = timed(barm.complete, X)
        error, possible = np.abs(result.matrix - planted.matrix), determinable(planted)
        wrong += np.any(result.determined & (error > 1e-4))
        single += possible.all()
        solved += possible.all() and np.sqrt(np.mean(error**2)) < 1e-6
        fixed += np.sum(possible & np.isnan(X))
        returned += np.sum(possible & np.isnan(X) & result.determined & (error <= 1e-4))
        times.append(seconds)
    shares = f"{wrong} of {count:,}", f"{solved} of {single}", f"{returned / fixed:.1%}"
    row(name, *shares, f"{np.median(times):.2f}", f"{max(times):.1f}")


def exact():
    heading(
        "Kinds",
        "With a wrong cell marked determined",
        "With one answer, solved",
        "Determinable gaps right and marked",
        "Median s",
        "Longest s",
    )
    _exact("8 factors × 5 patterns", KINDS, 1000)
    _exact("26 others", OTHER_KINDS, 260)


def intervals():
    counts, times = defaultdict(lambda: np.zeros((2, 2))), []
    for factors, pattern, planted in drawn(KINDS, 1000, noise=0.05**2):
        X = planted.observed()
        result, seconds = timed(barm.complete, X)
        covered = np.abs(result.matrix - planted.matrix) <= 1.645 * result.std
        groups = np.isnan(X) & result.determined, np.isnan(X) & ~result.determined
        for name in (factors, pattern):
            counts[name] += [(covered[group].sum(), group.sum()) for group in groups]
        times.append(seconds)
    heading("Kind", "Determined gaps", "Guesses")
    for name in FACTORS + PATTERNS:
        row(name, *(f"{covered / count:.1%}" for covered, count in counts[name]))
    print(f"\nMedian {np.median(times):.2f} s, longest {max(times):.1f} s.")


if __name__ == "__main__":
    main(exact, intervals)
