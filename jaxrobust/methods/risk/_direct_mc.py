"""The double loop (Le Riche 2014): noisy EGO on Monte Carlo estimates made with the simulator itself."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import (
    Answer,
    Doubt,
    Evaluations,
    Mean,
    Method,
    Problem,
    Status,
    checks,
    crude,
    rarest,
    reduce_outputs,
)
from jaxrobust.methods.deterministic._ego import EGO


class State(NamedTuple):
    key: Array
    ego: Any
    design: Array
    points: Array  # the calls of the present estimate
    outputs: Array
    told: Array
    waiting: Array


GROUPS = 32  # of samples that the jackknife leaves out in turn
UNBIASED = 10  # samples in a measure's tail, with fewer of which only a mean is right on average


@dataclass(frozen=True, kw_only=True)
class DirectMC(Method[Problem]):
    """Spend `samples` independent draws on each design, and run `ego` on the estimated risk measures.

    Args:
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
        """The comparison method of Le Riche's slides: noisy EI on crude estimates, with a common nugget."""
        return cls(**{"ego": EGO.paper(), "crude": True, **settings})

    def _over_designs(self, problem: Problem) -> Problem:
        """The problem that EGO sees: the estimates as noisy outputs of the design."""
        cheap = {name: getattr(problem, name) for name in ("cheap_objective", "cheap_constraints")}
        noise = "estimate" if self.variances == "common" else "returned"
        plain = Problem(None, problem.design, constraints=len(problem.constraints), noise=noise, **cheap)
        return plain.statement(problem.may_fail)

    def _estimates(self, problem: Problem, outputs: Array) -> Array:
        def risks(kept: Array) -> Array:
            measures = crude(problem.measures) if self.crude else problem.measures
            return reduce_outputs(measures, outputs.T, kept / kept.sum(), objective=not problem.cheap_objective)

        found, groups = risks(jnp.ones(self.samples)), min(self.samples, GROUPS)
        if self.variances == "each":
            others = jax.lax.map(lambda i: risks(1.0 * (jnp.arange(self.samples) % groups != i)), jnp.arange(groups))
            found = jnp.append(found, (groups - 1) * others.var(0))
        return jnp.where(jnp.isnan(outputs).any(), jnp.nan, found)

    def prepare(self, problem: Problem, budget: int, earlier: int = 0) -> Self:
        super().prepare(problem, budget, earlier)
        checks.choice("variances", self.variances, ("common", "each"))
        checks.count("samples", self.samples, 1 + (self.variances == "each"), 100_000)
        try:
            return dataclasses.replace(self, ego=self.ego.prepare(self._over_designs(problem), budget // self.samples))
        except ValueError as error:
            raise ValueError(f"at {self.samples} calls for each design, {error}") from None

    def reserve(self, state: State, capacity: int, rows: Any) -> State:
        return state._replace(ego=self.ego.reserve(state.ego, capacity // self.samples, rows // self.samples))

    def init(self, problem: Problem, key: Array, budget: int, data: Evaluations | None = None) -> State:
        key, ego_key = jax.random.split(key)
        ego = self.ego.init(self._over_designs(problem), ego_key, budget // self.samples)
        points, outputs = (
            jnp.zeros((self.samples, problem.space.point_size)),
            jnp.zeros((self.samples, problem.outputs)),
        )
        design = jnp.full(problem.design.size, jnp.nan, float)
        return State(key, ego, design, points, outputs, jnp.ones(self.samples, bool), jnp.array(False))

    def ask(self, problem: Problem, state: State, pending: Array | None = None) -> tuple[State, Array]:
        space, plain = problem.space, self._over_designs(problem)

        def next_design() -> State:
            key, subkey = jax.random.split(state.key)
            risks = self._estimates(problem, state.outputs)
            first = jnp.isnan(state.design[0])
            ego = jax.lax.cond(first, lambda: state.ego, lambda: self.ego.tell(plain, state.ego, state.design, risks))
            ego, design = self.ego.ask(plain, ego)
            scenarios = space.sample(jax.random.normal(subkey, (self.samples, space.scenario_size)))
            points = jax.vmap(space.point, (None, 0))(space.unit_design(design), scenarios)
            return state._replace(key=key, ego=ego, design=design, points=points, told=~state.told)

        state = jax.lax.cond(state.told.all(), next_design, lambda: state)
        wanted = ~state.told
        if pending is not None:
            wanted &= ~(state.points[:, None] == pending[None]).all(2).any(1)
        return state._replace(waiting=~wanted.any()), state.points[wanted.argmax()]

    def tell(self, problem: Problem, state: State, point: Array, outputs: Array) -> State:
        rows = ~state.told & (state.points == point[None]).all(1)
        row = jnp.where(rows.any(), rows.argmax(), self.samples)  # a point that was never asked is no random draw
        return state._replace(
            outputs=state.outputs.at[row].set(outputs[: problem.outputs], mode="drop"),
            told=state.told.at[row].set(True, mode="drop"),
        )

    def result(self, problem: Problem, state: State) -> Answer:
        answer = self.ego.result(self._over_designs(problem), state.ego)
        status = jnp.where(state.waiting, Status.WAITING, answer.status)
        status = jnp.where(state.ego.data.count >= state.ego.rows, Status.BUDGET, status)
        curved = tuple(measure for measure in problem.measures if not isinstance(measure, Mean))
        biased = bool(curved) and self.samples * rarest(curved) < UNBIASED
        return answer._replace(status=status, doubts=answer.doubts | Doubt.SAMPLING.when(biased), model=None)
