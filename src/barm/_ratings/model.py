"""A learned model of ratings, addressed by position. Position -1 is an unknown user or item."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from barm._linalg.pattern import Pattern
from barm._linalg.sides import Side
from barm._ratings import variational
from barm._ratings.variational import WIDTH, Beliefs, Learned, Prior, regressors
from barm._support import memory
from barm._support.archive import Archive
from barm._support.threads import serial_blas
from barm._support.types import Bools, Floats, Ints

_PAIRS, _SCORES = 2**15, 2**21
# Items are ranked by their prediction less this many standard deviations of the item's part in it.
_CAUTION = 2.0
# An item with fewer ratings than this comes after all others.
_WELL_KNOWN = 5


def latest(rows: Ints, cols: Ints, width: int) -> Ints:
    """The last occurrence of each pair, in order of row and then column."""
    keys = rows * width + cols
    order = np.argsort(keys)
    return np.maximum.reduceat(order, np.flatnonzero(np.diff(keys[order], prepend=-1)))


@dataclass(frozen=True, eq=False)
class Model:
    learned: Learned
    mean: float
    scale: float
    low: float
    high: float
    item_counts: Ints
    rated_counts: Ints
    rated: Ints
    """The items that each user has rated, one user after another."""
    ratings: Floats
    """What they rated them. NaN for the users of a file in format 1, which did not keep that."""
    typical: Floats
    """The mean and the variance over ratings of the users' vectors, then of the items'."""
    typical_precisions: Floats
    """The median of the users' precisions, and of the items'."""

    @classmethod
    def fit(cls, pattern: Pattern, ratings: Floats, advance: Callable[[str], None]) -> "Model":
        needed = 450.0 * sum(pattern.shape) + 10.0 * pattern.size
        memory.require(needed, "Fitting the ratings", "Leave out the least active users.")
        mean, scale = float(ratings.mean()), float(ratings.std()) or 1.0
        if not np.isfinite(scale):
            raise ValueError("ratings are too large; rescale them.")
        with serial_blas():
            learned = variational.learn(pattern, (ratings - mean) / scale, advance)
        typical = []
        for side, beliefs in ((pattern.by_row, learned.users), (pattern.by_column, learned.items)):
            centre = side.counts @ beliefs.means / pattern.size
            spread = side.counts @ ((beliefs.means - centre) ** 2 + beliefs.variances)
            typical += [centre, spread / pattern.size]
        limits = float(ratings.min()), float(ratings.max())
        return cls(
            learned,
            mean,
            scale,
            *limits,
            pattern.by_column.counts,
            pattern.by_row.counts,
            pattern.cols,
            ratings,
            np.array(typical),
            np.array([np.median(side.precisions) for side in (learned.users, learned.items)]),
        )

    def lacks_ratings(self, users: Ints) -> Bools:
        return np.isnan(self.ratings[self._starts[users]])

    def with_ratings(self, users: Ints, items: Ints, ratings: Floats) -> "Model":
        """Fold each of these users in afresh, with all their ratings. New ones are numbered on."""
        n, touched = len(self.rated_counts), np.unique(users)
        owners, total = np.repeat(np.arange(n), self.rated_counts), max(n, int(touched[-1]) + 1)
        theirs = np.isin(np.arange(n), touched)[owners]
        users, items = np.append(owners[theirs], users), np.append(self.rated[theirs], items)
        keep = latest(users, items, len(self.item_counts))
        users, items, ratings = (
            users[keep],
            items[keep],
            np.append(self.ratings[theirs], ratings)[keep],
        )
        with serial_blas():
            side = Side(np.bincount(users)[touched], items)
            folded = variational.fold_in(self.learned, side, (ratings - self.mean) / self.scale)
        beliefs = Beliefs(*(np.resize(a, (total, *a.shape[1:])) for a in self.learned.users))
        for whole, part in zip(beliefs, folded, strict=True):
            whole[touched] = part
        places = np.searchsorted(owners := owners[~theirs], users)
        return replace(
            self,
            learned=self.learned._replace(users=beliefs),
            rated_counts=np.bincount(np.append(owners, users)),
            rated=np.insert(self.rated[~theirs], places, items),
            ratings=np.insert(self.ratings[~theirs], places, ratings),
        )

    @cached_property
    def _sides(self) -> list[Beliefs]:
        """The users and the items, each followed by a typical one that position -1 finds."""
        sides = []
        for beliefs, typical, precision in zip(
            self.learned[:2],
            self.typical.reshape(2, 2, 1, -1),
            self.typical_precisions,
            strict=True,
        ):
            unknown = *typical, np.zeros((1, WIDTH)), np.array([precision])
            sides.append(Beliefs(*map(np.concatenate, zip(beliefs, unknown, strict=True))))
        return sides

    def predict(self, users: Ints, items: Ints) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of each rating."""
        mean, variance = np.empty(len(users)), np.empty(len(users))
        U, V = self._sides
        for start in range(0, len(users), _PAIRS):
            part = slice(start, start + _PAIRS)
            i, j = users[part], items[part]
            u, v = regressors(U.means[i]), regressors(V.means[j])
            mean[part] = np.einsum("ij,ij->i", U.means[i], v) + V.means[j, -1]
            own = np.sum(U.variances[i] * v**2 + V.variances[j] * u**2, axis=1)
            variance[part] = own + self.learned.noise / (U.precisions[i] * V.precisions[j])
        mean[(users < 0) & (items < 0)] = 0
        ratings = np.clip(self.mean + self.scale * mean, self.low, self.high)
        return ratings, self.scale * np.sqrt(variance)

    @cached_property
    def _starts(self) -> Ints:
        return np.append(0, np.cumsum(self.rated_counts))

    def top(self, users: Ints, n: int) -> list[Ints]:
        """Each user's best unrated items, best first."""
        U, V = self._sides[0], self.learned.items
        n, step, tops = min(n, len(V.means)), max(1, _SCORES // len(V.means)), []
        means, variances = V.means.T.astype(np.float32), V.variances.T.astype(np.float32)
        for start in range(0, len(users), step):
            block = users[start : start + step]
            u = regressors(U.means[block]).astype(np.float32)
            costs = np.sqrt(_CAUTION**2 * u**2 @ variances)
            costs -= u @ means
            if self.low == self.high:  # Equal ratings say nothing, so the most chosen come first.
                costs[:] = -self.item_counts
            costs[:, self.item_counts < _WELL_KNOWN] += 1000
            for cost, user in zip(costs, block, strict=True):
                if user >= 0:
                    cost[self.rated[self._starts[user] : self._starts[user + 1]]] = np.inf
                best = np.flatnonzero(cost <= np.partition(cost, n - 1)[n - 1])
                best = best[np.argsort(cost[best], kind="stable")][:n]
                tops.append(best[np.isfinite(cost[best])])
        return tops

    def state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The arrays and facts that `restore` needs."""
        arrays = {
            name: getattr(self, name)
            for name in (
                "item_counts",
                "rated_counts",
                "rated",
                "ratings",
                "typical",
                "typical_precisions",
            )
        }
        for part in ("users", "items", "user_prior"):
            arrays |= {
                f"{part}_{name}": a for name, a in getattr(self.learned, part)._asdict().items()
            }
        facts = {name: getattr(self, name) for name in ("mean", "scale", "low", "high")}
        return arrays | {"embedding": self.learned.embedding}, facts | {"noise": self.learned.noise}

    @classmethod
    def restore(cls, saved: Archive, n: int, m: int) -> "Model":
        def beliefs(part: str, count: int) -> Beliefs:
            tables = (
                saved.array(f"{part}_{name}", "f", (count, WIDTH)) for name in Beliefs._fields[:3]
            )
            return Beliefs._make([*tables, saved.array(f"{part}_precisions", "f", (count,))])

        embedding = saved.array("embedding", "f", (m, None))
        prior = Prior(
            saved.array("user_prior_weights", "f", (embedding.shape[1] + 2, WIDTH)),
            saved.array("user_prior_variances", "f", (WIDTH,)),
        )
        counts = saved.array("rated_counts", "i", (n,))
        rated = saved.array("rated", "i", (int(counts.sum()),))
        if counts.min() < 1 or rated.min() < 0 or rated.max() >= m:
            raise ValueError("its list of rated items is not valid")
        learned = Learned(
            beliefs("users", n), beliefs("items", m), prior, embedding, saved.fact("noise", float)
        )
        return cls(
            learned,
            **{name: saved.fact(name, float) for name in ("mean", "scale", "low", "high")},
            item_counts=saved.array("item_counts", "i", (m,)),
            rated_counts=counts,
            rated=rated,
            ratings=saved.array("ratings", "f", rated.shape, finite=False),
            typical_precisions=saved.array("typical_precisions", "f", (2,)),
            typical=saved.array("typical", "f", (4, WIDTH)),
        )
