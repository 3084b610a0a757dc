"""The whole call and the CUDA kernels, beside CuPy's own routines. Skipped without a GPU."""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

import gpusketch as gs
from gpusketch._backends.choice import LOADERS
from gpusketch._backends.protocol import Backend
from gpusketch._base.nvml import nvml_session

from .harness import Table, dense_matrix, race, ratio, seconds, shape, sparse_matrix
from .whole_call import true_error

# Each matrix is over 1 GB, far beyond any L2 cache.
_WORKLOADS = [
    (5_000_000, 32, 256, 512, False),
    (4_000_000, 64, 512, 64, False),
    (1_000_000, 256, 1024, 8, False),
    (20_000_000, 256, 1024, 8, True),
]
_WHOLE_CALLS = [(4_000_000, 64), (2_000_000, 256), (500_000, 1024), (250_000, 4096)]
_CALLS: dict[str, dict[str, Any]] = {
    "`inverse_gram`, 0.02": {"tol": 0.02},
    "0.001": {"tol": 0.001},
    "0.05, diagonal": {"tol": 0.05, "target": "diagonal"},
    "exact": {},
}
_PIECE_ENTRIES = 2**26
_COMPUTE_TYPE_TF32 = 7  # in CuPy's own list


def _cupy_sketches(A: Any, p: Any, cdf: Any, m: int, q: int) -> Any:
    """All q sketches as one cuSPARSE product."""
    import cupy
    from cupyx.scipy.sparse import csr_matrix

    n, d = A.shape
    # Normalised sums of exponentials are uniform draws that come sorted, as cuSPARSE wants them.
    uniform, ends = cupy.random.random, (-cupy.log1p(-cupy.random.random((q * m, d + 1)))).cumsum(axis=1)
    index = cupy.searchsorted(cdf, (ends[:, :-1] / ends[:, -1:]).ravel(), side="right").clip(0, n - 1)
    values = (2.0 * (uniform(q * m * d) < 0.5) - 1) / cupy.sqrt(p[index] * (d * m))
    pointers = cupy.arange(0, q * m * d + 1, d, dtype=np.int32)
    S = csr_matrix((values, index.astype(np.int32), pointers), shape=(q * m, n))
    S.has_canonical_format = True  # or CuPy would sort it again; a product adds up any repeats
    return S @ A


def _joules(nvml: Any, handle: Any, work: Callable[[], object], duration: float) -> str:
    """Energy for one call. The counter moves only now and then, so the work is repeated."""
    try:
        before, began, calls = nvml.nvmlDeviceGetTotalEnergyConsumption(handle), time.perf_counter(), 0
        while not calls or time.perf_counter() - began < duration:
            work()
            calls += 1
        return f"{(nvml.nvmlDeviceGetTotalEnergyConsumption(handle) - before) / 1000 / calls:.3g} J"
    except nvml.NVMLError as error:
        return str(error)


def _finished(function: Callable[..., Any], *args: Any, **options: Any) -> Callable[[], Any]:
    import cupy

    return lambda: (function(*args, **options), cupy.cuda.Device().synchronize())[0]


def _kernels(backend: Backend, workloads: Sequence[tuple[int, int, int, int, bool]], energy_seconds: float) -> None:
    from cupyx.scipy.sparse import csr_matrix

    cupy = backend.xp
    with nvml_session() as nvml:
        handle = nvml.nvmlDeviceGetHandleByPciBusId(cupy.cuda.Device().pci_bus_id)
        megahertz = nvml.nvmlDeviceGetMaxClockInfo(handle, nvml.NVML_CLOCK_MEM)
        peak = 2e6 * megahertz * nvml.nvmlDeviceGetMemoryBusWidth(handle) / 8
        header = ["work", "fused", "beside CuPy", "of peak bandwidth", "beside linalg.inv", "whole job", "energy"]
        table = Table(f"{nvml.nvmlDeviceGetName(handle)}, {peak / 1e9:.0f} GB/s peak", header)
        for n, d, m, q, sparse in workloads:
            A = csr_matrix(sparse_matrix(n, d, max(0.02, 4 / d))) if sparse else cupy.asarray(dense_matrix(n, d))
            scores = gs.leverage_scores(A, method="exact")
            sketcher, p = gs.Sketcher(A, gs.LESS(leverage=scores), rng=0), scores / scores.sum()
            source = sketcher._stages.source
            sketches = source.sketches(m, range(q))
            grams, whole = sketches.transpose(0, 2, 1) @ sketches, _finished(sketcher.inverse_covariance, m, q)
            fused, base, inverse, base_inverse, total = race(
                _finished(source.sketches, m, range(q)),
                _finished(_cupy_sketches, A if sparse else cupy.asfortranarray(A), p, p.cumsum(), m, q),
                _finished(lambda stack: backend.invert(stack.copy()), grams),
                _finished(cupy.linalg.inv, grams),
                whole,
            )
            gathered = q * m * d * (12 * source.rows.width if sparse else 8 * d)
            table.row(
                f"{'CSR ' * sparse}{shape(n, d)}, m={m}, q={q}",
                seconds(fused),
                ratio(base, fused),
                f"{gathered / fused / peak:.0%}",
                ratio(base_inverse, inverse),
                seconds(total),
                _joules(nvml, handle, whole, energy_seconds),
            )


