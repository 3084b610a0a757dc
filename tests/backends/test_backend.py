"""What the CUDA backend does with devices, streams, transfers, memory and failures."""

import functools
import re
import shutil
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest

import gpusketch as gs
from gpusketch._backends.cuda import launch, loader, memory, sources
from gpusketch._backends.cuda.backend import CudaBackend
from gpusketch._backends.cuda.memory import free_memory
from gpusketch._backends.cuda.sources import VARIANTS, parameters_of
from gpusketch._cli import main

from ..emulator.device import used_bytes
from ..emulator.simt import Program
from ..helpers import assert_close, conditioned, dense, gaussian, heavy_tailed, run_python, sparse


@pytest.fixture
def gpu(emulated):
    """The emulated GPU with no memory pool, so that its limits bind at once."""
    import cupy

    cupy.get_default_memory_pool().free_all_blocks()
    with cupy.cuda.using_allocator(None):
        yield emulated


@pytest.fixture
def nothing_is_tiny(monkeypatch):
    monkeypatch.setattr("gpusketch._backends.costs._TINY_ENTRIES", 0)


@pytest.mark.parametrize("make", [heavy_tailed, sparse])
@pytest.mark.parametrize("name", ["auto", "numpy"])
def test_results_live_where_a_lives(cupy, make, name):
    from cupyx.scipy.sparse import csr_matrix

    A, weights = make(200, 6), np.linspace(0, 1, 200)
    on_device = cupy.asarray(A) if make is heavy_tailed else csr_matrix(A)
    host = gs.Sketcher(A, weights=weights, rng=0, backend="numpy")
    device = gs.Sketcher(on_device, weights=cupy.asarray(weights), rng=0, backend=name)
    est, reference = device.inverse_covariance(24, 3), host.inverse_covariance(24, 3)
    assert est.backend == ("cuda" if name == "auto" else name)
    for result, expected in [
        (device.sketch(9, 2), host.sketch(9, 2)),
        (device.inverse_estimates(24, 2), host.inverse_estimates(24, 2)),
        (est.matrix, reference.matrix),
        (est.diagonal(), reference.diagonal()),
        (est.solve(cupy.ones(6)), reference.solve(np.ones(6))),
        (est.quadratic_form(on_device), reference.quadratic_form(A)),
        (gs.leverage_scores(on_device, backend=name), gs.leverage_scores(A)),
    ]:
        assert isinstance(result, cupy.ndarray)
        assert_close(result.get(), expected)
    assert gs.spectral_error(est.matrix, on_device) == pytest.approx(gs.spectral_error(reference.matrix, A))


@pytest.mark.parametrize("protocol", [("__dlpack__", "__dlpack_device__"), ("__cuda_array_interface__",)])
def test_foreign_tensors_are_not_copied(cupy, protocol):
    A = cupy.asarray(heavy_tailed(100, 4))
    sk = gs.Sketcher(SimpleNamespace(**{name: getattr(A, name) for name in protocol}), rng=0)
    assert sk._stages.source.rows.data.data.ptr == A.data.ptr
    assert isinstance(sk.sketch(8), cupy.ndarray)


def test_other_device_layouts_and_bad_device_input(cupy):
    A = np.random.default_rng(0).integers(9, size=(5, 80))
    assert_close(gs.sketch(cupy.asarray(A).T, 8, rng=0).get(), gs.sketch(A.T, 8, rng=0))
    with pytest.raises(ValueError, match="NaN.* row 3, column 1"):
        gs.sketch(cupy.asarray(np.where(np.arange(10).reshape(5, 2) == 7, np.nan, 1)), 8)


def test_the_callers_device_and_stream_are_used(gpu):
    import cupy

    with cupy.cuda.Device(1), cupy.cuda.Stream() as stream:
        A = cupy.asarray(heavy_tailed(100, 4))
        sk = gs.Sketcher(A)
        sk.inverse_covariance(16, 50)
    assert {place[1:] for place in gpu.launches} == {(1, stream.ptr)}
    with pytest.raises(ValueError, match=r"on GPU 1, but the current device is GPU 0.*Device\(1\)"):
        gs.sketch(A, 8)


