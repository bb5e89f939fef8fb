import concurrent.futures as futures
import itertools
import os
import signal
import threading

import numpy as np
import psutil
import pytest
import threadpoolctl
from campaign_toys import Logged, Walk, bowl, problem, wait_until

import jaxrobust as rb
from jaxrobust._runners import driver

pytestmark = pytest.mark.default_precision


def test_workers_run_together_and_kriging_keeps_their_points_apart():
    together = threading.Barrier(4, timeout=600)
    started = itertools.count()

    def simulator(x):
        if next(started) != 4:  # The fifth call is the repeat that runs alone.
            together.wait()
        return bowl(x)

    result = rb.minimize(problem(simulator), 29, workers=4)
    points = np.delete(result.evaluations.points, 4, axis=0)
    assert (result.calls, result.errors) == (29, ())
    assert min(np.abs(a - b).max() for a, b in itertools.combinations(points, 2)) > 1e-7
    grid = np.meshgrid(np.linspace(-2, 2, 2001), [1.0])
    assert result.value == pytest.approx(bowl(grid).min(), abs=5e-3)


def test_a_slow_call_holds_up_no_other_once_the_threads_are_checked():
    together = threading.Barrier(2, timeout=600)
    started = itertools.count()
    others_done = threading.Event()

    def simulator(x):
        number = next(started)
        if number < 2:
            together.wait()
        if number == 14:
            others_done.set()
        if number == 5 and not others_done.wait(600):
            return np.nan
        return bowl(x)

    result = rb.minimize(problem(simulator), 15, workers=2, method=Walk())
    assert (result.calls, result.errors) == (15, ())


def test_a_call_is_committed_while_the_method_computes(monkeypatch):
    asking, asks, ask = threading.Event(), itertools.count(), driver.Driver.ask

    def slow_ask(*arguments):
        if next(asks) == 1:
            asking.set()
            wait_until(lambda: len(campaign.evaluations.points) == 1)
        return ask(*arguments)

    monkeypatch.setattr(driver.Driver, "ask", slow_ask)
    with rb.Campaign(problem(lambda x: asking.wait(600) * bowl(x)), budget=15, method=Walk()) as campaign:
        assert campaign.run(workers=2).calls == 15


@pytest.mark.parametrize("stored", [False, True])
def test_an_interrupt_keeps_the_calls_that_were_running(monkeypatch, stored):
    started, interrupted, asks, ask = [], threading.Event(), itertools.count(), driver.Driver.ask

    def simulator(x):
        started.append(x)
        return interrupted.wait(600) * bowl(x)

    def interrupted_ask(*arguments):
        if next(asks) == 3:
            wait_until(lambda: len(started) == 3)
            threading.Timer(0.05, interrupted.set).start()
            raise KeyboardInterrupt
        return ask(*arguments)

    monkeypatch.setattr(driver.Driver, "ask", interrupted_ask)
    with rb.Campaign(problem(simulator), budget=15, method=Walk()) as campaign:
        with pytest.raises(KeyboardInterrupt) as caught:
            campaign.run(workers=4) if stored else rb.minimize(problem(simulator), 15, workers=4, method=Walk())
        points, outputs = campaign.evaluations if stored else caught.value.evaluations
    assert sorted(map(tuple, points)) == sorted(map(tuple, started))
    np.testing.assert_array_equal(outputs[:, 0], [bowl(point) for point in points])


def test_a_broken_executor_is_not_blamed_on_the_point():
    class Broken(futures.Executor):
        def submit(self, *arguments):
            future = futures.Future()
            future.set_exception(futures.BrokenExecutor("the pool is gone"))
            return future

    with rb.Campaign(problem(), budget=15, method=Walk()) as campaign:
        with pytest.raises(futures.BrokenExecutor):
            campaign.run(workers=2, executor=Broken())
        assert list(campaign.pending) == [1]
        result = campaign.run()
    assert (result.calls, result.errors) == (15, ())


def test_only_the_method_is_held_to_one_blas_thread(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    in_method, in_simulator, ask = set(), set(), driver.Driver._padded
    monkeypatch.setattr(driver.Driver, "_padded", lambda *arguments: in_method.update(threads()) or ask(*arguments))
    rb.minimize(problem(), 15, method=Walk())
    with threadpoolctl.threadpool_limits(2, "blas"):
        rb.minimize(problem(lambda x: in_simulator.update(threads()) or bowl(x)), 15, method=Walk())
    assert (in_method, in_simulator) == ({1}, {2})


@pytest.mark.parametrize(("options", "message"), [({"workers": 0}, "at least 1"), ({"executor": 4}, "Executor")])
def test_wrong_workers_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rb.minimize(problem(), 15, method=Walk(), **options)


@pytest.mark.thorough
def test_losing_a_dask_worker_loses_no_finished_evaluation(tmp_path):
    distributed = pytest.importorskip("distributed")
    simulator = Logged(str(tmp_path / "calls.log"), 0.2)
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path), "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
        rb.Campaign(problem(simulator), tmp_path / "run.campaign", budget=15, method=Walk()) as campaign,
        futures.ThreadPoolExecutor(1) as background,
    ):

        def lose_a_worker():
            wait_until(lambda: len(campaign.evaluations.points) >= 4)
            seen = len(simulator.calls())
            wait_until(lambda: len(simulator.calls()) > seen)
            before, victim = campaign.evaluations.points, simulator.calls()[-1][0]
            assert victim in [child.pid for child in psutil.Process().children(recursive=True)]
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
            return before

        loss = background.submit(lose_a_worker)
        result = campaign.run(workers=2, executor=client.get_executor())
        before = loss.result()
    assert (result.calls, result.errors) == (15, ())
    points, outputs = result.evaluations
    np.testing.assert_array_equal(points[: len(before)], before)
    np.testing.assert_array_equal(outputs[:, 0], [bowl(point) for point in points])
    called = [point for _, point in simulator.calls()]
    assert all(called.count(tuple(point)) == 1 for point in before)
    assert len({pid for pid, _ in simulator.calls()}) >= 2
