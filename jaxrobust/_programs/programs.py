"""One compiled program for each shape of problem, kept in memory and on disk.

A program is stored under the digest of what it computes. Finding that digest takes a trace, which two shortcuts spare:

| the shape holds | a known program is found by |
|---|---|
| only the package's objects and frozen functions | the shape, in memory and on disk |
| a user's kernel, measure or criterion | the shape and the traces of the calls made to them, in memory |
| anything else, such as a user's rule or method | its whole trace, in every run |
"""

from __future__ import annotations

import contextlib
import copy
import gc
import re
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
from jax.stages import Compiled, Lowered, Traced
from jax.tree_util import PyTreeDef

from jaxrobust._programs import cache, memory, pruning, xla
from jaxrobust._programs.executable import Executable
from jaxrobust._programs.parts import Call, Part, fresh_traces
from jaxrobust._programs.plan import restored, split_for_compiling
from jaxrobust._programs.shape import Shape
from jaxrobust._programs.threads import shared
from jaxrobust._programs.user_code import Frozen, abstract, is_real, lowered_digest, stored_digest
from jaxrobust._programs.waits import COMPILING, waiting_for
from jaxrobust._statement import digest, split, traced, unrounded

# The digest of each call that a program made to the user's parts. None stands for what cannot be told.
Calls = dict[tuple[Part, Call | None], str | None]

_noting_calls = threading.RLock()

_COLLECTION_THRESHOLD = 200_000  # new objects


class Program(NamedTuple):
    """A function of the leaves of its arguments, which may still be compiling, and the pytree of its results."""

    executable: Executable
    wiring: pruning.Wiring
    outputs: PyTreeDef

    @property
    def compiled(self) -> Compiled:
        """What the compiler made, once it has."""
        return self.executable.get()


class _Style(NamedTuple):
    """How programs are compiled, as `Programs.for_stages` explains."""

    is_pruned: bool = False
    is_light: bool = False


class _Entry(NamedTuple):
    """What was built for a shape, and the calls on which it depends."""

    value: Any
    calls: Calls


