"""A column that depends on products of others, which draws must not flatten.

A mixture only approximates an interaction or a curve, and its draws would shrink one. So the gaps
of the columns concerned are drawn again, compatibly with the regression (Bartlett, Seaman, White
and Carpenter 2015). The model proposes values without seeing the outcome, and the regression
chooses among them.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from barm._support.types import Bools, Floats, Ints

_MOST_COLUMNS, _MOST_TERMS, _ROWS_PER_TERM = 40, 10, 8
# The squared t statistics that a first term needs, and then any other.
_FIRST, _FURTHER = 9.0, 6.0
PROPOSALS, _SWEEPS = 60, 8


@dataclass(frozen=True, eq=False)
class Equation:
    """In the model's standardised columns."""

    outcome: int
    pairs: Ints
    """The columns whose products it has, beside every other column alone."""

    def design(self, Z: Floats) -> Floats:
        found = np.concatenate([Z, Z[..., self.pairs[:, 0]] * Z[..., self.pairs[:, 1]]], axis=-1)
        found[..., self.outcome] = 1
        return found

    def coefficients(
        self, Z: Floats, random: np.random.Generator | None = None
    ) -> tuple[Floats, float]:
        """With the deviation of the noise. `random` draws both from their posterior."""
        design, y = self.design(Z), Z[:, self.outcome]
        covariance = np.linalg.inv(design.T @ design + 1e-3 * np.eye(design.shape[1]))
        found, freedom = covariance @ (y @ design), max(len(Z) - design.shape[1], 1)
        left = np.sum((y - design @ found) ** 2) + 1e-12
        deviation = float(np.sqrt(left / (random.chisquare(freedom) if random else freedom)))
        if random:
            found += deviation * np.linalg.cholesky(covariance) @ random.standard_normal(len(found))
        return found, deviation

    @classmethod
    def learned(cls, Z: Floats, known: Bools, numbers: Bools, owners: Ints) -> "Equation | None":
        """From filled rows. The outcome is the number whose likelihood the products raise most."""
        if not 1 < len(owners) <= min(_MOST_COLUMNS, len(Z) / _ROWS_PER_TERM - 2):
            return None
        pairs = np.array(
            [
                (a, b)
                for a, b in combinations_with_replacement(range(len(owners)), 2)
                if owners[a] != owners[b] or (a == b and numbers[a])
            ],
            np.intp,
        ).reshape(-1, 2)
        terms = np.column_stack([Z, np.ones(len(Z)), Z[:, pairs[:, 0]] * Z[:, pairs[:, 1]]])
        gram, best, found = terms.T @ terms, 0.0, None
        for outcome in np.flatnonzero(numbers & (known.sum(axis=0) > _ROWS_PER_TERM * len(owners))):
            unseen = terms[~known[:, outcome]]
            usable = ~np.any(owners[pairs] == owners[outcome], axis=1)
            chosen, gain = _forward(gram, unseen, int(outcome), usable, len(Z) - len(unseen))
            if gain > best:
                best, found = gain, cls(int(outcome), pairs[chosen])
        return found

    def redrawn(
        self, Z: Floats, known: Bools, rows: Ints, proposals: Floats, random: np.random.Generator
    ) -> tuple[Ints, Floats]:
        """Which of the `proposals` each of these rows takes, and the outcomes where not `known`."""
        Z, designs, places = Z.copy(), self.design(proposals), np.arange(len(rows))
        for _ in range(_SWEEPS):
            coefficients, deviation = self.coefficients(Z[known], random)
            misses = (Z[rows, self.outcome] - designs @ coefficients) / deviation * known[rows]
            picks = np.argmax(random.gumbel(size=misses.shape) - misses**2 / 2, axis=0)
            outcomes = Z[rows, self.outcome]
            Z[rows] = proposals[picks, places]
            Z[rows, self.outcome] = outcomes
        return picks, self.design(Z) @ coefficients + deviation * random.standard_normal(len(Z))


def _forward(
    gram: Floats, unseen: Floats, outcome: int, usable: Bools, rows: int
) -> tuple[list[int], float]:
    """Forward selection. The products come last in the `gram` matrix. Also gives their gain.

    The rows that are `unseen` are taken out of it, in only the parts that are needed.
    """
    first = len(gram) - len(usable)
    plain, rest = np.delete(np.arange(first), outcome), np.r_[first : len(gram), outcome]
    top = gram[:first] - unseen[:, :first].T @ unseen
    diagonal = gram.diagonal() - np.einsum("ij,ij->j", unseen, unseen)
    root = np.linalg.cholesky(top[np.ix_(plain, plain)] + 1e-3 * np.eye(len(plain)))
    taken = np.linalg.inv(root) @ top[np.ix_(plain, rest)]
    chosen: list[int] = []
    gain = 0.0
    while len(chosen) < min(_MOST_TERMS, len(usable)):
        sizes = diagonal[rest] - np.sum(taken**2, axis=0)
        pulls = (top[outcome, rest] - taken[:, -1] @ taken)[:-1]
        fresh = usable & (sizes[:-1] > 1e-3 * rows) & (sizes[-1] > 1e-4 * rows)
        shares = np.where(fresh, pulls**2 / np.maximum(sizes[:-1] * sizes[-1], 1e-300), 0)
        statistic = -rows * np.log1p(-min(shares[term := int(shares.argmax())], 1 - 1e-9))
        if statistic < (_FURTHER if chosen else _FIRST):
            break
        chosen, gain = [*chosen, term], gain + statistic - _FURTHER
        row = gram[rest[term]] - unseen[:, rest[term]] @ unseen
        taken = np.vstack([taken, (row[rest] - taken[:, term] @ taken) / np.sqrt(sizes[term])])
    return chosen, gain
