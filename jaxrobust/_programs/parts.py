"""A user's kernel, measure or criterion, known by the calls that a program makes to it.

A program is made of the package's code and of what those calls return. So the calls are noted while the program is
traced, each with the digest of its own small trace. A later run makes the same calls again, at the same shapes. If the
digests agree, the program is the same, and it need not be traced.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import inspect
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, is_dataclass
from typing import Any

import jax
import numpy as np

from jaxrobust._programs.user_code import Frozen, abstract, array_digest
from jaxrobust._statement import Measure, digest, is_own, is_plain, traced, unrounded
from jaxrobust.kriging import Kernel

_MOST_REMEMBERED_CALLS = 4096

# JAX's caches take equal static arguments for the same code. Under a new value of this context they hold nothing.
_trace_context = jax.make_user_context(None)


def fresh_traces() -> contextlib.AbstractContextManager[object]:
    """A context in which every jitted function is traced anew, and so reaches the user's code as it is now."""
    return _trace_context(object())


class Same:
    """A key that equals only the key of the very same object. It keeps that object alive."""

    def __init__(self, value: object) -> None:
        self.value = value
        # Python makes a new bound method at every access.
        self._ids = (id(value.__self__), id(value.__func__)) if inspect.ismethod(value) else (id(value),)

    def __hash__(self) -> int:
        return hash(self._ids)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self._ids == other._ids


def exact_key(value: object) -> Hashable:
    """A key that does not trust `==`: plain values go by type and digits, and all else by identity."""
    if is_plain(value):
        return f"{type(value).__name__} {value!r}"
    if type(value) is tuple:
        return tuple(map(exact_key, value))
    return Same(value)


