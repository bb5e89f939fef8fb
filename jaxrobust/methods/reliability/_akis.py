"""The default for failure probabilities: active Kriging with adaptive importance sampling on the model."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxrobust.kriging import Blend, MainEffects, Ridge
from jaxrobust.methods._composed import Composed
from jaxrobust.methods.reliability import _mixture
from jaxrobust.methods.reliability._failed_calls import FailedCalls
from jaxrobust.methods.reliability._mixture import Mixture, log_chance_of_failure
from jaxrobust.methods.reliability._shell import Shell, emptiest_scenario, radius_for
from jaxrobust.methods.reliability._system import SeriesSystem
from jaxrobust.search import if_needed, worst_scenarios
from jaxrobust.surrogate import Z95, Data, Doubt, Loop, Posterior, Proposal, Schedule, Task

UNCERTAIN = 128  # The model's error and the worth of a call are worked out on so many scores.
BLOCKS = 2  # So many samples of the mixture estimate the probability during the run,
FINAL_BLOCKS = 128  # and at most so many for an answer.
SAMPLING_SHARE = 0.2  # A sampling error of this share of the model's error widens the interval by 2%.
PATIENCE = 3  # The stopping rule must hold for so many steps in a row.
FEW_INPUTS = 4  # Beyond these, modelling each input's own effect saves calls.
WITH_MANY_INPUTS = Schedule(fresh_growth=1.07)  # Only a fresh start can find a direction.
BOUND_MARKS = 1, 2, 4  # In `Data.marks`, these stand for a clipped value, a sentinel value and a side of the limit.
BISECTING = (
    0.3  # Where calls tell only their side, the deviation is narrowed by this, so that either side is as likely.
)
BLUR = 0.01  # This share of the output's range makes a counted probability smooth enough to search on.


class Memory(NamedTuple):
    """What AKIS carries from step to step.

    Attributes:
        mixture: the sampling density.
        narrow_steps: for how many steps in a row the model's error has been within the tolerance, with no edge of
            a region without outputs left to find.
        shell: the progress of the search for other modes.
        case: the worst member of the sets, or None without sets.
    """

    mixture: Mixture
    narrow_steps: Array
    shell: Shell
    case: Array | None


@dataclass(frozen=True, kw_only=True)
class AKIS(Composed[Task]):
    """Sample where the model may fail, and call where that most reduces the uncertainty of the probability.

    Args:
        tolerance: stop once the Kriging error leaves the probability within this fraction of itself, and the
            shell of inputs that could matter has been searched for other modes of failure.
    """

    tolerance: float = 0.02

    kinds: ClassVar[tuple[str, ...]] = ("reliability",)
    handles: ClassVar[tuple[str, ...]] = (
        "scenarios",
        "samples",
        "sets with distributions",
        "fidelities",
        "nearby data",
        "partial rows",
    )

    def loop(self, problem: Task) -> Loop[Task]:
        """The loop of this rule. With many inputs, the default kernel gains a term for each input's own effect.

        With still more, it also gains one for the few directions along which the limit state bends.
        """
        size = problem.space.scenario_size
        has_many = size > _mixture.MANY_INPUTS
        if size > FEW_INPUTS and self.kernel == Blend() and not self.plain:
            kernel = MainEffects(self.kernel)
            return dataclasses.replace(self, kernel=Ridge(kernel) if has_many else kernel).loop(problem)
        schedule = WITH_MANY_INPUTS if has_many else Schedule()
        return self._compose(evidence=3, schedule=schedule, per_variable=2, least=10, reach=1.0)

    def remember(self, problem: Task, key: Array) -> Memory:
        space = problem.space
        case = None
        if space.sets.any():
            case = space.cover(jnp.full((1, space.scenario_size), 0.5))[0]
        return Memory(
            mixture=Mixture.around(3 * jax.random.normal(key, (_mixture.CENTRES, space.scenario_size))),
            narrow_steps=jnp.int32(0),
            shell=Shell(radius=jnp.zeros(()), calls=jnp.int32(0)),
            case=case,
        )

    def propose(self, posterior: Posterior[Task], memory: Memory, key: Array) -> Proposal:
        adapt_key, count_key, draw_key, pick_key, path_key, shell_key, case_key, widening_key = jax.random.split(key, 8)
        may_stop = (memory.narrow_steps >= PATIENCE - 1) & memory.shell.is_searched(posterior.space)
        is_final = posterior.last | may_stop

        # 1. Hold any sets at the member in which failure is likeliest.
        failed_calls = None if posterior.hazard is None else FailedCalls(posterior)
        case = _worst_case(posterior, failed_calls, memory, case_key)
        system = SeriesSystem(posterior, failed_calls, case)

        # 2. Move the sampling density to where failure is plausible. The model errs where it may misclassify.
        mixture = _mixture.adapt(system.moments, memory.mixture, adapt_key)
        sample = _mixture.draw(mixture, draw_key)
        mean, std = system.moments(sample.scores)
        uncertain = sample.resample(pick_key, 0.5 * _log_misclassification(mean, std), UNCERTAIN)
        model_error = system.model_error(uncertain, path_key)

        # 3. Estimate the probability as precisely as the model deserves. The interval joins the two errors.
        blocks = jnp.where(is_final, FINAL_BLOCKS, BLOCKS)
        enough = SAMPLING_SHARE * model_error.mean() / Z95
        normals = _mixture.normals_at(system.moments, mixture.centres)
        probability, sampling_error = _mixture.probability(system.fails, mixture, count_key, blocks, enough, normals)
        less, more = jnp.hypot(model_error, Z95 * sampling_error)
        expected = sample.weights @ jnp.exp(log_chance_of_failure(mean, std))
        upper = jnp.where(probability > 0, probability + more, jnp.maximum(more, _upper_bound(posterior, expected)))
        interval = jnp.clip(jnp.stack([probability - less, upper]), 0, 1)

        # 4. Of the scores that may be misclassified, call the one that tells most about the others.
        is_unconfirmed = _no_call_fails(posterior)
        interest = _log_interest(posterior, mean, std, needs_a_failure=is_unconfirmed & is_final)
        scenario = system.most_informative(sample.resample(pick_key, interest, UNCERTAIN).scores)

        # 5. Some calls go to the shell instead, in search of a mode that no call has hinted at.
        is_narrow = (probability > 0) & (model_error.max() <= self.tolerance * probability)
        shell = memory.shell.moved_to(radius_for(probability))
        is_searched = shell.is_searched(posterior.space)
        explores = _is_turn_to_explore(posterior, probability, is_narrow, is_searched)
        in_any_case = SeriesSystem(posterior, failed_calls, None).moments
        scenario = if_needed(
            explores, lambda: emptiest_scenario(posterior, in_any_case, probability, shell_key), scenario
        )

        # A small initial design may leave the calls too few to place even a plane.
        doubts = Doubt.EXTRAPOLATION.when(is_unconfirmed | _lacks_slopes(posterior))
        estimate = posterior.answer._replace(values=probability[None], interval=interval, feasible=True, doubts=doubts)
        if case is not None:
            estimate = estimate._replace(scenarios=case)

        # 6. Widen the interval for the region in which calls fail, and spend some calls on finding its edge.
        is_edge_open = jnp.array(False)
        if failed_calls is not None:
            widening = failed_calls.widening(mixture.centres, case, widening_key)
            estimate = failed_calls.widened(estimate, widening)
            is_edge_open = widening.is_worth_a_call(probability)
            is_turn = ~explores & (is_narrow | (posterior.calls_made % 4 == 1))
            scenario = jnp.where(is_edge_open & is_turn, widening.scenario, scenario)

        # 7. Stop once the model's error has stayed small, the shell is searched, and that edge is found.
        narrow_steps = jnp.where(is_narrow & ~is_edge_open, memory.narrow_steps + 1, 0)
        estimate = estimate.stop_if(is_final & (narrow_steps >= PATIENCE) & is_searched)
        memory = Memory(mixture, narrow_steps, shell._replace(calls=shell.calls + explores), case)
        return Proposal(estimate.x, scenario, estimate, memory)


def _worst_case(posterior: Posterior, failed_calls: FailedCalls | None, memory: Memory, key: Array) -> Array | None:
    """The member of the sets in which failure is likeliest, allowing for the model's error. None without sets."""
    if memory.case is None:
        return None
    sample_key, search_key = jax.random.split(key)
    sample = _mixture.draw(memory.mixture, sample_key)

    def log_probability(case: Array) -> Array:
        mean, std = SeriesSystem(posterior, failed_calls, case).moments(sample.scores)
        return jax.nn.logsumexp(sample.log_weights + log_chance_of_failure(mean, std + BLUR))

    seeds = memory.case[None]
    cover = posterior.space.cover
    worst = worst_scenarios(
        log_probability, search_key, seeds, candidates=16, starts=1, steps=8, batch_size=1, cover=cover
    )
    return worst.scenarios


