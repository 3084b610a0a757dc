"""Whatever works with little free memory on the GPU also works with more."""

import warnings

import numpy as np
import pytest

import gpusketch as gs
from gpusketch._backends.cuda import backend

from ..emulator.device import used_bytes
from ..helpers import assert_close, conditioned, gaussian, student

pytestmark = pytest.mark.slow


@pytest.fixture
def gpu(emulated, monkeypatch):
    import cupy

    monkeypatch.setattr("gpusketch._backends.costs._TINY_ENTRIES", 0)
    cupy.get_default_memory_pool().free_all_blocks()
    with cupy.cuda.using_allocator(None):
        yield emulated


@pytest.fixture
def nothing_is_reserved(monkeypatch):
    """As for a call that needs far more than the usual."""
    monkeypatch.setattr(backend, "working_memory", lambda n, d: 0)
    monkeypatch.setattr("gpusketch._backends.cuda.streaming.working_memory", lambda n, d: 0)


A = student(4000, 64).astype(np.float32)
CALLS = {
    "less": lambda: gs.inverse_covariance(A, 256, 2, method=gs.LESS(2), rng=np.random.default_rng(0)).matrix,
    "less_ic": lambda: gs.inverse_covariance(A, tol=0.2, target="diagonal", method="less_ic", rng=0).matrix,
    "leverage": lambda: gs.leverage_scores(A),
    "lstsq": lambda: gs.lstsq(A, A[:, 0] + 1).x,
    "sketcher": lambda: gs.Sketcher(A, "countsketch", rng=0).sketch(1000),
    "accumulator": lambda: gs.Accumulator().update(A).estimate().matrix,
}


@pytest.mark.parametrize("name", CALLS)
def test_auto_gives_one_answer_with_any_free_memory(gpu, nothing_is_reserved, name):
    expected, before = CALLS[name](), used_bytes()
    for share in (0.02, 0.5, 1.02, 1.2, 2):
        gpu.capacity = before + int(share * A.nbytes)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "using the CPU", gs.SketchWarning)
            assert_close(CALLS[name](), expected, 1e-2 if name == "less" else 1e-4)


def test_the_upload_leaves_room_for_the_work(gpu):
    tall = student(40_000, 64).astype(np.float32)
    gs.inverse_covariance(A, method="exact", backend="cuda")
    gpu.capacity = used_bytes() + int(1.05 * tall.nbytes)
    assert gs.inverse_covariance(tall, method="exact").backend == "cuda" and not gpu.refusals


def test_a_sketcher_gives_up_its_copy_of_a_for_a_large_sketch(gpu, nothing_is_reserved):
    sk = gs.Sketcher(A, "countsketch", rng=0, backend="cuda")
    expected = sk.sketch(500)
    gpu.capacity = used_bytes() + 24 * 500 * 64 - 1000
    assert_close(sk.sketch(500), expected, 1e-5)
    assert sk.inverse_covariance(100, 1).backend == "cuda"


def test_a_request_that_fits_nowhere_leaves_a_sketcher_on_the_gpu(gpu):
    sk = gs.Sketcher(gaussian(100, 4), rng=0)
    with pytest.raises(MemoryError), pytest.warns(gs.SketchWarning, match="using the CPU"):
        sk.sketch(2**30)
    assert sk.inverse_covariance(32, 2).backend == "cuda"


@pytest.mark.parametrize("method", [gs.LESS(2), "countsketch", "exact"], ids=str)
def test_an_ill_conditioned_matrix_is_not_copied_to_float64(gpu, method):
    import cupy

    host = conditioned(30_000, 16, 1e5)[0].astype(np.float32)
    device = cupy.asarray(host)
    gpu.capacity, gpu.largest_allocation = used_bytes() + 2 * host.nbytes, host.nbytes
    est = gs.inverse_covariance(device, 128, 2, method=method, rng=0)
    gpu.count = 0
    expected = gs.inverse_covariance(host, 128, 2, method=method, rng=0)
    assert gs.spectral_error(est, host) == pytest.approx(gs.spectral_error(expected, host), abs=1e-3)
