"""PyPI's `rpca` on each case in a folder: the error and seconds of the best of its settings."""

import sys
import time
from contextlib import redirect_stdout
from pathlib import Path
from unittest.mock import patch

import numpy as np
from rpca import RobustPCA

for path in sorted(Path(sys.argv[1]).glob("*.npz")):
    case, runs = dict(np.load(path)), []
    for gamma in (0.5, 0.7, 0.85):
        model = RobustPCA(int(case["rank"]), max_iter=200, tol=3e-7, gamma=gamma, verbose=False)
        start = time.perf_counter()
        # It subtracts the column means, which outliers spoil, so that step is switched off.
        with redirect_stdout(None), patch("numpy.subtract", lambda X, means: X):
            model.fit(case["X"])
        seconds = time.perf_counter() - start
        apart = model.low_rank_ - case["truth"]
        runs.append((np.linalg.norm(apart) / np.linalg.norm(case["truth"]), seconds))
    print(*min(runs, key=lambda run: (max(run[0], 1e-6), run[1])))