def _log_misclassification(mean: Array, std: Array) -> Array:
    """The logarithm of the probability that an excess has the other sign than its mean."""
    return log_chance_of_failure(-jnp.abs(mean), std)


def _log_interest(posterior: Posterior, mean: Array, std: Array, needs_a_failure: Array) -> Array:
    """How much each score deserves to be a candidate for the call.

    It must lie on the failing side if only the calls there give values, or if all that is lacking is a call there.
    Every fourth step distrusts the model more. That stays mild if safe calls give only bounds, since the model is then
    never very sure, and the call would go to the centre.
    """
    is_safe_bound, is_failing_bound = _mostly_bounds(posterior.problem, posterior.data)
    has_only_sides = is_safe_bound & is_failing_bound
    must_fail = needs_a_failure | (is_safe_bound & ~is_failing_bound)
    usual = _log_misclassification(mean, jnp.where(has_only_sides, BISECTING, 1) * std)
    usual -= jnp.where(must_fail & (mean < 0), 30, 0)
    distrustful = _log_misclassification(mean, jnp.where(is_safe_bound, 1, 3) * std)
    return jnp.where(posterior.calls_made % 4 == 0, distrustful, usual)


def _is_turn_to_explore(posterior: Posterior, probability: Array, is_narrow: Array, is_searched: Array) -> Array:
    """The shell gets every fourth call, and every call once the interval is narrow, until it has been searched.

    While nothing fails on the model, it gets every second call.
    """
    is_due = is_narrow | (posterior.calls_made % 4 == 2)
    is_lost = (probability == 0) & (posterior.calls_made % 2 == 0)
    return (is_due & ~is_searched) | is_lost


