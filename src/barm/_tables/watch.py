"""Tell the monitor of a table's steps, and ask it for the time."""

from barm._engines.arrays.views import Note
from barm._solvers.monitor import Monitor
from barm._support.types import Factors


def note(monitor: Monitor, stage: str, error: float, size: int = 0) -> None:
    """A table's step comes with no estimate of a matrix."""
    monitor.note(stage, size, error, lambda: Factors.zero((1, 1)))


def notes(monitor: Monitor) -> Note:
    return lambda stage, error, _: note(monitor, stage, error)


def late(monitor: Monitor) -> bool:
    """Whether the time has gone. Whoever asks must then give up some work."""
    monitor.hurried |= (gone := monitor.used >= 1)
    return gone
