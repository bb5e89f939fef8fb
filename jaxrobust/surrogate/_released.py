"""The members by which rules read a posterior before it had `terms`. Nothing in the package uses them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrobust.surrogate._output import Output

if TYPE_CHECKING:
    from jaxrobust.surrogate._posterior import Posterior


class ReleasedMembers:
    """The members that go by the simulator's outputs, and keep a closed-form objective apart."""

    @property
    def _posterior(self) -> Posterior:
        return cast("Posterior", self)

    @functools.cached_property
    def cost(self) -> Callable[[Array], Array] | None:
        """The closed-form objective of a unit design, on a unit scale; None if there is none."""
        posterior = self._posterior
        closed = sum(term.is_closed_form for term in posterior.problem.terms)
        if not closed:
            return None
        return lambda x: posterior.terms.moments(x, posterior.answer.w)[0][:closed].squeeze()

    @property
    def objective_range(self) -> Array:
        """The spread of the objective's values, in the user's units."""
        return self._posterior.terms.span[0]

    def per_output(self, objective: ArrayLike, constraints: ArrayLike) -> Array:
        """One setting for the objective's model, and another for each constraint's."""
        task = self._posterior.problem
        is_objective = jnp.arange(task.outputs) < task.first_constraint
        return jnp.where(is_objective, objective, constraints).astype(float)

    def values(self, levels: Array) -> Array:
        """Each output's latent value (first axis) in the user's units."""
        return jax.vmap(Output.value)(self._posterior.known, levels)

    def with_cost(self, x: Array, values: Array) -> Array:
        """The objective and then the constraints, given the simulator's share of them."""
        if self.cost is None:
            return values
        return jnp.append(self._posterior.problem.cost(x), values)

    def rules(self, x: Array) -> Array:
        """The same as `cheap_constraints`."""
        return self._posterior.cheap_constraints(x)
