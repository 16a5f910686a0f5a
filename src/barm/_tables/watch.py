"""Tell the monitor of a table's steps, and ask it for the time."""

from barm._select.race import Note
from barm._support.monitor import Monitor
from barm._support.types import Factors


def notes(monitor: Monitor) -> Note:
    """A table's step comes with no estimate of a matrix."""
    return lambda stage, error, _: monitor.note(stage, 0, error, lambda: Factors.zero((1, 1)))


def late(monitor: Monitor) -> bool:
    """Whether the time has gone. Whoever asks must then give up some work."""
    monitor.hurried |= (gone := monitor.used >= 1)
    return gone
