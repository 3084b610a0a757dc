"""The CUDA kernels beside CuPy's own routines. Skipped without a GPU."""

import itertools
import time
from collections.abc import Callable, Sequence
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
_WHOLE_CALLS = [(4_000_000, 64), (2_000_000, 256), (500_000, 1024)]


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
                f"{'CSR ' * sparse}{shape(n, d)}, m={m}, q={q}", seconds(fused), ratio(base, fused),
                f"{gathered / fused / peak:.0%}", ratio(base_inverse, inverse), seconds(total),
                _joules(nvml, handle, whole, energy_seconds),
            )  # fmt: skip


def _whole_calls(cupy: Any, shapes: Sequence[tuple[int, int]]) -> None:
    calls: dict[str, dict[str, Any]] = {
        '`tol=0.05, target="diagonal"`': {"tol": 0.05, "target": "diagonal"},
        "`tol=0.1`": {"tol": 0.1},
        '`method="exact"`': {"method": "exact"},
    }
    table = Table("The whole call: speed-up, and the true error", ["A", "`cupy.linalg.inv(A.T @ A)`", *calls])
    for (n, d), dtype in itertools.product(shapes, ("float64", "float32")):
        A = cupy.asarray(dense_matrix(n, d, dtype, freedom=5))
        exact = gs.inverse_covariance(A, method="exact").matrix.get()
        contenders = [_finished(lambda X: cupy.linalg.inv(X.T @ X), A)] + [
            _finished(lambda X, **more: gs.inverse_covariance(X, rng=0, **more).matrix, A, **options)
            for options in calls.values()
        ]
        base, *times = race(*contenders)
        targets = ["spectral", *(options.get("target", "spectral") for options in calls.values())]
        errors = [true_error(call().get(), exact, target) for call, target in zip(contenders, targets, strict=True)]
        cells = (f"{ratio(base, time)}, {error:.3f}" for time, error in zip(times, errors[1:], strict=True))
        table.row(f"{shape(n, d)}, {dtype}", f"{seconds(base)}, {errors[0]:.0e}", *cells)
        del A, contenders


def run(
    workloads: Sequence[tuple[int, int, int, int, bool]] = _WORKLOADS,
    shapes: Sequence[tuple[int, int]] = _WHOLE_CALLS,
    energy_seconds: float = 2.0,
) -> None:
    try:
        backend = LOADERS["cuda"]()
    except gs.BackendUnavailableError as error:
        print(f"\nNo GPU rows: {error}")
        return
    _kernels(backend, workloads, energy_seconds)
    _whole_calls(backend.xp, shapes)
