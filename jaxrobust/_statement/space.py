"""The three coordinate systems of a problem, and the maps between them.

- A *point* is what the simulator receives, `[x + delta, u]`, in the user's units.
- Methods search over a design `x` and a scenario `w` (for delta, then u), each in a unit cube.
- Models see `z`, the point scaled to a unit cube.

Fixed variables have no coordinate. A random variable's coordinate is its normal score, with the cube spanning
`REACH` standard deviations each way; samples may leave the cube. No method ever meets the user's units.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxrobust._statement import checks
from jaxrobust._statement.blocks import Blocks, Lattice, Uncertainty, Unordered, inward, to_score
from jaxrobust._statement.distributions import Distribution
from jaxrobust._statement.sampling import corners, normal_samples, spread
from jaxrobust._statement.sets import Ball, Box
from jaxrobust._statement.skeleton import array, library
from jaxrobust._statement.variables import Finite, Mixed, Samples, Scenarios, parts_of

MAX_CASES = 4096  # combinations of scenarios
COVER = 8  # continuous scenarios that are tried with each of those


def _at_least_one(parts: list[Array], like: Array) -> Array:
    joined = jnp.concatenate([like[..., :0], *parts], axis=-1)
    return joined if joined.shape[-1] else jnp.full((*like.shape[:-1], 1), 0.5)


class Space:
    """The coordinates of one problem. Every map acts on the last axis.

    Attributes:
        design_size, scenario_size, model_size: the lengths of `x`, `w` and `z`; at least one, so that a
            problem with nothing free keeps an idle coordinate instead of empty arrays.
        split, stop: where `u` starts and ends in a point. A level of fidelity may follow it.
        point_size: the length of a point.
        lattice: the design's discrete coordinates, or None.
        sets: which coordinates of `w` belong to sets rather than to distributions.
        coarse: how many levels of fidelity lie below the true one. Each has a last coordinate of `z`, which is
            one on that level, and otherwise a half.
    """

    def __init__(
        self,
        design: Box | Mixed | None,
        perturbation: Uncertainty | None,
        environment: Uncertainty | None,
        coarse: int = 0,
    ) -> None:
        self._design, self._perturbation, self._environment = (
            Blocks(parts_of(source)) for source in (design, perturbation, environment)
        )
        self._shaken = perturbation.varies if perturbation else None
        self._relative = np.array(getattr(perturbation, "relative", ()), bool)
        self.perturbation_size, self.environment_size = self._perturbation.size, self._environment.size
        self.built_size, self.coarse = self._widened(*np.zeros((2, self._design.columns))).features, coarse
        self.design_size = max(self._design.size, 1)
        self.scenario_size = max(self.perturbation_size + self.environment_size, 1)
        self.model_size = max(self.built_size + self._environment.features, 1) + coarse
        self.split = self._design.columns
        self.stop = self.split + self._environment.columns
        self.point_size = self.stop + bool(coarse)
        self._uncertain = Blocks((*parts_of(perturbation), *parts_of(environment)))
        self.random = any(block.random for block in self._uncertain.each)
        self.sets = np.append(self._uncertain.mask(lambda block: not block.random), False)[: self.scenario_size]
        self.lattice = (
            Lattice(self._design) if self._design.mask(lambda b: isinstance(b.source, Finite)).any() else None
        )

    def _widened(self, lower: Any, upper: Any) -> Blocks:
        """The design's blocks, with these bounds for those that are perturbed."""
        if self._shaken is None:
            return self._design
        parts, first = [], 0
        for block in self._design.each:
            own, part = slice(first, first := first + block.columns), block.source
            if self._shaken[own].any() or (isinstance(part, Box) and not part.log):
                log = getattr(part, "log", False) and self._relative[own].any()
                part = object.__new__(Box)
                varies = block.source.varies | self._shaken[own]
                checks.assign(part, lower=lower[own], upper=upper[own], varies=varies, log=log)
                if log:
                    checks.assign(part, lower=library((lower, block.lower)).maximum(lower[own], 1e-2 * block.lower))
            parts.append(part)
        return Blocks(parts)

    @functools.cached_property
    def built(self) -> Blocks:
        """The designs as they are built: their box, widened by the perturbation."""
        if self._shaken is None:
            return self._design
        corners = [self._added(end, delta) for end in self._design.extent() for delta in self._perturbation.extent()]
        return self._widened(array(corners).min(0), array(corners).max(0))

    def _scale(self, design: Any) -> Any:
        return library(design).where(self._relative, design, 1) if self._relative.any() else 1

    def _added(self, design: Any, delta: Any) -> Any:
        return design + delta * self._scale(design)

    @property
    def scored(self) -> np.ndarray:
        """Which of the model's inputs are normal scores."""
        mask = self._environment.mask(lambda block: isinstance(block.source, Distribution), "features")
        return np.pad(mask, (self.built_size, self.model_size - self.built_size - len(mask)))

    @property
    def owners(self) -> tuple[np.ndarray, np.ndarray]:
        """The column of a point that each coordinate of `z` stands for, and the same for `w`."""
        shifts = self._perturbation.owners("size")
        return (
            np.append(
                self._widened(*np.zeros((2, self.split))).owners("features"),
                self.split + self._environment.owners("features"),
            ),
            np.append(shifts, self.split + self._environment.owners("size")),
        )

    @property
    def balls(self) -> tuple[tuple[int, int], ...]:
        """The ranges of `w` that lie in a ball."""
        return tuple((i, i + block.size) for block, i in self._uncertain.spans() if isinstance(block.source, Ball))

    @property
    def dimension(self) -> int:
        """How many variables the model has, counting a choice as one."""
        choices = sum(block.size - 1 for block, _ in self._design.spans() if isinstance(block, Unordered))
        return self.model_size - self.coarse - choices

    @property
    def combinations(self) -> int | None:
        """How many different points there are, if they are finitely many."""
        sources = [block.source for block in (*self._design.each, *self._uncertain.each) if block.size]
        if sources and not self.coarse and all(isinstance(source, Finite) for source in sources):
            return math.prod(source.count for source in sources)
        return None

    def every_point(self) -> tuple[Array, Array]:
        """Those combinations, as designs and scenarios."""
        groups = self._design, self._uncertain
        lists = [array(b.source.numbers) if b.size else b.values(jnp.zeros(0)) for group in groups for b in group.each]
        indices = np.indices([1 if not b.size else b.source.count for group in groups for b in group.each])
        table = jnp.concatenate(
            [jnp.asarray(values).reshape(i.max() + 1, -1)[i.ravel()] for values, i in zip(lists, indices, strict=True)],
            1,
        )
        halves = zip(groups, jnp.split(table, [self.split], 1), strict=True)
        return tuple(_at_least_one([group.unit(half)], table) for group, half in halves)  # type: ignore[return-value]

    def cover(self, w: Array) -> Array:
        """Rows of scenarios, repeated or cut so that every member of the finite sets is among them."""
        finite = [
            (i, block.source.count) for block, i in self._uncertain.spans() if isinstance(block.source, Scenarios)
        ]
        if not finite:
            return w
        columns, counts = map(np.array, zip(*finite, strict=True))
        total = checks.count("the number of combinations of scenarios", math.prod(counts.tolist()), 1, MAX_CASES)
        each = 1 if len(finite) == self.sets.sum() else max(-(-len(w) // total), COVER)
        cases = (np.indices(counts.tolist()).reshape(len(counts), -1).T + 0.5) / counts
        return w[np.arange(total * each) % len(w)].at[:, columns].set(np.repeat(cases, each, 0))

    def design(self, x: Array, clip: bool = True) -> Array:
        """The design in the user's units."""
        return self._design.values(x[..., : self._design.size], clip)

    def unit_design(self, design: Array) -> Array:
        """The valid unit design nearest to a design in the user's units."""
        return jnp.clip(_at_least_one([self._design.snap(self._design.unit(design))], design), 0, 1)

    def _halves(self, w: Array) -> tuple[Array, Array]:
        cut = self.perturbation_size
        return w[..., :cut], w[..., cut : cut + self.environment_size]

    def scenario(self, w: Array, clip: bool = True) -> tuple[Array, Array]:
        """The perturbation and the environment in the user's units; empty where the problem has none."""
        first, second = self._halves(w)
        return self._perturbation.values(first, clip), self._environment.values(second, clip)

    def sample(self, xi: Array, case: Array | None = None) -> Array:
        """Scenarios that follow the distributions, from normal scores. Sets are filled, or held at a `case`."""
        w = _at_least_one([self._uncertain.sample(xi[..., : self._uncertain.size])], xi)
        return (
            w if case is None else jnp.where(jnp.broadcast_to(self.sets, w.shape), jnp.broadcast_to(case, w.shape), w)
        )

    @property
    def discrete(self) -> np.ndarray:
        """Which coordinates of a unit design belong to discrete variables."""
        return np.zeros(self.design_size, bool) if self.lattice is None else self.lattice.discrete

    def snap(self, x: Array) -> Array:
        """The valid unit designs that are nearest to `x`. Only discrete variables move."""
        return x if self.lattice is None else self.lattice.snap(x)

    def designs(self, key: Array, n: int, near: Array | None = None) -> Array:
        """`n` valid unit designs, spread over the cube. Half of them lie around the rows of `near`, if it is given."""
        return self.snap(spread(jax.random.uniform(key, (self.design_size,)), n, near))

    def cases(self, key: Array, n: int) -> Array:
        """About `n` members of the sets, as unit scenarios: corners, inner points, and every listed scenario."""
        return self.cover(corners(jax.random.uniform(key, (self.scenario_size,)), n))

    def draw(self, key: Array, n: int, tail: float | Array = 0.5) -> tuple[Array, Array]:
        """A weighted sample of the distributions, as normal scores for `sample` to turn into scenarios.

        It is every outcome, if there are no more than `n`, and otherwise a quasi-Monte Carlo sample. Without any
        distribution it is a single row.

        Args:
            key: a JAX random key.
            n: the most rows.
            tail: the probability of the rarest event that the sample must resolve.

        Returns:
            The scores, of shape `(rows, scenario_size)` and zero for the sets, and weights that sum to one.
        """
        if not self.random:
            return jnp.zeros((1, self.scenario_size)), jnp.ones(1)
        every_outcome = self.outcomes(n)
        if every_outcome is not None:
            return every_outcome
        random = np.flatnonzero(~self.sets)
        scores, weights = normal_samples(key, n, len(random), tail)
        return jnp.zeros((n, self.scenario_size)).at[:, random].set(scores), weights

    def scores(self, w: Array) -> Array:
        """The normal scores of the unit coordinates of random variables. It is the inverse of `sample` for those."""
        return to_score(w)

    def outcomes(self, most: int) -> tuple[Array, Array] | None:
        """If all that is random is `Samples`, in at most so many combinations: their normal scores and weights."""
        random = [(i, block.source) for block, i in self._uncertain.spans() if block.random]
        counts = [source.count if isinstance(source, Samples) else most + 1 for _, source in random]
        if not random or math.prod(counts) > most:
            return None
        scores, weights = jnp.zeros((math.prod(counts), self.scenario_size)), jnp.ones(math.prod(counts))
        for (column, source), index in zip(random, np.indices(counts).reshape(len(counts), -1), strict=True):
            below, above = (jnp.asarray(array(source.edges))[index + side] for side in (0, 1))
            scores, weights = scores.at[:, column].set(ndtri((below + above) / 2)), weights * (above - below)
        return scores, weights

    def nominal_perturbation(self, w: Array) -> Array:
        """The same scenario with the perturbation at its centre."""
        return w.at[..., : self.perturbation_size].set(0.5)

    def joined(self, design: Array, delta: Array, u: Array) -> Array:
        """The point on the true level, for values in the user's units."""
        built = design if self._shaken is None else self._added(design, delta)
        return jnp.concatenate([built, u, jnp.full((*u.shape[:-1], int(self.coarse > 0)), self.coarse, u.dtype)], -1)

    def point(self, x: Array, w: Array, scale: Array | None = None) -> Array:
        """What the simulator receives. With `scale`, the uncertainty is stretched about its centre, unclipped."""
        if scale is not None:
            return self.joined(self.design(x, clip=False), *self._stretched(w, scale))
        point = self.joined(self.design(x), *self.scenario(w))
        if self._shaken is not None and not self.random:
            point = point.at[..., : self.split].set(
                jnp.clip(point[..., : self.split], *inward(*self.built.extent(), dtype=point.dtype))
            )
        return point

    def _stretched(self, w: Array, scale: Array) -> list[Array]:
        """`scale` is one number, or one for each variable of the perturbation and then of the environment."""
        plain, centre = (jnp.concatenate(self.scenario(at, clip=False), -1) for at in (w, jnp.full_like(w, 0.5)))
        stretched = centre + jnp.broadcast_to(scale, plain.shape) * (plain - centre)
        return jnp.split(stretched, [self._perturbation.columns], -1)

    def _inputs(self, parts: list[Array], like: Array, level: Array | None = None) -> Array:
        z = _at_least_one(parts, like)
        if not self.coarse:
            return z
        marks = 0 if level is None else level == np.arange(self.coarse)
        return jnp.concatenate([z, jnp.full((*z.shape[:-1], self.coarse), 0.5) + 0.5 * marks], -1)

    def embed(self, x: Array, w: Array) -> Array:
        """The model's input for design `x` in scenario `w`: `unit(point(x, w))` without the detour."""
        first, second = self._halves(w)
        built = x[..., : self._design.size]
        if self._shaken is not None:
            built = self.built.unit(self._added(self.design(x, clip=False), self._perturbation.values(first, False)))
        return self._inputs([built, self._environment.embed(second)], x)

    def unit(self, point: Array) -> Array:
        """The model's input for a point."""
        parts = [self.built.unit(point[..., : self.split]), self._environment.seen(point[..., self.split : self.stop])]
        z = self._inputs(parts, point, point[..., self.stop :])
        return jnp.where(jnp.isnan(point).any(-1, keepdims=True), jnp.nan, z) if self._uncertain.features else z

    def is_true(self, z: Array) -> Array:
        """Whether a model input is on the true level of fidelity."""
        return (z[..., self.model_size - self.coarse :] == 0.5).all(-1)

    def _environment_at(self, z: Array) -> Array:
        return self._environment.nearest(z[..., self.built_size : self.built_size + self._environment.features])

    def decompose(self, z: Array, x: Array | None = None) -> tuple[Array, Array]:
        """The design (unless given) and the scenario that come nearest to a model input."""
        built, parts = z[..., : self.built_size], []
        if self._shaken is not None:
            target = self.built.values(built, clip=False)
            if x is None:
                centre = self._perturbation.values(jnp.full(self.perturbation_size, 0.5))
                shares = self._relative if self._relative.any() else False
                x = self.unit_design(jnp.where(shares, target / (1 + centre), target - centre))
            scale = self._scale(self.design(x))
            parts.append(
                jnp.clip(self._perturbation.unit((target - self.design(x)) / jnp.where(scale == 0, 1, scale)), 0, 1)
            )
        x = jnp.clip(_at_least_one([self._design.snap(built)], z), 0, 1) if x is None else x
        w = _at_least_one([*parts, self._environment_at(z)], z)
        return x, jnp.where(self.sets, jnp.clip(w, 0, 1), w) if self.random else jnp.clip(w, 0, 1)

    def from_unit(self, z: Array) -> Array:
        """The point for a model input."""
        built, level = z[..., : self.built_size], z[..., self.model_size - self.coarse :]
        design = self.built.values(built, clip=False)
        if self.lattice:
            finite = self.built.mask(lambda block: isinstance(block.source, Finite), "columns")
            design = jnp.where(finite, self.built.values(built), design)
        if self.coarse:
            level = jnp.where(level.max(-1, keepdims=True) > 0.75, level.argmax(-1, keepdims=True), self.coarse)
        u = self._environment.values(self._environment_at(z), clip=False, inside=False)
        return jnp.concatenate([design, u, level.astype(z.dtype)], axis=-1)
