"""Knowing when the user's code has changed, though it is the same object: it may read a global or an attribute."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import inspect
import sys
import types
import weakref
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxrobust._programs import xla
from jaxrobust._statement import digest, traced

_LIBRARIES = sys.stdlib_module_names | {"jax", "jaxlib", "jaxopt", "jaxrobust", "numpy", "optax", "scipy"}
_MOST_READS = 20_000


class Frozen:
    """A JAX function as it traced at one moment. Two that trace alike are one object.

    Attributes:
        digest: of its program; None if that calls back to Python or holds another program's tracers.
    """

    _known: ClassVar[weakref.WeakValueDictionary[str, Frozen]] = weakref.WeakValueDictionary()

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.jaxpr, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        self.tree, self.digest = jax.tree.structure(shapes), None
        names = " ".join(equation.primitive.name for equation in xla.equations(self.jaxpr))
        if not (traced(self.jaxpr.consts) or self.jaxpr.effects or "callback" in names):
            texts = [
                program_text(self, *arguments),
                *(hashlib.sha256(_bytes(c)).hexdigest() for c in self.jaxpr.consts),
            ]
            if "custom_" in names:  # a rule for derivatives is no part of the program itself
                with contextlib.suppress(Exception):
                    texts.append(program_text(lambda *a: jax.jacrev(self, allow_int=True)(*a), *arguments))
            self.digest = digest([*texts, str(self.tree), str(self.jaxpr.in_avals)])

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> Frozen:
        frozen = cls(function, arguments)
        return cls._known.setdefault(frozen.digest, frozen) if frozen.digest else frozen

    def __call__(self, *arguments: Any) -> Any:
        pairs = zip(jax.tree.leaves(arguments), self.jaxpr.in_avals, strict=True)
        leaves = [leaf if leaf.dtype == wanted.dtype else leaf.astype(wanted.dtype) for leaf, wanted in pairs]
        return jax.tree.unflatten(self.tree, jaxpr_as_fun(self.jaxpr)(*leaves))

    @functools.cached_property
    def jitted(self) -> Callable[..., Any]:
        return jax.jit(lambda *arguments: self(*arguments))

    def __repr__(self) -> str:
        return f"Frozen({self.digest})"


def _bytes(value: Any) -> bytes:
    is_key = jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


def program_text(function: Callable[..., Any], *arguments: Any) -> str:
    """What a function computes, constants included, found without running it."""
    return (
        jax.jit(lambda *arguments: function(*arguments)).trace(*arguments).lower(lowering_platforms=("cpu",)).as_text()
    )


def _names(code: types.CodeType) -> list[str]:
    return [*code.co_names, *(name for part in code.co_consts if inspect.iscode(part) for name in _names(part))]


def _in_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _reads(value: Any) -> list[Any]:
    """What using `value` may read next."""
    if isinstance(value, dict | types.MappingProxyType):
        return [part for name, part in value.items() if name not in ("__dict__", "__weakref__", "__slotnames__")]
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if inspect.isfunction(value):
        names = [] if _in_library(value.__globals__.get("__name__")) else _names(value.__code__)
        found = [value.__globals__[name] for name in names if name in value.__globals__]
        for module in found:  # which grows, and so reaches `package.module.name`
            if inspect.ismodule(module) and not _in_library(module.__name__) and len(found) < _MOST_READS:
                found += [vars(module)[name] for name in names if vars(module).get(name, module) is not module]
        return [*found, *(value.__closure__ or ()), value.__defaults__, value.__kwdefaults__, value.__code__]
    if isinstance(value, type):
        return [] if _in_library(value.__module__) else [*_reads(vars(value)), *value.__bases__]
    held = []
    for name in ("cell_contents", "__func__", "__self__", "fget", "func", "args", "keywords", "__dict__"):
        with contextlib.suppress(Exception):
            held += [] if inspect.ismodule(value) else [object.__getattribute__(value, name)]
    return [type(value), *held]


def fingerprint(part: Any) -> list[Any]:
    """The values that a method, kernel or measure can reach: quicker than tracing a whole step to see if it changed."""
    found, seen, waiting = list[Any](), dict[int, Any](), [part]
    while waiting and len(found) + len(seen) < _MOST_READS:
        value = waiting.pop()
        if isinstance(value, int | float | complex | str | bytes | np.generic | types.CodeType | None):
            found.append(value if inspect.iscode(value) else repr(value))
        elif isinstance(value, np.ndarray | jax.Array) and not traced(value):
            found.append(
                hashlib.sha256(np.asarray(value).tobytes() if isinstance(value, np.ndarray) else _bytes(value)).digest()
            )
        elif id(value) not in seen:
            seen[id(value)] = value
            found.append(id(value) if inspect.isroutine(value) and not inspect.ismethod(value) else type(value))
            waiting += _reads(value)
    return [*found, object()] if waiting else found  # too much to follow, so it equals nothing


def uses_jax(function: Any) -> bool:
    """Whether anything that the function can reach is JAX's."""
    seen, waiting = dict[int, Any](), [function]
    while waiting and len(seen) < _MOST_READS:
        if id(value := waiting.pop()) not in seen:
            seen[id(value)] = value
            homes = (
                value.co_names
                if inspect.iscode(value)
                else [getattr(value, "__name__" if inspect.ismodule(value) else "__module__", "")]
            )
            if any(str(home).partition(".")[0] in ("jax", "jaxlib") for home in [*homes, type(value).__module__]):
                return True
            waiting += _reads(value)
    return False
