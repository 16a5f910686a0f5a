"""How the cores are shared between the compiled loops and BLAS.

The kernels release the GIL and run on plain threads. Numba's own pools are avoided: its OpenMP
layer kills a forked child, and its fallback layer aborts when two threads call it at once.
"""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from itertools import pairwise
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from barm._support.types import Array, Ints

_T = TypeVar("_T")

# Multiply-adds that a thread must be given to repay the cost of waking it.
_WORK_PER_THREAD = 1_500_000
_MOST_THREADS, _MANY = 16, 300
# The threads that are at work on another's tasks.
_helpers: set[int] = set()


def thread_count() -> int:
    """The cores this process may use, unless the customary variables ask for fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("NUMBA_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS") or ""
    return max(1, min(cores or 1, int(asked) if asked.isdigit() else _MOST_THREADS))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process id, because threads do not survive a fork."""
    pool = ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="barm")
    try:
        pool.submit(int)
    except KeyboardInterrupt:  # Python would wait for ever for a first thread that it cut short.
        pool.shutdown(wait=False)
        raise
    return pool


def over_rows(task: Callable[[int, int], _T], starts: Ints | int, work: float) -> list[_T]:
    """Call `task(first, stop)` on ranges of rows that hold equal shares of the entries.

    `starts` is the row pointer of a CSR matrix, or a count of like rows. `work` is the total count
    of multiply-adds.
    """
    rows = starts if isinstance(starts, int) else len(starts) - 1
    parts = int(work // _WORK_PER_THREAD)
    if parts < 2 or (parts := min(parts, thread_count())) < 2:
        return [task(0, rows)]
    inner = np.arange(1, parts) * (starts if isinstance(starts, int) else starts[-1]) // parts
    inner = inner if isinstance(starts, int) else np.searchsorted(starts, inner)
    own, *others = pairwise(sorted({0, *inner.tolist(), rows}))
    futures = {_pool(os.getpid()).submit(task, *bounds): bounds for bounds in others}
    try:
        # What no thread has begun is done here, so that calls within calls cannot wait for ever.
        return [task(*own), *(task(*b) if f.cancel() else f.result() for f, b in futures.items())]
    except BaseException:
        wait([future for future in futures if not future.cancel()])
        raise


def side_by_side(tasks: Sequence[Callable[[], _T]], work: float) -> list[_T]:
    """The results of independent tasks, which take this many multiply-adds in all.

    Each thread takes the next one that is waiting, so they need not be equally long. While every
    core has such a task, those that they start in turn are not shared out.
    """
    if work < 2 * _WORK_PER_THREAD or len(_helpers) + 1 >= thread_count():
        return [task() for task in tasks]
    waiting, results = deque(enumerate(tasks)), dict[int, _T]()

    def take(first: int, stop: int) -> None:
        if helper := threading.get_ident() != caller:
            _helpers.add(threading.get_ident())
        try:
            while next_one := _first(waiting):
                results[next_one[0]] = next_one[1]()
        finally:
            waiting.clear()
            if helper:
                _helpers.discard(threading.get_ident())

    caller = threading.get_ident()
    over_rows(take, len(tasks), work)
    return [results[number] for number in range(len(tasks))]


def _first(waiting: deque[_T]) -> _T | None:
    with suppress(IndexError):
        return waiting.popleft()
    return None


def summed_over_rows(task: Callable[[int, int], Array], starts: Ints | int, work: float) -> Array:
    """The sum of the arrays that `over_rows` gives. The first is added to in place."""
    result, *others = over_rows(task, starts, work)

    def add(first: int, stop: int) -> None:
        for other in others:
            result[first:stop] += other[first:stop]

    over_rows(add, len(result), 4 * result.size * len(others))
    return result


class _SerialBlas:
    """Keeps BLAS on one thread while any caller asks for it, then restores the user's setting."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers, self._whole = 0, False
        self._restore = ExitStack()
        self._controller: ThreadpoolController | None = None

    @contextmanager
    def __call__(self, size: float = 0) -> Iterator[None]:
        """Work on many numbers, by `size`, will need SciPy's BLAS, so that is loaded first."""
        if size > _MANY:
            import scipy.linalg  # noqa: F401
        with self._lock:
            if not self._callers:
                # Each of NumPy and SciPy has its own BLAS, and SciPy's may be loaded later.
                if not (self._controller and self._whole):
                    self._whole = "scipy.linalg" in sys.modules
                    self._controller = ThreadpoolController()
                self._restore.enter_context(self._controller.limit(limits=1, user_api="blas"))
            self._callers += 1
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    self._restore.close()


# BLAS threads spin after each call, which takes a core from the kernels, and they slow small calls.
serial_blas = _SerialBlas()
