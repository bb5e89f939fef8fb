"""What a run returns, and how it prints."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import scipy

from jaxrobust._statement import (
    WARNINGS,
    Box,
    Doubt,
    Evaluations,
    Front,
    Mixed,
    NamedEvaluations,
    Reliability,
    Statement,
    Status,
    forms,
    traced,
)
from jaxrobust.surrogate import failure_modes


class Trace(NamedTuple):
    """The recommendation after each call; NaN before the method has one."""

    x: Any
    value: Any
    interval: Any


@jax.tree_util.register_pytree_node_class
class Origin(tuple[tuple[str, str], ...]):
    """What a report says of how a run was made, as pairs of a heading and a text.

    It does not survive a pass through JAX. If it were static, results of several seeds could not be stacked, or
    else a cached program could hand one run's origin to another.
    """

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    @classmethod
    def tree_unflatten(cls, static: None, leaves: tuple[()]) -> Origin:
        return cls()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a run; a pytree. In a study every array has a leading run axis, and `runs[i]` is one run.

    Attributes:
        x: the recommended design, in the form in which the simulator takes it.
        value: the objective's risk measure at `x`.
        interval: a 95% interval for the true `value`; NaN if the method gives none.
        constraints: each constraint's measure at `x`; for a `Limit` with two ends, on the side that governs.
        constraint_intervals: a 95% interval for each of those.
        constraint_probabilities: with which each chance constraint is violated; NaN for other measures.
        doubts: the flags of `warnings`, as one number.
        feasible: whether `x` meets every constraint, as far as the method can tell.
        u, perturbation: the objective's worst case; NaN unless the uncertainty is a set.
        calls: the simulator calls made.
        status: why the run stopped.
        near_failures: whether failed calls touch the uncertainty set of `x`, where `value` is then a guess.
        evaluations: any earlier data, then every call. Compiled runs pad them with rows of NaN.
        trace: the recommendation after each call. Compiled runs repeat the last one up to the budget.
        model: the fitted `Surrogate`, or None for a method that has none.
        errors: the cause of each failed call of a Python simulator, as `(row of evaluations, message)`.
        readings: the outputs that nothing reads, by name, with an entry for each row of `evaluations`.
        worst_points: with sets, the point at which the objective and each constraint is worst; see `governing`.
        front: the designs of a trade-off, of which `x` is the one nearest to the ideal.
        cost: with fidelities, what the calls cost, in calls of the true level.
    """

    x: Any
    value: Any
    interval: Any
    constraints: Any
    feasible: Any
    u: Any
    perturbation: Any
    calls: Any
    status: Any
    near_failures: Any
    evaluations: Evaluations
    trace: Trace
    model: Any
    problem: Statement
    errors: tuple[tuple[int, str], ...] = field(default=(), metadata={"static": True})
    constraint_intervals: Any = None
    constraint_probabilities: Any = None
    doubts: Any = 0
    readings: Any = None
    worst_points: Any = None
    front: Any = None
    cost: Any = None
    _origin: Origin = Origin()  # noqa: RUF009
    _vectors: Any = None  # what is given in the user's forms, as arrays
    _raised: tuple[int, ...] = field(default=(), metadata={"static": True})  # the rows of calls that raised

    @property
    def governing(self) -> dict[str, dict[str, Any]]:
        """For each output of one run that has a worst case, the variables there; a scenario goes by its name."""
        if self.worst_points is None:
            return {}
        problem: Any = self.problem
        goals = () if isinstance(problem, Reliability) else (problem.stated_goals[0][0], *problem.stated_goals[1])
        found: dict[str, dict[str, Any]] = {}
        for name, point in zip([goal.name for goal in goals] or ["probability"], self.worst_points, strict=True):
            if np.isfinite(point).all():
                place = {
                    key: problem.shown(i, point[i])
                    for i, key in enumerate(problem.variable_names[: problem.space.stop])
                }
                found[name if name not in found else f"{name} (limit {len(found)})"] = place
        return found

    def to_frame(self) -> Any:
        """The evaluations of one run as a pandas data frame, which `data=` takes back."""
        import pandas

        return pandas.DataFrame(_named(on_host(self)).by_name())

    @property
    def warnings(self) -> Any:
        """Why the answer should not be taken as it stands, each with a remedy; empty if it can be.

        In a study and under `jax.jit` it is an array of flags, with a last axis of causes.
        """
        if traced(self.doubts) or np.ndim(self.doubts):
            return self.doubts[..., None] & np.array(list(Doubt), np.int32).reshape(*[1] * self.doubts.ndim, -1) != 0
        found = [
            text
            for doubt, text in WARNINGS.items()
            if (int(self.doubts) | Doubt.FAILED_CALLS * bool(self.near_failures)) & doubt
        ]
        if raised := [text for row, text in self.errors if row in self._raised]:
            kinds = ", ".join(dict.fromkeys(text.partition(":")[0] for text in raised))
            first = "".join(character if character.isprintable() else " " for character in raised[0][:200])
            found.append(
                f"the simulator raised {kinds} in {len(raised)} call(s), first as {first!r}; "
                "see result.errors, and mend it."
            )
        return tuple(found)

    def __getitem__(self, index: Any) -> Self:
        if np.ndim(self.calls) == 0:
            raise TypeError("this is a single run; only the result of a study can be indexed")
        chosen = jax.tree.map(lambda leaf: np.asarray(leaf)[index], plain(self))
        return presented(chosen) if np.ndim(chosen.calls) else on_host(chosen)

    def __repr__(self) -> str:
        if isinstance(self.calls, jax.core.Tracer) or not isinstance(
            self.calls, int | np.generic | np.ndarray | jax.Array
        ):
            return f"{type(self).__name__}(...)"
        from jaxrobust._results import printing

        return (printing.study if np.ndim(self.calls) else printing.run)(plain(self))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class ReliabilityResult(Result):
    """A `Result` whose `value` is a probability of failure."""

    @property
    def probability(self) -> Any:
        return self.value

    @property
    def reliability_index(self) -> Any:
        """The standard normal score that is exceeded with that probability."""
        return -(jax.scipy if traced(self.value) else scipy).special.ndtri(self.value)

    @functools.cached_property
    def _modes(self) -> tuple[Any, Any]:
        return (None, None) if self.model is None or self.problem.features else failure_modes(self.model)

    @property
    def design_points(self) -> Any:
        """The likeliest failing inputs of each mode of failure, likeliest first, on the model; None without one."""
        return self._modes[0]

    @property
    def importance(self) -> Any:
        """Each input's share in the reliability index (its squared direction cosine), averaged over the modes."""
        return self._modes[1]


