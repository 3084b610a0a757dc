import importlib
import os

import pytest
from hypothesis import HealthCheck, settings

from . import emulator
from .emulator.simt import SANITIZE
from .tools import HAS_COMPILER, HAS_CUPY, require_compiler, require_cupy

HAS_GPU = HAS_CUPY and not SANITIZE and emulator.has_hardware()
if HAS_CUPY and HAS_COMPILER and not HAS_GPU:
    emulator.install(count=0)  # so that "auto" finds a GPU only in the tests that ask for one

settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def _refusing_skips(report):
    if report.skipped and os.environ.get("CI") == "true":
        report.outcome, report.longrepr = "failed", f"nothing may be skipped under CI=true: {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _refusing_skips((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _refusing_skips((yield))


@pytest.fixture(autouse=True)
def _default_environment(monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or scikit-learn skips one of its estimator checks
    monkeypatch.delenv("GPUSKETCH_BACKEND", raising=False)


@pytest.fixture
def coarse_scores(monkeypatch):
    """Treat small matrices as large ones are treated."""
    monkeypatch.setattr("gpusketch._sketch.leverage.costs._CHEAP_WORK", 0)


@pytest.fixture
def emulated():
    """The emulated GPU under the real CuPy."""
    require_cupy()
    require_compiler()
    if HAS_GPU:
        pytest.skip("this needs the emulator, which runs when CUDA_VISIBLE_DEVICES is empty")
    emulator.gpu.reset()
    emulator.gpu.count = 2
    yield emulator.gpu
    emulator.gpu.reset()


@pytest.fixture
def cupy(request):
    """CuPy on the GPU if there is one, and on the emulator elsewhere."""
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


@pytest.fixture(scope="module")
def cluster():
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    from distributed import Client

    with Client(cluster) as client:
        client.wait_for_workers(2, timeout=120)
        yield client
