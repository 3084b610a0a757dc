import importlib

import pytest
from hypothesis import HealthCheck, settings

from . import emulator
from .emulator.simt import SANITIZE

HAS_GPU = not SANITIZE and importlib.import_module("cupy").cuda.is_available()

settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _default_environment(monkeypatch):
    monkeypatch.delenv("GPUSKETCH_BACKEND", raising=False)


@pytest.fixture
def emulated(monkeypatch):
    """`import cupy` gives the stand-in. The value is its pretend GPU."""
    return emulator.install(monkeypatch.setitem)


@pytest.fixture
def cupy(request):
    """The real CuPy where there is a GPU, and the stand-in elsewhere."""
    if not HAS_GPU:
        request.getfixturevalue("emulated")
    return importlib.import_module("cupy")


@pytest.fixture(params=["numpy", "numba", "cuda"])
def backend(request):
    """Every backend."""
    if request.param == "cuda":
        request.getfixturevalue("cupy")
    return request.param


@pytest.fixture(params=["numba", "cuda"] if HAS_GPU else ["numba"])
def fast_backend(request):
    """The backends that can draw millions of rows within a test."""
    return request.param