def on_host(result: Any) -> Any:
    """One run with NumPy arrays and Python scalars, and without padding."""
    result = dataclasses.replace(jax.device_get(plain(result)), _origin=result._origin)
    if result.front:
        kept = ~np.isnan(result.front.values[:, 0])
        result = dataclasses.replace(
            result, front=Front(*(part[kept] for part in result.front[:3]))._replace(signs=result.front.signs)
        )
    calls, rows = int(result.calls), ~np.isnan(result.evaluations.points).all(1)
    result = dataclasses.replace(
        result,
        readings={name: column[rows] for name, column in (result.readings or {}).items()},
        value=float(result.value),
        feasible=bool(result.feasible),
        near_failures=bool(result.near_failures),
        doubts=int(result.doubts),
        calls=calls,
        status=Status(int(result.status)),
        evaluations=Evaluations(*(part[rows] for part in result.evaluations)),
        trace=Trace(*(part[:calls] for part in result.trace)),
    )
    if result.problem._by_name:
        result = dataclasses.replace(result, evaluations=_named(result))
    return presented(result)


def _named(result: Result) -> NamedEvaluations:
    return NamedEvaluations.of(result.evaluations, result.problem, result.readings)


def _with(result: Any, vectors: Any, **fields: Any) -> Any:
    x, u, perturbation, trace, front = vectors
    fields |= {"trace": result.trace._replace(x=trace), "front": result.front and result.front._replace(x=front)}
    return dataclasses.replace(result, x=x, u=u, perturbation=perturbation, **fields)


def plain(result: Any) -> Any:
    """The result with designs and environments as arrays, whatever their form."""
    return result if result._vectors is None else _with(result, result._vectors, _vectors=None)


def presented(result: Any) -> Any:
    """The inverse of `plain`."""
    problem = result.problem
    if problem.forms is None and not isinstance(problem.design, Mixed) and not isinstance(problem.environment, Mixed):
        return result
    vectors = result.x, result.u, result.perturbation, result.trace.x, result.front and result.front.x
    x, u, shift, trace, front = vectors if traced(vectors) else jax.device_get(vectors)
    x_form, u_form = problem.forms or (None, None)
    if problem.design is not None:
        x, trace, front = (None if a is None else forms.present(problem.design, x_form, a) for a in (x, trace, front))
    u = u if problem.environment is None else forms.present(problem.environment, u_form, u)
    if x_form and problem.perturbation:
        shift = forms.present(Box([0] * problem.space.split, 0), x_form, shift)
    return _with(result, (x, u, shift, trace, front), _vectors=vectors)
