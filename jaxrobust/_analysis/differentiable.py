"""The robust optimum of a cheap JAX simulator, as a differentiable function of its parameters and tolerances."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrobust._analysis import optimality
from jaxrobust._analysis.arguments import checked_problem, design_numbers
from jaxrobust._analysis.probing import programs_of
from jaxrobust._calls import (
    OutputError,
    frozen_with_parameters,
    has_forward_mode,
    invoke,
    parameter_vector,
    with_traced_shapes,
)
from jaxrobust._programs import Frozen
from jaxrobust._statement import Parameters, Problem, Statement, checks, forms, labels, traced

Numbers = ArrayLike | Sequence[float]


class Optimum(NamedTuple):
    """What `rb.optimum` found. The derivatives hold only if `status` is `CONVERGED`.

    Attributes:
        x: the best design, in the form in which the simulator takes it.
        value: the objective's risk measure there.
        status: the code of an `rb.Status`.
    """

    x: Any
    value: Array
    status: Array


def optimum(problem: Problem, parameters: object = None, *, scale: Numbers = 1.0, start: object = None) -> Optimum:
    """Find the robust optimum of a cheap, smooth JAX simulator, in a way that JAX can differentiate, jit and vmap.

    With `F(z, p) = 0` the optimality conditions on the design and its multipliers, the design's derivative is
    `dz/dp = -(dF/dz)^-1 dF/dp`, and the value's is that of the Lagrangian. It works on the simulator itself, with no
    budget, in JAX's current default precision, so enable `jax_enable_x64`.

    Args:
        problem: an `rb.Problem` with continuous variables and one objective, whose simulator has no noise.
        parameters: any pytree, which the simulator takes as its last argument: `(x, u, parameters)`.
            By default they are the problem's own.
        scale: stretches the uncertainty about its centre. It is one number, or one for each variable of the
            perturbation and then of the environment.
        start: a design from which to search locally, as `rb.verify` takes one. Without it the search is global.

    Returns:
        The named tuple `(x, value, status)`.

    Examples:
        The least of `(x - p)^2 + p^2` is `p^2`, whose slope at 1.5 is 3.

        >>> import jax
        >>> problem = rb.Problem(lambda x, p: (x[0] - p) ** 2 + p**2, rb.Box(0, 4))
        >>> slope = jax.grad(lambda p: rb.optimum(problem, p, start=[1.0]).value)(1.5)
        >>> round(float(slope), 3)
        3.0
    """
    problem = checked_problem(problem)
    if problem.simulator is None or problem.noise is not None or problem.gradient == "returned":
        raise ValueError("rb.optimum needs a JAX simulator that has no noise and returns its outputs alone")
    if problem.features:
        raise ValueError(f"rb.optimum cannot take {' or '.join(problem.features)}; use rb.minimize")
    design = problem.design
    scale = _checked_scale(problem, scale)
    if start is not None:
        start = _vector("start", design_numbers(problem, start, "start"), {design.size}, design.lower, design.upper)
    problem = problem.replace(gradient=None)
    if parameters is not None:
        problem = problem.replace(parameters=Parameters.of(parameters))

    problem = with_traced_shapes(problem)

    inputs = optimality.Inputs(jnp.asarray(parameter_vector(problem)), scale)
    simulator = _frozen(problem)
    if not has_forward_mode(lambda point: simulator(point, inputs.parameters), jnp.zeros(problem.space.point_size)):
        raise TypeError(
            "rb.optimum takes derivatives in forward mode, which a jax.custom_vjp does not allow. Give that part a "
            "jax.custom_jvp (in diffrax, adjoint=diffrax.DirectAdjoint()), or use rb.minimize"
        )
    run = programs_of(problem, simulator).jit
    solution = jax.lax.stop_gradient(run(optimality.solved, *jax.lax.stop_gradient((inputs, start))))
    x, measure = run(optimality.differentiable, inputs, solution)
    value = problem.translator.scales[0].stated(measure)
    return Optimum(forms.present(design, problem.design_form, x), value, solution.status)


def _checked_scale(problem: Problem, scale: object) -> Array:
    first = problem.space.split if problem.perturbation is None else 0
    names = problem.variable_names[first : problem.space.stop]
    if labels.is_series(scale):
        scale = labels.by_label(scale, names, "scale")
        if isinstance(scale, Mapping):
            scale = list(scale.values())
    return _vector("scale", scale, {1, max(len(names), 1)}, 0, np.inf)


def _vector(name: str, value: object, sizes: set[int], lower: Numbers, upper: Numbers) -> Array:
    """Return a vector that may be traced. Its range is checked when it is not."""
    is_known = not traced((value, lower, upper))
    vector = np.array(checks.vector(name, value)) if is_known else jnp.atleast_1d(jnp.asarray(value, float))
    if vector.ndim != 1 or len(vector) not in sizes:
        raise ValueError(f"{name} must hold {' or '.join(map(str, sorted(sizes)))} number(s), got {vector.shape}")
    if is_known and ((vector < np.asarray(lower)) | (vector > np.asarray(upper))).any():
        raise ValueError(f"{name} must be between {lower} and {upper}, got {value}")
    return jnp.asarray(vector)


def _frozen(problem: Problem) -> Frozen:
    """Trace the simulator as a function of a point and of the vector of its parameters."""

    def outputs(problem: Statement, point: Array) -> Array:
        return invoke(problem, point, lambda: jax.random.key(0), jnp)[0]

    try:
        return frozen_with_parameters(problem, outputs, np.zeros(problem.space.point_size))
    except OutputError:
        raise
    except Exception as error:
        arguments = ["x"]
        if problem.environment is not None:
            arguments.append("u")
        if problem.parameters is not None:
            arguments.append("parameters")
        first_line = str(error).partition("\n")[0]
        raise TypeError(
            f"rb.optimum needs a simulator of ({', '.join(arguments)}) written with jax.numpy. "
            f"({type(error).__name__}: {first_line})"
        ) from error
