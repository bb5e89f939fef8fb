"""A family of models: how its hyperparameters are laid out, and the model that they make of a sample.

The search sees the hyperparameters as one *position* in the unit cube. The likelihood is in `_likelihood.py`, and the
search itself in `_tuning.py`.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrobust._statement import sobol_table
from jaxrobust.kriging import _input_warp, _likelihood, _tuning
from jaxrobust.kriging._censoring import pseudo_observations
from jaxrobust.kriging._compound_kernels import Levelled
from jaxrobust.kriging._hyperparameters import NO_ASSUMPTIONS, Assumptions, Hyper, Hyperparameters, Sample, Sites
from jaxrobust.kriging._kernels import Bounds, Kernel
from jaxrobust.kriging._linalg import fitted_nugget, rounding_nugget
from jaxrobust.kriging._model import Model, build
from jaxrobust.kriging._warp import BOTH_TAILS, LINEAR, STRENGTHS, Warp
from jaxrobust.search import if_needed

# In the unit cube, from finer than any budget resolves to flat.
LOG_LENGTH_SCALES = (math.log(5e-3), math.log(100.0))
# Where a coarse fidelity may lack an input, none is flat, so that only that fidelity's sensitivity can explain a lack.
LOG_LENGTH_SCALES_OF_FIDELITIES = (math.log(5e-3), math.log(3.0))
# The bounds of `log_noise`, and the part of them in which fits start, for each kind of noise.
NOISE_BOUNDS = {"none": [], "known": [(-12.0, 16.0)], "estimate": [(-25.0, 4.0)], "guard": [(-33.0, -3.0)]}
NOISE_STARTS = {"none": [], "known": [(-2.2, 4.8)], "estimate": [(-9.05, -0.35)], "guard": [(-33.0, -18.0)]}
LEAST_VARIANCE = 1e-20  # of latent values, whose range is about one


class Ranges(NamedTuple):
    """An interval for each entry of `Hyperparameters`."""

    log_length_scales: Bounds
    shape: Bounds
    log_noise: Bounds
    input_warps: Bounds
    warp: Bounds

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """All the lower ends and all the upper ends, in the order of a position."""
        low, high = np.array([interval for part in self for interval in part]).T
        return low, high


@dataclass(frozen=True)
class Family:
    """Which model is fitted to an output, and how its hyperparameters are laid out.

    Attributes:
        kernel: The correlation function.
        trend: One of `TRENDS`.
        dimension: The number of inputs.
        noise: "none", "known", "estimate" or "guard". A guard is an estimated noise that its prior holds at the
            smallest nugget until the data insist, as they do for jumps and numerical noise.
        regularized: Whether to use the restricted likelihood and weak priors, rather than the textbook likelihood.
        warp: Whether to fit a warp of the output.
        evidence: The gain in log likelihood that a warp must bring.
        centred: Whether a "zero" trend is the sample's mean, as it is in the models of format 1.
        low_tails: Whether the warp may compress the low values of an output that has no limit.
        decades: For each input whose warp is fitted, how many decades it spans, and zero for the others. It is empty
            if there is none.
    """

    kernel: Kernel
    trend: str
    dimension: int
    noise: str = "none"
    regularized: bool = False
    warp: bool = False
    evidence: int = 0
    centred: bool = False
    low_tails: bool = True
    decades: tuple[int, ...] = ()

    @property
    def typical_log_scale(self) -> float:
        """The log of a likely length scale. Distances in the unit cube grow as the root of its dimension."""
        return math.log(0.3 * math.sqrt(self.dimension))

    def ranges(self) -> Ranges:
        """The lowest and highest value of each hyperparameter."""
        may_lack_inputs = isinstance(self.kernel, Levelled) and self.kernel.inputs > 0
        log_length_scales = LOG_LENGTH_SCALES_OF_FIDELITIES if may_lack_inputs else LOG_LENGTH_SCALES
        return Ranges(
            log_length_scales=[log_length_scales] * self.dimension,
            shape=self.kernel.shape_bounds(self.dimension),
            log_noise=NOISE_BOUNDS[self.noise],
            input_warps=_input_warp.strength_bounds(self.decades),
            warp=[STRENGTHS, (LINEAR, BOTH_TAILS)] if self.warp else [],
        )

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The hyperparameters at the lowest and the highest corner of the unit cube, each of shape `(size,)`."""
        return self.ranges().ends()

    def hyperparameters(self, position: Array) -> Hyperparameters:
        """The hyperparameters at a position `(size,)`."""
        low, high = self.bounds()
        flat = (position * (high - low) + low).astype(position.dtype)
        lengths = [len(part) for part in self.ranges()]
        return Hyperparameters(*jnp.split(flat, np.cumsum(lengths)[:-1]))

    def position(self, hyperparameters: Hyperparameters) -> Array:
        """The inverse of `hyperparameters`. A value beyond its bounds lies outside the unit cube."""
        low, high = self.bounds()
        flat = jnp.concatenate(hyperparameters)
        return ((flat - low) / (high - low)).astype(flat.dtype)

    def starts(self, shift: Array, n: int) -> Array:
        """Fresh positions: nearly isotropic, with length scales from short to long, and half of them unwarped.

        Args:
            shift: Uniform numbers that randomize the starts, shape `(size + 1,)`.
            n: How many to make.

        Returns:
            The positions, shape `(n, size)`.
        """
        likely = Ranges(
            log_length_scales=[(-0.25, 0.25)] * self.dimension,  # around the common scale below
            shape=self.kernel.shape_starts(self.dimension),
            log_noise=NOISE_STARTS[self.noise],
            # The half of the strengths that are negative are clipped to zero, and that of the kinds to LINEAR.
            input_warps=[(-0.7 * strongest, 0.7 * strongest) for _, strongest in self.ranges().input_warps],
            warp=[(1, 1), (-BOTH_TAILS, BOTH_TAILS)] if self.warp else [],
        )
        first, last = likely.ends()
        low, high = self.bounds()
        uniform = (sobol_table(n, len(low) + 1) + shift[None]) % 1
        if likely.input_warps:  # One start warps all its inputs alike.
            stop = len(low) - len(likely.warp)
            uniform = uniform.at[:, stop - len(likely.input_warps) : stop].set(uniform[:, stop - 1 : stop])

        # The extra coordinate sets the scale that all the length scales of one start share.
        common_log_scale = self.typical_log_scale + 3 * (uniform[:, -1:] - 0.4)
        is_length_scale = np.arange(len(low)) < self.dimension
        above_low = (first - low)[None] + (last - first)[None] * uniform[:, :-1]
        above_low += common_log_scale * is_length_scale[None]
        return jnp.clip(above_low / (high - low)[None], 0, 1)

    def initial(self) -> Hyper:
        """The state of the search before the first fit."""
        low, _ = self.bounds()
        size = len(low)
        return Hyper(self.starts(jnp.zeros(size + 1), 1)[0], jnp.zeros((size, size)))

    def decode(self, position: Array, sample: Sample, assumptions: Assumptions = NO_ASSUMPTIONS) -> _likelihood.Decoded:
        """The model that a position makes of a sample, before it is factorized."""
        return _likelihood.decode(self, position, sample, assumptions)

    def loss(self, position: Array, sample: Sample, assumptions: Assumptions = NO_ASSUMPTIONS) -> Array:
        """The negative log posterior density of a position, up to a constant."""
        return _likelihood.loss(self, position, sample, assumptions)

    def tune(
        self,
        sample: Sample,
        warm: Hyper,
        shift: Array,
        restarts: ArrayLike,
        warm_passes: ArrayLike,
        passes: int,
        rewarp: ArrayLike = False,
        assumptions: Assumptions = NO_ASSUMPTIONS,
    ) -> Hyper:
        """Minimize `loss`, by one descent from the last fit and others from fresh starts.

        Args:
            sample: The data.
            warm: The result of the last fit, or `initial()`.
            shift: Uniform numbers that randomize the fresh starts, shape `(size + 1,)`.
            restarts: The number of fresh starts, at most `FRESH_STARTS`.
            warm_passes: The most evaluations of the loss in the descent from `warm`.
            passes: The most evaluations in each other descent.
            rewarp: Whether the descent from `warm` first chooses its warp again.
            assumptions: Fixed hyperparameters and a prior.

        Returns:
            The best that was found. Its position holds the fixed length scales and shape too.
        """
        if sample.sides is not None:
            sample = sample._replace(sites=self._sites(warm.position, sample, sample.sides, assumptions))
        if self.warp:
            sample = sample._replace(is_crowded=_likelihood.crowded(sample))
        effort = _tuning.Effort(restarts, warm_passes, passes, rewarp)
        return _tuning.tune(self, sample, warm, shift, effort, assumptions)

    def model(
        self,
        position: Array,
        sample: Sample,
        believed: Array | None = None,
        sharp: bool = False,
        assumptions: Assumptions = NO_ASSUMPTIONS,
        firm: bool = False,
    ) -> tuple[Model, Warp]:
        """Condition on a sample, with the hyperparameters at a position.

        Args:
            position: The hyperparameters, shape `(size,)`.
            sample: The data.
            believed: The points to fantasize, shape `(n,)`, as in `build`.
            sharp: Whether to use only the nugget that rounding needs, instead of the usual one.
            assumptions: Needed only if they fix the process variance.
            firm: Whether to be sure of the side of points whose bound is the limit, and which are clearly beyond it.

        Returns:
            The model of the latent values, and the warp that maps outputs to them.
        """
        decoded = self.decode(position, sample, assumptions)
        dtype = decoded.values.dtype
        nugget = jnp.asarray(fitted_nugget(len(decoded.values), dtype), dtype)
        if sharp:
            nugget = jnp.minimum(nugget, rounding_nugget(sample.mask.sum() * decoded.prior.rows_per_point, dtype))
        if sample.sides is not None:
            decoded = self._with_pseudo_observations(decoded, sample, sample.sides, nugget, firm)
        model = self._conditioned(decoded, sample.mask, nugget, believed)
        return dataclasses.replace(model, variance=jnp.maximum(model.variance, LEAST_VARIANCE)), decoded.warp

    def _conditioned(
        self, decoded: _likelihood.Decoded, mask: Array, nugget: Array | None, fantasized: Array | None = None
    ) -> Model:
        return build(
            decoded.prior,
            decoded.values,
            mask,
            decoded.noise_ratios,
            variance=decoded.variance,
            nugget=nugget,
            fantasized=fantasized,
            restricted=self.regularized,
        )

    def _sites(self, position: Array, sample: Sample, sides: Array, assumptions: Assumptions) -> Sites:
        """The pseudo-observations at a position if the sample has only bounds, and otherwise zeros."""

        def of_bounds() -> Sites:
            decoded = self.decode(position, sample, assumptions)
            replaced = self._with_pseudo_observations(decoded, sample, sides, None)
            return Sites(replaced.values, replaced.noise_ratios - decoded.noise_ratios)

        zeros = jnp.zeros(len(sides), position.dtype)
        return if_needed(sample.has_only_bounds, of_bounds, Sites(zeros, zeros))

    def _with_pseudo_observations(
        self, decoded: _likelihood.Decoded, sample: Sample, sides: Array, nugget: Array | None, firm: bool = False
    ) -> _likelihood.Decoded:
        """Replace each censored value by a noisy one. The process variance comes from the exact values alone.

        Without any of those it is one, and the trend needs a start: each bound is first taken for a value one
        deviation beyond it, with a noise of that size.
        """
        is_guessed = sample.mask & sample.has_only_bounds
        guessed = decoded._replace(
            values=decoded.values + is_guessed * sides, noise_ratios=decoded.noise_ratios + is_guessed
        )
        first = self._conditioned(guessed, sample.exact | is_guessed, nugget)
        variance = decoded.variance
        if variance is None:
            freedom = _likelihood.degrees_of_freedom(self, sample, terms=len(first.coefficients))
            variance = jnp.where(sample.has_only_bounds, 1, first.variance + sample.extra_sum_of_squares / freedom)
        noise = decoded.noise_ratios * first.variance
        first = dataclasses.replace(first, variance=variance, noise=guessed.noise_ratios * variance)
        is_firmed = sample.values[:, 0] == jnp.asarray(sample.limit) if firm else None
        values, noises = pseudo_observations(first, decoded.values, sides, noise, is_firmed)
        return decoded._replace(values=values, noise_ratios=decoded.noise_ratios + noises / variance, variance=variance)
