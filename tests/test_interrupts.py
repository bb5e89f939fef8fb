"""Signals during a compiled step that never ends."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import pytest

from jaxrobust._calls import interruptibly, signals_raising

pytestmark = pytest.mark.default_precision

SCRIPT = """
import signal
import jax, jax.numpy as jnp
from campaign_toys import Walk, problem
import jaxrobust as rb
from jaxrobust._runners.driver import Driver

signal.signal(signal.SIGINT, signal.default_int_handler)
spin = jax.jit(lambda limit: jax.lax.while_loop(lambda x: x < limit, jnp.cos, 0.0))
ask = Driver.ask


def endless_ask(driver, pending):
    if driver.calls == 3:
        spin(-1.0).block_until_ready()
        print("computing", flush=True)
        spin(2.0).block_until_ready()
    return ask(driver, pending)


Driver.ask = endless_ask
try:
    rb.minimize(problem(), 15, method=Walk())
except BaseException as error:
    print(len(error.evaluations.points), flush=True)
    raise
"""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("number", "code"),
    [pytest.param(signal.SIGINT, -signal.SIGINT, marks=pytest.mark.slow), (signal.SIGTERM, 128 + signal.SIGTERM)],
)
def test_a_signal_ends_an_endless_step_and_keeps_the_finished_calls(number, code):
    command = [sys.executable, "-c", SCRIPT]
    with subprocess.Popen(command, cwd=Path(__file__).parent, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "computing\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.2)
            process.send_signal(number)
            assert process.communicate(timeout=60)[0] == "3\n"
            assert process.returncode == code
        finally:
            process.kill()


def test_a_step_in_its_thread_has_the_callers_jax_settings():
    def step():
        return threading.current_thread(), jax.default_device.value, jax.numpy_rank_promotion.value

    device = jax.devices()[0]
    with jax.default_device(device), jax.numpy_rank_promotion("raise"):
        thread, *settings = interruptibly(step)
    assert thread is not threading.current_thread()
    assert settings == [device, "raise"]


def test_an_interrupt_that_python_swallows_still_ends_the_step():
    class Swallowing:
        def __del__(self):
            raise KeyboardInterrupt

    def endless():
        while True:
            time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt), signals_raising():
        Swallowing()
        interruptibly(endless)
    assert "jaxrobust-step" not in [thread.name for thread in threading.enumerate()]