def test_batches_follow_free_memory_and_halve_on_failure(gpu):
    sk = gs.Sketcher(heavy_tailed(200, 8), rng=0, backend="cuda")
    expected = sk.inverse_covariance(1024, 12).matrix
    gpu.clear_log()
    gpu.capacity = used_bytes() + 2_000_000
    assert_close(sk.inverse_covariance(1024, 12).matrix, expected)
    assert gpu.refusals == 0 and [place[0] for place in gpu.launches].count("gather") > 1
    gpu.capacity, gpu.largest_allocation = 2**30, 3 * 1024 * 8 * 8
    assert_close(sk.inverse_covariance(1024, 12).matrix, expected)
    assert gpu.refusals > 0
    gpu.largest_allocation = 1000
    with pytest.raises(MemoryError):
        sk.inverse_covariance(1024, 12)


@pytest.mark.parametrize("make", [heavy_tailed, sparse])
def test_a_matrix_that_does_not_fit(gpu, nothing_is_tiny, make):
    A = make(3000, 8)
    gpu.capacity = used_bytes() + 100_000
    with pytest.raises(MemoryError, match=r"3000×8.* would take \d+ kB of memory, and there is 100 kB"):
        gs.inverse_covariance(A, backend="cuda")
    with pytest.warns(gs.SketchWarning, match="using the CPU, because .* A, 3000×8"):
        est = gs.inverse_covariance(A, q=4, rng=0)
    assert est.backend == "numba"
    assert_close(est.matrix, gs.inverse_covariance(dense(A), q=4, rng=0, backend="numpy").matrix)


@pytest.mark.parametrize(
    ("wrong", "symptom"), [("0xD2511F55u", "gather differs from NumPy"), ("undeclared", "CompileException")]
)
@pytest.mark.slow
def test_a_failed_self_check(emulated, nothing_is_tiny, monkeypatch, tmp_path, capsys, wrong, symptom):
    directory = shutil.copytree(sources.kernel_directory(), tmp_path / "kernels")
    header = directory / "random.cuh"
    header.write_bytes(header.read_bytes().replace(b"0xD2511F53u", wrong.encode()))
    monkeypatch.setattr(sources, "kernel_directory", lambda: directory)
    for module, name in ((launch, "_kernel"), (loader, "_lasting_failure")):
        monkeypatch.setattr(module, name, functools.cache(getattr(module, name).__wrapped__))
    A = heavy_tailed(50, 3)
    with pytest.raises(gs.BackendUnavailableError, match=symptom):
        gs.inverse_covariance(A, backend="cuda")
    with pytest.warns(gs.SketchWarning, match="failed its self-check"):
        assert gs.inverse_covariance(A).backend == "numba"
    assert main(["doctor"]) == 1
    assert symptom in capsys.readouterr().out


@pytest.mark.parametrize("trouble", ["busy", "capacity"])
def test_a_gpu_that_is_busy_or_full_is_tried_again(gpu, nothing_is_tiny, monkeypatch, trouble):
    monkeypatch.setattr(loader, "_lasting_failure", functools.cache(loader._lasting_failure.__wrapped__))
    A, before = heavy_tailed(50, 3), getattr(gpu, trouble)
    setattr(gpu, trouble, 1)
    with pytest.warns(gs.SketchWarning, match="using the CPU.*cannot run now"):
        assert gs.inverse_covariance(A).backend == "numba"
    setattr(gpu, trouble, before)
    assert gs.inverse_covariance(A, q=2).backend == "cuda"


def test_another_allocator_may_hold_all_the_memory(gpu):
    import cupy

    pool, A = cupy.cuda.MemoryPool(), heavy_tailed(3000, 8)
    pool.malloc(2**24)  # and gives it back to the pool, as RMM does at the start
    gpu.capacity = used_bytes()
    with cupy.cuda.using_allocator(lambda size: pool.malloc(size)):
        est = gs.inverse_covariance(A, 32, 4, rng=0, backend="cuda")
    assert_close(est.matrix, gs.inverse_covariance(A, 32, 4, rng=0).matrix)
    assert gpu.refusals == 0


