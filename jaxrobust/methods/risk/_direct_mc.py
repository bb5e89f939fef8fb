"""The double loop (Le Riche 2014): noisy EGO on Monte Carlo estimates made with the simulator itself."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust import Mean, Status
from jaxrobust.methods.deterministic._ego import EGO
from jaxrobust.search import if_needed
from jaxrobust.surrogate import Answer, Doubt, Evaluations, Method, Task, checks

JACKKNIFE_GROUPS = 32  # The most groups of samples that the jackknife leaves out in turn.
UNBIASED = 10  # With fewer samples than this in a measure's tail, only a mean is right on average.
NOISE_OF_ESTIMATES = {"common": "estimate", "each": "returned"}


class State(NamedTuple):
    """The state of `DirectMC`.

    Attributes:
        key: draws the next design's scenarios.
        ego: the state of the inner method.
        design: the design whose measures are being estimated, in the user's units.
        points, outputs, told: a row for each call of that estimate.
        status: as of the last `ask`, WAITING if all those calls are out, BUDGET if no more estimates can be paid for,
            and otherwise RUNNING.
    """

    key: Array
    ego: Any
    design: Array
    points: Array
    outputs: Array
    told: Array
    status: Array


@dataclass(frozen=True, kw_only=True)
class DirectMC(Method[Task]):
    """Estimate the risk measures of each design from calls in random scenarios, and run EGO on those estimates.

    Args:
        samples: the calls for each design.
        ego: the method that chooses the designs. It takes the estimates for noisy outputs.
        variances: of the estimates: one "common" variance that is fitted, or "each" one's own, by the jackknife. For
            a mean that is the sample's variance over its size.
        crude: take an order statistic for a quantile, rather than a smoothed one.
    """

    samples: int = 5
    ego: EGO = EGO()  # noqa: RUF009
    variances: str = "common"
    crude: bool = False

    kinds: ClassVar[tuple[str, ...]] = ("random",)

    @classmethod
    def paper(cls, **settings: Any) -> Self:
        """The comparison method of Le Riche's slides: noisy EI on crude estimates, with a common nugget.

        Args:
            settings: any of the constructor's, which replace those of the slides.

        Returns:
            The method.
        """
        return cls(**{"ego": EGO.paper(), "crude": True, **settings})

    def prepare(self, problem: Task, budget: int, earlier: int = 0) -> Self:
        super().prepare(problem, budget, earlier)
        checks.choice("variances", self.variances, tuple(NOISE_OF_ESTIMATES))
        fewest = 2 if self.variances == "each" else 1
        checks.count("samples", self.samples, fewest, 100_000)
        try:
            ego = self.ego.prepare(self._over_designs(problem), budget // self.samples)
        except ValueError as error:
            raise ValueError(f"at {self.samples} calls for each design, {error}") from None
        return dataclasses.replace(self, ego=ego)

    def reserve(self, state: State, capacity: int, rows: int | Array) -> State:
        return state._replace(ego=self.ego.reserve(state.ego, capacity // self.samples, rows // self.samples))

    def init(self, problem: Task, key: Array, budget: int, data: Evaluations | None = None) -> State:
        key, ego_key = jax.random.split(key)
        return State(
            key=key,
            ego=self.ego.init(self._over_designs(problem), ego_key, budget // self.samples),
            design=jnp.full(problem.space.split, jnp.nan, float),
            points=jnp.zeros((self.samples, problem.space.point_size)),
            outputs=jnp.zeros((self.samples, problem.outputs)),
            told=jnp.ones(self.samples, bool),
            status=jnp.int32(Status.RUNNING),
        )

    def ask(self, problem: Task, state: State, pending: Array | None = None) -> tuple[State, Array]:
        space = problem.space

        def next_design() -> State:
            # 1. EGO chooses a design, from the estimates so far.
            ego, design = self.ego.ask(self._over_designs(problem), state.ego)

            # 2. Its scenarios are drawn independently from their distribution.
            key, sample_key = jax.random.split(state.key)
            scenarios = space.sample(jax.random.normal(sample_key, (self.samples, space.scenario_size)))
            points = jax.vmap(space.point, (None, 0))(space.unit_design(design), scenarios)
            return state._replace(key=key, ego=ego, design=design, points=points, told=jnp.zeros_like(state.told))

        state = if_needed(state.told.all(), next_design, state)

        # 3. The simulator is called in each of them.
        is_wanted = ~state.told
        if pending is not None:
            is_running = (state.points[:, None] == pending[None]).all(2).any(1)
            is_wanted &= ~is_running
        status = jnp.where(is_wanted.any(), Status.RUNNING, Status.WAITING)
        status = jnp.where(state.ego.data.count >= state.ego.rows, Status.BUDGET, status)
        return state._replace(status=status.astype(jnp.int32)), state.points[is_wanted.argmax()]

    def tell(self, problem: Task, state: State, point: Array, outputs: Array) -> State:
        # A point that was never asked is no random draw, so it is dropped.
        is_awaited = ~state.told & (state.points == point[None]).all(1)
        row = jnp.where(is_awaited.any(), is_awaited.argmax(), self.samples)
        sample = state.outputs.at[row].set(outputs[: problem.outputs], mode="drop")
        told = state.told.at[row].set(True, mode="drop")

        # 4. Once the sample is complete, EGO is told its estimates of the measures.
        def with_estimates() -> Any:
            return self.ego.tell(self._over_designs(problem), state.ego, state.design, self._estimates(problem, sample))

        ego = if_needed(is_awaited.any() & told.all(), with_estimates, state.ego)
        return state._replace(ego=ego, outputs=sample, told=told)

    def is_irregular(self, problem: Task, state: State) -> Array | bool:
        return self.ego.is_irregular(self._over_designs(problem), state.ego)

    def result(self, problem: Task, state: State) -> Answer:
        answer = self.ego.result(self._over_designs(problem), state.ego)
        return answer._replace(
            status=jnp.where(state.status == Status.RUNNING, answer.status, state.status),
            doubts=answer.doubts | Doubt.SAMPLING.when(self._is_biased(problem)),
            model=None,
        )

    def _over_designs(self, task: Task) -> Task:
        """What EGO solves: the estimates are noisy outputs of the design, and the closed forms stay as they are."""
        assert task.design is not None
        inner = task.subtask(task.design, limits=len(_estimated(task)) - 1, noise=NOISE_OF_ESTIMATES[self.variances])
        closed_forms = [term for term in task.terms if term.is_closed_form]
        return inner.replace(
            terms=(*closed_forms, *inner.terms), cheap_limits=task.cheap_limits, equalities=task.equalities
        )

    def _estimates(self, task: Task, outputs: Array) -> Array:
        """What EGO is told of a sample of shape `(samples, outputs)`: the measures, and then any variances."""
        which = _estimated(task)
        terms = [task.terms[i] for i in which]
        values = jnp.stack([term.of_source(outputs[:, term.output]) for term in terms])

        def measures(is_kept: Array) -> Array:
            weights = is_kept.astype(values.dtype)
            return task.measure(values, weights / weights.sum(), which=which, smooth=not self.crude)

        estimates = measures(jnp.ones(self.samples, bool))
        if self.variances == "each":
            groups = min(self.samples, JACKKNIFE_GROUPS)
            group_of_sample = jnp.arange(self.samples) % groups
            without_each = jax.lax.map(lambda group: measures(group_of_sample != group), jnp.arange(groups))
            estimates = jnp.append(estimates, (groups - 1) * without_each.var(0))
        return jnp.where(jnp.isnan(outputs).any(), jnp.nan, estimates)

    def _is_biased(self, task: Task) -> Array:
        measures = [task.terms[i].measure for i in _estimated(task)]
        tails = jnp.array([measure.tail for measure in measures if not isinstance(measure, Mean)], float)
        return (self.samples * tails < UNBIASED).any()


def _estimated(task: Task) -> list[int]:
    """The indices of the terms that take calls to estimate."""
    return [i for i, term in enumerate(task.terms) if not term.is_closed_form]
