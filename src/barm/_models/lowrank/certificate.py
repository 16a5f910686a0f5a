"""Which cells the measurements fix, given the rank.

A cell is determined when no step in the null space of J moves it (Singer and Cucuringu 2010;
Király, Theran and Tomioka 2015). One random step from that null space shows all cells at once.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from barm._linalg.base import Operator
from barm._linalg.pattern import Pattern
from barm._models.lowrank.tangent import Tangent
from barm._support.linalg import orthonormal
from barm._support.monitor import Monitor
from barm._support.numbers import largest, normal
from barm._support.types import Array, Bools, Cells, Factors, Floats, Ints, Pair, Shape

# A random step moves a cell by about 1, and what is left of it in a determined cell is rounding.
STILL = 1e-6
# Each round of a projection multiplies what J shrinks by σ with ridge / (ridge + σ²). With these,
# σ below 1e-6 counts as null.
_RIDGE, _ROUNDS = 1e-13, 6
# A line of a factor this much shorter than the average is zero but for rounding.
_ZERO = 1e-9
# Of further rigid parts, only the entries that others repeat are trusted.
_MOST_BODIES = 200
# Beyond this many cells, shares are taken on a sample of rows and one of columns.
_ALL_CELLS, _SAMPLE = 2**21, 64


@dataclass(frozen=True, eq=False)
class Certificate:
    """Ways to move a matrix that the measurements cannot see. A cell that one moves is a guess."""

    shape: Shape
    moves: tuple[Pair, ...] = ()
    """Each is the matrix `left @ right.T`."""

    @classmethod
    def void(cls, shape: Shape) -> "Certificate":
        """It vouches for nothing."""
        return cls(shape, ((np.ones((shape[0], 1)), np.ones((shape[1], 1))),))

    @classmethod
    def of_lines(cls, counts: Iterable[Array], rank: int) -> "Certificate":
        """Where only a line with too few entries can be free, as in a pattern that `is_rich`.

        `counts` has those of the rows' entries, and of the columns'.
        """
        rows, cols = ((own < rank)[:, None].astype(float) for own in counts)
        moves = (rows, np.ones_like(cols)), (np.ones_like(rows), cols)
        return cls((len(rows), len(cols)), tuple(move for move in moves if all(map(np.any, move))))

    def moved(self, cells: Cells) -> Bools:
        moved = np.zeros(cells.flat(self.shape).shape, dtype=bool)
        for move in self.moves:
            moved |= np.abs(cells.of(*move)) > STILL
        return moved

    @cached_property
    def undetermined(self) -> tuple[Bools, Bools]:
        if not self.moves:
            return np.zeros(self.shape[0], dtype=bool), np.zeros(self.shape[1], dtype=bool)
        return undetermined_lines(self.moved, self.shape)


def undetermined_lines(guessed: Callable[[Cells], Bools], shape: Shape) -> tuple[Bools, Bools]:
    """Rows and columns that hold the guessed cells: of a cell's two lines, the one with more."""
    rows, cols = (np.arange(length) for length in shape)
    some_rows, some_cols = sampled_lines(shape)
    across = guessed(Cells(rows, some_cols, crossed=True))
    down = guessed(Cells(some_rows, cols, crossed=True))
    by_row, by_column = across.mean(axis=1), down.mean(axis=0)
    return (
        np.any(across & (by_row[:, None] >= by_column[some_cols]), axis=1),
        np.any(down & (by_column > by_row[some_rows, None]), axis=0),
    )


def sampled_lines(shape: Shape) -> tuple[Ints, Ints]:
    """All rows and columns of a small matrix; a few of each, at random, of a large one."""
    random, small = np.random.default_rng(0), shape[0] * shape[1] <= _ALL_CELLS
    rows, cols = (np.arange(n) if small else random.permutation(n)[:_SAMPLE] for n in shape)
    return rows, cols


