"""Arithmetic written in a problem file. It is parsed and walked, never executed as Python."""

from __future__ import annotations

import ast
import functools
import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp

from jaxrobust._text import fold, suggestion

MAX_FORMULA_LENGTH = 2000
_MAX_DEPTH = 200
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_OF_ONE = ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
_OF_MANY = {"min": "minimum", "max": "maximum", "hypot": "hypot"}


class Formula:
    """An expression of named numbers. A name that is not one word goes in braces, as in `{wall thickness} / 2`.

    Attributes:
        names: the names that it uses, as they are written.
    """

    def __init__(self, source: str) -> None:
        if len(source) > MAX_FORMULA_LENGTH:
            raise ValueError(f"the formula has {len(source)} characters; the limit is {MAX_FORMULA_LENGTH}")
        self.source, self.names = source, list[str]()
        self._spelt: dict[str, str] = {}
        plain = re.sub(r"\{([^{}]+)\}|(?<![\w.])([^\W\d]\w*+)(?!\s*\()", self._alias, source.replace("\u2212", "-"))
        try:
            self._tree = ast.parse(" ".join(plain.replace("^", "**").split()), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise ValueError(f"{source!r} is not a formula") from None
        self._check(self._tree, 0)

    def _alias(self, match: re.Match[str]) -> str:
        """Python never sees a user's name, which could be one of its keywords."""
        name = (match[1] or match[2]).strip()
        self.names += [] if name in self.names else [name]
        self._spelt[alias := f"v{self.names.index(name)}"] = name
        return f" {alias} "

    def _check(self, node: ast.expr, depth: int) -> None:
        children: list[ast.expr] = []
        if depth > _MAX_DEPTH:
            raise ValueError(f"the formula is nested more than {_MAX_DEPTH} deep")
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            children = [node.left, node.right]
        elif isinstance(node, ast.UnaryOp) and type(node.op) in _OPERATORS:
            children = [node.operand]
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
            name, children = node.func.id.lower(), node.args
            if name not in _OF_ONE and name not in _OF_MANY:
                raise ValueError(f"there is no function {name!r}; {suggestion(name, [*_OF_ONE, *_OF_MANY])}")
            if len(children) != 1 if name in _OF_ONE else len(children) < 2:
                raise ValueError(f"{name} takes {'one argument' if name in _OF_ONE else 'two or more arguments'}")
        elif not (isinstance(node, ast.Name) and node.id in self._spelt) and not _is_number(node):
            raise ValueError(f"{self.source!r} may hold only numbers, names, + - * / ^ and functions such as sqrt")
        for child in children:
            self._check(child, depth + 1)

    def __call__(self, values: Mapping[str, Any], xp: Any) -> Any:
        """The value under the array library `xp`, given the value of each of `names`."""

        def walk(node: Any) -> Any:
            if isinstance(node, ast.Constant):
                return xp.asarray(float(node.value))  # type: ignore[arg-type]
            if isinstance(node, ast.Name):
                return xp.asarray(values[self._spelt[node.id]])
            if isinstance(node, ast.UnaryOp):
                return _OPERATORS[type(node.op)](walk(node.operand))
            if isinstance(node, ast.BinOp):
                whole = isinstance(node.op, ast.Pow) and type(getattr(node.right, "value", None)) is int
                # A whole power has a gradient at zero and at negative numbers.
                right = node.right.value if whole and node.right.value < 100 else walk(node.right)  # type: ignore[attr-defined]
                return _OPERATORS[type(node.op)](walk(node.left), right)
            name, arguments = node.func.id.lower(), [walk(argument) for argument in node.args]
            if name in _OF_ONE:
                return getattr(xp, name)(*arguments)
            return functools.reduce(getattr(xp, _OF_MANY[name]), arguments)

        return walk(self._tree)


def _is_number(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and type(node.value) in (int, float) and abs(node.value) < 1e308  # type: ignore[arg-type]


class DesignFormula:
    """A formula of the design variables, as a JAX function of `x`."""

    def __init__(self, source: str, design: Sequence[str], label: str) -> None:
        self.__name__ = label
        self.formula, columns = Formula(source), {fold(name): i for i, name in enumerate(design)}
        for name in self.formula.names:
            if fold(name) not in columns and fold(name) != "pi":
                raise ValueError(f"{name!r} is not a design variable; {suggestion(name, design)}")
        self.columns = {name: columns.get(fold(name)) for name in self.formula.names}

    def __call__(self, x: Any) -> Any:
        return self.formula({name: math.pi if i is None else x[i] for name, i in self.columns.items()}, jnp)
