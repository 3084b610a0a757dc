"""A host matrix that is larger than the emulated GPU."""

import threading

import numpy as np
import pytest

import gpusketch as gs
from gpusketch._backends.cuda import memory
from gpusketch._backends.cuda.streaming import StreamingBackend
from gpusketch._data.checked import check_matrix

from ..emulator.device import used_bytes
from ..helpers import assert_close, gaussian, sparse, true_scores

pytestmark = pytest.mark.slow
N, D = 9000, 64


@pytest.fixture
def small_gpu(emulated):
    import cupy

    cupy.get_default_memory_pool().free_all_blocks()
    emulated.capacity = used_bytes() + 3_600_000
    with cupy.cuda.using_allocator(None):
        yield emulated


def wide_sparse(n, d):
    return sparse(n, d, 0.6)


@pytest.mark.parametrize("make", [gaussian, wide_sparse])
@pytest.mark.parametrize("method", [gs.LESS(3), "exact", "countsketch"], ids=str)
def test_it_is_streamed_and_gives_the_hosts_result(small_gpu, coarse_scores, make, method):
    A, options = make(N, D), {"method": method, "weights": np.linspace(0, 2, N), "center": method != "exact", "rng": 0}
    assert isinstance(check_matrix(A, backend="cuda").rows.backend, StreamingBackend)
    est, host = (gs.inverse_covariance(A, 128, 2, backend=name, **options) for name in ("cuda", "numpy"))
    assert est.backend == "cuda" and est.settings == host.settings
    assert_close(est.matrix, host.matrix, 1e-8)


def test_sketches_upload_only_the_drawn_rows(small_gpu):
    A = gaussian(N, D)
    sk = gs.Sketcher(A, gs.LESS(2), rng=0, backend="cuda")
    sk.sketch(100)
    small_gpu.clear_log()
    sketch, uploaded = sk.sketch(100), sum(small_gpu.uploads)
    operator = sk.operator(100)
    assert 0 <= uploaded - len(np.unique(operator.indices)) * D * 8 < 16 * 200
    assert_close(sketch, operator @ A)


def test_blocks_go_through_pinned_buffers(small_gpu, monkeypatch):
    monkeypatch.setattr(memory, "_SMALL_BYTES", 2**16)
    monkeypatch.setattr(memory, "_STAGE_BYTES", 2**18)
    monkeypatch.setattr(memory, "_stages", threading.local())
    A = np.asfortranarray(gaussian(N, D))
    assert_close(gs.leverage_scores(A, backend="cuda"), true_scores(A))
    assert len(memory._stages.turns) == 2 and max(small_gpu.pinned, default=0) <= 2**18
    assert 2 <= sum(small_gpu.uploads) / A.nbytes < 2.1


def test_the_solvers_stream_too(small_gpu):
    A, b = gaussian(N, D), gaussian(N, 1, 1)[:, 0]
    assert_close(gs.lstsq(A, b, backend="cuda").x, np.linalg.lstsq(A, b)[0])