def test_a_pools_limit_counts(gpu):
    import cupy

    (pool := cupy.cuda.MemoryPool()).set_limit(2**20)
    with cupy.cuda.using_allocator(pool.malloc):
        held = cupy.empty(2**18, np.uint8)
        assert free_memory() == 2**20 - held.nbytes


@pytest.mark.parametrize("sparse_rows", [False, True])
def test_a_large_upload_pins_two_buffers(gpu, monkeypatch, sparse_rows):
    monkeypatch.setattr(memory, "_STAGE_BYTES", 2**16)
    monkeypatch.setattr(memory, "_SMALL_BYTES", 2**12)
    monkeypatch.setattr(memory, "_stages", threading.local())
    A = sparse(40_000, 20) if sparse_rows else np.asfortranarray(heavy_tailed(40_000, 20))
    placed = CudaBackend().adopt(A, np.dtype(np.float32))
    assert max(gpu.pinned, default=0) <= 2**16 >= max(gpu.uploads)
    assert np.array_equal(dense(placed.get()), dense(A).astype(np.float32))


@pytest.fixture
def tf32(emulated):
    """What CUPY_TF32=1 sets."""
    from cupy._core import _routines_linalg as linalg

    before = linalg.get_compute_type(np.float32)
    linalg.set_compute_type(np.float32, 7)
    yield emulated
    assert linalg.get_compute_type(np.float32) == 7
    linalg.set_compute_type(np.float32, before)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "d"), [("less", 8), ("gaussian", 8), ("srht", 8), (gs.LESS(2), 256)], ids=str)
def test_tf32_does_not_reach_our_products(tf32, coarse_scores, method, d):
    import cupy

    A = conditioned(2500, d, 1000)[0].astype(np.float32)
    ours, host = (gs.inverse_covariance(A, 4 * d, 2, method=method, rng=0, backend=x) for x in ("cuda", "numpy"))
    assert ours.error_of("diagonal") == pytest.approx(host.error_of("diagonal"), rel=0.2)
    assert gs.spectral_error(ours, A) == pytest.approx(gs.spectral_error(host, A), rel=0.05)
    assert tf32.products["float32"] and not tf32.products["tf32"]
    square = cupy.asarray(A[:d])
    assert np.abs((square @ square).get() - A[:d] @ A[:d]).max() > 1e-5 * np.abs(A[:d] @ A[:d]).max()  # the user's own


@pytest.mark.parametrize("method", ["less", "exact", "countsketch"])
@pytest.mark.parametrize("make", [heavy_tailed, sparse])
def test_the_fingerprint_survives_flush_to_zero(emulated, coarse_scores, make, method):
    A = make(3000, 4).astype(np.float32)
    (A.data if make is sparse else A.reshape(-1))[:6] = [1e-45, -1e-45, 3e-39, -1.1e-38, 1.2e-38, -0.0]
    emulated.flushes_subnormals = True
    ours, host = (gs.inverse_covariance(A, 16, 2, method=method, backend=x).settings for x in ("cuda", "numpy"))
    assert ours == host


@pytest.mark.parametrize(
    ("ridge", "target"),
    [(0.0, "spectral"), (0.0, "diagonal"), (500.0, "trace"), (500.0, gaussian(3, 12))],
    ids=range(4),
)
def test_work_on_large_matrices_gives_the_hosts_numbers(emulated, monkeypatch, ridge, target):
    monkeypatch.setattr("gpusketch._backends.cuda.backend._LARGE_MATRIX", 12)
    A, options = heavy_tailed(400, 12), {"tol": 0.3, "target": target, "ridge": ridge, "rng": 0}
    ours, host = (gs.inverse_covariance(A, backend=name, **options) for name in ("cuda", "numpy"))
    assert ours.q == host.q and {"dpotrf", "dtrsm"} <= set(emulated.calls)
    emulated.busy = ridge > 0  # a result outlives its GPU
    assert_close(ours.matrix, host.matrix)
    assert (ours.error, ours.bias, ours.error_of(target)) == pytest.approx(
        (host.error, host.bias, host.error_of(target))
    )


