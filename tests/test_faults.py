"""A call is blamed only if the design failed, and a finished one is never lost or made again."""

import concurrent.futures as futures
import multiprocessing
import os
import sqlite3

import faults
import jax.numpy as jnp
import numpy as np
import pytest
from campaign_toys import Walk, bowl, problem

import jaxrobust as rb

pytestmark = pytest.mark.default_precision


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_each_kind_of_fault_loses_repeats_and_blames_nothing(tmp_path):
    counts = faults.endure(tmp_path, list(faults.FAULTS), np.random.default_rng(0))
    assert counts.pop("calls") > 7 and not counts


def test_a_simulator_that_cannot_reach_its_worker_costs_no_call():
    with (
        futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        rb.Campaign(problem(lambda x: 1.0), budget=9, method=Walk()) as campaign,
    ):
        with pytest.raises(Exception, match=r"pickle|local object"):
            campaign.run(executor=pool)
        assert len(campaign.evaluations.points) == 0 and list(campaign.pending) == [1]


def sum_in_jax(x):
    return jnp.sum(x)


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
def test_a_forked_pool_is_refused_for_a_jax_simulator():
    with (
        futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(ValueError, match="spawn"),
    ):
        rb.minimize(problem(sum_in_jax), 9, method=Walk(), executor=pool)


def test_an_outage_pauses_the_run_and_costs_no_budget(tmp_path):
    licence = {"left": 6}

    def licensed(x):
        licence["left"] -= 1
        if licence["left"] < 0:
            raise ConnectionError("no licence")
        return bowl(x)

    with rb.Campaign(problem(licensed), tmp_path / "c", budget=40, method=Walk()) as campaign:
        with pytest.raises(rb.SimulatorError, match=r"stopped working.*no licence"):
            campaign.run()
        assert len(campaign.evaluations.points) == 6
        licence["left"] = 100
        result = campaign.run()
    assert (result.calls, result.errors) == (40, ())


def test_a_result_outlives_a_reader_that_holds_the_database(tmp_path, monkeypatch):
    connect, seen, readers = sqlite3.connect, [], []
    monkeypatch.setattr(sqlite3, "connect", lambda *given, **named: connect(*given, **named | {"timeout": 0.1}))

    def watched(x):
        seen.append(tuple(x))
        if len(seen) == 3:
            readers.append(connect(tmp_path / "c"))
            readers[0].execute("BEGIN")
            readers[0].execute("SELECT * FROM settings").fetchall()
        return bowl(x)

    with (
        pytest.raises(OSError, match="locked"),
        rb.Campaign(problem(watched), tmp_path / "c", budget=8, method=Walk()) as campaign,
    ):
        campaign.run()
    readers[0].close()
    with rb.Campaign(problem(watched), tmp_path / "c") as campaign:
        assert campaign.run().calls == len(seen) == len(set(seen)) == 8


def test_a_callback_sees_each_call_and_can_stop_the_run(capsys):
    seen = []
    result = rb.minimize(
        problem(), 30, method=Walk(), progress=True, callback=lambda now: seen.append(now.calls) or now.calls == 4
    )
    assert (seen, result.calls, result.status) == ([1, 2, 3, 4], 4, rb.Status.STOPPED)
    assert "/30" in capsys.readouterr().err


def test_failed_calls_can_be_retried_and_outcomes_withdrawn():
    with rb.Campaign(problem(), budget=6, method=Walk()) as campaign:
        campaign.tell(failed := campaign.ask(), error="the rig jammed")
        campaign.tell(mistyped := campaign.ask(), -99.0)
        assert campaign.retry() == [1]
        campaign.withdraw(2)
        result, history = campaign.run(), campaign._store.execute("SELECT details FROM history")
    assert (result.calls, result.errors) == (6, ()) and result.value > -1
    np.testing.assert_array_equal(result.evaluations.points[:2], [failed, mistyped])
    assert "the rig jammed" in history[0][0] and "-99.0" in history[1][0]
