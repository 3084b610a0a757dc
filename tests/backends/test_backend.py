"""What the CUDA backend does with devices, streams, transfers, memory and failures."""

import functools
import re
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import gpusketch as gs
from gpusketch._backends.cuda import launch, loader, sources
from gpusketch._cli import main

from ..emulator.device import used_bytes
from ..helpers import assert_close, dense, heavy_tailed, sparse


@pytest.fixture
def gpu(emulated):
    """The stand-in, after the self-check has run."""
    loader.load_cuda()
    emulated.clear_log()
    return emulated


@pytest.fixture
def nothing_is_tiny(monkeypatch):
    monkeypatch.setattr("gpusketch._matrix.checked._TINY_ENTRIES", 0)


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
    assert gs.spectral_error(est.matrix, on_device) == pytest.approx(gs.spectral_error(reference, A))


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


@pytest.mark.parametrize("leverage", ["exact", "sketch"])
def test_a_goes_up_once_and_only_small_results_come_down(gpu, leverage):
    A, counts = heavy_tailed(3000, 8), []
    for q in (2, 60):
        gpu.clear_log()
        gs.inverse_covariance(A, 32, q, method=gs.LESS(leverage=leverage), rng=0, backend="cuda")
        assert [size for size in gpu.uploads if size > 8 * 8 * 8] == [A.nbytes]
        assert [size for size in gpu.downloads if size > 8 * 8 * 8] == [min(32 * q, 1024) * 8 * 8]  # the witness
        counts.append((len(gpu.downloads), len(gpu.launches)))
    assert counts[0] == counts[1]


def test_the_callers_device_and_stream_are_used(gpu):
    import cupy

    with cupy.cuda.Device(1), cupy.cuda.Stream() as stream:
        A = cupy.asarray(heavy_tailed(100, 4))
        sk = gs.Sketcher(A)
        sk.inverse_covariance(16, 50)
    assert {place[1:] for place in gpu.launches} == {(1, stream)}
    with pytest.raises(ValueError, match=r"on GPU 1, but the current device is GPU 0.*Device\(1\)"):
        gs.sketch(A, 8)


def test_batches_follow_free_memory_and_halve_on_failure(gpu):
    sk = gs.Sketcher(heavy_tailed(200, 8), rng=0, backend="cuda")
    expected = sk.inverse_covariance(32, 40).matrix
    gpu.clear_log()
    gpu.capacity = used_bytes() + 200_000
    assert_close(sk.inverse_covariance(32, 40).matrix, expected)
    assert gpu.refusals == 0 and len(gpu.launches) > 2
    gpu.capacity, gpu.largest_allocation = 2**30, 3 * 32 * 8 * 8
    assert_close(sk.inverse_covariance(32, 40).matrix, expected)
    assert gpu.refusals > 0
    gpu.largest_allocation = 1000
    with pytest.raises(MemoryError):
        sk.inverse_covariance(32, 40)


@pytest.mark.parametrize("make", [heavy_tailed, sparse])
def test_a_matrix_that_does_not_fit(gpu, nothing_is_tiny, make):
    A = make(3000, 8)
    gpu.capacity = used_bytes() + 100_000
    with pytest.raises(MemoryError, match=r"3000×8.* would take \d+ kB of memory, and there is 100 kB"):
        gs.inverse_covariance(A, backend="cuda")
    with pytest.warns(gs.SketchWarning, match="using the CPU, because A"):
        est = gs.inverse_covariance(A, rng=0)
    assert est.backend == "numba"
    assert_close(est.matrix, gs.inverse_covariance(dense(A), rng=0, backend="numpy").matrix)


@pytest.mark.parametrize(
    ("wrong", "symptom"), [("0xD2511F55u", "gather differs from NumPy"), ("undeclared", "CompileException")]
)
@pytest.mark.slow
def test_a_failed_self_check(emulated, nothing_is_tiny, monkeypatch, tmp_path, capsys, wrong, symptom):
    directory = shutil.copytree(sources.kernel_directory(), tmp_path / "kernels")
    header = directory / "random.cuh"
    header.write_bytes(header.read_bytes().replace(b"0xD2511F53u", wrong.encode()))
    monkeypatch.setattr(sources, "kernel_directory", lambda: directory)
    for module, name in ((launch, "_kernel"), (loader, "self_check")):
        monkeypatch.setattr(module, name, functools.cache(getattr(module, name).__wrapped__))
    A = heavy_tailed(50, 3)
    with pytest.raises(gs.BackendUnavailableError, match=symptom):
        gs.inverse_covariance(A, backend="cuda")
    with pytest.warns(gs.SketchWarning, match="failed its self-check"):
        assert gs.inverse_covariance(A).backend == "numba"
    assert main(["doctor"]) == 1
    assert symptom in capsys.readouterr().out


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
    assert "Stand-in at 00000000:00:00.0: 1 GB free of 2 GB, driver 1.0" in report and "cuda: ok" in report


def test_the_gpu_benchmark_runs(emulated, nvml, capsys, monkeypatch):
    from bench import gpu, harness

    monkeypatch.setattr(harness, "TURN_SECONDS", 0)
    gpu.run([(300, 8, 32, 2, False), (300, 8, 32, 2, True)], energy_seconds=0)
    report = capsys.readouterr().out
    assert len(re.findall(r"300×8, m=32, q=2 \|.*×.*% .* J \|", report)) == 2
    assert {"gather", "invert"} <= {place[0] for place in emulated.launches}
