"""The race of a table's models: the shrinkage of one Gaussian, and the mixtures to average."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from barm._data.order import ORDERED, roughness
from barm._linalg.row_patterns import Chunks
from barm._models.factors.sampling import Entries, MatrixFactors
from barm._models.mixture import fitting
from barm._models.mixture.ensemble import Ensemble
from barm._models.mixture.fitting import Rows
from barm._models.mixture.low_rank import LowRank
from barm._select import candidates, holdout
from barm._select.race import Entry, Fold, Path, Race, score
from barm._select.selection import Selection
from barm._support.monitor import Monitor
from barm._support.numbers import column_means
from barm._support.types import Bools, Floats, Ints
from barm._tables.watch import late, notes

GAUSSIAN = "Gaussian"
# A table with rows × columns² below this is cheap enough for more folds and a slower path.
_SMALL = 1e6
_SIZES, _ROWS_PER_GAUSSIAN = (3, 8, 20, 50), 25
# It takes this many columns to show that they have an order.
_FEWEST_ORDERED = 8
# With this many rows for each column, a covariance knows all that the factors could.
_TALL = 3
# A larger mixture is tried only if the last lowered the held-out error by this share.
_WORTHWHILE = 0.01
# An average has about this many members.
_MEMBERS = 8
# In Gaussians × steps × cells. Further members may cost half of what the choice did; and this much
# more in a table with categories, which need many Gaussians.
_SPARE_WORK = 1.5e8


def _is_small(shape: tuple[int, ...]) -> bool:
    return shape[0] * shape[1] ** 2 < _SMALL


def suits_factors(Z: Floats) -> bool:
    """Whether the columns follow each other, as years do, and the rows are too few to show how."""
    return _FEWEST_ORDERED <= Z.shape[1] > len(Z) / _TALL and bool(roughness(Z)[1] < ORDERED)


def folds(Z: Floats, owners: Ints, most: int = 10) -> list[Bools]:
    """Columns with one owner are one cell of the table, and are held out together."""
    _, first, own = np.unique(owners, return_index=True, return_inverse=True)
    seen, enough = ~np.isnan(Z[:, first]), 6000 if _is_small(Z.shape) else 2500
    wanted = ~seen & seen.any(axis=1, keepdims=True)
    return [
        held[:, own] for held in holdout.folds(seen, wanted, enough=enough, least=0.1, most=most)
    ]


def factors(
    Z: Floats, units: Floats, held: Bools, monitor: Monitor
) -> tuple[LowRank, Callable[[], LowRank]]:
    """The covariance of the sampler's rows without the `held` cells, and a way to that with them.

    Columns that seem to share a unit are given as they were. A centre and a scale that come from a
    few values each would hide how alike such columns are.
    """
    centre, scale = units if np.std(np.log(units[1])) < 1 else (0.0, 1.0)
    values = np.ascontiguousarray((centre + scale * Z).T)
    make = partial(
        MatrixFactors,
        Entries.of(values),
        lambda: monitor.used,
    )
    race = Race(values, [held.T], monitor, notes(monitor), "factors")
    race.run(entry := candidates.matrix_factors(make), share=0.5)

    def rows(middle: Floats | float) -> LowRank:
        model = entry.models[0]
        mean, variance = (model.mean.T - centre) / scale - middle, model.variance().T / scale**2
        return replace(LowRank.like(mean, variance), centre=middle)

    def updated() -> LowRank:
        Selection.of(race, None)
        return rows(0.0)

    return rows(column_means(np.where(held, np.nan, Z))), updated


class Mixtures:
    """`weights` say how much each column's errors count, and `floor` is its least variance."""

    def __init__(
        self,
        Z: Floats,
        held: list[Bools],
        weights: Floats,
        floor: Floats,
        monitor: Monitor,
        like: "Mixtures | None" = None,
    ) -> None:
        """Fits one Gaussian. A few steps will do if another table is much `like` this one."""
        self.race = Race(Z, held, monitor, notes(monitor), GAUSSIAN, units=weights**-0.5)
        self._floor, self._rate, self._chunks = floor, 0.8 if _is_small(Z.shape) else 0.7, Chunks(Z)

        def fit(fold: Fold) -> Iterator[Rows]:
            return fitting.gaussian(
                fold.values, floor, self._rate, like.fits(GAUSSIAN)[fold.number] if like else None
            )

        self._run(
            Path(GAUSSIAN, fit, gain=1.5e-3, patience=3 if len(self.race.truth) > 100 else 20)
        )

    def _run(self, entry: Entry) -> None:
        self.race.run(entry, share=0.9)
        self.race.monitor.hurried |= self.race.hurried

    def fits(self, name: str) -> list[Rows]:
        """One for each fold."""
        return [own for own in self.race.entries[name].models if isinstance(own, Rows)]

    def refitted(self, fit: Rows) -> Rows:
        """A fold's model goes on with all cells, at the shrinkage that was chosen."""
        return fit.refitted(self._chunks)

    def _split(self, size: int, fold: Fold) -> Iterator[Rows]:
        return self.fits(GAUSSIAN)[fold.number].split(size, fold.number, self._rate)

    def averaged(self, *, several: bool) -> tuple[list[Rows], Floats, list[Ensemble]]:
        """The members and their shares; and for each fold, the like of them that did not see it."""
        race, spare = self.race, _SPARE_WORK if self._floor.any() else 0.0
        error, cells, spent = race.error, race.values.size, len(race.entries[GAUSSIAN].scores)
        for size in _SIZES:
            dear = size > 20 and size * fitting.MIXTURE_STEPS * cells * len(race.folds) > 3 * spare
            if (
                size * _ROWS_PER_GAUSSIAN > len(race.values)
                or error < 1e-4
                or dear
                or late(race.monitor)
            ):
                break
            self._run(entry := Path(f"mixture {size}", partial(self._split, size), gain=0.01))
            before, error = error, score(race.misses(), race.cells.weights)
            spent += size * len(entry.scores)
            if error > (1 - _WORTHWHILE) * before:
                break
        shares = {
            name: share for name, share in race.stack().shares(*race.cells[:2]).items() if share
        }
        shares = (
            shares if several else {min(shares, key=lambda name: race.entries[name].error): 1.0}
        )
        members, weights, allowed = [], [], 0.5 * spent * cells * len(race.folds) + spare
        for name, share in shares.items():
            own = self._members(
                name, round(share * _MEMBERS) + 1 if several else 1, share * allowed
            )
            members += own
            weights += [share / len(own)] * len(own)
        fits = zip(*map(self.fits, shares), strict=True)
        return (
            members,
            np.array(weights),
            [ensemble_of(own, np.array([*shares.values()])) for own in fits],
        )

    def _members(self, name: str, wanted: int, work: float) -> list[Rows]:
        """Mixtures from other starts differ, so their average is better than each."""
        fits, scores = self.fits(name), self.race.entries[name].scores
        size, length = len(fits[0].mixture.weights), int(np.argmin(scores)) + 1
        found = [self.refitted(fit) for fit in fits[: wanted if size > 1 else 1]]
        affordable = int(work / (size * (length + 1) * self.race.values.size)) if size > 1 else 0
        start = replace(self.fits(GAUSSIAN)[0], chunks=self._chunks)
        for seed in range(min(wanted - len(found), affordable)):
            if not late(self.race.monitor):
                found.append(
                    [*islice(start.split(size, len(fits) + seed, self._rate), length + 1)][-1]
                )
        return found


def ensemble_of(members: Sequence[Rows], shares: Floats) -> Ensemble:
    strengths = np.array([member.strength for member in members], dtype=np.float64)
    return Ensemble(tuple(member.mixture for member in members), shares, strengths)
