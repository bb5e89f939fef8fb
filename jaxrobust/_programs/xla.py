"""Every workaround for XLA and its runtime."""

from __future__ import annotations

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.experimental import serialize_executable
from jax.experimental.xla_metadata import set_xla_metadata
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jaxrobust._programs.threads import shared
from jaxrobust._statement import default_device

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

# The series of JAX on which the tests have run. On any other, nothing that rests on its internals is used.
TESTED_VERSIONS = ((0, 10), (0, 12))

# Short compilation matters more here than the last few percent of the generated loops, and the older emitters are
# both quicker to run on small arrays and to compile. YNNPACK is quicker at matrix products, and slower at the rest.
# Kernel matrices are bound by their exponentials, which gain from the widest vectors that the processor has.
# XLA would split every sum of more than 32 terms into two kernels, neither of which it fuses with its neighbours.
# Each option is used only if this XLA knows it.
CPU_OPTIONS: dict[str, int | bool | str] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}

# Unoptimized code compiles in a third of the time, and is quick enough for arrays of up to this many entries.
_LARGEST_LIGHT_ARRAY = 2**14
_MOST_MODULES = 32  # XLA cuts a program into modules that compile side by side, and each costs some time of its own.

# XLA runs a loop by dispatching its operations one by one, which for a cheap method costs several times their
# arithmetic. It compiles only the tiniest loops whole, and marks those with an attribute. A caller can set the same
# attribute, provided that the loop needs none of XLA's runtime: no LAPACK, sorting, callbacks or large products.
_LARGEST_ARRAY = 2**20
_LARGEST_SIDE = 16  # This bounds a product of two matrices,
_LARGEST_MATRIX = 2**16  # and this a product of a matrix and a vector.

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
_CARRYING = frozenset(_CARRIERS.split())
_COMPUTING = frozenset(_ARITHMETIC.split())

State = TypeVar("State")
Serialized = tuple[bytes, PyTreeDef, PyTreeDef]


def is_tested_version() -> bool:
    """Whether the tests have seen this series of JAX."""
    return tuple(jax.__version_info__[:2]) in TESTED_VERSIONS


def _jaxprs(part: object) -> Iterator[Any]:
    """The programs in a jaxpr or in an equation's parameter, with all that are nested in them.

    They are recognized by their attributes, because JAX's classes for them differ between its versions.
    """
    if isinstance(part, tuple | list):
        for item in part:
            yield from _jaxprs(item)
    elif hasattr(part, "eqns"):
        yield part
        for equation in part.eqns:
            yield from _jaxprs(list(equation.params.values()))


def equations(jaxpr: object) -> Iterator[JaxprEqn]:
    """The equations of a jaxpr, and of every program nested in it."""
    for program in _jaxprs(jaxpr):
        yield from program.eqns


def primitives(jaxpr: object) -> set[str]:
    """The names of the operations in a jaxpr, at any depth."""
    return {equation.primitive.name for equation in equations(jaxpr)}


def nested_constants(jaxpr: object) -> Iterator[Any]:
    """The constants of the programs that are nested in a jaxpr."""
    for program in _jaxprs(jaxpr):
        if program is not jaxpr:
            yield from getattr(program, "consts", ())


def hoisted_constants(lowered: Lowered) -> list[Any]:
    """The arrays that JAX leaves out of a program's text and passes to it as hidden arguments, in their order."""
    return list(getattr(getattr(lowered, "_lowering", None), "const_args", ()))


def _is_small_product(equation: Any) -> bool:
    left, right = (variable.aval.shape for variable in equation.invars)
    _, (batch_axes, _) = equation.params["dimension_numbers"]
    if batch_axes or max(len(left), len(right)) > 2:
        return False
    if max(left + right, default=0) <= _LARGEST_SIDE:
        return True
    has_vector = min(len(left), len(right)) == 1
    return has_vector and max(math.prod(left), math.prod(right)) <= _LARGEST_MATRIX


