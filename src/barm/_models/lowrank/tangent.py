"""Linear algebra on the steps `B Vᵀ + U Aᵀ` that keep a matrix's rank to first order."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from barm._linalg.base import LinearSystem, Operator
from barm._linalg.cg import conjugate_gradients
from barm._support.hermitian import Tie
from barm._support.monitor import Monitor
from barm._support.types import Factors, Floats, Pair

# Relative to the operator's gain. It keeps the explicit inverse of a singular block accurate to
# six digits.
LEAST_RIDGE = 1e-10
# About the conjugate-gradient steps that a uniform pattern takes near the limit. A factorisation
# that costs less is worth making at once for a stiff problem; any other problem tries them first.
_USUAL_STEPS = 300
# Single precision gains this factor on the residual. A system that takes it more steps is stiff.
ROUGH, _ROUGH_STEPS = 3e-5, 60
# From so many measurements, the memory that a system holds counts for more than remaking it.
_HUGE = 2**22


class _Stiff(Exception):
    """Conjugate gradients have cost as much as the factorisation would."""


class Tangent:
    """Solves `(JᴴJ + ridges) (B, A) = descent`, where J maps a step to its measurements.

    It runs conjugate gradients. Once they have cost as much as a factorisation would, as on a band,
    it factorises, so it never takes much over twice as long as the better of the two. Under a
    structure it returns the Hermitian step, in which A follows from B.
    """

    def __init__(
        self,
        operator: Operator,
        U: Floats,
        V: Floats,
        ridges: Pair,
        monitor: Monitor,
        *,
        stiff: bool = False,
    ) -> None:
        self._operator, self._U, self._V = operator, U, V
        self._ridges, self._monitor = ridges, monitor
        self._work = operator.product_work(U.shape[1])
        self._steps = 0
        self.tied: Callable[[Pair], Pair] = Tie(U, V) if operator.structure else lambda step: step
        self.direct = stiff and self._price <= _USUAL_STEPS
        """Whether the next solve is by the factorisation."""

    @cached_property
    def _price(self) -> float:
        """The factorisation's work, in steps."""
        return self._operator.direct_work(self._U.shape[1]) / self._work

    def measure(self, step: Pair) -> Floats:
        """J."""
        B, A = step
        return self._operator.measure(np.hstack([B, self._U]), np.hstack([self._V, A]))

    def back(self, values: Floats, *, roughly: bool = False) -> Pair:
        """Jᴴ."""
        R = self._operator.spread(values, roughly=roughly)
        return R @ self._V.conj(), R.T @ self._U.conj()

    @cached_property
    def _least_ridges(self) -> Pair:
        self._monitor.tick(self._work * (1 + self._U.shape[1] / 4))
        rows, cols = (np.maximum(r, LEAST_RIDGE * self._operator.gain) for r in self._ridges)
        return rows, cols

    @cached_property
    def _system(self) -> LinearSystem:
        return self._operator.step_system(self._U, self._V, self._least_ridges)

    @cached_property
    def _rough(self) -> LinearSystem | None:
        return self._operator.rough_step_system(self._U, self._V, self._least_ridges)

    @property
    def rough(self) -> bool:
        """Whether the next solve is in single precision, and so gains `ROUGH` at most."""
        return not self.direct and self._rough is not None

    def make_room(self) -> bool:
        """Drop the blocks of a very large rough system, which take more memory than its entries.

        Says whether the next solve should be `rough`, without making them again.
        """
        if self._operator.size < _HUGE or self.direct or vars(self).get("_rough", True) is None:
            return self.rough
        vars(self).pop("_rough", None)
        return True

    def sharpen(self) -> None:
        """Go on in double precision."""
        self._rough = None

    @cached_property
    def _factorised(self) -> Callable[[Pair], Pair]:
        self._monitor.tick(self._operator.direct_work(self._U.shape[1]))
        return self._operator.direct_solver(self._U, self._V, self._ridges)

    def _tick(self) -> None:
        self._steps += 1
        if self._steps > _USUAL_STEPS and self._steps > self._price:
            raise _Stiff
        self._monitor.tick(self._work)

    def solve(
        self, descent: Pair, *, max_steps: int = 2000, gain: float = 0.0, residual: float = 1e-14
    ) -> Pair:
        """`gain` and `residual` are the tolerances of `conjugate_gradients`, both relative."""
        descent = self.tied(descent)
        while not self.direct:
            rough, before = self._rough, self._steps
            system = rough or self._system
            try:
                x = conjugate_gradients(
                    system.product,
                    system.pack(descent),
                    system.precondition,
                    max_steps=min(max_steps, _ROUGH_STEPS) if rough else max_steps,
                    tick=self._tick,
                    gain_tolerance=gain,
                    relative_tolerance=max(residual, ROUGH) if rough else residual,
                )
            except _Stiff:
                self.direct = True
                break
            if not rough or self._steps - before < _ROUGH_STEPS:
                return self.tied(system.unpack(x, descent))
            self.sharpen()
        return self.tied(self._factorised(descent))


def unexplained(operator: Operator, estimate: Factors, values: Floats, monitor: Monitor) -> Floats:
    """The part of these measurements that no small step from `estimate` could give."""
    ridge = np.zeros(estimate.rank)
    tangent = Tangent(operator, estimate.U, estimate.V, (ridge, ridge), monitor)
    return values - tangent.measure(tangent.solve(tangent.back(values), residual=1e-6))
