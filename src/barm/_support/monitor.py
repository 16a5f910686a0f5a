"""The one place that records progress and ends a run early."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from barm._support.replacing import interrupted
from barm._support.status import Status
from barm._support.types import Factors

Lift = Callable[[Factors], Factors]
# What the interpreter adds to any piece of work, in the multiply-adds that would take as long.
_CALL = 6e4
# A slow core does about this many in a second.
_PACE = 4e9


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
    """One of the user's limits was reached."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Spent(Exception):
    """What `Monitor.up_to` granted is used up."""


class _Span(NamedTuple):
    """A part of the run, in seconds or in steps."""

    first: float
    last: float

    def share(self, now: float, share: float) -> "_Span":
        """The part that starts `now`, and takes this share of what is left."""
        return _Span(now, now + share * (self.last - now))

    def used(self, now: float) -> float:
        return (now - self.first) / (self.last - self.first) if self.last > self.first else 1.0


class Monitor:
    """Solvers report each iteration here. It raises `Halt` when the user's limits say so.

    A call has one monitor, and so one history, one clock and one count of steps.
    """

    def __init__(
        self,
        max_iter: int | None = None,
        time_limit: float | None = None,
        observer: Callable[[Step, Callable[[], Factors]], bool] | None = None,
    ) -> None:
        self.max_iter, self._observer, self._start = max_iter, observer, time.perf_counter()
        self._steps = _Span(0, math.inf if max_iter is None else max_iter)
        self._time = _Span(0, math.inf if time_limit is None else time_limit)
        self.history: list[Step] = []
        self.work, self._most_work = 0.0, math.inf
        self._most_seconds, self._most_steps = math.inf, math.inf
        self._stopped = False
        self.halts = True
        """If not, the time only says when to hurry, since there must always be a whole answer."""
        self.hurried = False
        """Whether some work was given up because its share of the limits had gone."""
        self._lifts: tuple[Lift, ...] = ()
        self._residual_unit = 1.0
        self._latest: tuple[Callable[[], Factors], tuple[Lift, ...]] | None = None

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    @property
    def seconds_left(self) -> float | None:
        return max(self._time.last - self.seconds, 0) if self._time.last < math.inf else None

    @property
    def used(self) -> float:
        """The share of the present `portion`, or else of the run's limits, that has gone."""
        return max(self._time.used(self.seconds), self._steps.used(len(self.history)))

    @property
    def nearest_limit(self) -> Status:
        by_steps = self._steps.used(len(self.history)) >= self._time.used(self.seconds)
        return Status.MAX_ITER if by_steps else Status.TIME_LIMIT

    @property
    def spent(self) -> bool:
        """Whether what `up_to` granted is used up."""
        late = self.seconds > self._most_seconds or len(self.history) > self._most_steps
        return late or self.work > self._most_work

    def affords(self, work: float) -> bool:
        """Whether so many multiply-adds, which cannot be interrupted, should end in time."""
        return work < _PACE * (self._time.last - self.seconds)

    @property
    def latest(self) -> Factors | None:
        """The estimate to return if the run is cut short, for the present `lifted` problem."""
        if self._latest is None:
            return None
        estimate, lifts = self._latest
        return _through(lifts[len(self._lifts) :], estimate())

    def keep(self, estimate: Factors | None) -> None:
        """Make this the `latest`, without a step."""
        self._latest = None if estimate is None else (lambda: estimate, self._lifts)

    @contextmanager
    def lifted(self, lift: Lift, residual_unit: float = 1.0) -> Iterator[None]:
        """Within, estimates are of an inner problem, and `lift` takes them to the outer one.

        `residual_unit` is the size of the inner problem's measurements over the outer one's.
        """
        before = self._lifts, self._residual_unit
        self._lifts, self._residual_unit = (*self._lifts, lift), self._residual_unit * residual_unit
        try:
            yield
        finally:
            self._lifts, self._residual_unit = before

    @contextmanager
    def portion(self, share: float) -> Iterator[None]:
        """Within, the user's limits are this share of the time and the steps that are left."""
        before = self._time, self._steps
        self._time = self._time.share(self.seconds, share)
        self._steps = self._steps.share(len(self.history), share)
        try:
            yield
        finally:
            self._time, self._steps = before

    @contextmanager
    def up_to(self, work: float = math.inf, *, share: float = 1.0) -> Iterator[None]:
        """Within, `tick` raises `Spent` once the run has done this much `work` in all.

        It does so too when this `share` of the remaining time or steps has gone.
        """
        before = self._most_work, self._most_seconds, self._most_steps
        self._most_work = min(work, self._most_work)
        if share < 1:
            self._most_seconds = min(self._time.share(self.seconds, share).last, self._most_seconds)
            self._most_steps = min(self._steps.share(len(self.history), share).last, before[2])
        try:
            yield
        finally:
            self._most_work, self._most_seconds, self._most_steps = before

    def tick(self, work: float = 0.0) -> None:
        """Call before each piece of work, so that a run that has just finished is not halted.

        `work` is its size, in multiply-adds.
        """
        self.work += work + _CALL
        if interrupted.is_set():  # The signal reaches one thread, where a library may swallow it.
            raise KeyboardInterrupt
        if self._stopped:
            raise Halt(Status.STOPPED)
        if len(self.history) >= self._steps.last:
            raise Halt(Status.MAX_ITER)
        if self.halts and self.seconds > self._time.last:
            raise Halt(Status.TIME_LIMIT)
        if self.spent:
            self.hurried |= bool(self.work <= self._most_work)
            raise Spent

    def record(
        self,
        stage: str,
        estimate: Factors,
        residual: float,
        lift: Lift | None = None,
        cost: float | None = None,
    ) -> None:
        """`lift` takes the estimate to the present `lifted` problem."""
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
        if len(self.history) >= self._steps.last:
            raise Halt(Status.MAX_ITER)
        residual, lifts = float(residual) * self._residual_unit, self._lifts
        step = Step(len(self.history) + 1, stage, rank, residual, self.seconds, cost)
        self.history.append(step)
        self._latest = estimate, lifts
        if self._observer and self._observer(step, lambda: _through(lifts, estimate())):
            self._stopped = True
            raise Halt(Status.STOPPED)

    def aside(self) -> "Monitor":
        """A monitor for work that makes no estimate. It shares the time limit and nothing else."""
        return Monitor(time_limit=self._time.last - self.seconds)


def _through(lifts: tuple[Lift, ...], estimate: Factors) -> Factors:
    for lift in reversed(lifts):
        estimate = lift(estimate)
    return estimate
