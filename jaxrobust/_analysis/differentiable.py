"""The robust optimum of a cheap JAX simulator, as a differentiable function of its parameters and tolerances."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._analysis.probing import programs_of
from jaxrobust._calls import OutputError, invoke, parameter_vector, with_parameters
from jaxrobust._programs import Frozen, LoweredPlan
from jaxrobust._statement import (
    Parameters,
    Problem,
    Status,
    checks,
    forms,
    normal_samples,
    rarest,
    reduce_outputs,
    sobol_table,
    traced,
)
from jaxrobust.search import (
    Balls,
    Conditions,
    Multistart,
    Peak,
    accuracy,
    bundle_size,
    constrained,
    corners,
    nested_minimum,
    peak,
)

_SAMPLES = 2048
_PASSES = 100


class Optimum(NamedTuple):
    """The best design and its objective's measure. Their derivatives hold only if `status` is CONVERGED."""

    x: Array
    value: Array
    status: Array


class Inputs(NamedTuple):
    """What the optimum is a function of."""

    parameters: Any
    scale: Array


class Context(NamedTuple):
    """Held fixed under differentiation: the typical size of each value, and the peaks or the samples."""

    units: Array
    scenarios: Any


@dataclass(frozen=True)
class _Rows:
    """A problem as rows for `Conditions`: the objective's, the costly constraints', then the cheap constraints'."""

    problem: Problem
    simulator: Any

    @property
    def worst(self) -> bool:
        return self.problem.kind == "worst-case"

    @property
    def balls(self) -> Balls:
        return self.problem.space.balls

    @property
    def conditions(self) -> Conditions:
        size = self.problem.space.design_size
        return Conditions(self, size, bundle_size(size) if self.worst and self.problem.first_constraint else 1)

    def outputs(self, x: Array, w: Array, inputs: Inputs) -> Array:
        return self.simulator(self.problem.space.point(x, w, inputs.scale), inputs.parameters)

    def with_cheap(self, x: Array, costly: Array, units: Array) -> Array:
        """From `costly`, which has a row of values for each output."""
        first, last = 1 - self.problem.first_constraint, 1 + len(self.problem.constraints)
        cost = [self.problem.cost(x)[None] / units[0]] if first else []
        return jnp.concatenate(
            [*cost, (costly / units[first:last, None]).ravel(), self.problem.rules(x) / units[last:]]
        )

    def response(self, inputs: Inputs, units: Array, j: Array, x: Array, w: Array) -> Array:
        return self.outputs(x, w, inputs)[j] / units[j + 1 - self.problem.first_constraint]

    def over_peaks(self, function: Any, peaks: Any) -> Any:
        return jax.vmap(jax.vmap(function, (None, 0)))(jnp.arange(self.problem.outputs), peaks)

    def __call__(self, x: Array, inputs: Inputs, context: Context) -> Array:
        problem = self.problem

        def height(j: Array, top: Peak) -> Array:
            w = top.followed(functools.partial(self.response, inputs, context.units, j, x), self.balls)
            return self.outputs(x, w, inputs)[j]

        if self.worst:
            return self.with_cheap(x, self.over_peaks(height, context.scenarios), context.units)
        w, weights = context.scenarios
        values = jax.vmap(self.outputs, (None, 0, None), 1)(x, w, inputs)
        if problem.kind == "random":
            values = reduce_outputs(problem.measures, values, weights, objective=not problem.cheap_objective)[:, None]
        return self.with_cheap(x, values, context.units)

    def units(self, inputs: Inputs) -> Array:
        """The interquartile range of each value over designs and scenarios, or one if it has none."""
        space = self.problem.space
        cube = jnp.asarray(sobol_table(256, space.design_size + space.scenario_size))
        x, w = cube[:, : space.design_size], space.sample(jax.scipy.special.ndtri(cube[:, space.design_size :]))
        ones = jnp.ones(1 + len(self.problem.constraints) + len(self.problem.rules(x[0])))
        values = jax.vmap(lambda x, w: self.with_cheap(x, self.outputs(x, w, inputs)[:, None], ones))(x, w)
        low, high = jnp.nanquantile(values, jnp.array([0.25, 0.75]), axis=0)
        return jnp.where(high > low, high - low, 1)