class Programs:
    """The functions `function(plan, *arrays, **static)` of one plan, compiled for its shape.

    Args:
        plan: any tree of dataclasses and tuples. Its numbers become arguments of the programs.
        simulator: the traced simulator, for programs that call it.

    Attributes:
        shape: what is static in the plan. Plans of equal shape share their programs.
        numbers: the rest of the plan.
    """

    def __init__(self, plan: object, simulator: Frozen | None = None) -> None:
        skeleton, self.numbers = split_for_compiling(plan, simulator)
        self.shape = Shape(skeleton)
        self._environment = cache.environment()
        self._slots: dict[Hashable, memory.Slot[Any]] = {}
        self._digests: Calls = {}
        self._style = _Style()

    def for_stages(self, is_light: bool) -> Programs:
        """The programs of the same plan, for functions that each use and change only a part of their arguments.

        Args:
            is_light: whether they do so little that, on small arrays, optimizing them would cost more than it saves.
        """
        programs = copy.copy(self)
        programs._style = _Style(xla.is_tested_version(), is_light)
        return programs

    def __call__(self, function: Callable[..., Any], *arguments: object, **static: object) -> Any:
        """Run the compiled `function(plan, *arguments, **static)`."""
        if jax.config.values["jax_disable_jit"]:
            return self._bound(function, static)(self.numbers, *arguments)
        leaves, inputs = jax.tree.flatten((self.numbers, *arguments))
        program = self._program(function, static, leaves, inputs)
        computed = program.compiled(*program.wiring.arguments(leaves))
        return jax.tree.unflatten(program.outputs, program.wiring.results(leaves, computed))

    def compile(self, function: Callable[..., Any], *arguments: object, **static: object) -> Program:
        """The program for arguments of these shapes, from memory, from disk or from the compiler."""
        program = self.prepare(function, *arguments, **static)
        program.executable.get()
        return program

    def prepare(self, function: Callable[..., Any], *arguments: object, **static: object) -> Program:
        """The same without waiting for the compiler, so that the next program can be traced meanwhile."""
        return self._program(function, static, *jax.tree.flatten((self.numbers, *arguments)))

    def _program(
        self, function: Callable[..., Any], static: dict[str, Any], leaves: list[Any], inputs: PyTreeDef
    ) -> Program:
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)

        def build(code: Shape) -> _Entry:
            return self._found_or_compiled(code, self._bound(function, static), inputs, types)

        return self._kept(function, static, ("compiled", self._style, inputs, types), build)

    def jit(self, function: Callable[..., Any], *arguments: object, **static: object) -> Any:
        """The same call in a form that JAX can transform."""
        arguments = (self.numbers, *arguments)
        step = self._bound(function, static)
        if jax.config.values["jax_disable_jit"]:
            return step(*arguments)
        if self._is_own(function, static):
            return self._jitted(function, static)(*arguments)

        leaves, inputs = jax.tree.flatten(arguments)
        shapes = tuple(map(abstract, leaves))
        may_differentiate = any(traced(leaf) and is_real(leaf) for leaf in leaves)

        def build(code: Shape) -> _Entry:
            with self._noting(code) as calls:
                frozen = Frozen.of(step, *jax.tree.unflatten(inputs, shapes), derivatives=may_differentiate)
            if frozen.digest is not None:
                memory.recall(frozen, lambda: frozen)  # This keeps it, and its compiled code, for the next run.
            return _Entry(frozen, calls)

        form = "frozen", inputs, shapes, may_differentiate
        frozen_step: Frozen = self._kept(function, static, form, build)
        return frozen_step.jitted(*arguments)

    def trace(self, function: Callable[..., Any], *arguments: object, **static: object) -> Traced:
        """The trace of the call, which has the shapes of its results."""
        if self._is_own(function, static):
            return self._jitted(function, static).trace(self.numbers, *arguments)
        with fresh_traces():
            return jax.jit(self._bound(function, static)).trace(self.numbers, *arguments)

    def stored_digest(self, function: Callable[..., Any], *arguments: object) -> str:
        """What the whole call computes, with all the user's code in it, in the form that saved studies keep."""
        with fresh_traces():
            return stored_digest(self._bound(function, {}), self.numbers, *arguments)

    @property
    def stamp(self) -> str | None:
        """A digest of the plan's shape with its frozen functions; None if it holds other code of the user's."""
        return digest(repr(self.shape)) if self.shape.is_own else None

    def _bound(self, function: Callable[..., Any], static: dict[str, Any]) -> Callable[..., Any]:
        """The function of the plan's numbers and the other arrays."""
        shape = self.shape

        @unrounded
        def step(numbers: list[jax.Array], *arguments: object) -> Any:
            return function(restored(shape, numbers), *arguments, **static)

        return step

    def _jitted(self, function: Callable[..., Any], static: dict[str, Any]) -> jax.stages.Wrapped:
        return self._kept(function, static, "jitted", lambda _: _Entry(jax.jit(self._bound(function, static)), {}))

    def _is_own(self, function: Callable[..., Any], static: dict[str, Any]) -> bool:
        return self.shape.is_own and self._code(function, static).is_own and xla.is_tested_version()

    def _code(self, function: Callable[..., Any], static: dict[str, Any]) -> Shape:
        """The shape of a function with its static arguments, among which the plan's own shape may be."""
        settings = tuple((name, "the plan's" if value is self.shape else value) for name, value in static.items())
        skeleton, numbers = split(settings, lift=False)
        if numbers:
            raise TypeError(f"a static argument of {function} holds arrays")
        return Shape((function, skeleton))

    def _kept(
        self, function: Callable[..., Any], static: dict[str, Any], form: Hashable, build: Callable[[Shape], _Entry]
    ) -> Any:
        """What `build` makes of the function in this form. It is looked up once in a run."""

        def look_up() -> Any:
            code = self._code(function, static)
            if self.shape.opaque or not code.is_own or not xla.is_tested_version():
                return build(code).value
            key = self.shape, code, form, self._environment
            return memory.recall(key, lambda: build(code), self._still_holds).value

        name = function, tuple(static.items()), form
        if name not in self._slots:
            self._slots.setdefault(name, memory.Slot())
        slot = self._slots[name]
        if slot.value is not None:
            return slot.value
        with waiting_for(COMPILING):
            return slot.get(look_up)

    @contextlib.contextmanager
    def _noting(self, code: Shape) -> Iterator[Calls]:
        """A context for tracing. When it ends, the dictionary holds the calls that were made to the user's parts."""
        calls: Calls = {}
        if self.shape.is_own and code.is_own:
            yield calls
            return
        with _noting_calls:
            with fresh_traces(), contextlib.ExitStack() as stack:
                noted = {part: stack.enter_context(part.noting()) for part in self.shape.parts}
                yield calls
            for part, its_calls in noted.items():
                for call in its_calls:
                    calls[part, call] = None if call is None else part.digest_of(call)

    def _still_holds(self, entry: _Entry) -> bool:
        """Whether the user's parts answer every call as they did. Each call is made again once in a run."""
        if isinstance(entry.value, Program) and entry.value.executable.has_failed:
            return False
        for (part, call), earlier in entry.calls.items():
            if call is None or earlier is None:
                return False
            if (part, call) not in self._digests:
                with _noting_calls:
                    self._digests[part, call] = part.digest_of(call)
            if self._digests[part, call] != earlier:
                return False
        return True

    def _found_or_compiled(
        self, code: Shape, step: Callable[..., Any], inputs: PyTreeDef, types: tuple[Any, ...]
    ) -> _Entry:
        shortcut = None
        if self.shape.is_own and code.is_own and xla.is_tested_version():
            arguments = re.sub(r" at 0x\w+", "", repr((self._style, inputs, types)))
            shortcut = digest([cache.code_stamp(), self._environment, repr(self.shape), repr(code), arguments])
            found = cache.read(shortcut, _loaded_by_shortcut)
            if found is not None:
                return _Entry(found, {})

        outputs = []

        def flat_step(*leaves: jax.Array) -> list[jax.Array]:
            results, structure = jax.tree.flatten(step(*inputs.unflatten(leaves)))
            outputs.append(structure)
            return results

        shapes = [jax.ShapeDtypeStruct(*kind) for kind in types]
        with _collecting_rarely():
            with self._noting(code) as calls:
                trace = jax.jit(flat_step, keep_unused=True).trace(*shapes)
            wiring = pruning.whole(len(shapes), len(trace.jaxpr.out_avals))
            if self._style.is_pruned and not trace.jaxpr.effects:
                trace, wiring = pruning.pruned(trace, shapes)
            lowered = trace.lower()
        is_optimized = not (self._style.is_light and xla.has_only_small_arrays(trace.jaxpr))

        computes = lowered_digest(lowered)
        if computes is None or trace.jaxpr.effects:  # A mutable array is an effect, and is no part of the text.
            memory.make_room()
            executable = Executable.from_compiler(lambda: xla.compile_afresh(lowered, is_optimized))
            return _Entry(Program(executable, wiring, outputs[0]), calls)

        signature = repr((wiring.arguments(shapes), lowered.out_info, is_optimized))
        key = digest([self._environment, computes, signature])
        executable = memory.recall(key, lambda: _loaded(key) or _compiling(key, lowered, is_optimized), _is_sound)
        if shortcut is not None:
            cache.write(shortcut, lambda: (key, wiring, outputs[0]))
        return _Entry(Program(executable, wiring, outputs[0]), calls)


