"""A simulator's parameters: any pytree, whose numbers compiled programs take as one vector of reals."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrobust._statement.checks import Vector
from jaxrobust._statement.skeleton import array, library, traced

Numbers = np.ndarray | Array

LOW_BITS = 16  # An integer is held as these bits and the rest, each of which a real of its own width holds exactly.


class _Real(NamedTuple):
    """How a leaf of real numbers lies in the vector. The other kinds of leaf have the same members."""

    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def reals(self, leaf: Any) -> Numbers:
        return array(leaf).ravel()

    def leaf(self, reals: Numbers) -> Any:
        return reals.reshape(self.shape)[()]


class _Complex(NamedTuple):
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return 2 * math.prod(self.shape)

    def reals(self, leaf: Any) -> Numbers:
        xp = library(leaf)
        return xp.stack([xp.real(leaf), xp.imag(leaf)]).ravel()

    def leaf(self, reals: Numbers) -> Any:
        real, imaginary = reals.reshape(2, *self.shape)
        return real + 1j * imaginary


class _Whole(NamedTuple):
    """Integers or booleans.

    Attributes:
        is_python: whether it is one of Python's own, which is given back as that unless it is traced.
        is_real: whether it is given back as a real number instead.
        needs_64_bits: whether a value is known to lie beyond those of 32 bits.
    """

    shape: tuple[int, ...]
    dtype: str
    is_python: bool = False
    is_real: bool = False
    needs_64_bits: bool = False

    @property
    def size(self) -> int:
        return 2 * math.prod(self.shape)

    def reals(self, leaf: Any) -> Numbers:
        xp = library(leaf)
        whole = xp.asarray(leaf, self._wide_type(xp))
        return xp.stack([whole >> LOW_BITS, whole & (2**LOW_BITS - 1)]).ravel().astype(float)

    def leaf(self, reals: Numbers) -> Any:
        xp = library(reals)
        high, low = reals.reshape(2, *self.shape)
        if self.is_real:
            return high * 2**LOW_BITS + low
        if self.needs_64_bits and self._wide_type(xp).itemsize < 8:
            raise OverflowError("an integer among the parameters needs 64 bits; make it a float, or use float64")
        high, low = (part.astype(self._wide_type(xp)) for part in (high, low))
        whole = ((high << LOW_BITS) | low).astype(_available(self.dtype, xp))
        return whole.item() if self.is_python and xp is np else whole

    def _wide_type(self, xp: object) -> np.dtype:
        return _available(self.dtype if np.dtype(self.dtype).itemsize >= 4 else "int32", xp)


def _available(dtype: str, xp: object) -> np.dtype:
    return np.dtype(dtype) if xp is np else jax.dtypes.canonicalize_dtype(dtype)


class _Key(NamedTuple):
    """Random keys of JAX's, by their data."""

    data: _Whole
    implementation: str

    @property
    def size(self) -> int:
        return self.data.size

    def reals(self, leaf: Any) -> Numbers:
        data = jax.random.key_data(leaf)
        return self.data.reals(data if traced(data) else np.asarray(data))

    def leaf(self, reals: Numbers) -> Any:
        return jax.random.wrap_key_data(jnp.asarray(self.data.leaf(reals)), impl=self.implementation)


class _Other:
    """A leaf that holds no numbers, such as a text or a network's activation function. It is passed as it is."""

    size = 0

    def __init__(self, value: object) -> None:
        self.value = value

    def reals(self, leaf: Any) -> Numbers:
        return np.zeros(0)

    def leaf(self, reals: Numbers) -> Any:
        return self.value

    def _identity(self) -> object:
        return self.value if isinstance(self.value, str | bytes) else id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Other) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())


Kind = _Real | _Complex | _Whole | _Key | _Other


