"""Runs in the peers' environment: `peer_completion.py PROBLEM.npz PEER SETTING CAP`.

Prints "seconds error" for each iterate. Time spent on the error is not counted.
"""

import sys
import time
import warnings

import numpy as np

warnings.simplefilter("ignore")
saved = np.load(sys.argv[1])
X, truth, rank = saved["X"], saved["truth"], int(saved["rank"])
seen, setting, cap = ~np.isnan(X), float(sys.argv[3]), float(sys.argv[4])
top = np.linalg.norm(np.nan_to_num(X), 2)


class Clock:
    def __init__(self):
        self.start = time.perf_counter()

    def report(self, estimate):
        now = time.perf_counter()
        error = np.linalg.norm(np.where(seen, X, estimate) - truth) / np.linalg.norm(truth)
        print(now - self.start, error, flush=True)
        if error < 1e-8 or now - self.start > cap:
            sys.exit()
        self.start += time.perf_counter() - now


def scs():
    """It reports no iterates, so each tolerance is a run of its own."""
    import cvxpy as cp

    for tolerance in (1e-2, 1e-3, 1e-4, 1e-6):
        clock = Clock()
        Z, (rows, cols) = cp.Variable(X.shape), np.nonzero(seen)
        problem = cp.Problem(cp.Minimize(cp.normNuc(Z)), [Z[rows, cols] == X[seen]])
        problem.solve(cp.SCS, eps_abs=tolerance, eps_rel=tolerance, time_limit_secs=cap)
        clock.report(Z.value)


def pyproximal():
    """ADMM on the nuclear norm under exact constraints. The setting is its step."""
    import pyproximal
    from pyproximal.optimization.primal import ADMM

    clock = Clock()
    box = pyproximal.Box(np.where(seen, X, -np.inf).ravel(), np.where(seen, X, np.inf).ravel())
    ADMM(
        pyproximal.Nuclear(X.shape),
        box,
        np.nan_to_num(X).ravel(),
        tau=setting * top,
        niter=10**5,
        callback=lambda x: clock.report(x.reshape(X.shape)),
    )


def watched(imputer):
    """fancyimpute hands each iterate to its convergence test."""
    clock = Clock()
    imputer._converged = lambda X_old, X_new, missing_mask: clock.report(X_new)
    imputer.fit_transform(X)


def softimpute():
    """The setting is the shrinkage, as a fraction of the largest singular value."""
    from fancyimpute import SoftImpute

    watched(SoftImpute(setting * top, max_rank=rank, max_iters=10**5, verbose=False))


def iterativesvd():
    """The setting says whether the rank is raised gradually."""
    from fancyimpute import IterativeSVD

    watched(IterativeSVD(rank, max_iters=10**5, gradual_rank_increase=bool(setting), verbose=False))


globals()[sys.argv[2]]()
