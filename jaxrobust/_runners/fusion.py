"""Compiling a whole loop of small operations into one CPU kernel.

XLA runs a loop by dispatching its operations one by one, which for a cheap method costs several times their
arithmetic. It compiles only the tiniest loops whole, and marks those with an attribute. A caller can set the same
attribute, provided that the loop needs none of XLA's runtime: no LAPACK, sorting, callbacks or large products.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

_LARGEST_ARRAY = 2**20
_LARGEST_SIDE = 16  # of a product of two matrices

# These pass buffers along or write into them, so their size does not matter.
_CARRIERS = "while scan cond jit closed_call custom_jvp_call custom_vjp_call dynamic_update_slice scatter"
_ARITHMETIC = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type broadcast_in_dim
    cbrt ceil clamp concatenate convert_element_type copy cos cosh div dynamic_slice eq erf erf_inv erfc exp exp2 expm1
    floor gather ge gt integer_pow iota is_finite le le_to lgamma log log1p logistic lt lt_to max min mul ne neg not
    or pad platform_index polynomial pow
    random_bits random_fold_in random_split random_unwrap random_wrap reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scatter-add select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh slice split sqrt square squeeze stack stop_gradient sub
    tan tanh tile transpose unstack xor
"""
_CARRYING, _COMPUTING = frozenset(_CARRIERS.split()), frozenset(_ARITHMETIC.split())


def equations(part: Any) -> Iterator[Any]:
    """Those of a jaxpr, and of every program nested in it."""
    if isinstance(part, tuple | list):
        for item in part:
            yield from equations(item)
    for equation in getattr(getattr(part, "jaxpr", part), "eqns", ()):
        yield equation
        yield from equations(list(equation.params.values()))


def largest_output(equation: Any) -> int:
    return max((math.prod(getattr(variable.aval, "shape", ())) for variable in equation.outvars), default=0)


def _self_contained(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "dot_general":
        shapes, batch = [variable.aval.shape for variable in equation.invars], equation.params["dimension_numbers"][1]
        ranks, sides = sorted(map(len, shapes)), shapes[0] + shapes[1]
        small = max(sides, default=0) <= _LARGEST_SIDE or (ranks[0] == 1 and max(map(math.prod, shapes)) <= 2**16)
        return small and ranks[1] <= 2 and not batch[0]
    return name in _CARRYING or (name in _COMPUTING and largest_output(equation) <= _LARGEST_ARRAY)


def fusible(jaxpr: Any) -> bool:
    return all(map(_self_contained, equations(jaxpr)))


def fuse_producer(output: Array) -> Array:
    """Have the `jax.jit` call that computed `output` compiled as one kernel."""
    return set_xla_metadata(output, xla_cpu_small_call="true", inlineable="false")
