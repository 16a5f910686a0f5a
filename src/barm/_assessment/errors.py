"""Work out what any method's answer is worth: its certificate, and its error bars."""

import math

import numpy as np

from barm._assessment.draws import Draws
from barm._linalg.pattern import Pattern
from barm._models.lowrank.certificate import Certificate, certify
from barm._models.lowrank.laplace import Laplace
from barm._models.lowrank.problem import Problem
from barm._models.lowrank.scales import line_scales
from barm._models.lowrank.solution import Solution, Verdict
from barm._results.uncertainty import Side, Uncertainty
from barm._support.monitor import Monitor
from barm._support.numbers import energy
from barm._support.types import Floats, Pair

# With d draws alone, a deviation is off by 1/√(2d): 9%. A large uniform pattern needs few, since
# the blocks hold nearly all of its variance.
_MOST_DRAWS, _FEWEST_DRAWS, _FEWEST_ALONE = 64, 2, 12
_DRAWS_WORK = 4e6  # The draws times the work of one product.
# On bands and blocks: updates of the prior, and hidden directions, four of each kind.
_UPDATES, _HIDDEN = 3, 12


def assess(problem: Problem, solution: Solution, monitor: Monitor, *, trusted: bool) -> Uncertainty:
    """For the reduced problem. If the solution is not `trusted`, every cell is a guess."""
    plain, (n, m) = problem.whitened, problem.shape
    rank = certified_rank(solution)
    wary = solution.weights is not None and not solution.weights.all() and not solution.noise
    if not trusted or (
        plain.spare(rank) < 0 and not plain.is_complete and not isinstance(plain.operator, Pattern)
    ):
        certificate = Certificate.void((n, m))
    elif solution.noise and _is_rich(plain, rank):
        assert isinstance(plain.operator, Pattern)
        certificate = Certificate.of_lines((side.counts for side in plain.operator.sides), rank)
    else:
        certificate = solution.certificate or certify(
            plain.operator, solution.estimate.leading(rank), monitor, wary=wary
        )
    rows, columns, relief = Side.exact(n), Side.exact(m), np.zeros(0)
    noisy = trusted and solution.noise > 0 and solution.estimate.rank > 0
    if noisy:
        rows, columns, relief = _errors(problem, solution, monitor)
    seen = np.zeros(0, dtype=np.intp)
    if (
        isinstance(pattern := problem.operator, Pattern)
        and trusted
        and (noisy or certificate.moves)
    ):
        seen = pattern.rows * m + pattern.cols
        if wary:  # An entry that no other repeats may be an outlier too.
            seen = seen[:0]
    prior = _prior(plain, learn=noisy or bool(certificate.moves))
    found = Uncertainty(certificate, prior, rows, columns, seen, relief, bool(solution.distinct))
    return found.widened(solution.optimism) if solution.optimism != 1 else found


def _is_rich(problem: Problem, rank: int) -> bool:
    return isinstance(problem.operator, Pattern) and problem.operator.is_rich(rank)


def certified_rank(solution: Solution) -> int:
    """Of an approximate fit, directions that are mostly shrunk away do not count."""
    rank = solution.estimate.rank
    return min(max(math.floor(solution.effective_rank or rank), 1), rank)


def _prior(problem: Problem, *, learn: bool) -> Pair:
    (n, m), pattern = problem.shape, problem.operator
    if not (learn and isinstance(pattern, Pattern)):
        return np.full(n, problem.norm / np.sqrt(pattern.gain * n * m)), np.ones(m)
    sizes = line_scales(pattern, pattern.unscaled(problem.values))
    return sizes.rows * typical(problem.in_units(sizes)), sizes.cols


def typical(problem: Problem) -> float:
    """The root mean square of the measurements, without their weights if they are entries."""
    A, values = problem.operator, problem.values
    return math.sqrt(energy(A.unscaled(values) if isinstance(A, Pattern) else values) / len(values))


def _errors(given: Problem, solution: Solution, monitor: Monitor) -> tuple[Side, Side, Floats]:
    """Both sides, and the relief of each entry, from the posterior of a noisy fit."""
    problem, noise = given.evened, solution.noise
    estimate = problem.admitted(problem.lower(solution.estimate))
    estimate = estimate.select(estimate.s > 0)
    operator, laplace = problem.operator, Laplace(problem, estimate, noise)
    local, rounded = isinstance(operator, Pattern), solution.verdict is Verdict.ROUNDED
    structured = isinstance(operator, Pattern) and operator.structured
    doubted = structured and not rounded
    fewest = _FEWEST_DRAWS if local and not structured else _FEWEST_ALONE
    most = _FEWEST_ALONE if rounded else _MOST_DRAWS  # The last digit needs no more.
    count = int(np.clip(_DRAWS_WORK / operator.product_work(estimate.rank), fewest, most))
    for _ in range(_UPDATES if doubted else 0):
        laplace = laplace.updated()
    source, root, sides = Draws(laplace, monitor), np.sqrt(estimate.s), []
    draws = [source.shared() for _ in range(0 if _is_rich(problem, estimate.rank) else count)]
    hidden = [source.hidden(number) for number in range(_HIDDEN if doubted else 0)]
    for side, basis in enumerate((estimate.U, estimate.V)):
        unit = problem.units.sides[side][:, None, None] if problem.units else np.ones((1, 1, 1))
        blocks = np.zeros((len(basis), 0, 0))
        if local:
            blocks = laplace.blocks[side] * (noise / np.outer(root, root)) * unit**2
        shared = np.stack([draw[side] for draw in draws], axis=1) if draws else blocks[:, :0]
        shared = shared * unit / (root * np.sqrt(count))
        unseen = (
            np.stack([one[side] for one in hidden], axis=1) * unit / _HIDDEN**0.25
            if hidden
            else blocks[:, :0, :0]
        )
        sides.append(Side(basis * root * unit[:, 0], blocks, shared, unseen))
    relief = (
        2 * noise * np.prod(laplace.leverages, axis=0) * operator.unscaled(problem.unit) ** 2
        if isinstance(operator, Pattern)
        else np.zeros(0)
    )
    return sides[0], sides[1], relief
