"""`speed_run.py SIDE NOISE`: solve one problem of rank 10 with 100 entries a row."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import scipy.sparse

import barm


def planted(side, noise):
    random = np.random.default_rng(0)
    U, V = random.standard_normal((2, side, 10))
    # Sorted draws, each moved past the one before, are a sample without repeats.
    index = np.sort(random.integers(side - 99, size=(side, 100), dtype=np.int32), axis=1)
    index += np.arange(100, dtype=np.int32)
    values = np.empty(index.shape)
    for rows in (slice(start, start + 2000) for start in range(0, side, 2000)):
        values[rows] = np.einsum("ik,ijk->ij", U[rows], V[index[rows]])
        values[rows] += noise * random.standard_normal(index[rows].shape)
    starts = np.arange(side + 1, dtype=np.int32) * 100
    X = scipy.sparse.csr_array((values.ravel(), index.ravel(), starts), shape=(side, side))
    return X, np.einsum("ij,ij->i", U, V)


side, noise = int(sys.argv[1]), float(sys.argv[2])
barm.complete(planted(2500, noise)[0])
(X, diagonal), times = planted(side, noise), []
for _ in range(2 if side <= 10_000 else 1):
    start = time.perf_counter()
    result = barm.complete(X)
    times.append(time.perf_counter() - start)
error = np.std(result.predict(np.arange(side), np.arange(side)) - diagonal) / np.std(diagonal)
status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
peak = int(status["VmHWM"].split()[0]) * 1024 / 1e9
print(json.dumps({"seconds": min(times), "error": error, "peak": peak}))