def certify(
    operator: Operator,
    estimate: Factors,
    monitor: Monitor,
    *,
    wary: bool = False,
    blur: float = 0.0,
    tied: bool = False,
) -> Certificate:
    """What `operator`, which repeats no measurement, fixes and confirms around `estimate`.

    With `wary`, some measurements are known to be wrong, so one counts only if others repeat it.
    `blur` is the least σ that the fit's own error leaves visible; a null step stirs other cells by
    as much. `tied` says that values repeat.
    """
    operator = operator.bare if isinstance(operator, Pattern) else operator
    (n, m), rank = operator.shape, estimate.rank
    if not rank or (isinstance(operator, Pattern) and operator.size == n * m):
        return Certificate((n, m))
    generic = _generic(operator, rank)
    trusted = _trusted(operator, generic, monitor, wary)
    if trusted is None:
        return Certificate.void((n, m))
    # Parts that one factor holds rigid can still be mirrored, and two factors show those as free.
    trusted = trusted.free
    own = _balanced(estimate) if isinstance(trusted, Pattern) else (estimate.U, estimate.V)
    found = _moves(trusted, own, generic, monitor, blur)
    if not (
        tied and isinstance(trusted, Pattern) and _is_degenerate(found, trusted, generic, monitor)
    ):
        return found
    # Among zeros or twins, a free line can seem to fix others, yet free them at one of its values.
    # So only entries between determined lines count.
    while True:
        rows, cols = found.undetermined
        if (keep := ~(rows[trusted.rows] | cols[trusted.cols])).all():
            return found
        if not keep.any():
            return Certificate.void((n, m))
        found = _moves(trusted := trusted.subset(keep), own, generic, monitor, blur)


def _moves(
    operator: Operator, own: Pair, generic: Pair, monitor: Monitor, blur: float
) -> Certificate:
    if not (move := _null_move(operator, own, monitor, max(_RIDGE, blur**2))):
        return Certificate(operator.shape)
    # The answer's own factors may be zero or degenerate, which hides what a step does to a cell.
    moves = [(move[0] * STILL / max(STILL, blur), move[1]), _null_move(operator, generic, monitor)]
    if isinstance(operator, Pattern):
        moves.append(_second_order_move(operator, own))
    return Certificate(operator.shape, tuple(filter(None, moves)))


def _is_degenerate(found: Certificate, pattern: Pattern, generic: Pair, monitor: Monitor) -> bool:
    """Whether the answer has freedom that a generic matrix of its rank would not have."""
    if not found.moves:
        return False
    cells, move = Cells(*sampled_lines(found.shape), True), _null_move(pattern, generic, monitor)
    usual = Certificate(found.shape, (move,) if move else ()).moved(cells)
    return bool(np.any((np.abs(cells.of(*found.moves[0])) > 3 * STILL) & ~usual))


def is_rigid(operator: Operator, rank: int) -> bool:
    """Whether the measurements pin a generic matrix of this rank down to finitely many."""
    return _null_move(operator, _generic(operator, rank), Monitor()) is None


def _generic(operator: Operator, rank: int) -> Pair:
    random, kind = np.random.default_rng(0), operator.kind
    U, V = (normal(random, (length, rank), kind) for length in operator.shape)
    return _balanced(Factors(U, np.ones(rank), U.conj() if operator.structure else V))


def _balanced(estimate: Factors) -> Pair:
    """Orthonormal factors with lines of like length. Units do not change what entries determine."""

    def balanced(factor: Floats) -> Floats:
        size = np.linalg.norm(factor * estimate.s, axis=1)
        lengths = np.where(size > _ZERO * size.mean(), np.linalg.norm(factor, axis=1), np.inf)
        return np.where(np.isfinite(lengths)[:, None], orthonormal(factor / lengths[:, None]), 0.0)

    return balanced(estimate.U), balanced(estimate.V)


def _tangent(
    operator: Operator, point: Pair, monitor: Monitor, least: float = _RIDGE, *, stiff: bool
) -> Tangent:
    ridge = np.full(point[0].shape[1], least * operator.gain)
    return Tangent(operator, *point, (ridge, ridge), monitor, stiff=stiff)


def _null_move(
    operator: Operator, point: Pair, monitor: Monitor, ridge: float = _RIDGE
) -> Pair | None:
    """A random step that J cannot see, as the factors of a matrix; None if it moves nothing."""
    (U, V), random = point, np.random.default_rng(1)
    (n, m), rank = operator.shape, U.shape[1]
    B = normal(random, U.shape, U.dtype) * np.sqrt(m / rank)
    A = normal(random, V.shape, V.dtype) * np.sqrt(n / rank)
    # A free parameter would move a whole line by about 1 / √k a cell, so one draw in 10⁴ is missed.
    nothing = 1e-4 * np.sqrt(min(n, m) / rank)
    tangent = _tangent(operator, point, monitor, ridge, stiff=False)
    (B, A), size = tangent.tied((B, A)), np.sqrt(2 * n * m)
    for number in range(1 + _ROUNDS):
        rough, seen = tangent.make_room(), tangent.measure((B, A))
        if not tangent.direct and largest(seen) < 1e-11 * np.sqrt(operator.gain):
            break
        descent = tangent.back(seen, roughly=rough)
        del seen  # It is as large as the data.
        B, A = map(np.subtract, (B, A), tangent.solve(descent, residual=0.3 * nothing / size))
        del descent
        core = U.conj().T @ B
        if (left := np.linalg.norm(B - U @ core) + np.linalg.norm(A + V @ core.T)) < nothing:
            return None
        if tangent.rough and left < 0.1 * size:  # It goes on from where single precision stopped.
            B, A, size = B - U @ core, A + V @ core.T, left
        elif tangent.rough:
            tangent.sharpen()
        elif not number and not tangent.direct:
            tangent = _tangent(operator, point, monitor, ridge, stiff=True)
    return np.hstack([B, U]), np.hstack([V, A])


