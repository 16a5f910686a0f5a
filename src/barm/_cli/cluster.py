"""Connections to a Dask cluster."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from barm._support.extras import need


@contextmanager
def client(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at `address`, or of a new local cluster with a worker a core."""
    distributed = need("distributed", "dask", "Running on a cluster")
    with ExitStack() as stack:
        cluster = address or stack.enter_context(
            distributed.LocalCluster(
                host="127.0.0.1",
                threads_per_worker=1,
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            yield stack.enter_context(distributed.Client(cluster, timeout=10))
        except distributed.KilledWorker as error:
            raise MemoryError(
                "Several workers in turn died on one part of the data. They have probably run out "
                "of memory, so give each worker more."
            ) from error


@contextmanager
def joblib_backend(address: str) -> Iterator[None]:
    """Send joblib's work to the scheduler at `address`."""
    from joblib import parallel_config

    with client(address), parallel_config(backend="dask"):
        yield
