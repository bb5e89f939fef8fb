"""A method and simulators that cost almost nothing, for tests in which Kriging is not the point."""

import os
import time
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

import jaxrobust as rb

BOX = rb.Box([-2, -1], [2, 3])


@dataclass(frozen=True)
class Walk(rb.methods.Method):
    """Random steps from the best call. Each depends on the key, on every outcome and on the pending calls."""

    step: float = 0.2

    def init(self, problem, key, budget, data=None):
        state = key, jnp.full(problem.space.model_size, 0.5), jnp.array(jnp.inf, float), jnp.zeros(())
        for point, outputs in zip(*(data or ((), ())), strict=True):
            state = self.tell(problem, state, point, outputs)
        return state

    def ask(self, problem, state, pending=None):
        key, draw = jax.random.split(state[0])
        shift = state[3] + (0 if pending is None else jnp.nansum(pending))
        z = (state[1] + self.step * jax.random.normal(draw, state[1].shape) + 0.01 * jnp.sin(shift)) % 1
        return (key, *state[1:]), problem.space.from_unit(z)

    def tell(self, problem, state, point, outputs):
        key, z, best, history = state
        better = outputs[0] < best
        z, best = jnp.where(better, problem.space.unit(point), z), jnp.where(better, outputs[0], best)
        return key, z, best, 0.9 * history + jnp.nan_to_num(outputs[0], nan=1.0)

    def result(self, problem, state):
        x = problem.space.from_unit(state[1])[: problem.space.split]
        return rb.methods.Answer(x, jnp.where(jnp.isfinite(state[2]), state[2], jnp.nan))


def bowl(x):
    return (x[0] - 0.5) ** 2 + (x[1] - 1) ** 2 + 0.3 * np.sin(3 * x[0])


def problem(simulator=bowl):
    return rb.Problem(simulator, BOX)


@dataclass
class Logged:
    """`bowl`, which appends each call's process and point to a file as it starts."""

    path: str
    seconds: float = 0.0

    def __call__(self, x):
        with open(self.path, "a") as log:
            log.write(f"{os.getpid()} {float(x[0])!r} {float(x[1])!r}\n")
        time.sleep(self.seconds)
        return bowl(x)

    def calls(self):
        with open(self.path, "a+") as log:
            log.seek(0)
            rows = [line.split() for line in log if line.endswith("\n")]
        return [(int(pid), (float(a), float(b))) for pid, a, b in rows]


def wait_until(condition):
    """Poll. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + 600
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.002)


def assert_same_run(result, expected):
    for name in ("x", "value", "interval", "calls", "status", "evaluations", "trace"):
        jax.tree.map(np.testing.assert_array_equal, getattr(result, name), getattr(expected, name))


def drive_until_killed(path, simulator, budget, save_often):
    from jaxrobust._campaign import replay

    replay._CACHE_SECONDS = 0 if save_often else 1e9
    with rb.Campaign(problem(simulator), path, budget=budget, seed=3) as campaign:
        campaign.run()
