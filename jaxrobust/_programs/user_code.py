"""The identity of user code: a function is known by its lowered program and the bytes of every constant in it."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Lowered
from jax.tree_util import PyTreeDef

from jaxrobust._programs import xla
from jaxrobust._statement import digest, traced


def array_digest(value: object) -> str:
    """A digest of the type, shape and bytes of an array, or of a random key."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    numbers = np.asarray(value)
    return hashlib.sha256(f"{numbers.dtype}{numbers.shape}".encode() + numbers.tobytes()).hexdigest()


def _digest_with_constants(text: str, constants: Iterable[Any]) -> str:
    """Saved studies hold these digests, and one of a text that has all its constants in it must stay as it is."""
    digests = [array_digest(constant) for constant in constants]
    return digest([text, *digests]) if digests else digest(text)


def _lowered(function: Callable[..., Any], arguments: Sequence[Any]) -> Lowered:
    """The function is wrapped anew, so that JAX cannot answer with an earlier trace of it."""
    return jax.jit(lambda *arguments: function(*arguments), keep_unused=True).lower(*arguments)


@functools.cache
def _constants_are_seen() -> bool:
    """Whether two programs that differ in one entry of a large table are told apart, on this version of JAX."""
    if xla.is_tested_version():
        return True
    digests = set()
    for entry in (0.0, 1.0):
        table = np.arange(50_000, dtype=np.float32)
        table[25_000] = entry
        lowered = _lowered(functools.partial(jnp.add, table), [np.float32(0)])
        digests.add(_digest_with_constants(lowered.as_text(), xla.hoisted_constants(lowered)))
    return len(digests) == 2


def lowered_digest(lowered: Lowered) -> str | None:
    """What a lowered program computes.

    Returns:
        A digest of its text and constants, or None if these do not say it all, as when it calls back to Python.
    """
    text = lowered.as_text()
    if "callback" in text or not _constants_are_seen():
        return None
    return _digest_with_constants(text, xla.hoisted_constants(lowered))


def stored_digest(function: Callable[..., Any], *arguments: object) -> str:
    """What a function computes, in the form that saved studies keep.

    It is lowered for the CPU if that shows all of it, so that a study can move between kinds of hardware. What a call
    back to Python does is not seen.
    """
    if not _constants_are_seen():
        raise RuntimeError(f"jax {jax.__version__} hides the constants of a program, so a study cannot be saved safely")
    trace = jax.jit(lambda *arguments: function(*arguments)).trace(*arguments)
    lowered = None
    if "platform_index" not in xla.primitives(trace.jaxpr):
        with contextlib.suppress(NotImplementedError, ValueError):  # Some operations exist only on an accelerator.
            lowered = trace.lower(lowering_platforms=("cpu",))
    if lowered is None:
        lowered = trace.lower()
    # The precision that matrix products ask for is no part of what is computed.
    text = lowered.as_text().replace("[HIGHEST, HIGHEST]", "[DEFAULT, DEFAULT]")
    return _digest_with_constants(text, xla.hoisted_constants(lowered))


def is_real(value: Any) -> bool:
    """Whether an array or its abstract value has a type in which derivatives are taken."""
    return jax.dtypes.issubdtype(value.dtype, np.inexact)


def _are_equal(first: PyTreeDef, second: PyTreeDef) -> bool:
    try:
        return first == second
    except ValueError:  # A user's static part holds arrays, so its `==` has no single answer.
        return False