@shared
def _collecting_rarely() -> Iterator[None]:
    """Tracing makes millions of objects that stay in use, and a fifth of its time would go to looking through them."""
    threshold, *older = gc.get_threshold()
    if threshold:
        gc.set_threshold(max(threshold, _COLLECTION_THRESHOLD), *older)
    try:
        yield
    finally:
        gc.set_threshold(threshold, *older)


def _is_sound(executable: Executable | None) -> bool:
    return executable is not None and not executable.has_failed


def _loaded(key: str) -> Executable | None:
    memory.make_room()
    return cache.read(key, lambda program: Executable(xla.loaded(program)))


def _loaded_by_shortcut(kept: tuple[str, pruning.Wiring, PyTreeDef]) -> Program | None:
    key, wiring, outputs = kept
    executable = memory.recall(key, lambda: _loaded(key), _is_sound)
    return None if executable is None else Program(executable, wiring, outputs)


def _compiling(key: str, lowered: Lowered, is_optimized: bool) -> Executable:
    return Executable.from_compiler(lambda: _compiled_and_saved(key, lowered, is_optimized))


def _compiled_and_saved(key: str, lowered: Lowered, is_optimized: bool) -> Compiled:
    compiled = xla.compile_afresh(lowered, is_optimized)
    cache.write(key, lambda: xla.serialized(compiled))
    if xla.hoisted_constants(lowered):
        # The program may refer to arrays that the user goes on to change in place. A loaded one has its own copies.
        with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            return xla.loaded(xla.serialized(compiled))
    return compiled
