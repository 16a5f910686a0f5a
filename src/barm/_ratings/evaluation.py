"""Held-out errors: a random split, and the weak and strong protocols (Marlin 2004)."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from barm import metrics
from barm._linalg.pattern import Pattern
from barm._ratings.ids import Labels, distinct
from barm._ratings.model import latest
from barm._ratings.recommender import Recommender
from barm._ratings.variational import offsets
from barm._select import holdout
from barm._select.calibration import covers
from barm._support.status import RecoveryWarning
from barm._support.types import Bools, Floats

_WEAK_USERS, _STRONG_USERS = 5000, 1000


class Ratings(NamedTuple):
    users: Labels
    items: Labels
    values: Floats

    def where(self, keep: Bools) -> "Ratings":
        return Ratings(self.users[keep], self.items[keep], self.values[keep])

    def numbered(self) -> "Ratings":
        """With integers for identifiers, and without repeats, which would leak across a split."""
        users, (ids, items) = distinct(self.users)[1], distinct(self.items)
        keep = latest(users, items, len(ids))
        return Ratings(users[keep], items[keep], self.values[keep])

    def split(self, seed: int) -> tuple["Ratings", "Ratings"]:
        """Nine tenths at random, and the rest."""
        ratings = self.numbered()
        held = holdout.scattered(count := len(ratings.values), -(-count // 10), seed=seed)[0]
        return ratings.where(~held), ratings.where(held)


def score(training: Ratings, test: Ratings, model: Recommender) -> dict[str, float]:
    """The errors of `model`, and of user and item offsets alone, on `test`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RecoveryWarning)
        mean, std, fallback = model.predict(*test[:2], return_std=True, return_fallback=True)
    (user_ids, rows), (item_ids, cols) = (distinct(np.append(training[i], test[i])) for i in (0, 1))
    count, centre = len(training.values), training.values.mean()
    keep = latest(rows[:count], cols[:count], len(item_ids))
    pattern = Pattern(rows[keep], cols[keep], (len(user_ids), len(item_ids)))
    by_user, by_item = offsets(pattern, training.values[keep] - centre)
    plain = centre + by_user[rows[count:]] + by_item[cols[count:]]
    plain = np.clip(plain, training.values.min(), training.values.max())
    return {
        "held_out": len(test.values),
        "rmse": float(np.sqrt(np.mean((mean - test.values) ** 2))),
        "offsets_rmse": float(np.sqrt(np.mean((plain - test.values) ** 2))),
        "coverage": covers(mean - test.values, std),
        "fallbacks": int(fallback.sum()),
    }


def protocols(
    ratings: Ratings, splits: int, make: Callable[[], Any] = Recommender
) -> Iterator[dict[str, float]]:
    """NMAE for each split, of predictions rounded to the nearest rating in use and as they are.

    Weak: one rating is held out from each of 5,000 users. Strong: 1,000 other users are folded into
    that model, less one rating each. A smaller set is divided five to one.
    """
    ratings = ratings.numbered()
    counts, levels = np.bincount(ratings.users), np.unique(ratings.values)
    eligible = np.flatnonzero(counts > 1)
    if len(eligible) < 6:
        raise ValueError("The protocols need at least six users with two or more ratings.")
    strong = min(_STRONG_USERS, len(eligible) // 6)
    for seed in range(splits):
        random = np.random.default_rng(seed)
        order = random.permutation(eligible)
        held = np.zeros(len(ratings.values), dtype=bool)
        held[np.cumsum(counts) - 1 - random.integers(counts)] = True
        model, result = make(), {}
        for name, users, learn in (
            ("weak", order[strong : strong + _WEAK_USERS], model.fit),
            ("strong", order[:strong], model.add_users),
        ):
            group = np.isin(ratings.users, users)
            test = ratings.where(group & held)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RecoveryWarning)
                predicted = learn(*ratings.where(group & ~held)).predict(*test[:2])
            rounded = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, predicted)]
            result[name] = metrics.nmae(rounded, test.values)
            result[f"{name}_unrounded"] = metrics.nmae(predicted, test.values)
        yield result


def averaged(results: list[dict[str, float]]) -> dict[str, tuple[float, float | None]]:
    """The mean of each figure, and its standard error if there are several splits."""
    count = len(results)
    columns = {name: np.array([result[name] for result in results]) for name in results[0]}
    return {
        name: (float(values.mean()), float(values.std(ddof=1) / count**0.5) if count > 1 else None)
        for name, values in columns.items()
    }