def _second_order_move(pattern: Pattern, point: Pair) -> Pair | None:
    """Where a row and a column are each free on their own, the product of their steps counts."""
    ridge = np.full(point[0].shape[1], 1e-10 * pattern.gain)
    covariances = pattern.line_covariances(*point, (ridge, ridge))
    free = [
        (np.einsum("ijj->i", blocks).real * ridge[0] > 0.5) | (side.counts < len(ridge))
        for blocks, side in zip(covariances, pattern.sides, strict=True)
    ]
    return (1.0 * free[0][:, None], 1.0 * free[1][:, None]) if all(map(np.any, free)) else None


def _trusted(operator: Operator, generic: Pair, monitor: Monitor, wary: bool) -> Operator | None:
    """The measurements that leave no room for a second exact fit, if there are any.

    A part with nothing to spare is a square polynomial system, which has several solutions. So a
    measurement counts if others repeat it, or if it is one of k that fix a line by a linear solve.
    """
    (n, m), rank = operator.shape, generic[0].shape[1]
    if not isinstance(operator, Pattern):
        spare = operator.size > operator.freedom(rank) or operator.size >= operator.dimension
        return operator if spare else None
    # At rank 1 every solve is linear. And s lines with over 2k entries each hold over sk entries.
    if (rank == 1 and not wary) or min(side.counts.min() for side in operator.sides) > 2 * rank:
        return operator
    stress = normal(np.random.default_rng(2), operator.size, operator.kind)
    if operator.kind is float:  # An entry's mirror image does not count as repeating it.
        stress = operator.paired(stress)
    operator = operator.free
    tangent = _tangent(operator, generic, monitor, stiff=False)
    for _ in range(_ROUNDS):
        fitted = tangent.measure(tangent.solve(tangent.back(stress), residual=1e-5))
        stress -= fitted
        if np.abs(fitted).max() < 1e-2 * STILL:
            break
    keep = np.abs(stress) > STILL
    if keep.all() or not keep.any():
        return operator if keep.all() else None
    if wary:
        return operator.subset(keep)
    move, unplaced = _null_move(operator.subset(keep), generic, monitor), keep.copy()
    if not move:
        return operator
    stressed, alone = keep.copy(), Certificate((n, m), (move,))
    for _ in range(_MOST_BODIES):
        if not unplaced.any():
            break
        entry = int(unplaced.argmax())
        rows = operator.rows[stressed & (operator.cols == operator.cols[entry])]
        cols = operator.cols[stressed & (operator.rows == operator.rows[entry])]
        body_rows = ~alone.moved(Cells(np.arange(n), cols, crossed=True)).any(axis=1)
        body_cols = ~alone.moved(Cells(rows, np.arange(m), crossed=True)).any(axis=0)
        reached = _closure(operator, rank, np.asarray(body_rows), np.asarray(body_cols))
        keep |= reached
        unplaced &= ~reached & (operator.rows != operator.rows[entry])
    return operator if keep.all() else operator.subset(keep)


def _closure(pattern: Pattern, rank: int, rows: Bools, cols: Bools) -> Bools:
    """The entries among these lines, and among all that linear solves then reach in turn."""
    while True:
        new_rows = rows | (np.bincount(pattern.rows, cols[pattern.cols], len(rows)) >= rank)
        new_cols = cols | (np.bincount(pattern.cols, new_rows[pattern.rows], len(cols)) >= rank)
        if np.array_equal(new_rows, rows) and np.array_equal(new_cols, cols):
            return rows[pattern.rows] & cols[pattern.cols]
        rows, cols = new_rows, new_cols
