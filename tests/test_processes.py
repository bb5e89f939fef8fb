"""A Python simulator in processes of its own."""

import concurrent.futures as futures
import multiprocessing
import os
import threading
import time

import numpy as np
import psutil
import pytest
from campaign_toys import BOX, Walk, bowl, problem, wait_until

import jaxrobust as rb

pytestmark = pytest.mark.default_precision

MODEL = {}


def test_each_worker_has_its_own_state_and_starts_no_jax(tmp_path):
    def closure(x):
        from jax._src import xla_bridge

        MODEL["x"] = x
        (tmp_path / str(os.getpid())).touch()
        while len(list(tmp_path.iterdir())) < 2:
            time.sleep(0.01)
        return {"objective": bowl(MODEL["x"]), "process": os.getpid(), "jax": xla_bridge.backends_are_initialized()}

    result = rb.minimize(problem(closure), 15, workers=2, processes=True, method=Walk())
    points, outputs = result.evaluations
    np.testing.assert_array_equal(outputs[:, 0], [bowl(point) for point in points])
    assert len(np.unique(points, axis=0)) == 15
    assert not result.readings["jax"].any()
    workers = set(result.readings["process"].astype(int).tolist())
    assert len(workers - {os.getpid()}) == 2
    assert not any(psutil.pid_exists(worker) for worker in workers)


@pytest.mark.slow
def test_a_point_is_blamed_only_if_it_ends_two_processes(tmp_path):
    log = tmp_path / "attempts"

    def crashing(x):
        with open(log, "a") as file:
            file.write(".")
        if len(log.read_text()) in (2, 4, 5):
            os._exit(3)
        return bowl(x)

    result = rb.minimize(problem(crashing), 15, processes=True, method=Walk())
    [(row, cause)] = result.errors
    assert (result.calls, row) == (15, 2)
    assert "died twice" in cause


@pytest.mark.slow
def test_failure_probability_and_keys_give_the_same_numbers_in_a_process():
    def margin(u, key):
        import jax

        return u[0] + jax.random.normal(key)

    options = {"below": 0.0, "budget": 20, "method": rb.methods.MonteCarlo()}
    here = rb.failure_probability(margin, rb.Normal(1.0, 1.0), **options)
    there = rb.failure_probability(margin, rb.Normal(1.0, 1.0), processes=True, **options)
    np.testing.assert_array_equal(there.evaluations.outputs, here.evaluations.outputs)


@pytest.mark.slow
def test_the_workers_end_with_a_driver_that_is_killed(tmp_path):
    driver = multiprocessing.get_context("spawn").Process(target=drive_for_ever, args=(tmp_path,))
    driver.start()
    wait_until(lambda: list(tmp_path.iterdir()))
    worker = psutil.Process(int(next(tmp_path.iterdir()).name))
    driver.kill()
    driver.join()
    wait_until(lambda: has_ended(worker))
    assert has_ended(worker)


def drive_for_ever(folder):
    def stuck(x):
        (folder / str(os.getpid())).touch()
        time.sleep(3600)

    rb.minimize(problem(stuck), 15, processes=True, method=Walk())


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_what_cannot_work_in_processes_is_refused_before_any_call():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be pickled"):
        rb.minimize(problem(lambda x: lock.locked()), 15, processes=True, method=Walk())
    with pytest.raises(TypeError, match="workers="):
        rb.minimize(problem(), 15, processes=4, method=Walk())
    with futures.ThreadPoolExecutor() as pool, pytest.raises(ValueError, match="executor"):
        rb.minimize(problem(), 15, processes=True, executor=pool, method=Walk())


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_pool_takes_a_simulator_without_jax_and_refuses_one_with_a_key():
    with futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        result = rb.minimize(problem(), 15, executor=pool, method=Walk())
        with pytest.raises(ValueError, match="spawn"):
            rb.minimize(rb.Problem(lambda x, key: 0.0, BOX), 15, executor=pool, method=Walk())
    assert (result.calls, result.errors) == (15, ())