class Frozen:
    """A JAX function as it traced at one moment. `Frozen.of` gives one object for all that trace alike.

    Attributes:
        digest: what it computes; None if it calls back to Python or holds another program's tracers.
    """

    _known: ClassVar[weakref.WeakValueDictionary[str, Frozen]] = weakref.WeakValueDictionary()

    def __init__(self, function: Callable[..., Any], arguments: Sequence[Any], derivatives: bool = True) -> None:
        """Trace `function(*arguments)`. Without `derivatives`, the digest leaves out custom rules for them."""
        trace, shapes = jax.make_jaxpr(lambda *values: function(*values), return_shape=True)(*arguments)
        self.tree = jax.tree.structure(shapes)
        self._jaxpr = trace.jaxpr
        self._inputs = [abstract(value) for value in trace.in_avals]
        # The user may go on to change a NumPy array in place.
        self._constants = [np.array(value) if isinstance(value, np.ndarray) else value for value in trace.consts]

        self.digest: str | None = None
        if not (traced(trace.consts) or trace.effects):
            self._nested = self._nested_constants()
            self.digest = self._digest(derivatives)

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: object, derivatives: bool = True) -> Frozen:
        """Trace a function now, and return the object that stands for that trace."""
        frozen = cls(function, arguments, derivatives)
        if frozen.digest is None:
            return frozen
        earlier = cls._known.get(frozen.digest)
        if earlier is not None and _are_equal(earlier.tree, frozen.tree) and earlier._is_intact():
            return earlier
        cls._known[frozen.digest] = frozen
        return frozen

    @property
    def is_elementary(self) -> bool:
        """Whether JAX can batch and differentiate it in every way, by rules of its own."""
        return xla.is_elementary(self._jaxpr)

    def _nested_constants(self) -> list[str]:
        """A jitted function within this one keeps the user's NumPy arrays themselves, of which there is no copy."""
        return [array_digest(value) for value in xla.nested_constants(self._jaxpr) if isinstance(value, np.ndarray)]

    def _is_intact(self) -> bool:
        return self._nested == self._nested_constants()

    def _digest(self, derivatives: bool) -> str | None:
        program = lowered_digest(_lowered(self._flat, self._inputs))
        if program is None:
            return None
        parts = [program, str(self.tree), str(self._inputs)]

        # A custom rule for derivatives is no part of the program itself.
        if derivatives and any(name.startswith("custom_") for name in xla.primitives(self._jaxpr)):
            for derivative in (self._reverse_derivative, self._forward_derivative):
                try:
                    lowered = _lowered(derivative, self._inputs)
                except Exception:  # Then no caller can take this derivative either.
                    continue
                rule = lowered_digest(lowered)
                return None if rule is None else digest([*parts, rule])
        return digest(parts)

    def _flat(self, *leaves: object) -> list[jax.Array]:
        return jax.core.eval_jaxpr(self._jaxpr, self._constants, *leaves)

    def _real_part(self, leaves: Sequence[jax.Array]) -> tuple[Callable[..., list[jax.Array]], list[jax.Array]]:
        """The real outputs as a function of the real inputs, and those inputs."""

        def function(*reals: jax.Array) -> list[jax.Array]:
            remaining = iter(reals)
            outputs = self._flat(*(next(remaining) if is_real(leaf) else leaf for leaf in leaves))
            return [output for output in map(jnp.asarray, outputs) if is_real(output)]

        return function, [leaf for leaf in leaves if is_real(leaf)]

    def _reverse_derivative(self, *leaves: jax.Array) -> Any:
        function, reals = self._real_part(leaves)
        outputs, pull_back = jax.vjp(function, *reals)
        return pull_back(outputs)

    def _forward_derivative(self, *leaves: jax.Array) -> Any:
        function, reals = self._real_part(leaves)
        return jax.jvp(function, reals, reals)

    def __call__(self, *arguments: object) -> Any:
        leaves = []
        for leaf, wanted in zip(jax.tree.leaves(arguments), self._inputs, strict=True):
            leaves.append(leaf if leaf.dtype == wanted.dtype else leaf.astype(wanted.dtype))
        return jax.tree.unflatten(self.tree, self._flat(*leaves))

    @property
    def multiplies_integers(self) -> bool:
        """Whether it takes a product or a power of signed integers, which could overflow unseen."""
        products = ("mul", "integer_pow", "pow", "square", "dot_general", "reduce_prod", "cumprod")
        results = (each.outvars[0].aval for each in xla.equations(self._jaxpr) if each.primitive.name in products)
        return any(jnp.issubdtype(getattr(result, "dtype", float), jnp.signedinteger) for result in results)

    @functools.cached_property
    def jitted(self) -> Callable[..., Any]:
        """The function under `jax.jit`."""
        return jax.jit(lambda *arguments: self(*arguments))

    def __repr__(self) -> str:
        return f"Frozen({self.digest})"


def abstract(value: object) -> jax.ShapeDtypeStruct:
    """The shape and type of an array, a tracer, a Python number or an abstract value, as JAX would trace it."""
    kind = value if isinstance(value, jax.core.ShapedArray) else jax.typeof(value)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)
