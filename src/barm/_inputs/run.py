"""How the user watches a run, and limits it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field

import numpy as np

from barm._support import checks
from barm._support.monitor import Monitor, Step
from barm._support.progress import progress_bar
from barm._support.types import Factors, Floats, Numbers


@dataclass(frozen=True, kw_only=True)
class Progress(Step):
    """What a callback receives: the `Step` just taken, and the estimate after it."""

    _estimate: Callable[[], Factors] = field(repr=False, compare=False)

    @property
    def factors(self) -> tuple[Numbers, Floats, Numbers]:
        """`U, s, Vt` of the estimate, worked out on demand."""
        U, s, V = self._estimate()
        return U, s, V.T

    @property
    def matrix(self) -> Numbers:
        """The dense estimate.

        For a stack, it is of frames × the cells that some frame shows, in the tile being solved.
        """
        return self._estimate().dense()


Callback = Callable[[Progress], object]


@dataclass(frozen=True)
class Run:
    max_iter: int | None = None
    time_limit: float | None = None
    callback: Callback | None = None
    progress: bool = False

    @classmethod
    def of(
        cls, max_iter: int | None, limit: float | None, callback: Callback | None, progress: bool
    ) -> "Run":
        max_iter = None if max_iter is None else checks.count(max_iter, "max_iter")
        limit = None if limit is None else checks.non_negative(limit, "time_limit")
        if callback is not None and not callable(callback):
            raise ValueError(f"callback must be callable, not {callback!r}.")
        return cls(max_iter, limit, callback, progress)

    def share(self, count: int) -> "Run":
        """The limits for one of so many parts that run apart."""
        steps = None if self.max_iter is None else self.max_iter // count
        return Run(steps, None if self.time_limit is None else self.time_limit / count)

    @contextmanager
    def monitor(self) -> Iterator[Monitor]:
        with progress_bar(self.progress, "Solving") as advance:

            def observe(step: Step, estimate: Callable[[], Factors]) -> bool:
                where = f"step {step.iteration} ({step.stage})"
                advance(f"{where}: rank {step.rank}, residual {step.residual:.1e}")
                answer = self.callback and self.callback(
                    Progress(**asdict(step), _estimate=estimate)
                )
                return isinstance(answer, bool | np.bool_) and bool(answer)

            watched = self.callback or self.progress
            yield Monitor(self.max_iter, self.time_limit, observe if watched else None)
