"""Compiling, the cache of compiled programs, and every workaround for XLA."""

from jaxrobust._programs import xla
from jaxrobust._programs.cache import code_stamp
from jaxrobust._programs.plan import Plan, is_open
from jaxrobust._programs.programs import Programs, checked_precision, joined
from jaxrobust._programs.user_code import Frozen, program_text, uses_jax
from jaxrobust._programs.xla import one_blas_thread
