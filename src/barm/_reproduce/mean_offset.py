"""The paper's own recommender: symmetric BARM with a mean offset.

The paper gives no formula, and cites Léger, Yu and Sapiro (2010), where each user's ratings are
Gaussian about a learned mean vector. We read it as X = 1μᵀ + Z, with a mean μ for each item and the
symmetric prior on Z. The full form would hold a 5,000² covariance and factorise a block of it for
every item at every step, so Z takes the factored form. Each of its steps is followed by an update
of μ. Every user, old or new, then gets the posterior mean
under the items' side of the learned prior.
"""

from typing import Self

import numpy as np

from barm._linalg.pattern import Pattern
from barm._linalg.sides import Side
from barm._models.lowrank.factored.state import Factored
from barm._models.lowrank.problem import Problem
from barm._support.monitor import Monitor
from barm._support.threads import serial_blas
from barm._support.types import Floats, Ints

_STEPS, _MOST_RANK = 20, 60


class MeanOffset:
    """Users and items are numbered from 0, and the ratings sorted by user and then by item."""

    def fit(self, users: Ints, items: Ints, ratings: Floats) -> Self:
        self._users, rows = np.unique(users, return_inverse=True)
        self._items, cols = np.unique(items, return_inverse=True)
        self._centre, self._range = ratings.mean(), (ratings.min(), ratings.max())
        pattern, values = (
            Pattern(rows, cols, (len(self._users), len(self._items))),
            ratings - self._centre,
        )
        counts = pattern.by_column.counts
        means = np.bincount(cols, values) / counts
        # The spread of the items' means is their prior, so that one rating does not set a mean.
        spread = max(np.average(means**2, weights=counts), 1e-12)
        means *= counts / (counts + values.var() / spread)
        problem = Problem(pattern, values - means[cols])
        state = Factored(problem, Monitor(), min(_MOST_RANK, problem.rank_limit))
        with serial_blas():
            for _ in range(_STEPS if problem.norm else 0):
                state.step("fit", state.edge)
                sums = np.bincount(cols, state.residual) + counts * means
                means = sums / (counts + state.noise / spread)
                state.reweigh(Problem(pattern, values - means[cols]))
        (U, s, self._V), self._means = state.estimate, means
        self._ridge = state.noise * len(U) / s**2
        self._users, self._scores = self._users[:0], np.zeros((0, len(s)))
        return self.add_users(users, items, ratings)

    def add_users(self, users: Ints, items: Ints, ratings: Floats) -> Self:
        (new, rows), (cols, known) = np.unique(users, return_inverse=True), self._columns(items)
        side = Side(np.bincount(rows[known], minlength=len(new)), cols[known])
        values = (ratings - self._centre - self._means[cols])[known]
        scores = np.zeros((len(new), 0))
        if len(self._ridge):
            scores = side.regress(values, self._V, self._ridge)
        order = np.argsort(everyone := np.append(self._users, new))
        self._users, self._scores = everyone[order], np.vstack([self._scores, scores])[order]
        return self

    def _columns(self, items: Ints) -> tuple[Ints, Ints]:
        cols = np.searchsorted(self._items, items) % len(self._items)
        return cols, self._items[cols] == items

    def predict(self, users: Ints, items: Ints) -> Floats:
        rows, (cols, known) = np.searchsorted(self._users, users), self._columns(items)
        own = self._means[cols] + np.einsum("ij,ij->i", self._scores[rows], self._V[cols])
        return np.asarray(np.clip(self._centre + known * own, *self._range))
