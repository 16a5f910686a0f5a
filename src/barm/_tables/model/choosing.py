"""The race of a table's models: the shrinkage of one Gaussian, and the mixtures to average."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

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
from barm._support.threads import side_by_side
from barm._support.types import Bools, Floats, Ints
from barm._tables.watch import late, notes

GAUSSIAN = "Gaussian"
# A table with rows × columns² below this is cheap enough for more held-out cells.
_SMALL = 1e6
_SIZES, _ROWS_PER_GAUSSIAN = (4, 12), 25
# It takes this many columns to show that they have an order.
_FEWEST_ORDERED = 8
# With this many rows for each column, a covariance knows all that the factors could.
_TALL = 3
# A larger mixture is tried only if the last lowered the held-out error by this share.
_WORTHWHILE = 0.01
# The shrinkage falls to this share at each step. A table of so few cells can afford a slower fall.
_RATE, _SLOWER, _FEW_CELLS = 0.6, 0.8, 2000
# There are this many folds, or in a short table enough to see this many rows.
_FOLDS, _ROWS_SEEN = 4, 1000
# An average has about this many members.
_MEMBERS = 3
# About the multiply-adds that a step of EM takes for each cell.
_WORK = 200.0


def _is_small(shape: tuple[int, ...]) -> bool:
    return shape[0] * shape[1] ** 2 < _SMALL


def suits_factors(Z: Floats) -> bool:
    """Whether the columns follow each other, as years do, and the rows are too few to show how."""
    if not _FEWEST_ORDERED <= Z.shape[1] > len(Z) / _TALL:
        return False
    return bool(roughness(np.clip(Z, -3, 3))[1] < ORDERED)  # Unclipped, typos would hide the order.


def folds(Z: Floats, owners: Ints, most: int = 10) -> list[Bools]:
    """Columns with one owner are one cell of the table, and are held out together."""
    _, first, own = np.unique(owners, return_index=True, return_inverse=True)
    seen, enough = ~np.isnan(Z[:, first]), 6000 if _is_small(Z.shape) else 2500
    most = min(most, max(_FOLDS, _ROWS_SEEN // len(Z)))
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
        self._coded = floor > 0
        self._chunks, self._rate = Chunks(Z), _SLOWER if Z.size < _FEW_CELLS else _RATE

        def fit(fold: Fold) -> Iterator[Rows]:
            return fitting.gaussian(
                fold.values, floor, self._rate, like.fits(GAUSSIAN)[fold.number] if like else None
            )

        self._run(
            Path(GAUSSIAN, fit, gain=1.5e-3, patience=3 if len(self.race.truth) > 100 else 20)
        )

    def _run(self, entry: Entry) -> None:
        entry.work = _WORK
        self.race.run(entry, share=0.9)
        self.race.monitor.hurried |= self.race.hurried

    def fits(self, name: str) -> list[Rows]:
        """One for each fold."""
        return [own for own in self.race.entries[name].models if isinstance(own, Rows)]

    def refitted(self, fit: Rows) -> Rows:
        """A fold's model goes on with all cells, at the shrinkage that was chosen."""
        return fit.refitted(self._chunks)

    def _split(self, size: int, by: Bools | None, fold: Fold) -> Iterator[Rows]:
        return self.fits(GAUSSIAN)[fold.number].split(size, fold.number, self._rate, by)

    def averaged(self, *, several: bool) -> tuple[list[Rows], Floats, list[Ensemble]]:
        """The members and their shares; and for each fold, the like of them that did not see it."""
        race, error = self.race, self.race.error
        if (
            0
            < (size := min(2 * int(self._coded.sum()), 4))
            <= len(race.values) / _ROWS_PER_GAUSSIAN
        ):
            self._run(Path("mixture by levels", partial(self._split, size, self._coded), gain=0.01))
        for size in _SIZES:
            if size * _ROWS_PER_GAUSSIAN > len(race.values) or error < 1e-4 or late(race.monitor):
                break
            self._run(Path(f"mixture {size}", partial(self._split, size, None), gain=0.01))
            before, error = error, score(race.misses(), race.cells.weights)
            if error > (1 - _WORTHWHILE) * before:
                break
        shares = {
            name: share for name, share in race.stack().shares(*race.cells[:2]).items() if share
        }
        shares = (
            shares if several else {min(shares, key=lambda name: race.entries[name].error): 1.0}
        )
        members, weights = list[Rows](), []
        for name, share in shares.items():
            # The folds' mixtures had other starts, so their average is better than each.
            wanted = round(share * _MEMBERS) + 1 if several and name != GAUSSIAN else 1
            members += (own := self.fits(name)[:wanted])
            weights += [share / len(own)] * len(own)
        tasks = [partial(self.refitted, own) for own in members]
        members = side_by_side(tasks, _WORK * race.values.size * len(members))
        fits = zip(*map(self.fits, shares), strict=True)
        return (
            members,
            np.array(weights),
            [ensemble_of(own, np.array([*shares.values()])) for own in fits],
        )


def ensemble_of(members: Sequence[Rows], shares: Floats) -> Ensemble:
    strengths = np.array([member.strength for member in members], dtype=np.float64)
    return Ensemble(tuple(member.mixture for member in members), shares, strengths)
