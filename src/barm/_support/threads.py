"""How the cores are shared between the compiled loops and BLAS.

The kernels release the GIL and run on plain threads. Numba's own pools are avoided: its OpenMP
layer kills a forked child, and its fallback layer aborts when two threads call it at once.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import pairwise
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from barm._support.types import Ints

_T = TypeVar("_T")

# Multiply-adds that a thread must be given to repay the cost of waking it.
_WORK_PER_THREAD = 1_500_000
_MOST_THREADS = 16


def thread_count() -> int:
    """The cores this process may use, unless the customary variables ask for fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("NUMBA_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS") or ""
    return max(1, min(cores or 1, int(asked) if asked.isdigit() else _MOST_THREADS))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process id, because threads do not survive a fork."""
    return ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="barm")


def over_rows(task: Callable[[int, int], _T], starts: Ints, work: float) -> list[_T]:
    """Call `task(first, stop)` on ranges of rows that hold equal shares of the entries.

    `starts` is the row pointer of a CSR matrix and `work` the total count of multiply-adds.
    """
    rows = len(starts) - 1
    parts = int(work // _WORK_PER_THREAD)
    if parts < 2 or (parts := min(parts, thread_count())) < 2:
        return [task(0, rows)]
    inner = np.searchsorted(starts, [starts[-1] * i // parts for i in range(1, parts)])
    own, *others = pairwise(sorted({0, *inner.tolist(), rows}))
    futures = [_pool(os.getpid()).submit(task, *bounds) for bounds in others]
    try:
        return [task(*own), *(future.result() for future in futures)]
    except BaseException:
        wait(futures)
        raise


class _SerialBlas:
    """Keeps BLAS on one thread while any caller asks for it, then restores the user's setting."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._restore = ExitStack()
        self._controller: ThreadpoolController | None = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._callers:
                import scipy.linalg  # noqa: F401  Loads SciPy's BLAS, so that it is limited too.

                self._controller = self._controller or ThreadpoolController()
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
