"""What a run returns, and how it prints."""

from __future__ import annotations

import dataclasses
import functools
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxrobust._statement import WARNINGS, Answer, Chance, Doubt, Evaluations, Reliability, Status, Task, traced
from jaxrobust.surrogate import Surrogate, failure_modes

PRECISE = 0.15  # of a probability: an interval that reaches further leaves an error of 10% plausible


class Trace(NamedTuple):
    """The recommendation after each call; NaN before the method has one."""

    x: Any
    value: Any
    interval: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a run; a pytree. In a study every array has a leading run axis, and `runs[i]` is one run.

    Attributes:
        x: the recommended design.
        value: the objective's risk measure at `x`.
        interval: a 95% interval for the true `value`; NaN if the method gives none.
        constraints: each constraint's measure at `x`, which is met at or below zero.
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
    problem: Task
    errors: tuple[tuple[int, str], ...] = field(default=(), metadata={"static": True})
    constraint_intervals: Any = None
    constraint_probabilities: Any = None
    doubts: Any = 0

    @property
    def warnings(self) -> Any:
        """Why the answer should not be taken as it stands, each with a remedy; empty if it can be.

        In a study and under `jax.jit` it is an array of flags, with a last axis of causes.
        """
        if traced(self.doubts) or np.ndim(self.doubts):
            return self.doubts[..., None] & np.array(list(Doubt), np.int32).reshape(*[1] * self.doubts.ndim, -1) != 0
        found = [text for doubt, text in WARNINGS.items() if int(self.doubts) & doubt]
        if raised := [text for _, text in self.errors if re.match(r"\w+: ", text)]:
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
        chosen = jax.tree.map(lambda leaf: np.asarray(leaf)[index], self)
        return chosen if np.ndim(chosen.calls) else on_host(chosen)

    def __repr__(self) -> str:
        if isinstance(self.calls, jax.core.Tracer) or not isinstance(
            self.calls, int | np.generic | np.ndarray | jax.Array
        ):
            return f"{type(self).__name__}(...)"
        return _study_table(self) if np.ndim(self.calls) else _report(self)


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
        return (None, None) if self.model is None else failure_modes(self.model)

    @property
    def design_points(self) -> Any:
        """The likeliest failing inputs of each mode of failure, likeliest first, on the model; None without one."""
        return self._modes[0]

    @property
    def importance(self) -> Any:
        """Each input's share in the reliability index (its squared direction cosine), averaged over the modes."""
        return self._modes[1]


def assemble(problem: Task, answer: Answer, calls: Any, spent: Any, evaluations: Any, trace: Any) -> Result:
    """The result, to be `attached` to its problem. `spent` says whether the budget is used up."""
    running = (answer.status == Status.RUNNING) | (answer.status == Status.WAITING)
    found = ~jnp.isnan(answer.value)
    status = jnp.where(running & spent, Status.BUDGET, answer.status)
    if isinstance(problem, Reliability):
        status = jnp.where(answer.value == 0, Status.NO_FAILURE_FOUND, status)
    else:
        status = jnp.where(answer.feasible, status, Status.INFEASIBLE)
    status = jnp.where(running & ~spent, Status.RUNNING, jnp.where(found, status, Status.FAILED))
    doubts = answer.doubts | Doubt.FAILED_CALLS.when(answer.near_failures)
    if isinstance(problem, Reliability):
        ends = jnp.abs(answer.interval - answer.value) > PRECISE * answer.value
        doubts |= Doubt.IMPRECISE.when(ends.any() & (answer.model is not None))
    status = jnp.where((status == Status.CONVERGED) & (doubts != 0), Status.LIMIT, status)
    answer = answer._replace(doubts=doubts, near_failures=doubts & Doubt.FAILED_CALLS != 0)
    fields = answer._replace(status=status.astype(jnp.int32), feasible=answer.feasible & found)._asdict()
    kind = ReliabilityResult if isinstance(problem, Reliability) else Result
    return _detached(kind(**fields, calls=calls, evaluations=evaluations, trace=trace, problem=problem), problem)


def _detached(result: Any, problem: Task) -> Any:
    """A result without its problem, of which a program knows only the shape."""
    model = result.model
    if (
        isinstance(model, Surrogate)
        and model.problem.design is problem.design
        and model.problem.environment is problem.environment
    ):
        model = dataclasses.replace(model, problem=None)  # type: ignore[arg-type]
    return dataclasses.replace(result, problem=None, model=model)


