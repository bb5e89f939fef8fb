"""A problem's simulator as a float64 NumPy function of many designs and scenarios."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import Function, Problem, in_float64

# These are the only batch sizes, so that a simulator compiles at most twice.
_SMALL_BATCH = 64
_LARGE_BATCH = 4096


class Response:
    """Calls the simulator on scenarios: the perturbation, then the environment, in the problem's units.

    Attributes:
        measures: that of each output. The constraints are the last outputs.
        constraint_measures: those of the constraints alone.
    """

    def __init__(self, problem: Problem, simulator: Function | None = None) -> None:
        function = simulator or problem.simulator
        if function is None:
            raise ValueError("a benchmark needs a simulator")
        self.problem = problem
        self.sources = [source for source in (problem.perturbation, problem.environment) if source is not None]
        self.scenario_size = sum(source.size for source in self.sources)
        self.measures = [term.measure for term in problem.terms if not term.is_closed_form]
        self.constraint_measures = [term.measure for term in problem.terms[problem.objectives :]]
        design_size = problem.design.size

        def outputs(row: Array) -> Array:
            design = row[:design_size]
            scenario = row[design_size:]
            if problem.perturbation is not None:
                design = design + scenario[:design_size]
                scenario = scenario[design_size:]
            arguments = [design]
            if problem.environment is not None:
                arguments.append(scenario)
            if problem.parameters:
                arguments.append(problem.parameters.tree)
            return jnp.asarray(function(*arguments)).reshape(-1)

        self._outputs_of_batch = jax.jit(jax.vmap(outputs))

    def __call__(self, designs: np.ndarray, scenarios: np.ndarray) -> np.ndarray:
        """The outputs, on the last axis. The leading axes of the arguments are broadcast together."""
        shape = np.broadcast_shapes(designs.shape[:-1], scenarios.shape[:-1])
        halves = [np.broadcast_to(half, (*shape, half.shape[-1])) for half in (designs, scenarios)]
        rows = np.concatenate(halves, axis=-1)
        rows = rows.reshape(-1, rows.shape[-1])

        count = len(rows)
        batch_size = _SMALL_BATCH if count <= 8 * _SMALL_BATCH else _LARGE_BATCH
        padding = np.repeat(rows[:1], -count % batch_size, axis=0)
        batches = np.concatenate([rows, padding]).reshape(-1, batch_size, rows.shape[-1])
        with in_float64():
            outputs = [self._outputs_of_batch(batch) for batch in batches]
        return np.concatenate([np.asarray(batch) for batch in outputs])[:count].reshape(*shape, -1)

    def split_by_source(self, columns: np.ndarray) -> list[np.ndarray]:
        """Cut a last axis of length `scenario_size` into a piece for each of the `sources`."""
        sizes = [source.size for source in self.sources]
        return np.split(columns, np.cumsum(sizes)[:-1], axis=-1)

    def costs(self, designs: np.ndarray) -> np.ndarray:
        """The cheap objective of each design as a column, or no column if the problem has none."""
        objective = self.problem.terms[0]
        if not objective.is_closed_form:
            return designs[:, :0]
        with in_float64():
            return np.asarray(jax.vmap(objective.of_design)(jnp.asarray(designs))).reshape(-1, 1)
