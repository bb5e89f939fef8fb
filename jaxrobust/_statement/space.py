"""The three coordinate systems of a problem, and the maps between them.

- A *point* is what the simulator receives, `[x + delta, u]`, in the user's units.
- Methods search over a design `x` and a scenario `w` (for delta, then u), each in a unit cube.
- Models see `z`, the point scaled to a unit cube.

Fixed variables have no coordinate. A random variable's coordinate is its normal score, with the cube spanning
`REACH` standard deviations each way; samples may leave the cube. No method ever meets the user's units.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import checks
from jaxrobust._statement.distributions import Distribution
from jaxrobust._statement.sets import Ball, Box
from jaxrobust._statement.skeleton import array, library, split, traced

REACH = 4.0

Uncertainty = Box | Ball | Distribution


def to_score(w: Array) -> Array:
    return (2 * w - 1) * REACH


def from_score(xi: Array) -> Array:
    return xi / (2 * REACH) + 0.5


def _into_ball(w: Array) -> Array:
    """Project the unit cube onto its inscribed ball."""
    offset = w - 0.5
    return 0.5 + offset * (0.5 / jnp.sqrt(jnp.maximum((offset**2).sum(-1, keepdims=True), 0.25)))


class _Block:
    """One set or distribution, with a unit coordinate for each variable that can vary."""

    def __init__(self, source: Uncertainty) -> None:
        self.source = source
        self.size = len(self.free)

    @property
    def lower(self) -> Any:
        return array(self.source.lower)  # type: ignore[union-attr]

    @property
    def upper(self) -> Any:
        return array(self.source.upper)  # type: ignore[union-attr]

    @property
    def free(self) -> np.ndarray:
        return np.flatnonzero(self.source.varies)

    def _spread(self, w: Array) -> Array:
        if self.size == self.source.size:
            return w
        return jnp.full((*w.shape[:-1], self.source.size), 0.5).at[..., self.free].set(w)

    def inside(self, w: Array) -> Array:
        return _into_ball(w) if isinstance(self.source, Ball) else w

    def values(self, w: Array, clip: bool = True) -> Array:
        w = self._spread(w)
        if isinstance(self.source, Distribution):
            return self.source.from_normal(to_score(w))
        values = (1 - w) * self.lower + w * self.upper
        return jnp.clip(values, *_inward(self.lower, self.upper, values.dtype)) if clip else values

    def unit(self, values: Array) -> Array:
        if isinstance(self.source, Distribution):
            w = from_score(jnp.clip(self.source.to_normal(values), -10, 10))
        else:
            width = self.upper - self.lower
            w = (values - self.lower) / library(width).where(width > 0, width, 1)
        return w if self.size == self.source.size else w[..., self.free]

    def sample(self, xi: Array) -> Array:
        """Unit coordinates that follow the distribution, or fill the set evenly, from normal scores."""
        if isinstance(self.source, Distribution):
            return from_score(xi)
        if isinstance(self.source, Box) or not self.size:
            return jax.scipy.special.ndtr(xi)
        square = (xi**2).sum(-1, keepdims=True) + 1e-30
        radius = jax.scipy.special.gammainc(self.size / 2, square / 2) ** (1 / self.size)
        return 0.5 + 0.5 * radius * xi / jnp.sqrt(square)

    def extent(self) -> tuple[Any, Any]:
        """Bounds of the set, or quantiles of the distribution at the edge of the cube."""
        if not isinstance(self.source, Distribution):
            return self.lower, self.upper
        factor = getattr(self.source, "factor", np.eye(self.source.size))

        def end(side: int) -> Array:
            return jnp.diag(self.source.from_normal(jnp.asarray(side * REACH * factor)))  # type: ignore[union-attr]

        if traced(split(self.source, False)[1]):
            return end(-1), end(1)
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            return np.asarray(end(-1)), np.asarray(end(1))


def _inward(lower: np.ndarray, upper: np.ndarray, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Bounds in `dtype`, rounded so that they stay inside the exact ones."""
    low, high = lower.astype(dtype), upper.astype(dtype)
    if traced((lower, upper)):
        return low, high
    return np.where(low < lower, np.nextafter(low, high), low), np.where(high > upper, np.nextafter(high, low), high)


def _at_least_one(parts: list[Array], like: Array) -> Array:
    joined = jnp.concatenate([like[..., :0], *parts], axis=-1)
    return joined if joined.shape[-1] else jnp.full((*like.shape[:-1], 1), 0.5)


