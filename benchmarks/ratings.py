"""The recommender on MovieLens beside other packages, and on ten million ratings."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
from common import HERE, data_folder, heading, in_new_process, main, peer_python, row, timed

import barm
from barm._io.contents.ratings import read_ratings
from barm._io.options import ReadOptions
from barm._ratings import evaluation

PEERS = {"surprise": "Surprise SVD", "cmfrec": "cmfrec", "myfm": "myFM"}


def read(name):
    return read_ratings(data_folder() / "movielens" / name, ReadOptions())[0]


def million():
    published = (data_folder() / "movielens" / "1m" / "ratings.dat").exists()
    return read("1m/ratings.dat" if published else "1m/ratings.csv.gz")


def ours(training, test):
    model, seconds = timed(barm.Recommender().fit, *training)
    return evaluation.score(training, test, model), seconds


def peer(name, training, test):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "split.npz")
        np.savez(path, training=np.array(training, float).T, test=np.array(test, float).T)
        command = [peer_python(), HERE / "peer_ratings.py", path, name]
        output = subprocess.run(command, capture_output=True, check=True).stdout
    return "{:.4f} in {:.2f} s".format(*map(float, output.split()[-2:]))


def beside_peers(splits):
    heading("RMSE and fit time", "BARM", *PEERS.values(), "Offsets alone", "90% covers")
    barm.Recommender().fit(*np.divmod(np.arange(60_000), 300), np.arange(60_000) % 7)
    for name, split in splits.items():
        scores, seconds = ours(*split)
        peers = [peer(each, *split) for each in PEERS]
        others = f"{scores['offsets_rmse']:.4f}", f"{scores['coverage']:.1%}"
        row(name, f"{scores['rmse']:.4f} in {seconds:.2f} s", *peers, *others)


def accuracy_and_time():
    u1 = read("100k/u1.base"), read("100k/u1.test")
    small = read("latest-small/ratings.csv").split(0)
    beside_peers({"100K, u1": u1, "latest-small": small, "1M, 90/10": million().split(0)})


def synthetic(users, items, count):
    """Ten factors and noise of deviation 0.5."""
    random = np.random.default_rng(0)
    i, j = np.divmod(random.choice(users * items, count, replace=False), items)
    values = 0.5 * random.standard_normal(count)
    for _ in range(10):
        values += 0.3 * random.standard_normal(users)[i] * random.standard_normal(items)[j]
    barm.Recommender().fit(*np.divmod(np.arange(60_000), 300), np.arange(60_000) % 7)
    model, seconds = timed(barm.Recommender().fit, i[10_000:], j[10_000:], values[10_000:])
    return np.std(model.predict(i[:10_000], j[:10_000]) - values[:10_000]), seconds


def sizes():
    heading("Synthetic ratings", "Users × items", "RMSE (noise 0.5)", "Seconds", "Peak GB")
    for users, items, count in [(6000, 4000, 10**6), (70_000, 10_000, 10**7)]:
        (error, seconds), peak = in_new_process(synthetic, users, items, count)
        row(f"{count:,}", f"{users:,} × {items:,}", f"{error:.3f}", f"{seconds:.1f}", f"{peak:.2f}")


if __name__ == "__main__":
    main(accuracy_and_time, sizes)
