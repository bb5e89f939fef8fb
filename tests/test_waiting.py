"""Calls do not wait for the compiler, workers do not wait for the method, and a wait says what it is for."""

import io
import itertools
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from campaign_toys import Walk, bowl, problem, wait_until

import jaxrobust as rb
from jaxrobust._programs import Programs, waiting_for, waits, xla
from jaxrobust._runners import Ledger, background, drive, driver, pace, step_programs, stepper
from jaxrobust.surrogate import _loop

pytestmark = pytest.mark.default_precision

BACKGROUND = "jaxrobust-background"


@pytest.fixture
def sought(monkeypatch):
    """Each program that a run looks for, by its function, its `may_fail` and its arguments' types.

    The value is the name of the thread that wanted it first, and the program.
    """
    found = {}
    look_up = Programs._program

    def spy(self, function, static, leaves, inputs):
        name = function.__name__, static.get("may_fail"), tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        thread = threading.current_thread().name
        program = look_up(self, function, static, leaves, inputs)
        found.setdefault(name, (thread, program))
        return program

    monkeypatch.setattr(Programs, "_program", spy)
    return found


def threads_of(sought, function, may_fail=False):
    return [thread for name, (thread, _) in list(sought.items()) if name[:2] == (function, may_fail)]


@pytest.fixture
def every_call_is_slow(monkeypatch):
    monkeypatch.setattr(pace, "SLOW_SECONDS", 0)
    monkeypatch.setattr(background, "LONG_RUN_SECONDS", 0)


@pytest.fixture
def every_call_is_free(monkeypatch):
    monkeypatch.setattr(pace, "SLOW_SECONDS", np.inf)


def test_the_initial_design_waits_for_no_model_and_free_calls_start_no_background_work(sought, every_call_is_free):
    had_models = []

    def simulator(x):
        had_models.append(bool(threads_of(sought, "_fit") or threads_of(sought, "_choose")))
        return bowl(x)

    rb.minimize(problem(simulator), 12, method=rb.methods.EGO(initial=8))
    assert had_models == [False] * 8 + [True] * 4
    assert BACKGROUND not in {thread for thread, _ in sought.values()}


def test_the_step_compiles_during_a_slow_call_and_the_run_is_the_same(sought, monkeypatch):
    def simulator(x):
        wait_until(lambda: threads_of(sought, "_result"))
        return bowl(x)

    monkeypatch.setattr(background, "LONG_RUN_SECONDS", np.inf)
    slow = rb.minimize(problem(simulator), 14)
    assert threads_of(sought, "_fit") == threads_of(sought, "_choose") == [BACKGROUND]
    assert not threads_of(sought, "_choose", may_fail=True)
    np.testing.assert_array_equal(slow.evaluations.points, rb.minimize(problem(), 14).evaluations.points)
    wait_until(lambda: BACKGROUND not in [thread.name for thread in threading.enumerate()])


def test_the_code_for_failed_calls_is_ready_before_one_fails(sought, every_call_is_slow):
    calls = itertools.count()

    def simulator(x):
        wait_until(lambda: threads_of(sought, "_result", may_fail=True))
        return np.nan if next(calls) == 3 else bowl(x)

    assert rb.minimize(problem(simulator), 30, method=rb.methods.OnePlusOne()).errors
    assert threads_of(sought, "_ask", may_fail=True) == threads_of(sought, "_tell", may_fail=True) == [BACKGROUND]


@pytest.mark.slow
def test_the_next_buffers_are_ready_and_a_campaign_replays_the_same(sought, every_call_is_slow, tmp_path, monkeypatch):
    monkeypatch.setattr(stepper, "RUNG", 8)
    monkeypatch.setattr(_loop, "SMALLEST_BUFFER", 8)  # The buffers then have 16 rows, and later 32.
    method = rb.methods.EGO(plain=True, initial=6)
    calls = itertools.count()

    def simulator(x):
        number = next(calls)
        if number == 9:
            wait_until(lambda: len(threads_of(sought, "_result", may_fail=True)) == 2)
        return np.nan if number == 20 else bowl(x)

    with rb.Campaign(problem(simulator), tmp_path / "bowl.campaign", budget=26, method=method) as campaign:
        result = campaign.run()
    for stage in ("_fit", "_choose"):
        assert threads_of(sought, stage)[1:] == [BACKGROUND]
        assert threads_of(sought, stage, may_fail=True) == [BACKGROUND] * 2

    by_hand = driver.Driver(problem(), method, 26, 0)
    for point, outputs in zip(*result.evaluations, strict=True):
        np.testing.assert_array_equal(by_hand.ask(), point)
        by_hand.tell(driver.Outcome(point, outputs))


def test_a_fault_in_the_users_code_shows_before_any_call():
    def never(x):
        pytest.fail("the simulator was called")

    def criterion(mean, std, best):
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        rb.minimize(problem(never), 12, method=rb.methods.EGO(criterion=criterion))


def test_a_closed_form_with_a_rule_of_its_own_is_not_traced_beside_the_calls():
    def jobs(limit):
        run = driver.Driver(rb.Problem(bowl, rb.Box([0, 0], 1), cheap_constraints=limit), rb.methods.OnePlusOne(), 9, 0)
        run.ask()
        return run.jobs()

    assert jobs(lambda x: jnp.sqrt(x.sum()) - 1)
    assert not jobs(lambda x: jax.lax.while_loop(lambda total: total > 1, jnp.sqrt, x.sum()) - 1)