class Space:
    """The coordinates of one problem. Every map acts on the last axis.

    Attributes:
        design_size, scenario_size, model_size: the lengths of `x`, `w` and `z`; at least one, so that a
            problem with nothing free keeps an idle coordinate instead of empty arrays.
        split: where `u` starts in a point.
        point_size: the length of a point.
    """

    def __init__(self, design: Box | None, perturbation: Uncertainty | None, environment: Uncertainty | None) -> None:
        self._design, self._perturbation, self._environment = (
            None if source is None else _Block(source) for source in (design, perturbation, environment)
        )
        self._varies = design.varies | (perturbation.varies if perturbation else False) if design else np.zeros(0, bool)
        self.perturbation_size = self._perturbation.size if self._perturbation else 0
        self.environment_size = self._environment.size if self._environment else 0
        self.built_size = int(self._varies.sum())
        self.design_size = max(self._design.size if self._design else 0, 1)
        self.scenario_size = max(self.perturbation_size + self.environment_size, 1)
        self.model_size = max(self.built_size + self.environment_size, 1)
        self.split = design.size if design else 0
        self.point_size = self.split + (environment.size if environment else 0)
        self.random = isinstance(perturbation, Distribution) or isinstance(environment, Distribution)

    @functools.cached_property
    def built(self) -> _Block | None:
        """The designs as they are built: their box, widened by the perturbation."""
        if not (self._design and self._perturbation):
            return self._design
        (low, high), box = self._perturbation.extent(), object.__new__(Box)
        checks.assign(box, lower=self._design.lower + low, upper=self._design.upper + high, varies=self._varies)
        return _Block(box)

    def design(self, x: Array, clip: bool = True) -> Array:
        """The design in the user's units."""
        return self._design.values(x[..., : self._design.size], clip) if self._design else x[..., :0]

    def unit_design(self, design: Array) -> Array:
        """The unit design nearest to a design in the user's units."""
        return jnp.clip(_at_least_one([self._design.unit(design)] if self._design else [], design), 0, 1)

    def _halves(self, w: Array) -> tuple[Array, Array]:
        cut = self.perturbation_size
        return w[..., :cut], w[..., cut : cut + self.environment_size]

    def scenario(self, w: Array) -> tuple[Array, Array]:
        """The perturbation and the environment in the user's units; empty where the problem has none."""
        delta, u = (
            block.values(block.inside(half)) if block else half
            for block, half in zip((self._perturbation, self._environment), self._halves(w), strict=True)
        )
        return delta, u

    def sample(self, xi: Array) -> Array:
        """Scenarios that follow the distributions, or fill the sets evenly, from standard normal scores."""
        blocks = zip((self._perturbation, self._environment), self._halves(xi), strict=True)
        return _at_least_one([block.sample(half) for block, half in blocks if block], xi)

    def nominal_perturbation(self, w: Array) -> Array:
        """The same scenario with the perturbation at its centre."""
        return w.at[..., : self.perturbation_size].set(0.5)

    def point(self, x: Array, w: Array, scale: Array | None = None) -> Array:
        """What the simulator receives. With `scale`, the uncertainty is stretched about its centre, unclipped."""
        delta, u = self.scenario(w) if scale is None else self._stretched(w, scale)
        built = self.design(x, clip=scale is None)
        if self._perturbation and self.built:
            built = built + delta
            if not self.random and scale is None:
                built = jnp.clip(built, *_inward(self.built.lower, self.built.upper, built.dtype))
        return jnp.concatenate([built, u], axis=-1)

    def _stretched(self, w: Array, scale: Array) -> tuple[Array, Array]:
        """`scale` is one number, or one for each variable of the perturbation and then of the environment."""

        def values(w: Array) -> Array:
            blocks = zip((self._perturbation, self._environment), self._halves(w), strict=True)
            parts = [block.values(block.inside(half), clip=False) if block else half for block, half in blocks]
            return jnp.concatenate(parts, axis=-1)

        plain, centre = values(w), values(jnp.full_like(w, 0.5))
        stretched = centre + jnp.broadcast_to(scale, plain.shape) * (plain - centre)
        cut = self.split if self._perturbation else 0
        return stretched[..., :cut], stretched[..., cut:]

    def embed(self, x: Array, w: Array) -> Array:
        """The model's input for design `x` in scenario `w`: `unit(point(x, w))` without the detour."""
        first, second = self._halves(w)
        parts = []
        if self._perturbation and self.built:
            delta = self._perturbation.values(self._perturbation.inside(first), clip=False)
            parts.append(self.built.unit(self.design(x, clip=False) + delta))
        elif self._design:
            parts.append(x[..., : self._design.size])
        if self._environment:
            parts.append(self._environment.inside(second))
        return _at_least_one(parts, x)

    def unit(self, point: Array) -> Array:
        """The model's input for a point."""
        blocks = zip((self.built, self._environment), jnp.split(point, [self.split], axis=-1), strict=True)
        return _at_least_one([block.unit(half) for block, half in blocks if block], point)

    def decompose(self, z: Array, x: Array | None = None) -> tuple[Array, Array]:
        """The design (unless given) and the scenario that come nearest to a model input."""
        built, parts = z[..., : self.built_size], []
        if self._perturbation and self.built:
            target = self.built.values(built, clip=False)
            if x is None:
                x = self.unit_design(target - self._perturbation.values(jnp.full(self.perturbation_size, 0.5)))
            parts.append(self._perturbation.unit(target - self.design(x)))
        parts.append(z[..., self.built_size : self.built_size + self.environment_size])
        x = jnp.clip(_at_least_one([built], z), 0, 1) if x is None else x
        w = _at_least_one(parts, z)
        return x, w if self.random else jnp.clip(w, 0, 1)

    def from_unit(self, z: Array) -> Array:
        """The point for a model input."""
        halves = z[..., : self.built_size], z[..., self.built_size : self.built_size + self.environment_size]
        blocks = zip((self.built, self._environment), halves, strict=True)
        return jnp.concatenate([block.values(half, clip=False) for block, half in blocks if block], axis=-1)
