"""The default for failure probabilities: active Kriging with adaptive importance sampling on the model."""

from __future__ import annotations

import dataclasses
import functools
import logging
import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust import criteria, kriging
from jaxrobust._statement import Z95, Doubt, Reliability, systematic, to_score
from jaxrobust.kriging import Blend, MainEffects, squared_distances
from jaxrobust.methods._composed import Composed
from jaxrobust.methods.reliability import _importance
from jaxrobust.methods.reliability._limit_state import Losses, excesses, governing, inputs
from jaxrobust.search import corners, descend, if_needed
from jaxrobust.surrogate import Loop, Output, Posterior, Proposal

DOUBTFUL = 128  # points on which the Kriging error and the gain of a call are worked out
CAUTION = 1.5  # on the Kriging deviation, whose hyperparameters are themselves estimated from few calls

PATIENCE = 3  # steps in a row for which the stopping rule must hold
NEGLIGIBLE = 0.02  # of the probability: the shell lies where a hidden half-space would add no more than this
SHELL = 2.5, 6.0  # the range of its radius
FEW_INPUTS = 4  # beyond these, modelling each input's own effect saves calls
MANY_INPUTS = 40
BLUR = 0.01  # of the output's range: makes a counted probability smooth enough to search on


class Memory(NamedTuple):
    centres: Array  # of the sampling density
    tight: Array  # for how many steps in a row the interval has been narrow enough
    shell: Array  # the radius at which other modes are being sought
    probes: Array  # the calls made there
    case: Any  # the worst member of any sets


