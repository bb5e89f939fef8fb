"""The user's closed forms of a call's outputs, as functions of its entries."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrobust._statement import checks, forms
from jaxrobust._statement.entries import Derived, Numbers, Shape, Shapes, slices_of
from jaxrobust._statement.terms import function_identity

if TYPE_CHECKING:
    from jaxrobust._statement.statement import Statement

VARIABLES = ("x", "u")


class DerivedError(ValueError):
    """A derived quantity cannot be computed from outputs of the given shapes."""


@dataclass(frozen=True, eq=False)
class Definition:
    """A derived quantity as the user gave it. Two are equal if they hold the very same function."""

    name: str
    function: Callable[..., Any]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.name, self.function))

    def __hash__(self) -> int:
        return hash((self.name, function_identity(self.function)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Definition):
            return False
        return self.name == other.name and function_identity(self.function) == function_identity(other.function)

    @property
    def variables(self) -> list[str]:
        """Those of `x` and `u` that the function names after its first argument."""
        try:
            parameters = list(inspect.signature(self.function).parameters)
        except (TypeError, ValueError):  # Some compiled functions have no signature.
            return []
        return [name for name in VARIABLES if name in parameters[1:]]


def checked_definitions(given: object, problem: Statement) -> tuple[Definition, ...] | None:
    """The argument `derived=`, if each of its functions can be called with what the problem has."""
    if given is None:
        return None
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and callable(f) for name, f in given.items()):
        raise TypeError(f"derived must be a dict such as {{'rise': lambda y: y['T'][-1] - y['T'][0]}}, got {given!r}")
    definitions = tuple(Definition(name, function) for name, function in given.items())
    for definition in definitions:
        for variable in set(definition.variables) - set(_variables_of(problem)):
            raise TypeError(f"the derived {definition.name!r} takes {variable}, which this problem does not have")
        try:
            inspect.signature(definition.function).bind("y", **dict.fromkeys(definition.variables))
        except ValueError:
            continue
        except TypeError as error:
            demand = "must take the outputs, and then x or u by those names"
            raise TypeError(f"the derived {definition.name!r} {demand}: {error}") from None
    return definitions or None


def _variables_of(problem: Statement) -> list[str]:
    groups = (problem.design, problem.environment)
    return [name for name, group in zip(VARIABLES, groups, strict=True) if group is not None]


class _Outputs(Mapping[str, Array]):
    """What a derived function is given: the outputs, and the quantities that were derived before its own."""

    def __init__(
        self, output: Callable[[str], Array], names: Sequence[str], earlier: Sequence[Definition], variables: Any
    ) -> None:
        self._output = output
        self._names = names
        self._earlier = earlier
        self._variables = variables

    def compute(self, definition: Definition) -> Array:
        """The value of a quantity that is derived from these."""
        keywords = {name: self._variables[name] for name in definition.variables}
        return jnp.asarray(definition.function(self, **keywords), float)

    def __getitem__(self, name: str) -> Array:
        for i, definition in enumerate(self._earlier):
            if definition.name == name:
                return _Outputs(self._output, self._names, self._earlier[:i], self._variables).compute(definition)
        return self._output(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def _computed(
    problem: Statement, position: int, output: Callable[[str], Array], names: Sequence[str], point: Numbers
) -> Array:
    """The derived quantity at that position, given a way to look up the outputs, which have these `names`."""
    assert problem.derived is not None
    earlier, own = problem.derived[:position], problem.derived[position]
    wanted = {name for definition in (*earlier, own) for name in definition.variables}
    groups = dict(zip(_variables_of(problem), problem.groups(point), strict=True))
    groups = {name: group for name, group in groups.items() if name in wanted}

    def compute(*variables: Any) -> Array:
        return _Outputs(output, names, earlier, dict(zip(groups, variables, strict=True))).compute(own)

    return forms.call(compute, list(groups.values()))


class _OfEntries:
    """A derived quantity as a function of a call's entries and its point."""

    def __init__(self, problem: Statement, position: int, shapes: Shapes) -> None:
        self.problem = problem
        self.position = position
        self.shapes = shapes

    def __call__(self, entries: Numbers, point: Numbers) -> Array:
        shapes = dict(self.shapes)
        slices = slices_of(self.shapes)

        def output(name: str) -> Array:
            return jnp.asarray(entries[slices[name]]).reshape(shapes[name])

        return _computed(self.problem, self.position, output, list(shapes), point).ravel()


def traced_shapes(
    problem: Statement, known: Mapping[str, Shape], is_guess: bool
) -> tuple[dict[str, Shape], dict[str, dict[str, Shape]]]:
    """Trace each derived quantity, given the `known` shapes of outputs.

    Args:
        problem: the problem.
        known: the shape of each output that may be read.
        is_guess: whether any other output may be read too, and is then taken for one number.

    Returns:
        By the name of each derived quantity, its shape, and the shapes of the outputs that it reads.

    Raises:
        TypeError: if a function is not written with `jax.numpy`, or reads itself or a later quantity.
        DerivedError: if one fails on outputs of these shapes.
    """
    definitions = problem.derived or ()
    shapes = {}
    reads: dict[str, dict[str, Shape]] = {definition.name: {} for definition in definitions}
    for position, (name, _) in enumerate(definitions):

        def trace(point: Array, position: int = position, name: str = name) -> Array:
            def output(key: str) -> Array:
                if key in reads:
                    raise _OutOfOrder(f"the derived {name!r} reads {key!r}, which is not derived before it")
                if key not in known and not is_guess:
                    raise KeyError(key)
                reads[name][key] = known.get(key, ())
                return jnp.broadcast_to(point[0], reads[name][key])

            return _computed(problem, position, output, [key for key in known if key not in reads], point)

        try:
            shapes[name] = jax.eval_shape(trace, jax.ShapeDtypeStruct((problem.space.point_size,), jnp.float32)).shape
        except _OutOfOrder as error:
            raise TypeError(str(error)) from None
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            cause = str(error).splitlines()[0]
            raise TypeError(f"the derived {name!r} must be written with jax.numpy operations: {cause}") from error
        except KeyError as error:
            hint = checks.suggestion(str(error.args[0]), known).replace("the choices are", "the outputs are")
            raise DerivedError(f"the derived {name!r} reads {error}, which it is not given; {hint}") from None
        except Exception as error:
            given = ", ".join(f"{key} of shape {shape}" for key, shape in reads[name].items())
            raise DerivedError(f"the derived {name!r} fails on {given or 'the outputs'}: {error}") from error
        checks.count(f"the number of entries of {name!r}", math.prod(shapes[name]), 1, checks.MAX_ENTRIES)
    return shapes, reads


class _OutOfOrder(Exception):
    """A derived quantity reads itself, or one that follows it."""


def of_entries(
    problem: Statement, held: Shapes, shapes: Mapping[str, Shape], reads: Mapping[str, Mapping[str, Shape]]
) -> tuple[Derived, ...]:
    """The derived quantities as functions of entries that are `held` in that order, given their `traced_shapes`."""
    bare = problem.replace(simulator=None, parameters=None, entries=None, terms=(), cheap_limits=())
    return tuple(
        Derived(name, shape, tuple(reads[name]), _OfEntries(bare, position, held))
        for position, (name, shape) in enumerate(shapes.items())
    )
