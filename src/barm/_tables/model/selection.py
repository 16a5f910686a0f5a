"""Choose the shrinkage, and the mixtures to average, on held-out cells."""

from collections.abc import Iterator
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from barm._solvers.monitor import Monitor
from barm._statistics.holdout import FOLDS, fold_numbers
from barm._statistics.patterns import Chunks
from barm._support.numbers import column_means
from barm._support.types import Bools, Floats, Ints
from barm._tables.model.ensemble import Ensemble
from barm._tables.model.gaussian import Mixture
from barm._tables.watch import late, note

# A table with rows × columns² below this is cheap enough for more folds and a slower path.
_SMALL = 1e6
_MOST_STEPS, _PATIENCE = 150, 3
_FINAL_STEPS, _MIXTURE_STEPS = 3, 10
_NEGLIGIBLE = 1e-13
_SIZES, _ROWS_PER_GAUSSIAN = (3, 8, 20, 50), 25
# A larger mixture is tried only if the last lowered the held-out mean squared error by this much.
_WORTHWHILE = 0.02
_PICKS = 8
# In Gaussians × steps × cells. Further members may cost half of what the choice did; and this much
# more in a table with categories, which need many Gaussians.
_SPARE_WORK = 1.5e8


class Selected(NamedTuple):
    """A mixture, and the prior under which EM can continue on more rows."""

    model: Mixture
    target: Floats
    strength: float


class Step(NamedTuple):
    selected: Selected
    filled: Floats


class Best(NamedTuple):
    score: float
    steps: tuple[Step, ...]
    """One for each fold."""
    length: int = 0


def _is_small(shape: tuple[int, ...]) -> bool:
    return shape[0] * shape[1] ** 2 < _SMALL


