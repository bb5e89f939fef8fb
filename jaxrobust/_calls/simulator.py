"""Calling the user's simulator, from Python or inside compiled code."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._calls.outcome import Outcome
from jaxrobust._calls.returns import (
    Numbers,
    OutputError,
    as_outputs,
    check_named,
    outcome_from,
    readings_of,
    restated_for,
)
from jaxrobust._programs import Frozen
from jaxrobust._statement import (
    Argument,
    Choice,
    Mixed,
    Shapes,
    Statement,
    array,
    default_device,
    forms,
    has_float64,
    in_float64,
    is_own,
)

Vector = TypeVar("Vector", np.ndarray, Array)
Stated = TypeVar("Stated", bound=Statement)


@runtime_checkable
class _Wrapper(Protocol):
    """A simulator of the package's own that stands for a function of the user's."""

    def as_returned(self, *arguments: object, **keywords: object) -> Any:
        """Call that function, and return what it does without rearranging it."""


def takes_key(simulator: Callable[..., Any] | None) -> bool:
    """Whether the simulator has an argument named `key`, through which it gets its random numbers."""
    if simulator is None:
        return False
    try:
        return "key" in inspect.signature(simulator).parameters
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        return False


def _has_fidelities(problem: Statement) -> bool:
    return problem.space.coarse > 0


def check_signature(problem: Statement) -> None:
    """Refuse a missing simulator, or one that cannot take the problem's arguments, without calling it."""
    if problem.simulator is None:
        raise ValueError("this problem has no simulator; drive it by ask and tell, with rb.Campaign")
    try:
        signature = inspect.signature(problem.simulator, follow_wrapped=False)
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        return

    sources = {"x": problem.design, "u": problem.environment, "parameters": problem.parameters}
    positional = [name for name, source in sources.items() if source is not None]
    required_keywords = ["fidelity"] if _has_fidelities(problem) else []
    keywords = dict.fromkeys(required_keywords)
    if "key" in signature.parameters:
        keywords["key"] = None
    try:
        signature.bind(*positional, **keywords)
    except TypeError as error:
        wanted = ", ".join([*positional, *required_keywords])
        raise TypeError(f"the simulator must take ({wanted}) for this problem: {error}") from None


def invoke(
    problem: Statement, point: Vector, key: Callable[[], Array], xp: ModuleType
) -> tuple[Vector, dict[str, Vector]]:
    """Call the simulator with its arguments in the user's form, and check what it returns.

    Args:
        problem: the problem whose simulator is called.
        point: of shape `(point_size,)`.
        key: makes the random key. It is called only if the simulator takes one, since that starts JAX.
        xp: `numpy`, or `jax.numpy` if the point is traced.

    Returns:
        The outputs, of shape `(width,)`, and the call's other readings by name.
    """

    def read(returned: object) -> tuple[Numbers, dict[str, Numbers]]:
        return _read(problem, returned, point, xp)

    return _called(problem, point, key, read)


def _read(problem: Statement, returned: object, point: Numbers, xp: ModuleType) -> tuple[Numbers, dict[str, Numbers]]:
    check_named(problem, returned)
    return as_outputs(problem, returned, xp, point), readings_of(problem, returned)


def _called(problem: Statement, point: Numbers, key: Callable[[], Array], read: Callable[[Any], Any]) -> Any:
    """What `read` makes of all that the simulator returns. In compiled code it runs in the branch of each option."""
    simulator = problem.simulator
    assert simulator is not None
    function = simulator.as_returned if is_own(simulator) and isinstance(simulator, _Wrapper) else simulator

    groups = problem.groups(point)
    if _has_fidelities(problem):
        # The fidelity is passed as a choice, so that compiled code has a branch for each and the simulator gets an int.
        fidelities = Mixed((Choice(range(problem.space.coarse + 1)),))
        groups.append(Argument(fidelities, None, point[-1:], False))

    def call_with(*presented: object) -> Any:
        arguments = list(presented)
        keywords = {}
        if _has_fidelities(problem):
            keywords["fidelity"] = arguments.pop()
        if problem.parameters is not None:
            arguments.append(problem.parameters.tree)
        if takes_key(simulator):
            keywords["key"] = key()
        return read(function(*arguments, **keywords))

    return forms.call(call_with, groups)


def evaluated(problem: Statement, point: Array, key: Array) -> tuple[Array, dict[str, Array]]:
    """Call a JAX simulator at a `point` of shape `(point_size,)`, which may be traced.

    Returns:
        The outputs, of shape `(width,)` and all NaN if any is not finite, and the call's other readings by name.
    """
    if problem.gradient == "autodiff":
        outputs, readings = _with_jacobian(problem, point, key)
    else:
        outputs, readings = invoke(problem, point, lambda: key, jnp)
    return jnp.where(jnp.isfinite(outputs).all(), outputs, jnp.nan), readings


