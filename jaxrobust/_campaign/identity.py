"""Whether a campaign on disk belongs to the problem, method and seed with which it is being opened."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrobust._files import codec
from jaxrobust._simulators import Command
from jaxrobust._statement import Method, Problem, Task, encode, name_of


def _cheap_values(problem: Task) -> list[float]:
    """Cheap functions are known by their values at a few designs, so rewriting one changes nothing."""
    if not isinstance(problem, Problem) or not (problem.cheap_objective or problem.cheap_constraints):
        return []

    def values(x: jax.Array) -> jax.Array:
        return jnp.append(problem.rules(x), problem.cost(x) if problem.cheap_objective else 0.0)

    designs = np.outer([1, 2, 3], np.sqrt(np.arange(problem.space.design_size) + 0.4)) % 1
    with jax.enable_x64(True):
        return np.nan_to_num(np.asarray(jax.jit(jax.vmap(values))(designs))).ravel().tolist()


def describe(problem: Task) -> dict[str, Any]:
    """The settings by which a campaign recognizes its problem."""
    statement = encode(problem.statement())
    for name in ("simulator", "may_fail", "cheap_objective", "cheap_constraints"):
        statement["fields"].pop(name, None)
    described = {"problem": statement, "cheap": _cheap_values(problem)}
    if (simulator := problem.simulator) is not None:
        described["simulator"] = simulator.identity if isinstance(simulator, Command) else name_of(simulator)
    return described


def mismatch(stored: dict[str, Any], given: dict[str, Any], proven: bool) -> str | None:
    """How the problems differ. The simulator may change until it is `proven` by a successful call."""
    if found := codec.difference(stored["problem"], given["problem"], "problem"):
        return found
    before, now = stored["cheap"], given["cheap"]
    if len(before) != len(now) or not np.allclose(before, now, rtol=1e-9, atol=1e-12 * np.abs(before).max(initial=0)):
        return "the cheap objective or constraints give other values"
    if proven and "simulator" in stored and "simulator" in given:
        return codec.difference(stored["simulator"], given["simulator"], "the simulator")
    return None


def other_run(stored: dict[str, Any], method: Method | None, seed: int | None) -> str | None:
    """How a method or seed differs from that with which the campaign started."""
    if seed is not None and seed != stored["seed"]:
        return f"the seed is {stored['seed']} there and {seed} here"
    if method is None or not codec.difference(stored["prepared"], encode(method), "method"):
        return None
    return codec.difference(stored["method"], encode(method), "method")
