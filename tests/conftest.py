import gc
import os

import jax
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=20,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")

# The tests' runs are short and most of their time goes to compiling, so they take unoptimized code.
jax.config.update("jax_disable_most_optimizations", True)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # so that child processes round as this one does
gc.set_threshold(100_000)  # tracing makes millions of objects, and few of them are cyclic garbage


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    config.addinivalue_line("markers", "default_precision: leave JAX's x64 flag as the user would find it")
    # Most of the time goes to compiling, so keep programs between runs. `--cache-clear` discards them.
    os.environ["JAXROBUST_CACHE"] = "off"
    if hasattr(config, "cache"):
        programs = config.cache.mkdir("programs")
        programs.chmod(0o700)
        os.environ["JAXROBUST_CACHE"] = str(programs)
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(autouse=True)
def double_precision(request):
    if request.node.get_closest_marker("default_precision"):
        yield
    else:
        with jax.enable_x64(True):
            yield