@dataclass(frozen=True)
class Call:
    """A call of a part's method, or a reading of its attribute.

    Attributes:
        name: the method or attribute.
        structure: the pytree of the positional and keyword arguments; None for an attribute.
        signature: what tells the leaves from those of another call.
        leaves: a shape for each argument that was traced, and the value of any other.
    """

    name: str
    structure: Any = None
    signature: tuple[Hashable, ...] = ()
    leaves: tuple[Any, ...] = field(default=(), compare=False)

    @classmethod
    def of(cls, name: str, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Call | None:
        """None if an argument, such as a function, could not be given again."""
        given, structure = jax.tree.flatten((arguments, keywords))
        leaves = tuple(abstract(leaf) if isinstance(leaf, jax.core.Tracer) else leaf for leaf in given)
        signature: list[Hashable] = []
        for leaf in leaves:
            if isinstance(leaf, jax.ShapeDtypeStruct):
                signature.append(leaf)
            elif _is_array(leaf):
                signature.append(array_digest(leaf))
            elif is_plain(leaf):
                signature.append(exact_key(leaf))
            else:
                return None
        return cls(name, structure, tuple(signature), leaves)


class Part:
    """A piece of the user's code whose calls can be noted and made again.

    Attributes:
        value: what takes its place in a program.
    """

    value: Any

    def __init__(self) -> None:
        self._calls: set[Call | None] = set()
        self._listener: int | None = None  # The thread whose calls are being noted.

    @contextlib.contextmanager
    def noting(self) -> Iterator[set[Call | None]]:
        """Collect the calls that this thread makes. None among them stands for one that cannot be made again."""
        outer = self._calls, self._listener
        self._calls = set()
        self._listener = threading.get_ident()
        try:
            yield self._calls
        finally:
            self._calls, self._listener = outer

    def _passed_on(
        self, name: str, function: Callable[..., Any], arguments: tuple[object, ...], keywords: dict[str, object]
    ) -> object:
        """Note a call and make it. Calls that the part makes to itself are within its trace, and are not noted."""
        if self._listener != threading.get_ident():
            return function(*arguments, **keywords)
        self._calls.add(Call.of(name, arguments, keywords))
        self._listener = None
        try:
            return function(*arguments, **keywords)
        finally:
            self._listener = threading.get_ident()

    def digest_of(self, call: Call) -> str | None:
        """What the call computes now; None if that cannot be told."""
        plain_results: list[Hashable] = []

        @unrounded
        def again(*tracers: jax.Array) -> list[Any]:
            remaining = iter(tracers)
            result = getattr(self.value, call.name)
            if call.structure is not None:
                leaves = [next(remaining) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf for leaf in call.leaves]
                arguments, keywords = call.structure.unflatten(leaves)
                result = result(*arguments, **keywords)
            outputs, structure = jax.tree.flatten(result)
            plain_results.append(str(structure))
            plain_results.extend(exact_key(output) if is_plain(output) else None for output in outputs)
            return [output for output in outputs if not is_plain(output)]

        shapes = [leaf for leaf in call.leaves if isinstance(leaf, jax.ShapeDtypeStruct)]
        try:
            with fresh_traces():
                program = Frozen(again, shapes).digest
        except Exception:  # The whole program is traced instead, and that reports any error which matters.
            return None
        if program is None:
            return None
        found = digest([program, plain_results])
        _clear_jax_if_changed(self.value, call, found)
        return found


class _Function(Part):
    """A function, such as a criterion."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()

        @functools.wraps(function)
        def noted(*arguments: object, **keywords: object) -> Any:
            return self._passed_on("__call__", function, arguments, keywords)

        self.value = noted


class _Instance(Part):
    """A kernel or a measure. Programs and their results hold a copy, which later assignments leave alone."""

    def __init__(self, instance: Kernel | Measure) -> None:
        super().__init__()
        self.value = copy.copy(instance)
        self._methods, self._attributes = _interface(type(instance))

    @contextlib.contextmanager
    def noting(self) -> Iterator[set[Call | None]]:
        """The methods are intercepted on the class, since JAX rebuilds an instance that is a pytree."""
        with super().noting() as calls, contextlib.ExitStack() as stack:
            calls.update(Call(name) for name in self._attributes)
            for name in self._methods:
                stack.enter_context(self._intercepted(name))
            yield calls

    @contextlib.contextmanager
    def _intercepted(self, name: str) -> Iterator[None]:
        kind = type(self.value)
        is_inherited = name not in vars(kind)
        original = inspect.getattr_static(kind, name)

        def noted(instance: object, /, *arguments: object, **keywords: object) -> Any:
            return self._passed_on(name, original.__get__(instance, kind), arguments, keywords)

        setattr(kind, name, noted)
        try:
            yield
        finally:
            if is_inherited:
                delattr(kind, name)
            else:
                setattr(kind, name, original)


def _interface(kind: type) -> tuple[set[str], set[str]]:
    """The methods and the other attributes that the package's base classes declare. The package uses no others."""
    methods, attributes = set(), set()
    for base in filter(is_own, kind.__mro__):
        for name, member in vars(base).items():
            if name.startswith("__"):
                continue
            if inspect.isroutine(member) and not isinstance(member, functools.cached_property):
                methods.add(name)
            else:
                attributes.add(name)
    return methods, attributes


def _can_be_intercepted(instance: Kernel | Measure) -> bool:
    """Whether every method is an ordinary one of the class, and all the state is in the instance's dictionary."""
    kind = type(instance)
    methods, _ = _interface(kind)
    if any(name in vars(instance) or not inspect.isfunction(inspect.getattr_static(kind, name)) for name in methods):
        return False
    return not any(vars(base).get("__slots__") for base in kind.__mro__)


_parts: weakref.WeakValueDictionary[Hashable, Part] = weakref.WeakValueDictionary()


def small_part(value: object) -> Part | None:
    """The part for a user's function, kernel or measure; None for anything else.

    Two instances of one class that hold the same values are one part. One that holds tracers is none.
    """
    if inspect.isfunction(value) or inspect.ismethod(value) or isinstance(value, functools.partial):
        return _parts.setdefault(Same(value), _Function(value))
    if isinstance(value, Kernel | Measure) and _can_be_intercepted(value):
        leaves = list(_leaves(value, set()))
        if not traced(leaves):
            attributes = exact_key(tuple(vars(value).items()))
            contents = tuple(array_digest(leaf) if _is_array(leaf) else exact_key(leaf) for leaf in leaves)
            return _parts.setdefault((Same(type(value)), attributes, contents), _Instance(value))
    return None


def _is_array(value: object) -> bool:
    return isinstance(value, np.ndarray | jax.Array)


def _leaves(instance: object, seen: set[int]) -> Iterator[object]:
    """The leaves of the pytrees in an instance's attributes. A model takes those of its kernel without any call."""
    seen.add(id(instance))
    state = object.__getstate__(instance)  # It has the instance's dictionary and any slots.
    for leaf in jax.tree.leaves(state):
        if is_dataclass(leaf) and not isinstance(leaf, type) and id(leaf) not in seen:
            yield from _leaves(leaf, seen)
        else:
            yield leaf


_last_digests: dict[tuple[object, Call], str] = {}


def _clear_jax_if_changed(value: object, call: Call, found: str) -> None:
    """Outside our programs, as in a model's `predict`, JAX would go on using the trace of an equal kernel."""
    if not isinstance(value, Kernel):
        return
    try:
        earlier = _last_digests.setdefault((value, call), found)
    except (TypeError, ValueError):  # What cannot be hashed or compared is no static argument.
        return
    if earlier != found or len(_last_digests) > _MOST_REMEMBERED_CALLS:
        _last_digests.clear()
        _last_digests[value, call] = found
        jax.clear_caches()
