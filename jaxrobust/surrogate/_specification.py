"""Which model is fitted to each output, and how often."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Task, checks
from jaxrobust.kriging import MANY_INPUTS, TRENDS, Blend, Family, Hyper, Kernel, Levelled, Sample, linear_warp

FIRST_RESTARTS = 2  # fresh starts, while there is no earlier fit to follow
FIRST_PASSES = 20  # from the usual guess, at that time
NEW_RANGE = 0.2  # a change in an output's range by this share calls for another look at its warp
FRESH_PASSES = 15  # of a fresh start, with two more for each variable up to `MANY_INPUTS`
FRESH_GROWTH_OF_MANY = 1.2  # the most with many variables, since only a fresh start revives one that has dropped out


@dataclass(frozen=True, kw_only=True)
class Specification:
    """The Kriging model of each output.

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
    """

    kernel: Kernel = Blend()  # noqa: RUF009
    trend: str = "constant"
    warp: bool | str = True
    evidence: int = 0
    screen: bool = True
    nugget: str = "guard"
    plain: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise TypeError(f"kernel must be such as rb.kriging.Matern52(), got {self.kernel!r}")
        checks.choice("trend", self.trend, TRENDS)
        if self.warp not in (True, False, "high"):
            raise ValueError(f'warp must be True, False or "high", got {self.warp!r}')
        checks.choice("nugget", self.nugget, ("guard", "sharp", "none"))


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
    return Family(
        kernel,
        model.trend,
        task.space.model_size,
        noise,
        regularized=not model.plain,
        warp=bool(model.warp) and task.noise is None,
        evidence=model.evidence,
        low_tails=model.warp != "high",
        decades=tuple(decades.tolist()) if decades.any() and not model.plain else (),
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


def tuned(family: Family, sample: Sample, hyper: Hyper, effort: Effort, key: Array) -> Hyper:
    """The hyperparameters of one output after a search with that effort."""
    shift = jax.random.uniform(key, (len(hyper.position) + 1,))
    fresh_passes = FRESH_PASSES + 2 * min(family.dimension, MANY_INPUTS)
    return family.tune(sample, hyper, shift, effort.restarts, effort.warm_passes, fresh_passes, effort.rewarp)


def refit(schedule: Schedule, family: Family, fit: Fit, samples: Sample, key: Array) -> Fit:
    """The hyperparameters for these samples, with as much work as the schedule calls for."""
    effort, fit = scheduled(schedule, family, fit, samples)

    def tune_one(job: tuple[Sample, Hyper, Effort]) -> Hyper:
        return tuned(family, *job, key)

    return fit._replace(hyper=jax.lax.map(tune_one, (samples, fit.hyper, effort)))
