"""Runs on a Dask cluster, here on the loopback address."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from campaign_toys import Walk, bowl, problem

import jaxrobust as rb
from jaxrobust._calls import DaskExecutor, program_environment

distributed = pytest.importorskip("distributed")

pytestmark = pytest.mark.default_precision

LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
STARTED = []
FIRST_HAS_STARTED = threading.Event()
THREE_HAVE_STARTED = threading.Event()


def local_cluster(folder, **options):
    return distributed.LocalCluster(
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(folder),
        silence_logs=50,
        threads_per_worker=1,
        **options,
    )


def waits_for_company(x):
    STARTED.append(x)
    FIRST_HAS_STARTED.set()
    if len(STARTED) >= 3:
        THREE_HAVE_STARTED.set()
    assert THREE_HAVE_STARTED.wait(60)
    return bowl(x)


def test_workers_that_join_during_a_call_are_used(tmp_path):
    with local_cluster(tmp_path, n_workers=0, processes=False) as cluster, distributed.Client(cluster) as client:

        def leave_the_queue():
            cluster.scale(1)
            FIRST_HAS_STARTED.wait(60)
            cluster.scale(3)

        executor = DaskExecutor(client)
        assert executor.threads() == 0
        threading.Thread(target=leave_the_queue).start()
        executor.wait_for_worker()
        result = rb.minimize(problem(waits_for_company), 15, executor=executor, method=Walk())
    assert (result.calls, result.errors) == (15, ())


@pytest.mark.slow
def test_a_program_gets_the_jobs_thread_limits_and_not_the_nannys(tmp_path):
    of_job = {name: value for name, value in os.environ.items() if name not in LIMITS}
    of_job |= {"MKL_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "3"}
    command = [sys.executable, "-c", f"import test_cluster; test_cluster.print_limits({str(tmp_path)!r})"]
    done = subprocess.run(command, env=of_job, cwd=Path(__file__).parent, stdout=subprocess.PIPE, text=True, check=True)
    assert done.stdout.split() == ["None", "1", "3"]


def print_limits(folder):
    with local_cluster(folder, n_workers=1) as cluster, distributed.Client(cluster) as client:
        environment = client.submit(program_environment).result()
    print(*(environment.get(name) for name in LIMITS))