def _search_worst(rows: _Rows, inputs: Inputs, units: Array, start: Array, local: bool) -> tuple[Array, Context]:
    problem, size = rows.problem, rows.problem.space.scenario_size
    bundle = corners(jnp.zeros(size), bundle_size(len(start)))
    closed_forms = sum(term.is_closed_form for term in problem.terms)

    def response(designs: Array, scenarios: Array) -> Array:
        own = jnp.arange(problem.outputs), designs[closed_forms:], scenarios[closed_forms:]
        costly = jax.vmap(functools.partial(rows.response, inputs, units))(*own)
        return jnp.append(problem.cost(designs[0]) / units[0], costly) if closed_forms else costly

    solution = nested_minimum(
        response,
        jax.random.key(0),
        start[None],
        jnp.tile(bundle[None], (closed_forms + problem.outputs, 1, 1)),
        _PASSES,
        constraints=lambda x: problem.rules(x) / units[1 + len(problem.constraints) :],
        starts=1 if local else 6,
    )
    w = solution.scenarios[closed_forms:]
    return solution.x, Context(units, Peak(w, 0 * w, 0 * w, jnp.zeros((*w.shape, size))))


def _search_sampled(rows: _Rows, inputs: Inputs, units: Array, start: Array, local: bool) -> tuple[Array, Context]:
    problem, key = rows.problem, jax.random.key(0)
    tail = rarest(problem.measures)
    scores, weights = normal_samples(key, _SAMPLES if problem.space.random else 1, problem.space.scenario_size, tail)
    context = Context(units, (problem.space.sample(scores), weights))
    if not local:
        start = Multistart(starts=8).minimize(
            lambda x: rows(x, inputs, context)[0],
            key,
            len(start),
            constraints=(lambda x: rows(x, inputs, context)[1:]) if len(units) > 1 else None,
        )[0]
    return constrained(lambda x: rows(x, inputs, context), start, _PASSES)[0], context


def _solved(plan: LoweredPlan, inputs: Inputs, start: Array | None) -> tuple[Array, Context, Array, Array]:
    """The solution of the optimality conditions, its context, the rows that count, and the status."""
    rows = _Rows(cast(Problem, plan.task), plan.simulator)
    space, units, conditions = rows.problem.space, rows.units(inputs), rows.conditions
    first = jnp.full(space.design_size, 0.5, float) if start is None else space.unit_design(start)
    x, context = (_search_worst if rows.worst else _search_sampled)(rows, inputs, units, first, start is not None)

    def refresh(x: Array, context: Context) -> Context:
        def climb(j: Array, w: Array) -> Peak:
            return peak(functools.partial(rows.response, inputs, units, j, x), w, rows.balls)

        return Context(units, rows.over_peaks(climb, context.scenarios.w)) if rows.worst else context

    z, context, counted, error = conditions.solve(x, inputs, context, refresh)
    values = rows(conditions.split(z)[0], inputs, context)
    status = jnp.where(values[conditions.objectives :].max(initial=0) > accuracy(x), Status.INFEASIBLE, Status.LIMIT)
    status = jnp.where(error < 10 * accuracy(x), Status.CONVERGED, status)
    return z, context, counted, jnp.where(jnp.isnan(values).any(), Status.FAILED, status).astype(jnp.int32)


