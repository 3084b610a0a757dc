"""The state of the emulated GPU: its limits, and a log of what was asked of it."""

import threading
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field


@dataclass
class Gpu:
    count: int = 0
    capacity: int = 2**32
    largest_allocation: int = 2**62  # lower than the capacity when memory is fragmented
    capability: int = 80  # an A100's
    float32_over_float64: int = 2
    driver_version: int = 13000
    busy: bool = False  # as in exclusive mode, while another process holds it
    order: str = "shuffled"
    flushes_subnormals: bool = False
    records_accesses: bool = False  # of gpusketch's own kernels
    last_blocks: int = 0  # if not 0, a launch of gpusketch's runs only that many of its blocks
    checks_streams: bool = False  # see streams.py
    races: list = field(default_factory=list)  # that it has found
    recorded: list | None = None  # takes the bytes of each download
    replayed: Iterator | None = None  # gives them again, and all other work on the device is skipped
    uploads: list = field(default_factory=list)  # bytes in each transfer
    downloads: list = field(default_factory=list)  # each one blocks
    pinned: list = field(default_factory=list)  # bytes in each allocation of pinned host memory
    launches: list = field(default_factory=list)  # (kernel, device, stream)
    calls: list = field(default_factory=list)  # of cuBLAS, cuSOLVER, cuSPARSE and Thrust
    products: Counter = field(default_factory=Counter)  # cuBLAS's multiply-adds, by precision
    factorisations: Counter = field(default_factory=Counter)  # potrf, trsm and syevd, by precision
    compiled: list = field(default_factory=list)
    accesses: list = field(default_factory=list)  # an `Accesses` for each recorded launch
    refusals: int = 0

    def reset(self):
        vars(self).update(vars(Gpu()))

    def clear_log(self):
        for name, value in vars(self).items():
            if isinstance(value, list | Counter) and name not in ("races", "recorded"):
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
    "WarpSize": 32,
}
