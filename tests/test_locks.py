"""A campaign's lock ends with its driver. The minimum version of filelock is the first for which that holds."""

import os
import signal
import subprocess
import sys

import pytest

import jaxrobust as rb

DRIVER = """
import concurrent.futures, multiprocessing, os, signal, sys, jaxrobust as rb
campaign = rb.Campaign(rb.Problem(None, rb.Box(0, 1)), sys.argv[1], budget=20, method=rb.methods.OnePlusOne())
pool = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
print(pool.submit(os.getpid).result(), flush=True)
os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_worker_does_not_keep_a_killed_drivers_lock(tmp_path):
    path = tmp_path / "forked.campaign"
    with subprocess.Popen([sys.executable, "-W", "ignore", "-c", DRIVER, path], stdout=subprocess.PIPE) as driver:
        worker = int(driver.stdout.readline())
    try:
        assert driver.returncode == -signal.SIGKILL
        with rb.Campaign(rb.Problem(None, rb.Box(0, 1)), path) as campaign:
            assert len(campaign.evaluations.points) == 0
    finally:
        os.kill(worker, signal.SIGKILL)
