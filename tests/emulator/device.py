"""The state of the emulated GPU: its limits, and a log of what was asked of it."""

import threading
from collections import Counter
from dataclasses import dataclass, field


@dataclass
class Gpu:
    count: int = 0
    capacity: int = 2**32
    largest_allocation: int = 2**62  # lower than the capacity when memory is fragmented
    busy: bool = False  # as in exclusive mode, while another process holds it
    order: str = "shuffled"
    flushes_subnormals: bool = False
    records_accesses: bool = False  # of gpusketch's own kernels
    uploads: list = field(default_factory=list)  # bytes in each transfer
    downloads: list = field(default_factory=list)  # each one blocks
    pinned: list = field(default_factory=list)  # bytes in each allocation of pinned host memory
    launches: list = field(default_factory=list)  # (kernel, device, stream)
    calls: list = field(default_factory=list)  # of cuBLAS, cuSOLVER, cuSPARSE and Thrust
    products: Counter = field(default_factory=Counter)  # cuBLAS's multiply-adds, by precision
    compiled: list = field(default_factory=list)
    accesses: list = field(default_factory=list)  # an `Accesses` for each recorded launch
    refusals: int = 0

    def reset(self):
        vars(self).update(vars(Gpu()))

    def clear_log(self):
        for value in vars(self).values():
            if isinstance(value, list | Counter):
                value.clear()


class _Current(threading.local):
    """As in CUDA, a new thread starts on device 0."""

    device = 0


gpu, current = Gpu(), _Current()
allocations = {}  # (bytes, device), by address


def used_bytes():
    return sum(size for size, _ in allocations.copy().values())


# One multiprocessor, so that modest sizes already make the kernels stride over their grid.
ATTRIBUTES = {
    "MultiProcessorCount": 1,
    "MaxSharedMemoryPerBlockOptin": 64 * 1024,
    "MaxThreadsPerBlock": 1024,
    "SingleToDoublePrecisionPerfRatio": 2,
    "WarpSize": 32,
}
