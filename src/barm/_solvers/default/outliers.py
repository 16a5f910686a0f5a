"""Look for wild measurements."""

from contextlib import suppress
from statistics import NormalDist

import numpy as np

from barm._solvers.default.resist import Resistant, Resisted
from barm._solvers.default.rival import FIRST_CUT, Rival
from barm._solvers.default.search import Search
from barm._solvers.monitor import Spent
from barm._support.numbers import is_complex, squares

# Gaussian noise passes this many times its median size once in 10⁵ measurements. Among more of
# them, a sign must be one that it gives in a tenth of all problems at most.
_WILD, _MEDIAN = 6.5, 0.6745
# A slipped decimal point is off by nine times a typical value.
_BLATANT = 6.0
# About three seconds.
_CLIMBING_WORK = 4e9


def rival(clean: Search) -> Rival | None:
    """A search without the measurements that a resistant fit finds wild, if there are any."""
    resistant = Resistant(clean.given, clean.monitor)
    found = resistant.fit(clean.affordable_rank)
    if clean.small and not found.clear:
        bolder = resistant.fit(clean.affordable_rank, bold=True)
        found = bolder if bolder.clear else found
    if not (found.clear or (clean.small and clean.structured)):
        # With no plain rank the residual is signal, and only values out of all proportion are wild.
        sizes = np.maximum(found.sizes, _BLATANT * resistant.value_sizes / FIRST_CUT)
        return Rival.after(clean, found._replace(sizes=sizes))
    first = Rival.after(clean, found)
    if first and first.proven:
        return first
    # On bands and blocks, surplus directions take up some of the outliers.
    if (found.exact or (clean.small and clean.structured)) and (climbed := _climbed(clean, found)):
        second = Rival.after(clean, climbed)
        if second and (not first or second.beats(first.search, first)):
            return second
    return first


def _climbed(clean: Search, first: Resisted) -> Resisted | None:
    """The resistant fit of the lowest rank that is about as close as the `first`."""
    monitor, best, lowest = clean.monitor, None, np.inf
    top = max(first.estimate.rank, clean.best.rank + 1)
    with suppress(Spent), monitor.up_to(monitor.work + _CLIMBING_WORK):
        for found in Resistant(clean.given, monitor).climb(min(top, clean.ceiling)):
            size = float(np.median(found.sizes))
            if 0.8 * lowest < size < 2 * np.median(first.sizes):
                break
            best, lowest = found, min(lowest, size)
            if found.exact:
                break
    return best


def looks_wild(search: Search) -> bool:
    """A wild measurement shows in the residual, or has taken a direction for itself."""
    if not search.wish.robust or search.noise == 0:
        return False
    best = search.best
    U, _, V = best.fit.estimate
    spike = any(
        np.max(np.sum(squares(F), axis=1)) > 0.99 and len(F) > 2 * best.rank for F in (U, V)
    )
    if best.fit.exact and search.given.conflict == 0:
        return spike or not search.settled
    sizes = np.abs(best.residual_in(search.given.in_units(best.problem.units)))
    limit = max(_WILD, -NormalDist().inv_cdf(0.05 / len(sizes)) / _MEDIAN)
    if is_complex(search.given.values):  # A modulus passes t times its median once in 2^(t²).
        limit = np.sqrt(np.log2(max(1e5, 10 * len(sizes))))
    return spike or bool(sizes.max() > limit * np.median(sizes[:: len(sizes) // 100_000 + 1]))
