"""Order between CUDA streams, and between a call and the owner of the memory that it reads."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpusketch as gs
from gpusketch._backends.cuda.backend import CudaBackend
from gpusketch._base.device import as_cupy, to_host

from ..emulator import streams
from ..helpers import assert_close, gaussian, heavy_tailed, run_python, sparse, true_scores


@pytest.fixture
def checked(emulated):
    import cupy

    cupy.cuda.set_allocator(None)
    streams.start()
    yield emulated
    cupy.cuda.set_allocator(cupy.get_default_memory_pool().malloc)


@pytest.fixture(params=[256, 1], ids=["few columns", "many columns"])
def either_algebra(request, monkeypatch):
    monkeypatch.setattr("gpusketch._backends.cuda.backend._LARGE_MATRIX", request.param)


def on_a_new_stream(work):
    """In another thread, and with no wait at its end."""
    import cupy

    def run():
        with cupy.cuda.Stream(non_blocking=True):
            return work()

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(run).result()


def device_copy(A):
    import cupy

    array = cupy.asarray(A)
    cupy.cuda.Device().synchronize()
    return array


def test_the_emulator_notices_a_missing_wait(checked):
    import cupy

    first, second = (cupy.cuda.Stream(non_blocking=True) for _ in range(2))
    with first:
        ordered, event, unordered = cupy.ones(4), first.record(), cupy.ones(4)
    with second:
        second.wait_event(event)
        assert (ordered + 1).shape == (4,) and not checked.races
        assert (unordered + 1).shape == (4,) and "reads" in checked.races.pop()
    del ordered
    assert "a reuse writes" in checked.races.pop()


def test_it_would_notice_a_sketcher_that_did_not_wait(checked, monkeypatch):
    monkeypatch.setattr(CudaBackend, "wait", lambda self: None)
    A = device_copy(heavy_tailed(200, 4))
    gs.sketch(A, 8)  # the self-checks would wait
    sk = on_a_new_stream(lambda: gs.Sketcher(A, rng=0))
    on_a_new_stream(lambda: sk.sketch(8))
    assert any(race.startswith("gather reads") for race in checked.races)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["less", "less_ic", "uniform", "srht", "countsketch", "auto"])
@pytest.mark.parametrize("make", [lambda: device_copy(heavy_tailed(200, 4)), lambda: sparse(200, 4, 0.6)])
def test_a_sketcher_and_its_results_serve_any_stream(checked, either_algebra, method, make):
    for _ in range(2):  # the first time, the self-checks wait
        A, options = make(), {"weights": np.linspace(1, 2, 200), "center": True, "rng": 0, "backend": "cuda"}
        sk = on_a_new_stream(lambda: gs.Sketcher(A, method, **options))  # noqa: B023
        uses = [sk.sketch, lambda m, sk=sk: sk.inverse_estimates(m, 2), lambda m, sk=sk: sk.inverse_covariance(m, 3)]
        est = [on_a_new_stream(lambda use=use: use(32)) for use in uses * 2][-1]
        for name in ("matrix", "error", "mean", "matrix"):
            on_a_new_stream(lambda est=est, name=name: to_host(getattr(est, name) + 1))
        assert on_a_new_stream(est.diagonal).shape == on_a_new_stream(lambda est=est: est.solve(np.ones(4))).shape
        del sk, uses, est
    assert not checked.races


@pytest.mark.parametrize("method", ["exact", "countsketch"])
def test_an_accumulator_takes_batches_from_any_stream(checked, either_algebra, method):
    batches = [device_copy(gaussian(50, 4, k)) for k in range(4)]
    acc = gs.Accumulator(method, q=2, center=True, rng=0)
    for batch in batches:
        on_a_new_stream(lambda batch=batch: acc.update(batch))
    est = on_a_new_stream(acc.estimate)
    assert on_a_new_stream(est.diagonal).shape == (4,) and not checked.races


class Tensor:
    """A DLPack producer with a stream of its own, which refuses what torch refuses."""

    def __init__(self, values):
        import cupy

        self.stream = cupy.cuda.Stream(non_blocking=True)
        with self.stream:
            self._array = cupy.asarray(values) + 0

    def __dlpack_device__(self):
        return self._array.__dlpack_device__()

    def __dlpack__(self, *, stream=None, **options):
        if stream == 2:
            raise BufferError("per-thread default stream is not supported.")
        with self.stream:
            return self._array.__dlpack__(stream=stream, **options)


USES = {
    "mahalanobis": lambda X: gs.inverse_covariance(gaussian(50, 4), method="exact").mahalanobis(X),
    "mahalanobis on the device": lambda X: gs.inverse_covariance(X, method="exact").mahalanobis(X),
    "leverage_scores": gs.leverage_scores,
    "sketch": lambda X: gs.sketch(X, 8, method="countsketch"),
    "a sketcher": gs.Sketcher,
    "an accumulator": lambda X: gs.Accumulator("countsketch", q=1).update(X),
}


@pytest.mark.parametrize("name", USES)
def test_foreign_memory_is_not_released_under_a_queued_kernel(checked, name):
    for _ in range(2):
        USES[name](Tensor(gaussian(200, 4)))
    assert not checked.races


def test_a_view_holds_foreign_memory_until_its_readers_have_run(checked):
    import cupy

    result = as_cupy(Tensor(gaussian(5, 2))).T + 1
    assert not checked.races
    assert_close(result.get(), gaussian(5, 2).T + 1)
    result = cupy.from_dlpack(Tensor(gaussian(5, 2))) + 1
    assert checked.races


@pytest.mark.slow
def test_tensors_under_the_per_thread_default_stream(emulated):
    code = """
        from tests import emulator
        gpu = emulator.install()
        import cupy, gpusketch as gs
        from tests.backends.test_streams import Tensor, gaussian, streams
        cupy.cuda.set_allocator(None)
        streams.start()
        assert cupy.cuda.get_current_stream().ptr == 2
        print(gs.leverage_scores(Tensor(gaussian(200, 4))).get()[0], len(gpu.races))
    """
    score, races = run_python(code, CUPY_CUDA_PER_THREAD_DEFAULT_STREAM="1").split()
    assert float(score) == pytest.approx(true_scores(gaussian(200, 4))[0]) and races == "0"
