"""Calling the user's simulator."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._calls.outcome import Outcome
from jaxrobust._calls.returns import OutputError, as_outputs, readings_of
from jaxrobust._programs import Frozen
from jaxrobust._statement import Choice, Mixed, Statement, array, default_device, forms, has_float64, in_float64, is_own


def takes_key(simulator: Any) -> bool:
    try:
        return "key" in inspect.signature(simulator).parameters
    except (TypeError, ValueError):
        return False


def check_signature(problem: Statement) -> None:
    """Refuse a missing simulator, or one that cannot take the problem's arguments, without calling it."""
    if problem.simulator is None:
        raise ValueError("this problem has no simulator; drive it by ask and tell, with rb.Campaign")
    names = [name for name, source in (("x", problem.design), ("u", problem.environment)) if source is not None]
    names += ["parameters"] * (problem.parameters is not None)
    levels = {"fidelity": 0} if problem.space.coarse else {}
    try:
        signature = inspect.signature(problem.simulator, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*names, **({"key": None} if "key" in signature.parameters else {}), **levels)
    except TypeError as error:
        raise TypeError(f"the simulator must take ({', '.join([*names, *levels])}) for this problem: {error}") from None


def invoke(problem: Statement, point: Any, key: Callable[[], Any], xp: Any) -> tuple[Any, dict[str, Any]]:
    """The outputs and the other readings of one call."""
    simulator, groups = problem.simulator, problem.groups(point)
    assert simulator is not None
    function = getattr(simulator, "as_returned", simulator) if is_own(simulator) else simulator
    more = () if problem.parameters is None else (problem.parameters.tree,)
    if problem.space.coarse:
        groups.append((Mixed((Choice(range(problem.space.coarse + 1)),)), None, point[-1:], False))

    def called(*arguments: Any) -> tuple[Any, dict[str, Any]]:
        keywords = {"key": key()} if takes_key(simulator) else {}
        if problem.space.coarse:
            arguments, keywords = arguments[:-1], keywords | {"fidelity": arguments[-1]}
        returned = function(*arguments, *more, **keywords)
        first = returned[0] if problem.width > problem.outputs and isinstance(returned, tuple | list) else returned
        several = problem.goals and problem.outputs > 1 and not problem.returned
        if several and not isinstance(first, Mapping) and sum(map(np.size, jax.tree.leaves(first))) > 1:
            raise OutputError(f"the simulator must return a dict of {', '.join(problem.output_names)}")
        return as_outputs(problem, returned, xp), readings_of(problem, returned)

    return forms.call(called, groups)


def evaluated(problem: Statement, point: Array, key: Array) -> tuple[Array, dict[str, Array]]:
    """The outputs of a JAX simulator at `point`, all NaN if any is not finite, and its other readings."""
    if isinstance(problem.simulator, Frozen):
        return problem.simulator(point, key, parameter_vector(problem))
    if problem.gradient == "autodiff":
        plain = problem.replace(gradient=None)
        jacobian, (values, readings) = jax.jacfwd(
            lambda p: ((both := evaluated(plain, p, key))[0], both), has_aux=True
        )(point)
        outputs = jnp.concatenate([values, jacobian.ravel()])
    else:
        outputs, readings = invoke(problem, point, lambda: key, jnp)
    return jnp.where(jnp.isfinite(outputs).all(), outputs, jnp.nan), readings


def parameter_vector(problem: Statement) -> Any:
    return array(problem.parameters.values if problem.parameters else ())


def with_parameters(problem: Statement, values: Any) -> Statement:
    return problem.replace(parameters=problem.parameters and dataclasses.replace(problem.parameters, values=values))


def evaluate(problem: Statement, point: Array, key: Array) -> Array:
    return evaluated(problem, point, key)[0]


def frozen_simulator(problem: Statement, key: Any = None) -> Frozen:
    """`evaluate` as it traces now. It refuses what JAX cannot compile, and an output of the wrong shape."""
    check_signature(problem)
    try:
        key = jax.eval_shape(jax.random.key, 0) if key is None else jax.ShapeDtypeStruct(key.shape, key.dtype)
        values = np.zeros(np.shape(parameter_vector(problem)))
        return Frozen.of(
            lambda point, key, values: evaluated(with_parameters(problem, values), point, key),
            np.zeros(problem.space.point_size),
            key,
            values,
        )
    except OutputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".splitlines()[0]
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

    def outcome(self, point: np.ndarray, index: int) -> Outcome:
        """Make the run's call number `index` at a `point` of shape `(point_size,)`. Exceptions pass through."""

        def key() -> Array:
            return call_key(jax.random.key(self.seed), index)

        device = jax.default_device("cpu") if self.on_cpu else contextlib.nullcontext()
        with jax.enable_x64(True), device:
            if self.problem.gradient == "autodiff":
                outputs, readings = self._differentiated(point, key(), parameter_vector(self.problem))
            else:
                outputs, readings = invoke(self.problem, np.array(point), key, np)
            numbers = {name: float(value) for name, value in readings.items()}
            return Outcome(point, np.asarray(outputs), readings=numbers)

    def __call__(self, point: np.ndarray, index: int) -> np.ndarray:
        return self.outcome(point, index).outputs

    @property
    def width(self) -> int:
        """How many numbers a call returns: the outputs, and then any Jacobian or variances."""
        return self.problem.width

    @property
    def needs_jax(self) -> bool:
        """Whether a call is certain to use JAX, whatever the simulator does."""
        return self.problem.gradient == "autodiff" or takes_key(self.problem.simulator)

    @functools.cached_property
    def has_unknown_noise(self) -> bool:
        """Whether two calls with the same point and key may differ by any amount."""
        return self.problem.noise == "estimate" and not takes_key(self.problem.simulator)

    def values(self, outcome: Outcome) -> np.ndarray:
        """The outputs of a call without any Jacobian or variances, of shape `(outputs,)`."""
        return outcome.outputs[: self.problem.outputs]

    def repeat_variance(self, outcome: Outcome) -> np.ndarray:
        """The declared variance of each output over calls with the same point and key, of shape `(outputs,)`."""
        noise = self.problem.noise
        if noise is None or noise == "estimate" or takes_key(self.problem.simulator):
            return np.zeros(self.problem.outputs)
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
    return jax.random.fold_in(key, 0)


def call_key(key: Array, index: Any) -> Array:
    """The key of a noisy simulator's call number `index`: the same under every runner."""
    return jax.random.fold_in(key, index + 1)