def attached(result: Any, problem: Task) -> Any:
    model = result.model
    if isinstance(model, Surrogate) and model.problem is None:
        model = dataclasses.replace(model, problem=problem.statement())
    return dataclasses.replace(result, problem=problem.statement(), model=model)


def on_host(result: Any) -> Any:
    """One run with NumPy arrays and Python scalars, and without padding."""
    result = jax.device_get(result)
    calls, rows = int(result.calls), ~np.isnan(result.evaluations.points).all(1)
    return dataclasses.replace(
        result,
        value=float(result.value),
        feasible=bool(result.feasible),
        near_failures=bool(result.near_failures),
        doubts=int(result.doubts),
        calls=calls,
        status=Status(int(result.status)),
        evaluations=Evaluations(*(part[rows] for part in result.evaluations)),
        trace=Trace(*(part[:calls] for part in result.trace)),
    )


def _named(names: tuple[str, ...], values: Any) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, np.asarray(values), strict=True))


def _label(problem: Any) -> str:
    if isinstance(problem, Reliability):
        return "probability"
    return "worst case" if problem.kind == "worst-case" and not problem.cheap_objective else "value"


def risk_lines(result: Result) -> list[str]:
    """For each chance constraint, the probability and the reliability index that it reached and that it is allowed."""
    problem, index = result.problem, lambda p: -scipy.special.ndtri(p)
    rows = zip(
        problem.output_names[problem.first_constraint :],
        problem.constraints,
        result.constraint_probabilities,
        strict=False,
    )
    return [
        f"{name}: probability {p:.3g} (index {index(p):.3g}); "
        f"allowed {float(m.probability):.3g} (index {index(m.probability):.3g})"
        for name, m, p in rows
        if isinstance(m, Chance) and np.isfinite(p)
    ]


def _report(result: Result) -> str:
    problem, split = result.problem, result.problem.space.split
    low, high = np.asarray(result.interval)
    rows = [("design", _named(problem.variable_names[:split], result.x))] if split else []
    interval = f"  (95% interval {low:.6g} to {high:.6g})" if low < high else ""
    rows.append((_label(problem), f"{float(result.value):.6g}{interval}"))
    for label, names, values in (
        ("at", problem.variable_names[split:], result.u),
        ("perturbed by", problem.variable_names[:split], result.perturbation),
        ("constraints", problem.output_names[problem.outputs - len(result.constraints) :], result.constraints),
    ):
        if np.isfinite(values).any():
            rows.append((label, _named(names, values)))
    if isinstance(result, ReliabilityResult) and 0 < result.value < 1:
        rows.append(("index", f"{result.reliability_index:.4g}"))
    rows += [("risk", text) for text in risk_lines(result)]
    if len(result.constraints) or not result.feasible:
        rows.append(("feasible", "yes" if result.feasible else "NO"))
    points, outputs = (np.asarray(part) for part in result.evaluations)
    failed = (np.isnan(outputs).any(1) & ~np.isnan(points).all(1)).sum()
    rows.append(("calls", f"{result.calls}" + (f" ({failed} failed)" if failed else "")))
    rows.append(("status", str(Status(int(result.status)))))
    rows += [("warning", text) for text in result.warnings]
    return "\n".join(f"{label:<13}{text}" for label, text in rows)


def _study_table(result: Result) -> str:
    problem, calls = result.problem, np.ravel(result.calls)
    designs = np.reshape(result.x, (len(calls), problem.space.split)).T
    columns = [(_label(problem), np.ravel(result.value)), *zip(problem.variable_names, designs, strict=False)]
    width = max(len(name) for name, _ in columns) + 4
    lines = [
        f"{len(calls)} runs".ljust(width + 4) + "".join(f"{h:>13}" for h in ("mean", "std", "min", "median", "max"))
    ]
    for name, values in [*columns, ("calls", calls)]:
        kept = values[~np.isnan(values)] if not np.isnan(values).all() else values
        figures = (f(kept) for f in (np.mean, np.std, np.min, np.median, np.max))
        lines.append(name.ljust(width + 4) + "".join(f"{figure:>13.6g}" for figure in figures))
    codes, counts = np.unique(result.status, return_counts=True)
    lines += [f"{count} {Status(int(code))}" for code, count in zip(codes, counts, strict=True)]
    warned = np.reshape(result.warnings, (len(calls), -1)).sum(0)
    lines += [f"{count} warned: {text}" for count, text in zip(warned, WARNINGS.values(), strict=True) if count]
    return "\n".join(lines)
