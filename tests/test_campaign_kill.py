import contextlib
import multiprocessing
import time

import numpy as np
import pytest
from campaign_toys import Logged, assert_same_run, drive_until_killed, problem, wait_until

import jaxrobust as rb
from jaxrobust._campaign.store import Store

KILLS, BUDGET = 20, 80


def finished(path):
    with contextlib.closing(Store(path)) as store:
        return [] if store.is_blank() else [tuple(entry.point) for entry in store.entries().values()]


@pytest.mark.default_precision
@pytest.mark.skipif("forkserver" not in multiprocessing.get_all_start_methods(), reason="needs POSIX processes")
@pytest.mark.slow
def test_twenty_kills_lose_and_repeat_nothing(tmp_path):
    """Kills fall during start-up, calls, commits and fits, with the cached state fresh, stale or missing."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["campaign_toys", "jaxrobust._campaign", "scipy.linalg"])
    path, random = tmp_path / "run.campaign", np.random.default_rng(0)
    simulator = Logged(str(tmp_path / "calls.log"), 0.01)
    record = []
    for kill in range(KILLS):
        started, calls, delay = len(simulator.calls()), random.integers(0, 3), random.uniform(0, 0.03)
        driver = context.Process(target=drive_until_killed, args=(path, simulator, BUDGET, kill % 3 == 2))
        driver.start()
        try:
            wait_until(lambda: len(simulator.calls()) >= started + calls or not driver.is_alive())  # noqa: B023
            time.sleep(delay if calls else 10 * delay)
        finally:
            driver.kill()
            driver.join()
        assert driver.exitcode == -9
        before, record = record, finished(path)
        points = [point for _, point in simulator.calls()[started:]]
        assert record[: len(before)] == before
        assert not set(points) & set(before), "a finished call was repeated"
        assert set(points[:-1]) <= set(record), "a finished call was lost"

    assert len(record) > 10, "the kills should reach past the initial design"
    with rb.Campaign(problem(simulator), path, budget=BUDGET, seed=3) as campaign:
        assert_same_run(campaign.run(), rb.minimize(problem(), BUDGET, seed=3))
