"""The quick fit. Where one rank stands out above white noise, it is the posterior's mean."""

import numpy as np

from barm._linalg.pattern import Pattern
from barm._models.lowrank.exact.outliers import MOST, Account, stands_out
from barm._models.lowrank.exact.search import Search
from barm._models.lowrank.exact.signs import has_order, leaves_order, offsets
from barm._models.lowrank.factored import fixed_rank
from barm._models.lowrank.factored.fit import CLEAR, FAINT, Fit, fit, settle
from barm._models.lowrank.noisy import reweighing
from barm._models.lowrank.problem import Problem
from barm._models.lowrank.scales import Scales
from barm._models.lowrank.solution import Solution, Verdict
from barm._support.types import Factors, Floats

# Verdicts rarely change after the second round.
_ROUNDS = 4
# Weights that are off by 10% cost 1% in error.
_SAME_UNITS = 0.1
# A fit is poor if it predicts new measurements no better than to this share of their size.
_POOR, _STUCK = 0.12, 0.2


def quick_fit(account: Account, *, picture: bool) -> Solution:
    """The search's best fit, under the noise that it shows. `picture` is as in `PilotFit`."""
    whole, search, kept, mostly_exact = account
    entries = isinstance(whole.operator, Pattern)
    monitor, options, found = search.monitor, search.options, search.best
    weights = np.ones(whole.size) if kept is None else kept.astype(np.float64)
    units: Scales | None = None
    problem, optimism = search.given, 1.0
    faint = search.error < 1e-4 and found.clearance > CLEAR
    if not (options.rank or faint) and (picture or _has_order(search)):
        return Solution(found.estimate, found.noise, Verdict.VAGUE, weights=_unless_even(weights))

    def refit(form: Problem, estimate: Factors) -> Fit:
        start = form.lower(estimate)
        if search.plain.structured and start.rank:
            return settle(form, monitor, start)
        return fit(form, monitor, cap=search.cap, start=start)

    if not entries and (tempered := problem.tempered(found.estimate)):
        found = found if found.clearance > CLEAR else refit(tempered, found.estimate)
        problem = problem if found.clearance > CLEAR else tempered
    for _ in range(_ROUNDS if options.robust and found.rank else 0):
        estimate, new_units, new = problem.lift(found.estimate), units, weights
        # A fit that spends most of the measurements leaves residuals that say little.
        if not found.distinct and problem.spare(found.rank) < problem.size / 2:
            break
        if entries and options.noise is None:
            new_units = reweighing.noise_units(problem, found)
        even = whole.in_units(new_units)
        same_units = np.std(np.log(even.unit / whole.in_units(units).unit)) < _SAME_UNITS
        if same_units and found.distinct:
            even = whole.in_units(new_units := units)
            if not weights.all() or stands_out(even.residual(found.estimate)):
                new, optimism = reweighing.trust(even, weights, found)
        if np.mean(new == 0) > MOST or (same_units and np.allclose(new, weights, 0.2, 0)):
            break
        units, weights, problem = new_units, new, even.weighted(new)
        if not (found := refit(problem, estimate)).rank:
            break
    # Real data can show one rank, yet not the even noise that would make it the whole story.
    loose = found.error * problem.size > (FAINT * problem.norm) ** 2
    uneven = (
        loose and (units or np.ptp(weights[weights > 0])) and offsets(search.plain, search.best)[1]
    )
    if not ((found.distinct and not uneven) or options.rank):
        estimate = problem.lift(found.estimate)
        return Solution(estimate, found.noise, Verdict.VAGUE, weights=_unless_even(weights))

    cap = options.rank or (found.rank if options.noise is None else max(search.cap, found.rank))
    found = fit(problem, monitor, cap=cap, start=found.estimate, noise=options.noise, polish=True)
    estimate = found.estimate
    if options.rank and estimate.rank < options.rank and not found.exact:
        estimate = fixed_rank.grown(problem, monitor, estimate, options.rank)
    # With almost nothing to spare, a residual this large is more likely a local minimum's.
    large = found.error > 0.1**2 * problem.norm**2 / problem.size
    tight = problem.spare(found.rank) < 0.06 * problem.size
    # Noise leaves no ties among full digits, and no entries met exactly. A local minimum does.
    stuck = (mostly_exact and search.error < _STUCK) or (whole.is_tied and units is not None)
    starved = ((large and tight) or stuck) and not options.rank
    if not (found.distinct or options.rank):
        verdict = Verdict.CHANCE if starved else Verdict.VAGUE
    elif starved:
        verdict = Verdict.STARVED
    else:
        verdict = Verdict.DOUBTFUL if search.error < FAINT and not search.settled else Verdict.CLEAR
    variances = whole.in_units(units).unit ** 2
    return Solution(
        problem.lift(estimate),
        found.noise * float(variances.mean()),
        verdict,
        error=float(np.sqrt(found.error)),
        weights=_unless_even(weights * variances.mean() / variances),
        optimism=optimism,
    )


def _unless_even(weights: Floats) -> Floats | None:
    return None if np.all(weights == 1) else weights


def _has_order(search: Search) -> bool:
    """Whether neighbours share their residuals; or their values, in a panel or under a poor fit."""
    problem, (U, s, V), pattern = search.given, search.best.estimate, search.given.operator
    if not isinstance(pattern, Pattern):
        return False
    if leaves_order(problem, search.best.estimate):
        return True
    if not len(s) or problem.is_ample(len(s)):
        return False
    # Offsets are directions that centring both ways takes out of the matrix.
    centred = Factors.of_product((U - U.mean(axis=0)) * s, V - V.mean(axis=0)).s
    edge = np.sqrt(search.best.noise / pattern.gain) * np.sqrt(pattern.shape).sum()
    if centred[-1] > edge and search.error < _POOR and search.best.clearance > CLEAR:
        return False
    return has_order(problem)
