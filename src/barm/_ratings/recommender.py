"""`barm.Recommender`: the ratings model under the user's own identifiers."""

import warnings
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from barm._operators.pattern import Pattern
from barm._ratings.ids import Index, Labels, distinct, labels
from barm._ratings.model import Model, latest
from barm._support import archive, checks
from barm._support.progress import progress_bar
from barm._support.status import RecoveryWarning
from barm._support.types import Floats, Ints


class Recommender:
    """Predicts ratings and recommends items, with no rank, learning rate or regulariser to set.

    Identifiers are strings or integers, and match by their text: 12 is "12", but "007" is not 7.
    Wherever users and items are asked for, one DataFrame whose first columns hold them will do.

    Attributes
    ----------
    users_, items_
        The known identifiers.
    n_duplicates_
        How many ratings `fit` dropped because the same pair was rated again later in the input.
    """

    n_duplicates_: int

    def __init__(self, *, progress: bool = False) -> None:
        self.progress = progress
        self._state: tuple[Model, Index, Index] | None = None

    def _fitted(self) -> tuple[Model, Index, Index]:
        if self._state is None:
            raise ValueError("This Recommender is not fitted yet; call fit first.")
        return self._state

    @property
    def users_(self) -> Labels:
        return self._fitted()[1].ids

    @property
    def items_(self) -> Labels:
        return self._fitted()[2].ids

    def fit(self, users: Any, items: Any = None, ratings: Any = None) -> Self:
        """Learn from ratings. Of several ratings of one pair, the last counts."""
        users, items, values = _triples(users, items, ratings)
        (user_ids, rows), (item_ids, cols) = distinct(users), distinct(items)
        keep = latest(rows, cols, len(item_ids))
        pattern = Pattern(rows[keep], cols[keep], (len(user_ids), len(item_ids)))
        with progress_bar(self.progress, "Fitting") as advance:
            model = Model.fit(pattern, values[keep], advance)
        self._state = model, Index(user_ids), Index(item_ids)
        self.n_duplicates_ = len(values) - len(keep)
        return self

    def add_users(self, users: Any, items: Any = None, ratings: Any = None) -> Self:
        """Fold in new users. The items are frozen, so no other prediction changes.

        Ratings of unknown items are ignored, with a warning.
        """
        model, known_users, known_items = self._fitted()
        users, items, values = _triples(users, items, ratings)
        if (old := known_users.find(users) >= 0).any():
            raise ValueError(
                f"User {users[old].tolist()[0]!r} is already known; fit again instead."
            )
        cols = known_items.find(items)
        if not (usable := cols >= 0).all():
            _warn(f"{np.sum(~usable):,} ratings of unknown items were ignored.")
        if usable.any():
            (ids, rows), cols = distinct(users[usable]), cols[usable]
            keep = latest(rows, cols, len(known_items.ids))
            model = model.with_users(np.bincount(rows[keep]), cols[keep], values[usable][keep])
            self._state = model, known_users.extended(ids), known_items
        return self

    def predict(
        self,
        users: Any,
        items: Any = None,
        *,
        return_std: bool = False,
        return_fallback: bool = False,
    ) -> Any:
        """Predicted ratings, within the range seen by `fit`. A single user or item broadcasts.

        An unknown user or item gets the mean plus whichever offset is known. On request, a tuple
        adds each rating's standard deviation, then whether it is such a fallback.
        """
        model, known_users, known_items = self._fitted()
        if items is None:
            users, items = _columns(users, 2)
        rows, cols = _find(known_users, users, "users"), _find(known_items, items, "items")
        if rows.size != cols.size and 1 not in (rows.size, cols.size):
            raise ValueError(f"users has {rows.size} values, but items has {cols.size}.")
        rows, cols = np.broadcast_arrays(rows, cols)
        mean, std = model.predict(rows.ravel(), cols.ravel())
        parts = [mean, *[std] * return_std, *[(rows < 0) | (cols < 0)] * return_fallback]
        results = tuple(part.reshape(rows.shape)[()] for part in parts)
        return results if len(results) > 1 else results[0]

    def recommend(self, user: Any, n: int = 10) -> list[Any]:
        """The `n` best items that `user` has not rated; for a list of users, a list of those.

        Items are ranked by a cautious estimate, and those with under five ratings come last.
        """
        model, known_users, known_items = self._fitted()
        rows = _find(known_users, user, "user")
        tops = [
            known_items.ids[top].tolist() for top in model.top(rows.ravel(), checks.count(n, "n"))
        ]
        return list(tops if rows.ndim else tops[0])

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model, whole or not at all, as an NPZ file that `barm.load` reads."""
        arrays, facts = self._fitted()[0].state()
        facts |= {"users": self.users_.tolist(), "items": self.items_.tolist()}
        archive.write(Path(path), "recommender", arrays, facts | {"duplicates": self.n_duplicates_})

    @classmethod
    def _restore(cls, saved: archive.Archive) -> Self:
        users, items = (Index(labels(saved.fact(name, list), name)) for name in ("users", "items"))
        recommender = cls()
        recommender._state = Model.restore(saved, len(users.ids), len(items.ids)), users, items
        recommender.n_duplicates_ = saved.fact("duplicates", int)
        return recommender

    def __repr__(self) -> str:
        if self._state is None:
            return "Recommender(not fitted)"
        sizes = f"{len(self.users_):,} users, {len(self.items_):,} items"
        return f"Recommender({len(self._state[0].rated):,} ratings, {sizes})"


def _warn(message: str, depth: int = 3) -> None:
    warnings.warn(message, RecoveryWarning, stacklevel=depth)


def _find(index: Index, ids: Any, name: str) -> Ints:
    positions = index.find(wanted := labels(ids, name))
    if positions.size and np.all(positions < 0):
        asked, known = wanted.ravel()[:1].tolist()[0], index.ids[:1].tolist()[0]
        _warn(
            f"No id in {name} is known, so all answers are fallbacks. "
            f"Asked for {asked!r}; known ids look like {known!r}.",
            4,
        )
    return positions


def _columns(frame: Any, count: int) -> list[Any]:
    if len(getattr(frame, "columns", ())) < count:
        wanted = ", ".join(["users", "items", "ratings"][:count])
        raise ValueError(f"Pass {wanted}, or one DataFrame whose first columns hold them.")
    return [frame[name] for name in frame.columns[:count]]


def _triples(users: Any, items: Any, ratings: Any) -> tuple[Labels, Labels, Floats]:
    if items is None or ratings is None:
        users, items, ratings = _columns(users, 3)
    users, items = labels(users, "users").ravel(), labels(items, "items").ravel()
    values = checks.real_array(ratings, "ratings").ravel()
    if len(users) == 1:
        users = np.repeat(users, len(values))
    if not len(users) == len(items) == len(values) > 0:
        raise ValueError(
            "users, items and ratings must have one length, above zero, "
            f"not {len(users)}, {len(items)} and {len(values)}."
        )
    return users, items, values
