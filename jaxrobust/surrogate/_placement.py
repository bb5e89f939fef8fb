"""Points that no criterion chooses: the initial design, and stand-ins for proposals that would waste a call."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Task, padded_hypercube
from jaxrobust.search import constrained, if_needed, spread
from jaxrobust.surrogate._data import Data
from jaxrobust.surrogate._posterior import Posterior, cheap_rules

MAX_ENUMERATED = 20_000


def admissible(problem: Task, key: Array, designs: Array) -> Array:
    """The designs, with each that breaks a cheap constraint replaced by a random one that does not."""
    if not problem.cheap_constraints:
        return designs
    rules, lattice = cheap_rules(problem), problem.space.lattice

    def replace(x: Array, key: Array) -> Array:
        pool = jnp.concatenate([x[None], jax.random.uniform(key, (64, len(x)))])
        pool = lattice.snap(pool) if lattice else pool
        start = pool[jnp.nan_to_num(jax.vmap(rules)(pool).max(1, initial=0), nan=jnp.inf).argmin()]
        # A thin region may hold none of the pool, so the least bad is projected onto it.
        held = lattice.discrete if lattice else False
        nearest, _ = constrained(
            lambda x: jnp.append(((x - start) ** 2).sum(), rules(jnp.where(held, start, x)) + 1e-6), start, 30
        )
        return jnp.where(held | (rules(start).max() <= 0), start, nearest)

    return jax.vmap(replace)(designs, jax.random.split(key, len(designs)))


def initial_design(problem: Task, key: Array, n: Array | int, rows: int, reach: float) -> Array:
    """`rows` points, of which the first `n` make a Latin hypercube of the model's inputs."""
    space = problem.space
    z = padded_hypercube(key, n, rows, space.model_size)
    if space.random:
        z = jnp.where(space.scored[None], 0.5 + reach * (z - 0.5), z)
    x, w = space.decompose(z)
    return space.point(admissible(problem, jax.random.fold_in(key, 1), x), w)


def useful_call(posterior: Posterior, key: Array, x: Array, w: Array) -> tuple[Array, Array]:
    """The proposal, unless it is known already, not finite or likely to fail.

    One that may fail retreats towards the nearest success. Otherwise the call goes to the emptiest place.
    """
    space, data, hazard = posterior.space, posterior.data, posterior.hazard
    running = None if posterior.pending is None else space.unit(posterior.pending)

    def room(x: Array, w: Array) -> Array:
        """The distance to the nearest call, or a negative number if the point may not be called."""
        z = space.embed(x, w)
        distance = data.distances(z).min()
        if running is not None:
            distance = jnp.minimum(distance, jnp.nan_to_num(jnp.abs(running - z[None]).max(1), nan=jnp.inf).min())
        distance = distance - 10 * data.resolution if posterior.problem.noise is None else distance + 1e-3
        excess = posterior.cheap(x).max(initial=0)
        excess = jnp.where(excess > 0, 10 + excess, 0 if hazard is None else hazard.excess(z))
        return jnp.nan_to_num(jnp.where(excess > 0, -excess, distance), nan=-1e6)

    def substitute() -> tuple[Array, Array]:
        xs, ws = jnp.split(spread(jax.random.uniform(key, (len(x) + len(w),)), 128), [len(x)], axis=1)
        xs, bonus = space.lattice.snap(xs) if space.lattice else xs, jnp.zeros(len(xs))
        if hazard is not None:
            z = space.embed(x, w)
            nearest = jnp.where(data.ok, (((data.z - z[None]) @ hazard.metric) ** 2).sum(1), jnp.inf).argmin()
            shares = jnp.linspace(0.05, 0.99, 24)
            back = space.decompose(z[None] + shares[:, None] * ((data.z[nearest] - z) @ hazard.metric)[None])
            xs, ws = jnp.concatenate([xs, back[0]]), jnp.concatenate([ws, back[1]])
            bonus = jnp.concatenate([bonus, jnp.where(hazard.excess(z) > 0, 100 - 10 * shares, 0)])
        rooms = jax.vmap(room)(xs, ws)
        best = jnp.where(rooms > 0, rooms + bonus, rooms).argmax()
        stay = (rooms[best] < -10) & (room(x, w) > rooms[best])
        return jnp.where(stay, x, xs[best]), jnp.where(stay, w, ws[best])

    return if_needed(room(x, w) <= 0, substitute, (x, w))


def untried(problem: Task, key: Array, data: Data, pending: Array | None) -> tuple[Array, Array]:
    """In a finite space: its points, or a sample if they are too many, and which of them may still be called."""
    space = problem.space
    if (space.combinations or 0) <= MAX_ENUMERATED:
        x, w = space.every_point()
    else:
        x, w = space.decompose(jax.random.uniform(key, (MAX_ENUMERATED // 10, space.model_size)))
    points = space.point(x, w)
    allowed = jax.vmap(problem.rules)(x).max(1, initial=0) <= 0
    return points, allowed & jax.lax.map(lambda point: is_new(problem, data, pending, point), points, batch_size=256)


def is_new(problem: Task, data: Data, pending: Array | None, point: Array) -> Array:
    z = problem.space.unit(point)
    new = ~((jnp.abs(data.z - z[None]).max(1) < data.resolution) & (jnp.arange(len(data.z)) < data.count)).any()
    return (
        new
        if pending is None
        else new & ~(jnp.abs(problem.space.unit(pending) - z[None]).max(1) < data.resolution).any()
    )
