import threading
import time
from functools import partial

import pytest

from barm._support import threads
from barm._support.threads import side_by_side


def test_tasks_within_tasks_keep_their_order():
    def inner(number):
        return side_by_side([partial(pow, number, power) for power in range(4)], 1e9)

    found = side_by_side([partial(inner, number) for number in range(40)], 1e9)
    assert found == [[number**power for power in range(4)] for number in range(40)]


def test_a_long_task_does_not_hold_up_those_behind_it(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    last = threading.Event()
    assert side_by_side([partial(last.wait, 20), last.set, bool, bool], 1e9)[0]


def test_a_failure_is_raised_and_ends_the_waiting_tasks():
    done = []

    def task(number):
        time.sleep(0.01)
        done.append(1 / number)

    with pytest.raises(ZeroDivisionError):
        side_by_side([partial(task, number) for number in range(200)], 1e9)
    assert len(done) < 100 and not threads._helpers
