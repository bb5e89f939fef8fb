"""A run has no meaningful derivative. Asking for one gets a message, and `stop_gradient` on its result is fine."""

from __future__ import annotations

from typing import NoReturn, TypeVar

import jax
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxrobust._statement import traced

Tree = TypeVar("Tree")


def _refuse(*_: object) -> NoReturn:
    raise TypeError(
        "a run of rb.run cannot be differentiated: its answer jumps as its choices of calls do. For derivatives of the "
        "optimum use rb.optimum; for those of a fitted model, result.model.predict"
    )


# The tangent of a run's answer, which may be traced and dropped, but never computed or transposed.
_tangent = Primitive("derivative_of_a_run")
_tangent.def_impl(_refuse)
_tangent.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_tangent, _refuse)
ad.deflinear2(_tangent, lambda cotangent, _: [None] if isinstance(cotangent, ad.Zero) else _refuse())
batching.primitive_batchers[_tangent] = lambda operands, axes: (_tangent.bind(*operands), axes[0])


@jax.custom_jvp
def _leaf(value: Array) -> Array:
    return value


_leaf.defjvp(lambda primals, tangents: (primals[0], _tangent.bind(tangents[0])))


def without_derivatives(result: Tree) -> Tree:
    """The same pytree, whose real leaves raise that message if their derivatives are ever computed."""

    def guarded(leaf: Array) -> Array:
        is_differentiable = traced(leaf) and leaf.dtype.kind == "f"
        return _leaf(leaf) if is_differentiable else leaf

    return jax.tree.map(guarded, result)
