"""The process `Z(x) = E_w[Y(x, w)]`: a task's Kriging model `Y`, averaged over its uncertainty."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import Joint, Normal, kriging
from jaxrobust.surrogate import Posterior, Space, Task

NODES = 256  # The size of the quadrature, where there is no closed form.
QUADRATURE_ERROR = 0.4  # Its error, as a share of that of as many independent samples.


def mean_process(task: Task, model: kriging.Model) -> kriging.Integrated:
    """The average of a model over the task's distributions: in closed form if there is one, else by quadrature."""
    space = task.space
    x = jnp.full(space.design_size, 0.5)
    if _has_closed_form(task, model):
        median = space.sample(jnp.zeros(space.scenario_size))
        one_std_above = space.sample(jnp.ones(space.scenario_size))
        std = space.embed(x, one_std_above) - space.embed(x, median)
        return kriging.integrate_normal(model, lambda x: space.embed(x, median), std)

    scenarios, weights = _nodes(space)
    process = kriging.integrate(model, lambda x: jax.vmap(space.embed, (None, 0))(x, scenarios), weights)
    if not kriging.is_stationary(model.prior.kernel):
        return process
    # The nodes of all designs differ only by a shift, so the prior variance of Z, a sum of NODES^2 terms, is the same
    # at each. That is all that the method asks of `with_design`.
    prior_variance = process.with_design(x, x)
    return process._replace(with_design=lambda x, same: prior_variance)


def quadrature_error(posterior: Posterior[Task], x: Array) -> Array:
    """The standard error of `mean_process` at a unit design, on the latent scale."""
    if _has_closed_form(posterior.problem, posterior.terms.outputs[0].model):
        return jnp.zeros(())
    scenarios, _ = _nodes(posterior.space)
    means, _ = posterior.terms.moments(x, scenarios)
    return QUADRATURE_ERROR * means[0].std() / NODES**0.5


def _nodes(space: Space) -> tuple[Array, Array]:
    scores, weights = space.draw(jax.random.key(0), NODES)
    return space.sample(scores), weights


def _has_closed_form(task: Task, model: kriging.Model) -> bool:
    """The model sees the environment as independent normal scores, so the closed form covers any distribution of it."""
    return model.prior.kernel == kriging.Gaussian() and _is_independent_normal(task.perturbation)


def _is_independent_normal(distribution: object) -> bool:
    if isinstance(distribution, Joint):
        return distribution.correlation is None and all(map(_is_independent_normal, distribution.parts))
    return distribution is None or isinstance(distribution, Normal)
