"""Global search on the unit cube: screen many candidates at once, then polish the best few."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import checks, sobol_table, unrounded
from jaxrobust.search import _sqp
from jaxrobust.search._lattice import best_of
from jaxrobust.search._solvers import BFGS, Objective, Solver, nan_to_worst

INSIDE = 1e-4  # by which a penalized search aims inside its constraints


def spread(shift: Array, n: int, seeds: Array | None = None) -> Array:
    """`n` candidates: a Sobol set rotated by `shift` and pressed onto the faces, where optima often lie.

    Given `seeds`, the first half are instead the seeds themselves and clouds around them at many scales.
    """
    points = (sobol_table(n, len(shift)) + shift[None]) % 1
    candidates = 1.1 * points - 0.05
    if seeds is not None:
        index = np.arange(n)
        scales = np.where(index < len(seeds), 0, np.geomspace(1e-3, 1, n // 2)[index % (n // 2)])
        near = jnp.tile(seeds, (n // len(seeds) + 1, 1))[:n] + scales[:, None] * (points - 0.5)
        candidates = jnp.where((index < n // 2)[:, None], near, candidates)
    return jnp.clip(candidates, 0, 1)


def best_apart(points: Array, scores: Array, k: int, radius: float = 0.1) -> Array:
    """Indices of `k` points of low score, no two within `radius` of each other while others remain."""

    def pick(crowded: Array, _: None) -> tuple[Array, Array]:
        best = jnp.where(crowded, jnp.inf, scores).argmin()
        return crowded | (((points - points[best][None]) ** 2).sum(1) < radius**2), best

    return jax.lax.scan(pick, jnp.zeros(len(points), bool), length=k)[1]


@dataclass(frozen=True)
class Multistart:
    """The acquisition search: evaluate `candidates` points, then run `solver` from the best of `starts` groups."""

    solver: Solver = BFGS()  # noqa: RUF009
    candidates: int = 256
    starts: int = 4

    def __post_init__(self) -> None:
        checks.count("starts", self.starts, 1, 1024)
        checks.count("candidates", self.candidates, max(self.starts, 4), 65536)
        if not callable(self.solver):
            raise TypeError(f"solver must be such as rb.search.BFGS() or rb.search.Optax(...), got {self.solver!r}")

    @unrounded
    def minimize(
        self,
        function: Objective,
        key: Array,
        dimension: int,
        *,
        seeds: Array | None = None,
        constraints: Callable[[Array], Array] | None = None,
        lattice: Any = None,
    ) -> tuple[Array, Array]:
        """The best `(x, value)` found in the unit cube, looking closely around `seeds`, shape `(k, dimension)`.

        With `constraints(x) <= 0` feasible points come first, and a value of 1e12 or more says that none was found.
        `BFGS` then takes its constrained form, SQP, with twice its steps; any other solver gets an exact penalty.
        Given the `lattice` of a problem's space, `x` is a valid design.
        """
        n = self.candidates // self.starts * self.starts
        points = spread(jax.random.uniform(key, (dimension,)), n, seeds)
        points = points if lattice is None else lattice.snap(points)
        scores = nan_to_worst(jax.vmap(function)(points))
        if constraints is not None:
            scores = _sqp.merit(scores, jax.vmap(constraints)(points).max(1, initial=0))
        # One start from each block of candidates: no sort, and both the clouds and the far field are represented.
        best = scores.reshape(self.starts, -1).argmin(1) + np.arange(0, n, n // self.starts)

        def polish(start: Array, hold: Any = lambda x: x) -> tuple[Array, Array]:
            if constraints is None:
                return self.solver(function if lattice is None else lambda x: function(hold(x)), start)

            def rows(x: Array) -> Array:
                return jnp.append(jnp.arcsinh(function(hold(x))), constraints(hold(x)))

            if isinstance(self.solver, BFGS):
                return _sqp.constrained(rows, start, 2 * self.solver.steps)

            def penalized(x: Array) -> Array:
                values = rows(x)
                return values[0] + _sqp.PENALTY * jnp.maximum(values[1:] + INSIDE, 0).sum()

            values = rows(x := self.solver(penalized, start)[0])
            return x, _sqp.merit(values[0], values[1:].max(initial=0))

        if lattice is None:
            xs, values = jax.lax.map(polish, points[best])  # each stops as soon as it can
        else:
            x, value, _ = best_of(lambda *job: (*polish(*job), ()), points[best], self.starts, lattice, key, False)
            xs, values = x[None], value[None]
        if constraints is not None:
            values = jnp.where(values < 1e11, jnp.sinh(jnp.minimum(values, 50)), values)
        xs, values = jnp.concatenate([xs, points[best]]), jnp.concatenate([values, scores[best]])
        return xs[values.argmin()], values.min()
