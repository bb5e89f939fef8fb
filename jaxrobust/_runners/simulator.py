"""Calling the user's simulator, and checking what it returns."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._runners.user_code import Frozen
from jaxrobust._statement import Task


class OutputError(ValueError):
    """The simulator returned something other than one number for each output."""


def _takes_key(simulator: Any) -> bool:
    try:
        return "key" in inspect.signature(simulator).parameters
    except (TypeError, ValueError):
        return False


def _arguments(problem: Task, point: Any) -> list[Any]:
    x, u = point[: problem.space.split], point[problem.space.split :]
    return [part for part, source in ((x, problem.design), (u, problem.environment)) if source is not None]


def check_signature(problem: Task) -> None:
    """Refuse a missing simulator, or one that cannot take the problem's arguments, without calling it."""
    if problem.simulator is None:
        raise ValueError("this problem has no simulator; drive it by ask and tell, with rb.Campaign")
    names = [name for name, source in (("x", problem.design), ("u", problem.environment)) if source is not None]
    try:
        signature = inspect.signature(problem.simulator, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*names, **({"key": None} if "key" in signature.parameters else {}))
    except TypeError as error:
        raise TypeError(f"the simulator must take ({', '.join(names)}) for this problem: {error}") from None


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


def as_outputs(problem: Task, returned: Any, xp: Any = np) -> Any:
    """What the simulator returned as one vector of `problem.width` floats, or an `OutputError`."""
    names = ", ".join(problem.output_names)
    wanted = f"{problem.outputs} real number(s) [{names}] (further outputs are declared with constraints= or outputs=)"
    if problem.width == problem.outputs:
        return _numbers(returned, problem.outputs, wanted, xp)
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        return _numbers(
            returned, problem.width, f"a pair (outputs, {'jacobian' if problem.gradient else 'variances'})", xp
        )
    first = _numbers(returned[0], problem.outputs, wanted, xp)
    if problem.gradient:
        jacobian = f"a Jacobian of shape ({problem.outputs}, {problem.space.point_size})"
        return xp.concatenate([first, _numbers(returned[1], problem.width - problem.outputs, jacobian, xp)])
    variances = _numbers(returned[1], problem.outputs, f"a variance for each of [{names}]", xp)
    return xp.concatenate([first, xp.where(variances < 0, np.nan, variances)])


def _invoke(problem: Task, point: Any, key: Any) -> Any:
    assert problem.simulator is not None
    return problem.simulator(*_arguments(problem, point), **({"key": key()} if _takes_key(problem.simulator) else {}))


def evaluate(problem: Task, point: Array, key: Array) -> Array:
    """The outputs of a JAX simulator at `point`; all NaN if any is not finite."""
    if isinstance(problem.simulator, Frozen):
        return problem.simulator(point, key)
    if problem.gradient == "autodiff":
        plain = problem.replace(gradient=None)
        jacobian, values = jax.jacfwd(lambda point: (evaluate(plain, point, key),) * 2, has_aux=True)(point)
        outputs = jnp.concatenate([values, jacobian.ravel()])
    else:
        outputs = as_outputs(problem, _invoke(problem, point, lambda: key), jnp)
    return jnp.where(jnp.isfinite(outputs).all(), outputs, jnp.nan)


def frozen_simulator(problem: Task, key: Any = None) -> Frozen:
    """`evaluate` as it traces now. It refuses what JAX cannot compile, and an output of the wrong shape."""
    check_signature(problem)
    try:
        key = jax.eval_shape(jax.random.key, 0) if key is None else jax.ShapeDtypeStruct(key.shape, key.dtype)
        return Frozen.of(functools.partial(evaluate, problem), np.zeros(problem.space.point_size), key)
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
    """The simulator as a plain function of `(point, index)` for the host loop. It can be sent to another process."""

    problem: Task
    seed: int

    def __reduce__(self) -> tuple[Any, ...]:
        return Call, (self.problem, self.seed)

    @functools.cached_property
    def _differentiated(self) -> Callable[[np.ndarray, Array], Array]:
        return frozen_simulator(self.problem).jitted

    def __call__(self, point: np.ndarray, index: int) -> np.ndarray:
        def key() -> Array:
            return call_key(jax.random.key(self.seed), index)

        with jax.enable_x64(True):
            if self.problem.gradient == "autodiff":
                return np.asarray(self._differentiated(point, key()))
            return as_outputs(self.problem, _invoke(self.problem, np.array(point), key))


def method_key(key: Array) -> Array:
    return jax.random.fold_in(key, 0)


def call_key(key: Array, index: Any) -> Array:
    """The key of a noisy simulator's call number `index`: the same under every runner."""
    return jax.random.fold_in(key, index + 1)
