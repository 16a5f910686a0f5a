"""Fit the best connected part of a pattern, then let the fit spread a few lines at a time.

On a band, a fit of the whole settles into stretches that disagree where they meet. A fit that
grows from one place has no such seams. Structure from motion is solved in the same way.
"""

import numpy as np

from barm._linalg.base import Embedding, Reduction
from barm._linalg.pattern import Pattern
from barm._models.lowrank.factored.fit import descended, random_start
from barm._models.lowrank.problem import EXACT, Problem
from barm._support.monitor import Monitor
from barm._support.numbers import normal, squares
from barm._support.types import Factors, Floats, Ints

# The seed has this many entries beyond its degrees of freedom, so that a wrong fit of it shows.
# On smooth factors along a band, such a seed was solved in 16 problems of 16; one with 15% or 30%
# to spare, in 11 and 7.
_SPARE = 8
_STARTS = 6
# The first lines alternate between the sides: a seed of two rows and many columns is no use.
_BALANCED = 30
# Each stage adds this share of lines; down to the second, if it goes astray.
_GROWTH, _SLOWEST = 0.3, 0.03
# A stage has gone astray if it leaves this many times the noise variance of the last.
_JUMP = 3.0


class Growth:
    """Lines are numbered through: the rows, then the columns."""

    def __init__(self, problem: Problem, monitor: Monitor, random: np.random.Generator) -> None:
        assert isinstance(problem.operator, Pattern)
        self._problem, self._monitor, self._random = problem, monitor, random
        self._pattern = pattern = problem.operator
        graph = pattern.graph()
        self._starts, self._others = graph.indptr, graph.indices
        self._values, self._scales = (
            np.concatenate([each, each[pattern.column_order]])
            for each in (problem.values, pattern.by_row.scale)
        )
        self._order, self._links = self._ordered()
        self._place = np.argsort(self._order)

    def _ordered(self) -> tuple[Ints, Ints]:
        """Always the line with most entries in those before it; and how many that is."""
        n, counts = self._problem.shape[0], np.diff(self._starts)
        self._monitor.tick(len(counts) * (len(counts) / 2 + 1e4))
        links = 0.5 * counts / counts.max() * self._random.random(len(counts))  # Breaks ties.
        links[np.bincount(self._others, np.abs(self._values), len(counts)) == 0] -= counts.max()
        order, found, balance = [], [], 0
        for step in range(len(counts)):
            line = int(links.argmax())
            if step < _BALANCED and balance:
                first, stop = (n, len(counts)) if balance > 0 else (0, n)
                other = first + int(links[first:stop].argmax())
                line = other if links[other] >= max(links[line] - 3, 1) else line
            others = self._others[self._starts[line] : self._starts[line + 1]]
            order.append(line)
            found.append(np.count_nonzero(links[others] == -np.inf))
            balance += 1 if line < n else -1
            # A line of zeros says nothing about those that cross it.
            links[others] += self._values[self._starts[line] : self._starts[line + 1]].any()
            links[line] = -np.inf
        return np.array(order), np.array(found)

    def _part(self, count: int) -> tuple[Problem, Reduction]:
        """The problem on the first `count` lines."""
        pattern, (n, m) = self._pattern, self._problem.shape
        rows, cols = self._place[:n] < count, self._place[n:] < count
        keep = rows[pattern.rows] & cols[pattern.cols]
        part = Pattern(
            (np.cumsum(rows) - 1)[pattern.rows[keep]],
            (np.cumsum(cols) - 1)[pattern.cols[keep]],
            (int(rows.sum()), int(cols.sum())),
        )
        part = part if pattern.scale is None else part.scaled(pattern.scale[keep])
        embeddings = Embedding(n, np.flatnonzero(rows)), Embedding(m, np.flatnonzero(cols))
        whole = Reduction(part, self._problem.values[keep], *embeddings)
        lift, rounding = self._problem.lift, self._problem.rounding.subset(keep)
        return Problem(
            part, whole.values, lift=lambda f: lift(whole.lift(f)), rounding=rounding
        ), whole

    def fit(self, rank: int, rival: float) -> tuple[Factors, float] | None:
        """A fit and its noise variance, unless that of some part is well above `rival`."""
        problem, total = self._problem, len(self._order)
        exact = (max(EXACT, 2 * problem.grain) * problem.norm) ** 2 / problem.size
        rows = np.cumsum(self._order < problem.shape[0])
        cols = np.arange(1, total + 1) - rows
        # At rank 1 a tree of entries has one solution, and cycles only bring local minima.
        spare = _SPARE if rank > 1 else 0
        ample = np.cumsum(self._links) >= rank * (rows + cols - rank) + spare
        ample &= np.minimum(rows, cols) > rank
        count = int(ample.argmax()) + 1 if ample.any() else total

        part, whole = self._part(count)
        estimate, noise = Factors.zero(part.shape), np.inf
        for _ in range(_STARTS if part.norm else 0):
            found = descended(
                part, self._monitor, random_start(part, rank, self._random), "grow", steps=60
            )
            again = abs(found[1] - noise) < 0.05 * found[1]
            estimate, noise = min((estimate, noise), found, key=lambda pair: pair[1])
            if again or noise <= exact:
                break
        estimate, growth = whole.lift(estimate), _GROWTH
        while count < total and noise <= max(2 * rival, exact):
            target = min(total, count + 1 + int(growth * count))
            judged = self._links[:count].sum() >= rank * (count - rank) + _SPARE
            part, whole = self._part(target)
            left, right = np.split(
                self._extended(estimate, rank, count, target, max(noise, exact)), [problem.shape[0]]
            )
            start = Factors.of_product(left[whole.rows.used], right[whole.columns.used])
            found = descended(part, self._monitor, start, "grow", steps=30)
            if judged and found[1] > max(_JUMP * noise, exact) and growth > _SLOWEST:
                growth /= 4
            else:
                estimate, noise, count = whole.lift(found[0]), found[1], target
                growth = min(2 * growth, _GROWTH)
        return (estimate, noise) if noise <= max(2 * rival, exact) else None

    def _extended(
        self, estimate: Factors, rank: int, count: int, target: int, noise: float
    ) -> Floats:
        """Both factors, stacked, with each new line regressed on those before it."""
        U, s, V = estimate
        factors = np.vstack([U, V]) * np.sqrt(s)
        # A seed can be degenerate. The directions that it lacks start faint.
        faint = (
            self._random.standard_normal((len(factors), rank - len(s)))
            * 1e-4
            * np.abs(factors).max()
        )
        factors = np.hstack([factors, faint], dtype=self._problem.kind)
        sizes = np.sqrt(np.mean(squares(factors[self._order[:count]]), axis=0))
        sizes[sizes == 0] = 1.0
        self._monitor.tick((target - count) * 5e4)
        for place in range(count, target):
            line = self._order[place]
            span = slice(self._starts[line], self._starts[line + 1])
            known = self._place[self._others[span]] < place
            design = factors[self._others[span][known]] * sizes
            design *= self._scales[span][known, None]
            # What its entries leave open is drawn from the prior: a zero would pass nothing on.
            draw = normal(self._random, rank, self._problem.kind)
            values = np.append(self._values[span][known] - design @ draw, np.zeros(rank))
            design = np.vstack([design, np.sqrt(noise) * np.eye(rank)])
            factors[line] = (draw + np.linalg.lstsq(design, values, rcond=1e-10)[0]) * sizes
        return factors
