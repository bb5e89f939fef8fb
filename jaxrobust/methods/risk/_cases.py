"""The bundle of members of the sets at which risk measures are taken, renewed as designs come and go."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Problem
from jaxrobust.methods.risk._risks import Risks
from jaxrobust.search import corners, descend

CANDIDATES = 24
SPARE = 4  # places beyond one for each output, for ties and for other designs
SAME = 0.02  # of the cube: a newcomer this near to a member takes its place
ASCENT = 6


def first_cases(problem: Problem, key: Array, spare: int = SPARE) -> Array | None:
    space, size = problem.space, problem.outputs + spare
    if not space.sets.any():
        return None
    return jnp.resize(
        space.cover(corners(jax.random.uniform(key, (space.scenario_size,)), size)), (size, space.scenario_size)
    )


def renewed(risks: Risks, designs: Array, beta: Any, key: Array) -> Risks:
    """With each measure's worst case at each design at the head of the bundle. The longest unused drop out."""
    if risks.cases is None or not risks.measures:
        return risks
    space = risks.posterior.space
    fresh = space.cover(corners(jax.random.uniform(key, (space.scenario_size,)), CANDIDATES))

    def at_design(cases: Array, x: Array) -> tuple[Array, None]:
        def heights(case: Array) -> Array:
            return (risks.given(x, beta, case, coarse=True) / risks.scale)[-len(risks.measures) :]

        candidates = jnp.concatenate([cases, fresh])
        starts = candidates[jax.lax.map(heights, candidates, batch_size=8).argmax(0)]

        def insert(j: Array, cases: Array) -> Array:
            new = descend(lambda case: -heights(case)[j], starts[j], ASCENT).x
            distances = jnp.where(space.sets[None], jnp.abs(cases - new[None]), 0).max(1)
            leaving = jnp.where(distances.min() < SAME, distances.argmin(), len(cases) - 1)
            return jnp.where((jnp.arange(len(cases)) <= leaving)[:, None], jnp.roll(cases, 1, 0), cases).at[0].set(new)

        return jax.lax.fori_loop(0, len(starts), insert, cases), None

    return risks.over(jax.lax.scan(at_design, risks.cases, designs)[0])
