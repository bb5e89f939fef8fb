"""Calling the user's simulator, and checking what it returns."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._runners.user_code import Frozen
from jaxrobust._statement import Choice, Mixed, Task, array, checks, forms, in_float64, is_own, library


class OutputError(ValueError):
    """The simulator returned something other than one number for each output."""


def takes_key(simulator: Any) -> bool:
    try:
        return "key" in inspect.signature(simulator).parameters
    except (TypeError, ValueError):
        return False


def check_signature(problem: Task) -> None:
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


def unmasked(values: Any) -> Any:
    """A masked value is no value."""
    return np.ma.filled(values.astype(float), np.nan) if isinstance(values, np.ma.MaskedArray) else values


def _numbers(returned: Any, size: int, wanted: str, xp: Any) -> Any:
    if isinstance(returned, list | tuple) and returned:
        values = xp.concatenate([_numbers(part, -1, wanted, xp) for part in returned])
        shape = values.shape
    else:
        dtype = returned.dtype if hasattr(returned, "dtype") else np.asarray(returned).dtype
        if dtype.kind not in "fiu":
            raise OutputError(f"the simulator must return {wanted}, but it returned {returned!r:.200}")
        values = xp.asarray(unmasked(returned), dtype=float)
        shape, values = values.shape, values.ravel()
    if size >= 0 and values.size != size:
        if xp is np and values.size and not np.isfinite(values).any():  # a bare NaN stands for a failed call
            return np.full(size, np.nan)
        raise OutputError(f"the simulator must return {wanted}, but its output has shape {shape}")
    return values


def _by_name(problem: Task, returned: Any) -> Any:
    """The outputs that are read, in order, if they came under names."""
    if problem.returned and not isinstance(returned, Mapping):
        xp = library(returned)
        values = _numbers(returned, len(problem.returned), f"[{', '.join(problem.returned)}]", xp)
        returned = dict(zip(problem.returned, values, strict=True))
    return returned


def _ordered(problem: Task, returned: Any) -> Any:
    returned = _by_name(problem, returned)
    if not isinstance(returned, Mapping):
        return returned
    if problem.outputs == len(returned) == 1 and problem.output_names[0] in ("objective", "g1"):
        return list(returned.values())
    return in_order(problem.output_names, returned)


def in_order(names: Sequence[str], returned: Mapping[str, Any]) -> list[Any]:
    values = {checks.fold(str(name)): value for name, value in returned.items()} | dict(returned)
    for name in names:
        if name not in values and checks.fold(name) not in values:
            hint = checks.suggestion(name, map(str, returned))
            raise OutputError(f"the simulator returned no {name!r}; {hint.replace('the choices are', 'it returned')}")
    found = [values[name if name in values else checks.fold(name)] for name in names]
    for name, value in zip(names, found, strict=True):
        if np.size(value) != 1:
            raise OutputError(f"the simulator's {name!r} must be one number, but it has shape {np.shape(value)}")
    return found


def readings_of(problem: Task, returned: Any) -> dict[str, Any]:
    """The single numbers that came under names which nothing reads."""
    paired = problem.width > problem.outputs and isinstance(returned, tuple | list)
    named, read = _by_name(problem, returned[0] if paired else returned), set(map(checks.fold, problem.output_names))
    return {
        name: library(value).asarray(unmasked(value), float).reshape(())
        for name, value in (named.items() if isinstance(named, Mapping) else ())
        if isinstance(name, str) and checks.fold(name) not in read
        if isinstance(value, numbers.Real) or (getattr(value, "size", 0) == 1 and value.dtype.kind in "fiub")
    }


def as_outputs(problem: Task, returned: Any, xp: Any = np) -> Any:
    """What the simulator returned as one vector of `problem.width` floats, or an `OutputError`."""
    names = ", ".join(problem.output_names)
    wanted = f"{problem.outputs} real number(s) [{names}] (further outputs are declared with constraints= or outputs=)"
    if problem.width == problem.outputs:
        return _numbers(_ordered(problem, returned), problem.outputs, wanted, xp)
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        return _numbers(
            returned, problem.width, f"a pair (outputs, {'jacobian' if problem.gradient else 'variances'})", xp
        )
    first = _numbers(_ordered(problem, returned[0]), problem.outputs, wanted, xp)
    if problem.gradient:
        jacobian = f"a Jacobian of shape ({problem.outputs}, {problem.space.point_size})"
        return xp.concatenate([first, _numbers(returned[1], problem.width - problem.outputs, jacobian, xp)])
    variances = _numbers(_ordered(problem, returned[1]), problem.outputs, f"a variance for each of [{names}]", xp)
    return xp.concatenate([first, xp.where(variances < 0, np.nan, variances)])


def invoke(problem: Task, point: Any, key: Callable[[], Any], xp: Any) -> tuple[Any, dict[str, Any]]:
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


def evaluated(problem: Task, point: Array, key: Array) -> tuple[Array, dict[str, Array]]:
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


def parameter_vector(problem: Task) -> Any:
    return array(problem.parameters.values if problem.parameters else ())


def with_parameters(problem: Task, values: Any) -> Task:
    return problem.replace(parameters=problem.parameters and dataclasses.replace(problem.parameters, values=values))


def evaluate(problem: Task, point: Array, key: Array) -> Array:
    return evaluated(problem, point, key)[0]


def frozen_simulator(problem: Task, key: Any = None) -> Frozen:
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


class Outcome(NamedTuple):
    """A finished call: the point that the simulator got, its outputs or the cause of their lack, and other readings."""

    point: np.ndarray
    outputs: np.ndarray
    error: str | None = None
    readings: dict[str, Any] | None = None


@dataclass(frozen=True)
class Call:
    """The simulator as a plain function of `(point, index)` for the host loop. It can be sent to another process."""

    problem: Task
    seed: int

    def __reduce__(self) -> tuple[Any, ...]:
        return Call, (self.problem, self.seed)

    @functools.cached_property
    def _differentiated(self) -> Any:
        return frozen_simulator(self.problem).jitted

    def outcome(self, point: np.ndarray, index: int) -> Outcome:
        def key() -> Array:
            return call_key(jax.random.key(self.seed), index)

        with in_float64():
            if self.problem.gradient == "autodiff":
                outputs, readings = self._differentiated(point, key(), parameter_vector(self.problem))
            else:
                outputs, readings = invoke(self.problem, np.array(point), key, np)
            return Outcome(point, np.asarray(outputs), None, {name: float(value) for name, value in readings.items()})

    def __call__(self, point: np.ndarray, index: int) -> np.ndarray:
        return self.outcome(point, index).outputs


def method_key(key: Array) -> Array:
    return jax.random.fold_in(key, 0)


def call_key(key: Array, index: Any) -> Array:
    """The key of a noisy simulator's call number `index`: the same under every runner."""
    return jax.random.fold_in(key, index + 1)
