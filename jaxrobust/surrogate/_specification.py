"""Which model is fitted to each output, and how often."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrobust import kriging
from jaxrobust._statement import Task, array, checks, known, traced
from jaxrobust.kriging import (
    MANY_INPUTS,
    TRENDS,
    Assumptions,
    Blend,
    Family,
    Hyper,
    Kernel,
    Levelled,
    Sample,
    linear_warp,
)
from jaxrobust.surrogate._regressor import Observations, Regressor

FIRST_RESTARTS = 2  # fresh starts, while there is no earlier fit to follow
FIRST_PASSES = 20  # from the usual guess, at that time
NEW_RANGE = 0.2  # a change in an output's range by this share calls for another look at its warp
FRESH_PASSES = 15  # of a fresh start, with two more for each variable up to `MANY_INPUTS`
FRESH_GROWTH_OF_MANY = 1.2  # the most with many variables, since only a fresh start revives one that has dropped out


@dataclass(frozen=True, kw_only=True)
class Specification(Regressor):
    """The Kriging model of each output.

    A `Loop` also warps, screens and calibrates it. The methods that it has as a `Regressor` are for a model of your own
    to build on, and do none of that.

    Args:
        kernel, trend: as in `rb.kriging.fit`.
        warp: fit a monotone transform of the output, from linear to logarithmic. With "high", that of an
            objective tames only its high values, which leaves a minimum as distinct as it is.
        evidence: the gain in log likelihood that the transform must bring.
        screen: look for clipped values, sentinel values and outliers, and model them as such.
        nugget: for a simulator without noise. "guard" is fitted, and stays tiny unless the data insist. "sharp" is
            that without the margin for rounding, for answers that do not rest on the model. "none" interpolates.
        plain: textbook Kriging, which is fitted by maximum likelihood and takes its variance as it comes. Otherwise
            the likelihood is the restricted one, with weak priors, and the variance is raised to match recent errors.
            A warp of each positive input whose range is wide is then fitted too.
        length_scales, shape, log_prior: as in `rb.kriging.fit`, for every output, with the inputs in the unit cube.
    """

    kernel: Kernel = Blend()  # noqa: RUF009
    trend: str = "constant"
    warp: bool | str = True
    evidence: int = 0
    screen: bool = True
    nugget: str = "guard"
    plain: bool = False
    length_scales: float | tuple[float, ...] | None = None
    shape: float | tuple[float, ...] | None = None
    log_prior: Callable[[Array, Array, Array], ArrayLike] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise TypeError(f"kernel must be such as rb.kriging.Matern52(), got {self.kernel!r}")
        checks.choice("trend", self.trend, TRENDS)
        if self.warp not in (True, False, "high"):
            raise ValueError(f'warp must be True, False or "high", got {self.warp!r}')
        checks.choice("nugget", self.nugget, ("guard", "sharp", "none"))
        for name in ("length_scales", "shape"):
            if getattr(self, name) is not None:
                checks.assign(self, **{name: _fixed(name, getattr(self, name))})
        if self.length_scales is not None and (known(self.length_scales) <= 0).any():
            raise ValueError(f"length_scales must be positive, or NaN for those to be fitted; got {self.length_scales}")
        if not (self.log_prior is None or callable(self.log_prior)):
            raise TypeError(f"log_prior must be a function of (length_scales, shape, noise_ratio): {self.log_prior!r}")

    def _family(self, observations: Observations) -> Family:
        noise = "known"
        if observations.noise is None:
            noise = "none" if self.nugget == "none" else "guard"
        elif isinstance(observations.noise, str):
            noise = "estimate"
        return Family(self.kernel, self.trend, observations.points.shape[1], noise, regularized=not self.plain)

    def start(self, observations: Observations, key: Array) -> Hyper:
        return self._family(observations).initial()

    def fit(self, observations: Observations, last: Hyper, key: Array) -> Hyper:
        effort = Effort(jnp.int32(1), jnp.int32(FIRST_PASSES), rewarp=jnp.array(False))
        return tuned(self._family(observations), _sample(observations), last, effort, key, assumptions_of(self))

    def condition(self, parameters: Hyper, observations: Observations) -> kriging.Model:
        model, warp = self._family(observations).model(parameters.position, _sample(observations))
        # That model is of the values under a linear map of its own, which is undone here.
        shift = warp.backward(jnp.zeros_like(warp.span))
        return dataclasses.replace(
            model,
            values=jnp.where(model.mask, warp.backward(model.values), 0),
            weights=warp.span * model.weights,
            coefficients=(warp.span * model.coefficients).at[:1].add(shift),
            noise=warp.span**2 * model.noise,
            variance=warp.span**2 * model.variance,
        )

    def moments(self, conditioned: kriging.Model, z: Array) -> tuple[Array, Array]:
        return kriging.predict(conditioned, z)

    def covariance(self, conditioned: kriging.Model, a: Array, b: Array) -> Array:
        return kriging.covariance(conditioned, a, b)

    def paths(self, conditioned: kriging.Model, key: Array, count: int) -> kriging.Paths:
        return kriging.sample_paths(conditioned, key, count)

    def noise(self, conditioned: kriging.Model) -> Array:
        return conditioned.noise.mean(where=conditioned.mask)


def _fixed(name: str, given: object) -> tuple[float, ...]:
    """Hyperparameters as a tuple, in which NaN stands for one that is fitted."""
    try:
        values = array(given)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, or one for each entry; got {given!r}") from None
    return tuple(values.ravel() if traced(values) else values.ravel().tolist())


def _sample(observations: Observations) -> Sample:
    noise = observations.noise
    variances = jnp.zeros_like(observations.values) if isinstance(noise, str) or noise is None else noise
    return Sample(observations.points, observations.values[:, None], observations.mask, variances)


def assumptions_of(model: Specification) -> Assumptions:
    """The hyperparameters that a specification fixes, and its prior."""

    def one_or_each(values: float | tuple[float, ...] | None) -> Array | None:
        return None if values is None else jnp.squeeze(jnp.asarray(values, float))

    return Assumptions(one_or_each(model.length_scales), one_or_each(model.shape), log_prior=model.log_prior)


def check_fixed(model: Specification, task: Task) -> None:
    """Refuse fixed hyperparameters that are neither one for all nor one for each."""
    ranges = family_of(model, task).ranges()
    for name, given, wanted in (
        ("length_scales", model.length_scales, len(ranges.log_length_scales)),
        ("shape", model.shape, len(ranges.shape)),
    ):
        if given is not None and np.size(known(given)) not in (1, wanted):
            raise ValueError(f"{name} must be one number, or {wanted} for this model and problem; got {given}")


def family_of(model: Specification, task: Task) -> Family:
    """The family of Kriging models that a specification stands for on a task."""
    if task.noise is None:
        noise = "none" if model.nugget == "none" else "guard"
    elif isinstance(task.noise, str) and not task.returns_noise:
        noise = "estimate"
    else:
        noise = "known"
    kernel = model.kernel
    if task.fidelities is not None:
        kernel = Levelled(kernel, task.space.coarse, inputs=task.space.model_size - task.space.coarse)
    decades = task.space.decades
    warps_inputs = not model.plain and model.length_scales is None and model.log_prior is None
    return Family(
        kernel,
        model.trend,
        task.space.model_size,
        noise,
        regularized=not model.plain,
        warp=bool(model.warp) and task.noise is None,
        evidence=model.evidence,
        low_tails=model.warp != "high",
        decades=tuple(decades.tolist()) if decades.any() and warps_inputs else (),
    )


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """When the hyperparameters are fitted again. They drift slowly, so most steps need only a few passes.

    Args:
        growth: the factor by which the data grow between two fits that start from the last.
        fresh_growth: the same between two fits that also try a fresh start. Beyond 20 variables it is at most 1.2.
        passes: the most evaluations of the likelihood in a fit that starts from the last.
    """

    growth: float = 1.02
    fresh_growth: float = 1.15
    passes: int = 4

    def __post_init__(self) -> None:
        checks.non_negative("growth", (self.growth, self.fresh_growth))
        checks.count("passes", self.passes)


class Fit(NamedTuple):
    """The hyperparameters of each output, and what decides when they are fitted again.

    Attributes:
        size_at_fit, size_at_fresh_start: how many points there were at the last fit, and at the last that also tried
            a fresh start.
        spans: the range of each output when its warp was last chosen.
    """

    hyper: Hyper
    size_at_fit: Array
    size_at_fresh_start: Array
    spans: Array


def unfitted(family: Family, outputs: int) -> Fit:
    """The state before the first fit."""
    hyper = jax.tree.map(lambda leaf: jnp.stack([leaf] * outputs), family.initial())
    return Fit(hyper, jnp.int32(0), jnp.int32(0), jnp.zeros(outputs))


class Effort(NamedTuple):
    """How hard to search for the hyperparameters of each output. The fields are arguments of `Family.tune`."""

    restarts: Array
    warm_passes: Array
    rewarp: Array


def scheduled(schedule: Schedule, family: Family, fit: Fit, samples: Sample) -> tuple[Effort, Fit]:
    """The effort that the schedule calls for, which is often none, and the fit with that effort counted as made."""
    size = samples.mask.any(0).sum(dtype=jnp.int32)
    is_first = fit.size_at_fit == 0
    fit_is_due = size >= schedule.growth * fit.size_at_fit
    fresh_start_is_due = size >= schedule.fresh_growth * fit.size_at_fresh_start
    if family.dimension > MANY_INPUTS:
        fresh_start_is_due |= size >= FRESH_GROWTH_OF_MANY * fit.size_at_fresh_start
    spans = jax.vmap(linear_warp)(samples.values[:, :, 0], samples.mask).span
    warp_is_due = fresh_start_is_due | (jnp.abs(spans - fit.spans) > NEW_RANGE * fit.spans)

    restarts = jnp.where(is_first, FIRST_RESTARTS, fresh_start_is_due.astype(int))
    passes = jnp.where(is_first, FIRST_PASSES, jnp.where(fit_is_due | fresh_start_is_due, schedule.passes, 0))
    passes_for_the_warp = (warp_is_due & family.warp) * schedule.passes
    effort = Effort(jnp.full(len(spans), restarts), jnp.maximum(passes, passes_for_the_warp), warp_is_due)
    return effort, Fit(
        hyper=fit.hyper,
        size_at_fit=jnp.where(fit_is_due, size, fit.size_at_fit),
        size_at_fresh_start=jnp.where(fresh_start_is_due, size, fit.size_at_fresh_start),
        spans=jnp.where(warp_is_due, spans, fit.spans),
    )


def tuned(family: Family, sample: Sample, hyper: Hyper, effort: Effort, key: Array, assumptions: Assumptions) -> Hyper:
    """The hyperparameters of one output after a search with that effort."""
    if type(family.kernel) is Blend and all(part is None for part in assumptions):
        return _tuned_as_usual(family, sample, hyper, effort, key, assumptions)
    return _tuned(family, sample, hyper, effort, key, assumptions)


def _tuned(family: Family, sample: Sample, hyper: Hyper, effort: Effort, key: Array, assumptions: Assumptions) -> Hyper:
    shift = jax.random.uniform(key, (len(hyper.position) + 1,))
    fresh_passes = FRESH_PASSES + 2 * min(family.dimension, MANY_INPUTS)
    return family.tune(
        sample, hyper, shift, effort.restarts, effort.warm_passes, fresh_passes, effort.rewarp, assumptions
    )


_tuned_as_usual = jax.jit(_tuned, static_argnums=0)  # traced once for each shape, whatever the method and the problem


def refit(schedule: Schedule, family: Family, fit: Fit, samples: Sample, key: Array, assumptions: Assumptions) -> Fit:
    """The hyperparameters for these samples, with as much work as the schedule calls for."""
    effort, fit = scheduled(schedule, family, fit, samples)

    def tune_one(job: tuple[Sample, Hyper, Effort]) -> Hyper:
        return tuned(family, *job, key, assumptions)

    return fit._replace(hyper=jax.lax.map(tune_one, (samples, fit.hyper, effort)))
