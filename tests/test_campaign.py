import contextlib
import json
import re
import sqlite3
from unittest import mock

import jax
import numpy as np
import pytest
from campaign_toys import BOX, Walk, assert_same_run, bowl, problem
from hypothesis import given
from hypothesis import strategies as st

import jaxrobust as rb
from jaxrobust._campaign import replay
from jaxrobust._files import codec
from jaxrobust._files.problem_file.method_names import catalogue
from jaxrobust._runners.driver import Driver
from jaxrobust._runners.plan import make_plan

pytestmark = pytest.mark.default_precision


@pytest.fixture
def path(tmp_path):
    return tmp_path / "мой проект's run?.campaign"


def sql(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        return db.execute(statement).fetchall()


def answer(campaign, count):
    for _ in range(count):
        point = campaign.ask()
        campaign.tell(point, bowl(point))


def test_run_ask_and_tell_and_minimize_agree(path):
    expected = rb.minimize(problem(), 15, seed=2, method=Walk())
    with rb.Campaign(problem(), path, budget=15, seed=2, method=Walk()) as campaign:
        assert_same_run(campaign.run(), expected)
    with rb.Campaign(problem(None), budget=15, seed=2, method=Walk()) as campaign:
        campaign.result()
        answer(campaign, 7)
        assert campaign.result().status == rb.Status.RUNNING
        answer(campaign, 8)
        assert campaign.ask() is None
        assert_same_run(campaign.result(), expected)


@pytest.mark.parametrize(
    "damage",
    [
        "SELECT 1",
        "DELETE FROM cache",
        "UPDATE cache SET stamp = 'another version', state = x'00'",
        "UPDATE cache SET state = substr(state, 1, 300)",
        "UPDATE cache SET step = 1000",
    ],
)
def test_the_saved_state_is_only_a_cache(path, damage):
    method = rb.methods.OnePlusOne()
    with rb.Campaign(problem(), path, budget=15, seed=2, method=method) as campaign:
        answer(campaign, 7)
    assert sql(path, "SELECT step FROM cache") == [(7,)]
    sql(path, damage)
    with rb.Campaign(problem(), path) as campaign:
        assert_same_run(campaign.run(), rb.minimize(problem(), 15, seed=2, method=method))


@pytest.mark.parametrize(("method", "steps"), [(rb.methods.OnePlusOne(), 1), (Walk(), 7)], ids=["ours", "a user's"])
def test_a_cache_saves_the_replay_unless_the_method_may_have_been_edited(path, monkeypatch, method, steps):
    with rb.Campaign(problem(), path, budget=15, method=method) as campaign:
        answer(campaign, 6)
    asks, ask = [], Driver.ask
    monkeypatch.setattr(Driver, "ask", lambda *arguments: asks.append(1) or ask(*arguments))
    with rb.Campaign(problem(), path) as campaign:
        campaign.ask()
    assert len(asks) == steps


@given(st.lists(st.sampled_from(["ask", "ask", "oldest", "newest", "fail", "extra", "raise", "reopen"]), max_size=14))
def test_any_history_replays_to_the_same_next_point(tmp_path_factory, actions):
    @mock.patch.object(replay, "_stamp", lambda driver: "Walk is not edited, so its state may be cached")
    def next_point(path):
        campaign = rb.Campaign(problem(None), path, budget=15, method=Walk())
        for i, action in enumerate(actions):
            pending = list(campaign.pending.values())
            if action == "ask" and len(pending) < 4:
                campaign.ask()
            elif action in ("oldest", "newest") and pending:
                campaign.tell(pending[-(action == "newest")], bowl(pending[-(action == "newest")]))
            elif action == "fail" and pending:
                campaign.tell(pending[0], error="diverged")
            elif action == "extra" and pending:
                campaign.tell([i / 10, 0], 5.0)
            elif action == "raise" and pending:
                campaign.budget += 1
            elif action == "reopen" and path:
                campaign.close()
                if i % 2:
                    sql(path, "DELETE FROM cache")
                campaign = rb.Campaign(problem(None), path)
        with campaign:
            return campaign.ask()

    np.testing.assert_array_equal(next_point(tmp_path_factory.mktemp("history") / "run"), next_point(None))


def test_outcomes_come_in_any_order_rounded_or_unasked():
    with rb.Campaign(problem(None), budget=15, method=Walk()) as campaign:
        first, second, third, _ = (campaign.ask() for _ in range(4))
        campaign.tell(third, 3.0)
        campaign.tell(first.round(5), [1.0])
        campaign.tell([0, 0], -7.0)
        campaign.tell(second.round(1), 2.0, call=2)
        assert list(campaign.pending) == [4]
        campaign.tell(None, error="'); DROP TABLE asks; --", call=4)
        with pytest.raises(ValueError, match="call 4 has its outcome already"):
            campaign.tell(None, 1.0, call=4)
        with pytest.raises(ValueError, match="call 9 has not been asked"):
            campaign.tell(None, 1.0, call=9)
        with pytest.raises(ValueError, match="1 real number"):
            campaign.tell([0, 1], [1.0, 2.0])
        with pytest.raises(ValueError, match="x2 = nan"):
            campaign.tell([0, np.nan], 1.0)
        result = campaign.result()
    assert (result.calls, result.value, result.errors) == (4, -7.0, ((4, "'); DROP TABLE asks; --"),))
    np.testing.assert_array_equal(result.evaluations.points[:4], [third, first.round(5), [0, 0], second.round(1)])


def test_a_script_that_passes_its_data_again_adds_nothing(path):
    data = [[0, 0], [1, 1], [1, 1]], [4.0, 5.0, 5.0]
    for _ in range(2):
        with rb.Campaign(problem(), path, budget=15, method=Walk(), data=data) as campaign:
            result = campaign.run()
        assert (result.calls, len(result.evaluations.points)) == (15, 18)


def test_a_raised_budget_keeps_the_initial_design_and_known_points_are_not_repeated(path):
    with rb.Campaign(problem(), path, budget=12) as campaign:
        short = campaign.run()
    sql(path, "DELETE FROM cache")
    with rb.Campaign(problem(), path, budget=28) as campaign:
        longer = campaign.run()
    assert (short.calls, longer.calls) == (12, 28)
    np.testing.assert_array_equal(longer.evaluations.points[:12], short.evaluations.points)
    assert sql(path, "SELECT value ->> '$.fields.initial' FROM settings WHERE name = 'prepared'") == [(8,)]
    with pytest.raises(ValueError, match="has issued 28 calls"):
        rb.Campaign(problem(), path, budget=12)

    data = [part[:3] for part in short.evaluations]
    with rb.Campaign(problem(), budget=12, data=data, method=rb.methods.EGO(initial=8)) as campaign:
        np.testing.assert_array_equal(campaign.ask(), short.evaluations.points[3])


@pytest.mark.parametrize("name", catalogue())
def test_every_method_is_stored_and_reopened(name):
    method = catalogue()[name]()
    benchmarks = {"deterministic": "branin", "worst-case": "f1", "random": "column", "reliability": "four-branch"}
    name = "michalewicz-2d" if method.kinds[0] == "random" and name != "QuantileRBDO" else benchmarks[method.kinds[0]]
    task = rb.problems.get(name).problem
    if "trade-offs" in method.handles:
        task = rb.Problem(None, BOX, objective=[rb.Minimize("a"), rb.Minimize("b")])
    prepared = make_plan(task, method, 1000)[0].method
    for each in (method, prepared, getattr(method, "paper", type(method))()):
        assert codec.decode(json.loads(json.dumps(codec.encode(each)))) == each
    assert make_plan(task, prepared, 2000)[0].method == prepared


def other(x):
    return x[0]


@pytest.mark.parametrize(
    ("changed", "options", "reason"),
    [
        (rb.Problem(other, BOX), {}, "the simulator has changed .* the function"),
        (rb.Problem(bowl, BOX, parameters=[1.0]), {}, "the simulator has changed .* the parameters"),
        (rb.Problem(bowl, BOX, names={"design": ["a", "b"]}), {}, "its variables are x1, x2, not a, b"),
        (problem(), {"seed": 1}, "the seed is 0 there and 1 here"),
    ],
)
def test_another_problem_is_refused_with_the_reason(path, changed, options, reason):
    with rb.Campaign(problem(), path, budget=15, method=Walk()) as campaign:
        answer(campaign, 1)
    with pytest.raises(ValueError, match=reason):
        rb.Campaign(changed, path, budget=20, **options)
    with rb.Campaign(problem(None), path) as campaign:
        assert campaign.budget == 15


@pytest.mark.parametrize(
    ("changed", "options", "change"),
    [
        (rb.Problem(bowl, rb.Box([-2, -1], [2, 4])), {}, "the design x2 was -1 to 3, and is now -1 to 4"),
        (rb.Problem(bowl, BOX, noise=0.1), {}, "noise"),
        (rb.Problem(bowl, BOX, cheap_constraints=lambda x: x[0]), {}, "closed-form"),
        (problem(), {"method": Walk(0.1)}, "method.step"),
        (rb.Problem(other, BOX), {"keep_results": True}, "the function, with the earlier results kept"),
    ],
)
def test_an_edit_is_named_and_keeps_every_call(path, changed, options, change):
    with rb.Campaign(problem(), path, budget=6, method=Walk()) as campaign:
        before = campaign.run().evaluations
    with rb.Campaign(changed, path, budget=9, **options) as campaign:
        assert re.search(change, " ".join(campaign.changes))
        after = campaign.run()
    assert after.calls == len(after.evaluations.points) == 9
    np.testing.assert_array_equal(np.hstack(after.evaluations)[:6], np.hstack(before))


def test_a_second_driver_is_refused(path):
    with rb.Campaign(problem(), path, budget=15, method=Walk()), pytest.raises(RuntimeError, match="another driver"):
        rb.Campaign(problem(), path)
    campaign = rb.Campaign(problem(), path)
    campaign.close()
    with pytest.raises(ValueError, match="closed"):
        campaign.ask()


def test_other_files_are_refused_and_left_alone(path, tmp_path):
    (notes := tmp_path / "notes.txt").write_text("not a database " * 20)
    sql(tmp_path / "other.db", "CREATE TABLE mine (a)")
    for file in (notes, tmp_path / "other.db"):
        before = file.read_bytes()
        with pytest.raises(ValueError, match="not a jaxrobust campaign"):
            rb.Campaign(problem(), file, budget=15)
        assert file.read_bytes() == before
    rb.Campaign(problem(), path, budget=15).close()
    sql(path, "PRAGMA user_version = 4")
    with pytest.raises(ValueError, match="campaign format 4"):
        rb.Campaign(problem(), path)


def test_a_full_disk_stops_the_run_and_it_resumes(path):
    with rb.Campaign(problem(), path, budget=150, method=Walk()) as campaign:
        campaign._store.execute("PRAGMA max_page_count = 1")
        with pytest.raises(OSError, match="disk is full"):
            campaign.run()
        assert 0 < len(campaign.evaluations.points) < 150
    with rb.Campaign(problem(), path) as campaign:
        assert_same_run(campaign.run(), rb.minimize(problem(), 150, method=Walk()))


def test_an_interrupted_noisy_run_continues_with_the_same_noise(path):
    def noisy(x, key):
        if next(interruptions, False):
            raise KeyboardInterrupt
        return bowl(x) + jax.random.normal(key)

    interruptions = iter([False] * 5 + [True])
    with rb.Campaign(problem(noisy), path, budget=15, method=Walk()) as campaign:
        with pytest.raises(KeyboardInterrupt):
            campaign.run()
        assert (len(campaign.evaluations.points), list(campaign.pending)) == (5, [6])
        assert_same_run(campaign.run(), rb.minimize(problem(noisy), 15, method=Walk()))


def test_failures_are_recorded_with_their_cause(path):
    outcomes = iter([1.0, ZeroDivisionError("mesh collapsed"), np.nan, np.inf, "text"])

    def fickle(x):
        if isinstance(outcome := next(outcomes, 2.0), Exception):
            raise outcome
        return outcome

    with rb.Campaign(problem(fickle), path, budget=15, method=Walk()) as campaign:
        campaign.run()
    with rb.Campaign(problem(None), path) as campaign:
        result = campaign.result()
    assert result.calls == 15
    assert [row for row, _ in result.errors] == [1, 2, 3, 4]
    for (_, cause), word in zip(
        result.errors, ["ZeroDivisionError: mesh collapsed", "nan", "inf", "text"], strict=True
    ):
        assert word in cause


def test_a_hopeless_run_shows_the_first_error_and_starts_afresh_once_repaired(path):
    def broken(x):
        raise OSError(f"no licence {next(attempts)}")

    attempts = iter(range(100))
    with rb.Campaign(problem(broken), path, budget=15, method=Walk()) as campaign:
        with pytest.raises(rb.SimulatorError, match=r"all 12 .* no licence 0") as caught:
            campaign.run()
        assert isinstance(caught.value.__cause__, OSError)
    with rb.Campaign(problem(), path) as campaign:
        assert_same_run(campaign.run(), rb.minimize(problem(), 15, method=Walk()))


def test_a_wrong_number_of_outputs_stops_at_once_and_costs_nothing():
    with rb.Campaign(problem(lambda x: x), budget=15, method=Walk()) as campaign:
        with pytest.raises(ValueError, match="1 real number"):
            campaign.run()
        assert len(campaign.evaluations.points) == 0


@pytest.mark.parametrize("start", [rb.minimize, rb.Campaign])
def test_a_budget_that_would_exhaust_memory_is_refused(start):
    with pytest.raises(ValueError, match="GiB"):
        start(problem(), budget=10_000_000, method=Walk())