@contextmanager
def _cupy_in_tf32() -> Iterator[None]:
    """What CUPY_TF32=1 sets at import."""
    from cupy._core import _routines_linalg as linalg

    before = linalg.get_compute_type(np.float32)
    linalg.set_compute_type(np.float32, _COMPUTE_TYPE_TF32)
    try:
        yield
    finally:
        linalg.set_compute_type(np.float32, before)


def _rows_on_device(cupy: Any, n: int, d: int, dtype: str) -> Any:
    """Rows from a t distribution. They go up in pieces, since the host may have no room for them all."""
    A, piece = cupy.empty((n, d), dtype), max(_PIECE_ENTRIES // d, 1)
    for k, at in enumerate(range(0, n, piece)):
        A[at : at + piece] = cupy.asarray(dense_matrix(min(piece, n - at), d, np.float32, freedom=5, seed=k))
    return A


def _line(cupy: Any, A: Any) -> Any:
    """Half precision would overflow in its own product, so a user widens it."""
    A = A.astype(np.float32) if A.dtype == np.float16 else A
    return cupy.linalg.inv(A.T @ A)


def _line_in_tf32(cupy: Any, A: Any) -> Any:
    with _cupy_in_tf32():
        return _line(cupy, A)


def _estimate(A: Any, **options: Any) -> Any:
    return gs.inverse_gram(A, rng=0, **options).matrix


def _whole_call(cupy: Any, n: int, d: int, dtype: str) -> list[str]:
    A = _rows_on_device(cupy, n, d, dtype)
    exact = _estimate(A).get()
    contenders = [_finished(_line, cupy, A), _finished(_line_in_tf32, cupy, A)]
    contenders += [_finished(_estimate, A, **options) for options in _CALLS.values()]
    targets = ["spectral", "spectral", *(options.get("target", "spectral") for options in _CALLS.values())]
    errors = [true_error(call().get(), exact, target) for call, target in zip(contenders, targets, strict=True)]
    return [f"{1000 * time:.3g} ms, {error:.0e}" for time, error in zip(race(*contenders), errors, strict=True)]


def _whole_calls(cupy: Any, shapes: Sequence[tuple[int, int]]) -> None:
    runtime = cupy.cuda.runtime
    name = runtime.getDeviceProperties(runtime.getDevice())["name"].decode()
    versions = f"gpusketch {gs.__version__}, CuPy {cupy.__version__}, CUDA {runtime.runtimeGetVersion()}"
    header = ["A", "`cupy.linalg.inv(A.T @ A)`", "the same in TF32", *_CALLS]
    table = Table(f"{name}, {versions}: the time of the whole call, and its true error", header)
    for (n, d), dtype in itertools.product(shapes, ("float64", "float32", "float16")):
        try:
            cells = _whole_call(cupy, n, d, dtype)
        except MemoryError:
            cells = ["does not fit"] * (len(header) - 1)
        table.row(f"{shape(n, d)}, {dtype}", *cells)
        cupy.get_default_memory_pool().free_all_blocks()


def _backend() -> Backend | None:
    try:
        return LOADERS["cuda"]()
    except gs.BackendUnavailableError as error:
        print(f"\nNo GPU rows: {error}")
        return None


def run(shapes: Sequence[tuple[int, int]] = _WHOLE_CALLS) -> None:
    if backend := _backend():
        _whole_calls(backend.xp, shapes)


def run_kernels(workloads: Sequence[tuple[int, int, int, int, bool]] = _WORKLOADS, energy_seconds: float = 2.0) -> None:
    if backend := _backend():
        _kernels(backend, workloads, energy_seconds)
