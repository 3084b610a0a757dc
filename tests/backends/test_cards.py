"""Tensor cores, the choices on five cards, and what goes wrong on the first day with a GPU."""

import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpusketch as gs
from gpusketch._backends.cuda import launch, loader
from gpusketch._backends.cuda.backend import CudaBackend
from gpusketch._cli import main
from gpusketch._data.rows import plain_rows
from gpusketch._estimate.costs import automatic_family
from gpusketch._estimate.goal import StoppingRule
from gpusketch._estimate.job import Job
from gpusketch._linalg.targets import check_target
from gpusketch._linalg.widths import possible_widths
from tests.emulator.simt import passes_over
from tests.emulator.tensor_cores import truncated_product
from tests.helpers import assert_close, gaussian, run_python, student, true_error

pytestmark = pytest.mark.slow
CARDS = {"V100": (70, 2), "T4": (75, 32), "A100": (80, 2), "RTX 4090": (89, 64), "H100": (90, 2)}


@pytest.fixture
def card(emulated, monkeypatch):
    def install(name):
        emulated.capability, emulated.float32_over_float64 = CARDS[name]
        launch._attribute.cache_clear()

    monkeypatch.setattr(loader, "_OLDEST_FOR_CUDA_13", 0)
    yield install
    launch._attribute.cache_clear()


@pytest.fixture
def rounding(monkeypatch):
    monkeypatch.setattr("gpusketch._linalg.widths.rounding_pays", lambda *_: True)


def on_pages(A):
    import cupy

    with cupy.cuda.using_allocator(None):
        return cupy.asarray(A)


def like_activations(n, d):
    """Correlated columns with a common mean, and a few loud ones."""
    mixed = student(n, d) * np.arange(1, d + 1) ** -0.7 @ np.linalg.qr(gaussian(d, d, 1))[0]
    return (mixed + 0.3 * gaussian(1, d, 2)).astype(np.float32)


def route_for(n, d, dtype, tol, target):
    """Of a device matrix that is never read."""
    import cupy

    backend = CudaBackend()
    rows = plain_rows(backend, cupy.broadcast_to(cupy.zeros(1, dtype), (n, d)), np.result_type(dtype, np.float32))
    rule = StoppingRule(tol, check_target(target), 0.95)
    if automatic_family(rows, Job(rule=rule, target=rule.target)):
        return "sketch"
    return "rounded" if possible_widths(rows, rule.allowance(0)) else "exact"


@pytest.mark.parametrize("name", CARDS)
def test_the_choice_of_the_route(card, name):
    card(name)
    assert route_for(10**6, 4096, "f4", 0.05, "diagonal") == "sketch"
    assert route_for(10**6, 4096, "f4", 0.02, "spectral") == ("exact" if name == "V100" else "rounded")
    assert route_for(10**6, 1024, "f2", 0.02, "spectral") == "exact"
    assert route_for(10**6, 32, "f4", 0.05, "diagonal") == route_for(4000, 256, "f4", 0.05, "diagonal") == "exact"
    # Where float64 is slow, even few columns gain from integers.
    assert (route_for(10**6, 64, "f8", 0.001, "spectral") == "rounded") == (name in ("T4", "RTX 4090"))


def test_the_emulated_tensor_cores_truncate():
    """Beside 1, an A100 keeps 2⁻²⁴ and a V100 does not. Neither keeps anything of less, however often it comes."""
    left = np.float32([[1, 2**-24, 2**-24, 0]])
    assert [truncated_product(left, np.ones((4, 1), np.float32), card)[0, 0] for card in (70, 80)] == [1, 1 + 2**-23]
    assert truncated_product(np.float32([[1] + [0.75 * 2**-24] * 99]), np.ones((100, 1), np.float32), 80) == 1


@pytest.mark.parametrize("name", ["V100", "A100", "H100"])
@pytest.mark.parametrize("offset", [0, 1, 5])
def test_bounds_hold_when_sums_are_truncated(card, name, offset):
    card(name)
    A = (gaussian(20_000, 24) + offset * (1 + gaussian(20_000, 1, 1))).astype(np.float16)
    for precision in ("float32", "16bit"):
        est = gs.Accumulator(precision=precision, backend="cuda").update(A).estimate()
        assert 1e-6 < true_error(est, A) < est.error_of()


@pytest.mark.parametrize("bits", [8, 16])
def test_rounded_rows_take_one_triangle_on_tensor_cores(emulated, bits):
    n, d = 128, 4096
    A = gaussian(n, d).astype(np.float32)
    stream = gs.Accumulator(precision=f"{bits}bit", backend="cuda").update(A)
    assert emulated.products["int8" if bits == 8 else "half"] <= 0.6 * n * d * d
    assert emulated.products["float32"] + emulated.products["float64"] < 0.01 * n * d * d
    assert_close(stream.gram(), A.T.astype(float) @ A, 0.02 if bits == 8 else 0.002)


def test_half_precision_is_multiplied_as_it_is(emulated):
    A = gaussian(2100, 1024).astype(np.float16)
    stream = gs.Accumulator(precision="8bit", backend="cuda").update(A)
    assert emulated.products["half"] < 0.6 * A.size * 1024 and "pack" not in [name for name, *_ in emulated.launches]
    assert_close(stream.gram(), A.T.astype(float) @ A, 1e-4)


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
def test_one_sketch_reads_a_once(emulated, dtype):
    host = gaussian(8192, 512).astype(dtype)
    A = on_pages(host)
    with passes_over(A) as passes:
        est = gs.inverse_covariance(A, method="less_ic", tol=0.3, target="diagonal", rng=0)
        assert est.q == 1 and passes() == 1
    assert (
        est.settings["fingerprint"]
        == gs.inverse_covariance(host, method="exact", backend="numpy").settings["fingerprint"]
    )


