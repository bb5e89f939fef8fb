"""Which model is fitted to each output, and how often."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import Task, checks
from jaxrobust.kriging import TRENDS, Blend, Family, Hyper, Kernel, Sample

FIRST_FIT = 2, 20  # fresh starts, and passes from the usual guess, while there is no earlier fit to follow
FRESH_PASSES = 15  # of a fresh start, with two more for each variable


@dataclass(frozen=True, kw_only=True)
class Specification:
    """The Kriging model of each output.

    Args:
        kernel, trend: as in `rb.kriging.fit`.
        warp: fit a monotone transform of the output, from linear to logarithmic.
        nugget: for a simulator without noise. "guard" is fitted, and stays tiny unless the data insist. "sharp" is
            that without the margin for rounding, for answers that do not rest on the model. "none" interpolates.
    """

    kernel: Kernel = Blend()  # noqa: RUF009
    trend: str = "constant"
    warp: bool = True
    nugget: str = "guard"

    def __post_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise TypeError(f"kernel must be such as rb.kriging.Matern52(), got {self.kernel!r}")
        checks.choice("trend", self.trend, TRENDS)
        checks.choice("nugget", self.nugget, ("guard", "sharp", "none"))

    def _family(self, problem: Task) -> Family:
        exact = problem.noise is None
        noise = (
            self.nugget.replace("sharp", "guard")
            if exact
            else "estimate"
            if isinstance(problem.noise, str)
            else "known"
        )
        return Family(self.kernel, self.trend, problem.space.model_size, noise, True, self.warp and exact)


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


def unfitted(family: Family, outputs: int) -> Fit:
    return Fit(jax.tree.map(lambda leaf: jnp.stack([leaf] * outputs), family.initial()), jnp.zeros(2, jnp.int32))


def refit(schedule: Schedule, family: Family, fit: Fit, samples: Sample, key: Array) -> Fit:
    size = samples.mask[0].sum(dtype=jnp.int32)
    due, first = size >= jnp.array([schedule.growth, schedule.fresh_growth]) * fit.sizes, fit.sizes[0] == 0
    restarts = jnp.where(first, FIRST_FIT[0], due[1].astype(int))
    passes = jnp.where(first, FIRST_FIT[1], jnp.where(due.any(), schedule.passes, 0))
    shift, fresh = jax.random.uniform(key, (fit.hyper.position.shape[1] + 1,)), FRESH_PASSES + 2 * family.dimension
    hyper = jax.lax.map(lambda pair: family.tune(*pair, shift, restarts, passes, fresh), (samples, fit.hyper))
    return Fit(hyper, jnp.where(due, size, fit.sizes))
