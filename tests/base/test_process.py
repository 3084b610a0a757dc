"""Behaviour as a guest in someone's process: imports, threads, forks, memory and the terminal."""

import ctypes
import io
import operator
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from types import SimpleNamespace

import numpy as np
import pytest
import threadpoolctl

import gpusketch as gs
from gpusketch._base.compensated import Compensated
from gpusketch._base.memory import host_memory
from gpusketch._base.threads import thread_count

from ..helpers import assert_close, gaussian, heavy_tailed, run_python

pytestmark = pytest.mark.slow


def test_import_and_a_tiny_problem_load_nothing_heavy():
    code = """
        import sys, numpy as np, gpusketch as gs
        est = gs.inverse_covariance(np.random.default_rng(0).random((1000, 8)))
        print(est.backend, sorted({"numba", "cupy", "pandas", "dask", "matplotlib", "sklearn"} & set(sys.modules)))
    """
    assert run_python(code) == "numpy []"


def test_auto_moves_a_long_run_to_a_faster_backend():
    sk = gs.Sketcher(gaussian(500, 8), rng=0)
    short = sk.inverse_covariance(64, 10)
    assert (short.backend, sk.inverse_covariance(64, 20_000).backend != "numpy") == ("numpy", True)
    assert_close(sk.inverse_covariance(64, 10).matrix, short.matrix)


def test_the_environment_overrides_only_auto(monkeypatch):
    A = gaussian(50, 2)
    monkeypatch.setenv("GPUSKETCH_BACKEND", "numba")
    assert gs.inverse_covariance(A).backend == "numba"
    assert gs.inverse_covariance(A, backend="numpy").backend == "numpy"
    monkeypatch.setenv("GPUSKETCH_BACKEND", "fast")
    with pytest.raises(ValueError, match="GPUSKETCH_BACKEND='fast'"):
        gs.inverse_covariance(A)


def test_without_numba():
    code = """
        import sys; sys.modules["numba"] = sys.modules["cupy"] = None
        import numpy as np, gpusketch as gs
        A = np.random.default_rng(0).random((300_000, 8))
        print(gs.inverse_covariance(A).backend)
        try:
            gs.inverse_covariance(A, backend="numba")
        except gs.BackendUnavailableError as error:
            print(error)
    """
    fallback, message = run_python(code).splitlines()
    assert fallback == "numpy" and "'fast' extra" in message


@pytest.mark.parametrize("name", ["numpy", "numba"])
def test_calls_from_many_threads(name):
    sk = gs.Sketcher(heavy_tailed(5000, 10), rng=0, backend=name)
    before = threadpoolctl.threadpool_info()

    def run(k):
        return sk.inverse_covariance(60, 200, start=200 * k).matrix

    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(run, range(12)))
    assert_close(np.array(results), np.array([run(k) for k in range(12)]))
    assert threadpoolctl.threadpool_info() == before


def test_calls_after_a_fork():
    code = """
        import multiprocessing, numpy as np, gpusketch as gs
        A = np.random.default_rng(0).random((5000, 10))
        def run(name):
            return gs.inverse_covariance(A, 60, 300, rng=0, backend=name).trace()
        names = ["numpy", "numba"]
        expected = list(map(run, names))
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(np.allclose(pool.map_async(run, names).get(120), expected, rtol=1e-12))
    """
    assert run_python(code) == "True"


def test_thread_limits_are_honoured(monkeypatch):
    with threadpoolctl.threadpool_limits(1):
        assert thread_count() == 1
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        assert (
            run_python("from gpusketch._base.threads import thread_count; print(thread_count())", **{name: "1"}) == "1"
        )
    before = thread_count()
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # as Dask does for the workers that it starts
    assert thread_count() == before


@pytest.mark.parametrize("order", ["C", "F"])
def test_memory_is_flat_in_q_and_small_in_n(order, monkeypatch):
    monkeypatch.setenv("GPUSKETCH_NUM_THREADS", "2")
    n = 2_000_000
    A = np.asarray(np.random.default_rng(0).random((n, 16)), order=order)
    gs.inverse_covariance(A, 32, 2, backend="numba")
    peaks = []
    for q in (100, 30_000):
        tracemalloc.start()
        gs.inverse_covariance(A, 32, q, weights=np.broadcast_to(1.0, n), backend="numba")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert max(peaks) < 64 * n < A.nbytes
    assert peaks[1] < peaks[0] + 64e6


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(True, None, True), (False, None, False), (False, True, True), (True, False, False)],
)
def test_progress_bar(monkeypatch, terminal, progress, shown):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr("gpusketch._base.progress._PATIENCE", 0)
    gs.inverse_covariance(gaussian(100, 3), q=77, progress=progress)
    assert ("/77" in screen.getvalue()) == shown


def test_the_memory_guard_asks_windows(monkeypatch):
    def fill(status):
        status[1] = 123_456 * (status[0] == 64)  # dwLength must be the structure's size
        return 1

    monkeypatch.setattr(
        ctypes, "windll", SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill)), raising=False
    )
    monkeypatch.setattr("gpusketch._base.memory.sys", SimpleNamespace(platform="win32"))
    assert host_memory.__wrapped__() == 123_456


def test_compensated_sums_need_no_long_double():
    terms = [Compensated(np.array([x])) for x in (1.0, 1e-30, 1e17, -1.0, -1e17)]
    assert reduce(operator.add, terms[:2] + terms[3:4]).value == 1e-30 and reduce(operator.add, terms[::2]).value == 1