@dataclass(frozen=True, kw_only=True)
class AKIS(Composed[Reliability]):
    """Sample where the model may fail, and call where that most reduces the doubt about the probability.

    Args:
        tolerance: stop once the Kriging error leaves the probability within this fraction of itself, and the
            shell of inputs that could matter has been searched for other modes of failure.
    """

    tolerance: float = 0.02

    kinds: ClassVar[tuple[str, ...]] = ("reliability",)
    handles: ClassVar[tuple[str, ...]] = ("scenarios", "samples", "sets with distributions", "fidelities")

    def loop(self, problem: Reliability) -> Loop[Reliability]:
        summed = problem.space.scenario_size > FEW_INPUTS and self.kernel == Blend() and not self.plain
        method = dataclasses.replace(self, kernel=MainEffects(self.kernel)) if summed else self
        return method._compose(evidence=3, per_variable=2, least=10, reach=1.0)

    def check(self, problem: Reliability) -> None:
        if (size := problem.space.model_size) > MANY_INPUTS:
            logging.getLogger("jaxrobust").warning(
                "Kriging rarely resolves a probability of %d inputs; rb.methods.SubsetSimulation suits it.", size
            )

    def remember(self, problem: Reliability, key: Array) -> Memory:
        size, zero = problem.space.scenario_size, jnp.int32(0)
        case = problem.space.cover(jnp.full((1, size), 0.5))[0] if problem.space.sets.any() else None
        return Memory(3 * jax.random.normal(key, (_importance.CENTRES, size)), zero, jnp.zeros(()), zero, case)

    def propose(self, posterior: Posterior[Reliability], memory: Memory, key: Array) -> Proposal:
        problem, keys = posterior.problem, jax.random.split(key, 6)

        losses = None if posterior.hazard is None else Losses(posterior)

        def in_case(case: Array | None, scores: Array) -> tuple[Array, Array]:
            moments = excesses(problem, posterior.known, z := inputs(problem, scores, case))
            if losses:
                moments = jax.tree.map(lambda rows, row: jnp.vstack([rows, row]), moments, losses.excess(z))
            mean, std = governing(*moments)
            return mean, CAUTION * std

        case = None if memory.case is None else _worst_case(posterior, in_case, memory, keys[0])
        system, place = functools.partial(in_case, case), functools.partial(inputs, problem, case=case)

        # 1. Move the sampling density to where failure is plausible, and estimate the probability under it.
        centres = _importance.adapt(system, memory.centres, keys[0])
        final = posterior.last | (memory.tight >= PATIENCE - 1) & (memory.probes >= _probes_needed(posterior))
        p, error, plausible = _importance.estimate(system, centres, keys[1], jnp.where(final, 128, 2))

        # 2. Draw points in proportion to their share of the doubt. Every fourth step distrusts the model more.
        scores, log_weights = _importance.draw(centres, keys[2])
        mean, std = system(scores)
        log_doubt = criteria.log_probability_of_feasibility(jnp.abs(mean), std)
        wary = criteria.log_probability_of_feasibility(jnp.abs(mean), 3 * std)

        def doubtful(log_share: Array) -> tuple[Array, Array]:
            rows = systematic(keys[3], log_weights + log_share, DOUBTFUL)
            mass = jax.nn.logsumexp(log_weights + log_share) - log_share[rows]
            return scores[rows], jnp.exp(jnp.minimum(mass - math.log(DOUBTFUL * len(scores)), 0))

        # 3. The interval: the probability under paths of the posterior, plus the sampling error.
        points, masses = doubtful(0.5 * log_doubt)
        changes = _path_changes(problem, posterior.known, place(points), masses, keys[4])
        below, above = jnp.minimum(jnp.quantile(changes, 0.025), 0), jnp.maximum(jnp.quantile(changes, 0.975), 0)
        interval = p + jnp.array([-1, 1]) * jnp.sqrt(jnp.stack([below, above]) ** 2 + (Z95 * error) ** 2)
        # With no failure in sight, bound it by Markov's inequality and by how far out the calls have gone.
        reached = jnp.where(
            posterior.data.ok, jnp.abs(to_score(posterior.data.z) * problem.space.scored[None]).max(1), 0
        ).max()
        bound = jnp.maximum(20 * plausible, jax.scipy.special.ndtr(-jnp.minimum(reached, 6)))
        interval = jnp.clip(interval.at[1].max(jnp.where(p == 0, bound, 0)), 0, 1)

        # 4. Call the doubtful point that is most correlated with the others.
        # It is on the failing side if safe calls give only a bound, or if all that is lacking is a call there.
        failing = (problem.excess(posterior.data.y[:, :, 0]) >= 0).any(1)
        unseen = ~(posterior.data.ok & failing).any() & ~posterior.data.failed.any()
        share = log_doubt - jnp.where(_mostly_bounds(posterior) | (unseen & final), 30 * (mean < 0), 0)
        candidates, _ = doubtful(jnp.where(posterior.calls_made % 4 == 0, wary, share))
        means, stds = excesses(problem, posterior.planned, place(candidates))
        deciding = jnp.arange(len(means))[:, None] == (means / stds).argmax(0)[None]
        gains = (_correlations(posterior.planned, place(candidates)) ** 2 * deciding[:, None]).sum((0, 2))
        w = problem.space.sample(candidates[gains.argmax()], case)

        # 5. Every fourth call, and each once the interval is narrow, looks for a mode that no call has hinted at.
        narrow = (p > 0) & (jnp.maximum(-below, above) <= self.tolerance * p)
        radius = jnp.clip(-jax.scipy.special.ndtri(NEGLIGIBLE * jnp.minimum(p, 1 - p)), *SHELL)
        probes = jnp.where(jnp.abs(radius - memory.shell) > 0.15 * radius, 0, memory.probes)
        searched = probes >= _probes_needed(posterior)
        probing = ~searched & (narrow | (posterior.calls_made % 4 == 2)) | ((p == 0) & (posterior.calls_made % 2 == 0))
        w = if_needed(
            probing, lambda: _emptiest(posterior, functools.partial(in_case, None), radius, p > 0.5, keys[5]), w
        )

        doubts = Doubt.EXTRAPOLATION.when(unseen)
        estimate = posterior.answer._replace(values=p[None], interval=interval, feasible=True, doubts=doubts)
        estimate = estimate if case is None else estimate._replace(scenarios=case)
        estimate = losses.widened(estimate, place(scores), log_weights, mean > 0) if losses else estimate
        tight = jnp.where(narrow, memory.tight + 1, 0)
        memory = Memory(centres, tight, jnp.where(probes == 0, radius, memory.shell), probes + probing, case)
        return Proposal(estimate.x, w, estimate.stop_if(final & searched & (tight >= PATIENCE)), memory)


