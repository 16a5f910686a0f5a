"""`barm.Recommender`: the ratings model under the user's own identifiers."""

import warnings
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from barm._linalg.pattern import Pattern
from barm._ratings import columns
from barm._ratings.ids import Index, Labels, distinct, labels
from barm._ratings.model import Model, latest
from barm._support import archive, checks, frames
from barm._support.progress import progress_bar
from barm._support.status import RecoveryWarning
from barm._support.types import Floats, Ints

_MANY = 30  # Fewer ratings can look odd by chance.


class Recommender:
    """Predicts ratings and recommends items, with no rank, learning rate or regulariser to set.

    Identifiers are strings or integers, and match by their text: 12 is "12" and "12.0", but "007"
    is not 7. Wherever users and items are asked for, one DataFrame will do. Its columns are found
    by their headings, or else are taken in order.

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
        """The identifiers of the known users."""
        return self._fitted()[1].ids

    @property
    def items_(self) -> Labels:
        """The identifiers of the known items."""
        return self._fitted()[2].ids

    def fit(self, users: Any, items: Any = None, ratings: Any = None) -> Self:
        """Learn from ratings. Of several ratings of one pair, the last counts."""
        users, items, values = _triples(users, items, ratings)
        (user_ids, rows), (item_ids, cols) = distinct(users), distinct(items)
        keep = latest(rows, cols, len(item_ids))
        pattern = Pattern(rows[keep], cols[keep], (len(user_ids), len(item_ids)))
        if caution := _caution(pattern, values):
            _warn(caution)
        with progress_bar(self.progress, "Fitting") as advance:
            model = Model.fit(pattern, values[keep], advance)
        self._state = model, Index(user_ids), Index(item_ids)
        self.n_duplicates_ = len(values) - len(keep)
        return self

    def add_users(self, users: Any, items: Any = None, ratings: Any = None) -> Self:
        """Fold in new users. The items are frozen, so no other prediction changes.

        Ratings of unknown items are ignored, with a warning.
        """
        known, (users, items, values) = self._fitted()[1], _triples(users, items, ratings)
        if (old := known.find(users) >= 0).any():
            raise ValueError(f"User {users[old].tolist()[0]!r} is already known; use add_ratings.")
        return self._add(users, items, values)

    def add_ratings(self, users: Any, items: Any = None, ratings: Any = None) -> Self:
        """Like `add_users`, for known users too: each is folded in afresh with all their ratings.

        A new rating of an item replaces the user's earlier one.
        """
        return self._add(*_triples(users, items, ratings))

    def _add(self, users: Labels, items: Labels, values: Floats) -> Self:
        model, known_users, known_items = self._fitted()
        cols = known_items.find(items)
        if not (usable := cols >= 0).all():
            _warn(f"{np.sum(~usable):,} ratings of unknown items were ignored.", 4)
        if not usable.any():
            return self
        rows = known_users.find(users := users[usable])
        if (lost := model.lacks_ratings(rows[rows >= 0])).any():
            raise ValueError(
                f"The earlier ratings of user {users[rows >= 0][lost].tolist()[0]!r} are lost: "
                "the model was saved in recommender format 1, which holds none. Fit it again."
            )
        if (new := rows < 0).any():
            ids, numbers = distinct(users[new])
            rows[new], known_users = len(known_users.ids) + numbers, known_users.extended(ids)
        self._state = (
            model.with_ratings(rows, cols[usable], values[usable]),
            known_users,
            known_items,
        )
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


def _caution(pattern: Pattern, values: Floats) -> str:
    if values.min() == values.max() and pattern.size >= (2 if values[0] == 1 else _MANY):
        return (
            f"Every rating is {values[0]:g}, so these are not ratings: they say what was chosen, "
            "as clicks or purchases do, and not how well it was liked. Every prediction will be "
            f"{values[0]:g}, and everyone is recommended the most popular items. For personal "
            "lists, use a model of implicit feedback."
        )
    if pattern.size >= _MANY and pattern.size in pattern.shape:
        name = "user" if pattern.size == pattern.shape[0] else "item"
        return (
            f"No {name} has two ratings, so little can be learned. Is the {name} column an index?"
        )
    return ""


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
    chosen = columns.choose([str(name) for name in frames.labels_of(frame)], count)
    if len(chosen) < count:
        wanted = ", ".join(["users", "items", "ratings"][:count])
        raise ValueError(f"Pass {wanted}, or one DataFrame whose columns hold them.")
    whole = frames.Frame.of(frame)
    return [frames.plain(whole.column(column)) for column in chosen]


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