def _is_self_contained(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name == "dot_general":
        return _is_small_product(equation)
    if name in _COMPUTING:
        return all(math.prod(getattr(output.aval, "shape", ())) <= _LARGEST_ARRAY for output in equation.outvars)
    return name in _CARRYING


def fusible(jaxpr: object) -> bool:
    """Whether a program needs none of XLA's runtime, so that it can be one kernel."""
    return all(map(_is_self_contained, equations(jaxpr)))


def is_elementary(jaxpr: object) -> bool:
    """Whether a program is only arithmetic, with no custom derivative and no loop of unknown length."""
    return primitives(jaxpr) <= _COMPUTING | {"jit", "dot_general", "cond", "scan", "cumsum"}


def has_only_small_arrays(jaxpr: object) -> bool:
    """Whether every array that a program computes is small enough for unoptimized code."""
    shapes = (getattr(output.aval, "shape", ()) for equation in equations(jaxpr) for output in equation.outvars)
    return all(math.prod(shape) <= _LARGEST_LIGHT_ARRAY for shape in shapes)


def fused(function: Callable[[State], State], state: State) -> State:
    """`function(state)`, compiled as one kernel if it can be. The state is a named tuple with an integer `calls`."""
    if not is_tested_version():
        return function(state)
    trace, shapes = jax.make_jaxpr(function, return_shape=True)(state)

    @jax.jit
    def kernel(constants: list[Array], leaves: list[Array]) -> Any:
        ended = jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(trace.jaxpr, constants, *leaves))
        # XLA aborts the process if it finds that an operand of the kernel is not needed. So all go into a zero.
        operands = [operand for operand in (*constants, *leaves) if _holds_numbers(operand)]
        zero = sum((operand.ravel()[0] != 0).astype(np.int32) for operand in operands) < 0
        return ended._replace(calls=ended.calls + zero)

    ended = kernel(trace.consts, jax.tree.leaves(state))
    if not fusible(trace):
        return ended
    return ended._replace(calls=set_xla_metadata(ended.calls, xla_cpu_small_call="true", inlineable="false"))


def _holds_numbers(operand: Array) -> bool:
    return operand.size > 0 and not jax.dtypes.issubdtype(operand.dtype, jax.dtypes.extended)


def options(is_optimized: bool = True) -> dict[str, Any]:
    """The compiler's options for the default device."""
    if default_device().platform == "cpu" and is_tested_version():
        return _cpu_options(is_optimized)
    return {}


def _cpu_options(is_optimized: bool) -> dict[str, Any]:
    wanted = dict(CPU_OPTIONS)
    wanted["xla_cpu_parallel_codegen_split_count"] = min(2 * (os.cpu_count() or 1), _MOST_MODULES)
    if not is_optimized or jax.config.values.get("jax_disable_most_optimizations"):
        wanted["xla_backend_optimization_level"] = 0
        wanted["xla_cpu_parallel_codegen_split_count"] = 1  # Too little work is left to share out.
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile({name: value})
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def short_of_mappings() -> bool:
    """Each compiled kernel takes memory mappings, and XLA aborts the process when Linux has none left to give."""
    try:
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:
        return False
    return used > allowed // 2


@shared
def _unrecorded() -> Iterator[None]:
    setting = "jax_persistent_cache_min_compile_time_secs"
    former = jax.config.values[setting]
    jax.config.update(setting, math.inf)
    try:
        yield
    finally:
        jax.config.update(setting, former)


def compile_afresh(lowered: Lowered, is_optimized: bool = True) -> Compiled:
    """Compile without JAX's persistent cache, since a program that comes back from there cannot be saved again."""
    with _unrecorded() if jax.config.values["jax_compilation_cache_dir"] else contextlib.nullcontext():
        return lowered.compile(options(is_optimized) or None)


def working_bytes(compiled: Compiled) -> int | None:
    """The device memory that one call takes, by the compiler's own account; None if it gives none."""
    analysis: Any = compiled.memory_analysis()
    if analysis is None:
        return None
    buffers = analysis.argument_size_in_bytes + analysis.output_size_in_bytes - analysis.alias_size_in_bytes
    return buffers + analysis.temp_size_in_bytes


@functools.cache
def _connect_lapack() -> None:
    """JAX connects LAPACK when it first lowers a call to it for the CPU. A loaded program would crash without."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype=np.float32)).lower(lowering_platforms=("cpu",))


def serialized(compiled: Compiled) -> Serialized:
    """A compiled program as bytes, with the pytrees of its arguments and results."""
    return serialize_executable.serialize(compiled)


def loaded(program: Serialized) -> Compiled:
    """A serialized program, ready to run on the default device."""
    _connect_lapack()
    device = default_device()
    return serialize_executable.deserialize_and_load(*program, backend=device.client, execution_devices=[device])


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (JAX takes its LAPACK from SciPy, which must be loaded to be limited)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> contextlib.AbstractContextManager[object]:
    """A context in which LAPACK stays on its caller's thread. At Kriging's sizes more threads only get in the way."""
    return _thread_pools().limit(limits=1)