def _worst_case(posterior: Posterior[Reliability], in_case: Any, memory: Memory, key: Array) -> Array:
    """The member of the sets in which failure is likeliest, allowing for the model's doubt."""
    scores, log_weights = _importance.draw(memory.centres, key)

    def log_safety(case: Array) -> Array:
        mean, std = in_case(case, scores)
        return -jax.nn.logsumexp(log_weights + criteria.log_probability_of_feasibility(-mean, std + BLUR))

    fresh = posterior.space.cover(corners(jax.random.uniform(key, memory.case.shape), 16))
    candidates = jnp.concatenate([memory.case[None], fresh])
    return descend(log_safety, candidates[jax.lax.map(log_safety, candidates).argmin()], 8).x


def _mostly_bounds(posterior: Posterior[Reliability]) -> Array | bool:
    """Whether most calls are censored on the safe side."""
    data = posterior.data
    return data.marks is not None and 2 * (posterior.problem.sign * data.marks < 0).any(1).sum() > data.ok.sum()


def _probes_needed(posterior: Posterior[Reliability]) -> int:
    """Both ends of each axis, and as many places again between them."""
    size = posterior.space.scenario_size
    return 2 if size == 1 else 4 * size + 4


def _emptiest(posterior: Posterior[Reliability], system: Any, radius: Array, likely: Array, key: Array) -> Array:
    """The point of the shell that is furthest from any call, of those that the model gives to the likelier side."""
    data, size = posterior.data, posterior.space.scenario_size
    directions = jnp.concatenate([jnp.eye(size), -jnp.eye(size), jax.random.normal(key, (256, size))])
    scores = radius * directions / jnp.linalg.norm(directions, axis=1, keepdims=True)
    called = jnp.where((data.ok | data.failed)[:, None], data.z, jnp.nan)
    if posterior.pending is not None:
        called = jnp.concatenate([called, posterior.space.unit(posterior.pending)])
    room = jnp.nanmin(squared_distances(inputs(posterior.problem, scores), called), 1)
    on_axis = np.arange(len(scores)) < 2 * size  # many modes are set off by one input alone
    return posterior.space.sample(
        scores[(room * (1 + on_axis) * jnp.where((system(scores)[0] > 0) == likely, 1, 1e-3)).argmax()]
    )


def _correlations(outputs: Output, z: Array) -> Array:
    def one(output: Output) -> Array:
        covariance = kriging.covariance(output.model, z)
        stds = jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0) + output.model.nugget * output.model.variance)
        return jnp.clip(covariance / stds[:, None] / stds[None], -1, 1)

    return jax.lax.map(one, outputs)


def _path_changes(problem: Reliability, outputs: Output, z: Array, masses: Array, key: Array) -> Array:
    """How the probability changes under each of 256 posterior paths, given points that stand for these masses."""
    means, stds = excesses(problem, outputs, z)
    variances, axes = jax.lax.map(jnp.linalg.eigh, _correlations(outputs, z))
    noise = axes @ (jnp.sqrt(jnp.maximum(variances, 0))[..., None] * jax.random.normal(key, (*means.shape, 256)))
    fails = (means[..., None] + CAUTION * stds[..., None] * noise > 0).any(0)
    return masses @ (1.0 * fails - (means > 0).any(0)[:, None])
