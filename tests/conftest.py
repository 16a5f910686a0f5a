import gc
import os
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple

import distributed
import pytest
from hypothesis import HealthCheck, Phase, settings

from barm._cli.main import run

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],  # Shrinking takes minutes for one failure.
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    cases = Counter()
    for item in items:
        if mark := item.get_closest_marker("slow_after"):
            cases[item.function] += 1
            if cases[item.function] > mark.args[0]:
                item.add_marker("slow")


def pytest_collection_finish():
    gc.freeze()  # The collector need not search all the imported libraries again and again.


@pytest.fixture
def data():
    """The folder of real data sets; see docs/data.md."""
    if not os.environ.get("BARM_DATA"):
        pytest.skip("BARM_DATA is not set")
    return Path(os.environ["BARM_DATA"]).resolve()


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    def failed_with(self, text):
        return self.code in (1, 2) and self.err.count("\n") == 1 and text in self.err


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, and so its local cluster too, in an empty folder."""

    def call(*arguments):
        code = run([str(argument) for argument in arguments])
        return Outcome(code, *capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    threads = partial(distributed.LocalCluster, processes=False, n_workers=1, protocol="tcp")
    monkeypatch.setattr(distributed, "LocalCluster", threads)
    return call