def _with_jacobian(problem: Statement, point: Array, key: Array) -> tuple[Array, dict[str, Array]]:
    """The outputs followed by their Jacobian row by row and by any entries, and the other readings."""
    without_gradient = problem.replace(gradient=None)

    def differentiable(point: Array) -> tuple[Array, tuple[Array, dict[str, Array]]]:
        values, readings = evaluated(without_gradient, point, key)
        return (values if problem.entries is None else values[: problem.outputs]), (values, readings)

    differentiate = jax.jacfwd if has_forward_mode(differentiable, point) else jax.jacrev
    jacobian, (values, readings) = differentiate(differentiable, has_aux=True)(point)
    if problem.entries is None:  # A saved study knows its simulator by this trace, so it has no needless slices.
        return jnp.concatenate([values, jacobian.ravel()]), readings
    return jnp.concatenate([values[: problem.outputs], jacobian.ravel(), values[problem.outputs :]]), readings


def has_forward_mode(function: Callable[[Array], Any], point: Numbers) -> bool:
    """Whether JAX can push a tangent through a function. It cannot through a `custom_vjp`, as in a diffrax solve."""

    def tangents(point: Array) -> Any:
        return jax.vmap(lambda direction: jax.jvp(function, (point,), (direction,))[1])(point[None])

    try:
        jax.eval_shape(tangents, point)
    except TypeError:  # If the error is the function's own, it comes again in reverse mode.
        return False
    return True


def evaluate(problem: Statement, point: Array, key: Array) -> Array:
    """The outputs of `evaluated`, without the readings."""
    outputs, _ = evaluated(problem, point, key)
    return outputs


def parameter_vector(problem: Statement) -> Numbers:
    """The simulator's parameters as one vector, which is empty if it has none."""
    if problem.parameters is None:
        return array(())
    return array(problem.parameters.values)


def with_parameters(problem: Statement, values: Numbers) -> Statement:
    """The problem with other `values` in the place of its `parameter_vector`."""
    if problem.parameters is None:
        return problem
    return problem.replace(parameters=dataclasses.replace(problem.parameters, values=values))  # type: ignore[arg-type]


def frozen_with_parameters(problem: Statement, function: Callable[..., Any], *arguments: object) -> Frozen:
    """Trace `function(problem, *arguments)` as a function of those arguments and then of the `parameter_vector`.

    People write 300 for a temperature as they write 3 for an index. A traced integer has a fixed width, so its fourth
    power may overflow. Python's integers are therefore traced as reals if the function multiplies integers, or fails
    on them, and can be traced so.
    """

    def freeze(problem: Statement) -> Frozen:
        def of_values(*all_arguments: Any) -> Any:
            *others, values = all_arguments
            return function(with_parameters(problem, values), *others)

        return Frozen.of(of_values, *arguments, np.zeros(np.shape(parameter_vector(problem))))

    if problem.parameters is None:
        return freeze(problem)
    as_reals = problem.parameters.with_python_integers_real()
    if as_reals.layout == problem.parameters.layout:
        return freeze(problem)
    with contextlib.suppress(Exception):
        if not (frozen := freeze(problem)).multiplies_integers:
            return frozen
    with contextlib.suppress(Exception):
        return freeze(problem.replace(parameters=as_reals))
    return freeze(problem)


def with_traced_shapes(problem: Stated) -> Stated:
    """The problem for the shapes that its JAX simulator returns. It stays as it is if that cannot be traced."""
    if not isinstance(problem, Statement) or problem.is_settled or problem.simulator is None:
        return problem
    restated: list[Statement] = [problem]

    def note_shapes(returned: object) -> None:
        restated.append(restated_for(problem, returned))

    def trace(point: Array) -> None:
        _called(problem, point, lambda: jax.random.key(0), note_shapes)

    try:
        jax.eval_shape(trace, np.zeros(problem.space.point_size))
    except OutputError:
        raise
    except Exception:
        return problem
    # Traced numbers of the problem's own must not come out of that inner trace.
    return problem if restated[-1] is problem else problem.with_shapes(restated[-1].shapes)


def frozen_simulator(problem: Statement, key: Array | None = None) -> Frozen:
    """Trace `evaluated` as it is now. This refuses what JAX cannot compile, and an output of the wrong shape.

    Args:
        problem: the problem whose simulator is traced.
        key: a random key of the kind that the calls will get, if that is not the default kind.

    Returns:
        A function of the point, the key and the `parameter_vector`.
    """
    check_signature(problem)
    try:
        key_type = jax.eval_shape(jax.random.key, 0) if key is None else jax.ShapeDtypeStruct(key.shape, key.dtype)
        point = np.zeros(problem.space.point_size)
        return frozen_with_parameters(problem, evaluated, point, key_type)
    except OutputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
        if problem.gradient == "autodiff":
            frozen_simulator(problem.replace(gradient=None), key)  # It may be the tracing that fails.
            raise TypeError(
                "JAX can trace this simulator, but cannot differentiate it in either mode. Give the part that fails "
                f'a jax.custom_vjp, or return the Jacobian yourself, with gradient="returned". ({cause})'
            ) from error
        raise TypeError(
            "JAX cannot trace this simulator, as rb.run, rb.study and autodiff need. Write it with jax.numpy, or "
            f"use rb.minimize, which takes any Python callable. ({cause})"
        ) from error