def test_a_device_matrix_with_repeated_and_unsorted_entries(cupy):
    from cupyx.scipy.sparse import csr_matrix

    parts = cupy.asarray([1.0, 2, 3, 4, 5]), cupy.asarray([1, 0, 1, 0, 1], "i4"), cupy.asarray([0, 3, 4, 5], "i4")
    est = gs.inverse_covariance(csr_matrix(parts, shape=(3, 2)), method="exact")
    assert_close(est.matrix.get(), np.linalg.inv([[20, 8], [8, 41]]))


@pytest.mark.parametrize("missing", ["cuda12", "no GPU"])
def test_without_cupy_or_a_gpu_auto_is_quiet(emulated, nothing_is_tiny, monkeypatch, missing):
    emulated.count = 0
    if missing == "cuda12":
        monkeypatch.setitem(sys.modules, "cupy", None)
    assert gs.inverse_covariance(heavy_tailed(50, 3)).backend == "numba"
    with pytest.raises(gs.BackendUnavailableError, match=missing):
        gs.inverse_covariance(heavy_tailed(50, 3), backend="cuda")


def test_the_launcher_checks_its_arguments(cupy):
    good = {"matrices": cupy.eye(4), "succeeded": cupy.empty(1, bool), "count": 1, "d": 4}
    for bad, error in [
        ({"matrices": np.eye(4)}, TypeError),
        ({"matrices": cupy.eye(4, dtype=np.float32)}, TypeError),
        ({"matrices": cupy.eye(4)[:, :2]}, TypeError),
        ({"d": 4.0}, TypeError),
        ({"d": 2**31}, OverflowError),
        ({"extra": 1}, TypeError),
    ]:
        with pytest.raises(error):
            launch.launch(sources.Variant("invert", np.dtype(float)), 32, shared_bytes=160, **good | bad)


def test_doctor_on_this_machine(capsys):
    assert main(["doctor"]) == 0
    assert re.search(
        r"cuda: (available|unavailable: .*driver).*numba: ok\s+numpy: ok", capsys.readouterr().out, re.DOTALL
    )


def test_doctor_lists_gpus(emulated, nvml, capsys):
    assert main(["doctor"]) == 0
    report = capsys.readouterr().out
    assert "Emulated at 00000000:00:00.0: 1 GB free of 2 GB, driver 1.0" in report and "cuda: ok" in report


@pytest.mark.slow
def test_the_hosts_share_is_replayed(emulated):
    code = "from bench import harness, host_share; harness.TURN_SECONDS = 0; host_share.replay([(500, 4)])"
    assert len(re.findall(r"500×4 \|.*\| [\d.]+ ms \| [1-9] \|", run_python(code))) == 4


@pytest.mark.slow
def test_the_gpu_benchmark_runs(emulated, nvml, capsys, monkeypatch):
    from bench import gpu, harness

    monkeypatch.setattr(harness, "TURN_SECONDS", 0)
    gpu.run_kernels([(300, 8, 32, 2, False), (300, 8, 32, 2, True)], energy_seconds=0)
    gpu.run([(300, 8)])
    report = capsys.readouterr().out
    assert len(re.findall(r"300×8, m=32, q=2 \|.*×.*% .* J \|", report)) == 2
    assert len(re.findall(r"300×8, float(16|32|64)( \| \S+ ms, \S+){6} \|", report)) == 3
    assert emulated.products["tf32"]
    assert "spmm" in emulated.calls  # which refuses unsorted indices


@pytest.mark.parametrize("variant", {v.name: v for v in VARIANTS[::-1]}.values(), ids=lambda v: v.name)
def test_the_launcher_reads_signatures_as_the_compiler_does(emulated, variant):
    assert [(p.is_pointer, p.dtype) for p in parameters_of(variant)] == Program(variant.source, variant.name).parameters


@pytest.mark.slow
def test_the_self_check_launches_every_instantiation(emulated, monkeypatch):
    launched = set()

    def noted(variant, *args, **values):
        launched.add(variant)
        launch.launch(variant, *args, **values)

    monkeypatch.setattr("gpusketch._backends.cuda.backend.launch", noted)
    monkeypatch.setattr(loader, "_lasting_failure", loader._lasting_failure.__wrapped__)
    for variant in VARIANTS:
        launched.clear()
        loader.verify(variant)
        assert variant in launched
