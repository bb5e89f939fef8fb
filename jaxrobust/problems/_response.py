"""A problem's simulator as a float64 NumPy function of many designs and scenarios."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Function, Problem, in_float64

_FEW, _MANY = 64, 4096  # the only batch sizes, so that a simulator compiles at most twice


class Response:
    """Calls the simulator on scenarios: the perturbation, then the environment, in the problem's units."""

    def __init__(self, problem: Problem, simulator: Function | None = None) -> None:
        function = simulator or problem.simulator
        if function is None:
            raise ValueError("a benchmark needs a simulator")
        self.problem = problem
        self.sources = [source for source in (problem.perturbation, problem.environment) if source is not None]
        self.scenario_size = sum(source.size for source in self.sources)
        size = problem.design.size

        def outputs(row: Array) -> Array:
            x, u = row[:size], row[size:]
            if problem.perturbation is not None:
                x, u = x + u[:size], u[size:]
            arguments = [x, u][: 1 + (problem.environment is not None)]
            arguments += [problem.parameters.tree] if problem.parameters else []
            return jnp.asarray(function(*arguments)).reshape(-1)

        self._batch = jax.jit(jax.vmap(outputs))

    def __call__(self, x: np.ndarray, scenarios: np.ndarray) -> np.ndarray:
        """The outputs, on the last axis. The leading axes of the arguments are broadcast together."""
        shape = np.broadcast_shapes(x.shape[:-1], scenarios.shape[:-1])
        rows = np.concatenate([np.broadcast_to(a, (*shape, a.shape[-1])) for a in (x, scenarios)], axis=-1)
        rows = rows.reshape(-1, rows.shape[-1])
        count, batch = len(rows), _FEW if len(rows) <= 8 * _FEW else _MANY
        rows = np.concatenate([rows, np.repeat(rows[:1], -count % batch, axis=0)])
        with in_float64():
            parts = [self._batch(part) for part in rows.reshape(-1, batch, rows.shape[-1])]
        return np.concatenate([np.asarray(part) for part in parts])[:count].reshape(*shape, -1)

    def costs(self, designs: np.ndarray) -> np.ndarray:
        """The cheap objective of each design as a column, or no column if the problem has none."""
        if self.problem.cheap_objective is None:
            return designs[:, :0]
        with in_float64():
            return np.asarray(jax.vmap(self.problem.cheap_objective)(jnp.asarray(designs))).reshape(-1, 1)
