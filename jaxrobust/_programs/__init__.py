"""Compiling, the cache of compiled programs, and every workaround for XLA."""

from jaxrobust._programs import xla
from jaxrobust._programs.cache import code_stamp
from jaxrobust._programs.memory import checked_precision
from jaxrobust._programs.models import by_kept_program
from jaxrobust._programs.plan import LoweredPlan, Plan, is_open, restored, task_for
from jaxrobust._programs.programs import Program, Programs
from jaxrobust._programs.shape import Shape
from jaxrobust._programs.threads import hurrying_the_exit_if_interrupted, interrupt, thread_for
from jaxrobust._programs.user_code import Frozen, stored_digest
from jaxrobust._programs.waits import unwatched, waiting_for
from jaxrobust._programs.xla import one_blas_thread
