"""What a run needs to know of a Dask cluster. Dask is optional, and nothing here imports it unless it is in use."""

from __future__ import annotations

import math
import os
import sys
import time
from collections.abc import Callable
from concurrent import futures
from typing import TYPE_CHECKING, Any

import psutil

if TYPE_CHECKING:
    from distributed import Client

_RECOUNT_SECONDS = 1.0
_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class DaskExecutor(futures.Executor):
    """A Dask cluster on which a run keeps one call going for each thread, as workers come and go."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._executor: futures.Executor = client.get_executor()
        self._threads = 0
        self._counted_at = -math.inf

    def submit(self, function: Callable[..., Any], /, *arguments: object, **keywords: object) -> futures.Future[Any]:
        """Send a task to the scheduler."""
        return self._executor.submit(function, *arguments, **keywords)

    def threads(self) -> int:
        """How many threads the cluster's workers have in all, as of the last second."""
        if time.monotonic() - self._counted_at > _RECOUNT_SECONDS:
            self._threads = sum(self._client.nthreads().values())
            self._counted_at = time.monotonic()
        return self._threads

    def wait_for_worker(self) -> None:
        """Return once the cluster has a worker."""
        while self.threads() == 0:
            time.sleep(0.1)


def program_environment() -> dict[str, str]:
    """The environment variables for an external program: this process's, without the limits that Dask has added.

    Dask's nanny holds OpenMP, MKL and OpenBLAS to one thread in its worker, and a solver would inherit that. A limit
    that the job was started with is kept, and so is any limit other than one.
    """
    environment = dict(os.environ)
    if _is_under_nanny():
        # This is what the nanny was started with, before it changed its own variables for the worker to inherit.
        of_job = psutil.Process(os.getppid()).environ()
        for name in _THREAD_LIMITS:
            if environment.get(name) == "1" and of_job.get(name) != "1":
                del environment[name]
    return environment


def _is_under_nanny() -> bool:
    if "distributed" not in sys.modules:
        return False
    import distributed

    try:
        return distributed.get_worker().nanny is not None
    except ValueError:  # This thread is not running a task of Dask's.
        return False