@pytest.mark.skipif(not xla.is_tested_version(), reason="programs are not pruned on this version of JAX")
def test_a_stage_is_shared_by_methods_and_problems_that_do_not_differ_in_it():
    def fit_of(problem, method):
        run = driver.Driver(problem, method, 12, 0)
        run.ask()
        with jax.enable_x64(True):
            steps = run._stepper._steps
            step = steps._run(step_programs._begin, run._stepper.state, None, may_fail=False)
            return steps._heavy.compile(step_programs._fit, step, may_fail=False).executable

    with_a_fixed_variable = rb.Problem(bowl, rb.Box([1, 1, 2], [9, 9, 2]))
    assert fit_of(problem(), rb.methods.EGO()) is fit_of(with_a_fixed_variable, rb.methods.EGO(tolerance=0.1))


def test_a_free_worker_gets_a_call_while_the_method_thinks(monkeypatch):
    monkeypatch.setattr(pace.Pace, "steps_hold_up_workers", True)
    started, running, most_running = [], set(), []
    thinking = threading.Event()
    tell = driver.Driver.tell

    def simulator(x):
        number = len(started)
        started.append(x)
        running.add(number)
        most_running.append(len(running))
        if number == 0:
            wait_until(lambda: len(ledger.pending) == 3)
        elif number == 1:
            assert thinking.wait(600)
        running.remove(number)
        return bowl(x)

    def slow_tell(*arguments, **keywords):
        wait_until(lambda: len(started) >= 3)  # The third call starts before the method has heard of the first.
        thinking.set()
        return tell(*arguments, **keywords)

    monkeypatch.setattr(driver.Driver, "tell", slow_tell)
    ledger = Ledger(driver.Driver(problem(simulator), Walk(), 15, 0))
    drive(ledger, 2, None, False, None)
    assert (len(started), max(most_running), ledger.result().errors) == (15, 2, ())


def test_a_call_is_chosen_ahead_only_if_the_wait_for_it_would_be_noticeable(monkeypatch):
    def holds_up(call_seconds, step_seconds):
        monkeypatch.setattr(pace, "time", type("Clock", (), {"monotonic": iter([0, call_seconds]).__next__}))
        timed = pace.Pace()
        timed.call_started(0)
        timed.call_ended(0)
        timed.step_took(step_seconds)
        return timed.steps_hold_up_workers

    assert [holds_up(1, 0.1), holds_up(600, 0.1), holds_up(1e-3, 0.1)] == [True, False, False]


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_long_wait_gives_its_innermost_reason_once(monkeypatch):
    monkeypatch.setattr(waits, "PATIENCE_SECONDS", 0.01)
    monkeypatch.setattr(waits, "_said_at", {})
    monkeypatch.setattr(sys, "stderr", Terminal())
    with waiting_for("inner"), waiting_for(None):
        wait_until(sys.stderr.getvalue)
        with waiting_for("innermost"):
            wait_until(lambda: "innermost" in sys.stderr.getvalue())
    assert sys.stderr.getvalue() == "jaxrobust: inner\njaxrobust: innermost\n"

    def simulator(x):
        wait_until(lambda: "waiting for the simulator" in sys.stderr.getvalue())
        return bowl(x)

    assert not rb.minimize(problem(simulator), 2, method=Walk()).errors


def test_nothing_is_said_to_a_file(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    before = set(threading.enumerate())
    with waiting_for("anything"):
        assert set(threading.enumerate()) <= before


ENDLESS_COMPILER = """
import sys
import jax
from campaign_toys import bowl, problem
import jaxrobust as rb
from jaxrobust._programs import xla

compile_afresh = xla.compile_afresh
calls = []


def endless(*arguments):
    if len(calls) == 5:
        print("compiling", flush=True)
    while len(calls) == 5:
        jax.jit(lambda x: x + 1).lower(1.0).compile()
    return compile_afresh(*arguments)


xla.compile_afresh = endless
try:
    rb.minimize(problem(lambda x: calls.append(x) or bowl(x)), 15, method=rb.methods.EGO(initial=5))
except BaseException as error:
    print(len(error.evaluations.points))
    raise
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the exit waits for the compiler")
def test_a_signal_during_compiling_ends_the_process_with_its_status_and_its_calls():
    settings = {"cwd": Path(__file__).parent, "env": os.environ | {"JAXROBUST_CACHE": "off"}, "text": True}
    with subprocess.Popen([sys.executable, "-c", ENDLESS_COMPILER], stdout=subprocess.PIPE, **settings) as process:
        try:
            assert process.stdout.readline() == "compiling\n"
            process.send_signal(signal.SIGTERM)
            assert process.communicate(timeout=60)[0] == "5\n"
            assert process.returncode == 128 + signal.SIGTERM
        finally:
            process.kill()


ORDINARY_EXIT = """
import ctypes, threading, time
from jaxrobust._programs.executable import Executable

c = ctypes.CDLL("libc.so.6")
c.strdup.restype = ctypes.c_void_p
c["__cxa_atexit"](c.puts, ctypes.c_void_p(c.strdup(b"handled")), None)
has_begun = threading.Event()
Executable.from_compiler(lambda: has_begun.set() or time.sleep(1) or print("compiled", flush=True))
has_begun.wait()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs the GNU C library")
def test_an_ordinary_exit_lets_the_compiler_finish_and_runs_the_handlers_of_other_libraries():
    ended = subprocess.run([sys.executable, "-c", ORDINARY_EXIT], capture_output=True, text=True, timeout=120)
    assert (ended.returncode, ended.stdout) == (0, "compiled\nhandled\n")
