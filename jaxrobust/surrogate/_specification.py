"""Which model is fitted to each output, and how often."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Task, checks
from jaxrobust.kriging import TRENDS, Blend, Family, Hyper, Kernel, Levelled, Sample, linear_warp

FIRST_FIT = 2, 20  # fresh starts, and passes from the usual guess, while there is no earlier fit to follow
NEW_RANGE = 0.2  # a change in an output's range by this share calls for another look at its warp
FRESH_PASSES = 15  # of a fresh start, with two more for each variable


@dataclass(frozen=True, kw_only=True)
class Specification:
    """The Kriging model of each output.

    Args:
        kernel, trend: as in `rb.kriging.fit`.
        warp: fit a monotone transform of the output, from linear to logarithmic. With "high", that of an
            objective tames only its high values, which leaves a minimum as distinct as it is.
        evidence: the gain in log likelihood that the transform must bring.
        screen: look for clipped values, stand-ins and outliers, and model them as such.
        nugget: for a simulator without noise. "guard" is fitted, and stays tiny unless the data insist. "sharp" is
            that without the margin for rounding, for answers that do not rest on the model. "none" interpolates.
        plain: fit by plain maximum likelihood, and take the Kriging variance as it comes. Otherwise the likelihood
            is the restricted one, with weak priors, and the variance is raised to match the recent errors.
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

    def _family(self, problem: Task) -> Family:
        exact = problem.noise is None
        noise = self.nugget.replace("sharp", "guard") if exact else "known"
        if isinstance(problem.noise, str) and not problem._returns_noise:
            noise = "estimate"
        kernel = Levelled(self.kernel, problem.space.coarse) if problem.space.coarse else self.kernel
        size, warp = problem.space.model_size, bool(self.warp) and exact
        return Family(
            kernel, self.trend, size, noise, not self.plain, warp, self.evidence, low_tails=self.warp != "high"
        )


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """When the hyperparameters are fitted again. They drift slowly, so most steps need only a few passes.

    Args:
        growth: the factor by which the data grow between two fits that start from the last.
        fresh_growth: the same between two fits that also try a fresh start.
        passes: the most evaluations of the likelihood in a fit that starts from the last.
    """

    growth: float = 1.02
    fresh_growth: float = 1.15
    passes: int = 4

    def __post_init__(self) -> None:
        checks.non_negative("growth", (self.growth, self.fresh_growth))
        checks.count("passes", self.passes)


class Fit(NamedTuple):
    hyper: Hyper  # of each output
    sizes: Array  # how many points there were at the last fit, and at the last with a fresh start
    spans: Array  # the range of each output when its warp was last chosen


def unfitted(family: Family, outputs: int) -> Fit:
    return Fit(
        jax.tree.map(lambda leaf: jnp.stack([leaf] * outputs), family.initial()),
        jnp.zeros(2, jnp.int32),
        jnp.zeros(outputs),
    )


def refit(schedule: Schedule, family: Family, fit: Fit, samples: Sample, key: Array) -> Fit:
    size = samples.mask[0].sum(dtype=jnp.int32)
    due, first = size >= jnp.array([schedule.growth, schedule.fresh_growth]) * fit.sizes, fit.sizes[0] == 0
    restarts = jnp.where(first, FIRST_FIT[0], due[1].astype(int))
    passes = jnp.where(first, FIRST_FIT[1], jnp.where(due.any(), schedule.passes, 0))
    shift, fresh = jax.random.uniform(key, (fit.hyper.position.shape[1] + 1,)), FRESH_PASSES + 2 * family.dimension
    spans = jax.vmap(linear_warp)(samples.values[:, :, 0], samples.mask).span
    rewarp = due[1] | (jnp.abs(spans - fit.spans) > NEW_RANGE * fit.spans)

    def tune(sample: Sample, hyper: Hyper, rewarp: Array) -> Hyper:
        steps = jnp.maximum(passes, rewarp * schedule.passes) if family.warp else passes
        return family.tune(sample, hyper, shift, restarts, steps, fresh, rewarp)

    hyper = jax.lax.map(lambda job: tune(*job), (samples, fit.hyper, rewarp))
    return Fit(hyper, jnp.where(due, size, fit.sizes), jnp.where(rewarp, spans, fit.spans))
