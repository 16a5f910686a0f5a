"""One iteration of the factored form: prune, grow, and take a ridge step.

The paper's covariances are held as Ψc = U diag(a) Uᵀ + εI and Ψr = V diag(c) Vᵀ + εI. The
posterior mean is then a ridge regression on the matrices `B Vᵀ + U Aᵀ`, with one weight for each
direction. Departures from the paper:

- The weights do not come from its EM update, which lowers ε very slowly when few entries are seen.
  They are those under which each singular value is shrunk optimally for the noise at hand (Gavish
  and Donoho 2017). Like the paper's, they fall as 1/s² and stay finite for weak directions.
- A direction is admitted when the residual holds more of it than noise would, and is dropped when
  that stops being so. The rank therefore starts at zero, not at min(n, m).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from barm._linalg.base import Backprojection
from barm._models.lowrank.factored import probe
from barm._models.lowrank.factored.descent import retract
from barm._models.lowrank.problem import Problem
from barm._models.lowrank.tangent import Tangent
from barm._support import memory
from barm._support.hermitian import Structure
from barm._support.monitor import Monitor
from barm._support.numbers import energy, squares
from barm._support.types import Factors, Floats

_LEAST_SHARE = 0.02
_MOST_NEW = 16
# With ample measurements, the first probe fills the sixteen lanes that cost no more than one.
_FIRST_NEW = 14
# A step that leaves under this share of the residual is followed by one without a probe.
_RACING = 0.2


class _Band(NamedTuple):
    """The ends of the band of singular values that noise alone would have, for each direction."""

    upper: Floats
    lower: Floats

    def shrunk(self, seen: Floats) -> Floats:
        """The optimal estimate of singular values that are `seen` above the band."""
        return np.sqrt((seen**2 - self.upper**2) * (seen**2 - self.lower**2)) / seen

    def shrinkage(self, kept: Floats) -> tuple[Floats, Floats]:
        """What `shrunk` removed to leave `kept`, and the share of its freedom that each uses."""
        total, product = self.upper**2 + self.lower**2, (self.upper * self.lower) ** 2
        middle = (total + kept**2) / 2
        seen = np.sqrt(middle + np.sqrt(np.maximum(middle**2 - product, 0)))
        removed = (total - product / seen**2) / (seen + kept)
        return removed, 2 * kept * removed / total


class Factored:
    """The state of a factored run."""

    def __init__(
        self, problem: Problem, monitor: Monitor, cap: int, start: Factors | None = None
    ) -> None:
        self.problem, self.monitor = problem, monitor
        self.cap = min(cap, *problem.shape)
        self._move_to(problem.admitted(start or Factors.zero(problem.shape)).leading(self.cap))
        self.effective_rank = float(min(self.estimate.rank, problem.rank_limit))
        # The share of the measurements that the fit leaves free to show noise.
        self.share = self._free_share(self.effective_rank)
        # Whether the last step admitted as many directions as it could.
        self.growing = False
        # Whether it cut the residual so far that no direction can be missing yet.
        self._racing = False
        self._batch = _FIRST_NEW if not start and problem.is_ample(_FIRST_NEW) else 4
        self._probes = np.zeros((problem.shape[1], 0))
        self._random = np.random.default_rng(0)

    def _move_to(self, estimate: Factors, residual: Floats | None = None) -> None:
        self.estimate = estimate
        self.residual = self.problem.residual(estimate) if residual is None else residual
        self.misfit = self.problem.relative(self.residual)
        self._R, rows, cols = self.problem.operator.backproject(self.residual)
        # Noise is rarely even. Blending each line's own energy with the mean stops a few noisy
        # rows from passing as directions, yet lets a column of outsized scale in.
        tiny = 1e-32 * self.problem.operator.gain * self.problem.norm**2 / len(rows) + 1e-300
        self._energy = (rows + rows.mean()) / 2 + tiny, (cols + cols.mean()) / 2 + tiny

    @cached_property
    def residual(self) -> Floats:
        return self.problem.residual(self.estimate)

    @cached_property
    def _R(self) -> Backprojection:
        return self.problem.operator.backproject(self.residual)[0]

    def make_room(self) -> None:
        """Drop a very large residual. It is made again if it is needed."""
        if self.problem.is_ample(self.estimate.rank):
            for name in ("residual", "_R"):
                vars(self).pop(name, None)

    def reweigh(self, problem: Problem) -> None:
        """Go on with other weights on the same measurements."""
        self.problem = problem
        self._move_to(self.estimate)

    def _free_share(self, rank: float) -> float:
        return max(self.problem.spare(rank) / self.problem.size, _LEAST_SHARE)

    def _reach(self) -> list[float]:
        """Corrects each side for the dimensions that the fit has taken from the residual."""
        return [length / max(length - self.effective_rank, 1) for length in self.problem.shape]

    @property
    def edge(self) -> float:
        """The largest singular value that the residual would have if it were noise."""
        pairs = zip(self._energy, self._reach(), strict=True)
        return float(sum(np.sqrt(own.mean() * reach) for own, reach in pairs))

    @property
    def noise(self) -> float:
        """The noise variance that explains the residual."""
        return energy(self.residual) / (self.share * self.problem.size)

    @property
    def strengths(self) -> Floats:
        """Each direction's singular value, in units of the edge of the noise."""
        U, s, V = self.estimate
        return self.problem.operator.gain * self.share * s / self._band(U, V, 1.0).upper

    def excess(self) -> float:
        """The strongest direction left in the residual, in units of the edge of the noise."""
        if self.estimate.rank == min(self.problem.shape):
            return 0.0
        # A strong negative direction is no noise either, though "psd" cannot admit it.
        found = self._strongest(self.problem.operator.structure and "hermitian")
        return float(np.max(found.s / self._band(found.U, found.V, 1.0).upper))

    def widened(self) -> Factors:
        """The estimate plus the strongest direction of its residual."""
        found = self._strongest(self.problem.operator.structure).leading(1)
        found = found._replace(s=found.s / self.problem.operator.gain)
        U, s, V = map(np.hstack, zip(self.estimate, found, strict=True))
        return Factors.of_product(U * s, V)

    def _strongest(self, structure: Structure | None) -> Factors:
        for _ in range(3):
            found = self._probe(structure)
            self._probes = found.V
        return found

    def _band(self, U: Floats, V: Floats, factor: float) -> _Band:
        row, col = (
            factor * np.sqrt(own @ squares(basis) * reach)
            for own, basis, reach in zip(self._energy, (U, V), self._reach(), strict=True)
        )
        return _Band(row + col, np.abs(row - col))

    def step(
        self, stage: str, level: float, *, share: float | None = None, prune: bool = True
    ) -> None:
        """Iterate once, treating `level` as the edge of the noise.

        `share` fixes the free share of the measurements; by default it follows from the shrinkage.
        """
        self.monitor.tick(2 * self.problem.step_work(self.estimate.rank + self._batch))
        if prune:
            self._prune(level)
        factor, gain = level / self.edge, self.problem.operator.gain
        old, new = self.estimate, self._candidates(factor)
        U, V = np.hstack([old.U, new.U]), np.hstack([old.V, new.V])
        s = np.concatenate([old.s, np.zeros(new.rank)])
        if len(s):
            memory.require(
                self.problem.operator.workspace(len(s)),
                f"Fitting rank {len(s)}",
                "Give a lower rank, or solve a part of the matrix.",
            )
            expected = np.concatenate([old.s, new.s / (gain * (share or self.share))])
            expected = np.maximum(expected, 1e-6 * level / gain)
            weights = self._ridge(self._band(U, V, factor), expected, share)
            before = self.misfit
            self._descend(Factors(U, s, V), weights, weights * expected)
            self._racing = self.misfit < _RACING * before and self.problem.is_ample(len(s))
        else:
            self.effective_rank, self.share = 0.0, 1.0
        self.monitor.record(stage, self.estimate, self.misfit, self.problem.lift)

    def _descend(self, start: Factors, weights: Floats, slopes: Floats) -> None:
        """Take the ridge step, shortened if the penalised misfit would rise.

        A full step can overshoot in rows that have barely enough entries, and then oscillate.
        """
        (U, s, V), operator = start, self.problem.operator
        pull = weights * s
        descent = self._R @ V.conj() - U * pull, self._R.T @ U.conj() - V * pull
        damping = 2 * weights  # B and A each carry half of every singular value.
        before = energy(self.residual) / 2 + slopes @ s
        self.make_room()
        tangent = Tangent(operator, U, V, (damping, damping), self.monitor)
        B, A = tangent.solve(descent, gain=0.02, max_steps=300)
        del tangent, descent  # The largest arrays of a step.
        for length in (1, 1 / 2, 1 / 4):
            trial = retract(operator, start, length * B, length * A)
            residual = self.problem.residual(trial)
            if energy(residual) / 2 + slopes @ trial.s <= 1.001 * before:
                break
        self._move_to(trial.select(trial.s > 0) if operator.structure else trial, residual)

    def _ridge(self, band: _Band, s: Floats, share: float | None) -> Floats:
        """The ridge weights. Shrinkage and the free share set each other, so bisect for both."""
        low, high = _LEAST_SHARE, 1.0
        for _ in range(1 if share else 10):
            self.share = share or float(np.sqrt(low * high))
            removed, used = band.shrinkage(self.problem.operator.gain * self.share * s)
            self.effective_rank = min(float(used.sum()), self.problem.rank_limit)
            if self._free_share(self.effective_rank) > self.share:
                low = self.share
            else:
                high = self.share
        self.share = share or self._free_share(self.effective_rank)
        return removed / s

    def _prune(self, level: float) -> None:
        U, s, V = self.estimate
        if not len(s):
            return
        seen = self.problem.operator.gain * s + np.sum(U.conj() * (self._R @ V.conj()), axis=0).real
        keep = seen > self._band(U, V, level / self.edge).upper
        if not keep.all():
            self._move_to(self.estimate.select(keep))

    def _candidates(self, factor: float) -> Factors:
        """The directions of the residual that stand above the noise, already shrunk."""
        room = min(self._batch, self.cap - self.estimate.rank)
        self.growing = False
        if not room or self._racing:
            return Factors.zero(self.problem.shape)
        found = self._probe(self.problem.operator.structure)
        above = found.s > self._band(found.U, found.V, factor).upper
        above &= np.cumsum(above) <= room
        new, self._probes = found.select(above), found.V[:, ~above]
        self.growing = new.rank == self._batch
        self._batch = min(2 * self._batch, _MOST_NEW) if self.growing else max(2, new.rank)
        return new._replace(s=self._band(new.U, new.V, factor).shrunk(new.s))

    def _probe(self, structure: Structure | None) -> Factors:
        width = min(self._batch + 2, min(self.problem.shape) - self.estimate.rank)
        W = self._probes[:, :width]
        W = np.hstack([W, self._random.standard_normal((len(W), width - W.shape[1]))])
        rows, cols = (own.mean() / own[:, None] for own in self._energy)
        given = self._R, self.estimate, W, (rows, cols)
        return probe.eigen(*given, structure) if structure else probe.singular(*given)
