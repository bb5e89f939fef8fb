"""What a run returns, with its designs as vectors or in the user's forms."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
import scipy
from jax import Array

from jaxrobust._calls import gaps
from jaxrobust._programs import by_kept_program
from jaxrobust._results import curves
from jaxrobust._results.curves import Curve, Entry
from jaxrobust._results.trace import Numbers, Trace, Variables
from jaxrobust._statement import (
    NEARBY_DATA,
    WARNINGS,
    Box,
    Doubt,
    Evaluations,
    Front,
    Mixed,
    NamedEvaluations,
    Problem,
    Statement,
    Status,
    forms,
    groups_of,
    traced,
)
from jaxrobust._text import layout
from jaxrobust.surrogate import Surrogate, compiled_by, failure_modes

if TYPE_CHECKING:
    import pandas

AnyResult = TypeVar("AnyResult", bound="Result")

LEAST_VARIANCE_KEPT = 0.9  # by the terms of a random field, without a warning
LONGEST_ERROR = 200  # characters of an exception that a warning quotes


class Vectors(NamedTuple):
    """The parts of a result that the user sees in a form of their own."""

    x: Variables
    u: Variables
    perturbation: Variables
    trace_x: Variables
    front_x: Variables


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
    """The outcome of a run, as a pytree.

    One run from Python has NumPy arrays and Python scalars. Under `rb.run` every number is a JAX array. In a study
    every array has a leading axis of runs, and `runs[i]` is one run.

    Attributes:
        x: the recommended design, in the form in which the simulator takes it.
        value: the objective's risk measure at `x`.
        interval: a 95% interval for the true `value`, of shape `(2,)`. It is NaN if the method gives none.
        constraints: each limit's measure at `x`. For a `Limit` with two ends, it is that of the side that governs.
        constraint_intervals: a 95% interval for each of those, of shape `(limits, 2)`.
        constraint_probabilities: the probability of breaking each chance constraint, and NaN for other measures.
        doubts: the flags of `warnings`, as one number.
        feasible: whether `x` meets every limit, as far as the method can tell.
        u, perturbation: the objective's worst case. They are NaN unless the uncertainty is a set.
        calls: the simulator calls made.
        status: why the run stopped.
        near_failures: whether failed calls touch the uncertainty set of `x`, where `value` is then a guess.
        evaluations: any earlier data, and then every call. Compiled runs pad them with rows of NaN.
        trace: the recommendation after each call. Compiled runs repeat the last one up to the budget.
        model: the fitted `Surrogate`, or None for a method that has none.
        problem: the problem, without its simulator.
        errors: the cause of each failed call of a Python simulator, as `(row of evaluations, message)`.
        readings: the outputs that no goal reads, by name, with an entry for each row of `evaluations`.
        worst_points: with sets, the point at which the objective and each limit is worst. See `governing`.
        front: the designs of a trade-off, of which `x` is the one nearest to the ideal.
        cost: with fidelities, what the calls cost, in calls of the true fidelity.
        joint_probabilities: for each limit with a joint chance, the probability of breaking any limit of its group.
            It is NaN for other limits. See `group_risks`.
        gap_bound: the most, at 95% and in the objective's units, that a feasible design near `x` could still gain. It
            says nothing of other basins. It is infinite while the calls are too few, and NaN if the method gives none.
        tolerance: the share of its value to which the run was asked to settle the answer, or None.
    """

    x: Variables
    value: float | Numbers
    interval: Numbers
    constraints: Numbers
    feasible: bool | Numbers
    u: Variables
    perturbation: Variables
    calls: int | Numbers
    status: Status | Numbers
    near_failures: bool | Numbers
    evaluations: Evaluations
    trace: Trace
    model: Surrogate | None
    problem: Statement
    errors: tuple[tuple[int, str], ...] = field(default=(), metadata={"static": True})
    constraint_intervals: Numbers | None = None
    constraint_probabilities: Numbers | None = None
    doubts: int | Numbers = 0
    readings: Mapping[str, Numbers] | None = None
    worst_points: Numbers | None = None
    front: Front | None = None
    cost: float | Numbers | None = None
    _origin: Origin = Origin()  # noqa: RUF009
    _vectors: Vectors | None = None  # These are the arrays behind what is given in the user's forms.
    _raised: tuple[int, ...] = field(default=(), metadata={"static": True})  # These are the rows of calls that raised.
    joint_probabilities: Numbers | None = None
    gap_bound: float | Numbers = math.nan
    tolerance: float | None = field(default=None, metadata={"static": True})

    @property
    def governing(self) -> dict[str, dict[str, str | float]]:
        """For the objective and each limit of one run, the variables where the search for its worst case ended.

        A scenario goes by its name. A variable on which an output does not depend is here too, with any value.
        """
        if self.worst_points is None:
            return {}
        problem = self.problem
        names = ["probability"]
        if isinstance(problem, Problem):
            objectives, limits = problem.stated_goals
            names = [objectives[0].name, *(limit.name for limit in limits)]
        variables = problem.variable_names[: problem.space.stop]

        places: dict[str, dict[str, str | float]] = {}
        for name, point in zip(names, self.worst_points, strict=True):
            if np.isfinite(point).all():
                key = f"{name} (limit {len(places)})" if name in places else name
                places[key] = {variable: problem.shown(i, point[i]) for i, variable in enumerate(variables)}
        return places

    @property
    def group_risks(self) -> dict[str, Numbers]:
        """The probability that each group of joint chances fails, by its name. That of `joint=True` is "joint".

        It is NaN if the method does not estimate it. In a study it has an entry for each run.
        """
        if not isinstance(self.problem, Problem) or self.joint_probabilities is None:
            return {}
        by_limit = self.joint_probabilities.T
        groups = groups_of(self.problem.stated_goals.limits)
        return {group.name: by_limit[group.places[0]] for group in groups}

    @functools.cached_property
    def curves(self) -> dict[str, Curve]:
        """Each array of one run at the design `x`, with its band over the uncertainty and its limits.

        It is the model's prediction, or the call itself where there is no uncertainty. A method without a model has
        curves only then.
        """
        return curves.curves(plain(on_host(self)))

    @functools.cached_property
    def governing_entries(self) -> dict[str, Entry]:
        """For the objective and each limit of one run that is on an array, the entry that governs it.

        Under distributions, it is the entry that is most often the worst in the tail that the measure looks at.
        """
        return curves.governing_entries(plain(on_host(self)))

    def to_frame(self) -> pandas.DataFrame:
        """Return the evaluations of one run as a pandas data frame, which `data=` takes back."""
        import pandas

        return pandas.DataFrame(_named_evaluations(on_host(self)).by_name())

    @property
    def warnings(self) -> tuple[str, ...] | Numbers:
        """Why the answer should not be taken as it stands, each with a remedy. It is empty if the answer can be.

        In a study and under `jax.jit` it is an array of flags, with a last axis of causes.
        """
        doubts = self.doubts
        if not isinstance(doubts, int) and (traced(doubts) or np.ndim(doubts)):
            flags = np.array(list(Doubt), np.int32).reshape(*[1] * doubts.ndim, -1)
            return doubts[..., None] & flags != 0

        doubts = int(doubts)
        if self.near_failures:
            doubts |= Doubt.FAILED_CALLS
        warnings = [text for doubt, text in WARNINGS.items() if doubts & doubt]
        exceptions = [text for row, text in self.errors if row in self._raised]
        if exceptions:
            kinds = ", ".join(dict.fromkeys(text.partition(":")[0] for text in exceptions))
            first = layout.one_line(exceptions[0][:LONGEST_ERROR])
            warnings.append(
                f"the simulator raised {kinds} in {len(exceptions)} call(s), first as {first!r}; "
                "see result.errors, and mend it."
            )
        for name, expansion, _ in self.problem.random_fields:
            if expansion.variance_kept < LEAST_VARIANCE_KEPT:
                warnings.append(
                    f"the terms of the field {name} leave out {1 - expansion.variance_kept:.0%} of its variance, so "
                    "its extremes are too mild and a risk may be too low; raise variance=."
                )
        return tuple(warnings)

    @property
    def reinterpreted(self) -> dict[str, int]:
        """For each reason, how many calls the model left out or did not take at their value. A study gives totals."""
        if not isinstance(self.model, Surrogate):
            return {}
        return self.model.data.reinterpreted()

    def __getitem__(self, index: Any) -> Self:
        """Return one run of a study, or several, for any index that NumPy takes."""
        if np.ndim(self.calls) == 0:
            raise TypeError("this is a single run; only the result of a study can be indexed")
        chosen = jax.tree.map(lambda leaf: np.asarray(leaf)[index], plain(self))
        return presented(chosen) if np.ndim(chosen.calls) else on_host(chosen)

    def __repr__(self) -> str:
        has_numbers = isinstance(self.calls, int | np.generic | np.ndarray | Array) and not traced(self.calls)
        if not has_numbers:  # JAX builds results of tracers, of shapes and of placeholders too.
            return f"{type(self).__name__}(...)"
        from jaxrobust._report import printing

        return printing.study(self) if np.ndim(self.calls) else printing.run(self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class ReliabilityResult(Result):
    """A `Result` whose `value` is a probability of failure."""

    @property
    def probability(self) -> float | Numbers:
        """The probability of failure."""
        return self.value

    @property
    def reliability_index(self) -> float | Numbers:
        """The standard normal score that is exceeded with that probability."""
        if traced(self.value):
            return -jax.scipy.special.ndtri(self.value)
        return -scipy.special.ndtri(self.value)

    def probability_along(self, axis: str) -> tuple[np.ndarray, np.ndarray]:
        """The probability of having failed by each place along an axis of the outputs, such as their time.

        Args:
            axis: its name in the question's `axes`. Every output that has a threshold must have it.

        Returns:
            The axis's labels, and the probability that any entry up to each has passed its threshold. That ends at
            `probability`. How it is shared out comes from a sample of the failures on the model.
        """
        return curves.probability_along(plain(on_host(self)), axis)

    @functools.cached_property
    def _modes(self) -> tuple[np.ndarray, np.ndarray] | None:
        if self.model is None or set(self.problem.features) - {"samples", NEARBY_DATA}:
            return None
        return failure_modes(self.model)

    @property
    def design_points(self) -> np.ndarray | None:
        """The likeliest failing inputs of each mode of failure on the model, likeliest first. None without a model."""
        return None if self._modes is None else self._modes[0]

    @property
    def importance(self) -> np.ndarray | None:
        """Each input's share in the reliability index (its squared direction cosine), averaged over the modes."""
        return None if self._modes is None else self._modes[1]

    @property
    def importance_by_name(self) -> dict[str, float] | None:
        """The `importance` of each input under its name. That of a random field is the sum over its terms."""
        if self.importance is None:
            return None
        names = np.array(self.problem.input_names)
        return {name: float(self.importance[names == name].sum()) for name in self.problem.input_names}


