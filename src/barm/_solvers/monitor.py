"""The one place that records progress and ends a run early."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from barm._support.status import Status
from barm._support.types import Factors

Lift = Callable[[Factors], Factors]
# What the interpreter adds to any piece of work, in the multiply-adds that would take as long.
_CALL = 6e4


@dataclass(frozen=True)
class Step:
    """One iteration of a run, as `Recovery.history` lists it."""

    iteration: int
    """Counted from 1 over the whole run."""
    stage: str
    """What the solver was doing, in a word. For display: the words may change."""
    rank: int
    """The directions in use, which can exceed the final rank."""
    residual: float
    """`‖b − A(X)‖ / ‖b‖`."""
    seconds: float
    """Since the run began."""
    cost: float | None = None
    """The paper's cost before this step, for the scaled data. Only the column form has one."""


class Halt(Exception):
    def __init__(self, status: Status) -> None:
        self.status = status


class Spent(Exception):
    """The work that `Monitor.up_to` granted is used up."""


class Monitor:
    """Solvers report each iteration here. It raises `Halt` when the user's limits say so."""

    def __init__(
        self,
        max_iter: int | None = None,
        time_limit: float | None = None,
        observer: Callable[[Step, Callable[[], Factors]], bool] | None = None,
    ) -> None:
        self.max_iter = max_iter
        self._time_limit, self._observer = time_limit, observer
        self._start = time.perf_counter()
        self.history: list[Step] = []
        self._latest: Callable[[], Factors] | None = None
        # From the problem that is being solved to the one that was given, if they differ.
        self.lift: Lift = lambda estimate: estimate
        self.work, self.most_work = 0.0, math.inf

    @property
    def latest(self) -> Factors | None:
        """The estimate to return if the run is cut short."""
        return self._latest and self._latest()

    def keep(self, estimate: Factors, lift: Lift | None = None) -> None:
        outer = self.lift
        self._latest = lambda: outer(lift(estimate) if lift else estimate)

    @contextmanager
    def up_to(self, work: float) -> Iterator[None]:
        """Within, `tick` raises `Spent` once the run has done this much work in all."""
        before, self.most_work = self.most_work, min(work, self.most_work)
        try:
            yield
        finally:
            self.most_work = before

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    def tick(self, work: float = 0.0) -> None:
        """Call before each piece of work, so that a run that has just finished is not halted.

        `work` is its size, in multiply-adds.
        """
        self.work += work + _CALL
        if self.work > self.most_work:
            raise Spent
        if self.max_iter is not None and len(self.history) >= self.max_iter:
            raise Halt(Status.MAX_ITER)
        if self._time_limit is not None and self.seconds > self._time_limit:
            raise Halt(Status.TIME_LIMIT)

    def record(
        self,
        stage: str,
        estimate: Factors,
        residual: float,
        lift: Lift | None = None,
        cost: float | None = None,
    ) -> None:
        """`lift` takes the estimate to the problem as it was given."""
        self.note(
            stage, estimate.rank, residual, lambda: lift(estimate) if lift else estimate, cost
        )

    def note(
        self,
        stage: str,
        rank: int,
        residual: float,
        estimate: Callable[[], Factors],
        cost: float | None = None,
    ) -> None:
        """As `record`, for an estimate that is worked out only if someone asks for it."""
        step = Step(len(self.history) + 1, stage, rank, float(residual), self.seconds, cost)
        self.history.append(step)
        lift = self.lift
        self._latest = lambda: lift(estimate())
        if self._observer and self._observer(step, self._latest):
            raise Halt(Status.STOPPED)

    def aside(self) -> "Monitor":
        """A monitor for preparatory work, which shares the time limit and nothing else."""
        limit = self._time_limit
        return Monitor(time_limit=None if limit is None else limit - self.seconds)
