from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import argrelmin

import barm
from barm._cli.reproduce import _NAMES
from barm._reproduce import landscape


@pytest.mark.slow
def test_every_experiment_runs(cli, monkeypatch):
    def briefly(*given, recover=barm.recover, **options):
        return recover(*given, **options | {"max_iter": 40})

    monkeypatch.setattr(barm, "recover", briefly)
    random = np.random.default_rng(0)
    ratings = np.c_[np.repeat(range(30), 10), np.tile(range(10), 30), random.integers(1, 6, 300)]
    np.savetxt("ratings.dat", ratings, fmt="%d", delimiter="::")
    assert (
        cli("reproduce", "--tiny", "--jobs", 1, "-o", "out", "--movielens", "ratings.dat").code == 0
    )
    for name in _NAMES.split(", "):
        assert Path(f"out/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert len(pd.read_csv(f"out/{name}.csv")) > 1
    curves = pd.read_csv("out/convergence-curves.csv").groupby(["rank", "method"])["value"]
    assert curves.last().min() < 1e-3 < curves.first().min()
    success = pd.read_csv("out/phase.csv").groupby("method")["FoS"].mean()
    assert min(success["auto"], success["symmetric"]) > success["nuclear"] > 0


@pytest.mark.slow
def test_a_run_resumes_and_does_not_depend_on_the_workers(cli):
    command = "reproduce", "convergence", "--tiny", "--trials", 2, "-o"
    cli(*command, "two", "--jobs", 2)
    assert "8 trials to run" in cli(*command, "one", "--jobs", 1).err
    first, second, *_ = sorted(Path("one/trials").iterdir())
    first.unlink()
    second.write_text('{"vers')
    assert "2 trials to run" in cli(*command, "one", "--jobs", 1).err
    assert Path("one/convergence.csv").read_text() == Path("two/convergence.csv").read_text()


def test_a_run_cut_short_says_so(cli):
    outcome = cli("reproduce", "failure", "--tiny", "--time-limit", 0, "--jobs", 1, "-o", "out")
    assert "4 trials are left out" in outcome.err
    assert not pd.read_csv("out/failure.csv")["trials"].any()


@pytest.mark.slow
def test_barm_alone_has_one_minimum_and_the_right_one():
    columns = landscape.penalties(41)
    assert [len(argrelmin(columns[name])[0]) for name in ("BARM", "log, γ = 1e-06")] == [1, 2]
    assert [columns["eta"][columns[name].argmin()] for name in ("BARM", "nuclear norm")] == [0, 1]