def _attached(plan: LoweredPlan, inputs: Inputs, z: Array, context: Context, counted: Array, status: Array) -> Optimum:
    rows = _Rows(cast(Problem, plan.task), plan.simulator)
    conditions = rows.conditions
    z = conditions.differentiable(z, inputs, context, counted)
    x = conditions.split(z)[0]
    # The envelope theorem: the Lagrangian is stationary in z, so it has the optimal value's derivatives.
    lagrangian = conditions.lagrangian(z, inputs, context)
    value = jnp.where(status == Status.CONVERGED, lagrangian, rows(x, inputs, context)[: conditions.objectives].max())
    design = rows.problem.space.design(x, clip=False)
    design = design + jax.lax.stop_gradient(rows.problem.space.design(x) - design)
    return Optimum(design, value * context.units[0], status)


def optimum(problem: Problem, parameters: Any = None, *, scale: Any = 1.0, start: Any = None) -> Optimum:
    """The robust optimum of a cheap, smooth JAX simulator, for differentiation in either mode, `jit` and `vmap`.

    It works on the simulator itself, with no budget, in JAX's current default precision: enable `jax_enable_x64`.

    Args:
        parameters: a pytree of numbers, which the simulator takes as its last argument: `(x, u, parameters)`.
            By default, the problem's own.
        scale: stretches the uncertainty about its centre. One number, or one for each variable of the
            perturbation and then of the environment.
        start: a design from which to search locally. Without it the search is global.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"expected an rb.Problem, got {problem!r:.200}")
    if problem.simulator is None or problem.noise is not None or problem.gradient == "returned":
        raise ValueError("rb.optimum needs a JAX simulator that has no noise and returns its outputs alone")
    if problem.features:
        raise ValueError(f"rb.optimum cannot take {' or '.join(problem.features)}; use rb.minimize")
    uncertain = sum(source.size for source in (problem.perturbation, problem.environment) if source)
    scale = _numbers("scale", scale, {1, uncertain}, 0, np.inf)
    if start is not None:
        start = forms.vector_of(problem.design, (problem.forms or (None,))[0], start, "start")
        start = _numbers("start", start, {problem.design.size}, problem.design.lower, problem.design.upper)
    plain = problem.replace(
        gradient=None, parameters=problem.parameters if parameters is None else Parameters.of(parameters)
    )
    inputs = Inputs(jnp.asarray(parameter_vector(plain)), scale)
    run = programs_of(plain.posed(), _frozen(plain)).jit
    x, value, status = run(
        _attached, inputs, *jax.lax.stop_gradient(run(_solved, *jax.lax.stop_gradient((inputs, start))))
    )
    value = problem.translator.scales[0].stated(value)
    return Optimum(forms.present(problem.design, (problem.forms or (None,))[0], x), value, status)


def _numbers(name: str, value: Any, sizes: set[int], lower: Any, upper: Any) -> Array:
    """A vector that may be traced; its range is checked when it is not."""
    known = not traced((value, lower, upper))
    vector = np.array(checks.vector(name, value)) if known else jnp.atleast_1d(jnp.asarray(value, float))
    if vector.ndim != 1 or len(vector) not in sizes:
        raise ValueError(f"{name} must hold {' or '.join(map(str, sorted(sizes - {0})))} number(s), got {vector.shape}")
    if known and (np.clip(vector, lower, upper) != vector).any():
        raise ValueError(f"{name} must be between {lower} and {upper}, got {value}")
    return jnp.asarray(vector)


def _frozen(problem: Problem) -> Frozen:
    def outputs(point: Array, values: Array) -> Array:
        return problem.rows(invoke(with_parameters(problem, values), point, lambda: jax.random.key(0), jnp)[0])

    try:
        return Frozen.of(outputs, np.zeros(problem.space.point_size), np.zeros(parameter_vector(problem).shape))
    except OutputError:
        raise
    except Exception as error:
        names = "x" + ", u" * (problem.environment is not None) + ", parameters" * (problem.parameters is not None)
        reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise TypeError(f"rb.optimum needs a simulator of ({names}) written with jax.numpy. ({reason})") from error
