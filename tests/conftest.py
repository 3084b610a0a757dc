import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _default_environment(monkeypatch):
    monkeypatch.delenv("GPUSKETCH_BACKEND", raising=False)


@pytest.fixture(params=["numpy", "numba"])
def backend(request):
    """Every backend."""
    return request.param


@pytest.fixture(params=["numba"])
def fast_backend(request):
    """The backends that can draw millions of rows within a test."""
    return request.param
