"""Known rows that offer their own values to a gap, as in a hot deck (Andridge and Little 2010).

A gap's distribution is a mixture of the model's and of its nearest donors' values. The weights are
a softmax of how alike the rows are, in which the model has the score 0. A rare value that two rows
share is strong evidence, as in record linkage (Fellegi and Sunter 1969), and a row that is unlike
any other is left to the model.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from barm import _kernels as kernels
from barm._support.threads import side_by_side
from barm._support.types import Array, Bools, Floats, Ints

NEAREST, SIGNS = 24, 6
# How much a filled cell counts in a distance, beside a known one.
_FILLED = 0.3
# A column counts in full if it has this correlation with another, and by this much with none.
_TELLING, _UNRELATED = 0.3, 0.05
# The steps of Adam, and their size.
_STEPS, _RATE = 25, 0.5
# A column's coefficients are held to the common ones as if by this many held-out cells.
_POOLED = 1.0
# Donors serve a column if they lower its score by this share, and by this many standard errors.
_WORTHWHILE, _CLEAR = 0.005, 1.0
# By chance, a column's coefficients gain about the score of this many cells.
_OPTIMISM = 1.0
# The sign of a value that lies twenty deviations from the model's mean.
_ABSURD = 4.9


class Query(NamedTuple):
    """Rows as the model has filled them. Numbers are standardised, and categories are codes."""

    points: Floats
    known: Bools
    deviations: Floats
    chances: dict[int, Floats]
    """For each category, the probabilities of its levels."""


class Offers(NamedTuple):
    """For each gap, in the order of `np.nonzero`."""

    rows: Ints
    columns: Ints
    points: Array
    weights: Array
    """What they lack of 1 is the model's."""

    @property
    def rest(self) -> Array:
        return np.asarray(np.maximum(1 - self.weights.sum(axis=1), 0))


@dataclass(frozen=True, eq=False)
class Donors:
    points: Floats
    known: Bools
    """Both have a row for each column of the table."""
    relevance: Floats
    """For each column, how much each of the others says of it."""
    coefficients: Floats
    """For each column, those of the signs. They are NaN if donors are of no use there."""

    @property
    def served(self) -> Bools:
        return np.asarray(~np.isnan(self.coefficients[:, 0]))

    @cached_property
    def _weights(self) -> tuple[Array, Floats]:
        """How much each column says of any other, and the `relevance` as shares."""
        most = np.sqrt(self.relevance.max(axis=0))
        importance = np.clip(most / (min(most.max(), _TELLING) + 1e-12), _UNRELATED, 1)
        shares = self.relevance / (self.relevance.sum(axis=1, keepdims=True) + 1e-12)
        return importance.astype(np.float32), shares

    def _signs(self, query: Query, wanted: Bools, own: Ints | None = None) -> tuple[Ints, Array]:
        rows, columns = np.nonzero(wanted)
        chosen = np.empty((len(rows), NEAREST), np.intp)
        signs = np.zeros((SIGNS, len(rows), NEAREST), np.float32)
        caps = np.full(len(self.points), 9, np.float32)
        caps[list(query.chances)] = 1
        some, points = np.flatnonzero(wanted.any(axis=1)), self.points.astype(np.float32)
        own = np.full(len(wanted), -1) if own is None else own

        def search(part: Ints) -> None:
            gaps = slice(*np.searchsorted(rows, [part[0], part[-1] + 1]))
            found = np.zeros(signs[:4, gaps].shape, np.float32)
            kernels.donors.nearest(
                np.clip(query.points[part], -1e6, 1e6).astype(np.float32, "C"),
                np.where(query.known[part], 1, _FILLED).astype(np.float32, "C"),
                np.ascontiguousarray(wanted[part]),
                own[part],
                *(points, self.known, caps, *self._weights, chosen[gaps], found),
            )
            signs[:4, gaps] = found

        parts = [partial(search, part) for part in np.array_split(some, 2) if len(part)]
        side_by_side(parts, 10.0 * len(some) * points.size)
        offered = points[columns[:, None], chosen]
        apart = offered - query.points[rows, columns, None]
        signs[4] = np.log1p((apart / (query.deviations[rows, columns, None] + 1e-9)) ** 2 / 3)
        for column, chances in query.chances.items():
            at = columns == column
            signs[4, at] = -np.log(chances[rows[at, None], offered[at].astype(np.intp)]) / 2
        signs[5] = 1
        return chosen, signs

    def offers(self, query: Query, wanted: Bools, prior: Floats | None = None) -> Offers:
        """`prior` is added to the score of each donor."""
        rows, columns = np.nonzero(wanted := wanted & self.served)
        chosen, signs = self._signs(query, wanted)
        scores = np.einsum("sgk,gs->gk", signs, self.coefficients[columns])
        scores += _veto(signs) + (0 if prior is None else prior[chosen])
        return Offers(rows, columns, self.points[columns[:, None], chosen], _softmax(scores))

    def tuned(
        self, query: Query, truth: Floats, own: Ints, atoms: Floats
    ) -> "tuple[Donors, Offers] | None":
        """With the coefficients that make the energy score of held-out cells least.

        `truth` is NaN elsewhere. `own` is each row's place among the donors. For each column,
        `atoms` are equally likely errors of the model, in its deviations.
        """
        rows, columns = np.nonzero(wanted := ~np.isnan(truth) & (self.known.sum(axis=1) > NEAREST))
        if len(rows) < 2 * NEAREST:
            return None
        chosen, signs = self._signs(query, wanted, own)
        offered, width = self.points[columns[:, None], chosen], len(self.points)
        score = _Score(query, (rows, columns), truth[wanted], offered, atoms[columns])
        veto = _veto(signs)
        members = (columns == np.arange(width)[:, None]).astype(np.float32)
        counts, centre = members.sum(axis=1), signs[:, :, 0].mean(axis=1) * (np.arange(SIGNS) < 5)
        signs -= centre[:, None, None]
        scale = np.sqrt(np.mean(signs**2, axis=(1, 2))) + 0.1
        signs = np.ascontiguousarray((signs / scale[:, None, None]).transpose(1, 0, 2), np.float32)
        unit = (counts / (members @ score.alone + 1e-9))[columns, None].astype(np.float32)

        # The last row is common to all columns.
        found, first, second = np.zeros((3, width + 1, SIGNS), np.float32)
        found[-1] = 0.5, -0.5, 0.5, -0.5, -1, -2
        for step in range(1, _STEPS + 1):
            weights = _softmax(((found[:-1] + found[-1])[columns, None] @ signs)[:, 0] + veto)
            slopes = score.slopes(weights)
            slopes = unit * weights * (slopes - np.sum(weights * slopes, axis=1, keepdims=True))
            each = members @ (signs @ slopes[..., None])[..., 0]
            gradient = np.vstack([each + _POOLED * found[:-1], each.sum(axis=0)])
            first += 0.3 * (gradient - first)
            second += (gradient**2 - second) / min(step, 20)
            found -= _RATE * (1 - step / (_STEPS + 5)) * first / (np.sqrt(second) + 1e-3)
            # Lying far from the model's mean can only lower a donor's weight.
            found[:-1, 4] = np.minimum(found[:-1, 4], -found[-1, 4])

        gains = -unit[:, 0] * np.sum(weights * score.slopes(weights / 2), axis=1)
        total = members @ gains
        served = total > _OPTIMISM + np.maximum(
            _WORTHWHILE * counts, _CLEAR * np.sqrt(members @ gains**2)
        )
        if gains.sum() - _OPTIMISM * width < max(
            _WORTHWHILE * len(gains), 2 * _CLEAR * np.linalg.norm(gains)
        ):
            return None
        coefficients = (found[:-1] + found[-1]) / scale.astype(np.float64)
        coefficients[:, -1] -= coefficients @ centre
        coefficients, at = np.where(served[:, None], coefficients, np.nan), served[columns]
        offers = Offers(rows[at], columns[at], offered[at], weights[at])
        return replace(self, coefficients=coefficients), offers


