"""What a program is compiled for. No other file in this room knows the fields of a problem."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from jaxrobust._programs.shape import Shape
from jaxrobust._programs.user_code import Frozen
from jaxrobust._statement import Method, Parameters, Problem, Task, foreign_parts, split

_EARLIER_BLOCK = 16  # Earlier data are counted in blocks, so that a few more of them need no new compilation.


class Plan(NamedTuple):
    """A problem, the method for it, the budget of calls, and the number of earlier evaluations."""

    problem: Task
    method: Method
    budget: int
    earlier: int

    @property
    def capacities(self) -> tuple[int, ...]:
        """The growing buffer sizes through which the run passes."""
        blocks = -(-self.earlier // _EARLIER_BLOCK)
        return self.method.capacities(self.problem.most_calls(self.budget) + blocks * _EARLIER_BLOCK)

    def capacity(self, rows: int) -> int:
        """The smallest buffer size that holds `rows` evaluations."""
        return next((size for size in self.capacities if size >= rows), self.capacities[-1])


def is_open(method: Method) -> bool:
    """Whether a method takes traced numbers, as the package's own do."""
    skeleton, _ = split(method, lift=False)
    kinds = [part if isinstance(part, type) else type(part) for part in foreign_parts(skeleton)]
    return not any(issubclass(kind, Method) for kind in kinds)


def split_for_compiling(plan: Any, simulator: Frozen | None) -> tuple[Any, list[Any]]:
    """The skeleton and the numbers of a plan, or of any other tree of dataclasses.

    A method of the user's own gets a problem with its names and with concrete numbers, and so does a run in float32.
    """
    lift = jax.config.values["jax_enable_x64"]
    if isinstance(plan, Plan):
        lift = lift and is_open(plan.method)
        plan = plan._replace(problem=_compiled_form(plan.problem, simulator, keep_names=not lift))
    return split(plan, lift)


def _compiled_form(problem: Task, simulator: Frozen | None, keep_names: bool) -> Task:
    """The problem with its functions as they trace now, and without what no program reads."""
    parameters = None
    if simulator is not None and problem.parameters is not None:
        parameters = Parameters(problem.parameters.values)
    problem = problem.replace(simulator=simulator, parameters=parameters)

    if isinstance(problem, Problem):
        design = jax.ShapeDtypeStruct((problem.space.split,), jax.dtypes.canonicalize_dtype(float))
        problem = problem.replace(
            cheap_objective=problem.cheap_objective and Frozen.of(problem.cheap_objective, design),
            cheap_constraints=tuple(Frozen.of(constraint, design) for constraint in problem.cheap_constraints),
        )
    return problem if keep_names else problem._unnamed()


def restored(shape: Shape, numbers: Sequence[jax.Array]) -> Any:
    """The plan as a program sees it, with traced numbers."""
    plan = shape.joined(numbers)
    if isinstance(plan, Plan):
        _ = plan.problem.space.built  # It is worked out here, and not within the first loop that needs it.
    return plan