@dataclass(frozen=True)
class Call:
    """The simulator as a function of `(point, index)`, for the host loop. It can be sent to another process.

    A call starts no backend of JAX unless the simulator needs one. On a GPU, a backend would take most of the memory.

    Attributes:
        seed: the run's seed, from which each call's random key is derived.
        on_cpu: whether JAX must compute on the CPU because the default device has no float64. The process that drives
            the run finds this out, since asking for a device starts JAX.
    """

    problem: Statement
    seed: int
    on_cpu: bool = dataclasses.field(default_factory=lambda: not has_float64(default_device()))

    def __reduce__(self) -> tuple[type[Call], tuple[Statement, int, bool]]:
        """Leave out the compiled derivative, which cannot be pickled."""
        return Call, (self.problem, self.seed, self.on_cpu)

    @functools.cached_property
    def _differentiated(self) -> Callable[..., tuple[Array, dict[str, Array]]]:
        return frozen_simulator(self.problem).jitted

    @functools.cached_property
    def _with_shapes(self) -> Callable[[Shapes], Statement]:
        return functools.lru_cache(maxsize=4)(self.problem.with_shapes)

    def outcome(self, point: np.ndarray, index: int) -> Outcome:
        """Make the run's call number `index` at a `point` of shape `(point_size,)`. Exceptions pass through."""

        def key() -> Array:
            return call_key(jax.random.key(self.seed), index)

        device = jax.default_device("cpu") if self.on_cpu else contextlib.nullcontext()
        with jax.enable_x64(True), device:
            problem = self.problem
            if problem.gradient != "autodiff":
                returned = _called(problem, np.array(point), key, lambda returned: returned)
                problem = restated_for(problem, returned, self._with_shapes)
                check_named(problem, returned)
                return outcome_from(problem, point, returned)
            outputs, readings = self._differentiated(point, key(), parameter_vector(problem))
            numbers: dict[str, float | np.ndarray] = {name: float(value) for name, value in readings.items()}
            return Outcome(point, np.asarray(outputs), readings=numbers, shapes=problem.shapes)

    def __call__(self, point: np.ndarray, index: int) -> np.ndarray:
        return self.outcome(point, index).outputs

    @property
    def width(self) -> int:
        """How many numbers a call returns: the outputs, and then any Jacobian or variances."""
        return self.problem.width

    @property
    def needs_jax(self) -> bool:
        """Whether a call is certain to use JAX, whatever the simulator does."""
        return self.problem.gradient == "autodiff" or bool(self.problem.derived) or takes_key(self.problem.simulator)

    @functools.cached_property
    def has_unknown_noise(self) -> bool:
        """Whether two calls with the same point and key may differ by any amount."""
        return self.problem.noise == "estimate" and not takes_key(self.problem.simulator)

    def values(self, outcome: Outcome) -> np.ndarray:
        """The outputs of a call without any Jacobian, variances or entries, of shape `(outputs,)`."""
        return outcome.outputs[: self._problem_of(outcome).outputs]

    def _problem_of(self, outcome: Outcome) -> Statement:
        return self._with_shapes(outcome.shapes) if outcome.shapes else self.problem

    def repeat_variance(self, outcome: Outcome) -> np.ndarray:
        """The declared variance of each output over calls with the same point and key, of shape `(outputs,)`."""
        problem = self._problem_of(outcome)
        noise = problem.noise
        if noise is None or noise == "estimate" or takes_key(problem.simulator):
            return np.zeros(problem.outputs)
        if noise == "returned":
            return outcome.outputs[self.problem.outputs :]
        return np.asarray(noise, float)


def check_simulator(problem: Statement) -> None:
    """Refuse a simulator that the host loop could not call, or could not differentiate if the method needs that."""
    if problem.gradient == "autodiff":
        with in_float64():
            frozen_simulator(problem)
    else:
        check_signature(problem)


def presented_design(problem: Statement, x: np.ndarray) -> Any:
    """A design of shape `(design_size,)` in the form in which the simulator gets it, such as a dict."""
    if problem.design is None:
        return x
    form = None if problem.forms is None else problem.forms[0]
    return forms.present(problem.design, form, x)


def method_key(key: Array) -> Array:
    """The key of a run's method, given that of the run."""
    return jax.random.fold_in(key, 0)


def call_key(key: Array, index: int | Array) -> Array:
    """The key of a noisy simulator's call number `index`, which is the same under every runner."""
    return jax.random.fold_in(key, index + 1)
