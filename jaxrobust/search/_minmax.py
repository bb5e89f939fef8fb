"""The min-max of any function that JAX can differentiate."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import checks, corners, sobol_table, unrounded
from jaxrobust.search._nested import bundle_size, nested_minimum
from jaxrobust.search._scenarios import each_in_its_own, worst_scenarios

SCALE_SAMPLES = 256  # The function's scale is estimated from so many points.
DESIGNS = 128
SCENARIOS = 256  # So many are scored in the last search, at the optimum.


class MinMax(NamedTuple):
    """The outcome of `minmax`.

    Attributes:
        x: the best design, of shape `(design_size,)`.
        value: the objective's worst value there.
        feasible: whether the worst value of every constraint is at most zero, and every worst value is finite.
        scenarios: the worst scenario of the objective and then of each constraint, `(outputs, scenario_size)`.
        values: the values in those scenarios, `(outputs,)`.
    """

    x: Array
    value: Array
    feasible: Array
    scenarios: Array
    values: Array


@unrounded
def minmax(
    function: Callable[[Array, Array], Array],
    key: Array,
    design_size: int,
    scenario_size: int,
    *,
    starts: int = 6,
    passes: int = 60,
) -> MinMax:
    """Search for `min_x max_w f_0(x, w)` subject to `max_w f_j(x, w) <= 0`, with `x` and `w` in unit cubes.

    The function is evaluated many thousand times, so it should be cheap, as a model or a sample path is. The search
    works under `jax.jit` and `jax.vmap`. It is a multistart, and can miss a narrow peak or valley. For derivatives of
    an optimum, use `rb.optimum`.

    Args:
        function: maps `x` and `w` to the scalar `f_0`, or to the vector `[f_0, f_1, ...]`, in any units.
        key: a random key.
        design_size: the length of `x`.
        scenario_size: the length of `w`.
        starts: the number of local searches, which run together.
        passes: the most steps of each.

    Returns:
        The best design, with the worst scenario and the worst value of each output.

    Examples:
        >>> import jax
        >>> best = rb.search.minmax(lambda x, w: (x[0] - 0.6 * w[0]) ** 2, jax.random.key(0), 1, 1)
        >>> round(float(best.x[0]), 3), round(float(best.value), 3)
        (0.3, 0.09)
    """
    checks.count("design_size", design_size)
    checks.count("scenario_size", scenario_size)
    checks.count("starts", starts, 1, DESIGNS)
    checks.count("passes", passes)
    solve = functools.partial(_solve, function, design_size, scenario_size, starts, passes)
    return jax.jit(solve)(key)  # One program compiles far sooner than its operations would one by one.


def _solve(
    function: Callable[[Array, Array], Array],
    design_size: int,
    scenario_size: int,
    starts: int,
    passes: int,
    key: Array,
) -> MinMax:
    bundle_key, search_key, last_key = jax.random.split(key, 3)

    @jax.jit  # It is traced once, however often the search calls it.
    def outputs(x: Array, w: Array) -> Array:
        values = jnp.atleast_1d(jnp.asarray(function(x, w), x.dtype))
        if values.ndim != 1 or not values.size:
            raise ValueError(f"the function must return a scalar or a vector, got shape {values.shape}")
        return values

    # The search wants outputs that vary by about one, and keeps a margin for the last digits of a constraint.
    points = jnp.asarray(sobol_table(SCALE_SAMPLES, design_size + scenario_size), float)
    centres, scales = _centres_and_scales(jax.vmap(outputs)(points[:, :design_size], points[:, design_size:]))
    margin = 1e-7 if points.dtype == jnp.float64 else 1e-5
    offsets = (-margin * scales).at[0].set(centres[0])
    own_outputs = each_in_its_own(outputs)

    def scaled(designs: Array, scenarios: Array) -> Array:
        return (own_outputs(designs, scenarios) - offsets) / scales

    bundle = corners(jax.random.uniform(bundle_key, (scenario_size,)), bundle_size(design_size))
    bundles = jnp.stack([bundle] * len(scales))
    centre = jnp.full((1, design_size), 0.5, float)
    best = nested_minimum(scaled, search_key, centre, bundles, passes, starts=starts, designs=DESIGNS)

    # A wider search at the optimum gives the values, so that they do not rest on the bundles alone.
    designs = jnp.stack([best.x] * len(scales))
    worst = worst_scenarios(
        functools.partial(scaled, designs), last_key, best.scenarios, candidates=SCENARIOS, steps=40
    )
    values = own_outputs(designs, worst.scenarios)
    feasible = jnp.isfinite(values).all() & (values[1:] <= 0).all()
    return MinMax(best.x, values[0], feasible, worst.scenarios, values)


def _centres_and_scales(samples: Array) -> tuple[Array, Array]:
    """The median of each column, and its interquartile range, or else its whole range, or else one."""
    finite = jnp.where(jnp.isfinite(samples), samples, jnp.nan)
    least, low, median, high, most = jnp.nanquantile(finite, jnp.linspace(0, 1, 5), axis=0)
    whole_range = jnp.where(most > least, most - least, 1)
    return jnp.nan_to_num(median), jnp.where(high > low, high - low, whole_range)