def test_the_rounded_route_takes_the_digest_on_its_way(emulated, rounding):
    host = gaussian(8192, 256).astype(np.float32)
    A = on_pages(host)
    with passes_over(A) as passes:
        est = gs.inverse_covariance(A, method="auto", tol=0.01, rng=0)
        assert est.route == "rounded" and passes() < 2.2
    assert (
        est.settings["fingerprint"]
        == gs.inverse_covariance(host, method="exact", backend="numpy").settings["fingerprint"]
    )


@pytest.mark.parametrize("options", [{"method": "less_ic", "target": "diagonal"}, {"method": "auto"}], ids=str)
def test_damped_float32_data_get_no_gram_matrix_in_float64(emulated, options):
    d = 256
    A = like_activations(20_000, d)
    est = gs.inverse_covariance(on_pages(A), tol=0.03, damp=0.001, rng=0, **options)
    assert emulated.products["float64"] < 0.5 * d**3
    assert true_error(est.matrix.get(), A, est.ridge) < est.error_of()


def test_memory_goes_back_and_the_callers_cache_stays(emulated):
    import cupy

    from tests.emulator.device import used_bytes

    pool, A = cupy.get_default_memory_pool(), gaussian(20_000, 16)
    gs.inverse_covariance(A, 64, 4, backend="cuda")
    cupy.empty(10**6)
    cached, used = pool.total_bytes(), used_bytes()
    gs.inverse_covariance(A, 64, 4, backend="cuda")
    assert (pool.total_bytes(), used_bytes()) == (cached, used) and pool.free_bytes() >= 8 * 10**6

    sketcher = gs.Sketcher(A, backend="cuda")
    sketcher.sketch(2048, 32)
    assert used + A.nbytes <= used_bytes() < used + 3 * A.nbytes
    del sketcher
    gc.collect()
    assert used_bytes() == used


@pytest.mark.parametrize("fault", [{"driver_version": 12_040}, {"capability": 70}], ids=str)
def test_a_gpu_that_needs_cuda12_says_so(emulated, fault, capsys):
    vars(emulated).update(fault)
    with pytest.warns(gs.SketchWarning, match="using the CPU.*'cuda12' extra instead"):
        assert gs.inverse_gram(gaussian(30_000, 80)).backend == "numba"
    assert main(["doctor"]) == 1 and "'cuda12' extra instead" in capsys.readouterr().out


def test_no_driver_at_all_is_no_cause_for_a_warning(emulated):
    emulated.driver_version = 0
    assert gs.inverse_gram(gaussian(30_000, 80)).backend == "numba"


@pytest.mark.parametrize(
    ("library", "status"), [("cusolver", None), ("cusolver", 7), ("cublas", 1)], ids=["missing", "full", "cuBLAS"]
)
def test_a_library_that_does_not_start_leaves_auto_the_cpu(emulated, monkeypatch, library, status):
    import cupy

    def refuse():
        kind = type(f"{library.upper()}Error", (RuntimeError,), {"status": status})
        raise kind(status) if status else ImportError(f"lib{library}.so")

    monkeypatch.setattr(getattr(cupy.cuda, library), "create", refuse)
    A = gaussian(8000, 256)
    with ThreadPoolExecutor(1) as pool:  # A new thread has no handles yet.
        with pytest.warns(gs.SketchWarning, match="using the CPU"):
            assert pool.submit(gs.inverse_gram, A).result().backend == "numba"
        with pytest.raises((gs.BackendUnavailableError, MemoryError), match="GPU|failed to load"):
            pool.submit(gs.inverse_gram, A, backend="cuda").result()


def test_doctor_tries_the_libraries(emulated, monkeypatch, capsys):
    import cupy

    monkeypatch.setattr(cupy.cuda.cublas, "ssyrk", lambda *_: None)
    assert main(["doctor"]) == 1 and "cuda: FAILED" in capsys.readouterr().out


def test_a_sharded_array_is_gathered():
    class Sharded:
        """As JAX's."""

        def __dlpack_device__(self):
            raise BufferError("__dlpack__ only supported for unsharded arrays.")

        def __array__(self, dtype=None, copy=None):
            return gaussian(50, 3)

    assert_close(gs.gram(Sharded()), gaussian(50, 3).T @ gaussian(50, 3))


def test_a_dtensor_is_told_what_to_do(tmp_path):
    code = f"""
        import pytest, torch, torch.distributed as dist, gpusketch as gs
        from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh
        dist.init_process_group("gloo", "file://{tmp_path}/store", rank=0, world_size=1)
        A = distribute_tensor(torch.randn(50, 3), init_device_mesh("cpu", (1,)), [Shard(0)])
        for call in (gs.inverse_gram, gs.Accumulator().update):
            with pytest.raises(TypeError, match="DTensor.*full_tensor"):
                call(A)
        print(gs.inverse_gram(A.full_tensor()).rank)
    """
    assert run_python(code, GLOO_SOCKET_IFNAME="lo") == "3"
