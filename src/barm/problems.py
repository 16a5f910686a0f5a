"""Random problems with a known answer, drawn as in the paper's experiments.

A generator takes the matrix's `shape` and `rank` and the number of measurements `size`, then:

noise
    The variance of Gaussian noise added to the measurements.
decay
    The i-th singular value is multiplied by `i ** -decay`.
condition
    If given, the singular values instead fall geometrically by this factor in all.
seed
    Anything that `numpy.random.default_rng` takes.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from barm import _families as families
from barm import operators
from barm._linalg.base import Operator
from barm._linalg.sampled import Sampled
from barm._support import checks
from barm._support.types import Factors, Floats, Ints, Shape

__all__ = ["Planted", "completion", "dct", "discrete", "gaussian", "rank_one", "realistic"]

_REDRAWS = 300


@dataclass(frozen=True, eq=False)
class Planted:
    """A problem for `barm.recover(problem.operator, problem.values)`, and its true answer."""

    operator: Operator
    values: Floats
    factors: tuple[Floats, Floats, Floats]
    """`U, s, Vt` of the true matrix."""

    @property
    def shape(self) -> Shape:
        """That of the true matrix."""
        return self.operator.shape

    @property
    def rank(self) -> int:
        """That of the true matrix."""
        return len(self.factors[1])

    @property
    def matrix(self) -> Floats:
        """The true matrix."""
        U, s, Vt = self.factors
        return (U * s) @ Vt

    @property
    def recoverable(self) -> bool:
        """False if no method could succeed: the measurements leave some cell free to move."""
        from barm._models.lowrank.certificate import is_rigid

        reduced = self.operator.reduce(self.values).operator
        with reduced.threads():
            return reduced.shape == self.shape and is_rigid(reduced, self.rank)

    def observed(self, *, sparse: bool = False) -> Any:
        """For a completion problem, what `barm.complete` takes: NaN in the gaps, or sparse."""
        operator = self.operator
        if not isinstance(operator, Sampled) or operator.bases:
            raise ValueError("Only a completion problem has observed entries.")
        if sparse:
            from scipy.sparse import coo_array

            return coo_array((self.values, (operator.rows, operator.cols)), shape=self.shape)
        X = np.full(self.shape, np.nan)
        X[operator.rows, operator.cols] = self.values
        return X


def completion(
    shape: Shape,
    rank: int,
    size: int,
    *,
    covered: bool = False,
    noise: float = 0.0,
    decay: float = 0.0,
    condition: float | None = None,
    seed: Any = None,
) -> Planted:
    """Entries chosen uniformly. With `covered`, every row and column has at least `rank` of them.

    A covered pattern is redrawn until it qualifies. If that fails for long, entries are moved from
    full lines to short ones.
    """
    random, truth = _truth(shape, rank, decay, condition, seed)
    rows, cols = _pattern(shape, size, rank if covered else 0, random)
    values = np.einsum("ij,ij->i", (truth.U * truth.s)[rows], truth.V[cols])
    return _planted(operators.entries(rows, cols, shape), values, truth, noise, random)


def realistic(
    shape: Shape,
    rank: int,
    size: int,
    *,
    factors: str = "gaussian",
    pattern: str = "uniform",
    noise: float = 0.0,
    written: str | None = None,
    seed: Any = None,
) -> Planted:
    """Entries as real data have them, of a matrix whose root mean square is 1.

    The entries need not determine the matrix. It takes no `decay` or `condition`.

    factors
        "gaussian"; "positive", uniform on (0, 1); "student", with 2.5 degrees of freedom;
        "lognormal"; "units", columns that differ up to 1,000-fold; "both-units", rows too;
        "smooth", curves with halving weights; "clusters" of rows; "integers" from −2 to 2;
        "offset", whose first direction is a constant 1,000 times a factor's deviation; "sparse",
        half zeros; "binary"; "communities" of rows and of columns; "twins", lines that repeat; or
        "powers" of one number for each line.
    pattern
        "uniform"; "popular" rows and columns, by Pareto weights; a ragged "band" about the
        diagonal; "runs" of five along each row; "dropout" of each row at some column; whole
        "blocks"; or four "batches" of rows, each with columns of its own choosing.
    written
        A format such as "%.5g" or "%.4f", through which the entries pass as they would in a file.
    """
    checks.choice(factors, families.FACTORS, "factors")
    checks.choice(pattern, families.PATTERNS, "pattern")
    (n, m), random = _checked(shape, rank), np.random.default_rng(seed)
    if checks.count(size, "size") > n * m:
        raise ValueError(f"size must be at most {n * m}, not {size}.")
    left, right = families.FACTORS[factors](random, n, m, rank)
    truth = Factors.of_product(left, right)
    unit = np.linalg.norm(truth.s) / np.sqrt(n * m) or 1.0
    order = np.argsort(families.PATTERNS[pattern](random, n, m), axis=None, kind="stable")
    rows, cols = np.divmod(np.sort(order[:size]), m)
    values = np.einsum("ij,ij->i", left[rows], right[cols]) / unit
    truth = truth._replace(s=truth.s / unit)
    planted = _planted(operators.entries(rows, cols, shape), values, truth, noise, random)
    if written is None:
        return planted
    try:
        return replace(planted, values=np.array([float(written % v) for v in planted.values]))
    except (TypeError, ValueError):
        raise ValueError(f'written must be a format such as "%.5g", not {written!r}.') from None


def discrete(
    shape: Shape, rank: int, size: int, *, law: str = "binomial", seed: Any = None
) -> Planted:
    """Whole numbers drawn about a mean of low rank, which is the true matrix. None is exact.

    Each row mixes `rank` profiles, and is mostly one of them. It takes only `seed`, and:

    law
        "binomial", genotypes from 0 to 2; "poisson", counts; "rare", counts that are mostly zero;
        "bernoulli", 0 or 1; or "stars", from 1 to 5.
    """
    checks.choice(law, families.LAWS, "law")
    (n, m), random = _checked(shape, rank), np.random.default_rng(seed)
    profiles, draw = families.LAWS[law]
    left, right = random.dirichlet(np.full(rank, 0.2), n), profiles(random, (m, rank))
    rows, cols = _pattern(shape, size, 0, random)
    values = draw(random, np.einsum("ij,ij->i", left[rows], right[cols])).astype(np.float64)
    truth = Factors.of_product(left, right)
    return _planted(operators.entries(rows, cols, shape), values, truth, 0.0, random)


def dct(
    shape: Shape,
    rank: int,
    size: int,
    *,
    covered: bool = False,
    noise: float = 0.0,
    decay: float = 0.0,
    condition: float | None = None,
    seed: Any = None,
) -> Planted:
    """Coefficients of the 2-D discrete cosine transform, chosen as `completion` chooses entries."""
    random, truth = _truth(shape, rank, decay, condition, seed)
    operator = operators.dct(*_pattern(shape, size, rank if covered else 0, random), shape)
    return _planted(operator, operator(truth.dense()), truth, noise, random)


def gaussian(
    shape: Shape,
    rank: int,
    size: int,
    *,
    correlated: bool = False,
    noise: float = 0.0,
    decay: float = 0.0,
    condition: float | None = None,
    seed: Any = None,
) -> Planted:
    """A with independent normal entries, or if `correlated` Σᵢ uᵢvᵢᵀ/√i for normal uᵢ and vᵢ."""
    random, truth = _truth(shape, rank, decay, condition, seed)
    A = random.standard_normal((checks.count(size, "size"), shape[0] * shape[1]))
    if correlated:
        A = (random.standard_normal((size, size)) / np.sqrt(np.arange(1, size + 1))) @ A
    operator = operators.dense(A, shape)
    return _planted(operator, operator(truth.dense()), truth, noise, random)


def rank_one(
    shape: Shape,
    rank: int,
    size: int,
    *,
    noise: float = 0.0,
    decay: float = 0.0,
    condition: float | None = None,
    seed: Any = None,
) -> Planted:
    """Measurements uᵢᵀ X vᵢ for normal uᵢ and vᵢ."""
    random, truth = _truth(shape, rank, decay, condition, seed)
    vectors = (random.standard_normal((checks.count(size, "size"), length)) for length in shape)
    operator = operators.rank_one(*vectors)
    return _planted(operator, operator.measure(truth.U * truth.s, truth.V), truth, noise, random)


def _checked(shape: Shape, rank: int) -> Shape:
    if checks.count(rank, "rank") > min(shape := checks.matrix_shape(shape)):
        raise ValueError(f"rank is {rank}, more than a matrix of shape {shape} can have.")
    return shape


def _truth(
    shape: Shape, rank: int, decay: float, condition: float | None, seed: Any
) -> tuple[np.random.Generator, Factors]:
    """The product of two matrices with independent normal entries."""
    shape, random = _checked(shape, rank), np.random.default_rng(seed)
    U, s, V = Factors.of_product(*(random.standard_normal((length, rank)) for length in shape))
    if condition is not None:
        s = s[0] * np.geomspace(1, 1 / condition, rank)
    return random, Factors(U, s * np.arange(1.0, rank + 1) ** -decay, V)


def _planted(
    operator: Operator, values: Floats, truth: Factors, noise: float, random: np.random.Generator
) -> Planted:
    deviation = np.sqrt(checks.non_negative(noise, "noise"))
    values = values + deviation * random.standard_normal(len(values))
    return Planted(operator, values, (truth.U, truth.s, truth.V.T))


def _pattern(shape: Shape, size: int, least: int, random: np.random.Generator) -> tuple[Ints, Ints]:
    n, m = shape
    if not least * max(n, m) <= checks.count(size, "size") <= n * m:
        raise ValueError(f"size must be between {least * max(n, m)} and {n * m}, not {size}.")

    def counts(flat: Ints) -> tuple[Ints, Ints]:
        return np.bincount(flat // m, minlength=n), np.bincount(flat % m, minlength=m)

    for _ in range(_REDRAWS):
        flat = random.choice(n * m, size, replace=False)
        if min(count.min() for count in counts(flat)) >= least:
            return np.divmod(np.sort(flat), m)
    while min((found := counts(flat))[0].min(), found[1].min()) < least:
        row, col = (c.argmin() if c.min() < least else random.integers(len(c)) for c in found)
        if row * m + col in flat:
            row, col = (
                (row, random.integers(m)) if found[0].min() < least else (random.integers(n), col)
            )
        if row * m + col not in flat:
            ample = np.minimum(found[0][flat // m], found[1][flat % m]) > least
            flat[random.choice(np.flatnonzero(ample) if ample.any() else size)] = row * m + col
    return np.divmod(np.sort(flat), m)
