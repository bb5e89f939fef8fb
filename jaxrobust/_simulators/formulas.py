"""Arithmetic written in a problem file. It is parsed and walked, never executed as Python."""

from __future__ import annotations

import ast
import functools
import inspect
import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrobust._calls import Value
from jaxrobust._statement import digest
from jaxrobust._text import fold, suggestion

MAX_FORMULA_LENGTH = 2000
_MAX_DEPTH = 200
_MAX_WHOLE_POWER = 100

Array = jax.Array | np.ndarray

_OPERATORS: dict[type[ast.AST], Callable[..., Array]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_OF_ONE = ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
_OF_MANY = {"min": "minimum", "max": "maximum", "hypot": "hypot"}  # With their names in NumPy.
_REDUCING = ("min", "max", "sum", "mean", "rms", "first", "last")  # Each makes one number of one array.
_ALONG_AN_AXIS = {"integral": ("values", "axis"), "at": ("values", "axis", "place")}  # With their arguments.
# A name is anything in braces, or a word that is neither part of a number nor a function.
_NAME = re.compile(r"\{(?P<braced>[^{}]+)\}|(?<![\w.])(?P<word>[^\W\d]\w*+)(?!\s*\()")


class Formula:
    """An expression of named numbers and arrays. A name of several words goes in braces, as in `{wall width} / 2`.

    Attributes:
        source: The expression as it was written.
        names: The names that it uses, as they are written.
    """

    def __init__(self, source: str) -> None:
        if len(source) > MAX_FORMULA_LENGTH:
            raise ValueError(f"the formula has {len(source)} characters; the limit is {MAX_FORMULA_LENGTH}")
        self.source = source
        self.names: list[str] = []
        self._name_of_alias: dict[str, str] = {}

        python = _NAME.sub(self._alias, source.replace("\u2212", "-"))
        python = " ".join(python.replace("^", "**").split())
        try:
            self._tree = ast.parse(python, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise ValueError(f"{source!r} is not a formula") from None
        self._check(self._tree, depth=0)

    def __call__(self, values: Mapping[str, ArrayLike], xp: ModuleType) -> Array:
        """Evaluate the formula.

        Args:
            values: The value of each of `names`.
            xp: The array library, `numpy` or `jax.numpy`.

        Returns:
            The value, in the shape to which those of the `unreduced` names broadcast.
        """

        def evaluate(node: ast.expr) -> Array:
            match node:
                case ast.Constant(value=int() | float() as number):
                    return xp.asarray(float(number))
                case ast.Name(id=alias):
                    return xp.asarray(values[self._name_of_alias[alias]])
                case ast.UnaryOp(op=sign, operand=operand):
                    return _OPERATORS[type(sign)](evaluate(operand))
                case ast.BinOp(left=base, op=ast.Pow(), right=ast.Constant(value=int(power))) if (
                    power < _MAX_WHOLE_POWER
                ):
                    # A power that stays a whole number has a gradient at zero and at negative numbers.
                    return evaluate(base) ** power
                case ast.BinOp(left=left, op=operation, right=right):
                    return _OPERATORS[type(operation)](*_alike([evaluate(left), evaluate(right)]))
                case ast.Call(func=ast.Name(id=function), args=arguments):
                    return _apply(function.lower(), [evaluate(argument) for argument in arguments], xp)
            raise AssertionError("the formula was checked when it was parsed")

        return evaluate(self._tree)

    def identity(self, constants: Mapping[str, ArrayLike]) -> str:
        """The formula without its spaces, and a digest of the constants that it uses, if there are any."""
        source = "".join(self.source.split())
        used = {name: np.asarray(constants[name]).tolist() for name in self.names if name in constants}
        return f"{source} ({', '.join(used)}: {digest(used)[:8]})" if used else source

    @property
    def unreduced(self) -> list[str]:
        """The names whose shapes the formula's value takes, since no function makes one number of them."""

        def aliases(node: ast.AST) -> list[str]:
            if isinstance(node, ast.Name):
                return [node.id]
            children: Iterable[ast.AST] = ast.iter_child_nodes(node)
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                children = node.args
                if _reduces(node.func.id.lower(), len(node.args)):
                    children = []
                elif node.func.id.lower() in _ALONG_AN_AXIS:
                    children = node.args[2:]
            return [alias for child in children for alias in aliases(child)]

        return list(dict.fromkeys(self._name_of_alias[alias] for alias in aliases(self._tree)))

    def _alias(self, match: re.Match[str]) -> str:
        """Replace a name, so that Python never sees one that could be a keyword of its own."""
        name = (match["braced"] or match["word"]).strip()
        if name not in self.names:
            self.names.append(name)
        alias = f"v{self.names.index(name)}"
        self._name_of_alias[alias] = name
        return f" {alias} "

    def _check(self, node: ast.expr, depth: int) -> None:
        """Refuse anything but arithmetic."""
        if depth > _MAX_DEPTH:
            raise ValueError(f"the formula is nested more than {_MAX_DEPTH} deep")
        children: list[ast.expr] = []
        match node:
            case ast.BinOp(left=left, op=operation, right=right) if type(operation) in _OPERATORS:
                children = [left, right]
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
                children = [operand]
            case ast.Call(func=ast.Name(id=function), args=arguments, keywords=[]):
                _check_call(function.lower(), len(arguments))
                children = arguments
            case ast.Name(id=alias) if alias in self._name_of_alias:
                pass
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
                pass
            case _:
                raise ValueError(f"{self.source!r} may hold only numbers, names, + - * / ^ and functions such as sqrt")
        for child in children:
            self._check(child, depth + 1)


def _reduces(function: str, arguments: int) -> bool:
    return function in _REDUCING and arguments == 1


def _check_call(function: str, arguments: int) -> None:
    if _reduces(function, arguments):
        return
    if function in _OF_MANY:
        if arguments < 2:
            raise ValueError(
                f"{function} takes {'one array, or ' if function in _REDUCING else ''}two or more arguments"
            )
    elif function in (*_OF_ONE, *_REDUCING):
        if arguments != 1:
            raise ValueError(f"{function} takes one argument")
    elif function in _ALONG_AN_AXIS:
        if arguments != len(_ALONG_AN_AXIS[function]):
            raise ValueError(f"write {function}({', '.join(_ALONG_AN_AXIS[function])})")
    else:
        known = dict.fromkeys([*_OF_ONE, *_OF_MANY, *_REDUCING, *_ALONG_AN_AXIS])
        raise ValueError(f"there is no function {function!r}; {suggestion(function, known)}")


def _apply(function: str, arguments: list[Array], xp: ModuleType) -> Array:
    if function in _OF_ONE:
        return getattr(xp, function)(*arguments)
    if _reduces(function, len(arguments)):
        return _reduced(function, arguments[0].ravel(), xp)
    if function in _ALONG_AN_AXIS:
        return _along_an_axis(function, arguments, xp)
    return functools.reduce(getattr(xp, _OF_MANY[function]), _alike(arguments))


def _alike(operands: list[Array]) -> list[Array]:
    """Refuse arrays of different shapes. Broadcasting might pair entries that have nothing to do with each other."""
    shapes = list(dict.fromkeys(operand.shape for operand in operands if operand.ndim))
    if len(shapes) > 1:
        raise ValueError(f"it combines arrays of the shapes {shapes[0]} and {shapes[1]}")
    return operands


def _reduced(function: str, entries: Array, xp: ModuleType) -> Array:
    match function:
        case "rms":
            return xp.sqrt(xp.mean(entries**2))
        case "first":
            return entries[0]
        case "last":
            return entries[-1]
    return getattr(xp, function)(entries)


def _along_an_axis(function: str, arguments: list[Array], xp: ModuleType) -> Array:
    """The integral of a curve by trapezoids, or its value at a place. That is NaN beyond the axis, or if it turns."""
    values, axis, *place = arguments
    if axis.ndim != 1 or values.shape != axis.shape:
        raise ValueError(f"{function} needs a curve and its axis, but got the shapes {values.shape} and {axis.shape}")
    direction = xp.where(axis[-1] < axis[0], -1.0, 1.0)
    is_ordered = (direction * xp.diff(axis) >= 0).all()
    if function == "integral":
        return xp.where(is_ordered, xp.trapezoid(values, axis), xp.nan)
    found = xp.interp(direction * place[0], direction * axis, values, left=xp.nan, right=xp.nan)
    return xp.where(is_ordered, found, xp.nan)


class DesignFormula:
    """A formula of the design variables, as a JAX function of the design `x`.

    Args:
        source: The formula.
        design: The names of the design variables, in order.
        label: The name of the objective or constraint that it gives.

    Attributes:
        columns: For each name in the formula, its position in `x`, or None for pi.
    """

    def __init__(self, source: str, design: Sequence[str], label: str) -> None:
        self.__name__ = label
        self.formula = Formula(source)
        positions = {fold(name): position for position, name in enumerate(design)}
        for name in self.formula.names:
            if fold(name) not in positions and fold(name) != "pi":
                raise ValueError(f"{name!r} is not a design variable; {suggestion(name, design)}")
        self.columns = {name: positions.get(fold(name)) for name in self.formula.names}

    def __call__(self, x: Array) -> Array:
        values = {name: math.pi if column is None else x[column] for name, column in self.columns.items()}
        return self.formula(values, jnp)


class VariablePlace(NamedTuple):
    """Where a variable is in the argument `group`: at `position` of an array, or at `offset` under `key` of a dict."""

    group: str
    position: int
    key: str
    offset: int


class DerivedFormula:
    """A formula of outputs, variables and constants, as a function for the `derived=` of a problem.

    Attributes:
        identity: The formula as a campaign knows it.
        reads: The names in it that are neither variables nor constants.
    """

    def __init__(
        self, formula: Formula, variables: Mapping[str, VariablePlace], constants: Mapping[str, Value]
    ) -> None:
        self.formula = formula
        self.identity = formula.identity(constants)
        self._variables = {name: variables[name] for name in formula.names if name in variables}
        known = {"pi": math.pi, **constants}
        self._constants = {name: known[name] for name in formula.names if name in known and name not in variables}
        self.reads = [name for name in formula.names if name not in self._variables and name not in self._constants]
        arguments = ["y", *dict.fromkeys(place.group for place in self._variables.values())]
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in arguments])

    def __call__(self, y: Mapping[str, Array], **groups: Array | Mapping[str, Array]) -> Array:
        values: dict[str, ArrayLike] = {**self._constants, **{name: y[name] for name in self.reads}}
        for name, place in self._variables.items():
            group = groups[place.group]
            if isinstance(group, Mapping):
                values[name] = jnp.ravel(jnp.asarray(group[place.key], float))[place.offset]
            else:
                values[name] = jnp.ravel(jnp.asarray(group, float))[place.position]
        return self.formula(values, jnp)