def folds(Z: Floats, owners: Ints) -> list[Bools]:
    """Disjoint tenths of the observed cells: as many as it takes to judge by.

    Columns with one owner are one cell of the table, and are held out together.
    """
    _, first, own = np.unique(owners, return_index=True, return_inverse=True)
    seen = ~np.isnan(Z[:, first])
    group, cells = np.full(seen.shape, -1), int(seen.sum())
    group[seen] = fold_numbers(cells)
    needed = min(-(-(6000 if _is_small(Z.shape) else 2500) * FOLDS // cells), cells)
    return [(group == fold)[:, own] for fold in range(min(needed, FOLDS))]


class Trial:
    """`weights` say how much each column's errors count, and `floor` is its least variance."""

    def __init__(
        self, Z: Floats, held: list[Bools], weights: Floats, floor: Floats, monitor: Monitor
    ) -> None:
        self.Z, self.held, self.floor, self._monitor = Z, held, floor, monitor
        self.training = [np.where(cells, np.nan, Z) for cells in held]
        self._chunks = [Chunks(table) for table in self.training]
        self._truth = np.concatenate([Z[cells] for cells in held])
        self._weights = np.concatenate([weights[np.nonzero(cells)[1]] for cells in held])
        self._spent = 0.0

    def _path(self, chunks: Chunks, start: Selected, rate: float | None = None) -> Iterator[Step]:
        """EM while the shrinkage falls. Stopping on this path is what chooses the shrinkage."""
        model, target, strength = start
        moments, rate = model.moments(chunks), rate or (0.8 if _is_small(chunks.shape) else 0.7)
        for step in count():
            current, filled = strength * rate**step, np.empty(chunks.shape)
            model = model.updated(moments, target, current, self.floor)
            moments = model.moments(chunks, filled)
            self._spent += len(model.weights) * self.Z.size
            yield Step(Selected(model, target, current), filled)

    def _predictions(self, steps: tuple[Step, ...]) -> Floats:
        return np.concatenate([s.filled[h] for s, h in zip(steps, self.held, strict=True)])

    def _score(self, predictions: Floats) -> float:
        """The log of the mean squared error, plus a little of the mean log.

        So cells that can be predicted almost exactly still count once their errors are small.
        """
        squares = (predictions - self._truth) ** 2 + _NEGLIGIBLE
        mean, mean_log = (
            own @ self._weights / self._weights.sum() for own in (squares, np.log(squares))
        )
        return float(np.log(mean) + 0.05 * mean_log)

    def _best(
        self, paths: list[Iterator[Step]], most: int, gain: float, patience: int = _PATIENCE
    ) -> Best:
        """Walk the folds' paths together until the held-out error falls by under `gain` a step."""
        best, stale = Best(np.inf, ()), 0
        for length, steps in enumerate(islice(zip(*paths, strict=True), most), start=1):
            score = self._score(self._predictions(steps))
            stale = 0 if score < best.score - gain else stale + 1
            if score < best.score:
                best = Best(score, steps, length)
            size = len(steps[0].selected.model.weights)
            note(self._monitor, "mixture", float(np.exp(best.score / 2)), size)
            if stale == (patience if len(self._truth) > 100 else 20) or late(self._monitor):
                break
        return best

    def single(self, like: Best | None = None) -> Best:
        """One Gaussian. `like` is that of nearly the same table, from which a few steps will do."""
        (rows, width), paths = self.Z.shape, []
        for fold, (chunks, table) in enumerate(zip(self._chunks, self.training, strict=True)):
            # The table was centred with the held-out cells in it, so zero would know of them.
            model = Mixture(np.ones(1), column_means(table)[None], np.eye(width)[None])
            start = Selected(model, np.eye(width), min(rows, 10 * width))
            if like:
                model = Mixture(
                    np.ones(1), model.means, like.steps[fold].selected.model.covariances
                )
                start = like.steps[fold].selected._replace(model=model)
            paths.append(self._path(chunks, start, like and 1.0))
        return self._best(paths, 5 if like else _MOST_STEPS, 1e-3)

    def _split(self, chunks: Chunks, single: Step, size: int, seed: int) -> Iterator[Step]:
        """Start from k-means on the filled table, and shrink towards the single Gaussian."""
        random, psi = np.random.default_rng([size, seed]), single.selected.model.covariances[0]
        # Distinct jitter keeps ties, which rounding would break at random, out of the clustering.
        filled = single.filled + 1e-3 * random.standard_normal(single.filled.shape)
        members, centres = _clusters(filled, size, random)
        residual = filled - members.T.astype(np.float64) @ centres
        covariances = [
            (residual[own].T @ residual[own] + len(psi) * psi) / (own.sum() + len(psi))
            for own in members
        ]
        weights = (members.sum(axis=1) + 1) / (len(filled) + size)
        return self._path(
            chunks, Selected(Mixture(weights, centres, np.array(covariances)), psi, len(psi))
        )

    def refitted(self, selected: Selected, chunks: Chunks) -> Selected:
        """A fold's model goes on with all cells, at the shrinkage that was chosen."""
        model, target, strength = selected
        for _ in range(_FINAL_STEPS):
            model = model.updated(model.moments(chunks), target, strength, self.floor)
        return Selected(model, target, strength)

    def _stacked(self, found: list[Best], picks: int) -> tuple[float, Floats]:
        """The score and the shares of an average, built greedily (Caruana et al. 2004)."""
        predictions = np.array([self._predictions(best.steps) for best in found])
        counts, total, best = np.zeros(len(found)), 0.0, (np.inf, np.zeros(0))
        for number in range(1, picks + 1):
            scores = [self._score((total + own) / number) for own in predictions]
            counts[pick := np.argmin(scores)] += 1
            total = total + predictions[pick]
            best = min(best, (scores[pick] + 1e-4 * number, counts / number), key=lambda b: b[0])
        return best

    def averaged(
        self, single: Best, *, several: bool
    ) -> tuple[list[Selected], Floats, list[Ensemble]]:
        """The members and their shares; and for each fold, the like of them that did not see it."""
        found, picks, rows = [single], _PICKS if several else 1, len(self.Z)
        (score, shares), spare = self._stacked(found, picks), _SPARE_WORK * bool(self.floor.any())
        for size in _SIZES:
            work = size * _MIXTURE_STEPS * self.Z.size * len(self.held)
            dear = size > 20 and work > 3 * spare
            if (
                size * _ROWS_PER_GAUSSIAN > rows
                or score < np.log(1e-8)
                or dear
                or late(self._monitor)
            ):
                break
            pairs = enumerate(zip(self._chunks, single.steps, strict=True))
            paths = [self._split(*pair, size, fold) for fold, pair in pairs]
            found.append(self._best(paths, _MIXTURE_STEPS, 1e-2, patience=2))
            before, (score, shares) = score, self._stacked(found, picks)
            if score > before - _WORTHWHILE:
                break
        chosen = [(best, share) for best, share in zip(found, shares, strict=True) if share]
        everything, members, weights = Chunks(self.Z), [], []
        allowed = 0.5 * self._spent + spare
        for best, share in chosen:
            size = len(best.steps[0].selected.model.weights)
            wanted = round(share * picks) + 1 if size > 1 and several else 1
            own = [self.refitted(step.selected, everything) for step in best.steps[:wanted]]
            affordable = int(share * allowed / (size * (best.length + 1) * self.Z.size))
            for seed in range(FOLDS, FOLDS + min(wanted - len(own), affordable)):
                if late(self._monitor):
                    break
                path = self._split(everything, single.steps[0], size, seed)
                own.append(next(islice(path, best.length, None)).selected)
            members += own
            weights += [share / len(own)] * len(own)
        unseen = [
            ensemble_of([best.steps[fold].selected for best, _ in chosen], shares[shares > 0])
            for fold in range(len(self.held))
        ]
        return members, np.array(weights), unseen


def ensemble_of(members: list[Selected], shares: Floats) -> Ensemble:
    models, _, strengths = zip(*members, strict=True)
    return Ensemble(models, shares, np.array(strengths, dtype=np.float64))


def _clusters(points: Floats, size: int, random: np.random.Generator) -> tuple[Bools, Floats]:
    """Ten steps of k-means, from starts drawn far apart (Arthur and Vassilvitskii 2007)."""
    lengths, distances, starts = np.sum(points**2, axis=1), np.full(len(points), 1e30), []
    for _ in range(size):
        starts.append(start := random.choice(len(points), p=distances / distances.sum()))
        own = lengths - 2 * points @ points[start] + lengths[start]
        distances = np.clip(own, 1e-30, distances)
    centres = points[starts]
    for _ in range(10):
        nearest = np.argmax(points @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)
        members = nearest == np.arange(size)[:, None]
        centres = (members @ points + centres) / (members.sum(axis=1, keepdims=True) + 1)
    return members, centres
