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


def pytest_configure(config):
    config.addinivalue_line("markers", "default_precision: leave JAX's x64 flag as the user would find it")


@pytest.fixture(autouse=True)
def double_precision(request):
    if request.node.get_closest_marker("default_precision"):
        yield
    else:
        with jax.enable_x64(True):
            yield
