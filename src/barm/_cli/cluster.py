"""Connections to a Dask cluster."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from barm._support.extras import need

# By default, a worker on Linux hands every large array's memory back, and then has to fault it in.
WORKERS = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**27,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


@contextmanager
def client(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at `address`, or of a new local cluster with a worker a core."""
    distributed = need("distributed", "dask", "Running on a cluster")
    with ExitStack() as stack:
        stack.enter_context(need("dask", "dask", "Running on a cluster").config.set(WORKERS))
        cluster = address or stack.enter_context(
            distributed.LocalCluster(
                host="127.0.0.1",
                threads_per_worker=1,
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
            )
        )
        yield stack.enter_context(distributed.Client(cluster, timeout=10))


@contextmanager
def joblib_backend(address: str) -> Iterator[None]:
    """Send joblib's work to the scheduler at `address`."""
    from joblib import parallel_config

    with client(address), parallel_config(backend="dask"):
        yield
