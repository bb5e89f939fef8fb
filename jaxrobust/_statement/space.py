"""The three coordinate systems of a problem, and the maps between them."""

from __future__ import annotations

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement import checks
from jaxrobust._statement.blocks import Blocks, Uncertainty, Unordered, inward, to_score
from jaxrobust._statement.coordinates import Numbers, Ordered
from jaxrobust._statement.copula_blocks import CopulaBlocks, blocks_of
from jaxrobust._statement.distributions import Distribution
from jaxrobust._statement.enumeration import every_outcome, every_value, with_every_scenario
from jaxrobust._statement.equalities import Equalities
from jaxrobust._statement.lattice import Lattice
from jaxrobust._statement.nearby import DIGITS_KEPT, Held
from jaxrobust._statement.sampling import corners, normal_samples, spread
from jaxrobust._statement.sets import Ball, Box
from jaxrobust._statement.skeleton import array, library
from jaxrobust._statement.variables import Finite, Mixed, Part, is_logarithmic, parts_of

LEAST_SHARE = 1e-2  # On a logarithmic scale, a built design goes no lower than this share of its lower bound.


class Space:
    """The coordinates of one task, as `task.space` or `posterior.space`. Every map acts on the last axis.

    | name | what it is | length |
    |---|---|---|
    | point | what the simulator receives, `[design + delta, u]`, in the user's units | `point_size` |
    | `x` | a design, in the unit cube that methods search | `design_size` |
    | `w` | a scenario, which is the perturbation `delta` and then the environment `u`, likewise | `scenario_size` |
    | `z` | a point as the models see it, scaled to a unit cube | `model_size` |

    The coordinate of a random variable is linear in its normal score, with the cube spanning four standard deviations
    each way, so a sample may leave the cube. A fixed variable has none, but for one in `z` if earlier data vary it. The
    three cubes each have at least one coordinate, which is idle if nothing is free.

    Attributes:
        design_size, scenario_size, model_size, point_size: as in the table.
        perturbation_size, environment_size: how many coordinates of `w` belong to each.
        built_size: how many of the first coordinates of `z` describe the design as it is built.
        split, stop: where `u` starts and ends in a point. The index of a fidelity may follow it.
        lattice: the design's discrete coordinates and linear equalities as a search takes them, or None.
        random: whether any uncertain variable has a distribution.
        sets: which coordinates of `w` belong to sets rather than to distributions. Shape `(scenario_size,)`.
        relative: which design variables are perturbed by a share of their value. Shape `(split,)`.
        coarse: how many fidelities lie below the true one. Each has one of the last coordinates of `z`, which is one
            for a call at that fidelity, and otherwise a half.

    Examples:
        >>> import jax.numpy as jnp
        >>> space = rb.Problem(None, rb.Box(0, 10), rb.Box(-1, 1)).space
        >>> space.point(jnp.array([0.25]), jnp.array([1.0])).tolist()
        [2.5, 1.0]
    """

    def __init__(
        self,
        design: Box | Mixed | None,
        perturbation: Uncertainty | None,
        environment: Uncertainty | None,
        coarse: int = 0,
        equalities: Equalities | None = None,
        held: Held | None = None,
    ) -> None:
        self._design = Blocks(parts_of(design))
        self._perturbation = blocks_of(perturbation)
        self._environment = blocks_of(environment)
        self._uncertain = Blocks((*parts_of(perturbation), *parts_of(environment)))

        self.coarse = coarse
        self.split = self._design.columns
        self.stop = self.split + self._environment.columns
        self.point_size = self.stop + bool(coarse)

        self._is_perturbed = None if perturbation is None else perturbation.varies
        self.relative = np.zeros(self.split, bool)
        if isinstance(perturbation, Mixed) and perturbation.relative:
            self.relative = np.array(perturbation.relative, bool)

        self.perturbation_size = self._perturbation.size
        self.environment_size = self._environment.size
        self.built_size = self._built_layout().features
        self.design_size = max(self._design.size, 1)
        self.scenario_size = max(self._uncertain.size, 1)
        self._held = held
        self._free_size = max(self.built_size + self._environment.features, 1)
        self.model_size = self._free_size + (0 if held is None else len(held.columns)) + coarse

        self.random = any(block.random for block in self._uncertain.each)
        self.sets = np.zeros(self.scenario_size, bool)
        self.sets[: self._uncertain.size] = self._uncertain.mask(lambda block: not block.random)
        has_discrete = self._design.mask(lambda block: isinstance(block.source, Finite)).any()
        self.lattice = Lattice(self._design, equalities) if has_discrete or equalities else None

    # What the coordinates stand for.

    @functools.cached_property
    def built(self) -> Blocks:
        """The coordinates of the designs as they are built: their box, widened by the perturbation."""
        if self._is_perturbed is None:
            return self._design
        extremes = array(
            [self._perturbed(end, delta) for end in self._design.extent() for delta in self._perturbation.extent()]
        )
        return self._widened(extremes.min(0), extremes.max(0))

    def _built_layout(self) -> Blocks:
        """`built` without its bounds, which may be traced and are not needed to count coordinates."""
        return self._widened(np.zeros(self.split), np.zeros(self.split))

    def _widened(self, lower: Numbers, upper: Numbers) -> Blocks:
        """The design's blocks, with these bounds for those that are perturbed."""
        if self._is_perturbed is None:
            return self._design
        parts: list[Part] = []
        start = 0
        for block in self._design.each:
            own = slice(start, start + block.columns)
            start = own.stop
            is_linear_box = isinstance(block.source, Box) and not block.source.log
            if not (is_linear_box or self._is_perturbed[own].any()):
                parts.append(block.source)
                continue
            # An added perturbation may reach zero, so only a relative one keeps a logarithmic scale.
            log = is_logarithmic(block.source) and self.relative[own].any()
            least = lower[own]
            if log:
                least = library((lower, block.lower)).maximum(least, LEAST_SHARE * block.lower)
            varies = block.source.varies | self._is_perturbed[own]
            box = object.__new__(Box)  # The constructor would check the bounds, and infer `varies` from them.
            checks.assign(box, lower=least, upper=upper[own], varies=varies, log=log)
            parts.append(box)
        return Blocks(parts)

    def _perturbation_unit(self, design: Numbers) -> Numbers | int:
        """By how much a perturbation of one moves each variable."""
        if not self.relative.any():
            return 1
        return library(design).where(self.relative, design, 1)

    def _perturbed(self, design: Numbers, delta: Numbers) -> Numbers:
        return design + delta * self._perturbation_unit(design)

    @property
    def discrete(self) -> np.ndarray:
        """Which coordinates of `x` belong to discrete variables. Shape `(design_size,)`."""
        return np.zeros(self.design_size, bool) if self.lattice is None else self.lattice.discrete

    @property
    def scored(self) -> np.ndarray:
        """Which coordinates of `z` stand for normal scores. Shape `(model_size,)`."""
        mask = self._environment.mask(lambda block: isinstance(block.source, Distribution), "features")
        return np.pad(mask, (self.built_size, self.model_size - self.built_size - len(mask)))

    @property
    def owners(self) -> tuple[np.ndarray, np.ndarray]:
        """The column of a point that each coordinate of `z` stands for, and the same for `w`."""
        of_z = np.append(self._built_layout().owners("features"), self.split + self._environment.owners("features"))
        of_w = np.append(self._perturbation.owners("size"), self.split + self._environment.owners("size"))
        return of_z, of_w

    @property
    def decades(self) -> np.ndarray:
        """How many decades each coordinate of `z` spans, rounded up, if a model may warp it. Shape `(model_size,)`.

        It is zero unless the variable is positive, spans more than a decade, and is on a linear scale. It is zero too
        under a random perturbation, whose average relies on a kernel that is the same all along the variable.
        """
        of_columns = np.zeros(self.stop, int)
        start = 0
        for block in (*self._design.each, *self._environment.each):
            of_columns[start : start + block.columns] = block.decades
            start += block.columns
        if self._is_perturbed is not None and any(block.random for block in self._perturbation.each):
            of_columns[: self.split] *= ~self._is_perturbed
        columns, _ = self.owners
        return np.pad(of_columns[columns], (0, self.model_size - len(columns)))

    @property
    def balls(self) -> tuple[tuple[int, int], ...]:
        """The start and the stop of each run of coordinates of `w` that lies in a ball."""
        spans = self._uncertain.spans()
        return tuple((start, start + block.size) for block, start in spans if isinstance(block.source, Ball))

    @property
    def dimension(self) -> int:
        """How many variables the model has, counting a choice as one and leaving out the fidelity and held ones."""
        further_options = sum(block.size - 1 for block, _ in self._design.spans() if isinstance(block, Unordered))
        return self._free_size - further_options

    @property
    def combinations(self) -> int | None:
        """How many different points there are, or None if they are not finitely many or there are fidelities."""
        free = [block.source for block in (*self._design.each, *self._uncertain.each) if block.size]
        counts = [source.count for source in free if isinstance(source, Finite)]
        if not free or len(counts) < len(free) or self.coarse:
            return None
        return math.prod(counts)

    # Candidates and samples.

    def snap(self, x: Array) -> Array:
        """Valid unit designs near `x`, of shape `(..., design_size)`: on their levels, and on any linear equality."""
        return x if self.lattice is None else self.lattice.snap(x)

    def designs(self, key: Array, n: int, near: Array | None = None) -> Array:
        """Valid unit designs that are spread over the cube.

        Args:
            key: a JAX random key.
            n: how many.
            near: designs of shape `(count, design_size)`, around which half of them are then to lie.

        Returns:
            Shape `(n, design_size)`.
        """
        return self.snap(spread(jax.random.uniform(key, (self.design_size,)), n, near))

    def cases(self, key: Array, n: int) -> Array:
        """Members of the sets, as unit scenarios: corners, inner points, and every listed scenario.

        Args:
            key: a JAX random key.
            n: how many, unless `cover` needs another number.

        Returns:
            Shape `(rows, scenario_size)`.
        """
        return self.cover(corners(jax.random.uniform(key, (self.scenario_size,)), n))

    def cover(self, w: Array) -> Array:
        """Make every combination of the listed `rb.Scenarios` occur among some unit scenarios.

        Args:
            w: shape `(n, scenario_size)`.

        Returns:
            Those rows, repeated or cut, with the coordinates of the listed scenarios set. Without any, it is `w`.
        """
        return with_every_scenario(self._uncertain, int(self.sets.sum()), w)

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
        outcomes = self.outcomes(n)
        if outcomes is not None:
            return outcomes
        random = np.flatnonzero(~self.sets)
        scores, weights = normal_samples(key, n, len(random), tail)
        return jnp.zeros((n, self.scenario_size)).at[:, random].set(scores), weights

    def outcomes(self, most: int) -> tuple[Array, Array] | None:
        """Every outcome, if all that is random is `rb.Samples` that are independent of each other.

        Args:
            most: the most combinations of their values that the caller can take.

        Returns:
            The scores and the weights as in `draw`, or None if there are more outcomes than that, or none.
        """
        if isinstance(self._perturbation, CopulaBlocks) or isinstance(self._environment, CopulaBlocks):
            return None
        return every_outcome(self._uncertain, self.scenario_size, most)

    def sample(self, xi: Array, case: Array | None = None) -> Array:
        """Turn standard normal scores into unit scenarios that follow the distributions.

        Args:
            xi: shape `(..., scenario_size)`.
            case: a unit scenario at which the sets are held. Without it, normal scores fill them evenly.

        Returns:
            Shape `(..., scenario_size)`.
        """
        w = _joined_or_idle([self._uncertain.sample(xi[..., : self._uncertain.size])], xi)
        if case is None:
            return w
        return jnp.where(jnp.broadcast_to(self.sets, w.shape), jnp.broadcast_to(case, w.shape), w)

    def scores(self, w: Array) -> Array:
        """The normal scores of the unit coordinates of random variables. It is the inverse of `sample` for those."""
        return to_score(w)

    def every_point(self) -> tuple[Array, Array]:
        """All the `combinations` of a finite space.

        Returns:
            The unit designs, of shape `(combinations, design_size)`, and the unit scenario of each.
        """
        table = every_value([*self._design.each, *self._uncertain.each])
        x = _joined_or_idle([self._design.unit(table[:, : self.split])], table)
        delta, u = jnp.split(table[:, self.split :], [self._perturbation.columns], axis=1)
        w = _joined_or_idle([self._perturbation.unit(delta), self._environment.unit(u)], table)
        return x, w

    def nominal_perturbation(self, w: Array) -> Array:
        """The same unit scenarios with the perturbation at its centre."""
        return w.at[..., : self.perturbation_size].set(0.5)

    # From the unit cubes to the user's units.

    def design(self, x: Array, clip: bool = True) -> Array:
        """A design in the user's units.

        Args:
            x: shape `(..., design_size)`.
            clip: whether to make it valid. Otherwise it is smooth in `x`, and may lie out of bounds or between levels.

        Returns:
            Shape `(..., split)`.
        """
        return self._design.values(x[..., : self._design.size], clip)

    def scenario(self, w: Array, clip: bool = True) -> tuple[Array, Array]:
        """A scenario in the user's units.

        Args:
            w: shape `(..., scenario_size)`.
            clip: as in `design`.

        Returns:
            The perturbation and the environment. The last axis of either is empty if the task has none.
        """
        of_perturbation, of_environment = self._parts_of_scenario(w)
        return self._perturbation.values(of_perturbation, clip), self._environment.values(of_environment, clip)

    def _parts_of_scenario(self, w: Array) -> tuple[Array, Array]:
        cut = self.perturbation_size
        return w[..., :cut], w[..., cut : cut + self.environment_size]

    def joined(self, design: Array, delta: Array, u: Array) -> Array:
        """The point at the true fidelity, for values in the user's units as `design` and `scenario` give them."""
        built = design if self._is_perturbed is None else self._perturbed(design, delta)
        parts = [built, u]
        if self.coarse:
            parts.append(jnp.full((*u.shape[:-1], 1), self.coarse, u.dtype))
        return jnp.concatenate(parts, -1)

    def point(self, x: Array, w: Array, scale: Array | None = None) -> Array:
        """What the simulator receives for a design in a scenario.

        Args:
            x: shape `(..., design_size)`.
            w: shape `(..., scenario_size)`, with the same leading axes.
            scale: stretches the uncertainty about its centre, and then nothing is clipped. It is one number, or one
                for each variable of the perturbation and then of the environment.

        Returns:
            Shape `(..., point_size)`.
        """
        if scale is not None:
            return self.joined(self.design(x, clip=False), *self._stretched(w, scale))
        point = self.joined(self.design(x), *self.scenario(w))
        if self._is_perturbed is None or self.random:
            return point
        # Rounding must not carry the sum of a design and a bounded perturbation beyond the sum of their bounds.
        lower, upper = inward(*self.built.extent(), dtype=point.dtype)
        return point.at[..., : self.split].set(jnp.clip(point[..., : self.split], lower, upper))

    def _stretched(self, w: Array, scale: Array) -> list[Array]:
        values = jnp.concatenate(self.scenario(w, clip=False), -1)
        centre = jnp.concatenate(self.scenario(jnp.full_like(w, 0.5), clip=False), -1)
        stretched = centre + jnp.broadcast_to(scale, values.shape) * (values - centre)
        return jnp.split(stretched, [self._perturbation.columns], -1)

    def from_unit(self, z: Array) -> Array:
        """The points, of shape `(..., point_size)`, for model inputs of shape `(..., model_size)`."""
        built = z[..., : self.built_size]
        design = self.built.values(built, clip=False)
        if self.lattice is not None:
            is_finite = self.built.mask(lambda block: isinstance(block.source, Finite), "columns")
            design = jnp.where(is_finite, self.built.values(built), design)
        parts = [design, self._environment.values(self._environment_at(z), clip=False, inside=False)]
        if self.coarse:
            marks = self._fidelity_marks(z)
            is_coarse = marks.max(-1, keepdims=True) > 0.75
            parts.append(jnp.where(is_coarse, marks.argmax(-1, keepdims=True), self.coarse).astype(z.dtype))
        points = jnp.concatenate(parts, axis=-1)
        return points if self._held is None else self._held.placed(points, self._held_inputs(z))

    # Into and between the unit cubes.

    def unit_design(self, design: Array) -> Array:
        """The valid unit designs that are nearest to designs of shape `(..., split)` in the user's units."""
        return self._valid_design(self._design.unit(design))

    def _valid_design(self, x: Array) -> Array:
        return jnp.clip(_joined_or_idle([self._design.snap(x)], x), 0, 1)

    def unit(self, point: Array) -> Array:
        """The model inputs, of shape `(..., model_size)`, for points of shape `(..., point_size)`."""
        built = self.built.unit(point[..., : self.split])
        environment = self._environment.seen(point[..., self.split : self.stop])
        z = self._completed(_joined_or_idle([built, environment], point), point)
        if not self._uncertain.features:
            return z
        # The features of a listed scenario are looked up, which would turn a row of padding into a point.
        return jnp.where(jnp.isnan(point).any(-1, keepdims=True), jnp.nan, z)

    def embed(self, x: Array, w: Array) -> Array:
        """The model input for a design in a scenario. It is `unit(point(x, w))`, but unclipped and so smooth in `x`.

        Args:
            x: shape `(..., design_size)`.
            w: shape `(..., scenario_size)`, with the same leading axes.

        Returns:
            Shape `(..., model_size)`.
        """
        of_perturbation, of_environment = self._parts_of_scenario(w)
        built = x[..., : self._design.size]
        if self._is_perturbed is not None:
            delta = self._perturbation.values(of_perturbation, clip=False)
            built = self.built.unit(jnp.asarray(self._perturbed(self.design(x, clip=False), delta)))
        return self._completed(_joined_or_idle([built, self._environment.embed(of_environment)], x))

    def decompose(self, z: Array, x: Array | None = None) -> tuple[Array, Array]:
        """The design and the scenario that come nearest to a model input.

        Args:
            z: shape `(..., model_size)`.
            x: the unit design, if it is given already. Otherwise it is the one that needs the least perturbation.

        Returns:
            The unit design and the unit scenario.
        """
        built = z[..., : self.built_size]
        parts = [self._environment_at(z)]
        if self._is_perturbed is not None:
            target = self.built.values(built, clip=False)
            if x is None:
                x = self._least_perturbed_design(target)
            parts.insert(0, self._perturbation_between(self.design(x), target))
        elif x is None:
            x = self._valid_design(built)

        w = _joined_or_idle(parts, z)
        if self.random:  # A random variable may lie outside the cube.
            return x, jnp.where(np.broadcast_to(self.sets, w.shape), jnp.clip(w, 0, 1), w)
        return x, jnp.clip(w, 0, 1)

    def _least_perturbed_design(self, built: Array) -> Array:
        centre = self._perturbation.values(jnp.full(self.perturbation_size, 0.5))
        centre = jnp.broadcast_to(centre, built.shape)
        is_relative = np.broadcast_to(self.relative, built.shape)
        return self.unit_design(jnp.where(is_relative, built / (1 + centre), built - centre))

    def _perturbation_between(self, design: Array, built: Array) -> Array:
        """The unit coordinates of the perturbation that takes a design nearest to a built one."""
        unit = self._perturbation_unit(design)
        delta = (built - design) / jnp.where(unit == 0, 1, unit)
        return jnp.clip(self._perturbation.unit(delta), 0, 1)

    def _environment_at(self, z: Array) -> Array:
        return self._environment.nearest(z[..., self.built_size : self.built_size + self._environment.features])

    def is_true(self, z: Array) -> Array:
        """Whether each model input, of shape `(..., model_size)`, is of the problem itself. Shape `(...)`.

        Such an input is at the true fidelity, with each fixed variable at its value and each discrete one on a level.
        """
        is_true = (z[..., self._free_size :] == 0.5).all(-1)
        is_ordered = self.built.mask(lambda block: isinstance(block, Ordered), "columns")
        if not is_ordered.any():
            return is_true
        built = z[..., : self.built_size]
        levels = self.built.values(built)[..., is_ordered]
        offsets = self.built.values(built, clip=False)[..., is_ordered] - levels
        lower, upper = self.built.extent()
        rounding = jnp.broadcast_to(4 * jnp.finfo(z.dtype).eps * (upper - lower)[is_ordered], levels.shape)
        return is_true & (jnp.abs(offsets) <= 2 * DIGITS_KEPT * jnp.abs(levels) + rounding).all(-1)

    def is_elsewhere(self, z: Array) -> Array:
        """Whether each model input, of shape `(..., model_size)`, has a fixed variable at another value."""
        return (self._held_inputs(z) != 0.5).any(-1)

    def _held_inputs(self, z: Array) -> Array:
        return z[..., self._free_size : self.model_size - self.coarse]

    def _fidelity_marks(self, z: Array) -> Array:
        return z[..., self.model_size - self.coarse :]

    def _completed(self, z: Array, point: Array | None = None) -> Array:
        """Append the inputs of held variables and the marks of a fidelity: those of a point, or else the true ones."""
        if self._held is not None:
            at_their_values = jnp.full((*z.shape[:-1], len(self._held.columns)), 0.5)
            z = jnp.concatenate([z, at_their_values if point is None else self._held.inputs(point)], -1)
        if not self.coarse:
            return z
        marks = jnp.full((*z.shape[:-1], self.coarse), 0.5)
        if point is not None:
            fidelity = point[..., self.stop :]
            marks = jnp.where(fidelity == np.broadcast_to(np.arange(self.coarse), marks.shape), 1.0, marks)
        return jnp.concatenate([z, marks], -1)


def _joined_or_idle(parts: list[Array], like: Array) -> Array:
    """The parts side by side or, if they are all empty, one idle coordinate. `like` has their leading axes."""
    joined = jnp.concatenate([like[..., :0], *parts], axis=-1)
    return joined if joined.shape[-1] else jnp.full((*like.shape[:-1], 1), 0.5)