def _upper_bound(posterior: Posterior, expected: Array) -> Array:
    """A bound for when nothing fails on the model, given the posterior's `expected` probability.

    It is the larger of Markov's bound at 95% and the normal tail beyond the furthest call.
    """
    space, data = posterior.space, posterior.data
    is_score = data.ok[:, None] & space.scored[None]
    furthest = jnp.where(is_score, jnp.abs(space.scores(data.z)), 0).max()
    return jnp.maximum(20 * expected, ndtr(-jnp.minimum(furthest, 6)))


def _no_call_fails(posterior: Posterior) -> Array:
    """Whether every call so far gave its outputs, and was safe."""
    data = posterior.data
    reaches_a_threshold = (posterior.problem.excess(data.outputs) >= 0).any(1)
    return ~(data.failed | (data.ok & reaches_a_threshold)).any()


def _lacks_slopes(posterior: Posterior) -> Array | bool:
    """Whether there are many inputs, and no more numbers have been observed of each output than that."""
    size = posterior.space.scenario_size
    if size <= _mixture.MANY_INPUTS:
        return False
    numbers_per_call = posterior.data.y.shape[2]
    return posterior.data.ok.sum() * numbers_per_call <= size


def _mostly_bounds(task: Task, data: Data) -> tuple[Array, Array]:
    """Whether most successful calls give only a bound on the safe side, and whether most that fail give only one."""
    marks = data.marks_or_zeros[:, np.array([term.output for term in task.terms])]
    signs = np.array([term.sign for term in task.terms])
    sides = jnp.sign(marks) * signs[None] * jnp.isin(jnp.abs(marks), jnp.array(BOUND_MARKS))
    is_safe_bound = data.ok & (sides < 0).any(1)
    is_failing_bound = data.ok & (sides > 0).any(1)
    fails = data.ok & (task.excess(data.outputs) > 0).any(1)
    return 2 * is_safe_bound.sum() > data.ok.sum(), 2 * is_failing_bound.sum() > fails.sum()