def on_host(result: AnyResult) -> AnyResult:
    """Return one run with NumPy arrays and Python scalars, and without padding."""
    result = dataclasses.replace(jax.device_get(plain(result)), _origin=result._origin)
    front = result.front
    if front is not None:
        is_design = ~np.isnan(front.values[:, 0])
        front = Front(front.x[is_design], front.values[is_design], front.intervals[is_design], front.signs)
    calls = int(result.calls)
    is_evaluation = ~np.isnan(result.evaluations.points).all(1)
    result = dataclasses.replace(
        result,
        value=float(result.value),
        gap_bound=float(result.gap_bound),
        feasible=bool(result.feasible),
        near_failures=bool(result.near_failures),
        doubts=int(result.doubts),
        calls=calls,
        status=Status(int(result.status)),
        evaluations=Evaluations(*(part[is_evaluation] for part in result.evaluations)),
        readings={name: column[is_evaluation] for name, column in (result.readings or {}).items()},
        trace=jax.tree.map(lambda column: column[:calls], result.trace),
        front=front,
        model=compiled_by(by_kept_program, result.model) if isinstance(result.model, Surrogate) else result.model,
    )
    has_gaps = gaps.are_partial(np.asarray(result.evaluations.outputs)).any()
    if has_gaps or result.problem.forms is not None or result.problem.named_goals or result.problem.shapes:
        result = dataclasses.replace(result, evaluations=_named_evaluations(result))
    return presented(result)