def _kind_of(leaf: Any) -> Kind:
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        data = jax.eval_shape(jax.random.key_data, leaf)
        return _Key(_Whole(data.shape, data.dtype.name), str(jax.random.key_impl(leaf)))
    numbers = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
    if numbers.dtype.kind in "iub":
        narrow = np.dtype("uint32" if numbers.dtype.kind == "u" else "int32")
        needs_64_bits = not traced(numbers) and bool((np.asarray(numbers).astype(narrow) != np.asarray(numbers)).any())
        return _Whole(numbers.shape, numbers.dtype.name, isinstance(leaf, int), needs_64_bits=needs_64_bits)
    if numbers.dtype.kind == "c":
        return _Complex(numbers.shape)
    if numbers.dtype.kind in "US":
        return _Other(leaf)
    try:
        return _Real(array(leaf).shape)
    except (TypeError, ValueError):
        return _Other(leaf)


class Layout:
    """JAX's description of a pytree, and the kind of each of its leaves."""

    def __init__(self, structure: Any, kinds: Sequence[Kind]) -> None:
        self.structure = structure
        self.kinds = tuple(kinds)

    def _key(self) -> tuple[object, ...]:
        return self.structure, self.kinds, tuple(map(type, self.kinds))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


@dataclass(frozen=True)
class Parameters:
    """The leaves in one vector, with what it takes to put them back.

    Attributes:
        values: the entries of all the leaves.
        layout: where each leaf lies among them, or None where only the numbers matter.
    """

    values: Vector
    layout: Layout | None = None

    @classmethod
    def of(cls, parameters: object) -> Parameters:
        """The record of the user's pytree, whose leaves may be traced."""
        leaves, structure = jax.tree.flatten(parameters)
        kinds = [_kind_of(leaf) for leaf in leaves]
        if leaves and leaves[0] is parameters and isinstance(kinds[0], _Other):
            raise TypeError(
                f"parameters must be numbers, or a pytree that holds some, got {parameters!r:.80}; register a class "
                "of your own with JAX, or bind the object to the simulator with functools.partial"
            )
        pieces = [kind.reals(leaf) for kind, leaf in zip(kinds, leaves, strict=True)]
        values = library(pieces).concatenate([np.zeros(0), *pieces])
        if not traced(values):
            values = tuple(values.tolist())
        return cls(values, Layout(structure, kinds))

    def _leaves(self) -> list[tuple[Kind, Any]]:
        assert self.layout is not None
        kinds = self.layout.kinds
        values = array(self.values)
        pieces = library(values).split(values, np.cumsum([kind.size for kind in kinds], dtype=int)[:-1])
        return [(kind, kind.leaf(piece)) for kind, piece in zip(kinds, pieces, strict=False)]

    @property
    def tree(self) -> Any:
        """The pytree as the simulator takes it."""
        assert self.layout is not None
        return self.layout.structure.unflatten([leaf for _, leaf in self._leaves()])

    def as_reals(self) -> Parameters:
        """The parameters with their integers and booleans made real, as the simulator got them in earlier releases."""
        assert self.layout is not None
        leaves = [np.asarray(leaf, float) if isinstance(kind, _Whole) else leaf for kind, leaf in self._leaves()]
        return Parameters.of(self.layout.structure.unflatten(leaves))

    def with_python_integers_real(self) -> Parameters:
        """The same values, which give a real number for each of Python's integers. Arrays keep their types."""
        assert self.layout is not None
        kinds = [
            kind._replace(is_real=True) if isinstance(kind, _Whole) and kind.is_python else kind
            for kind in self.layout.kinds
        ]
        return Parameters(self.values, Layout(self.layout.structure, kinds))

    def description(self) -> list[float | str]:
        """Every number, and then the text of each other leaf. By this a campaign notices a change."""
        others = [leaf for kind, leaf in self._leaves() if isinstance(kind, _Other)]
        texts = [re.sub(r" at 0x[0-9a-f]+", "", repr(leaf)) for leaf in others]
        return [*self.as_reals().values, *texts]
