"""The CUDA kernels beside CuPy's own routines. Skipped without a GPU."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

import gpusketch as gs
from gpusketch._backends.choice import LOADERS
from gpusketch._base.nvml import nvml_session

from .harness import Table, dense_matrix, race, ratio, seconds, shape, sparse_matrix
from .less import WORKLOADS


def _cupy_sketches(A: Any, p: Any, cdf: Any, m: int, q: int) -> Any:
    """All q sketches as one cuSPARSE product."""
    import cupy
    from cupyx.scipy.sparse import csr_matrix

    n, d = A.shape
    index = cupy.searchsorted(cdf, cupy.random.random(q * m * d), side="right").clip(0, n - 1)
    values = (2.0 * (cupy.random.random(q * m * d) < 0.5) - 1) / cupy.sqrt(p[index] * (d * m))
    pointers = cupy.arange(0, q * m * d + 1, d, dtype=np.int32)
    return csr_matrix((values, index.astype(np.int32), pointers), shape=(q * m, n)) @ A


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


def run(workloads: Sequence[tuple[int, int, int, int, bool]] = WORKLOADS, energy_seconds: float = 2.0) -> None:
    try:
        backend = LOADERS["cuda"]()
    except gs.BackendUnavailableError as error:
        print(f"\nNo GPU rows: {error}")
        return
    cupy = backend.xp
    device = cupy.cuda.Device()

    def finished(function: Callable[..., Any], *args: Any) -> Callable[[], object]:
        return lambda: (function(*args), device.synchronize())

    with nvml_session() as nvml:
        handle = nvml.nvmlDeviceGetHandleByPciBusId(device.pci_bus_id)
        megahertz, bits = (
            nvml.nvmlDeviceGetMaxClockInfo(handle, nvml.NVML_CLOCK_MEM),
            nvml.nvmlDeviceGetMemoryBusWidth(handle),
        )
        peak = 2e6 * megahertz * bits / 8
        header = [
            "work",
            "fused",
            "beside CuPy",
            "of peak bandwidth",
            "inverse beside linalg.inv",
            "whole job",
            "energy",
        ]
        table = Table(f"{nvml.nvmlDeviceGetName(handle)}, {peak / 1e9:.0f} GB/s peak", header)
        for n, d, m, q, sparse in workloads:
            host = sparse_matrix(n, d, max(0.02, 4 / d)) if sparse else dense_matrix(n, d)
            scores = gs.leverage_scores(host, method="exact", backend="cuda")
            method, p = gs.LESS(leverage=scores), cupy.asarray(scores / scores.sum())
            sketcher = gs.Sketcher(host, method, rng=0, backend="cuda")
            source = sketcher._stages.source
            rows: Any = source.rows
            fuse = partial(source.sketches, m, range(q))
            sketches = fuse()
            grams = sketches.transpose(0, 2, 1) @ sketches
            whole = finished(sketcher.inverse_covariance, m, q)
            fused, base, inverse, base_inverse, total = race(
                finished(fuse),
                finished(_cupy_sketches, rows.data, p, p.cumsum(), m, q),
                finished(lambda stack: backend.invert(stack.copy()), grams),
                finished(cupy.linalg.inv, grams),
                whole,
            )
            gathered = q * m * d * (12 * rows.width if sparse else 8 * d)
            table.row(
                f"{'CSR ' * sparse}{shape(n, d)}, m={m}, q={q}", seconds(fused), ratio(base, fused),
                f"{gathered / fused / peak:.0%}", ratio(base_inverse, inverse), seconds(total),
                _joules(nvml, handle, whole, energy_seconds),
            )  # fmt: skip