def _veto(signs: Array) -> Array:
    """A value that lies very many of the model's deviations away is not offered."""
    return np.asarray(-3 * np.maximum(signs[4] - _ABSURD, 0))


def _softmax(scores: Array) -> Array:
    top = np.maximum(scores.max(axis=1, keepdims=True, initial=0), 0)
    weights = np.exp(np.maximum(scores - top, -40))
    return np.asarray(weights / (weights.sum(axis=1, keepdims=True) + np.exp(-np.minimum(top, 40))))


class _Score:
    """The energy score, which is quadratic in the donors' weights (Gneiting and Raftery 2007).

    Two levels of a category lie 1 apart, which makes it the Brier score.
    """

    def __init__(
        self, query: Query, cells: tuple[Ints, Ints], truth: Floats, offered: Floats, atoms: Floats
    ) -> None:
        model = (query.points[cells][:, None] + query.deviations[cells][:, None] * atoms).astype(
            "f4"
        )
        offered, (rows, columns) = np.column_stack([offered, truth]).astype(np.float32), cells
        among = np.abs(offered[:, :-1, None] - offered[:, None])
        to_model = np.mean([np.abs(offered - atom[:, None]) for atom in model.T], axis=0)
        within = model @ (4 * np.arange(len(model.T)) - 2 * len(model.T) + 2) / len(model.T) ** 2
        for column, chances in query.chances.items():
            at = columns == column
            among[at] = among[at] > 0.5
            to_model[at] = 1 - chances[rows[at, None], offered[at].astype(np.intp)]
            within[at] = 1 - np.sum(chances[rows[at]] ** 2, axis=1)
        self.alone = to_model[:, -1] - within / 2
        self._among, self._to_model = np.ascontiguousarray(among[..., :-1]), to_model[:, :-1]
        self._within = within[:, None].astype(np.float32)
        self._linear = among[..., -1] - to_model[:, -1:] - self._to_model + self._within

    def slopes(self, weights: Array) -> Array:
        """Its derivative, as weight moves from the model to each donor."""
        taken = weights.sum(axis=1, keepdims=True)
        crossed = taken * (self._to_model - self._within)
        crossed += np.sum(weights * self._to_model, axis=1, keepdims=True)
        return np.asarray(self._linear + crossed - (self._among @ weights[..., None])[..., 0])