def _named_evaluations(result: Result) -> NamedEvaluations:
    readings = {name: np.asarray(column) for name, column in (result.readings or {}).items()}
    return NamedEvaluations.of(result.evaluations, result.problem, readings)


def _showing(result: AnyResult, shown: Vectors, kept: Vectors | None) -> AnyResult:
    return dataclasses.replace(
        result,
        x=shown.x,
        u=shown.u,
        perturbation=shown.perturbation,
        trace=result.trace._replace(x=shown.trace_x),
        front=None if result.front is None else result.front._replace(x=shown.front_x),
        _vectors=kept,
    )


def plain(result: AnyResult) -> AnyResult:
    """Return the result with its designs and environments as arrays, whatever their form."""
    return result if result._vectors is None else _showing(result, result._vectors, kept=None)


def presented(result: AnyResult) -> AnyResult:
    """Return a `plain` result with its designs and environments in the user's forms."""
    problem = result.problem
    has_forms = problem.forms is not None or isinstance(problem.design, Mixed) or isinstance(problem.environment, Mixed)
    if not has_forms:
        return result
    front_x = None if result.front is None else result.front.x
    vectors = Vectors(result.x, result.u, result.perturbation, result.trace.x, front_x)
    shown = vectors if traced(vectors) else jax.device_get(vectors)

    if problem.design is not None:
        as_design = functools.partial(forms.present, problem.design, problem.design_form)
        shown = shown._replace(x=as_design(shown.x), trace_x=as_design(shown.trace_x))
        if front_x is not None:
            shown = shown._replace(front_x=as_design(shown.front_x))
    if problem.environment is not None:
        shown = shown._replace(u=forms.present(problem.environment, problem.environment_form, shown.u))
    if problem.design_form is not None and problem.perturbation is not None:
        plain_numbers = Box([0] * problem.space.split, 0)  # A shift is a number, whatever kind of variable it moves.
        shown = shown._replace(perturbation=forms.present(plain_numbers, problem.design_form, shown.perturbation))
    return _showing(result, shown, kept=vectors)
