"""Each feature through Python and through the command, on a small and a large made input."""

import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import heading, main, row, timed, timed_alone
from fields import clouds, weather
from PIL import Image
from real import peer, pursuit
from scipy import ndimage, signal
from stacks import dineof
from tables import IterativeImputer

import barm

SEED = 2027


def hidden(X, random, share=0.2):
    return np.where(random.random(X.shape) < share, np.nan, X)


def table(rows, width, random):
    """Skewed columns that four causes drive, in rows of three kinds."""
    causes = random.standard_normal((rows, 4)) + 2 * np.eye(4)[random.integers(3, size=rows)]
    X = causes @ random.standard_normal((4, width)) + 0.5 * random.standard_normal((rows, width))
    return pd.DataFrame(hidden(np.exp(X / 4).round(4), random)).add_prefix("c")


def series(rows, width, random):
    shocks = random.standard_normal((rows, 2 + width))
    X = signal.lfilter([0.2], [1, -0.98], shocks[:, :2], 0) @ random.standard_normal((2, width))
    X += signal.lfilter([0.2], [1, -0.8], shocks[:, 2:], 0)
    X += np.sin(np.arange(rows)[:, None] * np.pi / 12 + random.random(width))
    X[np.repeat(random.random((rows // 10, width)) < 0.1, 10, 0)] = np.nan
    frame = pd.DataFrame(X.round(4)).add_prefix("c")
    return frame.assign(time=pd.date_range("2010", periods=rows, freq="h"))


def matrix(rows, width, random):
    """Its spectrum decays, and its noise has long tails."""
    U, V = random.standard_normal((rows, 20)), random.standard_normal((20, width))
    X = U / np.arange(1, 21) @ V + 0.1 * random.standard_t(4, (rows, width))
    return hidden(X + random.standard_normal(width), random, 0.5)


def stack(frames, side, random):
    field = weather((frames, side, side), SEED)
    return np.where(clouds(field.shape, SEED), np.nan, field)


def video(frames, side, random):
    scene = ndimage.gaussian_filter(random.random((side, side)), 2)
    film = scene * (1 + 0.1 * np.sin(np.arange(frames) / 9))[:, None, None]
    for frame, (top, left) in zip(film, random.integers(side - 8, size=(frames, 2)), strict=True):
        frame[top : top + 8, left : left + 8] = 0
    return film + 0.002 * random.standard_normal(film.shape)


def panel(units, times, random):
    unit, time = np.indices((units, times))
    y = random.normal(1, 0.7, (units, 2)) @ random.standard_normal((2, times)).cumsum(axis=1)
    treated = (unit < 3) & (time > 0.7 * times)
    columns = {"unit": unit, "time": time, "treated": treated}
    columns["y"] = y + random.normal(0, 0.5, y.shape) + treated
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def ratings(users, items, random):
    user, item = np.nonzero(random.random((users, items)) < 50 / items)
    U, V = random.standard_normal((users, 4)), random.standard_normal((items, 4))
    stars = 3 + np.sum(U[user] * V[item], axis=1) / 2 + random.normal(0, 0.6, len(user))
    return pd.DataFrame({"user": user, "item": item, "rating": stars.round().clip(1, 5)})


def photograph(rows, width, random):
    y, x = np.indices((rows, width)) * 40 / rows
    return (100 + 100 * (np.sin(x + y / 5) * np.sin(y - x / 7) > 0)).astype(np.uint8)


def iterative(frame):
    return IterativeImputer().fit_transform(frame)


def dynamic_factors(frame):
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    with warnings.catch_warnings(action="ignore"):
        return DynamicFactorMQ(frame.drop(columns="time"), factors=2).fit(maxiter=10, disp=False)


def separated(film):
    return pursuit(film.reshape(len(film), -1))


def recommender(frame):
    return barm.Recommender().fit(frame["user"], frame["item"], frame["rating"])


def imputer(frame):
    return barm.BARMImputer().fit_transform(frame)


ROLES = {"outcome": "y", "unit": "unit", "time": "time", "treated": "treated"}
EFFECT = " ".join(f"--{role} {name}" for role, name in ROLES.items())
# The command, the input, its two sizes, the call, and the peer.
FEATURES = [
    ("fill", table, (200, 8), (20_000, 20), barm.fill, iterative),
    ("fill", series, (500, 3), (30_000, 5), barm.fill, dynamic_factors),
    ("fill", stack, (30, 24), (60, 96), barm.fill, dineof),
    ("impute", table, (200, 8), (20_000, 20), imputer, iterative),
    ("complete", matrix, (60, 40), (600, 300), barm.complete, peer),
    ("separate", video, (30, 32), (200, 96), barm.separate, separated),
    ("evaluate", table, (200, 8), (5000, 20), barm.evaluate, None),
    (f"effect {EFFECT}", panel, (20, 20), (200, 60), partial(barm.effect, **ROLES), None),
    ("recommend fit", ratings, (200, 200), (10_000, 2000), recommender, None),
    ("rectify", photograph, (120, 160), (1200, 1600), barm.rectify, None),
]


def saved(data, folder):
    if isinstance(data, pd.DataFrame):
        data.to_csv(path := Path(folder, "in.csv"), index=False)
    elif data.dtype == np.uint8:
        Image.fromarray(data).save(path := Path(folder, "in.png"))
    else:
        np.save(path := Path(folder, "in.npy"), data)
    return path


def command_seconds(command, data):
    with tempfile.TemporaryDirectory() as folder:
        path = saved(data, folder)
        output = path.with_name("out.npz") if "recommend" in command else path.with_stem("out")
        writes = [] if command.startswith(("evaluate", "effect")) else ["-o", output]
        line = [sys.executable, "-m", "barm", *command.split(), path, *writes]
        run, seconds = timed(subprocess.run, line, capture_output=True, text=True)
    if run.returncode not in (0, 3):  # The second says that some fills are guesses.
        sys.exit(run.stderr)
    return seconds


def times():
    heading("Feature", "Input", "Python, s", "Command, s", "Peer", "Python ÷ peer")
    names = {iterative: "IterativeImputer", dynamic_factors: "DynamicFactorMQ", dineof: "DINEOF"}
    names |= {peer: "SoftImpute", separated: "Pursuit"}
    for command, make, *sizes, call, rival in FEATURES:
        for size in sizes:
            data = make(*size, np.random.default_rng(SEED))
            seconds = min(timed(call, data)[1] for _ in range(1 + (size is sizes[0])))
            ratio = rival and f"{seconds / timed_alone(rival, data)[1]:.2f}"
            row(
                f"`{command.split()[0]}`",
                f"{make.__name__}, {'×'.join(map(str, data.shape))}",
                *(f"{seconds:.2f}", f"{command_seconds(command, data):.1f}"),
                *(names.get(rival, ""), ratio or ""),
            )


if __name__ == "__main__":
    main(times)
